"""Random graphs and patterns, and an evaluator that tries every assignment."""

from collections import Counter
from dataclasses import dataclass, field

LABELS = ("A", "B")
TYPES = ("R", "S")


@dataclass
class Model:
    vertices: list  # (labels, value or None); a vertex's `id` is its position
    edges: list  # (source, type, target, weight); likewise

    def weights(self, trail):
        return [self.edges[edge][3] for edge in trail]

    def creation(self):
        parts = [
            f"(v{n}:{':'.join(('V', *labels))} {{id: {n}, x: {'null' if x is None else x}}})"
            for n, (labels, x) in enumerate(self.vertices)
        ]
        parts += [
            f"(v{s})-[:{kind} {{id: {n}, w: {w}}}]->(v{t})" for n, (s, kind, t, w) in enumerate(self.edges)
        ]
        return "CREATE " + ", ".join(parts)


def random_model(rng, vertex_count, edge_count):
    """With loops, parallel edges and missing properties."""
    vertices = [
        (rng.sample(LABELS, rng.randint(0, 2)), rng.choice((0, 1, 2, None))) for _ in range(vertex_count)
    ]
    ends = range(vertex_count)
    edges = [
        (rng.choice(ends), rng.choice(TYPES), rng.choice(ends), rng.randint(0, 3)) for _ in range(edge_count)
    ]
    return Model(vertices, edges)


@dataclass
class Link:
    name: str
    left: str
    right: str
    types: tuple
    direction: str
    span: tuple | None
    weight: int | None = None

    def text(self, left, right):
        span = f"*{self.span[0]}..{'' if self.span[1] is None else self.span[1]}" if self.span else ""
        weight = "" if self.weight is None else f" {{w: {self.weight}}}"
        inside = f"{self.name}{':' * bool(self.types)}{'|'.join(self.types)}{span}{weight}"
        return f"{left}{'<' * (self.direction == 'in')}-[{inside}]-{'>' * (self.direction == 'out')}{right}"

    def steps(self, model, vertex):
        for edge, (source, kind, target, weight) in enumerate(model.edges):
            if (self.types and kind not in self.types) or self.weight not in (None, weight):
                continue
            if source == vertex and self.direction != "in":
                yield edge, target
            elif target == vertex and self.direction != "out":
                yield edge, source

    def trails(self, model, vertex, used=(), walked=()):
        """The edges and the last vertex of each."""
        fewest, most = self.span or (1, 1)
        if len(walked) >= fewest and (most is None or len(walked) <= most):
            yield walked, vertex
        if most is None or len(walked) < most:
            for edge, neighbour in self.steps(model, vertex):
                if edge not in used and edge not in walked:
                    yield from self.trails(model, neighbour, used, (*walked, edge))


def random_link(rng, name, left, right, spans):
    types = tuple(rng.sample(TYPES, rng.choice((0, 1, 1, 2))))
    weight = rng.choice((0, 1)) if rng.random() < 0.1 else None
    return Link(name, left, right, types, rng.choice(("out", "in", "both")), rng.choice(spans), weight)


@dataclass
class Match:
    optional: bool
    links: list
    labels: dict
    tests: list = field(default_factory=list)  # (text, function of the model and a row)

    def text(self):
        def vertex(name):
            return f"({name}{''.join(':' + label for label in self.labels[name])})"

        patterns = ", ".join(link.text(vertex(link.left), vertex(link.right)) for link in self.links)
        where = " WHERE " + " AND ".join(text for text, _ in self.tests) if self.tests else ""
        return f"{'OPTIONAL ' * self.optional}MATCH {patterns}{where}"

    def rows(self, model, row):
        found = [each for each in self._assignments(model, row, self.links, ()) if self._holds(model, each)]
        nulls = dict.fromkeys([*self.labels, *(link.name for link in self.links)])
        return found if found or not self.optional else [nulls | row]

    def _assignments(self, model, row, links, used):
        if not links:
            yield row
            return
        link = links[0]
        for start in [row[link.left]] if link.left in row else range(len(model.vertices)):
            if start is None:
                continue
            for edges, end in link.trails(model, start, used):
                bound = row | {link.left: start}
                if bound.get(link.right, end) == end:
                    bound |= {link.right: end, link.name: list(edges) if link.span else edges[0]}
                    yield from self._assignments(model, bound, links[1:], used + edges)

    def _holds(self, model, row):
        labelled = all(set(labels) <= {"V", *model.vertices[row[v]][0]} for v, labels in self.labels.items())
        return labelled and all(test(model, row) for _, test in self.tests)


