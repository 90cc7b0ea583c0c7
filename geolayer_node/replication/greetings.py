"""How two nodes meet: each checks the other's release, and learns what the other remembers of it."""

from __future__ import annotations

import time
import uuid
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Final

from geolayer.cluster.control import PEER_PROTOCOL, other_release_message
from geolayer.errors import InvalidInput, StorageError, Unavailable
from geolayer.plumbing.rpc import NotServed, PendingCall
from geolayer_node.peers.peers import Peers
from geolayer_node.replication.copies import Copies
from geolayer_node.replication.messages import GREET, Follow, Greeting
from geolayer_node.shard.shard import Shard

_REPORT_EVERY_BYTES: Final = 64 << 10
_REPORT_EVERY_S: Final = 2.0
_REPORT_TIMEOUT_S: Final = 130.0  # outlasts the longest round trip


class Greetings:
    def __init__(self, shard: Shard, peers: Peers, copies: Copies) -> None:
        self._standing, self._number, self._dc = shard.standing, shard.number, shard.dc
        self._peers, self._copies = peers, copies
        self.run = uuid.uuid4().hex
        self._pending: dict[int, PendingCall[Greeting]] = {}
        self._reported = dict.fromkeys(peers, (0, -_REPORT_EVERY_S))  # an offset, and when
        self._is_stopped = False

    def greet(self, home: int) -> None:
        """Raises unless both nodes are fit to work with each other."""
        watch, started_s = self._peers.watches[home], time.monotonic()
        reply = self._exchange(home)
        if time.monotonic() - started_s > watch.handshake_s:
            started_s = time.monotonic()  # the link is long or was cut; a second call tells which
            reply = self._exchange(home)
            watch.allow_for(time.monotonic() - started_s)
        if reply.refusal:
            raise StorageError(reply.refusal)
        self._standing.check()
        watch.met(reply.run)

    def report_progress(self, home: int) -> None:
        """Now and then, so that the home can drop the part of its log that all followers have."""
        offset, (reported, reported_s) = self._copies.progress[home].offset, self._reported[home]
        if offset - reported >= _REPORT_EVERY_BYTES and time.monotonic() - reported_s >= _REPORT_EVERY_S:
            self._reported[home] = offset, time.monotonic()
            self._peers[home].start(GREET, self._greeting_for(home), _REPORT_TIMEOUT_S)

    def answer(self, greeting: Greeting) -> Greeting:
        self._hear(greeting)
        return self._greeting_for(greeting.shard)

    def admit(self, request: Follow) -> None:
        """Raises if this node must not feed the follower. It may have restarted since they met."""
        self._hear(
            Greeting(
                request.protocol,
                request.shard,
                "",
                request.home_store_id,
                request.watermark_ts,
                request.offset,
            )
        )
        self._standing.check()

    def stop(self) -> None:
        self._is_stopped = True
        for call in list(self._pending.values()):
            call.cancel()

    def _exchange(self, home: int) -> Greeting:
        # On the connection for calls, so that this is open by the time that the peer counts as up.
        call = self._pending[home] = self._peers[home].start(GREET, self._greeting_for(home), None)
        if self._is_stopped:
            call.cancel()
        try:
            reply = call.result()
        except CancelledError:
            raise Unavailable("the node is stopping.") from None
        except NotServed:
            raise InvalidInput(
                f"{other_release_message(self._dc, self._peers.names[home])} "
                "If the releases are the same, the peer_address is wrong."
            ) from None
        self._hear(reply)
        return reply

    def _greeting_for(self, peer: int) -> Greeting:
        known = self._copies.progress[peer]
        memory = known.store_id, known.watermark_ts, known.offset
        return Greeting(PEER_PROTOCOL, self._number, self.run, *memory, self._standing.refusal)

    def _hear(self, greeting: Greeting) -> None:
        if greeting.shard not in self._peers:
            raise InvalidInput(f"{self._dc} has no such peer. Start all nodes with one topology.")
        if greeting.protocol != PEER_PROTOCOL:
            raise InvalidInput(other_release_message(self._dc, self._peers.names[greeting.shard]))
        with suppress(StorageError):  # it is now the standing's refusal
            self._standing.hear(greeting.shard, greeting.watermark_ts, greeting.offset, greeting.store_id)
