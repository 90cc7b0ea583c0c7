"""The layout of keys. Numbers are big-endian, so that keys sort as the numbers do."""

from __future__ import annotations

from typing import Final

from geolayer.cluster.items import Item

HEAD: Final = b"i"  # vertex, facet: a record's latest version, or a list's head
CHUNK: Final = b"c"  # vertex, facet, 0, number: part of a long list
HISTORY: Final = b"h"  # vertex, inverted timestamp: an older version of a record
GARBAGE: Final = b"g"  # timestamp, vertex, facet: an item that will have something to forget
LOG: Final = b"l"  # offset: a commit, for the DCs that hold copies
PREPARED: Final = b"p"  # transaction id
APPLYING: Final = b"a"  # transaction id: how far a large commit has been applied
DECISION: Final = b"d"  # transaction id
RECEIPT: Final = b"r"  # request id
RECEIPT_EXPIRY: Final = b"e"  # timestamp, request id
META: Final = b"m"  # name

ITEM_SPACES: Final = (HEAD, CHUNK, HISTORY)
_TS_MAX: Final = (1 << 63) - 1


def number(value: int) -> bytes:
    return value.to_bytes(8)


def number_in(key: bytes) -> int:
    """The number that follows the key's first byte."""
    return int.from_bytes(key[1:9])


def head(vertex: int, facet: str) -> bytes:
    return HEAD + vertex.to_bytes(8) + facet.encode()


def heads(vertices: list[int], facet: str) -> list[bytes]:
    suffix = facet.encode()
    return [HEAD + vertex.to_bytes(8) + suffix for vertex in vertices]


def item_of_chunk(key: bytes) -> Item:
    return item_of_head(key[:-5])


def item_of_head(key: bytes) -> Item:
    return int.from_bytes(key[1:9]), key[9:].decode()


def item_of_garbage(key: bytes) -> Item:
    return int.from_bytes(key[9:17]), key[17:].decode()


def chunk(vertex: int, facet: str, chunk_number: int) -> bytes:
    return CHUNK + vertex.to_bytes(8) + facet.encode() + b"\0" + chunk_number.to_bytes(4)


def history(vertex: int, ts: int) -> bytes:
    """Newest first, so that a seek finds the version in force at `ts`."""
    return HISTORY + vertex.to_bytes(8) + (_TS_MAX - ts).to_bytes(8)


def garbage(ts: int, vertex: int, facet: str) -> bytes:
    return GARBAGE + ts.to_bytes(8) + vertex.to_bytes(8) + facet.encode()


def meta(name: str) -> bytes:
    return META + name.encode()


def vertex_range(space: bytes, first: int, end: int) -> tuple[bytes, bytes]:
    """The keys in one of `ITEM_SPACES` of the vertices with first <= id < end."""
    return space + first.to_bytes(8), space + end.to_bytes(8)


def with_prefix(prefix: bytes) -> tuple[bytes, bytes]:
    return prefix, prefix[:-1] + bytes([prefix[-1] + 1])