def _x(model, vertex):
    """The property `x`, which is null for a null vertex."""
    return None if vertex is None else model.vertices[vertex][1]


def _random_test(rng, names):
    """Each function says whether the text is true, rather than false or null."""
    a, b, number = rng.choice(names), rng.choice(names), rng.randint(0, 2)
    link = random_link(rng, "", a, b, (None, None, (1, 2)))

    def known(model, row, *vertices):
        return all(_x(model, row[vertex]) is not None for vertex in vertices)

    def ends(model, row):
        return [] if row[a] is None else [end for _, end in link.trails(model, row[a])]

    return rng.choice(
        [
            (f"{a}.x = {number}", lambda m, r: _x(m, r[a]) == number),
            (f"{a}.id = {number}", lambda m, r: r[a] == number),
            (f"{a}.id IN [{number}, 3, 3.0, null]", lambda m, r: r[a] in (number, 3)),
            (f"{number} < {a}.x", lambda m, r: known(m, r, a) and number < _x(m, r[a])),
            (f"{a}.x = {b}.x", lambda m, r: known(m, r, a, b) and _x(m, r[a]) == _x(m, r[b])),
            (f"{a} <> {b}", lambda m, r: None not in (r[a], r[b]) and r[a] != r[b]),
            (f"({a}.x IS NULL OR {b}.id > 2)", lambda m, r: not known(m, r, a) or (r[b] or 0) > 2),
            (f"NOT {a}:A", lambda m, r: r[a] is not None and "A" not in m.vertices[r[a]][0]),
            (link.text(f"({a})", f"({b})"), lambda m, r: r[b] in ends(m, r)),
            (f"NOT EXISTS {{ {link.text(f'({a})', '()')} }}", lambda m, r: not ends(m, r)),
            (f"COUNT {{ {link.text(f'({a})', '()')} }} > {number}", lambda m, r: len(ends(m, r)) > number),
        ]
    )


def _random_match(rng, names, edges, optional):
    """Adds its new variables to `names`, and its links to `edges`."""

    def vertex(fresh_share):
        if not names or rng.random() < fresh_share:
            names.append(f"n{len(names)}")
            return names[-1]
        return rng.choice(names)

    spans = (None,) * 7 + ((0, 1), (1, 2), (2, 2), (0, 2), (1, 3))
    links = []
    for _ in range(rng.choice((1, 1, 2))):
        ends = [vertex(0.05), vertex(0.75)]
        rng.shuffle(ends)
        links.append(random_link(rng, f"e{len(edges)}", *ends, spans))
        edges.append(links[-1])
    labels = {
        end: rng.choice(((), (), ("V",), ("V", "A"), ("B",))) for k in links for end in (k.left, k.right)
    }
    return Match(
        optional, links, labels, [_random_test(rng, names) for _ in range(rng.choice((0, 0, 1, 1, 2)))]
    )


@dataclass
class Question:
    text: str
    rows: list
    ordered: bool = False
    limit: int | None = None  # any that many of `rows` will do

    def check(self, actual):
        if self.ordered:
            assert actual == self.rows, self.text
            return
        got, allowed = Counter(map(repr, actual)), Counter(map(repr, self.rows))
        assert len(actual) == min(len(self.rows), self.limit or len(self.rows)), self.text
        assert got <= allowed, self.text


