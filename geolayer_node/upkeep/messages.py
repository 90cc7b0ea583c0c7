"""What `geolayer backup` and `geolayer verify` ask of each node, at one timestamp."""

from __future__ import annotations

from typing import Final

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.control import Timestamp
from geolayer.cluster.policy import Policy
from geolayer.plumbing.rpc import Empty, Method


class Moment(msgspec.Struct, frozen=True):
    ts: int  # no earlier than any acknowledged write
    storage_format: int
    policy: Policy


class BackupPart(msgspec.Struct, frozen=True, array_like=True):
    """Keys and values of a store in which the data has always been as it was at the timestamp."""

    pairs: list[tuple[bytes, bytes]]
    vertices: int = 0
    edges: int = 0


class Audit(msgspec.Struct, frozen=True):
    """Each edge and index entry must be stated once from each of its two sides, by whichever nodes have them.

    One side adds its hash to a bucket and the other subtracts it, so over all nodes every bucket sums to 0.
    """

    bucket_sums: NDArray[np.uint64]
    vertices: int
    edges: int
    copies: int
    problems: list[str]


class Drill(msgspec.Struct, frozen=True):
    ts: int
    buckets: list[int]


class Statement(msgspec.Struct, frozen=True, array_like=True):
    hashed: int
    sign: int
    complaint: str  # if nothing cancels it


class Statements(msgspec.Struct, frozen=True):
    statements: list[Statement]


MOMENT: Final = Method("Moment", Empty, Moment)
BACKUP: Final = Method("Backup", Timestamp, BackupPart)  # streams
AUDIT: Final = Method("Audit", Timestamp, Audit)
DRILL: Final = Method("Drill", Drill, Statements)
