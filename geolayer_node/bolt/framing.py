"""Bolt's handshake, and the chunks that its messages travel in. No I/O."""

from __future__ import annotations

from collections import deque
from typing import Final

from geolayer.errors import Error, LimitExceeded, Overloaded
from geolayer.plumbing.admission import Admission
from geolayer_node.bolt.limits import LARGE_MESSAGE_BYTES, LOGIN_BYTES_MAX

Version = tuple[int, int]

MAGIC: Final = b"\x60\x60\xb0\x17"
HANDSHAKE_BYTES: Final = 20
VERSIONS: Final = ((5, 8), (5, 4), (5, 3), (5, 2), (5, 1), (5, 0), (4, 4))
KEEP_ALIVE: Final = b"\0\0"  # an empty message

_RESET: Final = b"\xb0\x0f"
_CHUNK_BYTES_MAX: Final = 0xFFFF
_MESSAGE_OVERHEAD_BYTES: Final = 64


def agreed_version(handshake: bytes) -> Version | None:
    """The client offers four ranges of versions, its favourite first."""
    for at in range(len(MAGIC), HANDSHAKE_BYTES, 4):
        _, span, minor, major = handshake[at : at + 4]
        for version in VERSIONS:
            if (major, minor - span) <= version <= (major, minor):
                return version
    return None


def handshake_reply(version: Version | None) -> bytes:
    major, minor = version or (0, 0)
    return bytes((0, 0, minor, major))


def add_chunks(out: bytearray, message: bytes | bytearray) -> None:
    if (size := len(message)) <= _CHUNK_BYTES_MAX:
        out += size.to_bytes(2)
        out += message
    else:
        for start in range(0, size, _CHUNK_BYTES_MAX):
            chunk = message[start : start + _CHUNK_BYTES_MAX]
            out += len(chunk).to_bytes(2)
            out += chunk
    out += b"\0\0"


class Inbox:
    """Turns bytes into messages. A refused one is skipped as it arrives, and an error takes its place."""

    def __init__(self, large_messages: Admission) -> None:
        self.message_bytes_max = LOGIN_BYTES_MAX
        self.messages: deque[bytes | Error] = deque()
        self.resets = 0  # among the messages
        self.size_bytes = 0  # of the messages, and of the one that is arriving
        self._large_messages, self._holds_place = large_messages, False
        self._rest = b""  # less than a chunk
        self._body = bytearray()
        self._refusal: Error | None = None

    @property
    def is_mid_message(self) -> bool:
        return bool(self._rest or self._body or self._refusal)

    def feed(self, data: bytes) -> None:
        data, at = self._rest + data, 0
        length = len(data)
        while at + 2 <= length:
            size = data[at] << 8 | data[at + 1]
            end = at + 2 + size
            if end > length:
                break
            if not size:
                self._end_message()
            elif self._refusal:
                pass
            elif not self._body and data[end : end + 2] == b"\0\0":  # a whole message, so within any limit
                self.size_bytes += size
                self._add(data[at + 2 : end])
                end += 2
            else:
                self._extend(data[at + 2 : end])
            at = end
        self._rest = data[at:]

    def take(self) -> bytes | Error:
        message = self.messages.popleft()
        self.size_bytes -= _MESSAGE_OVERHEAD_BYTES + (len(message) if type(message) is bytes else 0)
        self.resets -= message == _RESET
        if self._holds_place and self.size_bytes <= LARGE_MESSAGE_BYTES:
            self.release()
        return message

    def release(self) -> None:
        if self._holds_place:
            self._holds_place = False
            self._large_messages.leave()

    def _extend(self, chunk: bytes) -> None:
        size_bytes = len(self._body) + len(chunk)
        try:
            if size_bytes > self.message_bytes_max:
                raise LimitExceeded(
                    f"a message is larger than {self.message_bytes_max:,} bytes. Send smaller batches."
                )
            if size_bytes > LARGE_MESSAGE_BYTES and not self._holds_place:
                self._large_messages.enter()
                self._holds_place = True
        except (LimitExceeded, Overloaded) as error:
            self.size_bytes -= len(self._body)
            self._refusal, self._body = error.with_traceback(None), bytearray()
        else:
            self.size_bytes += len(chunk)
            self._body += chunk

    def _end_message(self) -> None:
        if message := self._refusal or bytes(self._body):
            self._add(message)
            self._refusal, self._body = None, bytearray()

    def _add(self, message: bytes | Error) -> None:
        self.messages.append(message)
        self.size_bytes += _MESSAGE_OVERHEAD_BYTES
        self.resets += message == _RESET
