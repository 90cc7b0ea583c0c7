"""Cuts a load into parts: runs of one home's vertices, each with all of its edges."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Final

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from geolayer.cluster.bulk.homes import Homes
from geolayer.cluster.bulk.intake import Intake
from geolayer.cluster.bulk.messages import Part, Reserved
from geolayer.cluster.bulk.spill import Spill, to_blobs
from geolayer.cluster.items import IN, KIND_BITS, KIND_MASK, OUT, Ids, kind_of_label
from geolayer.errors import LimitExceeded

PART_BYTES: Final = 3 << 20
VERTEX_BYTES_MAX: Final = 56 << 20  # a vertex and all its lists travel in one request, and nodes take 64 MiB


class Parts:
    """With `undirected`, each edge is stored in both directions, and exact repeats are merged."""

    def __init__(self, intake: Intake, homes: Homes, undirected: bool) -> None:
        self._intake, self._undirected = intake, undirected
        kinds = np.array(
            [kind_of_label(labels[0] if labels else "") for labels in intake.label_sets], np.int64
        )
        groups = homes.astype(np.int64) << KIND_BITS | kinds[intake.label_codes]
        kept = np.flatnonzero(intake.kept)
        self._order = kept[np.argsort(groups[kept], kind="stable")]  # by home and kind, as ids will be
        self._groups, self._group_sizes = np.unique(groups[kept], return_counts=True)
        self._starts = self._cut(homes[self._order])
        self.homes: list[int] = homes[self._order[self._starts[:-1]]].tolist()  # of each part
        self._facets = sorted(
            (mark + name for name in intake.edge_types for mark in (OUT, IN)), key=str.encode
        )
        self._vertex_rows, self._half_rows = Spill(), Spill()

    @property
    def edge_ids_needed(self) -> int:
        return self._intake.edge_count * (2 if self._undirected else 1)

    def vertices_by_kind(self, shard: int) -> dict[int, int]:
        pairs = zip(self._groups.tolist(), self._group_sizes.tolist(), strict=True)
        return {group & KIND_MASK: size for group, size in pairs if group >> KIND_BITS == shard}

    def distribute(self, reserved: Sequence[Reserved], advance: Callable[[int], None]) -> None:
        """Number vertices and edges, and sort their rows into parts. The first shard has the edges' ids."""
        self._ids = np.zeros(self._intake.vertex_count, np.int64)
        done = 0
        for group, size in zip(self._groups.tolist(), self._group_sizes.tolist(), strict=True):
            first = reserved[group >> KIND_BITS].first_vertex_by_kind[group & KIND_MASK]
            self._ids[self._order[done : done + size]] = np.arange(first, first + size)
            done += size
        # numpy sorts 16-bit numbers in linear time.
        part_of: NDArray[Any] = np.full(
            len(self._ids), -1, np.int16 if len(self.homes) < 1 << 15 else np.int32
        )
        part_of[self._order] = np.repeat(np.arange(len(self.homes)), np.diff(self._starts))
        done = 0
        for rows in self._intake.vertex_rows.batches():
            span = slice(done, done + len(rows))
            self._vertex_rows.scatter(rows.append_column("vertex", pa.array(self._ids[span])), part_of[span])
            done += len(rows)
        next_edge = reserved[0].first_edge
        for rows in self._intake.edge_rows.batches():
            next_edge = self._distribute_edges(rows, next_edge, part_of)
            advance(len(rows))
        self._intake.close()

    def build(self, number: int, load_id: str) -> Part:
        positions = self._order[self._starts[number] : self._starts[number + 1]]
        vertices = self._ids[positions]
        [records] = self._vertex_rows.batches(number, whole=True)
        halves = next(self._half_rows.batches(number, whole=True), _NO_HALVES)
        owners = vertices.searchsorted(halves["vertex"].to_numpy())
        lists = owners * len(self._facets) + halves["facet"].to_numpy()
        order = self._sorted_halves(lists, halves)
        lists, halves = lists[order], halves.take(order)
        starts = np.flatnonzero(np.diff(lists, prepend=-1))
        list_owners, list_facets = np.divmod(lists[starts], max(len(self._facets), 1))
        return Part(
            load_id,
            vertices,
            list(self._intake.label_sets),
            self._intake.label_codes[positions],
            to_blobs(records["properties"].take(np.argsort(records["vertex"].to_numpy()))),
            self._facets,
            np.bincount(list_owners, minlength=len(vertices)),
            list_facets.astype(np.int32),
            np.diff(starts, append=len(lists)),
            halves["neighbour"].to_numpy(),
            halves["edge"].to_numpy(),
            to_blobs(halves["properties"]),
        )

    def close(self) -> None:
        self._vertex_rows.close()
        self._half_rows.close()

    def _cut(self, homes: Homes) -> Ids:
        """Where each part starts in the order of ids, and where the last one ends."""
        sizes = self._intake.size_bytes[self._order] * (2 if self._undirected else 1)
        if sizes.max(initial=0) > VERTEX_BYTES_MAX:
            raise LimitExceeded(
                f"{self._intake.place_of(self._order[sizes.argmax()])}: this vertex's edges take "
                f"{sizes.max() >> 20} MiB, and a load gives one vertex at most {VERTEX_BYTES_MAX >> 20} MiB. "
                "Add the rest with queries."
            )
        filled = (np.cumsum(sizes) - sizes) // PART_BYTES
        changes = (np.diff(filled, prepend=-1) != 0) | (np.diff(homes, prepend=-1) != 0)
        return np.append(np.flatnonzero(changes), len(sizes))

    def _distribute_edges(self, rows: pa.RecordBatch, first_edge: int, part_of: NDArray[Any]) -> int:
        """Returns the next free edge id."""
        sources, targets, types = (rows[name].to_numpy() for name in ("source", "target", "type"))
        properties = rows["properties"]
        if self._undirected:
            sources, targets = np.append(sources, targets), np.append(targets, sources)
            types, properties = np.tile(types, 2), pa.concat_arrays([properties, properties])
        edges = np.arange(first_edge, first_edge + len(sources))
        codes = {facet: code for code, facet in enumerate(self._facets)}
        for mark, near, far in (OUT, sources, targets), (IN, targets, sources):
            facets = np.array([codes[mark + name] for name in self._intake.edge_types], np.int32)[types]
            halves = pa.record_batch(
                [self._ids[near], facets, self._ids[far], edges, properties], schema=_HALF_SCHEMA
            )
            self._half_rows.scatter(halves, part_of[near])
        return first_edge + len(sources)

    def _sorted_halves(self, lists: Ids, halves: pa.RecordBatch) -> Ids:
        """The halves of one list arrive in order of edge id, and a stable sort keeps that."""
        neighbours = halves["neighbour"].to_numpy()
        if not self._undirected:
            return np.lexsort((neighbours, lists))
        # Both ends of an edge see all its repeats, and so both keep the one with the lowest id.
        keys = np.stack([halves["properties"].dictionary_encode().indices.to_numpy(), neighbours, lists])
        order = np.lexsort(keys)
        firsts = np.sort(order[np.diff(keys[:, order], prepend=-1).any(axis=0)])
        return firsts[np.lexsort((neighbours[firsts], lists[firsts]))]


_HALF_SCHEMA: Final = pa.schema(
    {
        "vertex": pa.int64(),
        "facet": pa.int32(),
        "neighbour": pa.int64(),
        "edge": pa.int64(),
        "properties": pa.large_binary(),
    }
)
_NO_HALVES: Final = pa.RecordBatch.from_arrays(
    [pa.nulls(0, field.type) for field in _HALF_SCHEMA], schema=_HALF_SCHEMA
)
