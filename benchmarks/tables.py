"""Results as the tables that the manual quotes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence


def table_lines(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Iterator[str]:
    yield "| " + " | ".join(header) + " |\n|" + "---|" * len(header)
    for row in rows:
        yield "| " + " | ".join(row) + " |"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Each row is printed as soon as it is measured."""
    for line in table_lines(header, rows):
        print(line, flush=True)
    print()
