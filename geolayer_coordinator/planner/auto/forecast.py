"""From a log to the demand to come. A placement that is best for the log alone fails on the next reads."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Final

import numpy as np
from scipy.sparse import csr_array, vstack

from geolayer_coordinator.planner.auto.demand import Demand
from geolayer_coordinator.planner.auto.smoothing import octave, repeat_weights, shrink
from geolayer_coordinator.planner.heat import COLD_SAMPLES
from geolayer_coordinator.planner.patterns import number_rows, overlap_hashes, pattern_hashes
from geolayer_coordinator.planner.problem import Flags, Floats, Ints, Masks, Requests, has
from geolayer_coordinator.planner.replay import Replay
from geolayer_coordinator.planner.serving import transfer_ms

RARE_SAMPLES_MAX: Final = 1.5  # an item that a DC has read no more often is known only by its pool
LONE_READS: Final = 1.0  # imagined for each group that is read, at a DC with an average share of new reads
STICKINESS: Final = 0.15  # a copy in place is kept unless it loses by this share of its upkeep


class Forecast:
    """`demand` is the result, and `bundle_of` gives each item's bundle."""

    def __init__(self, replay: Replay) -> None:
        self._problem = problem = replay.problem
        self._costs, self._predict = replay.costs, replay.costs.settings.predict
        self._unit = problem.sample_count
        group = problem.items.group
        self._group = np.zeros(len(problem.items), np.int64) if group is None else group
        created = problem.items.created if self._predict else None
        self._created = np.zeros(len(problem.items), np.bool_) if created is None else created
        self._log, rows = self._distinct_reads()
        self._at_home = replay.run(problem.homes, rows)
        self.bundle_of, self._example = self._bundle()
        self._members = np.bincount(self.bundle_of)
        example = self._example
        self._pool, self._pool_example = number_rows(
            self._group[example], problem.items.home[example], problem.allowed[example]
        )

    def _distinct_reads(self) -> tuple[Requests, Ints]:
        reads = self._problem.reads
        number, rows = number_rows(pattern_hashes(reads), reads.origin)
        count = np.bincount(number, reads.count, len(rows)).astype(np.float64)
        slo_ms = np.full(len(rows), np.inf)
        np.minimum.at(slo_ms, number, reads.slo_ms)
        warm = np.flatnonzero((count > COLD_SAMPLES * self._unit * self._predict) | np.isfinite(slo_ms))
        return replace(reads.take(rows[warm]), count=count[warm], slo_ms=slo_ms[warm]), rows[warm]

    def _bundle(self) -> tuple[Ints, Ints]:
        problem, items = self._problem, len(self._problem.items)
        in_reads, in_writes = overlap_hashes(self._log, items), overlap_hashes(problem.writes, items)
        unread = in_reads == 0
        return number_rows(
            in_reads,
            in_writes,
            self._group.astype(np.int64) * 2 + self._created,
            problem.items.home,
            problem.allowed,
            problem.homes if problem.current is None else problem.current,
            self._degree_stratum * unread,
            octave(problem.items.size_bytes) * unread,
        )

    def _by_bundle(self, by_item: Floats | Ints) -> Floats:
        return np.bincount(self.bundle_of, by_item).astype(np.float64, copy=False)

    @cached_property
    def _degree_stratum(self) -> Ints:
        """Traversals reach a vertex about as often as it has links."""
        links, items = self._problem.links, self._problem.items
        owner = np.arange(len(items)) if items.owner is None else items.owner
        degree = sum(np.bincount(owner[end], minlength=len(items)) for end in (links.source, links.target))
        return self._group.astype(np.int64) * 64 + octave(np.asarray(degree)[owner])

    @cached_property
    def _popularity(self) -> Floats:
        """By bundle: how many distinct reads, from anywhere, are expected to have one of its items."""
        log = self._log
        seen = replace(log, count=np.minimum(log.count / self._unit, 1)).count_by_item(len(self.bundle_of))
        trust, prior = shrink(seen, self._degree_stratum, self._group)
        return self._by_bundle(trust * seen + prior)

    def _upkeep(self) -> Floats:
        """[dc, bundle]: the expected cost of storing and updating a copy, and of bringing it there."""
        problem, costs, items = self._problem, self._costs, self._problem.items
        trust: Floats = np.ones(len(items))
        prior: Floats = np.zeros(len(items))
        if self._predict:
            # What is read more is written more, so items are compared with those read as often.
            read_octave = octave(self._log.count_by_item(len(items)) / self._unit)
            written = problem.writes.count_by_item(len(items)) / self._unit
            trust, prior = shrink(written, self._group.astype(np.int64) * 64 + read_octave, self._group)
        size, home = self._by_bundle(items.size_bytes), items.home[self._example]
        unseen_writes = self._by_bundle(prior * self._unit)
        unseen_bytes = self._by_bundle(prior * self._unit * problem.usual_bytes(problem.writes))
        writes = problem.writes
        trusted, size_written = writes.count[writes.row] * trust[writes.items], problem.moved_bytes(writes)
        writer, bundle = writes.origin[writes.row], self.bundle_of[writes.items]
        upkeep = np.empty((problem.dcs, len(size)))
        for dc in range(problem.dcs):
            each = (costs.put[dc] + size_written * costs.send_per_byte[writer, dc]) * (writer != dc)
            away = home[bundle] != dc
            from_elsewhere = (1 + (away & (writer != dc)).sum()) / (1 + away.sum())
            send = costs.send_per_byte[home, dc]
            upkeep[dc] = size * costs.store_per_byte[dc] + np.bincount(bundle, trusted * each, len(size))
            upkeep[dc] += from_elsewhere * (unseen_writes * costs.put[dc] + unseen_bytes * send)
            if problem.current is not None:
                there = has(problem.current[self._example], dc)
                copying = self._members * costs.put[dc] + size * send
                upkeep[dc] += np.where(there, -STICKINESS * upkeep[dc], copying)
        return upkeep

    @cached_property
    def _reads(self) -> Requests:
        """The distinct reads over bundles. A read has all of a bundle or none of it."""
        log = self._log
        return _keep_entries(
            replace(log, items=self.bundle_of[log.items], steps=None, part_bytes=None),
            self._example[self.bundle_of[log.items]] == log.items,
        )

    @cached_property
    def _samples(self) -> Floats:
        """[dc, bundle]: logged reads."""
        bundles, dcs = len(self._example), range(self._problem.dcs)
        return np.array([self._reads.at(dc).count_by_item(bundles) / self._unit for dc in dcs])

    def _draw_chance(self) -> Floats:
        chance = np.zeros(self._samples.shape, np.float32)
        for dc, samples in enumerate(self._samples):
            # This DC's share of a pool's reads gives each item a prior, which its own reads update.
            share = (np.bincount(self._pool, np.minimum(samples, 2) * self._members) + 0.5) / (
                np.bincount(self._pool, self._popularity) + 1
            )
            prior = share[self._pool] * self._popularity / self._members
            rate = self._members * (samples + 1) * prior / (1 + prior) * (samples <= RARE_SAMPLES_MAX)
            chance[dc] = rate / np.maximum(np.bincount(self._pool, rate), 1e-300)[self._pool]
        return chance

    def _lone_reads(self, new_reads: Requests) -> Floats:
        dcs, group = self._problem.dcs, self._group[self._example]
        new_by_dc = np.bincount(new_reads.origin, new_reads.count, dcs)
        imagined = np.minimum(LONE_READS * self._unit * dcs * new_by_dc / (new_by_dc.sum() or 1), new_by_dc)
        in_group = np.bincount(group, self._popularity)[group]
        is_read = np.bincount(group, self._samples.sum(axis=0))[group] > 0
        return np.outer(imagined, self._popularity * is_read / np.maximum(in_group, 1e-300))

    def _new_reads(self, rows: Ints, count: Floats) -> tuple[Requests, csr_array]:
        """Reads like those in `rows`, whose rare bundles are replaced by pools, and their draws."""
        reads, bundles = replace(self._reads.take(rows), count=count), len(self._example)
        rare = self._samples[reads.origin[reads.row], reads.items] <= RARE_SAMPLES_MAX
        rare &= ~self._created[self._example[reads.items]]
        shape = (len(reads), len(self._pool_example) + len(self._ruled_pools))
        drawn = reads.items[rare]
        draws = csr_array((self._members[drawn] * 1.0, (reads.row[rare], self._pool[drawn])), shape=shape)
        return replace(reads, items=np.where(rare, bundles + self._pool[reads.items], reads.items)), draws

    @cached_property
    def _ruled_pools(self) -> Ints:
        """Those with created items. Each has a rule, and the rules' units follow the pools'."""
        return np.unique(self._pool[self._created[self._example]])

    def _with_rules(self, reads: Requests) -> tuple[Requests, Ints]:
        """The reads with rules in place of created bundles and each unit once, and the rules' ties."""
        first_rule, group = len(self._example) + len(self._pool_example), self._group[self._example]
        stand_in, created = np.arange(first_rule), np.flatnonzero(self._created[self._example])
        stand_in[created] = first_rule + np.searchsorted(self._ruled_pools, self._pool[created])
        shape = (len(reads), first_rule + len(self._ruled_pools))
        needs = csr_array((np.ones(len(reads.items)), (reads.row, stand_in[reads.items])), shape=shape)
        rule, bundle = np.nonzero(group[self._pool_example[self._ruled_pools], None] == group)
        ties = np.array([first_rule + rule, bundle])
        return replace(reads, starts=needs.indptr.astype(np.int64), items=needs.indices), ties

    def _slo_level(self, rounds: Floats) -> Ints:
        problem, log = self._problem, self._log
        by_rtt = np.argsort(problem.topology.rtt_ms, axis=1, kind="stable")
        rtt_ms = np.take_along_axis(problem.topology.rtt_ms, by_rtt, axis=1)[log.origin]
        mbps = np.take_along_axis(problem.topology.mbps, by_rtt, axis=1)[log.origin]
        size_bytes = log.sum_by_request(problem.moved_bytes(log))
        latency_ms = rtt_ms * rounds[:, None] + transfer_ms(size_bytes[:, None], mbps)
        if log.steps is not None:
            settings = self._costs.settings
            latency_ms += (settings.fetch_ms * rounds + settings.fetch_item_ms * np.diff(log.starts))[:, None]
        in_time = latency_ms <= log.slo_ms[:, None]
        level: Ints = np.maximum(np.cumprod(in_time, axis=1).sum(axis=1) - 1, 0)
        return level

    def _spread_further(self) -> float:
        """Association cost for each rank of distance beyond the first, as it is with no copies."""
        first, count = self._costs.settings.lambda_spread, self._log.count * (self._at_home.rounds > 0)
        beyond = np.maximum(self._at_home.association_cost - first, 0) @ count
        return float(beyond / (count.sum() * (self._problem.dcs - 2) or 1)) if self._problem.dcs > 2 else 0.0

    @cached_property
    def demand(self) -> Demand:
        problem, known, example = self._problem, self._reads, self._example
        again, new = repeat_weights(known.count / self._unit)
        if not self._predict:
            again, new = known.count / self._unit, np.zeros(len(known))
        models = np.flatnonzero(new)
        new_reads, draws = self._new_reads(models, new[models] * self._unit)
        recurring = np.flatnonzero((again > 0) | np.isfinite(known.slo_ms))
        old_reads = replace(known, count=again * self._unit).take(recurring)
        reads, rule_ties = self._with_rules(_joined(new_reads, old_reads))
        source = np.concatenate([models, recurring])
        draws = vstack([draws, csr_array((len(recurring), draws.shape[1]))], format="csr")

        size, chance = self._by_bundle(problem.items.size_bytes), self._draw_chance()
        keeping, read_bytes = self._upkeep(), self._by_bundle(problem.read_bytes)
        for dc in range(problem.dcs):
            drawn = ((reads.count * (reads.origin == dc)) @ draws)[self._pool] * chance[dc] / self._members
            expected = reads.at(dc).count_by_item(len(size) + draws.shape[1])[: len(size)] + drawn
            home = problem.items.home[example]
            dearer_get = self._members * (self._costs.get[dc] - self._costs.get[home])
            keeping[dc] -= expected * (read_bytes * self._costs.send_per_byte[home, dc] - dearer_get)

        def by_unit(masks: Masks) -> Masks:
            by_pool = masks[example[self._pool_example]]
            return np.concatenate([masks[example], by_pool, by_pool[self._ruled_pools]])

        rounds = np.maximum(self._at_home.rounds, 1)
        return Demand(
            topology=problem.topology,
            homes=by_unit(problem.homes),
            allowed=by_unit(problem.allowed),
            current=None if problem.current is None else problem.current[example],
            size_bytes=size,
            pool=self._pool,
            rule_ties=rule_ties,
            keeping=keeping,
            lone_reads=self._lone_reads(new_reads),
            draw_chance=chance,
            reads=reads,
            draws=draws,
            rounds=rounds[source],
            slo_level=self._slo_level(rounds)[source],
            promised=len(models) + np.flatnonzero(np.isfinite(known.slo_ms[recurring])),
            spread_first=self._costs.settings.lambda_spread,
            spread_further=self._spread_further(),
        )


def _keep_entries(reads: Requests, kept: Flags) -> Requests:
    return replace(
        reads, starts=np.concatenate([[0], np.cumsum(kept)])[reads.starts], items=reads.items[kept]
    )


def _joined(a: Requests, b: Requests) -> Requests:
    return Requests(
        np.concatenate([a.starts, b.starts[1:] + a.starts[-1]]),
        np.concatenate([a.items, b.items]),
        np.concatenate([a.origin, b.origin]),
        np.concatenate([a.count, b.count]),
        np.concatenate([a.slo_ms, b.slo_ms]),
    )
