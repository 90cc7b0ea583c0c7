"""The servers under comparison, each with the same graph and its own ordinary client."""

from __future__ import annotations

import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

import falkordb
import falkordb_bin
import neo4j
import numpy as np
import redis

from benchmarks.snb.single_node import single_node
from geolayer.plumbing.security import split_address
from geolayer_cli.importing.load import load_files
from geolayer_cli.local_cluster import LocalCluster
from geolayer_cli.local_cluster.launches import COORDINATOR
from geolayer_cli.local_cluster.ports import free_addresses
from geolayer_cli.target import Target
from geolayer_coordinator.api import CONFIGURE, ConfigureRequest

Run = Callable[[str, dict[str, Any]], list[list[Any]]]  # a statement and its parameters, to rows

_GRAPH: Final = "graph"
_LOAD_BATCH: Final = 20_000
_START_S_MAX: Final = 300.0
_COUNT_EDGES: Final = "MATCH ()-[e:EDGE]->() RETURN count(e)"


@dataclass(frozen=True)
class System:
    pids: list[int]  # of every process that works for its clients
    connect: Callable[[], AbstractContextManager[Run]]
    settle: Callable[[], None] = lambda: None  # finishes the work that calls have left behind


@contextmanager
def geolayer_systems(folder: Path, edge_list: Path) -> Iterator[tuple[System, System]]:
    """One DC and its coordinator: through the Python client, and through Neo4j's driver."""
    with single_node(folder) as (target, db):
        if not db.query("MATCH (v:Vertex) RETURN v LIMIT 1").rows:
            load_files(target, [edge_list], "snap")
        (dc,) = target.topology.dcs
        pids = [pid for name in (dc.name, COORDINATOR) if (pid := LocalCluster(folder).pid(name))]

        @contextmanager
        def over_grpc() -> Iterator[Run]:
            with target.connect(dc.name) as client:
                yield lambda text, parameters: client.query(text, parameters).rows

        @contextmanager
        def over_bolt() -> Iterator[Run]:
            with (
                neo4j.GraphDatabase.driver(f"bolt://{dc.bolt_address}") as driver,
                driver.session() as session,
            ):
                yield lambda text, parameters: session.run(text, parameters).values()

        yield (
            System(pids, over_grpc, lambda: _collect_access_log(target)),
            System(pids, over_bolt, lambda: _collect_access_log(target)),
        )


def _collect_access_log(target: Target) -> None:
    """The coordinator takes in what has been logged before it changes the setting."""
    with target.coordinator() as coordinator:
        coordinator.call(CONFIGURE, ConfigureRequest(collecting=True), 60)


@contextmanager
def falkordb_system(folder: Path, edges: np.ndarray) -> Iterator[System]:
    """It syncs its log before it acknowledges a write, as GeoLayer does."""
    folder.mkdir(parents=True, exist_ok=True)
    host, port = split_address(free_addresses(1)[0])
    options = {
        "bind": host,
        "port": port,
        "dir": folder,
        "logfile": folder / "server.log",
        "save": "",
        "appendonly": "yes",
        "appendfsync": "always",
        "auto-aof-rewrite-percentage": 0,  # a rewrite would run in a child, whose time is not counted
        "loadmodule": falkordb_bin.get_falkordb_module(),
    }
    arguments = [word for name, value in options.items() for word in (f"--{name}", str(value))]

    @contextmanager
    def connect() -> Iterator[Run]:
        db = falkordb.FalkorDB(host, port)
        with closing(db.connection):
            graph = db.select_graph(_GRAPH)
            yield lambda text, parameters: graph.query(text, parameters).result_set

    with subprocess.Popen([falkordb_bin.get_redis_server(), *arguments]) as server:
        try:
            with redis.Redis(host, port) as admin:
                _await(lambda: _has_started(server, admin))
                with connect() as run:
                    if run(_COUNT_EDGES, {}) != [[len(edges)]]:
                        admin.flushall()
                        _load(run, edges)
                        admin.bgrewriteaof()  # or the next start would replay the load
                        _await(lambda: not admin.info("persistence")["aof_rewrite_in_progress"])
                    _await(lambda: run("CALL db.indexes() YIELD status", {}) == [["OPERATIONAL"]])
            yield System([server.pid], connect)
        finally:
            server.terminate()


def _load(run: Run, edges: np.ndarray) -> None:
    run("CREATE INDEX FOR (v:Vertex) ON (v.id)", {})
    run("UNWIND $ids AS id CREATE (:Vertex {id: id})", {"ids": np.unique(edges).tolist()})
    _await(lambda: run("CALL db.indexes() YIELD status", {}) == [["OPERATIONAL"]])
    for start in range(0, len(edges), _LOAD_BATCH):
        run(
            "UNWIND $pairs AS pair WITH pair[0] AS source, pair[1] AS target "
            "MATCH (a:Vertex {id: source}) WITH a, target MATCH (b:Vertex {id: target}) "
            "CREATE (a)-[:EDGE]->(b)",
            {"pairs": edges[start : start + _LOAD_BATCH].tolist()},
        )


def _has_started(server: subprocess.Popen[bytes], admin: redis.Redis) -> bool:
    if server.poll() is not None:
        raise RuntimeError("FalkorDB did not start. Its folder has server.log.")
    try:
        return not admin.info("persistence")["loading"]
    except redis.ConnectionError:
        return False


def _await(condition: Callable[[], bool]) -> None:
    deadline_s = time.monotonic() + _START_S_MAX
    while not condition():
        if time.monotonic() > deadline_s:
            raise TimeoutError(f"FalkorDB is not ready after {_START_S_MAX:g} s.")
        time.sleep(0.2)
