"""Answers other nodes' fetches."""

from __future__ import annotations

import time
from functools import partial
from itertools import chain, islice
from typing import Final

from geolayer.cluster.items import RECORD, SHARD_SHIFT
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import Call
from geolayer.plumbing.server import Server
from geolayer_node.reading.local_view import LocalView
from geolayer_node.reading.messages import FETCH, Fetch, Fetched
from geolayer_node.reading.scout import Scout
from geolayer_node.reading.sources import Sources
from geolayer_node.storage.records import LATEST_TS

_CHECKED_RECORDS_MAX: Final = 1000


def serve(peer_server: Server, sources: Sources) -> None:
    peer_server.serve(FETCH, partial(_answer, sources))


def _answer(sources: Sources, request: Fetch, call: Call) -> Fetched:
    sources.streams.pacer.note_request()
    view = sources.view(request.snapshot, call.budget)
    if request.snapshot.uses_copies:
        _let_copies_catch_up(sources, request, view, call.budget)
    reply = Scout(view, request, sources.tables, call.budget).run()
    if request.snapshot.ts == LATEST_TS:
        # It may have seen a commit that is not yet durable. Were that lost, another would get its revision.
        sources.shard.store.disk.sync()
    elif request.snapshot.is_validated:
        reply.is_overtaken = _is_overtaken(sources, request)
    reply.latest_commit_ts = sources.streams.latest_commit_ts()
    return reply


def _is_overtaken(sources: Sources, request: Fetch) -> bool:
    wanted = (want.vertices[:_CHECKED_RECORDS_MAX].tolist() for want in request.wants if want.facet == RECORD)
    vertices = list(islice(chain.from_iterable(wanted), _CHECKED_RECORDS_MAX))
    latest = sources.shard.store.records(vertices, LATEST_TS)
    return any(version.ts > request.snapshot.ts for version in latest.values())


def _let_copies_catch_up(sources: Sources, request: Fetch, view: LocalView, budget: Budget) -> None:
    """A copy that trails the snapshot is awaited for as long as the requester would take to ask its home."""
    started_s = time.monotonic()
    for home in view.lagging_homes():
        if sources.streams.is_current(home) and any(
            home in want.vertices >> SHARD_SHIFT for want in request.wants
        ):
            patience_s = (
                started_s + sources.tables.topology.rtt_ms[request.shard, home] / 1000 - time.monotonic()
            )
            sources.streams.await_watermarks(
                [home], request.snapshot.watermark_needed_ts(home), patience_s, budget
            )
