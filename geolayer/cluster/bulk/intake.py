"""Reads a source once: checks it, spills its rows, and keeps a few numbers for each vertex."""

from __future__ import annotations

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, Final, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from geolayer.cluster.bulk.findings import Findings, shown
from geolayer.cluster.bulk.id_space import IdSpace, hashes_of
from geolayer.cluster.bulk.source import EdgeBatch, Names, Origin, VertexBatch
from geolayer.cluster.bulk.spill import Spill, offsets_of, packed_column
from geolayer.cluster.items import Ids
from geolayer.errors import InvalidInput, LimitExceeded

T = TypeVar("T")

_UNPRINTABLE: Final = re.compile("[\x00-\x1f\ud800-\udfff]")
NAME_BYTES_MAX: Final = 255
NAMES_MAX: Final = 10_000  # of label sets, and of edge types
PROPERTIES_BYTES_MAX: Final = 1 << 20
VERTICES_MAX: Final = (1 << 31) - 1
# What a vertex and one half of an edge count towards a part's size, besides their properties.
_VERTEX_BYTES: Final = 64
_HALF_EDGE_BYTES: Final = 24


class Intake:
    """Vertices are known by their positions, in the order read."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self.vertex_rows, self.edge_rows = Spill(), Spill()
        self.label_sets: dict[tuple[str, ...], int] = {}
        self.edge_types: dict[str, int] = {}
        self.vertex_count = self.edge_count = 0
        self._spaces: dict[str, IdSpace] = {}
        self._origins: list[tuple[int, Origin]] = []
        self._keys_by_label: dict[str, set[tuple[str, str]]] = defaultdict(set)

    def read_vertices(
        self,
        batches: Iterable[VertexBatch],
        homes_of: Callable[[VertexBatch], NDArray[np.int8]],
        advance: Callable[[int], None],
    ) -> None:
        names_by_space: dict[str, list[tuple[Names, int]]] = defaultdict(list)
        # Each batch's label codes, homes, hashes and sizes, after an empty one for a load with no vertices.
        columns: list[tuple[NDArray[Any], ...]] = [
            tuple(np.empty(0, kind) for kind in (np.int32, np.int8, np.uint32, np.int64))
        ]
        for batch in filter(lambda batch: len(batch.names), batches):
            names_by_space[batch.space].append((batch.names, self.vertex_count))
            self._origins.append((self.vertex_count, batch.origin))
            properties = packed_column(batch.properties, len(batch.names))
            self.vertex_rows.add(pa.record_batch([properties], ["properties"]))
            sizes = _checked_sizes(properties, batch.origin) + _VERTEX_BYTES
            columns.append((self._label_codes(batch), homes_of(batch), hashes_of(batch.names), sizes))
            self.vertex_count += len(batch.names)
            if self.vertex_count > VERTICES_MAX:
                raise LimitExceeded(f"one load takes at most {VERTICES_MAX:,} vertices.")
            advance(len(batch.names))
        self.label_codes, self.homes, self.hashes, self.size_bytes = map(
            np.concatenate, zip(*columns, strict=True)
        )
        self.owners = np.full(self.vertex_count, -1, np.int32)
        self.kept = np.ones(self.vertex_count, np.bool_)
        for space, names in names_by_space.items():
            self._spaces[space] = IdSpace(names)
            self._drop_repeats(*self._spaces[space].repeats)

    def read_edges(self, batches: Iterable[EdgeBatch], advance: Callable[[int], None]) -> None:
        for batch in filter(lambda batch: len(batch.sources), batches):
            sources = self._ends(batch, 0, np.ones(len(batch.sources), np.bool_))
            targets = self._ends(batch, 1, sources >= 0)
            properties = packed_column(batch.properties, len(sources))
            sizes = _checked_sizes(properties, batch.origin) + _HALF_EDGE_BYTES
            types = _codes(batch.types, batch.type_codes, len(sources), self.edge_types, batch.origin)
            rows = pa.record_batch(
                [sources.astype(np.int32), targets.astype(np.int32), types, properties],
                ["source", "target", "type", "properties"],
            )
            if not (kept := (sources >= 0) & (targets >= 0)).all():
                rows, sources, targets, sizes = rows.filter(kept), sources[kept], targets[kept], sizes[kept]
            self.edge_rows.add(rows)
            np.add.at(self.size_bytes, sources, sizes)
            np.add.at(self.size_bytes, targets, sizes)
            if batch.source_follows_target:
                self.owners[sources] = targets
            self.edge_count += len(rows)
            advance(len(kept))
        self._spaces.clear()

    def unique_keys(self) -> list[tuple[str, str]]:
        """A label gets its key if all of its vertices take that property from one id space."""
        sole = ((label, *next(iter(keys))) for label, keys in self._keys_by_label.items() if len(keys) == 1)
        return [(label, key) for label, _, key in sole if key]

    def place_of(self, position: int) -> str:
        first, origin = self._origins[bisect_right(self._origins, position, key=lambda pair: pair[0]) - 1]
        return origin.place(position - first)

    def close(self) -> None:
        self.vertex_rows.close()
        self.edge_rows.close()

    def _label_codes(self, batch: VertexBatch) -> NDArray[np.int32]:
        for labels in batch.label_sets:
            for label in labels:
                self._keys_by_label[label].add((batch.space, batch.key))
        return _codes(batch.label_sets, batch.label_codes, len(batch.names), self.label_sets, batch.origin)

    def _drop_repeats(self, names: Names, positions: Ids, firsts: Ids) -> None:
        def message(row: int) -> str:
            return (
                f"{self.place_of(positions[row])}: the id {shown(names[row])} is already used at "
                f"{self.place_of(firsts[row])}. Give each vertex its own."
            )

        self._findings.bad_rows("duplicate id", np.ones(len(names), np.bool_), message)
        self.kept[positions] = False

    def _ends(self, batch: EdgeBatch, end: int, unreported: NDArray[np.bool_]) -> Ids:
        names, space = (batch.sources, batch.targets)[end], batch.spaces[end]
        found = self._spaces[space].find(names) if space in self._spaces else np.full(len(names), -1)

        def message(row: int) -> str:
            return (
                f"{batch.origin.place(row, end)}: no {space or 'vertex'} in this load has the id "
                f"{shown(names[row])}. Load an edge together with both of its vertices."
            )

        self._findings.bad_rows("edge to a missing vertex", (found < 0) & unreported, message)
        return found


def _codes(
    values: Iterable[T], codes: NDArray[Any] | None, count: int, known: dict[T, int], origin: Origin
) -> NDArray[np.int32]:
    """Turn a batch's own numbering of label sets or edge types into the load's."""
    own = np.zeros(count, np.int32) if codes is None else codes
    translated = []
    for code, value in enumerate(values):
        if value not in known:
            row = int(np.argmax(own == code))
            for name in value if isinstance(value, tuple) else (value,):
                check_name(str(name), origin.row_place(row))
            if len(known) == NAMES_MAX:
                raise LimitExceeded(
                    f"{origin.row_place(row)}: a load has at most {NAMES_MAX:,} edge types and as many "
                    "sets of labels. Keep such values in a property."
                )
        translated.append(known.setdefault(value, len(known)))
    return np.array(translated, np.int32)[own]


def check_name(name: str, where: str) -> None:
    if not name or _UNPRINTABLE.search(name) or len(name.encode()) > NAME_BYTES_MAX:
        raise InvalidInput(
            f"{where}: {shown(name)} cannot be a label, an edge type or a key. "
            f"Use from 1 to {NAME_BYTES_MAX} bytes of printable text."
        )


def _checked_sizes(properties: pa.Array, origin: Origin) -> Ids:
    sizes = np.diff(offsets_of(properties))
    if sizes[largest := int(sizes.argmax())] > PROPERTIES_BYTES_MAX:
        raise LimitExceeded(
            f"{origin.row_place(largest)}: the properties take {sizes[largest]:,} bytes, and a vertex or an "
            f"edge may have {PROPERTIES_BYTES_MAX:,}. Keep large values outside the graph."
        )
    return sizes
