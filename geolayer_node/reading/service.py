"""Answers other nodes' fetches."""

from __future__ import annotations

import time
from functools import partial
from typing import TYPE_CHECKING

from geolayer.budget import Budget
from geolayer.items import SHARD_SHIFT
from geolayer.server import Call
from geolayer_node.reading.local_view import LocalView
from geolayer_node.reading.messages import FETCH, Fetch, Fetched
from geolayer_node.reading.scout import Scout

if TYPE_CHECKING:
    from geolayer_node.node import Node


def serve(node: Node) -> None:
    node.peer_server.serve(FETCH, partial(_answer, node))


def _answer(node: Node, request: Fetch, call: Call) -> Fetched:
    view = LocalView(node.store, node.copies, node.commits, request.snapshot, call.budget)
    if request.snapshot.uses_copies:
        _let_copies_catch_up(node, request, view, call.budget)
    reply = Scout(view, request, node.copies_by_dc[request.shard], call.budget).run()
    if not request.snapshot.awaits_commits:
        node.disk.sync()  # it may have seen a commit that is not yet durable
    reply.latest_commit_ts = node.streams.latest_commit_ts()
    return reply


def _let_copies_catch_up(node: Node, request: Fetch, view: LocalView, budget: Budget) -> None:
    """A copy that trails the snapshot is awaited for as long as the requester would take to ask its home."""
    started_s = time.monotonic()
    for home in view.lagging_homes():
        if node.streams.is_current(home) and any(
            home in want.vertices >> SHARD_SHIFT for want in request.wants
        ):
            patience_s = started_s + node.topology.rtt_ms[request.shard, home] / 1000 - time.monotonic()
            node.streams.await_watermarks(
                [home], request.snapshot.watermark_needed_ts(home), patience_s, budget
            )
