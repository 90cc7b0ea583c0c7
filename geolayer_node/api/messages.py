"""A call's options and summary, from and to protobuf."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final

from geolayer.errors import InvalidInput
from geolayer.proto import graph_pb2 as pb
from geolayer_node.sessions.options import Consistency, Options
from geolayer_node.sessions.summary import Summary

_CONSISTENCIES: Final[dict[int, Consistency]] = {
    pb.SESSION: "session",
    pb.STRONG: "strong",
    pb.EVENTUAL: "eventual",
}


def read_options(options: pb.Options) -> Options:
    if (consistency := _CONSISTENCIES.get(options.consistency)) is None:
        raise InvalidInput("the consistency must be SESSION, STRONG or EVENTUAL.")
    return Options(consistency, options.bookmark, options.slo_ms, options.request_id)


def write_summary(message: pb.Summary, summary: Summary, names: Sequence[str]) -> None:
    """`names` are those of the DCs, by shard."""
    message.bookmark, message.elapsed_ms, usage = summary.bookmark, summary.elapsed_ms, summary.usage
    message.dcs.extend(summary.dcs)
    if summary.plan:
        message.plan.extend(summary.plan)
    if summary.counters:
        message.counters.update(summary.counters.nonzero())
    if usage.rounds:
        message.wan_rounds, message.wan_bytes = len(usage.rounds), usage.size_bytes
        message.wan_ms = usage.elapsed_ms
    for parts in usage.rounds if summary.is_profiled else ():
        described = message.rounds.add(straggler=names[parts[-1].shard] if parts else "")
        for part in parts:
            described.parts.add(
                dc=names[part.shard], items=part.items, bytes=part.size_bytes, elapsed_ms=part.elapsed_ms
            )
