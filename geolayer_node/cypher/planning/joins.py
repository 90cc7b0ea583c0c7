"""Chooses where a MATCH starts and in which order it follows its links, by a beam search on cost."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from msgspec.structs import replace

from geolayer.plumbing.budget import Budget
from geolayer_node.cypher import steps
from geolayer_node.cypher.limits import BATCH_ROWS
from geolayer_node.cypher.planning.estimates import OPPOSITE, ROWS_MAX, Estimates, Labels
from geolayer_node.cypher.planning.pushdown import push_into_runs
from geolayer_node.cypher.semantics.functions import has_subquery, is_volatile
from geolayer_node.cypher.steps import Link, Match, Step, length_slot
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.tree import Expression, Operation, Variable, free_slots

# Costs, in units of one edge read.
_STEP: Final = 100.0
_SCAN: Final = 3000.0  # it asks every DC
_LIST: Final = 10.0  # finding one vertex's edges
_TEST: Final = 2.0
_SEARCH: Final = 2000.0  # one shortest path between two given vertices
_ITEMS_IN_LIST: Final = 5
_DETACHED_GAIN_MIN: Final = 2.0  # it gives up streaming, and rounds that a lookahead would have spared
_BEAM_WORK: Final = 2000  # the beam's width times the square of the pattern's size


@dataclass
class Knowledge:
    """What earlier clauses tell about the rows that reach a MATCH."""

    rows: float = 1.0
    labels: dict[str, Labels] = field(default_factory=dict)
    distinct: dict[str, float] = field(default_factory=dict)  # vertices in a slot
    nested: bool = False  # the plan may run once for each row of another


class _Condition(NamedTuple):
    expression: Expression
    slots: frozenset[str]


@dataclass
class _Partial:
    """A plan for part of the pattern."""

    steps: list[Step]
    missing: frozenset[str]  # slots of vertices and links
    pending: list[_Condition]
    rows: float
    distinct: dict[str, float]
    cost: float = 0.0


def plan_match(match: Match, estimates: Estimates, known: Knowledge, budget: Budget) -> list[Step]:
    """Also brings `known` up to date."""
    best = _JoinSearch(match, estimates, known).best(budget)
    assert best is not None
    if not known.nested and known.rows > 1:
        detached = _detached(match, estimates, known, budget)
        if detached is not None and detached.cost * _DETACHED_GAIN_MIN < best.cost:
            best.steps = detached.steps
    known.rows, known.distinct = max(1.0, best.rows), best.distinct
    return [*best.steps, steps.Project(match.paths)] if match.paths else best.steps


def _detached(match: Match, estimates: Estimates, known: Knowledge, budget: Budget) -> _Partial | None:
    """A plan that matches the pattern on its own, then joins it to the rows by their shared vertices."""
    shared = tuple(slot for slot in match.labels if slot not in match.new_vertices)
    if not shared or any(link.search for link in match.links) or any(map(is_volatile, match.conditions)):
        return None
    own = {*match.labels, *(slot for link in match.links for slot in (link.slot, length_slot(link.slot)))}
    inside = tuple(test for test in match.conditions if free_slots(test) <= own)
    after = tuple(test for test in match.conditions if not free_slots(test) <= own)
    alone = replace(match, new_vertices=frozenset(match.labels), conditions=inside)
    plan = _JoinSearch(alone, estimates, Knowledge(labels=dict(known.labels)), no_start=shared).best(budget)
    if plan is None or plan.rows > BATCH_ROWS:
        return None
    plan.steps = [steps.Join(plan.steps, shared), *([steps.Filter(after)] if after else [])]
    plan.cost += (plan.rows + known.rows) * _TEST
    return plan


class _JoinSearch:
    def __init__(
        self, match: Match, estimates: Estimates, known: Knowledge, no_start: tuple[str, ...] = ()
    ) -> None:
        self.no_start = no_start
        self.match = match
        self.estimates = estimates
        self.known = known
        self.tests, self.conditions = push_into_runs(match)
        for slot, labels in match.labels.items():
            known.labels[slot] = tuple(dict.fromkeys((*known.labels.get(slot, ()), *labels)))
        self.labels = known.labels

    def best(self, budget: Budget) -> _Partial | None:
        start = self._start()
        size = len(start.missing)
        width = max(1, min(24, _BEAM_WORK // max(1, size * size)))
        levels: list[dict[frozenset[str], _Partial]] = [{} for _ in range(size + 1)]
        levels[size][start.missing] = start
        for level in reversed(levels[1:]):
            for partial in sorted(level.values(), key=_promise)[:width]:
                for extended in self._extensions(partial):
                    budget.check()
                    rivals = levels[len(extended.missing)]
                    rival = rivals.get(extended.missing)
                    if rival is None or _promise(extended) < _promise(rival):
                        rivals[extended.missing] = extended
        return levels[0].get(frozenset())

    def _start(self) -> _Partial:
        match = self.match
        missing = match.new_vertices | {link.slot for link in match.links}
        linked = {end for link in match.links for end in (link.left, link.right)}
        tests: list[Expression] = []
        for slot, labels in match.labels.items():
            tests += [tree.HasLabel(Variable(slot), label) for label in labels]
            if slot not in linked and slot not in missing:
                tests.append(Operation("IS NOT NULL", (tree.Call("id", (Variable(slot),)),)))
        # Subqueries come last among the tests that are ready, because they cost rounds.
        tests += sorted(self.conditions, key=has_subquery)
        pending = [_Condition(test, missing if is_volatile(test) else self._reads(test)) for test in tests]
        return self._filtered(_Partial([], missing, pending, self.known.rows, dict(self.known.distinct)))

    def _reads(self, expression: Expression) -> frozenset[str]:
        slots = free_slots(expression)
        return frozenset(slots | {link.slot for link in self.match.links if length_slot(link.slot) in slots})

    def _extensions(self, partial: _Partial) -> Iterator[_Partial]:
        for link in self.match.links:
            if link.slot in partial.missing:
                flipped = replace(link, left=link.right, right=link.left, direction=OPPOSITE[link.direction])
                for oriented in (link, flipped):
                    if self._can_follow(partial, oriented):
                        yield self._expanded(partial, oriented, backwards=oriented is flipped)
        for slot in self.match.labels:
            if slot in partial.missing and slot not in self.no_start:
                yield from self._starts(partial, slot)

    def _can_follow(self, partial: _Partial, link: Link) -> bool:
        needed = {link.left}
        for test in self.tests[link.slot].paths:
            needed |= (self._reads(test) - {link.slot}) | {link.right}
        if not needed.isdisjoint(partial.missing):
            return False
        # Mean degrees hide hubs, where finding one known neighbour by reading them all would be ruinous.
        return bool(link.span) or link.right not in partial.missing or not self._is_named(partial, link.right)

    def _is_named(self, partial: _Partial, slot: str) -> bool:
        """Whether a unique key or an id gives the one vertex that each row can have in `slot`."""
        seeks = (seek for test in partial.pending for seek in self._seeks(partial, slot, test.expression))
        return slot not in self.no_start and any(
            not seek.many and (seek.method == "id" or (seek.label, seek.key) in self.estimates.unique_keys)
            for seek in seeks
        )

    def _expanded(self, partial: _Partial, link: Link, *, backwards: bool) -> _Partial:
        into = link.right not in partial.missing
        sources = min(partial.rows, partial.distinct.get(link.left, partial.rows))
        targets = self.estimates.vertices(self.labels[link.right])
        fan_out = self.estimates.fan_out(self.labels[link.left], link)
        if link.search:
            fan_out = min(fan_out, targets)
        cost = sources * (_LIST + fan_out * (_LIST if link.search else 3 if link.span else 1))
        share = self.estimates.share_with(self.labels[link.right], self.labels[link.left], link)
        if into:
            # Many runs can join one pair. Were that forgotten, a scan of the far end would seem to save rows.
            rows = partial.rows * max(min(1.0, fan_out / targets), fan_out * share / targets)
            cost = partial.rows * _SEARCH if link.search else cost + partial.rows
        else:
            rows = partial.rows * fan_out
            cost += rows * _TEST * len(self.match.labels[link.right])
            rows *= share
        tests = self.tests[link.slot]
        step = steps.Expand(
            link, into, backwards, None, tuple(tests.edges), tuple(tests.vertices), tuple(tests.paths)
        )
        reached = {} if into else {link.right: min(targets, sources * fan_out)}
        return self._then(partial, step, {link.slot, link.right}, rows, cost, reached, [])

    def _starts(self, partial: _Partial, slot: str) -> Iterator[_Partial]:
        labels = self.labels[slot]
        label = self.estimates.rarest(labels)
        count = self.estimates.vertices(labels)
        scanned = _labelled(partial, slot, label)
        yield self._then(
            partial,
            steps.Scan(slot, label),
            {slot},
            partial.rows * count,
            _SCAN + count,
            {slot: count},
            scanned,
        )
        for condition in partial.pending:
            for seek in self._seeks(partial, slot, condition.expression):
                found = (1.0 if seek.method == "id" else self.estimates.matching(labels, seek.key)) * (
                    _items_in(seek.value) if seek.many else 1
                )
                lookups = partial.rows if free_slots(seek.value) else 1.0
                cost = lookups * _LIST + (_SCAN + count * _TEST if seek.method == "hash" else 0)
                settled = _labelled(partial, slot, seek.label) + ([condition] if seek.key else [])
                yield self._then(
                    partial, seek, {slot}, partial.rows * found, cost, {slot: lookups * found}, settled
                )

    def _seeks(self, partial: _Partial, slot: str, condition: Expression) -> Iterator[steps.Seek]:
        if (
            not isinstance(condition, Operation)
            or condition.operator not in ("=", "IN")
            or is_volatile(condition)
        ):
            return
        many = condition.operator == "IN"
        for subject, value in (
            [condition.operands] if many else [condition.operands, condition.operands[::-1]]
        ):
            if not partial.missing.isdisjoint(self._reads(value)):
                continue
            match subject:
                case tree.Property(Variable(name), key) if name == slot and key:
                    indexed = [label for label in self.labels[slot] if (label, key) in self.estimates.indexes]
                    if indexed or free_slots(value):
                        label = self.estimates.rarest(tuple(indexed) or self.labels[slot])
                        yield steps.Seek(slot, "index" if indexed else "hash", label, key, value, many)
                case tree.Call("id" | "elementid", (Variable(name),)) if name == slot:
                    yield steps.Seek(slot, "id", "", "", value, many)
                case Variable(name) if name == slot:
                    yield steps.Seek(slot, "id", "", "", value, many)
                case Variable(name) if not many and self._is_end_of(slot, name):
                    yield steps.Seek(slot, "id", "", "", tree.Call("#ends", (value,), at=value.at), many=True)

    def _is_end_of(self, vertex: str, edge: str) -> bool:
        links = self.match.links
        return any(
            link.slot == edge and not link.span and vertex in (link.left, link.right) for link in links
        )

    def _then(
        self,
        partial: _Partial,
        step: Step,
        bound: set[str],
        rows: float,
        cost: float,
        reached: dict[str, float],
        settled: list[_Condition],
    ) -> _Partial:
        pending = [test for test in partial.pending if not any(test is done for done in settled)]
        rows = min(rows, ROWS_MAX)
        cost += partial.cost + _STEP + rows
        distinct = partial.distinct | reached
        return self._filtered(
            _Partial([*partial.steps, step], partial.missing - bound, pending, rows, distinct, cost)
        )

    def _filtered(self, partial: _Partial) -> _Partial:
        """Apply the conditions whose slots are all bound."""
        ready = [test for test in partial.pending if partial.missing.isdisjoint(test.slots)]
        if not ready:
            return partial
        partial.pending = [test for test in partial.pending if not partial.missing.isdisjoint(test.slots)]
        partial.steps.append(steps.Filter(tuple(test.expression for test in ready)))
        for test in ready:
            if type(test.expression) is tree.HasLabel:
                continue  # counted with the expansion
            share = self._share_passing(test.expression)
            partial.cost += partial.rows * (_LIST if has_subquery(test.expression) else _TEST)
            partial.rows *= share
            if len(test.slots) == 1 and (slot := min(test.slots)) in partial.distinct:
                partial.distinct[slot] = max(1.0, partial.distinct[slot] * share)
        return partial

    def _share_passing(self, condition: Expression) -> float:
        match condition:
            case Operation("=" | "IN" as operator, operands):
                for operand in operands:
                    match operand:
                        case tree.Property(Variable(slot), key) if slot in self.labels:
                            labels = self.labels[slot]
                            share = self.estimates.matching(labels, key) / self.estimates.vertices(labels)
                            return min(0.5, share * (_items_in(operands[1]) if operator == "IN" else 1))
                return 0.1
            case Operation("<>" | "NOT" | "IS NOT NULL") | tree.Call("#disjoint"):
                return 0.95
        return 0.5


def _items_in(source: Expression) -> int:
    return len(source.items) if isinstance(source, tree.ListOf) else _ITEMS_IN_LIST


def _promise(partial: _Partial) -> float:
    return partial.cost + partial.rows * _LIST


def _labelled(partial: _Partial, slot: str, label: str) -> list[_Condition]:
    """The tests that starting from `label` makes needless."""
    wanted = tree.HasLabel(Variable(slot), label)
    return [test for test in partial.pending if test.expression == wanted]
