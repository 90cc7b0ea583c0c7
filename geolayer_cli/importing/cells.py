"""Turns a column of text into typed values."""

from __future__ import annotations

import base64
import datetime as dt
import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Final

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from geolayer.cluster.bulk.properties import storable
from geolayer.errors import InvalidInput
from geolayer.values import Duration, Value, nanosecond_of, with_nanosecond
from geolayer_cli.importing import spellings
from geolayer_cli.importing.tables import mask_of

# Ours, then Neo4j's, Neptune's and GraphML's other names for them.
_KIND_BY_NAME: Final = {
    **{name: name for name in ("string", "int", "float", "boolean", "date", "datetime", "localdatetime")},
    **{name: name for name in ("time", "localtime", "duration", "bytes", "json")},
    **dict.fromkeys(("long", "short", "byte", "integer"), "int"),
    "double": "float",
    "bool": "boolean",
    "char": "string",
}
_EXPECTED: Final = {
    "int": "a whole number of at most 64 bits",
    "float": "a number",
    "boolean": "true or false",
    "date": "a date such as 2024-01-31",
    "datetime": "a date and time such as 2024-01-31T13:45:00Z",
    "localdatetime": "a date and time without a zone, such as 2024-01-31T13:45:00",
    "time": "a time such as 13:45:00Z",
    "localtime": "a time without a zone, such as 13:45:00",
    "duration": "a duration such as P1DT2H",
    "bytes": "bytes in base64",
    "epoch_ms": "milliseconds since 1970, or a date such as 2024-01-31T13:45:00Z",
    "native": "a value that a property can hold",
    "json": "JSON for a value or a list of values",
}
_NUMERIC: Final = {
    "int": (pa.int64(), "-?[0-9]+"),
    "epoch_ms": (pa.int64(), "-?[0-9]+"),
    "float": (pa.float64(), r"-?[0-9.]{1,200}(e[-+]?[0-9][0-9]?)?"),
}
_EPOCH: Final = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


@dataclass(frozen=True)
class CellType:
    kind: str
    is_list: bool = False
    decimal: str = "."
    day_first: bool = True
    list_delimiter: str = ";"
    has_escapes: bool = False  # as in Neptune's lists, a delimiter after a backslash is text

    def __str__(self) -> str:
        return self.kind + "[]" * self.is_list

    @property
    def expected(self) -> str:
        each = f", or several parted by {self.list_delimiter!r}" if self.is_list else ""
        return _EXPECTED.get(self.kind, "text") + each


def cell_type_named(name: str) -> CellType | None:
    """Such as "int" or "String[]"."""
    name = name.strip().lower()
    kind = _KIND_BY_NAME.get(name.removesuffix("[]"))
    return CellType(kind, name.endswith("[]")) if kind else None


def required_cell_type(name: str, where: str) -> CellType:
    if not (found := cell_type_named(name)):
        kinds = ", ".join(dict.fromkeys(_KIND_BY_NAME.values()))
        raise InvalidInput(f"{where}: there is no type {name!r}. Use one of {kinds}, with [] for a list.")
    return found


