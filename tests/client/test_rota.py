"""Which thread runs a job, and that one that waits holds up no other."""

import threading
from queue import SimpleQueue

import pytest

from geolayer.plumbing import rota


def run_all(jobs):
    waiting = SimpleQueue()
    for job in (*jobs, None):
        waiting.put(job)
    running = rota.Rota(waiting.get, "test")
    running.start()
    running.join()


@pytest.fixture
def no_timer(monkeypatch):
    monkeypatch.setattr(rota.Rota, "_time_turns", lambda _: None)


def test_short_jobs_share_a_thread_and_outlive_one_that_fails(no_timer):
    threads = []
    run_all([lambda: threads.append(threading.current_thread()), lambda: 1 / 0] * 3)
    assert threads == threads[:1] * 3


def test_a_job_that_steps_aside_lets_the_next_run(no_timer):
    second_ran = threading.Event()
    run_all([lambda: (rota.step_aside(), rota.step_aside(), second_ran.wait()), second_ran.set])
    assert second_ran.is_set()


def test_jobs_that_wait_without_saying_so_lose_their_turns():
    all_begun = threading.Barrier(4)
    run_all([all_begun.wait] * 3)
    assert all_begun.wait() in range(4)
