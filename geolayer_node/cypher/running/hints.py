"""Turns the planner's needs into the lookaheads that the graph takes, filling in parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final, cast

from geolayer.values import Value
from geolayer_node.cypher.planning.needs import Need, NeededHop
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.steps import RowLimit
from geolayer_node.cypher.syntax import tree
from geolayer_node.model.graph import Filter, Hop, Lookahead

Ahead = Callable[[Run], Lookahead]
Parameters = dict[str, Value]

_LOSSY_FACTOR: Final = 16
_LOSSY_ROWS_MIN: Final = 1024
_LIMIT_MAX: Final = 1 << 30


def compile_need(need: Need) -> Ahead:
    if _has_parameters(need):
        return lambda run: _lookahead(need, run.parameters)
    fixed = _lookahead(need, {})
    return lambda _: fixed


def compile_hop(hop: NeededHop) -> Callable[[Run], Hop]:
    if _has_parameters(Need(hops=(hop,))):
        return lambda run: _hop(hop, run.parameters)
    fixed = _hop(hop, {})
    return lambda _: fixed


def rows_to_try(limit: RowLimit | None, parameters: Parameters) -> int | None:
    if limit is None:
        return None
    amounts = [_value(amount, parameters) for amount in limit.amounts]
    if not all(type(amount) is int and 0 <= amount < _LIMIT_MAX for amount in amounts):
        return None
    rows: int = max(1, sum(amounts)) if amounts else 0
    return max(_LOSSY_ROWS_MIN, rows * _LOSSY_FACTOR) if limit.lossy else rows


def _has_parameters(need: Need) -> bool:
    values = [comparison.value for comparison in need.comparisons]
    values += [amount for hop in need.hops if hop.limit for amount in hop.limit.amounts]
    return tree.Parameter in map(type, values) or any(_has_parameters(hop.then) for hop in need.hops)


def _value(expression: Any, parameters: Parameters) -> Value:
    return parameters[expression.name] if type(expression) is tree.Parameter else expression.value


def _lookahead(need: Need, parameters: Parameters) -> Lookahead:
    filters = [
        Filter(comparison.key, cast(Any, comparison.operator), value)
        for comparison in need.comparisons
        if type(value := _value(comparison.value, parameters)) in (int, float, str, bool)
    ]
    keys = None if need.keys is None else tuple(sorted(need.keys - {""} or need.keys))
    return Lookahead(keys, need.labels, tuple(filters), tuple([_hop(hop, parameters) for hop in need.hops]))


def _hop(hop: NeededHop, parameters: Parameters) -> Hop:
    then, limit = _lookahead(hop.then, parameters), rows_to_try(hop.limit, parameters)
    return Hop(hop.types, hop.direction, then, hop.repeat_min, hop.repeat_max, limit)
