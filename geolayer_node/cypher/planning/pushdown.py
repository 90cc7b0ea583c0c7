"""Moves conditions on every edge or vertex of a run into the traversal, so that it turns back early."""

from __future__ import annotations

from dataclasses import dataclass, field

from geolayer_node.cypher.faults import unsupported
from geolayer_node.cypher.steps import Link, Match, length_slot
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.tree import Expression, Variable, free_slots


@dataclass
class RunTests:
    edges: list[tuple[str, Expression]] = field(default_factory=list)
    vertices: list[tuple[str, Expression]] = field(default_factory=list)
    paths: list[Expression] = field(default_factory=list)


def push_into_runs(match: Match) -> tuple[dict[str, RunTests], list[Expression]]:
    """The tests of each link, by slot, and the conditions that remain to be checked on rows."""
    tests = {link.slot: RunTests() for link in match.links}
    remaining: list[Expression] = []
    for condition in match.conditions:
        pushed = [link for link in match.links if link.span and _push(condition, link, tests[link.slot])]
        if pushed:
            assert isinstance(condition, tree.Comprehension)
            kind, runs = _elements(condition.source)
            if kind == "nodes" or len(runs) > 1:  # the start vertex, or other links, are still untested
                remaining.append(condition)
        elif search := _search_bound_by(condition, match.links):
            tests[search.slot].paths.append(condition)
        else:
            remaining.append(condition)
    return tests, remaining


def _elements(source: Expression) -> tuple[str, list[str]]:
    """Whether `source` lists a path's "nodes" or "relationships", and the slots of the path's links."""
    match source:
        case Variable(slot):
            return "relationships", [slot]
        case tree.Call("nodes" | "relationships" as kind, (tree.Call("#path", parts),)):
            return kind, [part.name for part in parts[1::2] if isinstance(part, Variable)]
    return "", []


def _push(condition: Expression, link: Link, tests: RunTests) -> bool:
    if not isinstance(condition, tree.Comprehension) or condition.kind not in ("all", "none"):
        return False
    kind, runs = _elements(condition.source)
    test = condition.condition
    if link.slot not in runs or test is None or free_slots(test) - {condition.variable}:
        return False
    if condition.kind == "none":
        test = tree.Operation("NOT", (test,), at=test.at)
    (tests.vertices if kind == "nodes" else tests.edges).append((condition.variable, test))
    return True


def _search_bound_by(condition: Expression, links: tuple[Link, ...]) -> Link | None:
    """A shortest path must be the shortest among those that satisfy WHERE."""
    slots = free_slots(condition)
    searches = [link for link in links if link.search and slots & {link.slot, length_slot(link.slot)}]
    if not searches:
        return None
    if len(searches) > 1 or searches[0].cost is not None:
        construct = (
            "a condition on two searched paths" if len(searches) > 1 else "this condition on a cheapest path"
        )
        raise unsupported(construct, condition.at, "To filter the paths found, put it after a WITH.")
    link = searches[0]
    match condition:
        case tree.Operation("<" | "<=", (Variable(slot), tree.Constant() | tree.Parameter())) if (
            slot == length_slot(link.slot)
        ):
            return None  # if the shortest path is too long, all are
    return link
