"""Settles the type of each column, and how it spells numbers and dates, from all of its cells."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Final

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from geolayer.cluster.bulk.findings import shown
from geolayer.errors import InvalidInput
from geolayer_cli.importing import spellings
from geolayer_cli.importing.cells import CellType, list_elements, matches
from geolayer_cli.importing.tables import Rows, mask_of

# Up to this share of other text, a column of numbers or dates has bad cells. Above it, it is text.
STRAY_SHARE_MAX: Final = 0.1
_INTEGER: Final = "0|-?[1-9][0-9]{0,18}"
_WITH_POINT: Final = r"(0|-?[1-9][0-9]{0,14})\.0"  # as pandas saves integers from a column with gaps
# A float would lose a sign, a zero or a digit, or take a letter among digits for an exponent.
_CODE: Final = "[+][0-9]+|-?0[0-9]+|-?[0-9]{16,}|-?[0-9]{1,3}([,.'\u00a0\u202f][0-9]{3}){5,}|[0-9]{3,}e[0-9]+"
_VERSION: Final = r"[0-9]{1,4}\.[1-9]0?"
_PLACEHOLDER: Final = r"n/?a|null|none|nil|\\n|-+|\?|#[a-z/0-9]+[!?]?"
SQL_NULL: Final = "\\N"
_SUM: Final = "(grand |sub)?totals?:?|sum:?"
_SLASHED: Final = r"^(?P<first>[0-9]{1,2})[-/](?P<second>[0-9]{1,2})[-/][0-9]{4}"
_MOMENTS: Final = ("date", "datetime", "localdatetime")


@dataclass(frozen=True)
class Locale:
    """What the user has settled. Whatever is None is found from the file."""

    decimal: str | None = None
    day_first: bool | None = None
    list_delimiter: str = ";"


def integer_mask(column: pa.Array) -> NDArray[np.bool_]:
    """The cells that an int64 gives back exactly: not 007, +7 or 7.0."""
    found = mask_of(matches(column, _INTEGER))
    long = np.flatnonzero(found & mask_of(pc.greater_equal(pc.binary_length(column), 19)))
    found[long] = [-(1 << 63) <= int(text) < 1 << 63 for text in column.take(long).to_pylist()]
    return found


@dataclass
class IdSurvey:
    """Ids are integers if all of an id space's are. A row of totals or an "n/a" does not count: it is bad."""

    integers: int = 0
    others: int = 0

    def add(self, column: pa.Array) -> None:
        column = column.drop_null()
        rest = column.filter(~integer_mask(column))
        whole = matches(rest, _WITH_POINT).true_count
        self.integers += len(column) - len(rest) + whole
        self.others += len(rest) - whole - matches(rest, f"{_SUM}|{_PLACEHOLDER}").true_count

    @property
    def are_integers(self) -> bool:
        return self.integers > 0 and not self.others


