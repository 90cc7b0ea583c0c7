"""Whatever a statement holds, it gives rows or a geolayer.Error."""

import random
import re
from itertools import product

import pytest

from geolayer.errors import Error
from geolayer.plumbing.budget import Budget
from geolayer_node.cypher.semantics.functions import AGGREGATES, FUNCTIONS
from geolayer_node.cypher.semantics.operators import STRICT
from tests.cypher.memory_graph import MemoryGraph
from tests.cypher.test_cases import TOWNS, read_blocks

NUMBERS = ["0", "-1", "9223372036854775807", "-9223372036854775808", "1e308", "0.0 / 0.0", "-1 / 0.0"]
CONTAINERS = ["[]", "[1, null]", "{}", "{year: 9999, week: 53}", "{timezone: '../x'}", "{days: 1e300}"]
ELEMENTS = ["a", "r", "p"]  # the vertex, edge and path that with_values matches
TEMPORALS = [
    "date('9999-12-31')",
    "time('23:00-12:00')",
    "datetime('0001-01-01T00:00+14:00')",
    "duration({months: 9223372036854775807})",
    "datetime('9999-12-31T23:59:59.999999999Z')",
    "localtime('00:00:00.000000001')",
    "duration({nanoseconds: -1})",
]
AWKWARD = ["null", "true", "$bytes", *NUMBERS, "''", "'day'", *CONTAINERS, *ELEMENTS, *TEMPORALS]


def crashes(statements):
    """Each exception that is not a geolayer.Error, with the first statement that raised it."""
    found, answered = {}, 0
    graph, previous = None, ""
    for text in statements:
        if graph is None or re.search("(?i)CREATE|MERGE|SET|REMOVE|DELETE", previous):
            graph = MemoryGraph()
            graph.query(TOWNS)
        previous = text
        try:
            graph.query(text, {"bytes": b"\xff"}, Budget.of_seconds(5, 16 << 20))
            answered += 1
        except Error:
            continue
        except Exception as error:
            found.setdefault(repr(error), text)
    assert answered > 50, "nearly all were refused, so little of the engine ran"
    return found


def with_values(expression, values):
    """Two rows, so that the values pass through columns."""
    named = ", ".join(f"[{value}][n] AS {name}" for value, name in zip(values, "xyz", strict=False))
    return f"MATCH p = (a)-[r {{km: 9}}]->() UNWIND [0, 0] AS n WITH n, {named} RETURN {expression}"


def calls(rng, count):
    functions = [
        (name, each) for name, each in (FUNCTIONS | AGGREGATES).items() if name[0] != "#" and each.most
    ]
    for name, function in rng.choices(functions, k=count):
        arity = rng.randint(max(1, function.fewest), min(3, function.most))
        yield with_values(f"{name}({', '.join('xyz'[:arity])})", rng.choices(AWKWARD, k=arity))


def operations(rng, count):
    forms = [f"x {symbol} y" for symbol in (*STRICT, "IN", "XOR") if symbol not in ("NEGATE", "[..]")]
    forms += ["-x", "x[y]", "x[y..]", "x.year", "x:A", "x {.*}", "[i IN x | y]", "DISTINCT x ORDER BY x"]
    for form, values in rng.sample(list(product(forms, product(AWKWARD, repeat=2))), count):
        yield with_values(form, values)


def typos(rng, count):
    """Statements of cases.txt, with a word or two dropped, put in or replaced."""
    statements = [re.findall(r"\w+|\S", text) for block in read_blocks() for text, _ in block]
    for words in map(list, rng.choices(statements, k=count)):
        at = rng.randrange(len(words))
        words[at : at + rng.randint(0, 2)] = rng.choice(
            ([], [rng.choice(words)], [rng.choice(rng.choice(statements))])
        )
        yield " ".join(words)


@pytest.mark.parametrize("statements", [calls, operations, typos])
def test_nothing_crashes(statements):
    assert not crashes(statements(random.Random(1), 700))
