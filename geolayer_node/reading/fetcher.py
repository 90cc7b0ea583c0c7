"""Brings items from other DCs: chooses who serves each, asks all at once, and falls back to the homes."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import INDEX, MEMBERS, SHARD_SHIFT, Ids
from geolayer.cluster.placement import holder_masks
from geolayer.cluster.routing import route
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.rota import step_aside
from geolayer_node.peers.peers import WanUsage
from geolayer_node.reading.kept import Kept
from geolayer_node.reading.local_view import LocalView
from geolayer_node.reading.messages import FETCH, Fetch, Fetched, Want
from geolayer_node.reading.residency import without_barred
from geolayer_node.reading.snapshot import Rewind, Snapshot
from geolayer_node.reading.sources import Sources
from geolayer_node.replication.feeds import IDLE_BEAT_S
from geolayer_node.shard.clock import US_PER_S
from geolayer_node.storage.records import LATEST_TS

# Other holders may have heard from a lost home one beat less recently than this DC did.
_REWIND_SLACK_US: Final = int(1.5 * IDLE_BEAT_S * US_PER_S)
_DECODED_BYTES_PER_WIRE_BYTE: Final = 4
_LARGE_FETCH_ITEMS: Final = 2048
_ONE: Final = np.uint64(1)

Masks = NDArray[np.uint64]


class Fetcher:
    def __init__(
        self,
        sources: Sources,
        snapshot: Snapshot,
        view: LocalView,
        budget: Budget,
        usage: WanUsage,
        slo_ms: float,
    ) -> None:
        self._sources, self._snapshot, self._budget, self._usage = sources, snapshot, budget, usage
        self._view, self._slo_ms = view, slo_ms or None
        self._routes = sources.tables.routes
        self._lost_but_copied: set[int] = set()
        self.latest_commit_ts = 0
        self.is_overtaken = False  # a record that was fetched is known to have changed since the snapshot
        self.may_rewind = True  # until rows have been sent

    def fetch(self, wants: list[Want], kept: Kept) -> None:
        """Add to `kept` until it lacks nothing of `wants`."""
        masks = [self._holders(want) for want in wants]
        is_first = True
        while wants:
            servers = self._choose(wants, masks, is_first)
            # The others may have heard from a home less recently than this DC, and yet have missed nothing.
            quiet = self._sources.copies.quiet_since(self._snapshot.copies_from_ts)
            snapshot = replace(self._snapshot, quiet_since_ts=quiet)
            requests = {
                dc: Fetch(self._sources.shard.number, snapshot, _share(wants, servers, dc))
                for dc in np.unique(np.concatenate(servers)).tolist()
            }
            for reply in self._ask(requests, impatient=is_first):
                kept.absorb(reply, probed_facet=wants[0].facet)
            still_wanted, masks_left = [], []
            for want, mask, server in zip(wants, masks, servers, strict=True):
                if (missing := kept.lacks(want)).any():
                    still_wanted.append(want.where(missing))
                    masks_left.append((mask & ~_bits(server) | _bits(want.vertices >> SHARD_SHIFT))[missing])
            wants, masks, is_first = still_wanted, masks_left, False

    def _ask(self, requests: dict[int, Fetch], impatient: bool) -> list[Fetched]:
        large = [dc for dc, request in requests.items() if any(map(_is_large, request.wants))]
        replies = self._sources.peers.ask_all(
            FETCH, requests, self._budget, self._usage, impatient=impatient, large=large
        )
        for part in self._usage.rounds[-1]:
            self._budget.charge(part.size_bytes * _DECODED_BYTES_PER_WIRE_BYTE)
            if reply := replies.get(part.shard):
                part.items = reply.item_count()
                self.latest_commit_ts = max(self.latest_commit_ts, reply.latest_commit_ts)
                self.is_overtaken |= reply.is_overtaken
        if not replies:
            step_aside()
            time.sleep(0.02)  # a peer that sends heartbeats but refuses calls must not make this spin
        return list(replies.values())

    def _holders(self, want: Want) -> Masks:
        if not self._snapshot.uses_copies:
            return _bits(want.vertices >> SHARD_SHIFT)
        masks = holder_masks(self._routes.copies_by_dc, want.vertices, want.facet)
        if (policy := self._sources.tables.policy).residency:
            reader, topology = self._sources.shard.number, self._routes.topology
            return without_barred(masks, want.vertices, policy, topology, self._view, reader)
        return masks

    def _choose(self, wants: list[Want], masks_by_want: list[Masks], is_first: bool) -> list[Ids]:
        peers, routes = self._sources.peers, self._routes
        homes = np.concatenate([want.vertices for want in wants]) >> SHARD_SHIFT
        masks = np.concatenate(masks_by_want)
        reachable = np.uint64(sum(1 << dc for dc in peers if peers.reachable(dc)))
        home_is_up = _bits(homes) & reachable != 0
        if not home_is_up.all():
            self._lost_but_copied.update(homes[~home_is_up & (masks != _bits(homes))].tolist())
            self._lost_but_copied.update(self._homes_without(wants))
            self._rewind_if_useful(self._lost_but_copied.intersection(homes[~home_is_up].tolist()), is_first)
        masks = masks & reachable
        # A copy that failed to serve suggests that the others would too, so the second try is the home.
        to_home = (masks == 0) | (home_is_up & (not is_first))
        masks = np.where(to_home, _bits(homes), masks)
        peers.await_reachable(np.unique(homes[to_home & ~home_is_up]).tolist(), self._budget)
        servers = route(
            routes.mode, routes.topology, routes.layers, self._sources.shard.number, masks, self._slo_ms
        )
        return np.split(servers.astype(np.int64), np.cumsum([len(want.vertices) for want in wants])[:-1])

    def _homes_without(self, wants: list[Want]) -> Iterator[int]:
        """Homes whose root, as copied here, shows that they had no such label or index."""
        for want in wants:
            if want.facet[:1] in (MEMBERS, INDEX):
                for root, (_, record) in self._sources.shard.store.records(
                    want.vertices.tolist(), LATEST_TS
                ).items():
                    if record and want.facet not in record.facets:
                        yield root >> SHARD_SHIFT

    def _rewind_if_useful(self, lost_homes: set[int], is_first: bool) -> None:
        """Go back to when lost homes were last heard; and a little further, if a copy still falls short."""
        if not (lost_homes and self.may_rewind):
            return
        streams = self._sources.streams
        heard_ts = min(map(streams.watermark_ts, lost_homes))
        ts = max(
            heard_ts - _REWIND_SLACK_US, self._snapshot.earliest_ts, self._sources.shard.oldest_readable_ts()
        )
        if ts > heard_ts:
            return
        if self._snapshot.ts > heard_ts:
            raise Rewind(max(ts, min(heard_ts, streams.latest_commit_ts())))
        if self._snapshot.ts > ts and not is_first:
            raise Rewind(ts)


def _is_large(want: Want) -> bool:
    return len(want.vertices) > _LARGE_FETCH_ITEMS or (want.facet[:1] == MEMBERS and want.limit is None)


def _bits(dcs: Ids) -> Masks:
    return _ONE << dcs.astype(np.uint64)


def _share(wants: list[Want], servers: list[Ids], dc: int) -> list[Want]:
    return [want.where(server == dc) for want, server in zip(wants, servers, strict=True) if dc in server]
