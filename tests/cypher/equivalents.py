"""Random statements that must agree with each other, and values of every type to ask them about."""

import datetime as dt
from collections import Counter
from zoneinfo import ZoneInfo

from geolayer.values import Duration, with_nanosecond
from tests.cypher.naive import random_link

_NOON = dt.datetime(2024, 1, 1, 12, tzinfo=dt.UTC)
_EAST = dt.timezone(dt.timedelta(hours=1))
_SCALARS = [
    *(0, 1, -1, 2**53, 2**53 + 1, 2**63 - 1, -(2**63)),
    *(0.0, -0.0, 1.0, 0.5, 2.0**53, 2.0**63, float("inf"), float("nan")),
    *(True, False, "", "1", "a", "a\0", "é", "e\u0301", b"", b"a", b"1"),
    *(_NOON, _NOON.astimezone(_EAST), _NOON.astimezone(ZoneInfo("Europe/Paris")), _NOON.replace(tzinfo=None)),
    *(_NOON.date(), _NOON.time(), _NOON.timetz(), _NOON.astimezone(_EAST).timetz()),
    *(with_nanosecond(_NOON, 1), with_nanosecond(_NOON.time(), 1)),
    *(Duration(0, 1, 0), Duration(0, 0, 86_400_000_000), Duration(0, 0, 0), Duration(0, 0, 0, 1)),
]
_LISTS = [[], [1], [1.0], [True], [1, "a"], [b"a"], [float("nan")], [_NOON], [_NOON.astimezone(_EAST)]]
STORABLE = _SCALARS + _LISTS
SOUGHT = [*STORABLE, None, [None], [[1]], {"a": 1}]

# Each finds vertices with the label %s by the value $v, or by the items of $some.
LOOKUPS = [
    "MATCH (n:%s {x: $v}) RETURN n.id",
    "MATCH (n:%s) WHERE n.x IN $some RETURN n.id",
    "UNWIND $some AS v MATCH (n:%s {x: v}) RETURN n.id",
    "UNWIND $some AS v MATCH (m:%s {x: $v}), (n:%s {x: v}) RETURN m.id * 1000 + n.id",
    "MATCH (n:%s) WHERE n.x >= $v RETURN n.id",
    "MATCH (n:%s) WHERE n.x <> $v RETURN n.id",
]


def bag(rows):
    return Counter(map(repr, rows))


def _term(rng, names, depth):
    name = rng.choice(names)
    plain = [f"{name}.x", f"{name}.id", f"{name}.any", f"{name}.any", "$v", str(rng.randint(0, 2)), "null"]
    if not depth or rng.random() < 0.5:
        return rng.choice(plain)
    one, other = _term(rng, names, depth - 1), _term(rng, names, depth - 1)
    return rng.choice(
        [
            f"({name}.id {rng.choice('+-*/%')} {name}.x)",
            f"({one} {rng.choice('+-*/%')} {other})",
            f"coalesce({one}, {other})",
            f"[{one}, {other}][{name}.x]",
            f"$some[{name}.x]",
            f"{rng.choice(('$some', one))}[{rng.randint(0, 3)}]",
            f"id({name})",
            _test(rng, names, depth - 1),
        ]
    )


def _test(rng, names, depth):
    one, other = _term(rng, names, depth), _term(rng, names, depth)
    if depth and rng.random() < 0.4:
        first, second = _test(rng, names, depth - 1), _test(rng, names, depth - 1)
        return rng.choice([f"({first} AND {second})", f"({first} OR {second})", f"(NOT {first})"])
    return rng.choice(
        [
            f"({one} {rng.choice(('=', '<>', '<', '<=', '>', '>=', 'STARTS WITH'))} {other})",
            f"({one} <> {other})",
            f"({one} IS {rng.choice(('', 'NOT '))}NULL)",
            f"({one} IN $some)",
            f"({rng.choice(names)}:A)",
            f"({rng.choice(names)} <> {rng.choice(names)})",
        ]
    )


