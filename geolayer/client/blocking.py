"""The blocking client."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

import grpc

from geolayer.client.blocking_calls import Caller
from geolayer.client.blocking_transaction import Transaction, run_until_committed
from geolayer.client.links import Link
from geolayer.client.operations import Delete, Operation, Put, VertexRef, put_request, reference
from geolayer.client.results import Result, WriteResult, results_of, rows_of, write_result_of
from geolayer.client.session import (
    CONNECT_TIMEOUT_S,
    TIMEOUT_S,
    Attempts,
    Consistency,
    Parameters,
    Session,
    Statement,
    query_request,
)
from geolayer.client.transaction_state import TransactionState
from geolayer.plumbing.rpc import Remote
from geolayer.plumbing.security import Credentials
from geolayer.plumbing.status_codes import from_failure
from geolayer.plumbing.wire import read_value
from geolayer.proto import graph_pb2 as pb
from geolayer.values import Value, Vertex

if TYPE_CHECKING:
    from geolayer.cluster.analysis import Analysis, Progress
    from geolayer.cluster.bulk.report import LoadReport

T = TypeVar("T")


def connect(
    address: str,
    *,
    ca_file: str | Path | None = None,
    token: str | None = None,
    bookmark: str | None = None,
    failover: bool = True,
) -> Client:
    """Open a session at the node at HOST:PORT.

    `ca_file` and `token` default to GEOLAYER_CA and GEOLAYER_TOKEN. With a `bookmark` the session
    sees all that another had seen. With `failover`, calls go to the next-nearest DC while this one is down.
    """
    return Client(Session(address, Credentials.of_client(ca_file, token), bookmark, failover))


class Client:
    """One session: it sees its own writes and never goes back in time. Threads may share it.

    Calls retry what is safe to retry until their `timeout`, in seconds.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        self._caller = Caller(session)
        self._call = self._caller.call
        try:
            session.learn(self._call(Attempts(session, CONNECT_TIMEOUT_S), "describe", pb.DescribeRequest()))
        except BaseException:
            self.close()
            raise

    @property
    def dc(self) -> str:
        return self._session.endpoints[0].dc

    @property
    def bookmark(self) -> str:
        """Pass it to another client, at any DC, to let that one see all that this one has."""
        return self._session.bookmark

    def query(
        self,
        text: str,
        parameters: Parameters = None,
        *,
        consistency: Consistency = "session",
        slo_ms: float | None = None,
        timeout: float = TIMEOUT_S,
        bookmark: str | None = None,
        request_id: str | None = None,
    ) -> Result:
        """Run one openCypher statement. A write with a `request_id` is applied at most once."""
        options = self._session.options(consistency, slo_ms, bookmark)
        return self._run([(text, parameters)], options, timeout, request_id)[0]

    def transaction(
        self,
        statements: Iterable[Statement],
        *,
        consistency: Consistency = "session",
        timeout: float = TIMEOUT_S,
        bookmark: str | None = None,
        request_id: str | None = None,
    ) -> list[Result]:
        """Run statements, each a text or (text, parameters), in order as one transaction."""
        return self._run(statements, self._session.options(consistency, None, bookmark), timeout, request_id)

    def begin(
        self,
        *,
        read_only: bool = False,
        consistency: Consistency = "session",
        slo_ms: float | None = None,
        timeout: float | None = None,
        bookmark: str | None = None,
    ) -> Transaction:
        """Open a serializable transaction, for a `with` block. `timeout` bounds its whole life."""
        options = self._session.options(consistency, slo_ms, bookmark)
        return Transaction(self._caller, TransactionState(self._session, options, read_only, timeout))

    def run_transaction(
        self,
        work: Callable[[Transaction], T],
        *,
        read_only: bool = False,
        consistency: Consistency = "session",
        slo_ms: float | None = None,
        timeout: float = TIMEOUT_S,
        bookmark: str | None = None,
    ) -> T:
        """Call `work` in a transaction, commit, and return its result.

        After a conflict or a lost node it calls `work` again, once it is sure that nothing was committed.
        """

        def state_within(timeout_s: float) -> TransactionState:
            options = self._session.options(consistency, slo_ms, bookmark)
            return TransactionState(self._session, options, read_only, timeout_s)

        return run_until_committed(self._caller, work, state_within, timeout)

    def stream(
        self,
        text: str,
        parameters: Parameters = None,
        *,
        consistency: Consistency = "session",
        timeout: float = TIMEOUT_S,
    ) -> Iterator[list[Value]]:
        """A large result's rows as they arrive. They are complete only if the loop ends without an error."""
        request, may_write = query_request([(text, parameters)], self._session.options(consistency))
        if may_write:  # it may have to be repeated, and a write's rows are bounded
            yield from self.query(text, parameters, consistency=consistency, timeout=timeout).rows
            return
        attempts = Attempts(self._session, timeout)
        request.prompt_rows = True

        def start(link: Link[Any]) -> tuple[pb.QueryReply, Any]:
            replies = link.query(request, attempts.remaining_s, self._session.metadata)
            return next(replies), replies

        first, replies = self._caller.retrying(attempts, start)
        try:
            for reply in chain([first], replies):
                self._session.advance(reply.bookmark or reply.summary.bookmark)
                yield from rows_of(reply)
        except grpc.RpcError as failure:
            raise from_failure(failure, attempts.endpoint.address) from None
        finally:
            replies.cancel()

    def get(
        self, vertex: VertexRef, *, consistency: Consistency = "session", timeout: float = TIMEOUT_S
    ) -> Vertex | None:
        return self.get_many([vertex], consistency=consistency, timeout=timeout)[0]

    def get_many(
        self,
        vertices: Iterable[VertexRef],
        *,
        consistency: Consistency = "session",
        timeout: float = TIMEOUT_S,
    ) -> list[Vertex | None]:
        """From one snapshot."""
        request = pb.GetRequest(vertices=map(reference, vertices), options=self._session.options(consistency))
        reply = self._call(Attempts(self._session, timeout), "get", request)
        self._session.advance(reply.summary.bookmark)
        return [read_value(vertex) for vertex in reply.vertices]

    def put(
        self, vertex: VertexRef | None, properties: Mapping[str, Value], *, labels: Sequence[str] = ()
    ) -> int:
        """Short for writing one `Put`. Returns the vertex's id."""
        return self.write([Put(vertex, properties, labels=labels)]).vertex_ids[0]

    def delete(self, vertex: VertexRef, *, detach: bool = False) -> None:
        """Short for writing one `Delete`."""
        self.write([Delete(vertex, detach=detach)])

    def write(
        self, operations: Iterable[Operation], *, timeout: float = TIMEOUT_S, request_id: str | None = None
    ) -> WriteResult:
        """Apply all or none: the `Put`s in order, then the `PutEdge`s, `DeleteEdge`s and `Delete`s."""
        request = put_request(operations)
        request.options.CopyFrom(self._session.options())
        result = write_result_of(
            self._call(Attempts(self._session, timeout, True, request_id), "put", request)
        )
        self._session.advance(result.bookmark)
        return result

    def resolve(self, request_id: str, *, timeout: float = TIMEOUT_S) -> bool:
        """Whether the write with this id was applied. If it was not, it never will be."""
        return self._caller.resolve(Attempts(self._session, timeout), request_id)

    def analyze(
        self,
        algorithm: str,
        *,
        on_progress: Callable[[Progress], None] | None = None,
        timeout: float | None = None,
        **options: Any,
    ) -> Analysis:
        """Run a whole-graph algorithm. docs/analytics.md lists the algorithms and their options."""
        from geolayer.cluster.analysis import job_of, run_analysis

        with Remote(self._session.endpoints[0].address, self._session.credentials) as node:
            analysis = run_analysis(node, job_of(algorithm, **options), on_progress, timeout)
        self._session.advance(analysis.summary.bookmark)
        return analysis

    def load(
        self,
        graph: Any,
        *,
        label: str = "Vertex",
        edge_type: str = "EDGE",
        undirected: bool = False,
        homes: Literal["auto", "partition", "hash"] = "auto",
        home_by: str = "",
        dc_by_value: Mapping[str, str] | None = None,
    ) -> LoadReport:
        """Load a NetworkX graph, all or nothing. docs/import.md explains the options."""
        from geolayer.cluster.bulk.from_networkx import networkx_source
        from geolayer.cluster.bulk.homes import HomeOptions
        from geolayer.cluster.bulk.loader import run_load

        options = HomeOptions(homes, home_by, dict(dc_by_value or {}))
        with ExitStack() as stack:
            nodes = [
                stack.enter_context(Remote(each.address, self._session.credentials, each.dc))
                for each in self._session.nodes_by_shard
            ]
            return run_load(
                networkx_source(graph, label, edge_type), nodes, homes=options, undirected=undirected
            )

    def close(self) -> None:
        self._caller.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(
        self, statements: Iterable[Statement], options: pb.Options, timeout_s: float, request_id: str | None
    ) -> list[Result]:
        request, may_write = query_request(statements, options)
        attempts = Attempts(self._session, timeout_s, may_write, request_id)
        results = results_of(self._call(attempts, "query", request))
        self._session.advance(results[0].bookmark)
        return results
