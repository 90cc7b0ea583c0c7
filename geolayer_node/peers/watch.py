"""The connections to one other node, and whether it is alive.

Its replication stream speaks at least once a second, which is proof enough and costs nothing more. When that
falls quiet, as behind a large item or a lock, the node is asked for a pulse, on a connection that carries
nothing else and by a handler that touches no data.
"""

from __future__ import annotations

import dataclasses
import math
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Final

from geolayer.cluster.topology import DataCentre
from geolayer.errors import Error
from geolayer.plumbing.call import Call
from geolayer.plumbing.channels import BRISK, CONNECT_S, PATIENCE_S, PATIENT, WINDOW_BYTES, Dialling
from geolayer.plumbing.rpc import Empty, Method, Remote
from geolayer.plumbing.security import Credentials

QUIET_S: Final = 1.5  # then it is asked for a pulse
SILENCE_S: Final = 3.0  # then other copies are preferred
SILENCE_S_MAX: Final = 15.0  # then calls that need it fail; a broken connection counts as this
PULSE_S: Final = 0.5
_HANDSHAKE_ROUNDS: Final = 4  # TCP, TLS, HTTP/2 and the first call
_PULSES_TO_GREET: Final = 2  # a greeting that takes longer, to a node that is back, is stuck
_FEED_WINDOW_BYTES_MIN: Final = 1 << 20

# Streams the node's run, a name that is new at each start, until it is cancelled.
PULSE: Final = Method("Pulse", Empty, str)


def pulses(run: str, stopping: threading.Event, call: Call) -> Iterator[str]:
    yield run
    while not (stopping.wait(PULSE_S) or call.budget.cancelled):
        yield run


class Watch:
    """`calls` carries fetches and commits, `bulk` the large ones, and `feed` replication.

    So none queues behind another's bytes. All are patient: a slow link never breaks them, and it is the pulse
    that says when to give them up.
    """

    def __init__(
        self, dc: DataCentre, rtt_ms: float, mbps: float, credentials: Credentials, relay: str
    ) -> None:
        def remote(dialling: Dialling) -> Remote:
            return Remote(dc.peer_address, credentials, dc.name, relay, dialling)

        self.handshake_s = _handshake_s(float(rtt_ms) / 1000)
        # Enough to fill the link. More would only be a queue in front of the watermarks.
        window_bytes = int(min(max(1.5 * mbps * 125 * rtt_ms, _FEED_WINDOW_BYTES_MIN), WINDOW_BYTES))
        self.calls, self.bulk = remote(PATIENT), remote(PATIENT)
        self.feed = remote(dataclasses.replace(PATIENT, window_bytes=window_bytes, is_one_stream=True))
        self._pulse = remote(_pulse_dialling(self.handshake_s))
        self.trouble = ""
        self.run = ""  # the one that passed the greeting; none once its stream has broken
        self._heard_s = time.monotonic() - SILENCE_S
        self._met_s = self._streamed_s = -math.inf
        self._is_in_doubt = True
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, name=f"watch {dc.name}", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        for remote in (self._pulse, self.feed, self.calls, self.bulk):
            remote.close()
        if self._thread.is_alive():
            self._thread.join()

    def silence_s(self) -> float:
        """It counts only once the peer has been asked, so that a pause of this process blames nobody."""
        return time.monotonic() - self._heard_s if self._is_in_doubt or self.trouble else 0.0

    def met(self, run: str) -> None:
        self._met_s, self.run = time.monotonic(), run
        self.bulk.redial()  # or its next call could fail for the outage that has just ended

    def allow_for(self, rtt_s: float) -> None:
        """The link may be far longer than the topology says, and the pulse must connect over it too."""
        self._pulse.dialling = _pulse_dialling(max(self.handshake_s, _handshake_s(rtt_s)))
        self._pulse.redial()

    def streamed(self) -> None:
        self._heard()
        self._streamed_s = self._heard_s

    def lost(self, cause: Error) -> None:
        self.trouble, self._heard_s = str(cause), -math.inf

    def _heard(self) -> None:
        self._heard_s, self.trouble = time.monotonic(), ""

    def _quiet_s(self) -> float:
        return time.monotonic() - self._streamed_s

    def _watch(self) -> None:
        has_failed = False
        while not self._closing.wait(max(QUIET_S - self._quiet_s(), PULSE_S if has_failed else 0)):
            if self._quiet_s() < QUIET_S:
                self._is_in_doubt = has_failed = False
                continue
            if not (self._is_in_doubt or self.trouble):
                self._heard_s = max(self._heard_s, time.monotonic() - QUIET_S)
            self._is_in_doubt = True
            has_failed = not self._feel_pulse(has_failed)
            if has_failed and self.run and self._is_overdue():
                self._hang_up()

    def _is_overdue(self) -> bool:
        """After a greeting, the other connections first get the time to open."""
        since_opened_s = time.monotonic() - self._met_s - self._pulse.dialling.connect_s
        return min(self.silence_s(), since_opened_s) >= SILENCE_S_MAX

    def _feel_pulse(self, was_away: bool) -> bool:
        """Until the stream speaks again. Returns False if the pulse is lost before that."""
        with suppress(Error):
            for count, run in enumerate(self._pulse.stream(PULSE, Empty(), None)):
                if self._quiet_s() < QUIET_S:
                    return True
                if run == self.run:
                    self._heard()
                elif self.run or (was_away and count == _PULSES_TO_GREET):
                    self._hang_up()  # the other connections lead to a process, or an address, that is gone
        return False

    def _hang_up(self) -> None:
        self.run = ""
        for remote in (self.calls, self.bulk, self.feed):
            remote.redial()


def _handshake_s(rtt_s: float) -> float:
    return min(CONNECT_S + _HANDSHAKE_ROUNDS * rtt_s, PATIENCE_S)


def _pulse_dialling(handshake_s: float) -> Dialling:
    return Dialling(handshake_s, ping_timeout_s=max(handshake_s, BRISK.ping_timeout_s))
