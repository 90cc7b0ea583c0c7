"""Checks a request to `configure`, and works out the state that it leads to."""

from __future__ import annotations

import difflib
from typing import Final, NamedTuple

from msgspec.structs import replace

from geolayer.cluster.control import Plan
from geolayer.cluster.layers import LayeredGraph
from geolayer.cluster.policy import Policy
from geolayer.cluster.topology import Topology, parse_topology
from geolayer.errors import InvalidInput
from geolayer_coordinator.api import Configuration, ConfigureRequest, SettingChanges
from geolayer_coordinator.catalog import State, checked_settings, with_links_of
from geolayer_coordinator.fleet import NodeStates
from geolayer_coordinator.planner.settings import Settings

_INTERVAL_S_MAX: Final = 1e9


class Reconfigured(NamedTuple):
    state: State  # still with the old plan
    plan: Plan  # which needs a new epoch if it differs
    reason: str


def reconfigured(old: State, request: ConfigureRequest, topology: Topology) -> Reconfigured:
    # What is configured now outranks what an earlier rebalance was given.
    choice = replace(old.choice, settings=_without(old.choice.settings, [*request.settings, *request.reset]))
    state = replace(old, configuration=_configuration(old.configuration, request), choice=choice)
    settings = checked_settings(state.settings_for(choice), topology)
    plan, changes = old.plan, []
    if request.topology_toml is not None:
        changed = with_links_of(topology, parse_topology(request.topology_toml))
        if changed != topology:
            layers = LayeredGraph.build(changed, None, settings.thresholds_ms)
            plan = replace(plan, topology_toml=changed.to_toml(), layers=layers.to_bytes())
            changes.append("the links")
    if request.policy is not None and request.policy != plan.policy:
        request.policy.check(topology)
        plan = replace(plan, policy=request.policy)
        changes.append("the policy")
    if settings != checked_settings(old.settings_for(old.choice), topology):
        changes.append("the settings")
    reason = f"{' and '.join(changes)} changed" if changes else ""
    planned_clock_s = 0.0 if request.clear_log else old.planned_clock_s
    state = replace(state, outdated_by=reason or old.outdated_by, planned_clock_s=planned_clock_s)
    return Reconfigured(state, plan, reason)


def policy_warnings(policy: Policy, nodes: NodeStates) -> list[str]:
    """A misspelt label would restrict nothing. It is no error, since a policy may come before its data."""
    labels = {
        label for node in nodes.values() if node for label, count in node.vertices_by_label.items() if count
    }
    spelling_by_folded = {label.casefold(): label for label in labels}
    where = "" if all(nodes.values()) else " in the DCs that are up"
    warnings = []
    for label in policy.labels_not_among(labels):
        near = difflib.get_close_matches(label.casefold(), spelling_by_folded, 1)
        hint = f"Did you mean {spelling_by_folded[near[0]]!r}?" if near else "Check its spelling."
        warnings.append(f"The policy names the label {label!r}, which no vertex{where} has. {hint}")
    return warnings


def _configuration(old: Configuration, request: ConfigureRequest) -> Configuration:
    if unknown := set(request.reset) - set(Settings.__struct_fields__):
        raise InvalidInput(
            f"there is no setting {min(unknown)!r}. Choose from: {', '.join(Settings.__struct_fields__)}."
        )
    new = Configuration(
        _without(old.settings, request.reset) | request.settings,
        old.tune_every_s if request.tune_every_s is None else request.tune_every_s,
        old.half_life_s if request.half_life_s is None else request.half_life_s,
        old.collecting if request.collecting is None else request.collecting,
    )
    if not 0 <= new.tune_every_s <= _INTERVAL_S_MAX:
        raise InvalidInput(f"the tuning interval is {new.tune_every_s:g} s. Give seconds, or 0 for never.")
    if not 1 <= new.half_life_s <= _INTERVAL_S_MAX:
        raise InvalidInput(
            f"the half-life is {new.half_life_s:g} s, but must be from 1 to {_INTERVAL_S_MAX:g}."
        )
    return new


def _without(settings: SettingChanges, names: list[str]) -> SettingChanges:
    return {name: value for name, value in settings.items() if name not in names}
