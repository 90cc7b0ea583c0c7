"""Text files with a few numbers on each line, and comments."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from geolayer.cluster.bulk.findings import Findings, place, shown
from geolayer.cluster.items import Ids
from geolayer.plumbing.textfile import open_text
from geolayer_cli.importing.cells import CellType, convert, plain_numbers
from geolayer_cli.importing.tables import TextOptions, encoding_of, mask_of, read_block

COMMENT_MARKS: Final = ("#", "%")
_SEPARATORS: Final = ",;|"  # besides spaces and tabs


@dataclass
class NumberLines:
    """Consecutive lines that are neither blank nor comments."""

    path: Path
    words: pa.Array  # of all the lines, in turn
    counts: Ids  # of words on each line
    lines: Ids
    kept: NDArray[np.bool_]  # false for the lines that were reported

    @property
    def starts(self) -> Ids:
        return np.cumsum(self.counts) - self.counts

    def reject_lengths(
        self, bad: NDArray[np.bool_], expected: str, findings: Findings, hint: str = ""
    ) -> None:
        def message(row: int) -> str:
            where = place(self.path, self.lines[row])
            return f"{where}: expected {expected}, and found {self.counts[row]}.{hint}"

        findings.bad_rows("wrong number of cells", bad & self.kept, message)
        self.kept &= ~bad

    def numbers(self, kind: str, findings: Findings, positions: Ids | None = None) -> NDArray[Any]:
        """The words at `positions`, or all. A line with one that is no such number is reported."""
        words, cell_type = self.words if positions is None else self.words.take(positions), CellType(kind)
        if (plain := plain_numbers(words, cell_type)) is not None:
            return np.array(plain.to_numpy())
        values, unread = convert(words, cell_type)
        # A comma might mark decimals or thousands, or part two neighbours, as in 200,300.
        unread |= mask_of(pc.match_substring(words, ","))
        self._reject_words(np.flatnonzero(unread) if positions is None else positions[unread], kind, findings)
        return np.array([0 if value is None else value for value in values], np.dtype(kind + "64"))

    def _reject_words(self, positions: Ids, kind: str, findings: Findings) -> None:
        starts = self.starts
        for row, position in zip(np.searchsorted(starts, positions, "right") - 1, positions, strict=True):
            if self.kept[row]:
                where = place(self.path, self.lines[row], f"column {position - starts[row] + 1}")
                expected = "a number with a decimal point" if kind == "float" else CellType(kind).expected
                findings.bad_row(
                    "bad cell", f"{where}: {shown(self.words[position].as_py())} is not {expected}."
                )
                self.kept[row] = False


def separator_of(line: str) -> str:
    """The mark after a line's first word, if it is not just space."""
    rest = line.strip().lstrip('"+-.0123456789').lstrip()
    return rest[0] if rest and rest[0] in _SEPARATORS else " "


def number_lines(path: Path, options: TextOptions, findings: Findings) -> Iterator[NumberLines]:
    """Lines of text above the first number are taken for a title."""
    lines_read, separator = 0, ""
    with open_text(path, encoding_of(path, options, findings)) as file:
        while block := read_block(file, path):
            skipped = 0
            if not separator:
                skipped, block, separator = _without_title(block, path, findings)
            if separator.strip():
                block = _with_gaps_marked(block, separator)
            block = block.replace(separator or " ", " ").replace('"', "")
            texts = pc.utf8_trim_whitespace(pc.split_pattern(pa.array([block]), "\n").flatten())
            first = pc.utf8_slice_codeunits(texts, 0, 1)
            rows = np.flatnonzero(~mask_of(pc.is_in(first, pa.array(("", *COMMENT_MARKS)))))
            words = pc.ascii_split_whitespace(texts.take(rows))
            counts = words.value_lengths().to_numpy().astype(np.int64)
            lines = lines_read + skipped + 1 + rows
            yield NumberLines(path, words.flatten(), counts, lines, np.ones(len(rows), np.bool_))
            lines_read += skipped + block.count("\n")


def _with_gaps_marked(block: str, separator: str) -> str:
    """An empty cell before a number must be reported, or that number would move into its column."""
    mark = re.escape(separator)
    return re.sub(rf"(?m)(^|{mark})[ \t]*(?={mark}[{mark} \t]*[^{mark}\s])", r"\1(empty)", block)


def _without_title(block: str, path: Path, findings: Findings) -> tuple[int, str, str]:
    """The number of lines above the first with a number, the rest, and that line's separator."""
    start = skipped = 0
    while start < len(block):
        end = block.find("\n", start) + 1 or len(block)
        line = block[start:end].strip()
        if line and not line.startswith(COMMENT_MARKS):
            if _holds_a_number(line):
                break
            findings.note(f"{path}: the text above the first number was left out.")
        start, skipped = end, skipped + 1
    return skipped, block[start:], separator_of(block[start:end]) if start < len(block) else ""


def _holds_a_number(line: str) -> bool:
    return line.lstrip('"+-')[:1].isdigit() or any(word.strip('"+-,;|').isdigit() for word in line.split())
