"""Users' rules on where data may be stored and where new vertices are homed."""

from __future__ import annotations

import tomllib
from collections.abc import Collection
from pathlib import Path

import msgspec

from geolayer.errors import InvalidInput
from geolayer.textfile import read_text
from geolayer.topology import Topology
from geolayer.values import Properties


class Residency(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Vertices with `label` that are homed in `homed_in`, and their lists, are stored only in `stored_in`.

    The label "*" matches every vertex. An empty `stored_in` means the same DCs as `homed_in`.
    """

    label: str
    homed_in: tuple[str, ...]
    stored_in: tuple[str, ...] = ()


class HomeRule(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A new vertex with `label` is homed in `dc_by_value[its property]`, or else in `dc`, if given."""

    label: str
    dc: str = ""
    property: str = ""
    dc_by_value: dict[str, str] = {}


class Policy(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    residency: tuple[Residency, ...] = ()
    home: tuple[HomeRule, ...] = ()

    def allowed_mask(self, topology: Topology, home: int, labels: Collection[str]) -> int:
        """A bit for each DC that may store a vertex with this home and these labels."""
        mask = (1 << len(topology)) - 1
        for rule in self.residency:
            if topology.names[home] in rule.homed_in and (rule.label == "*" or rule.label in labels):
                mask &= sum({1 << topology.index(dc) for dc in rule.stored_in or rule.homed_in})
        return mask

    def home_for(self, labels: Collection[str], properties: Properties) -> str:
        """The DC that the first matching rule names, or "" to home the vertex where it is created."""
        for rule in self.home:
            value = properties.get(rule.property)
            text = None if value is None else str(value).lower() if isinstance(value, bool) else str(value)
            if rule.label in labels and (
                dc := rule.dc if text is None else rule.dc_by_value.get(text, rule.dc)
            ):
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
    except (ValueError, msgspec.ValidationError, InvalidInput) as error:
        raise InvalidInput(f"{path}: {error}") from None
    return policy
