"""Waits for a new cluster in containers, and loads the sample graph into it once."""

from __future__ import annotations

import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import Final

from geolayer.cluster.control import NODE_STATE
from geolayer.errors import Error, Unavailable
from geolayer.plumbing.rpc import Empty
from geolayer.plumbing.security import Credentials
from geolayer_cli.containers import layout
from geolayer_cli.health import await_connections, is_serving
from geolayer_cli.importing.accounts import NetworkShape, write_network
from geolayer_cli.importing.load import load_files
from geolayer_cli.target import Target

_START_S_MAX: Final = 300.0
_DONE_FILE: Final = Path(layout.DATA_FOLDER, "loaded")  # so that a sample that was deleted stays deleted


def main() -> None:
    _await_serving(layout.COORDINATOR_ADDRESS)
    target = Target.of_coordinator(layout.COORDINATOR_ADDRESS)
    names = target.topology.names
    for address in target.node_addresses:
        _await_serving(address)
    await_connections(target, {dc: [peer for peer in names if peer != dc] for dc in names})
    if not _DONE_FILE.exists() and not any(_has_vertices(target, dc) for dc in names):
        print("Loading the sample graph.", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            report = load_files(target, write_network(Path(folder), target.topology, NetworkShape()))
        print(f"Loaded {report.vertices:,} accounts and {report.edges:,} transfers.")
    _DONE_FILE.touch()
    print(
        "The cluster is ready. From the host, try:\n"
        f"  geolayer query --coordinator {target.topology.coordinator.published_address} --at {names[0]} "
        "'MATCH (:Account {id: 1})-[:TRANSFER]->(a) RETURN a.name, a.region LIMIT 5'"
    )
    if bolt_address := target.topology.dcs[0].published_bolt_address:
        print(f"Neo4j's drivers connect to neo4j://{bolt_address}")


def _await_serving(address: str) -> None:
    deadline_s = time.monotonic() + _START_S_MAX
    while not is_serving(address, Credentials()):
        if time.monotonic() > deadline_s:
            raise Unavailable(f"{address} is not serving after {_START_S_MAX:g} s. See its container's log.")
        time.sleep(0.5)


def _has_vertices(target: Target, dc: str) -> bool:
    with target.node(dc) as node:
        return node.call(NODE_STATE, Empty(), 60).vertices_by_label.get("", 0) > 0


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # process 1 ignores a signal that has no handler
    try:
        main()
    except Error as error:
        sys.exit(f"error: {error}")
