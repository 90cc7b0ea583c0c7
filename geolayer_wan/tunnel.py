"""The two sockets of a relayed connection. Each holds what it reads until the wire would deliver it."""

from __future__ import annotations

import asyncio
from collections import deque
from typing import Final, cast

from geolayer_wan.wire import CHUNK_BYTES_MAX, Wire

# A connection books the wire at most this far ahead, like a router's queue. It is long enough to keep the
# wire busy while the relay waits for a core, and is what one bulk transfer adds to other messages' delay.
QUEUE_S_MAX: Final = 0.04
IN_FLIGHT_BYTES_MAX: Final = 32 << 20

_END: Final = b""
_scratch: Final = memoryview(bytearray(CHUNK_BYTES_MAX))  # a process has one relay loop


class TunnelEnd(asyncio.BufferedProtocol):
    """Reads one socket and writes to the other's. It pushes back on the sender by not reading."""

    other: TunnelEnd

    def __init__(self, transport: asyncio.BaseTransport, wire: Wire, open_ends: set[TunnelEnd]) -> None:
        self._transport, self._wire, self._open_ends = cast(asyncio.Transport, transport), wire, open_ends
        self._loop = asyncio.get_running_loop()
        self._in_flight: deque[tuple[float, bytes]] = deque()  # with the time of arrival
        self._in_flight_bytes = 0
        self._delivery: asyncio.TimerHandle | None = None
        self._turn: asyncio.TimerHandle | None = None  # set while its share of the wire's queue is full
        self._receiver_is_full = False
        self._sender_is_done = False
        self._end_arrived = False
        open_ends.add(self)
        transport.set_protocol(self)

    def get_buffer(self, sizehint: int) -> memoryview:
        return _scratch[: self._wire.chunk_bytes]

    def buffer_updated(self, nbytes: int) -> None:
        self.send(bytes(_scratch[:nbytes]))

    def eof_received(self) -> bool:
        self._finish()
        return True  # the other direction stays open

    def connection_lost(self, exc: Exception | None) -> None:
        self._finish()
        if self._end_arrived:
            self.other._transport.close()

    def pause_writing(self) -> None:
        self.other._receiver_is_full = True
        self.other.refresh()

    def resume_writing(self) -> None:
        self.other._receiver_is_full = False
        self.other.refresh()

    def send(self, data: bytes) -> None:
        now_s = self._loop.time()
        self._in_flight.append((self._wire.send(len(data), now_s), data))
        self._in_flight_bytes += len(data)
        if self._turn is None and self._wire.busy_until_s - now_s > QUEUE_S_MAX:
            self._turn = self._loop.call_at(self._wire.busy_until_s - QUEUE_S_MAX * 0.75, self._take_turn)
        self.refresh()

    def refresh(self) -> None:
        """Bring reading and delivery in line with the state. A cut link keeps its bytes until it heals."""
        cut = self._wire.link.cut
        if self._in_flight and self._delivery is None and not cut:
            self._delivery = self._loop.call_at(self._in_flight[0][0], self._deliver)
        if self._sender_is_done:
            return
        if cut or self._turn or self._receiver_is_full or self._in_flight_bytes > IN_FLIGHT_BYTES_MAX:
            self._transport.pause_reading()
        else:
            self._transport.resume_reading()

    def abort(self) -> None:
        self._transport.abort()

    def _take_turn(self) -> None:
        self._turn = None
        self.refresh()

    def _finish(self) -> None:
        if not self._sender_is_done:
            self._sender_is_done = True
            self.send(_END)

    def _deliver(self) -> None:
        self._delivery = None
        now_s, receiver = self._loop.time(), self.other._transport
        while self._in_flight and self._in_flight[0][0] <= now_s and not self._wire.link.cut:
            _, data = self._in_flight.popleft()
            self._in_flight_bytes -= len(data)
            if not data:
                self._deliver_end()
            elif not receiver.is_closing():
                receiver.write(data)
        self.refresh()

    def _deliver_end(self) -> None:
        self._end_arrived = True
        self._open_ends.discard(self)
        if self._transport.is_closing() or self.other._end_arrived:
            self._transport.close()
            self.other._transport.close()
            return
        try:
            self.other._transport.write_eof()
        except OSError:
            self.other.abort()
