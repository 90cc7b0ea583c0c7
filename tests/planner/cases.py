"""A topology with round numbers, for cases worked out on paper, and seeded random problems.

    a --20-- b --120-- c --40-- d        a-c 150, a-d 190, b-d 160

1,000 bytes take 1 ms on any link. In micro-dollars, they cost 1 to store and 10 to send; a GET is 0.1
and a PUT 2.
"""

import math
from itertools import combinations

import numpy as np

from geolayer.cluster.topology import parse_topology
from geolayer_coordinator.planner.problem import Items, Links, Problem, Request, Requests

A, B, C, D = range(4)


def topology_text(names, rtts_ms):
    prices = (
        "storage_usd_per_gb_month=1\nget_usd_per_million=0.1\nput_usd_per_million=2\ntransfer_usd_per_gb=10"
    )
    dcs = "".join(f'[[dc]]\nname="{name}"\n' for name in names)
    links = "".join(
        f'[[link]]\nbetween=["{a}","{b}"]\nrtt_ms={rtt}\nmbps=8\n'
        for (a, b), rtt in zip(combinations(names, 2), rtts_ms, strict=True)
    )
    return f"[prices]\n{prices}\n{dcs}{links}"


LINE_TEXT = topology_text("abcd", [20, 150, 190, 120, 160, 40])
LINE = parse_topology(LINE_TEXT)


def masks(*holders):
    """masks("ab", "d") is one item held by a and b, and one by d."""
    return np.array([sum(1 << "abcd".index(dc) for dc in dcs) for dcs in holders], np.uint64)


def spelled(holders):
    return ["".join(name for dc, name in enumerate("abcd") if mask >> dc & 1) for mask in holders.tolist()]


def problem(homes, reads, writes=(), links=(), size=1000, allowed=None, owner=None, **more):
    """On LINE. problem("dc", [(A, [0, 1], 5, 100)]) homes item 0 in d and item 1 in c.

    A request is (origin, items, count, slo_ms, steps), of which the last three are optional. So here a reads
    both items 5 times, with an SLO of 100 ms. A link is a pair of items.
    """
    home = np.array(["abcd".index(dc) for dc in homes])
    items = Items(
        home,
        np.broadcast_to(size, len(home)),
        None if allowed is None else masks(*allowed),
        owner=None if owner is None else np.array(owner),
    )
    joined = Links(*np.array(links).T) if links else Links()
    reads, writes = (Requests.of(Request(*row) for row in rows) for rows in (reads, writes))
    return Problem(LINE, items, reads, writes, joined, **{"count_per_sample": 1.0} | more)


def random_topology(random, dcs):
    rtts_ms = random.integers(1, 28, dcs * (dcs - 1) // 2) * 10
    return parse_topology(topology_text([f"dc{dc}" for dc in range(dcs)], rtts_ms))


def random_problem(seed, dcs=4, items=60, reads=40, restricted=False, steps=False):
    random = np.random.default_rng(seed)
    topology = random_topology(random, dcs)

    def request(most, slos_ms):
        chosen = random.choice(items, random.integers(1, min(most, items) + 1), replace=False)
        order = random.integers(0, 3, len(chosen)) if steps else None
        return Request(
            random.integers(dcs), chosen, random.choice([1, 1, 2, 9]), random.choice(slos_ms), order
        )

    allowed = random.integers(0, 2**dcs, items, np.uint64) if restricted else None
    return Problem(
        topology,
        Items(
            random.integers(0, dcs, items),
            random.integers(0, 3000, items),
            allowed,
            random.integers(0, 3, items),
        ),
        Requests.of(request(6, [60, 150, math.inf]) for _ in range(reads)),
        Requests.of(request(2, [math.inf]) for _ in range(reads)),
        Links(random.integers(0, items, 2 * items), random.integers(0, items, 2 * items)),
    )