def random_question(rng, model):
    names, edges = [], []
    matches = [
        _random_match(rng, names, edges, n > 0 and rng.random() < 0.5) for n in range(rng.choice((1, 1, 2)))
    ]
    rows = [{}]
    for match in matches:
        rows = [found for row in rows for found in match.rows(model, row)]
    reading = " ".join(match.text() for match in matches)
    question = _random_ending(rng, rows, rng.sample(names, rng.randint(1, min(2, len(names)))), edges)
    question.text = f"{reading} {question.text}"
    return question


def _random_ending(rng, rows, names, edges):
    columns = ", ".join(f"{name}.id" for name in names)
    picked = [[row[name] for name in names] for row in rows]
    counts = Counter(map(tuple, picked))
    edge, counted, limit = rng.choice(edges), rng.choice(edges).right, rng.randint(1, 6)
    edge_ids = f"[e IN {edge.name} | e.id]" if edge.span else f"{edge.name}.id"
    nulls_first = sorted(picked, key=lambda row: [(value is None, value) for value in row], reverse=True)
    present = [row[counted] for row in rows if row[counted] is not None]
    order = ", ".join(f"{name}.id DESC" for name in names)
    return rng.choice(
        [
            Question(
                f"RETURN {columns}, {edge_ids}",
                [[*p, row[edge.name]] for p, row in zip(picked, rows, strict=True)],
            ),
            Question(f"RETURN DISTINCT {columns}", [list(key) for key in counts]),
            Question(f"WITH DISTINCT {', '.join(names)} RETURN {columns}", [list(key) for key in counts]),
            Question(f"RETURN {columns}, count(*)", [[*key, count] for key, count in counts.items()]),
            Question(f"RETURN count({counted})", [[len(present)]]),
            Question(
                f"RETURN count(DISTINCT {counted}), max({counted}.id)",
                [[len(set(present)), max(present, default=None)]],
            ),
            Question(
                f"RETURN {columns} ORDER BY {order} SKIP 1 LIMIT {limit}", nulls_first[1 : 1 + limit], True
            ),
            Question(f"RETURN {columns} LIMIT {limit}", picked, limit=limit),
        ]
    )


def random_search(rng, model):
    """A question on shortest or cheapest paths, answered by listing every trail."""
    link = random_link(rng, "e", "a", "b", ((0, 4), (1, 4), (1, 2), (1, 3)))
    vertices = range(len(model.vertices))
    starts, ends = rng.sample(vertices, 2), rng.sample(vertices, 3)
    kind = rng.choice(("shortestPath", "allShortestPaths", "cheapestPath"))
    tests = [("true", lambda trail: True)] * 2
    tests.append(("all(x IN relationships(p) WHERE x.w > 0)", lambda trail: all(model.weights(trail))))
    if kind != "cheapestPath":
        tests.append(("any(x IN e WHERE x.w = 3)", lambda trail: 3 in model.weights(trail)))
        tests.append(("length(p) < 3", lambda trail: len(trail) < 3))
    condition, holds = rng.choice(tests)

    def measure(trail):
        return sum(model.weights(trail)) if kind == "cheapestPath" else len(trail)

    rows = []
    for a, b in ((a, b) for a in starts for b in ends if a != b):
        trails = [trail for trail, end in link.trails(model, a) if end == b and holds(trail)]
        best = [trail for trail in trails if measure(trail) == min(map(measure, trails))]
        if kind == "allShortestPaths":
            rows += [[a, b, list(trail)] for trail in best]
        elif best:
            rows.append([a, b, measure(best[0])])
    value = {
        "shortestPath": rng.choice(("length(p)", "size(nodes(p)) - 1")),
        "allShortestPaths": "[x IN relationships(p) | x.id]",
        "cheapestPath": "reduce(total = 0, x IN e | total + x.w)",
    }[kind]
    pattern = link.text(*(f"({name}{rng.choice(('', ':V'))})" for name in "ab"))
    where = f"a.id IN {starts} AND b.id IN {ends} AND a <> b AND {condition}"
    search = f"{kind}({pattern}{', e.w' * (kind == 'cheapestPath')})"
    return Question(f"MATCH p = {search} WHERE {where} RETURN a.id, b.id, {value}", rows)
