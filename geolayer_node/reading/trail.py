"""The items that one statement has asked for, step by step, for the access log."""

from __future__ import annotations

from collections.abc import Collection
from typing import Final

import numpy as np

from geolayer.cluster.control import Touched
from geolayer.cluster.items import Ids
from geolayer_node.reading.access_log import IDS_PER_ARRAY
from geolayer_node.storage.lists import Targets

TOUCHED_IDS_MAX: Final = 1_000_000  # a longer statement's later steps are not logged
_HEAD_BYTES, _ENTRY_BYTES = 32, 16  # of a fetched list, leaving out edges' properties

Touch = Touched


class Trail:
    def __init__(self, is_kept: bool) -> None:
        self.touched: list[Touched] = []
        self._room = TOUCHED_IDS_MAX if is_kept else 0
        self._step = 0

    @property
    def is_kept(self) -> bool:
        return self._room > 0

    def touch(
        self,
        facet: str,
        vertices: Collection[int] | Ids,
        limit: int | None = None,
        targets: Targets | None = None,
    ) -> None:
        """`limit` and `targets` say that only part of each list is needed."""
        if not (self.is_kept and len(vertices)):
            return
        ids = vertices if isinstance(vertices, np.ndarray) else np.fromiter(vertices, np.int64)
        entries = sum(map(len, targets.values())) // len(targets) if targets else limit
        part_bytes = 0 if entries is None else _HEAD_BYTES + _ENTRY_BYTES * entries
        self.touched.append(Touched(self._step, facet, ids, part_bytes))
        self._room -= len(ids) + IDS_PER_ARRAY

    def end_step(self) -> None:
        """What is touched from now on had to wait for what was touched so far."""
        self._step += 1
