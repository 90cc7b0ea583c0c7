import json
import os
import signal
import subprocess

import pytest

from tests.support.cluster import processes_using
from tests.support.commands import GEOLAYER
from tests.support.inprocess import eventually


def start_demo(scratch, *options):
    return subprocess.Popen(
        [*GEOLAYER, "demo", *map(str, options)],
        env=os.environ | {"TMPDIR": str(scratch)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    )


def assert_left_nothing(scratch):
    assert not processes_using(scratch)
    assert not list(scratch.iterdir())


def test_the_demo_cuts_latency_for_less_than_copies_everywhere_cost(tmp_path):
    demo = start_demo(tmp_path, "--seconds", 6, "--json")
    output, progress = demo.communicate()
    assert demo.returncode == 0, progress
    outcome = json.loads(output)
    before, after, bill = outcome["before"], outcome["after"], outcome["bill"]
    assert before["writes"]["statements"] and after["writes"]["statements"]
    assert len(after["by_dc"]) == 8
    assert before["p99_ms"] > before["mean_ms"] > 50  # the links alone make it so
    assert after["wan_rounds"] < before["wan_rounds"] / 2
    assert bill["placement"]["total_usd"] < bill["full"]["total_usd"]
    assert_left_nothing(tmp_path)


@pytest.mark.parametrize("moment", ["Starting", "Loaded"])
def test_ctrl_c_leaves_nothing_behind(tmp_path, moment):
    scratch, edges = tmp_path / "scratch", tmp_path / "edges.txt"
    scratch.mkdir()
    edges.write_text("".join(f"{n} {(n * 7 + 1) % 50}\n" for n in range(50)))
    demo = start_demo(scratch, "--topology", "alibaba4", "--data", edges, "--seconds", 300)
    try:
        assert any(line.startswith(moment) for line in demo.stderr)
        eventually(lambda: len(processes_using(scratch)) >= 4)
    finally:
        os.killpg(demo.pid, signal.SIGINT)
    _, messages = demo.communicate()
    assert demo.returncode != 0
    assert "Traceback" not in messages
    assert_left_nothing(scratch)


def test_missing_data_is_reported_before_anything_starts(tmp_path):
    demo = start_demo(tmp_path, "--data", tmp_path / "absent.txt")
    _, messages = demo.communicate()
    assert demo.returncode == 1
    assert messages.startswith("error: cannot read") and "absent.txt" in messages
    assert_left_nothing(tmp_path)
