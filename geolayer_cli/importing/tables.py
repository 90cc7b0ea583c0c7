"""Delimited text as people save it: finds the encoding, delimiter and header, and streams the rows."""

from __future__ import annotations

import csv
import io
import re
import statistics
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import Final, Literal, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from geolayer.cluster.bulk.findings import Findings, place, shown
from geolayer.errors import InvalidInput
from geolayer.plumbing.textfile import WESTERN, find_encoding, open_text

DELIMITERS: Final = ",;\t|"
HEAD_LINES_MAX: Final = 50  # the header must be among these
LINE_CHARACTERS_MAX: Final = 16 << 20
BLOCK_CHARACTERS: Final = 2 << 20

_NO_ROW: Final = re.compile(r"\s*$|[#%](\s|%)|sep=.$")  # a blank line, a comment, or Excel's hint
_NUMBER_START: Final = re.compile(r"[-+.]?\d")
_HEADINGS_MAX: Final = 5

csv.field_size_limit(LINE_CHARACTERS_MAX)


class NoHeader(InvalidInput):
    """Callers that can name a file's columns say how."""


@dataclass(frozen=True)
class TextOptions:
    """What the user has settled. Whatever is None is found from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    nulls: tuple[str, ...] = ()  # spellings of "no value", besides an empty cell
    verbatim: bool = False  # keep the spaces around cells, line ends inside them, and separate accents
    quoting: bool | None = None  # None: quotes enclose cells, but a file that suggests otherwise is refused
    columns: tuple[str, ...] = ()  # the header, for a file that has none
    encoding_option: str = ""  # the flag that sets `encoding`, for messages


@dataclass(frozen=True)
class Rows:
    """Consecutive rows: an Arrow array for each name in the header, with null for an empty cell."""

    columns: list[pa.Array]
    lines: NDArray[np.int64]  # where each row starts

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, kept: NDArray[np.bool_]) -> Rows:
        if kept.all():
            return self
        return Rows([column.filter(pa.array(kept)) for column in self.columns], self.lines[kept])


def plain_name(name: str) -> str:
    """A header's name without case, spaces and punctuation, for comparing."""
    return re.sub(r"[\W_]+", "", name.casefold())


def mask_of(flags: pa.Array) -> NDArray[np.bool_]:
    """Null counts as false."""
    return np.array(flags.fill_null(False).to_numpy(zero_copy_only=False), np.bool_)


def encoding_of(path: Path, options: TextOptions, findings: Findings) -> str:
    encoding = find_encoding(path, options.encoding, options.encoding_option)
    if encoding == WESTERN and not options.encoding:
        findings.note(f"{path} is not UTF-8, and was read as Windows-1252.")
    return encoding


def read_block(file: TextIO, path: Path) -> str:
    """The next whole lines; "" at the end."""
    block = file.read(BLOCK_CHARACTERS)
    return block if block.endswith("\n") else block + _read_line(file, path)


def _read_line(file: TextIO, path: Path) -> str:
    line = file.readline(LINE_CHARACTERS_MAX)
    if len(line) == LINE_CHARACTERS_MAX:
        raise InvalidInput(f"{path} has a line of over {LINE_CHARACTERS_MAX:,} characters. Split it.")
    return line


