"""The simplest WritableGraph, for testing the engine without a node.

It is as unhelpful as the protocol allows: it hides the properties that a lookahead omits, leaves out of a
scan whatever the lookahead rejects, obeys limits and pairs exactly, guesses wrong, and returns the last
vertex's edges first.
"""

from collections import Counter, defaultdict
from copy import copy, deepcopy

import numpy as np

from geolayer.plumbing.budget import Budget
from geolayer_node.cypher import Facilities, prepare
from geolayer_node.cypher.procedures import PROCEDURES
from geolayer_node.cypher.semantics.comparison import equals
from geolayer_node.cypher.semantics.operators import STRICT
from geolayer_node.model.counters import Counters
from geolayer_node.model.graph import NOTHING_AHEAD, WHOLE_RECORD, Edges, Pairs, Record, Schema, Statistics


def ids(values):
    array = np.array(list(values), np.int64)
    array.flags.writeable = False
    return array


class MemoryGraph:
    def __init__(self):
        self.vertices = {}
        self.edges = {}  # id: (source, type, target, properties)
        self.incident = defaultdict(list)
        self.calls = Counter()
        self.counters = Counters()
        self.all_local = False
        self._next_id = 0
        self._schema = Schema()
        self._statistics = Statistics()

    def query(self, text, parameters=None, budget=None, procedures=PROCEDURES, import_folder=None):
        facilities = Facilities(import_folder, self.transact)
        statement = prepare(text, procedures=procedures)
        batches = statement.run(self, parameters or {}, budget or Budget.of_seconds(120), facilities)
        return [row for batch in batches for row in batch]

    def transact(self, work):
        self.calls["transact"] += 1
        before = dict(self.vertices), dict(self.edges), deepcopy(self.incident), copy(self.counters)
        try:
            return work(self)
        except Exception:
            self.vertices, self.edges, self.incident, self.counters = before
            raise

    def analyse(self):
        counts, edges = Counter(), defaultdict(Counter)
        for record in self.vertices.values():
            counts.update(("", *record.labels))
        for source, edge_type, target, _ in self.edges.values():
            for vertex, facet in ((source, ">" + edge_type), (target, "<" + edge_type)):
                for label in ("", *self.vertices[vertex].labels):
                    edges[label][facet] += 1
        degrees = {
            label: {f: n / counts[label] for f, n in facets.items()} for label, facets in edges.items()
        }
        self._statistics = Statistics(dict(counts), degrees)

    def schema(self):
        return self._schema

    def statistics(self):
        return self._statistics

    def _labelled(self, label):
        return [vertex for vertex, record in self.vertices.items() if not label or label in record.labels]

    def _passes(self, vertex, ahead):
        record = self.vertices[vertex]
        tests = (STRICT[f.operator](record.properties.get(f.key), f.value) for f in ahead.filters)
        return set(ahead.labels) <= set(record.labels) and all(tests)

    def scan(self, label, ahead=NOTHING_AHEAD, limit=None):
        self.calls["scan"] += 1
        assert limit is None or not (ahead.labels or ahead.filters)
        return ids([vertex for vertex in self._labelled(label) if self._passes(vertex, ahead)][:limit])

    def count(self, label):
        self.calls["count"] += 1
        return len(self._labelled(label))

    def seek(self, label, key, values, ahead=NOTHING_AHEAD):
        self.calls["seek"] += 1
        assert (label, key) in self._schema.indexes + self._schema.unique_keys
        stored = [(vertex, self.vertices[vertex].properties.get(key)) for vertex in self._labelled(label)]
        return [ids(vertex for vertex, own in stored if equals(own, value)) for value in values]

    def guess(self, label, key, values):
        return ids(range(len(values)))

    def prefetch(self, starts, links):
        self.calls["prefetch"] += 1

    def records(self, vertices, ahead=WHOLE_RECORD):
        self.calls["records"] += 1
        records = [self.vertices.get(vertex) for vertex in vertices.tolist()]
        if ahead.keys is None:
            return records
        return [
            r and Record(r.labels, {k: v for k, v in r.properties.items() if k in ahead.keys})
            for r in records
        ]

    def column(self, vertices, key, ahead=NOTHING_AHEAD):
        self.calls["column"] += 1
        assert ahead.keys is None or key in ahead.keys
        values = [self.vertices[vertex].properties.get(key) for vertex in vertices.tolist()]
        kinds = set(map(type, values))
        return np.array(values) if kinds in ({int}, {float}) else np.fromiter(values, object, len(values))

    def has_label(self, vertices, label, ahead=NOTHING_AHEAD):
        self.calls["has_label"] += 1
        return np.array(
            [v in self.vertices and label in self.vertices[v].labels for v in vertices.tolist()], bool
        )

    def _steps(self, vertex, hop):
        for edge in reversed(self.incident[vertex]):
            source, edge_type, target, properties = self.edges[edge]
            if hop.types and edge_type not in hop.types:
                continue
            if source == vertex and hop.direction != "in":
                yield target, edge, ">" + edge_type, properties
            elif target == vertex and hop.direction != "out":
                yield source, edge, "<" + edge_type, properties

    def expand(self, vertices, hop, ahead=NOTHING_AHEAD, pairs=None):
        self.calls["expand"] += 1
        wanted = pairs and set(zip(pairs.sources.tolist(), pairs.targets.tolist(), strict=True))
        found = [
            (origin, *step)
            for origin, vertex in reversed(list(enumerate(vertices.tolist())))
            for step in list(self._steps(vertex, hop))[: hop.limit]
            if not wanted or (vertex, step[0]) in wanted
        ]
        origins, neighbours, edges, facets, properties = zip(*found, strict=True) if found else [()] * 5
        names = sorted(set(facets))
        codes = np.array([names.index(facet) for facet in facets], np.int32)
        return Edges(
            ids(origins), ids(neighbours), ids(edges), codes, names, lambda at: [properties[n] for n in at]
        )

    def degrees(self, vertices, hop):
        self.calls["degrees"] += 1
        return ids(len(list(self._steps(vertex, hop))) for vertex in vertices.tolist())

    def is_all_local(self):
        return self.all_local

    def has_at_hand(self, vertices, ahead):
        return True

    def seek_few(self, label, key, values, ahead):
        return [found.tolist() for found in self.seek(label, key, values, ahead)]

    def records_few(self, vertices, ahead):
        return self.records(ids(vertices), ahead)

    def expand_few(self, vertices, hop, ahead, targets=None):
        pairs = targets and Pairs(*map(ids, zip(*[(v, t) for v in targets for t in targets[v]], strict=True)))
        edges = self.expand(ids(vertices), hop, ahead, pairs)
        return [edges.neighbours[edges.origins == n].tolist() for n in range(len(vertices))]

    def _new_id(self):
        self._next_id += 1
        return self._next_id

    def create_vertex(self, labels, properties):
        vertex = self._new_id()
        self.update_vertex(vertex, labels, properties)
        return vertex

    def update_vertex(self, vertex, labels, properties):
        assert type(vertex) is int
        self.vertices[vertex] = Record(tuple(labels), properties)

    def delete_vertex(self, vertex):
        self.vertices.pop(vertex, None)

    def create_edge(self, source, edge_type, target, properties):
        edge = self._new_id()
        self.update_edge(edge, source, edge_type, target, properties)
        for end in {source, target}:
            self.incident[end].append(edge)
        return edge

    def update_edge(self, edge, source, edge_type, target, properties):
        assert type(source) is type(target) is int
        self.edges[edge] = (source, edge_type, target, properties)

    def delete_edge(self, edge, source, edge_type, target):
        if self.edges.pop(edge, None):
            for end in {source, target}:
                self.incident[end].remove(edge)

    def alter_schema(self, schema):
        self._schema = schema