@dataclass
class ColumnSurvey:
    declared: CellType | None
    place_of: Callable[[int], str]  # from a line
    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, tuple[int, str]] = field(default_factory=dict)  # the first line and cell of a sort
    versions: set[str] = field(default_factory=set)  # the cells like 1.1 and 1.10

    def add(self, column: pa.Array, lines: NDArray[np.int64], list_delimiter: str) -> None:
        kind = self.declared.kind if self.declared else ""
        if kind not in ("", "int", "float", *_MOMENTS):
            return
        if self.declared and self.declared.is_list:
            column, rows = list_elements(column, list_delimiter)
            lines = lines[rows]
        if kind in ("int", "float") and self._tells_nothing_new(column):
            return
        filled, integers = len(column) - column.null_count, int(integer_mask(column).sum())
        self.counts.update(filled=filled, integer=integers)
        if not kind:
            self.counts["code"] += matches(column, _CODE).true_count
        if integers == filled:
            self.counts["number"] += filled
            return
        column = pc.utf8_trim_whitespace(column)
        if kind not in _MOMENTS:
            self._add_numbers(column, lines)
        if kind not in ("int", "float"):
            self._add_moments(column, lines)
        if not kind:
            self.versions.update(column.filter(matches(column, _VERSION)).unique().to_pylist())
            self.counts["sql null"] += pc.equal(column, SQL_NULL).true_count
            self.counts["boolean"] += matches(column, "true|false").true_count
            self.counts["placeholder"] += matches(column, _PLACEHOLDER).true_count
            self.counts["not finite"] += matches(column, spellings.NOT_FINITE).true_count

    def _tells_nothing_new(self, column: pa.Array) -> bool:
        """Spares most files the slower patterns."""
        if self.counts["."]:
            return not pc.match_substring(column, ",").true_count
        return not pc.ascii_is_decimal(column).false_count

    def _add_numbers(self, column: pa.Array, lines: NDArray[np.int64]) -> None:
        spaces = " " if self.declared else ""
        point, comma = (mask_of(matches(column, spellings.number_pattern(mark, spaces))) for mark in ".,")
        self.counts["number"] += int((point | comma).sum())
        self._record(".", point & ~comma, column, lines)
        self._record(",", comma & ~point, column, lines)
        for mark in ".,":
            self._record(
                f"unsure {mark}", point & comma & mask_of(pc.match_substring(column, mark)), column, lines
            )

    def _add_moments(self, column: pa.Array, lines: NDArray[np.int64]) -> None:
        if not (moments := matches(column, spellings.MOMENT).true_count):
            return
        self.counts.update(
            moment=moments,
            day=matches(column, spellings.DAY).true_count,
            zoned=matches(column, spellings.ZONED).true_count,
        )
        parts = pc.extract_regex(column, _SLASHED).flatten()
        first, second = (part.fill_null("0").cast(pa.int8()).to_numpy() for part in parts)
        self._record("day first", first > 12, column, lines)
        self._record("month first", second > 12, column, lines)
        self._record("unsure date", (first <= 12) & (second <= 12) & (first != second), column, lines)

    def _record(
        self, sort: str, found: NDArray[np.bool_], column: pa.Array, lines: NDArray[np.int64]
    ) -> None:
        if found.any():
            row = int(found.argmax())
            self.counts[sort] += int(found.sum())
            self.examples.setdefault(sort, (int(lines[row]), column[row].as_py()))

    def cell_type(self) -> CellType:
        return self.declared or CellType(self._inferred_kind())

    def advice(self, name: str) -> str | None:
        """For a column that was kept as text, though the user may have meant otherwise."""
        if self.declared or self._inferred_kind() != "string":
            return None
        if (short := self._merged_version()) and self.counts["number"] == self.counts["filled"]:
            return f"{name} has both {short} and {short}0. If they are equal, pass --type {name}=float."
        if self.counts["sql null"]:
            return f"{name} has the text {SQL_NULL}. If that means no value, pass --null '{SQL_NULL}'."
        return None

    def _merged_version(self) -> str | None:
        """Prices have 1.10 and measurements 1.1. A column with both may hold versions or sections."""
        return min((short for short in self.versions if short + "0" in self.versions), default=None)

    def _inferred_kind(self) -> str:
        counts = self.counts
        cells = counts["filled"] - counts["placeholder"]
        enough = max(1, cells * (1 - STRAY_SHARE_MAX))
        if counts["integer"] == cells > 0:
            return "int"
        if counts["number"] > counts["integer"]:  # decimals are no codes, so even a short column is numeric
            enough = max(min(enough, cells - 1), min(cells, 2))
        has_codes = counts["code"] or self._merged_version()
        if counts["number"] and counts["number"] + counts["not finite"] >= enough and not has_codes:
            return "int" if counts["integer"] == counts["number"] + counts["not finite"] else "float"
        if counts["boolean"] >= enough:
            return "boolean"
        if counts["moment"] >= enough:
            timed = "datetime" if counts["zoned"] else "localdatetime"
            return "date" if counts["day"] == counts["moment"] else timed
        return "string"

    def doubt(self, sort: str, question: str) -> InvalidInput:
        line, text = self.examples[sort]
        return InvalidInput(f"{self.place_of(line)}: {shown(text)} {question}")


def settle(
    surveys: dict[int, ColumnSurvey], batches: Iterable[Rows], locale: Locale, delimiter: str
) -> dict[int, CellType]:
    """The type of each surveyed column. Where its own cells leave a doubt, the file's others decide."""
    for rows in batches:
        for column, survey in surveys.items():
            survey.add(rows.columns[column].cast(pa.string()), rows.lines, locale.list_delimiter)
    types = {
        column: replace(survey.cell_type(), list_delimiter=locale.list_delimiter)
        for column, survey in surveys.items()
    }
    numbers = {column: surveys[column] for column in types if types[column].kind in ("int", "float")}
    moments = {column: surveys[column] for column in types if types[column].kind in _MOMENTS}
    for column, survey in numbers.items():
        decimal = locale.decimal or _decimal_mark(survey, numbers.values(), delimiter)
        types[column] = replace(types[column], decimal=decimal)
    for column, survey in moments.items():
        day_first = _day_first(survey, moments.values()) if locale.day_first is None else locale.day_first
        types[column] = replace(types[column], day_first=day_first)
    return types


def _proven(own: ColumnSurvey, others: Iterable[ColumnSurvey], sorts: tuple[str, str]) -> str | None:
    """The commoner sort in the column, so that the other is reported; else the only one in the file."""
    if any(own.counts[sort] for sort in sorts):
        return max(sorts, key=lambda sort: own.counts[sort])
    seen = {sort for other in others for sort in sorts if other.counts[sort]}
    return seen.pop() if len(seen) == 1 else None


def _decimal_mark(own: ColumnSurvey, others: Iterable[ColumnSurvey], delimiter: str) -> str:
    if proven := _proven(own, others, (".", ",")):
        return proven
    # Semicolons part the cells in the countries that write 1.234 for a thousand and more.
    for sort in ("unsure ,", "unsure .") if delimiter == ";" else ("unsure ,",):
        if own.counts[sort]:
            raise own.doubt(
                sort, "may have a decimal mark or a thousands mark. Pass --decimal point or --decimal comma."
            )
    return "."


def _day_first(own: ColumnSurvey, others: Iterable[ColumnSurvey]) -> bool:
    proven = _proven(own, others, ("day first", "month first"))
    if not proven and own.counts["unsure date"]:
        raise own.doubt(
            "unsure date", "may start with the day or the month. Pass --date-order dmy or --date-order mdy."
        )
    return proven != "month first"
