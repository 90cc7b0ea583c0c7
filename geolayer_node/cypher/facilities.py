"""What a node lends a statement besides the graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Final, Protocol, TypeVar

from geolayer_node.model.graph import WritableGraph

T = TypeVar("T")


class Transact(Protocol):
    def __call__(self, work: Callable[[WritableGraph], T], /) -> T:
        """Commits `work` as a transaction of its own. After a conflict it may run `work` again."""


@dataclass(frozen=True)
class Facilities:
    import_folder: Path | None = None  # without one, LOAD CSV is off
    transact: Transact | None = None  # only for a statement that is alone and commits by itself
    await_builds: Callable[[float], bool] | None = None  # takes seconds; False if an index is still building


NO_FACILITIES: Final = Facilities()
