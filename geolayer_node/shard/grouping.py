"""Lets threads that arrive together have their work done in one go, by one of them."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Final, Generic, TypeVar

from geolayer.plumbing.rota import step_aside

T = TypeVar("T")

GROUP_SIZE_MAX: Final = 32


class _Member(Generic[T]):
    __slots__ = ("error", "is_done", "item", "woken")

    def __init__(self, item: T) -> None:
        self.item, self.is_done = item, False
        self.error: BaseException | None = None
        self.woken = threading.Lock()
        self.woken.acquire()


class Grouping(Generic[T]):
    """The first in line does the work for all behind it. Each of those sleeps and is woken once."""

    def __init__(self, work: Callable[[list[T]], None]) -> None:
        self._work = work
        self._lock = threading.Lock()  # held only to change the line
        self._line: list[_Member[T]] = []

    def submit(self, item: T) -> None:
        """Returns when `item` has been dealt with, or raises what its group's work raised."""
        member = _Member(item)
        with self._lock:
            self._line.append(member)
            is_first = len(self._line) == 1
        if not is_first:
            step_aside()
            member.woken.acquire()
        if not member.is_done:
            self._lead()
        if member.error:
            raise member.error

    def _lead(self) -> None:
        group, error = self._line[:GROUP_SIZE_MAX], None
        try:
            self._work([member.item for member in group])
        except BaseException as raised:
            error = raised
        with self._lock:
            del self._line[: len(group)]
            successor = self._line[:1]
        for member in group:
            member.is_done, member.error = True, error
        for member in successor + group[1:]:
            member.woken.release()
