"""Draws simulated users from a workload. What is popular stays the same; each seed draws other requests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final

import numpy as np

from geolayer.cluster.items import shard_of
from geolayer.errors import InvalidInput
from geolayer.values import Value
from geolayer_cli.demo.driver import Statement, User
from geolayer_cli.demo.workloads import Workload
from geolayer_cli.target import Target

ZIPF_EXPONENT: Final = 1.1
USERS_PER_DC: Final = 12
_FRESH_KEYS: Final = (2**61, 2**62)


class Ranking:
    """Keys in a random order, in which they are drawn by Zipf's law."""

    def __init__(
        self, keys: Sequence[Value], random: np.random.Generator, exponent: float = ZIPF_EXPONENT
    ) -> None:
        self._keys, self._order = keys, random.permutation(len(keys))
        self._cumulative = np.cumsum(np.arange(1.0, len(keys) + 1) ** -exponent)

    def draw(self, random: np.random.Generator) -> Value:
        rank = np.searchsorted(self._cumulative, random.random() * self._cumulative[-1])
        return self._keys[int(self._order[rank])]


class Population:
    def __init__(self, target: Target, workload: Workload, exponent: float = ZIPF_EXPONENT) -> None:
        """Reads the keys from the cluster, which logs that read like any other."""
        self._workload, self._dcs = workload, target.topology.names
        with target.connect(self._dcs[0]) as db:
            found = sorted(
                (row[0], shard_of(row[1])) for row in db.query(workload.keys_query, timeout=120).rows
            )
        if not found:
            raise InvalidInput(
                f"the graph has no vertex to start from: `{workload.keys_query}` gives no rows."
            )
        keys, random = [key for key, _ in found], np.random.default_rng(0)
        self._worldwide = Ranking(keys, random, exponent)
        self._regional = [Ranking(keys, random, exponent) for _ in self._dcs]
        self._own = [
            Ranking([key for key, home in found if home == dc] or keys, random, exponent)
            for dc in range(len(self._dcs))
        ]

    def users(self, seconds: float, statements_per_s: float, seed: int) -> list[User]:
        """Users in every DC, whose statements together arrive at random at about that rate."""
        random = np.random.default_rng(seed)
        each = statements_per_s * seconds / (len(self._dcs) * USERS_PER_DC)
        return [
            User(name, [self._statement(dc, at_s, random) for at_s in _arrivals(each, seconds, random)])
            for dc, name in enumerate(self._dcs)
            for _ in range(USERS_PER_DC)
        ]

    def _statement(self, dc: int, at_s: float, random: np.random.Generator) -> Statement:
        templates = self._workload.templates
        template = templates[random.choice(len(templates), p=[template.share for template in templates])]
        fashion = self._worldwide if random.random() < 0.5 else self._regional[dc]
        params = {
            "own": self._own[dc].draw(random),
            "any": fashion.draw(random),
            "number": int(random.integers(1, 1000)),
            "fresh": int(random.integers(*_FRESH_KEYS)),
        }
        return Statement(template.name, template.text, params, at_s, template.is_write, template.slo_ms)


def _arrivals(expected: float, seconds: float, random: np.random.Generator) -> list[float]:
    return sorted(random.uniform(0, seconds, random.poisson(expected)).tolist())
