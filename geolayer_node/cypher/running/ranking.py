"""Numbers and ranks Python objects in strides, since one call into C holds the GIL until it returns."""

from __future__ import annotations

import random
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import count
from typing import Any, Final

import numpy as np

from geolayer.cluster.items import Ids
from geolayer.plumbing.budget import Budget

STRIDE: Final = 1 << 14  # sorting this many strings takes a few milliseconds
_SAMPLES_PER_BUCKET: Final = 16


def strides(values: Sequence[Any], budget: Budget) -> Iterator[Sequence[Any]]:
    for start in range(0, len(values), STRIDE):
        budget.check()
        yield values[start : start + STRIDE]


def _mapped(number_of: Callable[[Any], int], keys: Sequence[Any], budget: Budget) -> Ids:
    parts = [np.fromiter(map(number_of, some), np.int64, len(some)) for some in strides(keys, budget)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def numbered(keys: Sequence[Hashable], budget: Budget) -> tuple[Ids, list[Any]]:
    """Each key's position among the distinct ones, and those in order of appearance. There must be some."""
    numbers: dict[Hashable, int] = defaultdict(count().__next__)
    return _mapped(numbers.__getitem__, keys, budget), list(numbers)


def ranked(distinct: list[Any], budget: Budget) -> Ids:
    """Where each key would stand if they were sorted."""
    ranks, done = np.empty(len(distinct), np.int64), 0
    for positions in _buckets(distinct, budget):
        budget.check()
        positions.sort(key=distinct.__getitem__)
        ranks[positions] = np.arange(done, done + len(positions))
        done += len(positions)
    return ranks


def _buckets(distinct: list[Any], budget: Budget) -> Iterator[list[int]]:
    """Positions of the keys, about half a stride at a time, with lower keys in earlier buckets."""
    if len(distinct) <= STRIDE:
        yield list(range(len(distinct)))
        return
    bucket_count = 2 * len(distinct) // STRIDE
    sample = sorted(random.choices(distinct, k=bucket_count * _SAMPLES_PER_BUCKET))
    bounds = sample[_SAMPLES_PER_BUCKET::_SAMPLES_PER_BUCKET]
    buckets = _mapped(partial(bisect_left, bounds), distinct, budget)
    for positions in np.split(buckets.argsort(kind="stable"), np.bincount(buckets).cumsum()[:-1]):
        yield positions.tolist()
