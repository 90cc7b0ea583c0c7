"""What each consistency level means for a reader."""

from __future__ import annotations

from dataclasses import dataclass, field

from geolayer_node.storage.records import LATEST_TS


@dataclass(frozen=True, slots=True)
class Snapshot:
    ts: int  # versions are read as of this time
    copies_from_ts: int  # a copy serves once its home's watermark is here; LATEST_TS: only homes serve
    awaits_commits: bool = True  # those prepared by `ts` that change what it reads
    is_validated: bool = False  # the versions read are noted, for homes to check at commit
    earliest_ts: int = LATEST_TS  # how far back it may move to read the copies of a DC that is down
    # By home, an earlier time that will do for `copies_from_ts`: it has committed nothing between the two.
    quiet_since_ts: dict[int, int] = field(default_factory=dict)

    @classmethod
    def session(cls, ts: int, bookmark_ts: int) -> Snapshot:
        return cls(ts, ts, earliest_ts=bookmark_ts)

    @classmethod
    def strong(cls, ts: int) -> Snapshot:
        return cls(ts, LATEST_TS)

    @classmethod
    def eventual(cls) -> Snapshot:
        return cls(LATEST_TS, 0, awaits_commits=False)

    @classmethod
    def for_writing(cls, copies_from_ts: int) -> Snapshot:
        """The newest that is at hand. It need not be consistent, since validation proves that it was."""
        return cls(LATEST_TS, copies_from_ts, is_validated=True)

    @property
    def uses_copies(self) -> bool:
        return self.copies_from_ts != LATEST_TS

    def watermark_needed_ts(self, home: int) -> int:
        return self.quiet_since_ts.get(home, self.copies_from_ts)


class Rewind(Exception):
    """The read should start again at an earlier time, at which a missing DC's copies are complete."""

    def __init__(self, ts: int) -> None:
        self.ts = ts
