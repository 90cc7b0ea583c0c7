import random
from itertools import count

import numpy as np
import pytest

from geolayer.cluster.items import vertex_id
from geolayer_node.reading.access_log import BURST_REQUESTS, LARGE_READ_IDS, LOGGED_PER_S, AccessLog


def test_a_full_access_log_stays_bounded_and_keeps_the_rate():
    random.seed(1)
    log = AccessLog(ids_max=50_000, clock_s=count().__next__)
    for number in range(20_000):
        if weight := log.draw():
            log.note_read([(step, "", [vertex_id(0, 1, number)], 0) for step in (0, 1)], weight, 0, 1, 0)
    accesses = log.drain()
    assert len(accesses) < 1000
    assert sum(access.weight for access in accesses) == pytest.approx(20_000, rel=0.2)
    assert {len(access.touched) for access in accesses} == {1}


@pytest.mark.parametrize("per_s", [LOGGED_PER_S - 1, 2000])
def test_requests_are_logged_one_by_one_up_to_a_rate_and_sampled_without_bias_beyond(per_s):
    random.seed(1)
    log = AccessLog(clock_s=count(0, 1 / per_s).__next__)
    weights = [weight for _ in range(60 * per_s) if (weight := log.draw())]
    assert set(weights[: BURST_REQUESTS if per_s > LOGGED_PER_S else None]) == {1}
    assert len(weights) < BURST_REQUESTS + 66 * LOGGED_PER_S
    assert sum(weights) == pytest.approx(60 * per_s, rel=0.03)


def test_large_reads_are_sampled_without_bias_once_room_is_short_and_name_each_item_once():
    random.seed(1)
    log, ids = AccessLog(ids_max=10**6), vertex_id(0, 1, 0) + np.arange(LARGE_READ_IDS) % 1000
    for _ in range(400):
        log.note_read([(0, "", ids[:10], 0), (1, "", ids, 0), (2, "", ids[::-1], 0)], 1, 0, 1, 0)
    accesses = log.drain()
    assert len(accesses) < 250
    assert sum(access.weight for access in accesses) == pytest.approx(400, rel=0.15)
    assert [access.weight > 1 for access in accesses[:5]] == [False, False, False, False, True]
    assert [(each.step, len(each.vertices)) for each in accesses[0].touched] == [(0, 10), (1, 990)]
