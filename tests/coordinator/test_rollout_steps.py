import random

import pytest
from msgspec.structs import replace

from geolayer.cluster.control import NodeState
from geolayer_coordinator.rollout import Step, next_step


def node(staged=1, copied=1, active=1, retired=1, awaits=(), lag_ms=0):
    return NodeState(
        dc="",
        pid=0,
        wan="off",
        staged_epoch=staged,
        copied_epoch=copied,
        active_epoch=active,
        retired_epoch=retired,
        awaited_homes=list(awaits),
        lag_ms_by_dc=dict.fromkeys(awaits, lag_ms),
        vertices_by_label={},
        undecided_transactions=0,
        replication_bytes_received=0,
        wan_bytes=0,
    )


def after(action, state, epoch, homes, down):
    """A node's state once it has taken a step. It cannot copy from the homes that are down."""
    match action:
        case "stage":
            return replace(state, staged_epoch=epoch, awaited_homes=sorted(homes))
        case "copy":
            left = sorted(down.intersection(state.awaited_homes))
            return replace(state, awaited_homes=left, copied_epoch=state.copied_epoch if left else epoch)
        case "activate":
            return replace(state, active_epoch=epoch)
        case "retire":
            return replace(state, retired_epoch=epoch)


@pytest.mark.parametrize(
    ("a", "b", "policy_epoch", "expected"),
    [
        (node(), node(2, awaits="a"), 0, Step("stage", ["a"])),
        (node(2, 2), node(2, awaits="a", lag_ms=900), 0, Step("copy", ["b"])),
        (node(2, 2), node(2, 2, 2), 0, Step("activate", ["a"])),
        (node(2, 2, 2), node(2, 2, 2, 2), 0, Step("retire", ["a"])),
        (node(2, 2, 2, 2), node(2, 2, 2, 2), 0, None),
        # b is down: a goes on without its items, and keeps its old copies unless residency changed.
        (node(2, awaits="b"), None, 0, Step("activate", ["a"])),
        (node(2, 1, 2, awaits="b"), None, 0, None),
        (node(2, 1, 2, awaits="b"), None, 2, Step("retire", ["a"])),
        # b is back.
        (node(2, 1, 2, awaits="b"), node(), 0, Step("stage", ["b"])),
        (node(2, 1, 2, awaits="b"), node(2, 2), 0, Step("copy", ["a"])),
        # Both are up, but the link between them is cut.
        (node(2, awaits="b", lag_ms=60_000), node(2, 2), 0, Step("activate", ["a", "b"])),
        (node(2, 1, 2, awaits="b", lag_ms=60_000), node(2, 2, 2), 0, None),
        # Files are rewritten last, when the copies have gone.
        (replace(node(2, 2, 2), must_purge=True), node(2, 2, 2, 2), 2, Step("retire", ["a"])),
        (replace(node(2, 2, 2, 2), must_purge=True), node(2, 2, 2, 2), 2, Step("purge", ["a"])),
        # Nodes that are ahead of a catalog restored from an old copy are left alone.
        (node(5, 4, 4, 4), node(5, 4, 4, 4), 0, None),
    ],
)
def test_the_next_step(a, b, policy_epoch, expected):
    assert next_step(2, policy_epoch, {"a": a, "b": b}) == expected


def test_any_run_of_crashes_and_lost_calls_ends_with_the_plan_in_force():
    for seed in range(200):
        chance, nodes, down, epoch = random.Random(seed), dict.fromkeys("abc", node()), set(), 2
        for turn in range(80):
            stormy = turn < 60
            down = {dc for dc in nodes if stormy and (dc in down) != (chance.random() < 0.2)}
            epoch += stormy and chance.random() < 0.05
            step = next_step(epoch, 0, {dc: None if dc in down else state for dc, state in nodes.items()})
            if step and step.action == "retire":
                assert all(state.copied_epoch == state.active_epoch == epoch for state in nodes.values())
            for dc in step.dcs if step else ():
                if not stormy or chance.random() < 0.7:
                    nodes[dc] = after(step.action, nodes[dc], epoch, set(nodes) - {dc}, down)
        assert nodes == dict.fromkeys("abc", node(epoch, epoch, epoch, epoch)), f"seed {seed}"
