"""The writable graph of one attempt at a transaction. It keeps edges' halves and indexes in step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Final, Literal

import numpy as np

from geolayer.cluster.items import (
    CLAIMS,
    IN,
    MEMBERS,
    OUT,
    RECORD,
    ROOT_KIND,
    SHARD_SHIFT,
    Ids,
    kind_of,
    kind_of_label,
    label_and_key,
    shard_of,
)
from geolayer.errors import Conflict, ConstraintViolation, InvalidInput, LimitExceeded
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.packing import pack, packable
from geolayer.values import Properties, Value
from geolayer_node.model.counters import Counters
from geolayer_node.model.graph import NOTHING_AHEAD, WHOLE_RECORD, Build, Hop, Record, Schema
from geolayer_node.model.key_hash import canonical, owner_of
from geolayer_node.model.schema import (
    Entry,
    facet_of,
    index_entry,
    index_facets,
    root_entries,
    schema_to_record,
    schema_vertex,
    unsettled_facets,
    with_builds,
)
from geolayer_node.reading.item_graph import ItemGraph
from geolayer_node.reading.kept import Slot
from geolayer_node.reading.reader import Reader
from geolayer_node.reading.sources import Sources
from geolayer_node.shard.messages import Assignment, ProbeRead, Proposal, Read
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.records import pack_properties
from geolayer_node.transactions.id_pool import IdPool
from geolayer_node.transactions.overlay import Overlay

NAME_CHARACTERS_MAX: Final = 255
PROPERTIES_BYTES_MAX: Final = 1 << 20
INLINE_BUILD_ENTRIES_MAX: Final = 2000  # a larger index is built in the background, if it may be
_BYTES_PER_WRITE: Final = 600
_BYTES_PER_READ: Final = 400


class Transaction(ItemGraph):
    def __init__(self, sources: Sources, ids: IdPool, reader: Reader, budget: Budget) -> None:
        self.reader, self._overlay = reader, Overlay(reader)
        super().__init__(sources, self._overlay, budget)
        self._ids, self.counters = ids, Counters()
        self._deleted_edges: set[int] = set()
        self._assignments: list[tuple[int, Assignment]] = []
        self._facets_of_deleted: dict[int, tuple[str, ...]] = {}
        self.claimed_values: dict[tuple[str, int], Value] = {}  # by facet and hash, for error messages
        self.earlier_reads: dict[int, Proposal] = {}  # by shard, made through another reader
        self.builds_online = False  # if it only changes the schema, so that a build may fail on its own
        self.started_builds: list[Build] = []
        self._written_bytes = 0
        self._claims_to_compare: dict[str, set[int]] = defaultdict(set)  # hashes, by facet
        self._compared_keys: list[tuple[int, str, int]] = []  # owner, facet, hash
        self.schema()  # always read, so that no write slips past an index that is being built

    def create_vertex(self, labels: Sequence[str], properties: Properties) -> int:
        sources = self._sources
        home = sources.tables.policy.home_for(labels, properties)
        shard = sources.tables.topology.index(home) if home else sources.shard.number
        vertex = self._ids.next_vertex(
            shard, kind_of_label(labels[0] if labels else ""), self._budget, self.reader.usage
        )
        self._overlay.created.add(vertex)
        self._write(vertex, None, Record(tuple(dict.fromkeys(labels)), dict(properties)))
        return vertex

    def update_vertex(self, vertex: int, labels: Sequence[str], properties: Properties) -> None:
        before = self._record(vertex)
        if before is None:
            raise ConstraintViolation(f"vertex {vertex} cannot be changed, as it has been deleted.")
        self._write(vertex, before, Record(tuple(dict.fromkeys(labels)), dict(properties), before.facets))

    def delete_vertex(self, vertex: int) -> None:
        if before := self._record(vertex):
            self._facets_of_deleted[vertex] = before.facets
            self._write(vertex, before, None)

    def create_edge(self, source: int, edge_type: str, target: int, properties: Properties) -> int:
        _check_name(edge_type, "an edge type")
        if not self._facets_of_deleted.keys().isdisjoint((source, target)):
            raise ConstraintViolation("an edge cannot be created at a vertex that has been deleted.")
        edge = self._ids.next_edge()
        self._add_edge(edge, source, edge_type, target, properties)
        return edge

    def update_edge(
        self, edge: int, source: int, edge_type: str, target: int, properties: Properties
    ) -> None:
        if edge in self._deleted_edges:
            raise ConstraintViolation(f"edge {edge} cannot be changed, as it has been deleted.")
        self._remove_edge(edge, source, edge_type, target)
        self._add_edge(edge, source, edge_type, target, properties)

    def delete_edge(self, edge: int, source: int, edge_type: str, target: int) -> None:
        if edge not in self._deleted_edges:
            self._deleted_edges.add(edge)
            self._remove_edge(edge, source, edge_type, target)

    def alter_schema(self, schema: Schema) -> None:
        before = self.schema()
        old, new = index_facets(before), index_facets(schema)
        builds = [build for build in before.builds if build.is_drop or facet_of(build) in new]
        for facet in old.keys() - new.keys():
            if self.builds_online and self._entry_count(facet) > INLINE_BUILD_ENTRIES_MAX:
                builds.append(self._start_build(facet, is_drop=True))
            else:
                self._empty_index(facet)
        for facet in new.keys() - old.keys():
            label, key = new[facet]
            _check_name(label, "a label")
            _check_name(key, "an indexed property")
            if facet in unsettled_facets(before):
                raise Conflict(f"the former index on :{label}({key}) is still being emptied. Try again soon.")
            if self.builds_online and self._entry_count(MEMBERS + label) > INLINE_BUILD_ENTRIES_MAX:
                builds.append(self._start_build(facet, is_drop=False))
            else:
                self._fill_index(facet, label, key)
        self.store_schema(with_builds(schema, builds))

    def store_schema(self, schema: Schema) -> None:
        """At every shard, without touching any index."""
        if schema != self.schema():
            self._schema = schema
            for shard in range(len(self._roots)):
                self._overlay.written[schema_vertex(shard)] = schema_to_record(schema)

    def index_vertex(self, facet: str, vertex: int, value: Value, *, may_be_indexed: bool = False) -> None:
        root, _, hashed, _ = index_entry(facet, len(self._roots), vertex, value)
        self._note_claim(facet, hashed, value)
        edit = self._overlay.edit(root, facet)
        if may_be_indexed:
            edit.remove(hashed, vertex)
        edit.add(hashed, vertex)

    def remove_entries(self, root: int, facet: str, keys: Ids, ids: Ids) -> None:
        edit = self._overlay.edit(root, facet)
        for key, vertex in zip(keys.tolist(), ids.tolist(), strict=True):
            edit.remove(key, vertex)

    def continue_on(self, reader: Reader) -> None:
        """Read through `reader` from now on. What was read so far is still validated."""
        self.earlier_reads = self.proposals(with_changes=False)
        self.reader = self._overlay.reader = reader

    def read_count(self) -> int:
        reader = self.reader
        return sum(map(len, reader.versions_read.values())) + sum(map(len, reader.slots_read.values()))

    def kept_bytes(self) -> int:
        """An estimate of what it holds between statements."""
        return self._written_bytes + self.read_count() * _BYTES_PER_READ

    def add_entries(self, root: int, facet: str, keys: Ids, ids: Ids) -> None:
        """Add many entries to a root's list, as a load does. This transaction's reads do not see them."""
        self._overlay.edit(root, facet).bulk.append((keys, ids))

    def assign(self, key: str, vertices: Ids, values: Sequence[Value]) -> None:
        """Set one property at the homes, on those of `vertices` that exist at commit. None removes it.

        This transaction must not otherwise change these vertices, and its reads do not see the values.
        """
        if any(key == indexed for _, indexed in index_facets(self.schema()).values()):
            raise InvalidInput(f"the property {key} is indexed, so it cannot be set in bulk. Choose another.")
        homes = vertices >> SHARD_SHIFT
        for shard in np.unique(homes).tolist():
            own = np.flatnonzero(homes == shard)
            packed = pack(packable([values[position] for position in own.tolist()]))
            self._assignments.append((shard, Assignment(key, vertices[own], packed)))

    def put_system_record(self, vertex: int, record: Record) -> None:
        """Write the record of a pseudo-vertex of the root's kind, which no query can reach."""
        self._record(vertex)  # so that it is validated
        self._overlay.written[vertex] = record

    def finish(self) -> None:
        """The checks that wait for the last write."""
        if self._facets_of_deleted:
            self._check_no_dangling_edges()
        self._compared_keys = [
            (shard_of(root), facet, hashed)
            for facet, hashes in self._claims_to_compare.items()
            for root, hashed in self._with_distinct_holders(facet, hashes)
        ]

    def may_be_stored_in(self, shard: int) -> bool:
        """Whether residency rules allow all that it has read or written there."""
        policy, topology = self._sources.tables.policy, self._sources.tables.topology
        if not policy.residency:
            return True
        # For a vertex of which only lists were read, assume the strictest labels.
        strictest = [rule.label for rule in policy.residency]
        labelled = [(vertex, record.labels) for vertex, record in self._overlay.written.items() if record]
        versions = self.reader.records(list(self.reader.versions_read[RECORD]), WHOLE_RECORD)
        labelled += [(vertex, record.labels) for vertex, (_, record) in versions.items() if record]
        unread = {vertex for read in self.reader.versions_read.values() for vertex in read} - versions.keys()
        labelled += [(vertex, tuple(strictest)) for vertex in unread]
        kinds = {(shard_of(vertex), labels) for vertex, labels in labelled if kind_of(vertex) != ROOT_KIND}
        return all(policy.allowed_mask(topology, home, labels) >> shard & 1 for home, labels in kinds)

    def proposals(self, *, with_changes: bool = True) -> dict[int, Proposal]:
        """What each home must check and do."""
        proposals: dict[int, Proposal] = defaultdict(Proposal)
        for shard, earlier in self.earlier_reads.items():
            proposals[shard] = Proposal(reads=[*earlier.reads], probes=[*earlier.probes])
        for facet, versions in self.reader.versions_read.items():
            for shard, own in _by_shard(versions).items():
                read = Read(facet, np.fromiter(own, np.int64), np.fromiter(own.values(), np.int64))
                proposals[shard].reads.append(read)
        for facet, slots in self.reader.slots_read.items():
            for (root, key), ids in slots.items():
                proposals[shard_of(root)].probes.append(ProbeRead(root, facet, key, ids))
        for change in self._overlay.changes() if with_changes else ():
            proposals[shard_of(change.vertex)].changes.append(change)
        for shard, assignment in self._assignments if with_changes else ():
            proposals[shard].assignments.append(assignment)
        for shard, facet, hashed in self._compared_keys if with_changes else ():
            proposals[shard].compared_keys.append((facet, hashed))
        return proposals

    def _check_no_dangling_edges(self) -> None:
        deleted_by_facet = defaultdict(list)
        for vertex, facets in self._facets_of_deleted.items():
            for facet in facets:
                deleted_by_facet[facet].append(vertex)
        for facet, vertices in deleted_by_facet.items():
            degrees = self.degrees(np.array(vertices), Hop((facet[1:],), "out" if facet[0] == OUT else "in"))
            if degrees.any():
                raise ConstraintViolation(
                    f"vertex {vertices[int(degrees.argmax())]} cannot be deleted while it has "
                    f"{facet[1:]} edges. Delete them too, as DETACH DELETE does."
                )

    def _with_distinct_holders(self, facet: str, hashes: set[int]) -> list[Slot]:
        """The owner of a claim knows only hashes, so it needs telling where one stands for several values."""
        key = label_and_key(facet)[1]
        slots = [(self._roots[owner_of(hashed, len(self._roots))], hashed) for hashed in hashes]
        holders = self._overlay.probe(facet, slots, WHOLE_RECORD)
        versions = self._overlay.records([vertex for ids in holders.values() for vertex in ids], WHOLE_RECORD)
        values = {
            vertex: canonical(record and record.properties.get(key))
            for vertex, (_, record) in versions.items()
        }
        return [slot for slot, ids in holders.items() if len({values[vertex] for vertex in ids}) == len(ids)]

    def _record(self, vertex: int) -> Record | None:
        return self._overlay.records([vertex], WHOLE_RECORD)[vertex].record

    def _write(self, vertex: int, before: Record | None, after: Record | None) -> None:
        has_same_labels = before is not None and after is not None and before.labels == after.labels
        if after is not None:
            for label in () if has_same_labels else after.labels:
                _check_name(label, "a label")
            self._pack(after.properties)
        self._overlay.written[vertex] = after
        if before and after and has_same_labels and not self._changes_indexed_value(before, after):
            return
        old, new = self._entries(vertex, before), self._entries(vertex, after)
        for root, facet, key, entry_id in old.keys() - new.keys():
            self._overlay.edit(root, facet).remove(key, entry_id)
        for root, facet, key, entry_id in new.keys() - old.keys():
            self._overlay.edit(root, facet).add(key, entry_id)

    def _changes_indexed_value(self, before: Record, after: Record) -> bool:
        """By identity, which is quick and never takes 1 for true."""
        old, new = before.properties, after.properties
        return any(old.get(key) is not new.get(key) for _, key in index_facets(self.schema()).values())

    def _entries(self, vertex: int, record: Record | None) -> dict[Entry, Value]:
        entries = root_entries(self.schema(), len(self._roots), vertex, record)
        for (_, facet, hashed, _), value in entries.items():
            self._note_claim(facet, hashed, value)
        return entries

    def _note_claim(self, facet: str, hashed: int, value: Value) -> None:
        if facet[0] == CLAIMS:
            self.claimed_values[facet, hashed] = value
            if _may_share_hash(value):
                self._claims_to_compare[facet].add(hashed)

    def _entry_count(self, facet: str) -> int:
        (lists,) = self._overlay.lists(self._roots, [facet], NOTHING_AHEAD, limit=0)
        return sum(entries.size for entries in lists.values())

    def _start_build(self, facet: str, *, is_drop: bool) -> Build:
        shard = self._sources.shard
        kind: Literal["index", "constraint"] = "constraint" if facet[0] == CLAIMS else "index"
        build = Build(kind, *label_and_key(facet), shard.number, shard.clock.tick(), is_drop)
        self.started_builds.append(build)
        return build

    def _fill_index(self, facet: str, label: str, key: str) -> None:
        vertices = self.scan(label, WHOLE_RECORD)
        self._budget.charge(len(vertices) * _BYTES_PER_WRITE)
        for vertex, value in zip(vertices.tolist(), self.column(vertices, key).tolist(), strict=True):
            if value is not None:
                self.index_vertex(facet, vertex, value)

    def _empty_index(self, facet: str) -> None:
        (lists,) = self._overlay.lists(self._roots, [facet], NOTHING_AHEAD)
        for root, entries in lists.items():
            self.remove_entries(root, facet, integers(entries.keys), integers(entries.ids))

    def _add_edge(self, edge: int, source: int, edge_type: str, target: int, properties: Properties) -> None:
        packed = self._pack(properties)
        self._overlay.edit(source, OUT + edge_type).add(target, edge, packed)
        self._overlay.edit(target, IN + edge_type).add(source, edge, packed)

    def _remove_edge(self, edge: int, source: int, edge_type: str, target: int) -> None:
        self._overlay.edit(source, OUT + edge_type).remove(target, edge)
        self._overlay.edit(target, IN + edge_type).remove(source, edge)

    def _pack(self, properties: Properties) -> bytes:
        try:
            packed = pack_properties(properties)
        except (TypeError, OverflowError, UnicodeError) as error:
            raise InvalidInput(f"these properties cannot be stored: {error}.") from None
        if len(packed) > PROPERTIES_BYTES_MAX:
            raise LimitExceeded(
                f"the properties of one vertex or edge take {len(packed):,} bytes, and the limit is "
                f"{PROPERTIES_BYTES_MAX:,}. Keep large values elsewhere and store a reference."
            )
        self._budget.charge(_BYTES_PER_WRITE + len(packed))
        self._written_bytes += _BYTES_PER_WRITE + len(packed)
        return packed


def _by_shard(versions: dict[int, int]) -> dict[int, dict[int, int]]:
    by_shard: dict[int, dict[int, int]] = defaultdict(dict)
    for vertex, version in versions.items():
        by_shard[vertex >> SHARD_SHIFT][vertex] = version
    return by_shard


def _may_share_hash(value: Value) -> bool:
    """One instant in two zones is two values with one hash."""
    if isinstance(value, list):
        return any(map(_may_share_hash, value))
    return getattr(value, "tzinfo", None) is not None


def _check_name(name: str, what: str) -> None:
    if not 0 < len(name) <= NAME_CHARACTERS_MAX or min(name) < " ":
        raise InvalidInput(
            f"{name[:40]!r} cannot be {what}: names have 1 to {NAME_CHARACTERS_MAX} characters, "
            "and no control characters."
        )
