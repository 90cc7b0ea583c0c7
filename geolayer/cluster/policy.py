"""Users' rules on where data may be stored and where new vertices are homed."""

from __future__ import annotations

import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TypeVar

import msgspec

from geolayer.cluster.topology import Topology
from geolayer.errors import InvalidInput
from geolayer.plumbing.textfile import read_text
from geolayer.values import Properties

T = TypeVar("T")


class Residency(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Vertices with `label` that are homed in `homed_in`, and their lists, are stored only in `stored_in`.

    The label "*" matches every vertex. An empty `stored_in` means the same DCs as `homed_in`.
    """

    label: str
    homed_in: tuple[str, ...]
    stored_in: tuple[str, ...] = ()

    def covers(self, labels: Collection[str]) -> bool:
        return self.label == "*" or _is_among(self.label, labels)


class HomeRule(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A new vertex with `label` is homed in `dc_by_value[its property]`, or else in `dc`, if given."""

    label: str
    dc: str = ""
    property: str = ""
    dc_by_value: dict[str, str] = {}

    def dc_for(self, properties: Properties) -> str:
        value = _look_up(self.property, properties)
        if value is None:
            return self.dc
        dc = _look_up(str(value).lower() if isinstance(value, bool) else str(value), self.dc_by_value)
        return self.dc if dc is None else dc


class Policy(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    residency: tuple[Residency, ...] = ()
    home: tuple[HomeRule, ...] = ()

    def allowed_mask(self, topology: Topology, home: int, labels: Collection[str]) -> int:
        """A bit for each DC that may store a vertex with this home and these labels."""
        mask = (1 << len(topology)) - 1
        for rule in self.residency:
            if topology.names[home] in rule.homed_in and (rule.covers(labels)):
                mask &= sum({1 << topology.index(dc) for dc in rule.stored_in or rule.homed_in})
        return mask

    def bars(self, home: str, dc: str) -> bool:
        """Whether some rule keeps vertices of this home from `dc`."""
        return any(
            home in rule.homed_in and dc not in (rule.stored_in or rule.homed_in) for rule in self.residency
        )

    def labels_not_among(self, labels: Collection[str]) -> list[str]:
        """Those that its rules name."""
        named = {rule.label for rule in self.residency} | {rule.label for rule in self.home}
        return sorted(label for label in named - {"*"} if not _is_among(label, labels))

    def home_for(self, labels: Collection[str], properties: Properties) -> str:
        """The DC that the first matching rule names, or "" to home the vertex where it is created."""
        for rule in self.home:
            if _is_among(rule.label, labels) and (dc := rule.dc_for(properties)):
                return dc
        return ""

    def check(self, topology: Topology) -> None:
        for residency in self.residency:
            for dc in residency.homed_in + residency.stored_in:
                topology.index(dc)
            if residency.stored_in and (outside := set(residency.homed_in) - set(residency.stored_in)):
                raise InvalidInput(
                    f"the residency rule for {residency.label} forbids storing in {min(outside)}, a home. "
                    "A home always keeps its vertices: add it to stored_in."
                )
        for rule in self.home:
            for dc in filter(None, (rule.dc, *rule.dc_by_value.values())):
                topology.index(dc)


def load_policy(path: Path, topology: Topology) -> Policy:
    text = read_text(path)
    try:
        policy = msgspec.convert(tomllib.loads(text), Policy)
        policy.check(topology)
        _check_rules_can_apply(policy)
    except (ValueError, msgspec.ValidationError, InvalidInput) as error:
        raise InvalidInput(
            f"{path}: {str(error).removesuffix('.')}. docs/operations.md describes policy files."
        ) from None
    return policy


def _check_rules_can_apply(policy: Policy) -> None:
    """Not part of `Policy.check`, so that a backup whose policy has such a rule can still be restored."""
    for label in [rule.label for rule in policy.residency] + [rule.label for rule in policy.home]:
        if not label or min(label) < " ":
            raise ValueError(f"no vertex can have the label {label!r}. Name one, with no control character")
    for residency in policy.residency:
        if not residency.homed_in:
            raise ValueError(f"the residency rule for {residency.label} covers no DC. List some in homed_in")
    for rule in policy.home:
        if rule.label == "*":
            raise ValueError('only residency rules take the label "*". Write a home rule for each label')
        if rule.dc_by_value and not rule.property:
            raise ValueError(f"the home rule for {rule.label} has dc_by_value but no property. Name one")
        if not (rule.dc or rule.dc_by_value):
            raise ValueError(f"the home rule for {rule.label} names no DC. Give it dc or dc_by_value")


def _is_among(label: str, labels: Collection[str]) -> bool:
    return any(spelling in labels for spelling in _spellings(label))


def _look_up(key: str, table: Mapping[str, T]) -> T | None:
    return next((table[spelling] for spelling in _spellings(key) if spelling in table), None)


def _spellings(text: str) -> tuple[str, ...]:
    """An accent may be part of its letter or follow it. Both look the same, and the store keeps either."""
    if text.isascii():
        return (text,)
    return text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)
