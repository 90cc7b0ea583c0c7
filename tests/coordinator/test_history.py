import msgspec
import numpy as np
import pytest

from geolayer.errors import StorageError
from geolayer.plumbing.packing import pack
from geolayer_coordinator.accesses import Accesses
from geolayer_coordinator.frames import FrameFile
from geolayer_coordinator.history import SILENCE_S_MAX, History
from tests.coordinator.made_up import access, user


def read_at(unix_s, vertex=1, **options):
    return 0, access(("", [user(1, vertex)]), unix_s=unix_s, **options)


def rate(history, vertex=None):
    sample = history.sample()
    accesses = sample.accesses
    weight = accesses.weight if vertex is None else accesses.weight[accesses.vertices == user(1, vertex)]
    return weight.sum() / sample.observed_s


@pytest.mark.parametrize("half_life_s", [20, 1e6])
def test_a_steady_rate_is_recovered_whatever_the_half_life(tmp_path, half_life_s):
    history = History(tmp_path / "history", half_life_s)
    for second in range(100):
        history.add([read_at(1000 + second + tenth / 10, weight=3) for tenth in range(10)])
    assert rate(history) == pytest.approx(30, rel=0.01)


def test_weights_halve_each_half_life_and_old_requests_go(tmp_path):
    history = History(tmp_path / "history", 5)
    history.add([read_at(1045), read_at(1000), read_at(1035), read_at(1040)])
    assert history.sample().accesses.weight.tolist() == [0.25, 0.5, 1.0]


def test_an_idle_weekend_forgets_nothing(tmp_path):
    history = History(tmp_path / "history", SILENCE_S_MAX)
    history.add([read_at(1000)])
    history.add([read_at(200_000)])
    assert history.sample().accesses.weight.tolist() == [0.5, 1.0]


def test_thinning_keeps_the_bounds_and_the_rates(tmp_path):
    history = History(tmp_path / "history", 1e6, requests_max=2000)
    for second in range(50):
        history.add([read_at(1000 + second + i / 200, vertex=int(i % 4 == 0)) for i in range(200)])
        assert history.summary().reads <= 2000
    assert rate(history, 0) == pytest.approx(150, rel=0.15)
    assert rate(history, 1) == pytest.approx(50, rel=0.15)


def test_scans_do_not_crowd_out_small_reads(tmp_path):
    history = History(tmp_path / "history", 1e6, touches_max=100_000)
    scan = (0, access(("", range(5000))))
    for _ in range(10):
        history.add([read_at(1000)] * 90 + [scan] * 10)
    lengths = history.sample().accesses.lengths
    assert (lengths == 1).sum() == 900
    assert 0 < (lengths > 1).sum() <= 20


def test_a_restart_keeps_all_but_a_torn_write(tmp_path):
    path = tmp_path / "history"
    history = History(path, 1e6)
    history.add([(2, access((">A", [user(0, 1), user(1, 2)]), ("", [user(0, 3)]), slo_ms=50))])
    history.add([(1, access(("<B", [user(0, 4)]), op="write", unix_s=1007, part_bytes=66))])
    history.add([read_at(1009)])
    path.write_bytes(path.read_bytes()[:-3])
    History(path, 1e6).add([read_at(1010, vertex=5)])

    accesses = History(path, 1e6).sample().accesses
    assert accesses.origin.tolist() == [2, 1, 0]
    assert accesses.is_write.tolist() == [False, True, False]
    assert accesses.clock_s.tolist() == [0, 7, 10]
    assert accesses.steps.tolist() == [0, 0, 1, 0, 0]
    assert accesses.part_bytes.tolist() == [0, 0, 0, 66, 0]
    assert [accesses.facets[code] for code in accesses.facet_codes] == [">A", ">A", "", "<B", ""]


def test_a_stored_log_without_part_sizes_is_one_of_whole_items(tmp_path):
    columns = msgspec.structs.asdict(Accesses.of([read_at(1000)], [0.0]))
    del columns["part_bytes"]
    batch = {"accesses": columns, "clock_s": 0.0, "last_unix_s": 1000.0}
    FrameFile(tmp_path / "history", "history", 1).replace([pack(batch)])
    history = History(tmp_path / "history", 60)
    history.add([read_at(1001, part_bytes=48)])
    assert history.sample().accesses.part_bytes.tolist() == [0, 48]


def test_clearing_lasts(tmp_path):
    history = History(tmp_path / "history", 60)
    history.add([read_at(1000)])
    history.clear()
    assert history.summary().reads == History(tmp_path / "history", 60).summary().reads == 0


def test_a_later_format_is_refused_and_kept(tmp_path):
    (tmp_path / "history").write_bytes(b"geolayer history 2\n...")
    with pytest.raises(StorageError, match="Upgrade"):
        History(tmp_path / "history", 60)
    assert (tmp_path / "history").read_bytes().endswith(b"...")


def test_part_of_a_sample_stands_for_the_same_rate(tmp_path):
    history = History(tmp_path / "history", 1e6)
    history.add([read_at(1000 + second) for second in range(11)])
    some = history.sample().where(np.arange(11) < 4)
    assert some.accesses.weight.sum() / some.observed_s == pytest.approx(rate(history))
