"""What a loader asks of nodes, on their client ports. Nothing here depends on how nodes store items.

1. BEGIN reserves ids at each node. The load lives as long as that call stays open.
2. STAGE gives a home some of its vertices with all their lists. It writes them to files.
3. SEAL makes each home ingest its files. Nothing refers to the new vertices yet.
4. PUBLISH, at any one node, lists them in the shards' roots in one transaction.
5. FINISH tells whether that happened. If not, it never will, and the home deletes what it staged.
"""

from __future__ import annotations

from typing import Final

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import Ids
from geolayer.cluster.policy import Policy
from geolayer.plumbing.rpc import Empty, Method

Pairs = tuple[tuple[str, str], ...]  # of a label and a property
SchemaNames = tuple[tuple[str, str, str, str], ...]  # name, "index" or "constraint", label, property


class LoadTarget(msgspec.Struct, frozen=True):
    dcs: tuple[str, ...]
    shard: int
    policy: Policy


class Load(msgspec.Struct, frozen=True):
    id: str
    unique_keys: Pairs = ()
    indexes: Pairs = ()
    names: SchemaNames = ()


class Begin(msgspec.Struct, frozen=True):
    load: Load
    vertices_by_kind: dict[int, int]
    edges: int


class Reserved(msgspec.Struct, frozen=True):
    first_vertex_by_kind: dict[int, int]
    first_edge: int


class Blobs(msgspec.Struct, frozen=True):
    """Packed maps of properties, end to end. One that is empty takes no bytes."""

    data: bytes
    offsets: Ids  # one more than there are maps, or none at all if there is no data


class Part(msgspec.Struct, frozen=True):
    """Vertices in order of id, and their lists in order of vertex and facet."""

    load_id: str
    vertices: Ids
    label_sets: list[tuple[str, ...]]
    label_codes: NDArray[np.int32]
    properties: Blobs
    facets: list[str]
    list_counts: Ids  # of each vertex
    list_facets: NDArray[np.int32]
    list_sizes: Ids
    # The entries of all the lists in turn, each list's in order of neighbour and edge.
    neighbours: Ids
    edges: Ids
    edge_properties: Blobs


class Outcome(msgspec.Struct, frozen=True):
    """`ts` is a time from which the load is visible, or 0 if it is not and never will be."""

    ts: int


LOAD_TARGET: Final = Method("LoadTarget", Empty, LoadTarget)
BEGIN: Final = Method("BeginLoad", Begin, Reserved)  # streams one reply
STAGE: Final = Method("StageLoad", Part, Empty)
SEAL: Final = Method("SealLoad", Load, Empty)
PUBLISH: Final = Method("PublishLoad", Load, Outcome)
FINISH: Final = Method("FinishLoad", Load, Outcome)


class Cut(msgspec.Struct, frozen=True):
    """A time at which to export every home, and the schema then."""

    ts: int
    unique_keys: Pairs = ()
    indexes: Pairs = ()
    names: SchemaNames = ()


class ExportedRows(msgspec.Struct, frozen=True):
    """Edges of one type, or vertices with one list of labels: then both columns hold their ids."""

    name: str | tuple[str, ...]
    sources: Ids
    targets: Ids
    properties: list[bytes]  # packed


CUT: Final = Method("ExportCut", Empty, Cut)
EXPORT: Final = Method("Export", Cut, ExportedRows)  # streams what a node is home to
