"""Reads the CSV files: items, links between them, and placements."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Final

import numpy as np
import pyarrow as pa

from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.policy import Policy
from geolayer.cluster.topology import Topology
from geolayer.errors import InvalidInput
from geolayer_cli.importing.spellings import read_boolean
from geolayer_cli.planning_files.sheet import Sheet, dc_numbers, unknown_dc
from geolayer_coordinator.planner.patterns import number_rows
from geolayer_coordinator.planner.problem import Flags, Ints, Items, Links, Masks, bit, has

_LIST_MARKS: Final = re.compile(r"[;|,]")


@dataclass(frozen=True)
class ItemFile:
    path: Path
    names: pa.Array
    items: Items
    links: Links  # those that the src and dst columns give

    @cached_property
    def number_by_name(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.names.to_pylist())}

    @property
    def unknown_item(self) -> str:
        return _unknown_item(self.path)


def read_items(path: Path, topology: Topology, policy: Policy, findings: Findings) -> ItemFile:
    sheet = Sheet(path, ("item", "home", "bytes"), findings)
    if not len(sheet):
        raise InvalidInput(f"{path} has a header and no items.")
    names, row = sheet.filled("item"), np.arange(len(sheet))
    sheet.reject("item", sheet.positions("item", names, "") != row, "is listed twice. Keep one of its rows.")
    home, size = sheet.dcs("home", topology), sheet.numbers("bytes", whole=True)
    if size.sum() * len(topology) >= 2**62:
        raise InvalidInput(f"{path}: the items have {size.sum():g} bytes in all, too many to count.")
    src, dst = (sheet.positions(end, names, _unknown_item(path), optional=True) for end in ("src", "dst"))
    sheet.reject("dst", (dst >= 0) & (src < 0), "is an edge's end, but the row has no src. Fill it in.")
    owner = np.where(src < 0, row, src)
    is_index = _flags(sheet, "is_index")
    leaving, arriving = np.flatnonzero((owner != row) & ~is_index), np.flatnonzero(dst >= 0)
    links = Links(np.concatenate([src[leaving], arriving]), np.concatenate([leaving, dst[arriving]]))

    labels = sheet.text("labels").fill_null("").dictionary_encode()
    label_code = labels.indices.to_numpy()
    named_group = sheet.text("group").fill_null("").dictionary_encode().indices.to_numpy()
    group, _ = number_rows(named_group, label_code, owner != row, dst >= 0)
    label_sets = [_split(text) for text in labels.dictionary.to_pylist()]
    allowed = _allowed_by_column(sheet, topology)
    allowed &= _allowed_by_policy(policy, topology, label_sets, label_code[owner], home[owner], path)
    sheet.reject("home", ~has(allowed, home), "is where residency rules forbid this item. Mend one of them.")
    restricted = (np.bitwise_count(allowed) < len(topology)).any()
    created = _flags(sheet, "created")
    items = Items(home, size.astype(np.int64), allowed if restricted else None, group, owner, created)
    return ItemFile(path, names, items, links)


def read_links(path: Path, items: ItemFile, findings: Findings) -> Links:
    """The links of the items file and of this one."""
    sheet = Sheet(path, ("src", "dst"), findings)
    source, target = (sheet.positions(end, items.names, items.unknown_item) for end in ("src", "dst"))
    weight = None
    if sheet.text("count").null_count < len(sheet):
        weight = np.concatenate([np.zeros(len(items.links)), sheet.numbers("count", whole=False)])
    own = items.links
    return Links(np.concatenate([own.source, source]), np.concatenate([own.target, target]), weight)


def read_placement(path: Path, items: ItemFile, topology: Topology, findings: Findings) -> Masks:
    sheet = Sheet(path, ("item", "dc"), findings)
    holders: Masks = bit(items.items.home)
    copied = sheet.positions("item", items.names, items.unknown_item)
    np.bitwise_or.at(holders, copied, bit(sheet.dcs("dc", topology)))
    return holders


def _unknown_item(items_path: Path) -> str:
    return f"is not an item of {items_path}. Add it there, or mend its name."


def _flags(sheet: Sheet, column: str) -> Flags:
    return sheet.by_distinct(column, _is_true, "is neither true nor false.", float) > 0


def _is_true(text: str) -> bool:
    return bool(text) and read_boolean(text)


def _split(text: str) -> list[str]:
    return [part.strip() for part in _LIST_MARKS.split(text) if part.strip()]


def _allowed_by_column(sheet: Sheet, topology: Topology) -> Masks:
    numbers = dc_numbers(topology)

    def mask(text: str) -> int:
        return sum({1 << numbers[name.lower()] for name in _split(text)}) or (1 << len(topology)) - 1

    complaint = "has a name that " + unknown_dc(topology)
    return sheet.by_distinct("stored_in", mask, complaint, np.uint64).astype(np.uint64)


def _allowed_by_policy(
    policy: Policy, topology: Topology, label_sets: list[list[str]], code: Ints, home: Ints, path: Path
) -> Masks:
    """`code`, a position in `label_sets`, and `home` are those of each item's vertex."""
    case, example = number_rows(code, home)
    known = set[str]().union(*(label_sets[code[row]] for row in example))
    if unmatched := [rule.label for rule in policy.residency if not rule.covers(known)]:
        raise InvalidInput(
            f"the policy has a residency rule for {unmatched[0]!r}, but no vertex of {path} has that "
            "label. Give the vertices a `labels` column, or remove the rule."
        )
    masks = [policy.allowed_mask(topology, int(home[row]), label_sets[code[row]]) for row in example]
    return np.array(masks, np.uint64)[case]
