"""What can be checked on any kernel. The rest runs under qemu: `make netem-check`."""

import pytest

from geolayer_wan.links import LinkState

netem = pytest.importorskip("geolayer_wan.netem", reason="netem needs Linux")


def test_a_link_in_the_kernels_units():
    settings = netem.queue_settings(
        LinkState(("a", "b"), rtt_ms=200, mbps=115.84, jitter_ms=5, loss_percent=1)
    )
    # 10,000 packets a second, held for 105 ms and queued for 200 ms: far above netem's default of 1,000.
    assert settings.pop("limit") == pytest.approx(3050, abs=1)
    assert settings == {"bytes_per_s": 15_140_000, "delay": 100_000, "jitter": 5_000, "loss": 1}


def test_a_cut_loses_every_packet():
    assert netem.queue_settings(LinkState(("a", "b"), 200, 100, cut=True))["loss"] == 100
