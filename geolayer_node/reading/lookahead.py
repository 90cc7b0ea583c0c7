"""What a `Lookahead` asks of a record, and which lists a `Hop` reads."""

from __future__ import annotations

import operator
from collections.abc import Iterable
from typing import Final

from geolayer.cluster.items import IN, OUT
from geolayer_node.model.graph import Filter, Hop, Lookahead, Record

_ORDERINGS: Final = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SIGNS: Final = {"out": OUT, "in": IN, "both": OUT + IN}


def wants_record(ahead: Lookahead) -> bool:
    return ahead.keys != () or bool(ahead.labels or ahead.filters) or any(not hop.types for hop in ahead.hops)


def wanted_keys(ahead: Lookahead) -> tuple[str, ...] | None:
    return None if ahead.keys is None else (*ahead.keys, *(each.key for each in ahead.filters))


def passes(record: Record | None, ahead: Lookahead) -> bool:
    """False only if the query is sure to drop the vertex."""
    if record is None or not all(label in record.labels for label in ahead.labels):
        return False
    return all(_holds(each, record) for each in ahead.filters)


def facets_of(hop: Hop, records: Iterable[Record | None] = ()) -> list[str]:
    """A hop along any type needs the `records`, which name their lists."""
    signs = _SIGNS[hop.direction]
    if hop.types:
        return [sign + edge_type for sign in signs for edge_type in dict.fromkeys(hop.types)]
    return sorted({facet for record in records if record for facet in record.facets if facet[0] in signs})


def _holds(condition: Filter, record: Record) -> bool:
    value = record.properties.get(condition.key)
    if value is None:
        return False
    if _family(value) is not _family(condition.value):
        return condition.operator == "<>"
    if condition.operator in _ORDERINGS:
        return bool(_ORDERINGS[condition.operator](value, condition.value))
    return bool(value == condition.value) == (condition.operator == "=")


def _family(value: object) -> type:
    return float if type(value) is int else type(value)
