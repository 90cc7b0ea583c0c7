"""Finds equal sets by hashing: reads with the same items, and items in the same reads.

A set's hash is the sum of its members' 64-bit hashes. A collision would merge two patterns or regions,
which can cost a little and break nothing: rules and SLOs are checked on the finished placement.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from geolayer_coordinator.planner.problem import Ints, Masks, Requests


def scramble(values: NDArray[Any]) -> Masks:
    """The finaliser of SplitMix64 (Steele, Lea and Flood)."""
    mixed = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    hashes: Masks = mixed ^ (mixed >> np.uint64(31))
    return hashes


def number_rows(*columns: NDArray[Any]) -> tuple[Ints, Ints]:
    """Number the distinct rows of integer columns. Returns each row's number, and a row for each number."""
    key = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        key = scramble(key + column.astype(np.uint64))
    distinct, number = np.unique(key, return_inverse=True)
    example = np.empty(len(distinct), np.int64)
    example[number] = np.arange(len(key))
    return number, example


def pattern_hashes(reads: Requests) -> Masks:
    """For each read, a hash of its set of items."""
    hashes = np.zeros(len(reads), np.uint64)
    np.add.at(hashes, reads.row, scramble(reads.items))
    return hashes


def overlap_hashes(reads: Requests, items: int) -> Masks:
    """For each item, a hash of the set of reads that have it. Equal hashes make an overlap region."""
    hashes = np.zeros(items, np.uint64)
    np.add.at(hashes, reads.items, scramble(np.arange(len(reads)))[reads.row])
    return hashes
