"""Expressions that evaluate a part only for the rows that reach it, so that a guard really guards."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geolayer.cluster.items import Ids
from geolayer_node.cypher.running.columns import Batch, Column, null_mask, scatter, take
from geolayer_node.cypher.running.context import Evaluator, Run
from geolayer_node.cypher.running.kernels import binary, truth, with_nulls


class Part(NamedTuple):
    evaluate: Evaluator
    slots: frozenset[str]

    def on(self, batch: Batch, rows: Ids, run: Run) -> Column:
        """`rows` ascend and do not repeat."""
        return self.evaluate(batch if len(rows) == batch.size else batch.take(rows, self.slots), run)


def connective(operands: Sequence[Part], *, decisive: bool) -> Evaluator:
    """OR, which one true operand decides, or AND, which a false one does."""

    def evaluate(batch: Batch, run: Run) -> Column:
        undecided = np.arange(batch.size)
        unknown = np.zeros(batch.size, np.bool_)
        for operand in operands:
            true, nulls = truth(operand.on(batch, undecided, run), len(undecided))
            stays = ~true if decisive else true
            if nulls is not None:
                unknown[undecided[nulls]] = True
                stays = stays | nulls
            undecided = undecided[stays]
            if not len(undecided):
                break
        answers = np.full(batch.size, decisive)
        answers[undecided] = not decisive
        return with_nulls(answers, unknown & (answers != decisive))

    return evaluate


def exclusive_or(operands: Sequence[Evaluator]) -> Evaluator:
    def evaluate(batch: Batch, run: Run) -> Column:
        answers, unknown = np.zeros(batch.size, np.bool_), np.zeros(batch.size, np.bool_)
        for operand in operands:
            true, nulls = truth(operand(batch, run), batch.size)
            answers ^= true
            if nulls is not None:
                unknown |= nulls
        return with_nulls(answers, unknown)

    return evaluate


def negation(operand: Evaluator) -> Evaluator:
    def evaluate(batch: Batch, run: Run) -> Column:
        true, nulls = truth(operand(batch, run), batch.size)
        return with_nulls(~true, nulls)

    return evaluate


def case(subject: Evaluator | None, branches: Sequence[tuple[Part, Part]], default: Part) -> Evaluator:
    def evaluate(batch: Batch, run: Run) -> Column:
        compared = None if subject is None else subject(batch, run)
        rest = np.arange(batch.size)
        parts = []
        for condition, result in branches:
            test = condition.on(batch, rest, run)
            if compared is not None:
                test = binary("=", take(compared, rest), test, len(rest), run)
            chosen = truth(test, len(rest))[0]
            rows, rest = rest[chosen], rest[~chosen]
            if len(rows):
                parts.append((rows, result.on(batch, rows, run)))
            if not len(rest):
                return scatter(parts, batch.size)
        return scatter([*parts, (rest, default.on(batch, rest, run))], batch.size)

    return evaluate


def coalesce(candidates: Sequence[Part]) -> Evaluator:
    def evaluate(batch: Batch, run: Run) -> Column:
        rest = np.arange(batch.size)
        parts = []
        for candidate in candidates:
            column = candidate.on(batch, rest, run)
            nulls = null_mask(column, len(rest))
            if not nulls.all():
                parts.append((rest[~nulls], take(column, (~nulls).nonzero()[0])))
                rest = rest[nulls]
            if not len(rest):
                break
        return scatter(parts, batch.size)

    return evaluate
