"""Recent latency as the nodes measured it, for the dashboard and the metrics."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.control import Access
from geolayer_coordinator.api import Traffic

WINDOW_S: Final = 30.0
BUCKET_S: Final = 5
_BUCKETS_KEPT: Final = 360
_ROW: Final = np.dtype(
    [
        ("dc", np.int8),
        ("is_write", np.bool_),
        ("is_local", np.bool_),
        ("weight", np.float64),
        ("elapsed_ms", np.float64),
        ("slo_ms", np.float64),
        ("unix_s", np.float64),
    ]
)


@dataclass
class _Bucket:
    unix_s: int
    reads: float = 0.0
    total_ms: float = 0.0


class TrafficMeter:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._rows = np.zeros(0, _ROW)
        self._buckets: deque[_Bucket] = deque(maxlen=_BUCKETS_KEPT)

    def add(self, logged: Sequence[tuple[int, Access]]) -> None:
        rows = np.array(
            [
                (
                    dc,
                    each.op == "write",
                    not each.wan_rounds,
                    each.weight,
                    each.elapsed_ms,
                    each.slo_ms,
                    each.unix_s,
                )
                for dc, each in logged
            ],
            _ROW,
        )
        reads, bucket_s = rows[~rows["is_write"]], int(time.time()) // BUCKET_S * BUCKET_S
        with self._lock:
            self._rows = _within_window(np.concatenate([self._rows, rows]))
            if len(reads):
                if not self._buckets or self._buckets[-1].unix_s != bucket_s:
                    self._buckets.append(_Bucket(bucket_s))
                self._buckets[-1].reads += float(reads["weight"].sum())
                self._buckets[-1].total_ms += float(reads["weight"] @ reads["elapsed_ms"])

    def recent(self, dc: int | None = None) -> Traffic:
        """Over the last `WINDOW_S`, at one DC or at all."""
        rows = _within_window(self._rows)
        rows = rows if dc is None else rows[rows["dc"] == dc]
        reads, writes = rows[~rows["is_write"]], rows[rows["is_write"]]
        bounded = reads[reads["slo_ms"] > 0]
        return Traffic(
            reads_per_s=float(reads["weight"].sum()) / WINDOW_S,
            writes_per_s=float(writes["weight"].sum()) / WINDOW_S,
            read_mean_ms=_mean(reads["elapsed_ms"], reads),
            read_p99_ms=_p99(reads),
            local_share=_mean(reads["is_local"], reads),
            slo_met=_mean(bounded["elapsed_ms"] <= bounded["slo_ms"], bounded),
        )

    def timeline(self) -> list[tuple[int, float]]:
        """The start and the mean read latency of each `BUCKET_S` that had reads."""
        with self._lock:
            return [(bucket.unix_s, bucket.total_ms / bucket.reads) for bucket in self._buckets]


def _within_window(rows: NDArray[np.void]) -> NDArray[np.void]:
    return rows.compress(np.abs(rows["unix_s"] - time.time()) <= WINDOW_S)


def _mean(values: NDArray[np.generic], rows: NDArray[np.void]) -> float | None:
    return float(np.average(values.astype(np.float64), weights=rows["weight"])) if len(rows) else None


def _p99(rows: NDArray[np.void]) -> float | None:
    if not len(rows):
        return None
    return float(np.quantile(rows["elapsed_ms"], 0.99, weights=rows["weight"], method="inverted_cdf"))
