"""The bank under real faults, and proof that each of its checkers can fail."""

import itertools

import pytest

from geolayer import Conflict
from geolayer_node.replication import copies
from geolayer_node.replication.streams import Streams
from geolayer_node.sessions import request
from geolayer_node.sessions.request import Request
from geolayer_node.shard.messages import ABORTED, Decision
from geolayer_node.shard.participant import Participant
from geolayer_node.shard.receipts import Receipts
from tests.faults.bank import Bank
from tests.faults.long_run import run_faults
from tests.support.inprocess import EVERYTHING, Nodes, eventually


def test_no_money_is_lost_or_made_under_faults(tmp_path):
    faults, history, violations = run_faults(tmp_path, fault_count=9, seed=1, dcs="abc")
    assert violations == {}
    assert faults["nodes killed"] == 2
    assert faults["logs damaged and refused"] == faults["folders rolled back"] == faults["clocks jumped"] == 1
    assert history.totals


def plant_dropped_commits(patch, nodes):
    apply = Participant.apply
    patch.setattr(
        Participant,
        "apply",
        lambda self, decision, *batch: apply(self, Decision(decision.transaction, ABORTED), *batch),
    )


def plant_half_commits(patch, nodes):
    apply = Participant.apply

    def at_the_gateway_alone(self, decision, batch=None):
        return apply(self, decision if batch else Decision(decision.transaction, ABORTED), batch)

    patch.setattr(Participant, "apply", at_the_gateway_alone)


def plant_forgotten_receipts(patch, nodes):
    patch.setattr(Receipts, "get", lambda *_: None)


def plant_refusal_after_commit(patch, nodes):
    write, turns = Request.write, itertools.cycle([True, False])

    def write_then_deny(*arguments, **options):
        result = write(*arguments, **options)
        if next(turns):
            raise Conflict("planted")
        return result

    patch.setattr(Request, "write", write_then_deny)


def plant_ignored_bookmarks(patch, nodes):
    opened_ts = nodes[0].shard.snapshot_ts()
    patch.setattr(request, "bookmark_ts", lambda _: 0)
    patch.setattr(Streams, "stable_ts", lambda _: opened_ts)


def plant_stale_copies(patch, nodes):
    nodes.place([EVERYTHING] * 3)
    patch.setattr(copies, "apply_change", lambda *_: None)


@pytest.mark.parametrize(
    ("plant", "checkers"),
    [
        (plant_dropped_commits, {"lost"}),
        (plant_half_commits, {"total", "balances", "verify"}),
        (plant_forgotten_receipts, {"twice"}),
        (plant_refusal_after_commit, {"refused but applied"}),
        (plant_ignored_bookmarks, {"own writes", "back in time"}),
        (plant_stale_copies, {"verify", "total"}),
    ],
)
def test_the_checkers_catch_a_planted_bug(tmp_path, monkeypatch, plant, checkers):
    with Nodes(tmp_path, 3) as nodes:
        bank = Bank(nodes.target, seed=1, timeout_s=30)
        bank.open()
        nodes.settle()
        plant(monkeypatch, nodes)
        with bank.busy(sessions=1):
            eventually(lambda: len(bank.history.own_reads) >= 20)
        assert checkers <= set(bank.violations())
