"""What a caller can catch. Each message gives the cause and, where there is one, the remedy."""

from __future__ import annotations

from collections.abc import Iterable


class Error(Exception):
    """Base of all GeoLayer errors. A write that raised one did not happen, unless it is `OutcomeUnknown`."""

    bookmark = ""  # of the state that refused a write, if one did


class InvalidInput(Error):
    """A file, option or argument is wrong."""


class QueryError(Error):
    """A statement is malformed or unsupported, or met a value that it cannot use.

    `kind` and `detail` follow openCypher's classification, such as "SyntaxError" and
    "UndefinedVariable". `line` and `column` count from 1, and are 0 when no place applies.
    """

    def __init__(
        self, message: str, *, kind: str = "SyntaxError", detail: str = "", line: int = 0, column: int = 0
    ) -> None:
        super().__init__(message)
        self.kind = kind
        self.detail = detail
        self.line = line
        self.column = column


class ConstraintViolation(Error):
    """A write would repeat a unique key, leave an edge dangling or change something that it has deleted."""


class ConditionFailed(Error):
    """The condition of a Put or Delete did not hold, so none of its batch was applied."""


class Conflict(Error):
    """Concurrent transactions kept this one from committing. It is safe to try again."""


class Unavailable(Error):
    """Something that the call needs cannot be reached. `dcs` names the data centres, if known."""

    def __init__(self, message: str, *, dcs: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.dcs = tuple(dcs)


class OutcomeUnknown(Error):
    """A write may or may not have been applied. Pass `request_id` to `Client.resolve` to settle it."""

    def __init__(self, message: str, *, request_id: str = "") -> None:
        super().__init__(message)
        self.request_id = request_id


class DeadlineExceeded(Error):
    """The call ran out of time."""


class Cancelled(Error):
    """The caller gave the call up."""


class LimitExceeded(Error):
    """The call passed one of the limits in docs/limits.md."""


class Overloaded(Error):
    """The server has more work than it accepts. It is safe to try again later."""


class AccessDenied(Error):
    """The token is missing, unknown or lacks the role for this call."""


class StorageError(Error):
    """A data folder cannot be used: the disk is full or failing, or the folder is not this process's."""
