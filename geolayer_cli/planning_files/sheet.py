"""A whole CSV file in memory, read column by column, with messages that give the line and the cell."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Final

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from geolayer.cluster.bulk.findings import Findings, place, shown
from geolayer.cluster.topology import Topology
from geolayer.errors import InvalidInput
from geolayer_cli.importing import spellings
from geolayer_cli.importing.cells import CellType, plain_numbers
from geolayer_cli.importing.tables import TextTable, mask_of, plain_name
from geolayer_coordinator.planner.problem import Flags, Floats, Ints

NUMBER_MAX: Final = 1e15  # a float holds every whole number up to it


def dc_numbers(topology: Topology) -> dict[str, int]:
    """By name in lower case. No two DCs differ only in case."""
    return {name.lower(): dc for dc, name in enumerate(topology.names)}


def unknown_dc(topology: Topology) -> str:
    return (
        f"is not a DC of the topology. Choose from {', '.join(topology.names)}, or pass another --topology."
    )


class Sheet:
    def __init__(self, path: Path, required: tuple[str, ...], findings: Findings) -> None:
        self.path = path
        self._table = TextTable(
            path,
            lambda names: set(required) <= set(map(plain_name, names)),
            "the columns " + ", ".join(required),
            findings=findings,
        )
        self._batches = list(self._table.batches())
        self._lines = np.concatenate([np.zeros(0, np.int64), *(rows.lines for rows in self._batches)])

    def __len__(self) -> int:
        return len(self._lines)

    def text(self, name: str) -> pa.Array:
        """All null if the file has no such column."""
        column = self._table.find(name)
        if column is None or not self._batches:
            return pa.nulls(len(self), pa.string())
        if sum(plain_name(other) == plain_name(name) for other in self._table.header) > 1:
            raise InvalidInput(f"{place(self.path, self._table.header_line)}: two columns are named {name}.")
        return pa.concat_arrays([rows.columns[column] for rows in self._batches])

    def reject(self, name: str, bad: Flags, complaint: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            cell = self.text(name)[row].as_py()
            where = place(self.path, int(self._lines[row]), f"column {name}")
            raise InvalidInput(f"{where}: {'an empty cell' if cell is None else shown(cell)} {complaint}")

    def filled(self, name: str) -> pa.Array:
        cells = self.text(name)
        self.reject(name, ~mask_of(cells.is_valid()), "is not allowed here. Fill it in, or remove the row.")
        return cells

    def positions(self, name: str, among: pa.Array, complaint: str, *, optional: bool = False) -> Ints:
        """Where each cell is in `among`; -1 for an empty one."""
        cells = self.text(name) if optional else self.filled(name)
        if cells.null_count == len(cells):
            return np.full(len(cells), -1)
        found: Ints = pc.index_in(cells, among).fill_null(-1).to_numpy().astype(np.int64)
        self.reject(name, (found < 0) & mask_of(cells.is_valid()), complaint)
        return found

    def by_distinct(self, name: str, read: Callable[[str], float], complaint: str, dtype: type) -> Floats:
        """`read` of each cell, with "" for an empty one. It raises ValueError or KeyError on a bad cell."""
        coded = self.text(name).fill_null("").dictionary_encode()
        values: Floats = np.zeros(len(coded.dictionary), dtype)
        good = np.zeros(len(values), np.bool_)
        for code, text in enumerate(coded.dictionary.to_pylist()):
            with suppress(ValueError, KeyError, OverflowError):
                values[code], good[code] = read(text), True
        codes: Ints = coded.indices.to_numpy()
        self.reject(name, ~good[codes], complaint)
        return values[codes]

    def dcs(self, name: str, topology: Topology) -> Ints:
        numbers = dc_numbers(topology)
        found = self.by_distinct(name, lambda text: numbers[text.lower()], unknown_dc(topology), float)
        return found.astype(np.int64)

    def numbers(self, name: str, *, whole: bool) -> Floats:
        """From 0 up, with either decimal mark and any thousands mark."""
        complaint = f"is not a {'whole ' * whole}number from 0 to {NUMBER_MAX:g}."
        plain = plain_numbers(self.filled(name), CellType("int"))
        if plain is None:
            values = self._spelled_numbers(name, whole, complaint)
        else:
            values = plain.to_numpy().astype(np.float64)
        valid = (values >= 0) & (values <= NUMBER_MAX)
        self.reject(name, ~valid | (whole & (values != np.floor(values))), complaint)
        return values

    def _spelled_numbers(self, name: str, whole: bool, complaint: str) -> Floats:
        def reading(mark: str) -> Floats:
            def read(text: str) -> float:
                with suppress(ValueError):
                    value = spellings.read_float(text, mark)
                    return np.nan if whole and not value.is_integer() else value
                return np.nan

            return self.by_distinct(name, read, complaint, float)

        point, comma = reading("."), reading(",")
        best = min(point, comma, key=lambda values: np.isnan(values).sum())
        if not np.isnan(point + comma).any() and self._table.delimiter == ";":
            self.reject(
                name, point != comma, "may have a decimal or a thousands mark. Write it without marks."
            )
        return best
