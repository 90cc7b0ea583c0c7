"""Walks a plan backwards, noting for each step which slots are still read and what their vertices are for."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Final

from msgspec.structs import replace

from geolayer_node.cypher import steps
from geolayer_node.cypher.planning.estimates import OPPOSITE
from geolayer_node.cypher.planning.needs import EVERYTHING, LABELS, NOTHING, Comparison, Need, NeededHop
from geolayer_node.cypher.semantics.functions import is_volatile
from geolayer_node.cypher.steps import Step, length_slot
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.tree import Expression, Variable

ROW: Final = "#row"  # in a nested plan, the number of the outer row that each row came from
_RUN_LEVELS_AHEAD: Final = 16
_SEARCH_LEVELS_AHEAD: Final = 3  # a search fans out fast, and may end at any level
_CARRIERS: Final = frozenset(("coalesce", "collect", "head", "last", "tail", "reverse", "nodes", "#merge"))
_MIRRORED: Final = {"=": "=", "<>": "<>", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_ROW_WISE: Final = (
    steps.Filter,
    steps.Project,
    steps.Unwind,
    steps.Scan,
    steps.Seek,
    steps.Prefetch,
    steps.Expand,
)
_SIZE_ONLY: Final = steps.RowLimit((), lossy=False)


@dataclass(frozen=True)
class Stage:
    """A step whose nested plans are lists of stages too."""

    step: Step
    keep: frozenset[str]  # the slots that later steps read
    needs: dict[str, Need]  # from this step on
    hop: NeededHop | None = None  # that which an expansion takes; `needs` leaves it out


def stages_write(stages: list[Stage]) -> bool:
    return any(
        isinstance(stage.step, steps.WRITES) or any(map(stages_write, steps.bodies(stage.step)))
        for stage in stages
    )


@dataclass
class Demand:
    """What the steps after some point ask of the rows there."""

    live: set[str]
    needs: dict[str, Need] = field(default_factory=dict)
    counts_rows: bool = True  # False if repeating a row would change nothing
    _subqueries: dict[int, list[Stage]] = field(default_factory=dict)

    def stages(self, plan: list[Step]) -> list[Stage]:
        """Afterwards this object describes the start of `plan`."""
        staged = [self._stage(step) for step in reversed(plan)]
        return [stage for stage in reversed(staged) if stage is not None]

    def _stage(self, step: Step) -> Stage | None:
        keep = frozenset(self.live)
        if isinstance(step, steps.Project):
            step = steps.Project({slot: item for slot, item in step.items.items() if slot in keep})
            if not step.items:
                return None
        if not isinstance(step, _ROW_WISE):
            self.needs = {slot: need.unconditional() for slot, need in self.needs.items()}
        step = self._read(step)
        step = steps.map_expressions(step, lambda expression: tree.rewrite(expression, self._staged_subquery))
        needs = dict(self.needs)
        hop = self._follow(step)
        self.counts_rows = self._counts_rows_before(step)
        return Stage(step, keep, needs, hop)

    def _staged_subquery(self, part: Expression) -> Expression | None:
        if isinstance(part, tree.Correlated):
            return replace(part, body=self._subqueries[id(part.body)])
        return None

    def _need(self, slot: str) -> Need:
        return self.needs.get(slot, NOTHING)

    def _add(self, slot: str, need: Need) -> None:
        self.needs[slot] = self._need(slot) | need

    def _define(self, items: dict[str, Any]) -> None:
        self.live -= items.keys()
        for slot, expression in items.items():
            self._use(expression, self._need(slot).unconditional())

    def _read(self, step: Step) -> Step:
        match step:
            case steps.Project(items):
                self._define(items)
            case steps.Unwind(source, slot):
                self._define({slot: source})
            case steps.Invoke(outputs=outputs):
                self.live -= outputs.keys()
                self._use_all(step)
            case steps.Aggregate(keys, aggregates):
                self.live &= {ROW}
                self._define({**keys, **aggregates})
            case steps.Filter(conditions):
                for condition in conditions:
                    self._use(condition)
                    self._note_test(condition)
            case steps.Distinct(slots):
                self.live.update(slots)
            case steps.Scan() | steps.Seek() | steps.CountVertices():
                self.live.discard(step.slot)
                self._use_all(step)
            case steps.CountEdges(slot, link):
                self.live = self.live - {slot} | {link.left}
            case steps.Expand():
                return self._read_expansion(step)
            case steps.Join(body, on):
                made = defined_slots(body)
                inner = Demand(self.live & made | set(on), dict(self.needs), self.counts_rows)
                self.live = self.live - made | set(on)
                return steps.Join(inner.stages(body), on)
            case steps.Apply() | steps.Union() | steps.Merge():
                return self._read_nested(step)
            case steps.Create() | steps.Update() | steps.Delete():
                self._read_write(step)
            case _:
                self._use_all(step)
        return step

    def _use_all(self, step: Step) -> None:
        for expression in steps.expressions_of(step):
            self._use(expression)

    def _read_expansion(self, step: steps.Expand) -> Step:
        link = step.link
        made = {link.slot, length_slot(link.slot)}
        if link.span and link.span[0] <= 1 and not (link.search or self.counts_rows or made & self.live):
            step = replace(step, ends_only=True)
        self._use_all(step)
        for slot, _ in step.vertex_tests:
            self._add(_ends(link.slot), self._need(slot))
        self.live -= made | {slot for slot, _ in (*step.edge_tests, *step.vertex_tests)} | {link.right}
        self.live |= {link.left, link.right} if step.into else {link.left}
        return step

    def _follow(self, step: Step) -> NeededHop | None:
        if isinstance(step, steps.CountEdges):
            self._add(
                step.link.left,
                Need(hops=(NeededHop(step.link.types, step.link.direction, NOTHING, limit=_SIZE_ONLY),)),
            )
        if not isinstance(step, steps.Expand):
            return None
        link = step.link
        on_the_way = self._need(_ends(link.slot))
        then = (on_the_way if step.into else self._need(link.right) | on_the_way).cut()
        fewest, most = link.span or (1, 1)
        ahead = _SEARCH_LEVELS_AHEAD - step.into if link.search else max(fewest, _RUN_LEVELS_AHEAD)
        most = max(1, ahead if most is None else min(most, ahead))
        first = max(1, fewest) if on_the_way == NOTHING else 1
        hop = NeededHop(link.types, link.direction, then, first, most, None if link.search else step.limit)
        self._add(link.left, Need(hops=(hop,)) | (then.unconditional() if fewest == 0 else on_the_way))
        if link.search and step.into:
            self._add(link.right, Need(hops=(replace(hop, direction=OPPOSITE[link.direction]),)))
        return hop

    def _read_write(self, step: steps.Create | steps.Update | steps.Delete) -> None:
        if isinstance(step, steps.Update):
            for change in step.changes:
                self._use(change.target, EVERYTHING)
                self._use(change.value, EVERYTHING if change.kind in ("replace", "merge") else NOTHING)
        elif isinstance(step, steps.Delete):
            for target in step.targets:
                self._use(target, EVERYTHING | Need(hops=(NeededHop((), "both", NOTHING),)))
        else:
            self._define(step.paths)
            for element in reversed(step.elements):
                self._use(element.properties)
                if element.dynamic is not None:
                    self._use(element.dynamic)
                self.live.discard(element.slot)
                if isinstance(element, steps.NewEdge):
                    self.live |= {element.source, element.target}

    def _nested(
        self, body: list[Any], live: set[str], needs: dict[str, Need], *, counts_rows: bool
    ) -> list[Stage]:
        """Whatever a nested plan tests, the outer row may survive; so only its reads carry over."""
        inner = Demand(live | {ROW}, needs, counts_rows)
        stages = inner.stages(body)
        for slot in inner.live - {ROW}:
            self._add(slot, inner._need(slot).unconditional())
        return stages

    def _read_nested(self, step: steps.Apply | steps.Union | steps.Merge) -> Step:
        if isinstance(step, steps.Merge):
            for part in (step.on_match, step.on_create):
                self._read_write(part)
        if isinstance(step, steps.InTransactions):
            self.live.discard(step.status or "")
            self._use(step.rows)
        made = set().union(*map(defined_slots, steps.bodies(step)))
        if isinstance(step, steps.Union):
            inners = [Demand(set(self.live), dict(self.needs), self.counts_rows) for _ in step.branches]
            branches = [inner.stages(branch) for inner, branch in zip(inners, step.branches, strict=True)]
            self.live = set().union(*(inner.live for inner in inners))
            for inner in inners:
                for slot in inner.live:
                    self._add(slot, inner._need(slot).unconditional())
            return steps.Union(branches)
        made -= step.inputs
        wanted = {slot: self._need(slot) for slot in self.live & made}
        counts_rows = self.counts_rows or isinstance(step, steps.Merge)
        body = self._nested(step.body, set(wanted), wanted, counts_rows=counts_rows)
        if isinstance(step, steps.Merge):
            self._read_write(step.create)
        self.live = self.live - made | step.inputs
        return replace(step, body=body)

    def _use(self, expression: Expression, need: Need = NOTHING) -> None:
        self.live |= tree.free_slots(expression)
        self._want(expression, need)

    def _want(self, expression: Expression, need: Need) -> None:
        """Note that any vertices in the value of `expression` will be used as `need` says."""
        match expression:
            case Variable(slot):
                self._add(slot, need)
            case tree.Property(subject, key):
                inside_map = NOTHING if need.keys is None else need
                self._want(subject, inside_map | Need(frozenset((key,))))
            case tree.HasLabel(subject) | tree.Call("labels", (subject,)):
                self._want(subject, LABELS)
            case tree.Call("properties" | "keys", (subject,)):
                self._want(subject, EVERYTHING)
            case tree.Call("startnode" | "endnode", (Variable(edge),)):
                self._add(_ends(edge), need)
            case tree.Call("#path", parts):
                for position, part in enumerate(parts):
                    assert isinstance(part, Variable)
                    self._add(_ends(part.name) if position % 2 else part.name, need)
            case tree.Comprehension(_, slot, source, condition, result):
                self._want(result or Variable(slot), need)
                self._want(condition or Variable(slot), NOTHING)
                self._want(source, self._need(slot))
            case tree.Reduce(_, initial, slot, source, step):
                self._want(initial, need)
                self._want(step, need)
                self._want(source, self._need(slot))
            case tree.Correlated(kind, body, _, result):
                wanted = {} if result is None else {result: need}
                self._subqueries[id(body)] = self._nested(
                    body, set(wanted), wanted, counts_rows=kind != "exists"
                )
            case _:
                for child in tree.children(expression):
                    self._want(child, need if _carries(expression) else NOTHING)

    def _note_test(self, condition: Expression) -> None:
        match condition:
            case tree.HasLabel(Variable(slot), label):
                self._add(slot, Need(labels=(label,)))
            case tree.Operation(operator, (left, right)) if operator in _MIRRORED:
                for subject, symbol, value in ((left, operator, right), (right, _MIRRORED[operator], left)):
                    match subject, value:
                        case tree.Property(Variable(slot), key), tree.Constant() | tree.Parameter():
                            self._add(slot, Need(comparisons=(Comparison(key, symbol, value),)))

    def _counts_rows_before(self, step: Step) -> bool:
        if isinstance(step, steps.WRITES) or any(map(is_volatile, steps.expressions_of(step))):
            return True
        if isinstance(step, steps.Aggregate):
            return not all(call.distinct or call.name in ("min", "max") for call in step.aggregates.values())
        if isinstance(step, _ROW_WISE) or (isinstance(step, steps.Apply) and step.kind == "optional"):
            return self.counts_rows or any(map(stages_write, steps.bodies(step)))
        return not isinstance(step, steps.Distinct)


def _ends(edges: str) -> str:
    """Under this name stands the need for the vertices at the ends of the edges in a slot."""
    return f"ends({edges})"


def _carries(expression: Expression) -> bool:
    """Whether vertices among its operands may appear in its value."""
    if isinstance(expression, tree.Call):
        return expression.name in _CARRIERS
    if isinstance(expression, tree.Operation):
        return expression.operator in ("+", "||", "[]", "[..]")
    return True


def defined_slots(plan: list[Step]) -> set[str]:
    slots: set[str] = set()
    for step in plan:
        match step:
            case steps.Project(items):
                slots.update(items)
            case steps.Aggregate(keys, aggregates):
                slots.update(keys, aggregates)
            case steps.Unwind() | steps.Scan() | steps.Seek() | steps.CountVertices() | steps.CountEdges():
                slots.add(step.slot)
            case steps.Expand(link, into):
                slots.update((link.slot, length_slot(link.slot)), () if into else (link.right,))
            case steps.Invoke(outputs=outputs):
                slots.update(outputs)
            case steps.Create(elements, paths):
                slots.update(paths, (element.slot for element in elements))
        slots.update(*map(defined_slots, steps.bodies(step)))
    return slots
