"""Plays a trace's reads against a placement, and says what each waited for and cost.

Without steps a read is one round, as in the paper: it waits for the slowest of the DCs that serve it.
With steps, each step that lacks an item is a round. A DC that serves an item also delivers, in that round,
the later items that it holds and can reach from it through items that it holds.
Such reads come from nodes, so their messages also take the time that nodes need to serve them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geolayer_coordinator.planner.costs import Costs
from geolayer_coordinator.planner.problem import Floats, Ints, Masks, Problem, Requests, bit, has, spans
from geolayer_coordinator.planner.serving import Router, transfer_ms
from geolayer_coordinator.planner.traversal import find_parents


@dataclass(frozen=True)
class Outcome:
    """One value for each read, for one execution of it."""

    latency_ms: Floats
    rounds: Floats
    wan_bytes: Floats
    read_cost: Floats
    association_cost: Floats


@dataclass(frozen=True)
class Replay:
    costs: Costs
    router: Router

    @property
    def problem(self) -> Problem:
        return self.costs.problem

    @cached_property
    def parents(self) -> Ints:
        return find_parents(self.problem, self.problem.reads)

    def run(self, holders: Masks, rows: Ints | None = None) -> Outcome:
        """The outcome of the problem's reads, or of those in `rows`."""
        reads = self.problem.reads
        rows = np.arange(len(reads)) if rows is None else rows
        table = np.zeros((5, len(rows)))
        for origin in np.unique(reads.origin[rows]).tolist():
            chosen = np.flatnonzero(reads.origin[rows] == origin)
            table[:, chosen] = self._run_at(origin, holders, rows[chosen])
        return Outcome(*table)

    def _run_at(self, origin: int, holders: Masks, rows: Ints) -> list[Floats]:
        topology, costs, settings = self.problem.topology, self.costs, self.costs.settings
        reads = self.problem.reads.take(rows)
        size = self.problem.moved_bytes(reads)
        server, step = self._serve(origin, reads, holders[reads.items], size, rows)
        remote = np.flatnonzero(server != origin)
        steps = int(step.max(initial=0)) + 1
        # A message is what one DC sends in one round of one read. They come out sorted by read and round.
        keys = (reads.row[remote] * steps + step[remote]) * len(topology) + server[remote]
        messages, sent_bytes = _sum_by_key(keys, size[remote])
        round_of, sender = np.divmod(messages, len(topology))
        message_ms = topology.rtt_ms[origin, sender] + transfer_ms(sent_bytes, topology.mbps[origin, sender])
        if reads.steps is not None:
            _, sent_items = _sum_by_key(keys, np.ones(len(keys), np.int64))
            message_ms += settings.fetch_ms + settings.fetch_item_ms * sent_items
        firsts = np.flatnonzero(np.diff(round_of, prepend=-1))
        slowest_ms, fastest_ms = (pick.reduceat(message_ms, firsts) for pick in (np.maximum, np.minimum))

        def by_read(rounds: Ints, values: Floats | None) -> Floats:
            return np.bincount(rounds // steps, values, len(reads)).astype(np.float64)

        used = np.zeros(len(reads), np.uint64)
        np.bitwise_or.at(used, round_of // steps, bit(sender))
        dcs_used = np.bitwise_count(used) + (reads.sum_by_request(server == origin) > 0)
        skew = by_read(round_of[firsts], (slowest_ms - fastest_ms) / fastest_ms)
        sending = by_read(round_of, sent_bytes * costs.send_per_byte[sender, origin])
        return [
            by_read(round_of[firsts], slowest_ms),
            by_read(round_of[firsts], None),
            by_read(round_of, sent_bytes),
            reads.sum_by_request(costs.get[server]) + sending,
            settings.lambda_spread * np.maximum(dcs_used - 1.0, 0) + settings.lambda_skew * skew,
        ]

    def _serve(self, origin: int, reads: Requests, masks: Masks, size: Ints, rows: Ints) -> tuple[Ints, Ints]:
        """For each entry, the DC that it comes from and the step whose round brings it."""
        server = np.full(len(masks), origin)
        arrival = np.zeros(len(masks), np.int64)
        local = has(masks, origin)

        def fetch(entries: Ints) -> None:
            row = reads.row[entries]
            server[entries] = self.router.route(origin, row, masks[entries], size[entries], reads.slo_ms)

        if reads.steps is None or local.all():
            fetch(np.flatnonzero(~local))
            return server, arrival
        entries, _ = spans(self.problem.reads.starts, rows)
        parents = self.parents[entries]
        parents = np.where(parents < 0, -1, parents - entries + np.arange(len(entries)))
        passed_by = np.full(len(masks) + 1, origin)  # the remote DC whose traversal came through; [-1]: none
        order = np.argsort(reads.steps, kind="stable")
        for rank, asked in enumerate(np.split(order, np.flatnonzero(np.diff(reads.steps[order])) + 1)):
            carrier = passed_by[parents[asked]]
            carried = (carrier != origin) & has(masks[asked], carrier)
            passed_by[asked[carried]] = carrier[carried]
            arrival[asked] = np.where(carried, arrival[parents[asked]], rank)
            server[asked] = np.where(carried & ~local[asked], carrier, origin)
            missing = asked[~carried & ~local[asked]]
            fetch(missing)
            passed_by[missing] = server[missing]
        return server, arrival


def _sum_by_key(keys: Ints, values: Ints) -> tuple[Ints, Floats]:
    if keys.max(initial=0) <= 8 * len(keys):
        present = np.flatnonzero(np.bincount(keys))
        return present, np.bincount(keys, values)[present].astype(np.float64)
    present, which = np.unique(keys, return_inverse=True)
    return present, np.bincount(which, values).astype(np.float64)
