"""Between the planner's mask for each item and the nodes' rules and bitmaps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final

import numpy as np

from geolayer.cluster.control import Plan
from geolayer.cluster.items import KIND_MASK, ROOT_KIND
from geolayer.cluster.placement import ItemSet, Rule, holder_masks
from geolayer_coordinator.model import Model
from geolayer_coordinator.planner.problem import Flags, Masks, bit, has

# A rule claims items that do not exist yet. That a DC wants all of a handful says little about those.
RULE_ITEMS_MIN: Final = 16


def copies_of(plan: Plan, dcs: int) -> list[ItemSet]:
    return [ItemSet.from_bytes(data) for data in plan.copies_by_dc or [b""] * dcs]


def expand(model: Model, copies_by_dc: list[ItemSet]) -> Masks:
    """The holders of each item. Nodes apply residency on top of the rules, and so does this."""
    table, items = model.table, model.items
    masks = np.concatenate(
        [holder_masks(copies_by_dc, table.vertex[span], facet) for facet, span in table.by_facet()]
    )
    holders: Masks = bit(items.home) | (masks if items.allowed is None else masks & items.allowed)
    return holders


def compress(model: Model, holders: Masks) -> list[ItemSet]:
    """The inverse of `expand`: a rule wherever a DC holds all that it may of a kind's facet."""
    copies_by_dc = []
    for dc in range(len(model.topology)):
        eligible = model.items.home != dc
        if model.items.allowed is not None:
            eligible &= has(model.items.allowed, dc)
        copies_by_dc.append(_item_set(model, eligible, eligible & has(holders, dc)))
    return copies_by_dc


def everything(dcs: int) -> list[ItemSet]:
    return [ItemSet({Rule()}) for _ in range(dcs)]


def keeping_homes(new: list[ItemSet], old: list[ItemSet], shards: Sequence[int]) -> list[ItemSet]:
    """`new`, with the single items of `shards` that `old` names: those homes could not be planned for."""
    for shard in shards:
        kept = (ItemSet(set(), copies.homed_in(shard).vertices_by_facet) for copies in old)
        new = [a | b for a, b in zip(new, kept, strict=True)]
    return new


def _item_set(model: Model, eligible: Flags, held: Flags) -> ItemSet:
    copies, table = ItemSet(), model.table
    for facet, span in table.by_facet():
        if not held[span].any():
            continue
        kind = table.kind[span]
        held_count = np.bincount(kind[held[span]], minlength=KIND_MASK + 1)
        eligible_count = np.bincount(kind[eligible[span]], minlength=KIND_MASK + 1)
        ruled = (held_count == eligible_count) & (held_count >= RULE_ITEMS_MIN)
        ruled[ROOT_KIND] = False
        copies.rules.update(Rule(code, facet) for code in np.flatnonzero(ruled).tolist())
        if (listed := held[span] & ~ruled[kind]).any():
            copies.add(facet, table.vertex[span][listed])
            copies.vertices_by_facet[facet].run_optimize()
    return copies
