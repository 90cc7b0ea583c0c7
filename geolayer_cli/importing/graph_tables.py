"""Tables of vertices and of edges, once the meaning of each column is known."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from geolayer.cluster.bulk.findings import Findings, place, shown
from geolayer.cluster.bulk.source import ID_KEY, EdgeBatch, Names, Origin, VertexBatch
from geolayer.values import Properties, Value
from geolayer_cli.importing.apoc import ApocHalf
from geolayer_cli.importing.cells import CellType, convert, matches, plain_numbers
from geolayer_cli.importing.edge_lists import undirected_note
from geolayer_cli.importing.parquet import ParquetTable
from geolayer_cli.importing.tables import Rows, TextTable, mask_of

Table: TypeAlias = TextTable | ParquetTable | ApocHalf


def column_place(table: Table, column: int) -> str:
    return f"column {column + 1}" + (f" ({table.header[column]})" if table.header[column] else "")


def cell_place(table: Table, line: int, column: int) -> str:
    return place(table.path, line, column_place(table, column), table.unit)


@dataclass
class PropertyColumn:
    name: str
    cell_type: CellType | None = None  # None until it is inferred


@dataclass
class IdColumn:
    column: int
    space: str
    integers: bool | None = None  # None until it is settled


class _Sieve:
    """Reads the cells of some rows, reporting each bad row once."""

    def __init__(self, table: Table, rows: Rows, findings: Findings) -> None:
        self._table, self._rows, self._findings = table, rows, findings
        self.kept = np.ones(len(rows), np.bool_)

    def reject(self, bad: NDArray[np.bool_], column: int, cause: str, complaint: str) -> None:
        def message(row: int) -> str:
            cell = self._rows.columns[column][row].as_py()
            subject = "the empty cell" if cell is None else shown(cell)
            return f"{cell_place(self._table, self._rows.lines[row], column)}: {subject} {complaint}"

        self._findings.bad_rows(cause, bad & self.kept, message)
        self.kept &= ~bad

    def names(self, ids: IdColumn) -> Names:
        column = self._rows.columns[ids.column]
        self.reject(mask_of(column.is_null()), ids.column, "no id", "should hold a vertex's id.")
        if ids.integers and column.type == pa.int64():
            return np.array(column.fill_null(0).to_numpy())
        texts = column.cast(pa.string())
        if not ids.integers:
            return np.array(texts.to_numpy(zero_copy_only=False))
        if (numbers := plain_numbers(texts, CellType("int"))) is None:
            values, unread = convert(texts, CellType("int"))
            self.reject(unread, ids.column, "bad id", "is not a whole number, as the vertices' ids are.")
            numbers = pa.array(values, pa.int64())
        return np.array(numbers.fill_null(0).to_numpy())

    def values(self, columns: dict[int, PropertyColumn]) -> dict[str, list[Value]]:
        by_name = {}
        for column, wanted in columns.items():
            assert wanted.cell_type is not None
            cells = self._rows.columns[column]
            if wanted.cell_type.kind != "native":
                cells = cells.cast(pa.string())
            by_name[wanted.name], unread = convert(cells, wanted.cell_type)
            remedy = f"Correct it, or pass --type {wanted.name}=string to keep the column as text"
            if wanted.cell_type.kind != "native":
                remedy += ", or --null with a spelling of 'no value'"
            self.reject(unread, column, "bad cell", f"is not {wanted.cell_type.expected}. {remedy}.")
        return by_name

    def require_empty(self, unnamed: list[int]) -> None:
        for column in unnamed:
            filled = mask_of(self._rows.columns[column].is_valid())
            self.reject(filled, column, "bad cell", "is in a column with no name. Name it in the header.")

    def texts(self, column: int) -> tuple[list[str | None], NDArray[np.int32]]:
        """The distinct texts of the rows that are kept, and the position of each row's among them."""
        cells = self._rows.columns[column].filter(pa.array(self.kept))
        if pa.types.is_nested(cells.type):
            cells = pa.array([";".join(map(str, parts or ())) for parts in cells.to_pylist()], pa.string())
        distinct = cells.cast(pa.string()).dictionary_encode(null_encoding="encode")
        return distinct.dictionary.to_pylist(), distinct.indices.to_numpy()

    def properties(self, by_name: dict[str, list[Value]]) -> list[Properties]:
        properties: list[Properties] = [{} for _ in range(len(self.kept))]
        for name, values in by_name.items():
            for own, value in zip(properties, values, strict=True):
                if value is not None:
                    own[name] = value
        return properties if self.kept.all() else [properties[row] for row in np.flatnonzero(self.kept)]

    def origin(self, first: int, second: int | None) -> Origin:
        places = column_place(self._table, first), "" if second is None else column_place(self._table, second)
        return Origin(str(self._table.path), self._rows.lines[self.kept], places, self._table.unit)


