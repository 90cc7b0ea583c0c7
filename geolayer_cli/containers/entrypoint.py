"""Starts a container's process: `wan`, `coordinator DASHBOARD_PORT` or `node DC`.

A node's container starts as root, to shape its links. The node itself never runs as root.
"""

from __future__ import annotations

import logging
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Final, NoReturn

from geolayer.cluster.topology import Topology, parse_topology
from geolayer.errors import Error, InvalidInput
from geolayer.plumbing.logs import configure_logging
from geolayer_cli.containers import layout

_log = logging.getLogger("geolayer_cli.containers.entrypoint")

_WAN_CONTROL: Final = f"{layout.WAN_HOST}:{layout.WAN_CONTROL_PORT}"
_RUN_FOREVER: Final = 'while :; do "$@"; sleep 1; done'


def start_shaping(topology_file: Path, topology: Topology, dc: str, wan_control: str) -> list[str]:
    """Shape the DC's links with netem if that can be done. Returns the node's options either way."""
    from geolayer_wan.netem import why_unavailable  # pyroute2 is slow to import, and only nodes need it

    if reason := why_unavailable():
        _log.warning("the relay shapes the links, as netem is unavailable", extra={"dc": dc, "cause": reason})
        relay = f"{layout.WAN_HOST}:{layout.FIRST_RELAY_PORT + topology.index(dc)}"
        return ["--wan=relay", f"--relay={relay}", f"--wan-control={wan_control}"]
    options = [f"--topology={topology_file}", f"--dc={dc}", f"--wan-control={wan_control}"]
    command = [sys.executable, "-m", "geolayer_wan", "shaper", *options]
    # It outlives this call, and ends with the container.
    shaper = subprocess.Popen(["/bin/sh", "-c", _RUN_FOREVER, "shaper", *command], stdout=subprocess.PIPE)
    assert shaper.stdout
    with shaper.stdout as announcement:
        if not announcement.readline():
            raise Error("the shaper ended before it shaped the links. Its log is above.")
    return ["--wan=netem", f"--wan-control={wan_control}"]


def _command(arguments: list[str], topology_file: Path, topology: Topology) -> list[str]:
    match arguments:
        case ["wan"]:
            relays = (f"--relay=0.0.0.0:{layout.FIRST_RELAY_PORT + dc}" for dc in range(len(topology)))
            return ["geolayer_wan", "emulator", f"--listen=0.0.0.0:{layout.WAN_CONTROL_PORT}", *relays]
        case ["coordinator", dashboard_port, *extra]:
            ports = [
                f"--listen=0.0.0.0:{layout.COORDINATOR_PORT}",
                f"--dashboard-listen=0.0.0.0:{dashboard_port}",
            ]
            return ["geolayer_cli", "coordinator", f"--data={layout.DATA_FOLDER}", *ports, *extra]
        case ["node", dc, *extra]:
            ports = [
                f"--listen=0.0.0.0:{layout.CLIENT_PORT}",
                f"--peer-listen=0.0.0.0:{layout.PEER_PORT}",
                f"--metrics-listen=0.0.0.0:{layout.METRICS_PORT}",
            ]
            if topology.dcs[topology.index(dc)].bolt_address:  # an older compose file gives none
                ports.append(f"--bolt-listen=0.0.0.0:{layout.BOLT_PORT}")
            wan = start_shaping(topology_file, topology, dc, _WAN_CONTROL)
            return [
                "geolayer_cli",
                "node",
                f"--dc={dc}",
                f"--data={layout.DATA_FOLDER}",
                *ports,
                *wan,
                *extra,
            ]
    raise InvalidInput(f"cannot start {arguments}. Write the compose file again with `geolayer compose`.")


def main(arguments: list[str]) -> NoReturn:
    text = os.environ.pop(layout.TOPOLOGY_VARIABLE, "")
    topology = parse_topology(text, layout.TOPOLOGY_VARIABLE)
    topology_file = Path(tempfile.gettempdir(), "topology.toml")
    topology_file.write_text(text, "utf-8")
    command = _command(arguments, topology_file, topology)
    layout.drop_root()
    # The network is the compose project's own, and its ports are published on the host's loopback only.
    os.execv(
        sys.executable, [sys.executable, "-m", *command, f"--topology={topology_file}", "--allow-insecure"]
    )


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # process 1 ignores a signal that has no handler
    configure_logging()
    try:
        main(sys.argv[1:])
    except Error as error:
        sys.exit(f"error: {error}")