def small_statement(rng):
    """It starts from a key, as a small operation does, and reads `any`, which has values of every type."""
    one, other = rng.randrange(6), rng.randrange(6)
    text = rng.choice(
        [
            f"MATCH (a:V {{id: {one}}})",
            f"MATCH (a:V {{x: {one % 3}}})",
            f"MATCH (a:V) WHERE a.id IN [{one}, {other}, 2.0, null]",
            f"UNWIND [{one}, {other}, {one}, 99] AS k MATCH (a:V {{id: k}})",
            f"MATCH (z:V {{id: {one}}}) MATCH (a) WHERE id(a) = id(z)",
        ]
    )
    names = ["a"]
    if rng.random() < 0.3:
        first, second = (rng.choice(("-[:R]->", "-[:R]->", "<-[:R]-")) for _ in range(2))
        text += f" MATCH (a){first}(m{rng.choice(('', ':V', ':A'))}){second}(n{rng.choice(('', ':V'))})"
        endings = ("a.id, m.id, n.id", "n.id LIMIT 3", "count(*), count(DISTINCT n.id)")
        return f"{text} RETURN {rng.choice(endings)}"
    for name in "bc"[: rng.randint(0, 2)]:
        far = rng.choice((f"({name})", f"({name}:V)", f"({name}:V {{id: {rng.randrange(6)}}})"))
        text += " MATCH " + random_link(rng, "", "", "", (None,)).text(f"({rng.choice(names)})", far)
        names.append(name)
    if rng.random() < 0.5:
        text += f" WITH * WHERE {_test(rng, names, 2)}"
    columns = f"{_term(rng, names, 2)} AS p, {rng.choice((_term(rng, names, 1), names[-1]))} AS q"
    order = rng.choice(("", "", " ORDER BY p", " ORDER BY q DESC, p", " ORDER BY p DESC"))
    cut = rng.choice(("", "", " LIMIT 2", " SKIP 1 LIMIT 3"))
    return f"{text} RETURN {rng.choice(('', 'DISTINCT '))}{columns}{order}{cut}"


def unordered_statement(rng):
    """It has no ORDER BY, so that a SKIP and a LIMIT after it make the plan read little."""
    text = rng.choice(("(a)", "(a:V)", "(a:A)", f"(a:V {{id: {rng.randrange(4)}}})", "(z:B), (a:V)"))
    names = ["a"]
    for name in "bc"[: rng.randint(0, 2)]:
        link = random_link(rng, "", "", "", (None, None, None, (2, 2), (1, 2), (0, 2)))
        text = link.text(text, rng.choice((f"({name})", f"({name}:B)")))
        names.append(name)
    test = rng.choice(("", "", f" WHERE {names[-1]}.id % 3 = 1"))
    return (
        f"MATCH {text}{test} RETURN {rng.choice(('', '', 'DISTINCT '))}{', '.join(n + '.id' for n in names)}"
    )


def check_pages(query, text, page_rows):
    whole, paged = query(text, {}), []
    page_rows = max(page_rows, len(whole) // 6)
    for skip in range(0, len(whole) + 1, page_rows):
        paged += query(f"{text} SKIP $skip LIMIT $rows", {"skip": skip, "rows": page_rows})
    assert bag(paged) == bag(whole), text


def check_span(query, rng):
    """A span gives the rows of its hops written out, for each of its lengths."""
    fewest, most = rng.choice(((1, 1), (2, 2), (3, 3), (1, 2), (1, 3), (2, 3)))
    link = random_link(rng, "", "", "", ((fewest, most),))
    start, end = (
        rng.choice(("(a)", "(a:A)", "(a:V {id: 1})")),
        rng.choice(("(b)", "(b:B)", "(b:V {id: 2})", "(a)")),
    )
    ending = f"RETURN a.id, {end[1]}.id AS last, length(p)"
    text = f"MATCH p = {link.text(start, end)} {ending}"
    link.span, written_out = None, []
    for length in range(fewest, most + 1):
        hops = start + link.text("", "()") * (length - 1) + link.text("", end)
        written_out += query(f"MATCH p = {hops} {ending}", {})
    assert bag(query(text, {})) == bag(written_out), text
    assert bag(query(f"{text} LIMIT 100000", {})) == bag(written_out), text
