"""Names of vertices and of items, the units of placement.

A vertex id has 53 bits, so it survives JSON: shard (6), kind (15), sequence (32).
The *shard* is the position of its home DC in the topology. The *kind* is a hash of the first label
that it was created with; it never changes, so placement rules can refer to it. Sequences are dense.

An item is a vertex id and a *facet*:

    ""             the vertex's record
    ">TYPE"        its outgoing edges of one type; "<TYPE" its incoming ones

Each shard also has a *root*, a pseudo-vertex of kind 0, whose lists are:

    "#Label"       the shard's vertices with that label; "#" alone lists all of them
    "=Label\\x1fkey"  a property index over the shard's vertices
    "!Label\\x1fkey"  the values of a unique key that hash to this shard, and the vertex that has each
"""

from __future__ import annotations

import zlib
from typing import Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

Ids: TypeAlias = NDArray[np.int64]
Item: TypeAlias = tuple[int, str]

SEQUENCE_BITS: Final = 32
KIND_BITS: Final = 15
SHARD_SHIFT: Final = SEQUENCE_BITS + KIND_BITS
KIND_MASK: Final = (1 << KIND_BITS) - 1
ROOT_KIND: Final = 0

RECORD: Final = ""
OUT: Final = ">"
IN: Final = "<"
MEMBERS: Final = "#"
INDEX: Final = "="
CLAIMS: Final = "!"
_NAME_SEPARATOR: Final = "\x1f"


def kind_of_label(label: str) -> int:
    """The kind of a vertex whose first label is `label` ("" for none). Two labels may share a kind."""
    return 1 + zlib.crc32(label.encode()) % KIND_MASK


def vertex_id(shard: int, kind: int, sequence: int) -> int:
    return shard << SHARD_SHIFT | kind << SEQUENCE_BITS | sequence


def root_of(shard: int) -> int:
    return shard << SHARD_SHIFT


def shard_of(vertex: int) -> int:
    return vertex >> SHARD_SHIFT


def kind_of(vertex: int) -> int:
    return vertex >> SEQUENCE_BITS & KIND_MASK


def index_facet(label: str, key: str) -> str:
    return INDEX + label + _NAME_SEPARATOR + key


def claims_facet(label: str, key: str) -> str:
    return CLAIMS + label + _NAME_SEPARATOR + key


def is_edge_list(facet: str) -> bool:
    return facet[:1] in (OUT, IN)


def label_and_key(facet: str) -> tuple[str, str]:
    """Of an index or claims facet."""
    label, _, key = facet[1:].partition(_NAME_SEPARATOR)
    return label, key
