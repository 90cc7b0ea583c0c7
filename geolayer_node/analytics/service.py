"""The node's analytics calls. What needs scipy is imported when the first job starts, not with the node."""

from __future__ import annotations

import logging
import secrets
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TYPE_CHECKING, Final

import msgspec
from msgspec.structs import replace

from geolayer.cluster.analysis import ANALYZE, Event, Job, Progress, Rows, Summary
from geolayer.errors import Overloaded, Unavailable
from geolayer.plumbing.bookmarks import bookmark_of
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import Call
from geolayer.plumbing.rpc import Empty, Method
from geolayer.plumbing.server import Server
from geolayer_node.analytics.mesh import Mesh, Parcel
from geolayer_node.analytics.write_back import check_writable, write_back
from geolayer_node.transactions.gateway import Gateway

if TYPE_CHECKING:
    from geolayer_node.analytics.driver import Driver

_log = logging.getLogger(__name__)

JOBS_MAX: Final = 4
_INVITATION_WAIT_S: Final = 30.0  # a near DC's first parcel can overtake a far driver's invitation
_ENDED_JOBS_KEPT: Final = 1024


class Invitation(msgspec.Struct, frozen=True):
    job_id: int
    job: Job
    ts: int
    driver: int


# The call lasts as long as the DC's part, so each end notices when the other dies or gives up.
TAKE_PART: Final = Method("TakePartInAnalysis", Invitation, Empty)
DELIVER: Final = Method("DeliverParcel", Parcel, Empty)


def serve(client_server: Server, peer_server: Server, gateway: Gateway) -> None:
    service = Service(gateway)
    client_server.serve_stream(ANALYZE, service.analyze)
    peer_server.serve(TAKE_PART, service.take_part)
    peer_server.serve(DELIVER, service.deliver)


class Service:
    """A job lives in memory only, and nothing of it outlasts its call."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway, self._sources = gateway, gateway.sources
        self._changed = threading.Condition()
        self._meshes: dict[int, Mesh] = {}
        self._ended: deque[int] = deque(maxlen=_ENDED_JOBS_KEPT)

    def analyze(self, job: Job, call: Call) -> Iterator[Event]:
        job.check()
        if job.write:
            call.authorize("write")
        try:
            yield from map(Event, self._analyze(job, call.budget))
        except Unavailable as error:
            raise Unavailable(
                f"the analysis stopped, and changed nothing: {error}",
                dcs=error.dcs,
            ) from None

    def take_part(self, invitation: Invitation, call: Call) -> Empty:
        with self._mesh(invitation.job_id, call.budget) as mesh:
            self._sources.peers.await_reachable(self._sources.peers, call.budget)
            self._participate(invitation, mesh, call.budget)
            mesh.flush()
        return Empty()

    def deliver(self, parcel: Parcel, call: Call) -> Empty:
        job_id, deadline_s = parcel.job_id, time.monotonic() + _INVITATION_WAIT_S
        with self._changed:
            while job_id not in self._meshes and job_id not in self._ended:
                call.budget.check()
                if time.monotonic() > deadline_s:
                    name = self._sources.shard.dc
                    raise Unavailable(f"{name} knows nothing of the job; it may have restarted.", dcs=[name])
                self._changed.wait(0.1)
            mesh = self._meshes.get(job_id)
        if mesh:
            mesh.deliver(parcel)
        return Empty()

    def _analyze(self, job: Job, budget: Budget) -> Iterator[Progress | Rows | Summary]:
        if writes := job.write and not job.explain:
            check_writable(self._gateway, job, budget)
        driver = yield from self._drive(job, budget)
        from geolayer_node.analytics.results import rows_of

        summary = driver.summary
        if writes:
            yield Progress("writing")
            started_s = time.perf_counter()
            ts = write_back(self._gateway, job, driver.directory.ids, driver.values, budget)
            summary = replace(
                summary, write_seconds=time.perf_counter() - started_s, bookmark=bookmark_of(ts)
            )
        elif not job.explain:
            yield from rows_of(job, driver.directory, driver.values)
        _log.info("analysis done", extra={"algorithm": job.algorithm, "sites": summary.sites})
        yield summary

    def _drive(self, job: Job, budget: Budget) -> Generator[Progress, None, Driver]:
        sources, started_s = self._sources, time.perf_counter()
        sources.peers.await_reachable(sources.peers, budget)
        invitation = Invitation(secrets.randbits(63), job, sources.shard.snapshot_ts(), sources.shard.number)
        with self._mesh(invitation.job_id, budget) as mesh:
            for dc in range(len(sources.tables.topology)):
                if dc != sources.shard.number:
                    mesh.watch(sources.peers[dc].start(TAKE_PART, invitation, None))
            from geolayer_node.analytics.driver import Driver  # while the other DCs import theirs

            own_part = threading.Thread(
                target=self._take_own_part, args=(invitation, mesh, budget), name="analysis"
            )
            own_part.start()
            try:
                driver = Driver(sources, mesh, job, started_s)
                yield from driver.run()
            finally:
                mesh.close()
                own_part.join()
        return driver

    def _take_own_part(self, invitation: Invitation, mesh: Mesh, budget: Budget) -> None:
        try:
            self._participate(invitation, mesh, budget)
        except Exception as error:
            mesh.fail(error)

    def _participate(self, invitation: Invitation, mesh: Mesh, budget: Budget) -> None:
        from geolayer_node.analytics.participant import Participant

        Participant(self._sources, mesh, invitation.job, invitation.ts, invitation.driver, budget).run()

    @contextmanager
    def _mesh(self, job_id: int, budget: Budget) -> Iterator[Mesh]:
        mesh = Mesh(job_id, self._sources.shard.number, budget, self._send)
        try:
            with self._changed:
                if len(self._meshes) >= JOBS_MAX:
                    name = self._sources.shard.dc
                    raise Overloaded(f"{name} is already running {JOBS_MAX} analyses. Wait for one to end.")
                self._meshes[job_id] = mesh
                self._changed.notify_all()
            yield mesh
        finally:
            with self._changed:
                self._meshes.pop(job_id, None)
                self._ended.append(job_id)
            mesh.close()

    def _send(self, dc: int, parcel: Parcel) -> Future[Empty]:
        return self._sources.peers[dc].start(DELIVER, parcel, None)
