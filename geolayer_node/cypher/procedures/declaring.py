"""Makes a procedure of a function that gives the rows for one set of arguments."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

from geolayer.values import Value
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.semantics.signatures import Argument, Procedure

Rows = Iterable[Sequence[Value]]


def procedure(name: str, columns: str, *arguments: Argument) -> Callable[[Callable[..., Rows]], Procedure]:
    """`columns` reads like "label: string, other: list". The docstring is what SHOW PROCEDURES gives."""

    def declare(function: Callable[..., Rows]) -> Procedure:
        def call(run: Run, inputs: Sequence[Sequence[Value]]) -> Iterator[tuple[int, Sequence[Value]]]:
            for position, values in enumerate(inputs):
                run.budget.check()
                yield from ((position, row) for row in function(run, *values))

        typed = [column.strip().partition(": ") for column in columns.split(",") if column]
        return Procedure(name, function.__doc__ or "", arguments, {n: kind for n, _, kind in typed}, call)

    return declare
