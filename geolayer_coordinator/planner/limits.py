"""Holds a finished placement to the caps and the SLOs, and explains the SLOs that it misses."""

from __future__ import annotations

import math
from typing import Final, Literal

import msgspec
import numpy as np

from geolayer_coordinator.planner.costs import Costs
from geolayer_coordinator.planner.problem import Floats, Ints, Masks, Problem, Requests, bit, has
from geolayer_coordinator.planner.replay import Replay

_REPAIRS_MAX: Final = 8  # a new copy can reroute other reads, so repairs are checked again

Cause = Literal["residency", "cap", "strategy"]


class UnmetSlo(msgspec.Struct, frozen=True):
    read: int  # its row in `Problem.reads`
    origin: str
    slo_ms: float
    latency_ms: float
    cause: Cause
    reason: str


class Caps:
    """The bytes of copies that each DC, and all together, may hold beyond the homes."""

    def __init__(self, costs: Costs) -> None:
        self._problem = problem = costs.problem
        settings, size = costs.settings, problem.items.size_bytes
        home_bytes = np.bincount(problem.items.home, size, problem.dcs)
        limits = np.array([settings.bytes_max(name) for name in problem.topology.names], np.float64)
        self.overfull = [problem.topology.names[dc] for dc in np.flatnonzero(home_bytes > limits)]
        self.by_dc: Floats = np.maximum(limits - home_bytes, 0)
        self.total = math.inf if settings.copies_max is None else (settings.copies_max - 1) * home_bytes.sum()

    @property
    def any(self) -> bool:
        return bool(self.total < math.inf or np.isfinite(self.by_dc).any())

    def used(self, holders: Masks) -> Floats:
        copies, size = holders & ~self._problem.homes, self._problem.items.size_bytes
        return np.array([size.sum(where=has(copies, dc), dtype=np.float64) for dc in range(len(self.by_dc))])

    def admit(self, holders: Masks) -> bool:
        if not self.any:
            return True
        used = self.used(holders)
        return bool(used.sum() <= self.total and (used <= self.by_dc).all())

    def trim(self, holders: Masks, protected: Masks | None = None) -> Masks:
        """Drop the copies with the fewest reads per byte until the caps hold, `protected` ones last."""
        if self.admit(holders):
            return holders
        problem, size = self._problem, self._problem.items.size_bytes
        everywhere = problem.reads.count_by_item(len(size)) + problem.sample_count
        candidates = []
        for dc in range(problem.dcs):
            items = np.flatnonzero(has(holders & ~problem.homes, dc))
            reads = problem.reads.at(dc).count_by_item(len(size)) + everywhere / problem.dcs
            worth = np.log(reads[items] / np.maximum(size[items], 1))
            if protected is not None:
                worth += 1e3 * has(protected[items], dc)
            kept = _most_worth(worth, size[items], self.by_dc[dc])
            candidates.append((items[kept], worth[kept], np.full(len(kept), dc)))
        items, worth, dcs = map(np.concatenate, zip(*candidates, strict=True))
        kept = _most_worth(worth, size[items], self.total)
        trimmed = problem.homes.copy()
        np.bitwise_or.at(trimmed, items[kept], bit(dcs[kept]))
        return trimmed


def _most_worth(worth: Floats, size_bytes: Ints, room_bytes: float) -> Ints:
    order = np.argsort(-worth, kind="stable")
    return order[np.cumsum(size_bytes[order]) <= room_bytes]


def late_reads(replay: Replay, holders: Masks) -> Ints:
    slo_ms = replay.problem.reads.slo_ms
    rows = np.flatnonzero(np.isfinite(slo_ms))
    return rows[replay.run(holders, rows).latency_ms > slo_ms[rows]]


def meet_slos(replay: Replay, holders: Masks, caps: Caps) -> Masks:
    """Bring the items of late reads as near as residency allows, as far as that helps and the caps admit."""
    problem = replay.problem
    holders, protected = caps.trim(holders), np.zeros_like(holders)
    best, fewest_late = holders, math.inf
    for _ in range(_REPAIRS_MAX):
        late = late_reads(replay, holders)
        if (missed := problem.reads.count[late].sum() + len(late) * 1e-9) < fewest_late:
            best, fewest_late = holders, missed  # under a cap, a repair can displace more than it mends
        if problem.items.allowed is not None:
            helped = replay.run(holders | _nearest_allowed(problem, problem.reads.take(late)), late)
            late = late[helped.latency_ms <= problem.reads.slo_ms[late]]
        needed = _nearest_allowed(problem, problem.reads.take(late))
        if not (needed & ~protected & ~holders).any():
            break
        protected |= needed
        holders = caps.trim(holders | protected, protected)
    return best


def _nearest_allowed(problem: Problem, reads: Requests) -> Masks:
    masks = np.zeros(len(problem.items), np.uint64)
    for origin in np.unique(reads.origin).tolist():
        items = reads.at(origin).items
        for dc in np.argsort(problem.topology.rtt_ms[origin], kind="stable").tolist():
            allowed = has(problem.allowed[items], dc)
            masks[items[allowed]] |= bit(dc)
            items = items[~allowed]
    return masks


def explain_unmet(replay: Replay, latency_ms: Floats, cause: Cause, reason: str) -> list[UnmetSlo]:
    """The late reads. `cause` and `reason` are for those that residency would let be in time."""
    problem, reads = replay.problem, replay.problem.reads
    late = np.flatnonzero(latency_ms > reads.slo_ms)
    best_ms = replay.run(problem.allowed, late).latency_ms
    unmet = []
    for row, floor_ms in zip(late.tolist(), best_ms.tolist(), strict=True):
        origin, slo_ms = problem.topology.names[reads.origin[row]], float(reads.slo_ms[row])
        miss = UnmetSlo(row, origin, slo_ms, float(latency_ms[row]), cause, reason)
        if floor_ms > slo_ms:
            held_back = f"residency rules keep some of its items {floor_ms:.0f} ms from {origin}"
            miss = msgspec.structs.replace(miss, cause="residency", reason=held_back)
        unmet.append(miss)
    return unmet
