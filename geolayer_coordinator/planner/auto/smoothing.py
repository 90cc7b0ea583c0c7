"""Empirical Bayes: what a short log says about rates, those of things that it never saw included."""

from __future__ import annotations

from typing import Final

import numpy as np

from geolayer_coordinator.planner.problem import Floats, Ints

_SHAPES: Final = np.geomspace(0.02, 4.0, 24)
_UNSEEN_GROUP_EVENTS: Final = 0.1  # expected in a whole group that the log has nothing on


def shrink(samples: Floats, stratum: Ints, group: Ints) -> tuple[Floats, Floats]:
    """Returns `trust` and `prior`, such that an item's expected count is `trust * samples + prior`.

    Counts are Poisson, with rates that are gamma-distributed within a stratum. The gamma's shape is the one
    that gives the observed share of zeros. Strata lie within groups, and small ones lean on their group.
    """
    if not samples.any():
        return np.zeros(len(samples)), np.zeros(len(samples))
    group_mean = (np.bincount(group, samples) + _UNSEEN_GROUP_EVENTS) / np.maximum(np.bincount(group), 1)
    members = np.maximum(np.bincount(stratum), 1)
    expected = np.ones(len(members))
    expected[stratum] = group_mean[group]
    total = np.bincount(stratum, samples)
    mean = (total + 0.5) / (members + 0.5 / expected)
    # One repeat is imagined, so that a stratum with a few lone events is not taken to be uniform.
    seen = np.bincount(stratum, np.minimum(samples, 1.0)) * total / (total + 1)
    seen_by_shape = members[:, None] * (1 - (1 + (total / members)[:, None] / _SHAPES) ** -_SHAPES)
    shape = _SHAPES[np.abs(seen_by_shape - seen[:, None]).argmin(axis=1)]
    trust = mean / (mean + shape)
    return trust[stratum], ((1 - trust) * mean)[stratum]


def repeat_weights(samples: Floats) -> tuple[Floats, Floats]:
    """Good-Turing: for each distinct read, how often it will recur, and how many new reads it stands for.

    Reads seen once stand for the new ones. The others give up as much as those will recur.
    """
    once, twice = samples < 1.5, (samples >= 1.5) & (samples < 2.5)
    recurring = min(samples[twice].sum(), 0.5 * samples[once].sum())
    again = np.where(
        once,
        samples * recurring / (samples[once].sum() or 1),
        samples - min(recurring / max((~once).sum(), 1), 1.0),
    )
    return again, samples * once


def octave(values: Floats | Ints) -> Ints:
    """0 for 0, then one more for each doubling."""
    return np.asarray(np.ceil(np.log2(1.0 + values)), np.int64)
