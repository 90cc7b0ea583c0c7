import pytest

from geolayer_node.replication.copies import Copies
from geolayer_node.shard import checks
from geolayer_node.shard.arbiter import Arbiter
from geolayer_node.shard.clock import Clock
from geolayer_node.shard.footprint import Footprint
from geolayer_node.shard.messages import ABORTED, Decision
from geolayer_node.shard.participant import Participant
from geolayer_node.storage import lists
from tests.simulation.memory_disk import MemoryDisk
from tests.simulation.world import run_schedules


def test_no_schedule_breaks_the_ledger(monkeypatch):
    monkeypatch.setattr(lists, "CHUNK_ENTRIES_MAX", 2)
    tally = run_schedules(range(500))
    assert min(tally["commits"], tally["crashes"], tally["reads of copies"]) > 1000, (
        "the schedules were too tame"
    )


def forgetful_clock(self, store, *clocks, remembering=Clock.__init__):
    remembering(self, store, *clocks)
    self._ceiling_ts = self._last_ts = 0


def always_holds(*_):
    yield
    return True


PLANTED_BUGS = {
    "no validation": (checks, "still_holds", always_holds),
    "no locks": (Footprint, "collides_with", lambda *_: False),
    "no fsync": (MemoryDisk, "sync", lambda _: None),
    "watermark passes prepared": (Participant, "watermark_ts", lambda self: self._clock.now()),
    "decision forgotten": (Arbiter, "outcome", lambda _, transaction: Decision(transaction, ABORTED)),
    "clock forgotten": (Clock, "__init__", forgetful_clock),
    "copies not updated": (Copies, "_stage_commit", lambda *_: None),
    "unwanted copies kept": (Copies, "narrow", lambda self, items: setattr(self, "wanted", items)),
}


@pytest.mark.parametrize("bug", PLANTED_BUGS)
def test_the_simulation_catches_a_planted_bug(monkeypatch, bug):
    monkeypatch.setattr(*PLANTED_BUGS[bug])
    with pytest.raises(AssertionError, match=r"disagrees with the ledger|lost or applied again"):
        run_schedules(range(300))
