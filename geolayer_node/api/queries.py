"""The Query call: statements in, a stream of rows out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Final

from geolayer.errors import LimitExceeded
from geolayer.plumbing.packing import pack, unpack
from geolayer.plumbing.wire import write_value
from geolayer.proto import graph_pb2 as pb
from geolayer_node.api.messages import write_summary
from geolayer_node.sessions.query import Page, Query

# Stock gRPC clients refuse a message above 4 MiB.
REPLY_BYTES_TARGET: Final = 512 << 10
ROW_BYTES_MAX: Final = 64 << 20


def replies(query: Query, message: pb.QueryRequest, names: Sequence[str]) -> Iterator[pb.QueryReply]:
    """The last rows travel with the summary, so that a short result is one message."""
    last = pb.QueryReply()
    if query.writes:
        packed = query.write(
            lambda pages: pack([reply.SerializeToString() for reply in _encoded(query, pages)]),
            b"".join(each.SerializeToString(deterministic=True) for each in message.statements),
        )
        *held, last = map(pb.QueryReply.FromString, unpack(packed, list[bytes]))
        earlier = iter(held)
    else:

        def all_but_last(pages: Iterator[Page]) -> Iterator[pb.QueryReply]:
            nonlocal last
            for position, reply in enumerate(_encoded(query, pages)):
                if position:
                    yield last
                last = reply

        earlier = query.read(all_but_last)
    for reply in earlier:
        reply.bookmark = query.bookmark
        yield reply
    write_summary(last.summary, query.summary(), names)
    yield last


def _encoded(query: Query, pages: Iterator[Page]) -> Iterator[pb.QueryReply]:
    budget = query.request.budget
    for position, own in groupby(pages, attrgetter("statement")):
        reply, size_bytes = pb.QueryReply(statement=position, columns=query.columns[position]), 0
        for row in (row for page in own for row in page.rows):
            if size_bytes >= REPLY_BYTES_TARGET:
                budget.charge(size_bytes if query.writes else 0)  # held until the commit
                budget.check()
                yield reply
                reply, size_bytes = pb.QueryReply(statement=position), 0
            message = reply.rows.add()
            add = message.values.add
            for value in row:
                write_value(add(), value)
            size_bytes += message.ByteSize() + 2
            if size_bytes > ROW_BYTES_MAX:
                raise LimitExceeded(
                    f"a row is larger than {ROW_BYTES_MAX >> 20} MiB. Return its lists as rows."
                )
        yield reply