@dataclass
class VertexTable:
    table: Table
    ids: IdColumn
    labels: tuple[str, ...]  # of every row
    properties: dict[int, PropertyColumn] = field(default_factory=dict)
    id_properties: tuple[str, ...] = (ID_KEY,)  # those that get the id; the first becomes a unique key
    label_column: int | None = None
    label_delimiter: str = ";"
    home_column: int | None = None
    unnamed: list[int] = field(default_factory=list)

    def batches(self, findings: Findings) -> Iterator[VertexBatch]:
        for rows in self.table.batches(findings):
            sieve = _Sieve(self.table, rows, findings)
            names = sieve.names(self.ids)
            values = dict.fromkeys(self.id_properties, names.tolist()) | sieve.values(self.properties)
            sieve.require_empty(self.unnamed)
            label_sets, label_codes = self._labels(sieve)
            yield VertexBatch(
                sieve.origin(self.ids.column, self.home_column),
                self.ids.space,
                names[sieve.kept],
                sieve.properties(values),
                label_sets,
                label_codes,
                self._homes(sieve),
                key=next(iter(self.id_properties), ""),
            )

    def _labels(self, sieve: _Sieve) -> tuple[list[tuple[str, ...]], NDArray[np.int32] | None]:
        if self.label_column is None:
            return [self.labels], None
        texts, codes = sieve.texts(self.label_column)
        listed = (map(str.strip, (text or "").split(self.label_delimiter)) for text in texts)
        return [tuple(dict.fromkeys((*self.labels, *filter(None, own)))) for own in listed], codes

    def _homes(self, sieve: _Sieve) -> list[str | None] | None:
        if self.home_column is None:
            return None
        texts, codes = sieve.texts(self.home_column)
        return [texts[code] for code in codes.tolist()]


@dataclass
class EdgeTable:
    table: Table
    ends: tuple[IdColumn, IdColumn]
    edge_type: str  # of the rows that name none; "" if each must
    properties: dict[int, PropertyColumn] = field(default_factory=dict)
    type_column: int | None = None
    unnamed: list[int] = field(default_factory=list)
    source_follows_target: bool = False

    def batches(self, findings: Findings) -> Iterator[EdgeBatch]:
        source, target = self.ends
        for rows in self.table.batches(findings):
            sieve = _Sieve(self.table, rows, findings)
            sources, targets = sieve.names(source), sieve.names(target)
            values = sieve.values(self.properties)
            sieve.require_empty(self.unnamed)
            types, type_codes = self._types(sieve, rows)
            self._note_direction(rows, findings)
            yield EdgeBatch(
                sieve.origin(source.column, target.column),
                (source.space, target.space),
                sources[sieve.kept],
                targets[sieve.kept],
                sieve.properties(values) if values else None,
                types,
                type_codes,
                self.source_follows_target,
            )

    def _note_direction(self, rows: Rows, findings: Findings) -> None:
        """Gephi has a column Type, with Directed or Undirected."""
        for column, wanted in self.properties.items():
            cells = rows.columns[column]
            is_direction = wanted.name.lower() == "type" and cells.type == pa.string()
            if is_direction and matches(cells, "undirected").true_count:
                findings.note(undirected_note(self.table.path))

    def _types(self, sieve: _Sieve, rows: Rows) -> tuple[list[str], NDArray[Any] | None]:
        if self.type_column is None:
            return [self.edge_type], None
        if not self.edge_type:
            untyped = mask_of(rows.columns[self.type_column].is_null())
            sieve.reject(untyped, self.type_column, "bad cell", "should hold the edge's type.")
        texts, codes = sieve.texts(self.type_column)
        return [text or self.edge_type for text in texts], codes
