import random

import numpy as np
import pytest

from geolayer.cluster.control import Touched
from geolayer.cluster.items import vertex_id
from geolayer_node.reading.access_log import LARGE_READ_IDS, AccessLog


def test_a_full_access_log_stays_bounded_and_keeps_the_rate():
    random.seed(1)
    log = AccessLog(ids_max=50_000)
    for number in range(20_000):
        if weight := log.draw():
            log.note_read(
                [Touched(step, "", np.array([vertex_id(0, 1, number)])) for step in (0, 1)], weight, 0, 1, 0
            )
    accesses = log.drain()
    assert len(accesses) < 1000
    assert sum(access.weight for access in accesses) == pytest.approx(20_000, rel=0.2)
    assert {len(access.touched) for access in accesses} == {1}


def test_large_reads_are_sampled_without_bias_once_room_is_short_and_name_each_item_once():
    random.seed(1)
    log, ids = AccessLog(ids_max=10**6), vertex_id(0, 1, 0) + np.arange(LARGE_READ_IDS) % 1000
    for _ in range(400):
        log.note_read([Touched(0, "", ids[:10]), Touched(1, "", ids), Touched(2, "", ids[::-1])], 1, 0, 1, 0)
    accesses = log.drain()
    assert len(accesses) < 250
    assert sum(access.weight for access in accesses) == pytest.approx(400, rel=0.15)
    assert [access.weight > 1 for access in accesses[:5]] == [False, False, False, False, True]
    assert [(each.step, len(each.vertices)) for each in accesses[0].touched] == [(0, 10), (1, 990)]