class TextTable:
    """A CSV or TSV file. Its header is the first row whose trimmed cells satisfy `is_header`.

    `wanted` describes such a row, for the message when there is none. A column with no name has "".
    """

    unit = "line"

    def __init__(
        self,
        path: Path,
        is_header: Callable[[list[str]], bool],
        wanted: str,
        options: TextOptions | None = None,
        findings: Findings | None = None,
    ) -> None:
        self.path, self._options = path, options or TextOptions()
        findings = findings or Findings()
        self._encoding = encoding_of(path, self._options, findings)
        self._quoting: Literal[0, 3] = csv.QUOTE_NONE if self._options.quoting is False else csv.QUOTE_MINIMAL
        with open_text(path, self._encoding) as file:
            head = list(islice(self._lines(file), HEAD_LINES_MAX))
        if self._options.columns:
            self.header = list(self._options.columns)
            self.header_line, self.delimiter = self._find_first_row(head, findings)
            self.header_text = self.delimiter.join(self.header)
            return
        self.header_line, self.delimiter, self.header = self._find_header(head, is_header, wanted)
        self.header_text = head[self.header_line - 1].removesuffix("\n")
        if any(line.strip() for line in head[: self.header_line - 1]):
            findings.note(f"{path}: the header is on line {self.header_line}; what is above it was left out.")

    def find(self, *names: str) -> int | None:
        """The column with the first of `names` that is there, whatever its case and spacing."""
        plain = [plain_name(name) for name in self.header]
        return next((plain.index(name) for name in map(plain_name, names) if name in plain), None)

    def batches(self, findings: Findings | None = None) -> Iterator[Rows]:
        """The rows that are not blank. One with too many or too few cells is reported to `findings`."""
        findings = findings or Findings()
        with open_text(self.path, self._encoding, verbatim=self._options.verbatim) as file:
            lines_read = len(list(islice(self._lines(file), self.header_line)))
            while block := read_block(file, self.path):
                rows = self._split_with_arrow(block, lines_read)
                if rows is None:
                    rows, lines_read = self._split_with_csv(block, file, lines_read, findings)
                else:
                    lines_read += len(rows)
                if len(rows := self._without_blanks(rows)):
                    yield rows

    def _lines(self, file: TextIO) -> Iterator[str]:
        return iter(lambda: _read_line(file, self.path), "")

    def _find_header(
        self, head: list[str], is_header: Callable[[list[str]], bool], wanted: str
    ) -> tuple[int, str, list[str]]:
        candidates = []
        for number, line in enumerate(head, 1):
            splits = [(self._cells(line, mark), mark) for mark in self._options.delimiter or DELIMITERS]
            names, delimiter = max(splits, key=lambda split: (is_header(split[0]), len(split[0])))
            if any(names) and is_header(names):
                below = [sum(map(bool, self._cells(row, delimiter))) for row in head[number:] if row.strip()]
                # A line of export details, such as "Id: 7", is narrower than the table below it.
                if not below or sum(map(bool, names)) + 1 >= statistics.median(below):
                    return number, delimiter, names
                candidates.append((number, delimiter, names))
        if candidates:
            return candidates[0]
        first = next((line.strip() for line in head if line.strip()), None)
        if first is None:
            raise InvalidInput(f"{self.path} is empty. It needs a header with {wanted}.")
        if all(len(line.split()) == 2 and not set(line) & set(",;|") for line in head if line.strip()):
            wanted += ". It looks like an edge list of names, whose columns are from,to"
        raise NoHeader(f"{self.path} starts with {shown(first)}, and has no header with {wanted}.")

    def _find_first_row(self, head: list[str], findings: Findings) -> tuple[int, str]:
        """Of a file whose columns were named: how many lines are above its rows, and the delimiter."""
        start = len(list(takewhile(_NO_ROW.match, head)))
        numbers = [number for number, line in enumerate(head, 1) if number > start and line.strip()]
        splits = {
            mark: [self._cells(head[number - 1], mark) for number in numbers]
            for mark in self._options.delimiter or DELIMITERS + " "
        }
        width = len(self.header)
        delimiter = max(splits, key=lambda mark: sum(min(len(row), width) for row in splits[mark]))
        if headings := _count_headings(splits[delimiter], self.header):
            start = numbers[headings - 1]
            findings.note(f"{self.path}: the title or header, up to line {start}, was left out.")
        return start, delimiter

    def _cells(self, line: str, delimiter: str) -> list[str]:
        cells = next(
            csv.reader([line], delimiter=delimiter, quoting=self._quoting, skipinitialspace=True), []
        )
        return [unicodedata.normalize("NFC", cell).strip() for cell in cells]

    def _split_with_arrow(self, block: str, lines_read: int) -> Rows | None:
        """The fast way, for a block in which each line is one full row without quotes."""
        if self._options.quoting is not False and '"' in block:
            return None
        data, names = block.encode(), [str(number) for number in range(len(self.header))]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
                arrow_csv.ParseOptions(delimiter=self.delimiter, quote_char=False, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        columns = [column.combine_chunks() for column in table.columns]
        if not self._options.verbatim:
            columns = [pc.utf8_trim_whitespace(column) for column in columns]
        return Rows(columns, lines_read + 1 + np.arange(len(table)))

    def _split_with_csv(
        self, block: str, file: TextIO, lines_read: int, findings: Findings
    ) -> tuple[Rows, int]:
        """Reads on into `file` if the block ends inside quotes. Also returns the lines read by then."""
        texts = io.StringIO(block, newline="").readlines()
        in_block = len(texts)

        def further_lines() -> Iterator[str]:
            for text in self._lines(file):
                texts.append(text)
                yield text

        reader = csv.reader(
            chain(texts[:], further_lines()),
            delimiter=self.delimiter,
            quoting=self._quoting,
            skipinitialspace=not self._options.verbatim,
            strict=True,
        )
        records, lines = [], []
        while (start := reader.line_num) < in_block:
            line = lines_read + start + 1
            try:
                cells = next(reader)
            except csv.Error:
                raise InvalidInput(
                    f"{place(self.path, line)}: a quoted cell is not closed, or text follows its closing "
                    'quote. Write a quote inside a cell as "", or, if all are text, load with --no-quotes.'
                ) from None
            if reader.line_num > start + 1:
                self._refuse_swallowed_rows(texts[start : reader.line_num], line)
            if not self._options.verbatim and (trimmed := [cell.strip() for cell in cells]) != cells:
                cells = _keep_quoted_spaces(cells, trimmed, "".join(texts[start : reader.line_num]))
            if len(cells) == len(self.header) or self._fit(cells, line, findings):
                records.append(cells)
                lines.append(line)
        by_column = zip(*records, strict=True) if records else [()] * len(self.header)
        columns = [pa.array(column, pa.string()) for column in by_column]
        return Rows(columns, np.array(lines, np.int64)), lines_read + reader.line_num

    def _refuse_swallowed_rows(self, texts: list[str], line: int) -> None:
        """Many writers of tabs and bars never quote, and then two stray quotes can enclose whole rows."""
        if self._options.quoting or self.delimiter not in "\t| ":
            return
        if all(text.count(self.delimiter) == len(self.header) - 1 for text in texts if text.strip()):
            raise InvalidInput(
                f"{place(self.path, line)}: a quote opens a cell that runs to line {line + len(texts) - 1}, "
                "but each of those lines is a whole row. "
                "Load with --no-quotes if quotes are plain text, or with --quotes if it is one cell."
            )

    def _fit(self, cells: list[str], line: int, findings: Findings) -> bool:
        """Give a row the header's width if only stray delimiters make the difference."""
        width = len(self.header)
        if not "".join(cells).strip():
            return False
        if "".join(cells[width:]).strip() or any(self.header[len(cells) :]):
            remedy = f"Quote cells that hold {self.delimiter!r}." if len(cells) > width else "Complete it."
            findings.bad_row(
                "wrong number of cells",
                f"{place(self.path, line)}: the header has {width} cells and this row {len(cells)}. {remedy}",
            )
            return False
        cells[:] = cells[:width] + [""] * (width - len(cells))
        return True

    def _without_blanks(self, rows: Rows) -> Rows:
        nulls = pa.array(("", *self._options.nulls))
        columns, filled = [], np.zeros(len(rows), np.bool_)
        for column in rows.columns:
            empty = pc.is_in(column, nulls) if self._options.nulls else pc.equal(pc.binary_length(column), 0)
            if empty.true_count:
                column = pc.if_else(empty, pa.scalar(None, pa.string()), column)
            columns.append(column if self._options.verbatim else composed(column))
            filled |= ~mask_of(empty)
        return Rows(columns, rows.lines).where(filled)


def _count_headings(rows: list[list[str]], names: list[str]) -> int:
    """The first rows, if they repeat `names`, or are words or half empty above a column of numbers."""
    if rows and list(map(plain_name, rows[0])) == list(map(plain_name, names)):
        return 1

    def is_heading(row: list[str]) -> bool:
        cells = list(filter(None, row))
        words = [not _NUMBER_START.match(cell) for cell in cells]
        return all(words) or (words[0] and 2 * len(cells) <= len(names))

    count = len(list(takewhile(is_heading, rows)))
    below = list(filter(any, rows[count:]))
    has_numbers = any(all(map(str.isdigit, column)) for column in zip(*below, strict=False))
    return count if has_numbers and 0 < count <= _HEADINGS_MAX else 0


def _keep_quoted_spaces(cells: list[str], trimmed: list[str], text: str) -> list[str]:
    return [
        cell if '"' + cell.replace('"', '""') + '"' in text else short
        for cell, short in zip(cells, trimmed, strict=True)
    ]


def composed(column: pa.Array) -> pa.Array:
    """Accents as a keyboard types them (NFC), so that a query's text finds them."""
    if not pc.string_is_ascii(column).false_count:
        return column
    return pa.array([text and unicodedata.normalize("NFC", text) for text in column.to_pylist()], pa.string())
