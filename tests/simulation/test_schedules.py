import pytest

from geolayer_node.replication import copies
from geolayer_node.replication.copies import Copies
from geolayer_node.shard import checks, slices
from geolayer_node.shard.ageing import Ageing
from geolayer_node.shard.arbiter import Arbiter
from geolayer_node.shard.clock import Clock
from geolayer_node.shard.footprint import Footprint
from geolayer_node.shard.messages import ABORTED, Decision
from geolayer_node.shard.participant import Participant
from geolayer_node.shard.standing import Standing
from geolayer_node.storage import splicing
from tests.simulation.memory_disk import MemoryDisk
from tests.simulation.world import run_schedules

EVENTS = "commits", "slices", "deletes", "crashes", "clock jumps", "older folders refused", "reads of copies"


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level("CRITICAL")  # clocks and folders are wrong on purpose


def test_no_schedule_breaks_the_ledger():
    tally = run_schedules(range(80))
    assert min(tally[event] for event in EVENTS) > 10, f"the schedules were too tame: {tally}"


def forgetful_clock(self, store, *clocks, remembering=Clock.__init__):
    remembering(self, store, *clocks)
    self._last_ts = 0


def finding(result):
    def check(*_):
        yield
        return result

    return check


def blind_to_deletion(store, facets, new_facets=checks.new_facets):
    return (yield from new_facets(store, facets)) or []


def ending_for_all_time(chunk, key, entry_id, ts, end=splicing.with_entry_ended):
    return end(chunk, key, entry_id, 1)


def by_the_shared_clock(kept_us_min, note=Ageing.note):
    return lambda self, ts: max(0, ts - self._age_us) if self._age_us >= kept_us_min else note(self, ts)


WRONG_READ, LOST, OLDER = "disagrees with the ledger", "lost or applied again", "older folder served"
ANY = "|".join([WRONG_READ, LOST, OLDER, "one unique key", "outlives its vertex"])
PLANTED_BUGS = {
    "no validation": (checks, "still_holds", finding(True), ANY),
    "no locks": (Footprint, "collides_with", lambda *_: False, ANY),
    "no fsync": (MemoryDisk, "sync", lambda _: None, ANY + "|older copy|another data folder"),
    "watermark passes prepared": (Participant, "watermark_ts", lambda self: self._clock.now(), WRONG_READ),
    "decision forgotten": (Arbiter, "outcome", lambda _, transaction: Decision(transaction, ABORTED), ANY),
    "clock forgotten": (Clock, "__init__", forgetful_clock, ANY + "|older copy|expired early"),
    "copies not updated": (copies, "apply_change", lambda *_: None, WRONG_READ),
    "unwanted copies kept": (
        Copies,
        "narrow",
        lambda self, items: setattr(self, "wanted", items),
        WRONG_READ,
    ),
    "unique keys unchecked": (checks, "taken_key", finding(None), "one unique key"),
    "edge to a deleted vertex": (checks, "new_facets", blind_to_deletion, "outlives its vertex"),
    "removed entries go early": (splicing, "with_entry_ended", ending_for_all_time, WRONG_READ),
    "half a commit after a crash": (Participant, "_finish_interrupted", lambda _: None, ANY + "|never ended"),
    "one list twice in a slice": (slices, "slice_end", lambda changes, _: len(changes), ANY),
    "history by the shared clock": (Ageing, "note", by_the_shared_clock(0), "expired early"),
    "receipts by the shared clock": (Ageing, "note", by_the_shared_clock(10**10), ANY),
    "silences forgotten": (Clock, "may_have_told", lambda self, ts: True, OLDER),
    "peers not believed": (Standing, "hear", lambda *_: None, OLDER),
}


@pytest.mark.parametrize("bug", PLANTED_BUGS)
def test_the_simulation_catches_a_planted_bug(monkeypatch, bug):
    *planted, symptom = PLANTED_BUGS[bug]
    monkeypatch.setattr(*planted)
    with pytest.raises(Exception, match=symptom):
        run_schedules(range(1000))
