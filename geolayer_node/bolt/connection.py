"""One client's socket: its own thread converses, and the server's looks in while a statement runs."""

from __future__ import annotations

import logging
import math
import socket
import threading
import time
from typing import Final

from geolayer.errors import Error
from geolayer.plumbing.admission import Admission
from geolayer_node.bolt import framing, limits
from geolayer_node.bolt.conversation import Conversation, State
from geolayer_node.bolt.door import Door
from geolayer_node.bolt.transport import Transport

_log = logging.getLogger(__name__)

_FLUSH_BYTES: Final = 64 << 10
_SEND_BYTES_MAX: Final = 1 << 20  # at once, so that a slow client is told from a stalled one


class Connection:
    """With a `refusal`, that is the answer to its first message."""

    def __init__(
        self, transport: Transport, door: Door, name: str, large_messages: Admission, refusal: Error | None
    ) -> None:
        self._transport, self._door, self._name, self._refusal = transport, door, name, refusal
        self._inbox, self._out = framing.Inbox(large_messages), bytearray()
        self._conversation: Conversation | None = None
        # Guards the transport and the inbox. Its thread holds it while it waits for the client, until
        # `_deadline_s` at most; `watch` never waits for it.
        self._io_lock = threading.Lock()
        self._login_deadline_s = self._deadline_s = time.monotonic() + limits.LOGIN_S_MAX
        self._quiet_since_s = 0.0
        self._is_lost = self._is_ending = False

    def serve(self) -> None:
        try:
            with self._io_lock:
                version = self._shake_hands()
            if version:
                self._converse(version)
        except OSError:
            pass  # the client has gone, was too slow, or does not speak TLS
        except Exception:
            _log.exception("a Bolt connection failed unexpectedly")
        finally:
            with self._io_lock:
                self._is_lost = True
                self._inbox.release()
            if self._conversation:
                self._conversation.close()

    def watch(self, now_s: float) -> None:
        """End a wait that is overdue. While a statement runs, listen for RESET or the client's end."""
        if now_s > self._deadline_s:
            self._transport.shut()
        if (conversation := self._conversation) and self._io_lock.acquire(blocking=False):
            try:
                if work := conversation.work:
                    self._listen(conversation, now_s)
                    if self._is_lost or self._inbox.resets:
                        work.cancel()
            finally:
                self._io_lock.release()

    def end_when_idle(self) -> None:
        self._is_ending = True
        self._transport.shut(socket.SHUT_RD)

    def abort(self) -> None:
        self._is_lost = True
        self._transport.shut()
        if self._conversation and (work := self._conversation.work):
            work.cancel()

    def close(self) -> None:
        """For the thread that calls `watch`, once `serve` has returned."""
        self._transport.close()

    def _shake_hands(self) -> framing.Version | None:
        data = b""
        while len(data) < framing.HANDSHAKE_BYTES:
            data += self._transport.receive()
            if not framing.MAGIC.startswith(data[: len(framing.MAGIC)]):
                return None
        version = framing.agreed_version(data)
        self._transport.send(framing.handshake_reply(version))
        self._inbox.feed(data[framing.HANDSHAKE_BYTES :])
        return version

    def _converse(self, version: framing.Version) -> None:
        conversation = self._conversation = Conversation(self._door, version, self._name, self._send)
        inbox, was_logged_in = self._inbox, False
        while conversation.state is not State.CLOSED and not self._is_lost:
            with self._io_lock:
                if not inbox.messages:
                    self._flush()  # only now, so that pipelined messages get their answers in one packet
                    self._await_message(conversation)
                message, is_reset_coming = inbox.take(), inbox.resets > 0
            conversation.handle(self._refusal or message, is_reset_coming)
            if was_logged_in != bool(conversation.work):
                was_logged_in = not was_logged_in
                inbox.message_bytes_max = (
                    limits.MESSAGE_BYTES_MAX if was_logged_in else limits.LOGIN_BYTES_MAX
                )
                self._login_deadline_s = math.inf if was_logged_in else time.monotonic() + limits.LOGIN_S_MAX
        with self._io_lock:
            self._flush()

    def _await_message(self, conversation: Conversation) -> None:
        inbox, work = self._inbox, conversation.work
        wait_s = limits.RESULT_IDLE_S_MAX if work and work.has_open_results else limits.IDLE_S_MAX
        while not inbox.messages:
            if self._is_ending:
                raise ConnectionAbortedError
            self._allow(limits.STALL_S_MAX if inbox.is_mid_message else wait_s)
            inbox.feed(self._transport.receive())
        self._deadline_s, self._quiet_since_s = math.inf, time.monotonic()

    def _send(self, message: bytearray) -> None:
        framing.add_chunks(self._out, message)
        if len(self._out) >= _FLUSH_BYTES:
            with self._io_lock:
                self._flush()

    def _flush(self) -> None:
        out, self._out = self._out, bytearray()
        try:
            for start in range(0, len(out), _SEND_BYTES_MAX):
                self._allow(limits.STALL_S_MAX)
                self._transport.send(out[start : start + _SEND_BYTES_MAX])
        except OSError as error:
            raise ConnectionResetError from error  # which a statement's own failure never is
        self._deadline_s = math.inf

    def _allow(self, wait_s: float) -> None:
        self._deadline_s = min(time.monotonic() + wait_s, self._login_deadline_s)

    def _listen(self, conversation: Conversation, now_s: float) -> None:
        if self._is_lost or self._is_ending:
            return
        try:
            if self._inbox.size_bytes < limits.READ_AHEAD_BYTES_MAX:
                self._inbox.feed(self._transport.receive_ready())
            if conversation.expects_keep_alive and now_s > self._quiet_since_s + limits.KEEP_ALIVE_S:
                self._quiet_since_s = now_s
                self._transport.send_if_room(framing.KEEP_ALIVE)
        except OSError:
            self._is_lost = True
