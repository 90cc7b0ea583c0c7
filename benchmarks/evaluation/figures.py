"""The figures that tables and plots draw from a cell's requests. Latency is that of reads, at the client."""

from __future__ import annotations

from collections.abc import Mapping
from statistics import fmean
from typing import Final

import numpy as np
from numpy.typing import NDArray

from benchmarks.evaluation.results import Measured
from benchmarks.evaluation.suite import Cell

Cells = Mapping[Cell, Measured]
_RESAMPLES: Final = 2000


def elapsed_ms(measured: Measured) -> NDArray[np.float64]:
    return np.array([read.elapsed_ms for read in measured.reads])


def mean_ms(measured: Measured) -> float:
    return float(elapsed_ms(measured).mean())


def wan_ms(measured: Measured) -> float:
    return fmean(read.wan_ms for read in measured.reads)


def all_wan_ms(measured: Measured) -> tuple[float, float]:
    """The mean over the further reads too, and half the width of its 95% interval."""
    each_ms = np.array([read.wan_ms for read in measured.reads + measured.further_reads])
    return float(each_ms.mean()), float(1.96 * each_ms.std() / np.sqrt(len(each_ms)))


def slo_met(measured: Measured) -> float:
    return fmean([read.elapsed_ms <= read.slo_ms for read in measured.reads if read.slo_ms] or [1])


def speed_up(ours: Measured, rival: Measured) -> float:
    return mean_ms(rival) / mean_ms(ours)


def speed_up_interval(ours: Measured, rival: Measured) -> tuple[float, float]:
    """95%, by resampling the test reads, each with both of its times."""
    draws = np.random.default_rng(0).integers(len(ours.reads), size=(_RESAMPLES, len(ours.reads)))
    ratios = elapsed_ms(rival)[draws].sum(axis=1) / elapsed_ms(ours)[draws].sum(axis=1)
    low, high = np.quantile(ratios, [0.025, 0.975]).tolist()
    return low, high


def cost_change(ours: Measured, rival: Measured) -> float:
    return ours.modelled.total_usd / rival.modelled.total_usd - 1
