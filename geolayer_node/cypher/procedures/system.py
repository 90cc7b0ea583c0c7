"""What tools call to learn whom they are talking to, and whether it is ready."""

from __future__ import annotations

from typing import Final

from geolayer_node.cypher.faults import Fault
from geolayer_node.cypher.procedures.declaring import Rows, procedure
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.semantics.signatures import Argument

NEO4J_VERSION: Final = "5.26.0"  # tools choose the Cypher that they send by it


@procedure("db.ping", "success: boolean")
def _ping(run: Run) -> Rows:
    """Shows that the node runs statements."""
    return [(True,)]


@procedure("dbms.components", "name: string, versions: list of string, edition: string")
def _components(run: Run) -> Rows:
    """The release of Neo4j whose Cypher and protocol GeoLayer follows."""
    return [("Neo4j Kernel", [NEO4J_VERSION], "community")]


@procedure("db.awaitIndexes", "", Argument("timeOutSeconds", "integer", 300))
def _await_indexes(run: Run, timeout_s: int | None) -> Rows:
    """Waits until every index and constraint is built."""
    wait = run.facilities.await_builds
    if wait is None:
        is_done = all(build.is_drop for build in run.graph.schema().builds)
    else:
        is_done = wait(max(0.0, min(timeout_s or 0, run.budget.remaining_s())))
    run.budget.check()
    if not is_done:
        message = "an index is still being built. SHOW INDEXES says which; wait longer."
        raise Fault("ProcedureError", "ProcedureTimedOut", message)
    return ()


PROCEDURES: Final = (_ping, _components, _await_indexes)
