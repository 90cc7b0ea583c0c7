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


class Greeting(msgspec.Struct, frozen=True):
    """What two nodes tell each other before either counts the other as up."""

    protocol: int
    shard: int = 0
    run: str = ""
    # What the sender remembers of the receiver, which shows whether that runs on its latest data.
    store_id: str = ""
    watermark_ts: int = 0
    offset: int = 0
    refusal: str = ""  # why the sender serves no data, if so


class Follow(msgspec.Struct, frozen=True):
    shard: int
    home_store_id: str  # empty on first contact
    offset: int  # 0 on first contact
    wanted: bytes  # an ItemSet that includes all that the follower holds
    # The ItemSet that it does hold, if it asks for the rest of `wanted` to be sent.
    held: bytes | None
    epoch: int
    policy: Policy = Policy()  # of that epoch, which the home may not have heard of yet
    watermark_ts: int = 0
    protocol: int = 1  # which is what a node that does not say speaks


class Update(msgspec.Struct, omit_defaults=True):
    """Applied in the order of the fields; `offset` and `watermark_ts` count once all of it is."""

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


GREET: Final = Method("Greet", Greeting, Greeting)
FOLLOW: Final = Method("Follow", Follow, Update)
