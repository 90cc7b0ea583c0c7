from itertools import pairwise

import numpy as np
import pytest

from geolayer.cluster.items import claims_facet, kind_of_label, root_of
from geolayer.cluster.placement import ItemSet, Rule
from geolayer_coordinator.accesses import Accesses, Sample
from geolayer_coordinator.compression import compress, everything, expand, keeping_homes
from geolayer_coordinator.model import Model
from tests.coordinator.made_up import access, part, user
from tests.support.cluster import small_topology

ANN, BOB, CAT, DELETED = user(0, 1), user(1, 1), user(2, 1), user(1, 9)
PARTS = [
    part("", [ANN], 10),
    part("", [BOB], 20, allowed=0b011),
    part("", [CAT], 30),
    part(">KNOWS", [ANN], 40, targets=[[BOB, CAT]]),
    part("<KNOWS", [BOB], 50, allowed=0b011, targets=[[ANN, DELETED]]),
]


def build(logged, parts=PARTS):
    """The log covers a day and the window 30, so each request counts 30 times."""
    accesses = Accesses.of(logged, [0.0] * len(logged))
    model = Model.build(small_topology(), parts)
    return model, model.problem(Sample(accesses, 86_400.0, 0.0), window_days=30)


def spelled(model, requests):
    names = model.table.names()
    return {
        (origin, slo_ms, *((names[requests.items[i]], requests.steps[i]) for i in range(start, end))): count
        for origin, slo_ms, count, (start, end) in zip(
            requests.origin, requests.slo_ms, requests.count, pairwise(requests.starts), strict=True
        )
    }


def test_items():
    model, problem = build([])
    names, items = model.table.names(), problem.items
    number = {name: position for position, name in enumerate(names)}
    chosen = [number[f"{ANN}"], number[f"{CAT}"], number[f"{ANN}>KNOWS"], number[f"{BOB}<KNOWS"]]
    assert items.home[chosen].tolist() == [0, 2, 0, 1]
    assert items.size_bytes[chosen].tolist() == [10, 30, 40, 50]
    assert problem.allowed[chosen].tolist() == [7, 7, 7, 3]
    assert [names[owner] for owner in items.owner[chosen]] == [str(v) for v in (ANN, CAT, ANN, BOB)]
    assert items.group[chosen[0]] == items.group[chosen[1]]
    assert len(set(items.group[chosen])) == 3


def test_links_lead_from_vertices_to_their_lists_and_on_to_the_neighbours():
    model, problem = build([])
    names = model.table.names()
    assert {
        (names[a], names[b]) for a, b in zip(problem.links.source, problem.links.target, strict=True)
    } == {
        (f"{ANN}", f"{ANN}>KNOWS"),
        (f"{ANN}>KNOWS", f"{BOB}"),
        (f"{ANN}>KNOWS", f"{CAT}"),
        (f"{BOB}", f"{BOB}<KNOWS"),
        (f"{BOB}<KNOWS", f"{ANN}"),
    }


def test_requests_are_merged_scaled_and_keep_their_steps():
    walk = ((">KNOWS", [ANN]), ("", [BOB, DELETED]))
    model, problem = build(
        [
            (2, access(*walk)),
            (2, access(*walk, weight=2)),
            (2, access(*walk, slo_ms=50)),
            (1, access(*walk)),
            (1, access(("", [DELETED, root_of(0)]), (">GONE", [CAT]))),
            (0, access(("", [CAT]), (claims_facet("User", "id"), [root_of(1)]), op="write")),
        ]
    )
    touched = ((f"{ANN}>KNOWS", 0), (f"{BOB}", 1))
    assert spelled(model, problem.reads) == {
        (2, np.inf, *touched): 90,
        (2, 50, *touched): 30,
        (1, np.inf, *touched): 30,
    }
    assert spelled(model, problem.writes) == {(0, np.inf, (f"{CAT}", 0)): 30}


def test_a_read_of_part_of_a_list_stays_apart_from_one_of_all():
    step = ">KNOWS", [ANN]
    _, problem = build([(2, access(step, part_bytes=size)) for size in (0, 16, 16)])
    assert dict(zip(problem.moved_bytes(problem.reads), problem.reads.count, strict=True)) == {40: 30, 16: 60}
    assert sorted(set(problem.read_bytes)) == [1, 10, 20, 24, 30, 50]  # 24 is the mean of the three


def test_vertices_that_the_log_saw_created_are_marked_with_their_lists():
    creation = access(("", [ANN, CAT]), ("#User", [root_of(0)]), op="write")
    model, problem = build([(0, creation), (1, access(("", [BOB]), op="write"))])
    marked = np.array(model.table.names())[problem.items.created]
    assert set(marked) == {f"{ANN}", f"{ANN}>KNOWS"}


def test_a_home_that_is_down_is_left_out_and_keeps_its_copies():
    model, problem = build([(0, access(("", [CAT]), ("#User", [root_of(2)])))], PARTS[:2])
    assert not len(problem.reads)
    old = ItemSet()
    old.add("", [BOB, CAT])
    kept = keeping_homes(compress(model, problem.homes), [old, ItemSet(), ItemSet()], [2])
    assert (kept[0].has(CAT, ""), kept[0].has(BOB, "")) == (True, False)


@pytest.fixture
def crowd():
    parts = [
        part(facet, [user(shard, n) for n in range(20)], allowed=0b110 if shard == 2 else 0b111)
        for shard in range(3)
        for facet in ("", ">KNOWS")
    ]
    return build([], parts)


def test_a_whole_group_becomes_a_rule_that_covers_later_items(crowd):
    model, problem = crowd
    holders = problem.allowed.copy()
    holders[model.table.names().index(f"{user(1, 7)}>KNOWS")] = 0b110
    first = compress(model, holders)[0]
    assert first.rules == {Rule(kind_of_label("User"), "")}
    assert first.has(user(1, 500), "")
    assert [first.has(user(1, n), ">KNOWS") for n in (6, 7, 500)] == [True, False, False]


@pytest.mark.parametrize("density", [0, 0.3, 0.98, 1])
def test_compression_loses_nothing(crowd, density):
    model, problem = crowd
    drawn = np.random.default_rng(1).random((len(problem.items), 3)) < density
    holders = (drawn @ [1, 2, 4]).astype(np.uint64) & problem.allowed | problem.homes
    sent = [ItemSet.from_bytes(copies.to_bytes()) for copies in compress(model, holders)]
    assert expand(model, sent).tolist() == holders.tolist()


def test_the_wildcard_stops_at_residency(crowd):
    model, problem = crowd
    assert expand(model, everything(3)).tolist() == problem.allowed.tolist()
