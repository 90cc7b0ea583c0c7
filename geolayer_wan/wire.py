"""When bytes put on one direction of a link come out of its far end. No I/O and no clock."""

from __future__ import annotations

import random
from typing import Final

from geolayer_wan.links import LinkState

PACKET_BYTES: Final = 1448  # TCP's payload on Ethernet
_CHUNK_S: Final = 0.004
CHUNK_BYTES_MAX: Final = 256 << 10


class Wire:
    """All the connections that cross a link in one direction take turns on its wire."""

    def __init__(self, link: LinkState) -> None:
        self._random = random.Random(repr(link.between))
        self.busy_until_s = 0.0
        self.set_link(link)

    def set_link(self, link: LinkState) -> None:
        self.link = link
        self._bytes_per_s = link.mbps * 1e6 / 8
        # A chunk arrives whole, so it must be short in time; each costs CPU, so it must not be tiny.
        self.chunk_bytes = min(max(int(self._bytes_per_s * _CHUNK_S), PACKET_BYTES), CHUNK_BYTES_MAX)

    def send(self, size_bytes: int, now_s: float) -> float:
        """Book the wire, and return the time of arrival."""
        link = self.link
        self.busy_until_s = max(self.busy_until_s, now_s) + size_bytes / self._bytes_per_s
        delay_ms = link.rtt_ms / 2
        if link.jitter_ms:
            delay_ms = max(0.0, delay_ms + self._random.uniform(-link.jitter_ms, link.jitter_ms))
        if link.loss_percent and self._loses_a_packet(size_bytes):
            delay_ms += link.rtt_ms  # a stream cannot drop bytes: they come late, as TCP would resend them
        return self.busy_until_s + delay_ms / 1000

    def _loses_a_packet(self, size_bytes: int) -> bool:
        packets = -(-size_bytes // PACKET_BYTES)
        return self._random.random() >= (1 - self.link.loss_percent / 100) ** packets
