from msgspec.structs import replace

from geolayer_cli.rollout_progress import copied_bytes, progress_line
from geolayer_coordinator.api import Moves
from tests.coordinator.test_rollout_steps import node


def test_progress_counts_each_dc_up_to_its_share():
    nodes = {
        "not yet staged": replace(node(1), copied_bytes=70),
        "copying": replace(node(2), copied_bytes=30),
        "sent more than planned": replace(node(2), copied_bytes=500),
        "done before a restart": node(2, 2),
        "down": None,
    }
    assert copied_bytes(2, dict.fromkeys(nodes, Moves(bytes_added=100)), nodes) == 230


def test_the_time_left_is_given_once_there_is_a_rate():
    assert progress_line(0, 8_000_000, 10) == "Copied 0.0 of 8.0 MB"
    assert progress_line(2_000_000, 8_000_000, 10) == "Copied 2.0 of 8.0 MB, about 30 s left"
