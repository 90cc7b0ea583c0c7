"""What a home checks and works out for a proposal whose items are locked, a few hundred items a step.

Each function yields between its steps, and returns its result.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import Final, TypeAlias, TypeVar

import msgspec
import numpy as np

from geolayer.cluster.items import CLAIMS, RECORD
from geolayer.plumbing.packing import unpack
from geolayer_node.model.graph import Record
from geolayer_node.shard.messages import Assignment, Proposal
from geolayer_node.storage import keys, lists, records
from geolayer_node.storage.changes import Change, ListChange, RecordChange
from geolayer_node.storage.records import LATEST_TS, NEVER_EXISTED, pack_record
from geolayer_node.storage.store import Store

T = TypeVar("T")
Steps: TypeAlias = Generator[None, None, T]

ITEMS_PER_STEP: Final = 512


def still_holds(store: Store, proposal: Proposal) -> Steps[bool]:
    """Whether all that it read is as it was. No version is negative, so such a one never holds."""
    for read in proposal.reads:
        vertices, versions = read.vertices.tolist(), read.versions.tolist()
        version_of = records.version_ts if read.facet == RECORD else lists.revision_of
        for some in _spans(len(vertices)):
            if some.start:
                yield
            stored = store.disk.get_many(keys.heads(vertices[some], read.facet))
            if [version_of(value) if value else 0 for value in stored] != versions[some]:
                return False
    for number, probe in enumerate(proposal.probes, 1):
        if (store.probe(probe.root, probe.facet, [probe.key], LATEST_TS) or [[]]) != [probe.ids]:
            return False
        if number % ITEMS_PER_STEP == 0:
            yield
    return True


def assigned(store: Store, assignments: list[Assignment]) -> Steps[list[Change]]:
    changed: dict[int, RecordChange] = {}
    for assignment in assignments:
        vertices, values = assignment.vertices.tolist(), unpack(assignment.packed_values, list)
        for some in _spans(len(vertices)):
            stored = _records(store, vertices[some])
            for vertex, record, value in zip(vertices[some], stored, values[some], strict=True):
                if vertex in changed:
                    record = records.unpack_record(changed[vertex].payload)
                if record:
                    properties = record.properties | {assignment.key: value}
                    if value is None:
                        del properties[assignment.key]
                    payload = pack_record(Record(record.labels, properties, record.facets))
                    changed[vertex] = RecordChange(vertex, payload)
            yield
    return list(changed.values())


def facets_by_vertex(changes: list[Change]) -> dict[int, list[str]]:
    """The lists that change at vertices whose records do not."""
    rewritten = {change.vertex for change in changes if isinstance(change, RecordChange)}
    facets: dict[int, list[str]] = {}
    for change in changes:
        if change.vertex not in rewritten:
            facets.setdefault(change.vertex, []).append(change.facet)
    return facets


def new_facets(store: Store, facets: dict[int, list[str]]) -> Steps[list[Change] | None]:
    """Record changes that name the lists about to be started. None if a list's vertex is gone."""
    vertices = list(facets)
    additions: list[Change] = []
    for some in _spans(len(vertices)):
        if some.start:
            yield
        for vertex, record in zip(vertices[some], _records(store, vertices[some]), strict=True):
            if record is None:
                return None
            if new := tuple(facet for facet in facets[vertex] if facet not in record.facets):
                record = msgspec.structs.replace(record, facets=record.facets + new)
                additions.append(RecordChange(vertex, pack_record(record)))
    return additions


def taken_key(store: Store, proposal: Proposal) -> Steps[tuple[str, int] | None]:
    """A unique key's facet and hash that two vertices would claim."""
    for change in proposal.changes:
        if not (isinstance(change, ListChange) and change.facet[0] == CLAIMS):
            continue
        compared = {key for facet, key in proposal.compared_keys if facet == change.facet}
        freed: set[tuple[int, int]] = set()
        for some in _spans(len(change.removed_keys)):
            freed.update(
                zip(change.removed_keys[some].tolist(), change.removed_ids[some].tolist(), strict=True)
            )
        ascending, previous = np.sort(change.added_keys), None  # so that a step reads few chunks
        for some in _spans(len(ascending)):
            if some.start:
                yield
            wanted = ascending[some].tolist()
            holders = store.probe(change.vertex, change.facet, wanted, LATEST_TS) or [[]] * len(wanted)
            for key, vertices in zip(wanted, holders, strict=True):
                is_held = bool(vertices) and any((key, vertex) not in freed for vertex in vertices)
                if (is_held or key == previous) and key not in compared:
                    return change.facet, key
                previous = key
    return None


def _spans(count: int) -> Iterator[slice]:
    return (slice(start, start + ITEMS_PER_STEP) for start in range(0, count, ITEMS_PER_STEP))


def _records(store: Store, vertices: list[int]) -> list[Record | None]:
    """Past the cache, which a large commit would fill with what it is about to change."""
    stored = store.disk.get_many(keys.heads(vertices, RECORD))
    return [(records.decode_version(value) if value else NEVER_EXISTED).record for value in stored]
