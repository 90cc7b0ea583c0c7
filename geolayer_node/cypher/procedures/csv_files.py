"""LOAD CSV. The csv module cannot tell an empty field, which is null, from "", so rows are split here."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from itertools import zip_longest
from typing import IO, Any, Final

from geolayer.plumbing.budget import Budget
from geolayer_node.cypher.faults import type_fault
from geolayer_node.cypher.limits import CSV_FIELDS_MAX, CSV_ROW_CHARACTERS_MAX
from geolayer_node.cypher.procedures.declaring import Rows, procedure
from geolayer_node.cypher.procedures.import_folder import file_fault, open_inside
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.semantics.signatures import Argument

Fields = list[str | None]

_ENCODINGS: Final = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_UNDECODED: Final = re.compile("[\0\udc80-\udcff]")
_IN_QUOTES: Final = re.compile(r'(?:[^"]++|"")*+')
_OTHER_SEPARATORS: Final = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','"}


class _Malformed(Exception):
    pass


def _as_text(file: io.BufferedReader) -> IO[str]:
    stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
    encoding = next((name for marks, name in _ENCODINGS if stream.peek(4).startswith(marks)), "utf-8-sig")
    # Bad bytes are kept until their line is read, so that the error can name it.
    return io.TextIOWrapper(stream, encoding, errors="surrogateescape", newline="")


class _Reader:
    def __init__(self, separator: str, budget: Budget) -> None:
        self._separator, self._budget = separator, budget
        self._opening = re.compile('"' if separator == " " else ' *+"')
        self._lines_read = self._row_characters = 0
        self.line_number = 1  # where the latest row starts

    def rows(self, text: IO[str]) -> Iterator[Fields]:
        while True:
            self.line_number, self._row_characters = self._lines_read + 1, 0
            if not (line := self._line(text)):
                return
            if '"' in line:
                yield self._checked(self._split_with_quotes(line, text))
            elif line.strip(" \r\n"):
                fields = line.rstrip("\r\n").split(self._separator, CSV_FIELDS_MAX)
                yield self._checked([field or None for field in fields])

    def _line(self, text: IO[str]) -> str:
        self._budget.check()
        line = text.readline(CSV_ROW_CHARACTERS_MAX + 1)
        self._lines_read += 1
        self._row_characters += len(line)
        if self._row_characters > CSV_ROW_CHARACTERS_MAX:
            raise _Malformed(f"the row passes {CSV_ROW_CHARACTERS_MAX:,} characters. Is a quote left open?")
        if _UNDECODED.search(line):
            raise _Malformed("this is not text in UTF-8. Save the file as CSV in UTF-8.")
        return line

    def _checked(self, fields: Fields) -> Fields:
        if len(fields) > CSV_FIELDS_MAX:
            raise _Malformed(f"the row has more than {CSV_FIELDS_MAX:,} fields.")
        return fields

    def _split_with_quotes(self, line: str, text: IO[str]) -> Fields:
        fields: Fields = []
        start = 0
        while len(fields) <= CSV_FIELDS_MAX:
            quoted = None
            if opening := self._opening.match(line, start):
                quoted, line, start = self._quoted(line, opening.end(), text)
            end = line.find(self._separator, start)
            bare = line[start:].rstrip("\r\n") if end < 0 else line[start:end]
            if quoted is not None and bare.strip(" "):
                raise _Malformed(
                    f"{bare[:20]!r} follows a closing quote. Double the quotes inside a field, "
                    "and name any separator but a comma with FIELDTERMINATOR."
                )
            fields.append(quoted if quoted is not None else bare or None)
            if end < 0:
                break
            start = end + 1
        return fields

    def _quoted(self, line: str, start: int, text: IO[str]) -> tuple[str, str, int]:
        """The field's value, the line where it ends, and the place after its closing quote."""
        parts = []
        while inside := _IN_QUOTES.match(line, start):
            parts.append(inside.group().replace('""', '"'))
            if inside.end() < len(line):
                return "".join(parts), line, inside.end() + 1
            line, start = self._line(text), 0
            if not line:
                break
        raise _Malformed("a quote is never closed.")


def _keys(header: Fields, separator: str) -> list[str]:
    keys = [(name or "").strip() for name in header]
    for other, written in _OTHER_SEPARATORS.items():
        if len(keys) == 1 and other != separator and other in keys[0]:
            raise _Malformed(f"the header is one field, with {written} in it. Add FIELDTERMINATOR {written}.")
    for key, count in Counter(keys).items():
        if key and count > 1:
            raise _Malformed(f"two columns are named {key[:60]!r}. Rename one.")
    return keys


def _with_keys(rows: Iterator[Fields], separator: str) -> Iterator[dict[str, str | None]]:
    keys = _keys(next(rows, []), separator)
    for fields in rows:
        # A first column without a name is usual: pandas and R number their rows there.
        named = list(zip_longest(keys, fields))
        for column, (key, field) in enumerate(named[1:], 2):
            if field and not key:
                raise _Malformed(
                    f"field {column} has no name in the header. Make the header the first line, "
                    f"and put quotes around a field that holds {separator!r}."
                )
        if any(field is not None for field in fields):  # spreadsheets save their empty rows too
            yield {key: field for key, field in named if key}


@procedure(
    "#csv",
    "row: any, linenumber: integer, file: string",
    Argument("FROM", "string"),
    Argument("WITH HEADERS", "boolean"),
    Argument("FIELDTERMINATOR", "string"),
)
def _load(run: Run, url: str | None, has_header: bool, separator: str) -> Rows:
    if url is None:
        raise type_fault("LOAD CSV needs a string such as 'file:///people.csv', not null.")
    reader = _Reader(separator, run.budget)
    with open_inside(run.facilities.import_folder, url) as file:
        try:
            with _as_text(file) as text:
                rows = reader.rows(text)
                for row in _with_keys(rows, separator) if has_header else rows:
                    yield row, reader.line_number, url
        except _Malformed as problem:
            raise file_fault(url, f"at its line {reader.line_number}, {problem}") from None
        except (OSError, EOFError, zlib.error, UnicodeError) as error:
            raise file_fault(
                url, f"it is damaged from about its line {reader.line_number} ({error})."
            ) from None


LOAD_CSV: Final = _load
