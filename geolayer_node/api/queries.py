"""The Query call: statements in, a stream of rows out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Final

from geolayer.errors import LimitExceeded
from geolayer.plumbing.packing import pack, unpack
from geolayer.plumbing.wire import write_value
from geolayer.proto import graph_pb2 as pb
from geolayer_node.api.messages import write_summary
from geolayer_node.sessions.query import Page, Query

# Stock gRPC clients refuse a message above 4 MiB.
REPLY_BYTES_TARGET: Final = 512 << 10
FIRST_PROMPT_REPLY_BYTES: Final = 1 << 10  # each further one may be four times the last
ROW_BYTES_MAX: Final = 64 << 20


def replies(
    query: Query, message: pb.QueryRequest, names: Sequence[str], *, commits: bool
) -> Iterator[pb.QueryReply]:
    """The last rows travel with the summary, so that a short result is one message."""
    encoder = _Encoder(query, is_held=commits, is_prompt=message.prompt_rows and not commits)
    if commits:
        packed = query.write(
            encoder.packed,
            b"".join([each.SerializeToString(deterministic=True) for each in message.statements[:]]),
        )
        *held, encoder.last = map(pb.QueryReply.FromString, unpack(packed, list[bytes]))
    for reply in held if commits else query.read(encoder.all_but_last):
        reply.bookmark = query.bookmark
        yield reply
    write_summary(encoder.last.summary, query.summary(), names)
    yield encoder.last


class _Encoder:
    last: pb.QueryReply

    def __init__(self, query: Query, *, is_held: bool, is_prompt: bool) -> None:
        self._query, self._is_held, self._is_prompt = query, is_held, is_prompt

    def packed(self, pages: Iterator[Page]) -> bytes:
        earlier = [reply.SerializeToString() for reply in self.all_but_last(pages)]
        return pack([*earlier, self.last.SerializeToString()])

    def all_but_last(self, pages: Iterator[Page]) -> Iterator[pb.QueryReply]:
        """Leaves the last in `last`."""
        columns, budget = self._query.columns, self._query.request.budget
        target_bytes = FIRST_PROMPT_REPLY_BYTES if self._is_prompt else REPLY_BYTES_TARGET
        reply, position, size_bytes = pb.QueryReply(columns=columns[0]), 0, 0
        for page in pages:
            if page.statement != position:
                yield reply
                position, size_bytes = page.statement, 0
                reply = pb.QueryReply(statement=position, columns=columns[position])
            for row in page.rows:
                if size_bytes >= target_bytes:
                    budget.charge(size_bytes if self._is_held else 0)
                    budget.check()
                    yield reply
                    reply, size_bytes = pb.QueryReply(statement=position), 0
                    target_bytes = min(4 * target_bytes, REPLY_BYTES_TARGET)
                encoded = reply.rows.add()
                add = encoded.values.add
                for value in row:
                    write_value(add(), value)
                size_bytes += encoded.ByteSize() + 2
                if size_bytes > ROW_BYTES_MAX:
                    raise LimitExceeded(
                        f"a row is larger than {ROW_BYTES_MAX >> 20} MiB. Return its lists as rows."
                    )
            if self._is_prompt and size_bytes:  # the next page may be long in coming
                yield reply
                reply, size_bytes = pb.QueryReply(statement=position), 0
        self.last = reply
