"""The stream from a home to a DC that holds copies of its items.

The follower says what it wants each time it connects, so a home remembers nothing about followers.
"""

from __future__ import annotations

from typing import Final

import msgspec

from geolayer.cluster.policy import Policy
from geolayer.plumbing.rpc import Method
from geolayer_node.model.graph import Statistics
from geolayer_node.storage.changes import Commit


class Follow(msgspec.Struct, frozen=True):
    shard: int
    home_store_id: str  # empty on first contact
    offset: int  # 0 on first contact
    wanted: bytes  # an ItemSet that includes all that the follower holds
    # The ItemSet that it does hold, if it asks for the rest of `wanted` to be sent.
    held: bytes | None
    epoch: int
    policy: Policy = Policy()  # of that epoch, which the home may not have heard of yet


class Update(msgspec.Struct, omit_defaults=True):
    """Applied atomically, in the order of the fields."""

    offset: int  # where the next update starts
    watermark_ts: int  # all commits up to this time have now been sent
    latest_commit_ts: int
    store_id: str = ""  # in a stream's first update
    starts_over: bool = False  # the log no longer reaches back to the follower: drop all copies
    evicted: list[int] = []  # vertices that residency rules keep from the follower
    commits: list[Commit] = []
    pairs: list[tuple[bytes, bytes]] = []  # whole items, as stored
    horizon_ts: int = 0  # before which `pairs` have no history
    copied_epoch: int | None = None  # everything that was asked for has now been sent
    statistics: Statistics | None = None

    @property
    def has_data(self) -> bool:
        changes = self.starts_over or self.evicted or self.commits or self.pairs
        return bool(changes or self.store_id) or self.copied_epoch is not None


FOLLOW: Final = Method("Follow", Follow, Update)
