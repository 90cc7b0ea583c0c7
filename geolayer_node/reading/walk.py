"""Goes through everything that a node is home to, as of one time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Final

from geolayer.cluster.items import MEMBERS, root_of
from geolayer.plumbing.budget import Budget
from geolayer_node.model.graph import Record
from geolayer_node.reading.local_view import LocalView
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.lists import EntryList

_VERTICES_AT_ONCE: Final = 1024


@dataclass
class Stretch:
    records: dict[int, Record | None]
    lists: list[tuple[int, str, EntryList]]


def walk_home(view: LocalView, shard: int, budget: Budget, facet_prefix: str = "") -> Iterator[Stretch]:
    """The root, then its members. Going by the member list leaves out loads that are not yet published.

    Only the lists whose facets start with `facet_prefix` are read.
    """
    root = root_of(shard)
    yield _stretch(view, [root], facet_prefix)
    members = integers(view.lists([root], MEMBERS)[root].keys)
    for start in range(0, len(members), _VERTICES_AT_ONCE):
        budget.check()
        yield _stretch(view, members[start : start + _VERTICES_AT_ONCE].tolist(), facet_prefix)


def _stretch(view: LocalView, vertices: list[int], facet_prefix: str) -> Stretch:
    records = {vertex: version.record for vertex, version in view.records(vertices).items()}
    owners_by_facet = defaultdict(list)
    for vertex, record in records.items():
        for facet in record.facets if record else ():
            if facet.startswith(facet_prefix):
                owners_by_facet[facet].append(vertex)
    lists = [
        (vertex, facet, entries)
        for facet, owners in owners_by_facet.items()
        for vertex, entries in view.lists(owners, facet).items()
    ]
    return Stretch(records, lists)
