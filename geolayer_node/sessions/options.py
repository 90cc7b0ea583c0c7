"""What a client asks of one call, and what the node allows it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Final, Literal, NamedTuple, get_args

from geolayer.errors import InvalidInput

Consistency = Literal["session", "strong", "eventual"]
CONSISTENCIES: Final[tuple[Consistency, ...]] = get_args(Consistency)


class Options(NamedTuple):
    consistency: Consistency = "session"
    bookmark: str = ""
    slo_ms: float = 0.0  # 0: none
    request_id: str = ""  # of a write that may be repeated

    def check(self) -> None:
        if self.consistency not in CONSISTENCIES or not 0 <= self.slo_ms < 1e9:
            raise InvalidInput("the consistency must be session, strong or eventual, and slo_ms 0 or more.")


@dataclass(frozen=True)
class Allowances:
    query_memory_bytes: int
    slow_query_ms: float
    history_s: float
    import_folder: Path | None = None  # the only one that LOAD CSV may read
