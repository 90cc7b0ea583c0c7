"""What a transaction's gateway, the node that the client called, exchanges with the homes."""

from __future__ import annotations

from typing import Final, Literal

import msgspec

from geolayer.cluster.items import Ids
from geolayer.plumbing.rpc import Empty, Method
from geolayer_node.storage.changes import Change

ABORTED: Final = 0


class Read(msgspec.Struct, frozen=True, array_like=True):
    """Items of one facet as they were read: records by timestamp, lists by revision, 0 if absent."""

    facet: str
    vertices: Ids
    versions: Ids


class ProbeRead(msgspec.Struct, frozen=True, array_like=True):
    """The ids that an index had under one key."""

    root: int
    facet: str
    key: int
    ids: list[int]


class Assignment(msgspec.Struct, frozen=True, array_like=True):
    """Sets a property of vertices that were not read, so that it conflicts with nothing that came before."""

    key: str
    vertices: Ids
    packed_values: bytes  # a list; None removes the property


class Receipt(msgspec.Struct, frozen=True, array_like=True):
    """Written with a transaction, so that its request id cannot be applied again."""

    request_id: str
    fingerprint: bytes = b""  # of the request; empty if the id was settled as never applied
    result: bytes | None = b""  # None if residency rules keep it from this DC
    ts: int = 0
    counters: dict[str, int] = {}  # the update counters, for a repeat


class Proposal(msgspec.Struct, array_like=True):
    """One home's part of a transaction."""

    transaction: str = ""
    gateway: int = 0
    first_tried_ts: int = 0  # kept across retries, so that a transaction gains priority with age
    reads: list[Read] = []
    probes: list[ProbeRead] = []
    changes: list[Change] = []
    receipt: Receipt | None = None
    assignments: list[Assignment] = []  # the home turns them into changes
    reserve_us: int = 0  # if this attempt fails, how long to keep younger rivals off for the next
    # Claims, by facet and hash, whose holders' values the gateway has read and found to differ.
    compared_keys: list[tuple[str, int]] = []
    begun_ts: int = 0  # of this attempt, by the gateway's clock

    @property
    def seniority(self) -> tuple[int, int]:
        """The same for all attempts of a transaction. Lower is older."""
        return self.first_tried_ts, self.gateway


class Vote(msgspec.Struct, frozen=True, array_like=True):
    kind: Literal["yes", "stale", "busy", "repeat", "key taken"]
    ts: int = 0  # yes: the commit may be no earlier; key taken: by then it was
    receipt: Receipt | None = None  # repeat: the first outcome
    blocking_gateway: int = 0  # busy: whose transaction is in the way
    blocker_is_older: bool = False
    taken: tuple[str, int] = ("", 0)  # key taken: the facet and the value's hash


class Decision(msgspec.Struct, frozen=True, array_like=True):
    transaction: str
    commit_ts: int  # or ABORTED


class Inquiry(msgspec.Struct, frozen=True):
    transaction: str
    begun_ts: int = 0


class Verdict(msgspec.Struct, frozen=True):
    decision: Decision | None  # None while the gateway is still deciding


PREPARE: Final = Method("Prepare", Proposal, Vote)
DECIDE: Final = Method("Decide", Decision, Empty)
INQUIRE: Final = Method("Inquire", Inquiry, Verdict)
