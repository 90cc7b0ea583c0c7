"""Bounds how much work a server takes on at once."""

from __future__ import annotations

from collections import deque

from geolayer.errors import Overloaded


class Admission:
    """`with admission:` holds one of its places, or raises `Overloaded` at once. Any thread may use it.

    A node's front doors share one, and hold a place only while they work on an authorized call.
    """

    def __init__(self, places: int, what: str = "calls") -> None:
        self.places, self._what = places, what
        self._free = deque([None] * places)  # its pop and append are atomic, so no lock is needed

    @property
    def taken(self) -> int:
        return self.places - len(self._free)

    def enter(self) -> None:
        try:
            self._free.pop()
        except IndexError:
            raise Overloaded(
                f"the server has as many {self._what} as it accepts ({self.places}). Try again shortly."
            ) from None

    def leave(self) -> None:
        self._free.append(None)

    def __enter__(self) -> None:
        self.enter()

    def __exit__(self, *_: object) -> None:
        self._free.append(None)