def matches(column: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(column, f"^(?:{pattern})$", ignore_case=True)


def list_elements(
    column: pa.Array, delimiter: str, has_escapes: bool = False
) -> tuple[pa.Array, NDArray[np.int64]]:
    """All the elements of a column of lists, and the row of each."""
    lists, escaped = pc.split_pattern(column, delimiter), "\\" + delimiter
    if has_escapes and pc.match_substring(column, escaped).true_count:
        between = re.compile(rf"(?<!\\){re.escape(delimiter)}")
        split = (between.split(text or "") for text in column.to_pylist())
        lists = pa.array([[each.replace(escaped, delimiter) for each in parts] for parts in split])
    elements = pc.utf8_trim_whitespace(lists.flatten())
    filled = pc.greater(pc.binary_length(elements), 0)
    return elements.filter(filled), pc.list_parent_indices(lists).filter(filled).to_numpy()


def convert(column: pa.Array, cell_type: CellType) -> tuple[list[Value], NDArray[np.bool_]]:
    """The values, with None for an empty cell, and which cells could not be read."""
    if cell_type.kind == "native":
        return _convert_typed(column)
    if cell_type.is_list:
        return _convert_lists(column, cell_type)
    if cell_type.kind == "string":
        return column.to_numpy(zero_copy_only=False).tolist(), np.zeros(len(column), np.bool_)
    if (numbers := plain_numbers(column, cell_type)) is not None:
        values = numbers.to_pylist() if numbers.null_count else numbers.to_numpy().tolist()
        return values, np.zeros(len(column), np.bool_)
    distinct = column.dictionary_encode()
    read = value_reader(cell_type)
    by_code = np.full(len(distinct.dictionary) + 1, None, object)
    for code, text in enumerate(distinct.dictionary.to_pylist()):
        with suppress(ValueError):
            by_code[code] = read(text.strip())
    codes = distinct.indices.fill_null(-1).to_numpy()
    unread = np.array([value is None for value in by_code])
    return by_code[codes].tolist(), unread[codes] & (codes >= 0)


def plain_numbers(column: pa.Array, cell_type: CellType) -> pa.Array | None:
    """The column as Arrow numbers, if every cell is spelled as a program would write it."""
    if cell_type.kind not in _NUMERIC or (cell_type.kind == "float" and cell_type.decimal != "."):
        return None
    arrow_type, pattern = _NUMERIC[cell_type.kind]
    # Arrow's cast alone would also take 0x1F, and turn 1e999 into infinity.
    if pc.ascii_is_decimal(column).false_count and matches(column, pattern).false_count:
        return None
    with suppress(pa.ArrowInvalid):
        return column.cast(arrow_type)
    return None


def _convert_typed(column: pa.Array) -> tuple[list[Value], NDArray[np.bool_]]:
    """A Parquet column, which has its own type."""
    values, unread = _typed_values(column), np.zeros(len(column), np.bool_)
    for row, value in enumerate(values):
        try:
            values[row] = None if value is None else storable(value)
        except ValueError:
            unread[row] = True
    return values, unread


def _typed_values(column: pa.Array) -> list[Value]:
    """Arrow itself hands out nanoseconds only through pandas."""
    values: list[Value]
    if getattr(column.type, "unit", "") != "ns":
        values = column.to_pylist()
        return values
    counts = column.cast(pa.int64()).to_pylist()
    if pa.types.is_duration(column.type):
        return [None if count is None else Duration(nanoseconds=count) for count in counts]
    coarse = pa.time64("us") if pa.types.is_time(column.type) else pa.timestamp("us", column.type.tz)
    values = pa.array([count and count // 1000 for count in counts], pa.int64()).cast(coarse).to_pylist()
    return [
        None if count is None else with_nanosecond(value, count % 1000)
        for value, count in zip(values, counts, strict=True)
    ]


def _convert_lists(column: pa.Array, cell_type: CellType) -> tuple[list[Value], NDArray[np.bool_]]:
    elements, rows = list_elements(column, cell_type.list_delimiter, cell_type.has_escapes)
    values, unread = convert(elements, replace(cell_type, is_list=False))
    lists: list[Value] = [[] if filled else None for filled in mask_of(column.is_valid()).tolist()]
    for row, value in zip(rows.tolist(), values, strict=True):
        lists[row].append(value)
    return lists, np.bincount(rows[unread], minlength=len(column)) > 0


def value_reader(cell_type: CellType) -> Callable[[str], Value]:
    """Reads one trimmed text, or raises ValueError. As in Neo4j, a missing zone is UTC."""

    def moment(text: str) -> dt.datetime:
        return spellings.read_moment(text, cell_type.day_first)

    readers: dict[str, Callable[[str], Value]] = {
        "string": str,
        "int": lambda text: spellings.read_int(text, cell_type.decimal),
        "float": lambda text: spellings.read_float(text, cell_type.decimal),
        "boolean": spellings.read_boolean,
        "date": lambda text: _only_day(moment(text)),
        "datetime": lambda text: _zoned(moment(text)),
        "localdatetime": lambda text: _local(moment(text)),
        "time": lambda text: _zoned(spellings.read_time(text)),
        "localtime": lambda text: _local(spellings.read_time(text)),
        "duration": spellings.read_duration,
        "bytes": lambda text: base64.b64decode(text, validate=True),
        "epoch_ms": _read_epoch_ms,
        "json": _read_json,
    }
    return readers[cell_type.kind]


def _only_day(moment: dt.datetime) -> dt.date:
    if moment.time() != dt.time() or nanosecond_of(moment):
        raise ValueError(moment)
    return moment.date()


def _zoned(value: Value) -> Value:
    return value if value.tzinfo else with_nanosecond(value.replace(tzinfo=dt.UTC), nanosecond_of(value))


def _local(value: dt.datetime | dt.time) -> Value:
    if value.tzinfo:
        raise ValueError(value)
    return value


def _read_epoch_ms(text: str) -> int:
    with suppress(ValueError):
        return spellings.read_int(text)
    return int((_zoned(dt.datetime.fromisoformat(text)) - _EPOCH) // dt.timedelta(milliseconds=1))


def _read_json(text: str) -> Value:
    try:
        return storable(json.loads(text, object_hook=_read_tagged))
    except RecursionError:
        raise ValueError(text) from None


def _read_tagged(tagged: dict[str, Any]) -> Value:
    """JSON has no dates, so they are written as {"date": "2024-01-31"}, and likewise the other types."""
    [(kind, text)] = tagged.items()
    if kind not in _KIND_BY_NAME.values() or kind == "json" or not isinstance(text, str):
        raise ValueError(kind)
    return value_reader(CellType(kind))(text)
