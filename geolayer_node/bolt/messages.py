"""The kinds of Bolt message, and what a client's may hold."""

from __future__ import annotations

from typing import Annotated, Any, Final, Literal, TypeVar

import msgspec

from geolayer.errors import InvalidInput
from geolayer.plumbing.bookmarks import bookmark_ts
from geolayer_node.bolt.failures import BadBookmark, NoSuchDatabase, Unauthorized
from geolayer_node.sessions.options import Consistency

T = TypeVar("T")

HELLO, GOODBYE, RESET, RUN, BEGIN, COMMIT, ROLLBACK = 0x01, 0x02, 0x0F, 0x10, 0x11, 0x12, 0x13
DISCARD, PULL, TELEMETRY, ROUTE, LOGON, LOGOFF = 0x2F, 0x3F, 0x54, 0x66, 0x6A, 0x6B
SUCCESS, RECORD, IGNORED, FAILURE = 0x70, 0x71, 0x7E, 0x7F

DATABASE: Final = "neo4j"
_DATABASES: Final = (DATABASE, "system")  # both are the one graph


class Login(msgspec.Struct):
    scheme: str = "none"
    credentials: str | None = None

    @property
    def token(self) -> str | None:
        """A password is a token, whatever the user's name."""
        return self.credentials.strip() if self.credentials and self.scheme in ("basic", "bearer") else None


class Hello(Login):
    patch_bolt: list[str] | None = None
    bolt_agent: dict[str, Any] | None = None

    @property
    def is_python_driver(self) -> bool:
        """Of a release whose routing `PythonTables` has been tried with."""
        return str((self.bolt_agent or {}).get("product")).startswith(("neo4j-python/5.", "neo4j-python/6."))


class Addressed(msgspec.Struct):
    db: str | None = None
    imp_user: str | None = None

    def database(self) -> str:
        if self.imp_user:
            raise Unauthorized("there are no users to impersonate. Log in with a token of the role you need.")
        if self.db and self.db.lower() not in _DATABASES:
            # Or two applications would share one graph, each thinking that it had its own.
            raise NoSuchDatabase(
                f"there is no database {self.db[:100]!r}. A cluster has one: name {DATABASE!r}, or none."
            )
        return self.db or DATABASE


class Metadata(msgspec.Struct):
    """Other keys are the application's own."""

    consistency: Consistency | None = None
    slo_ms: float | None = None


class Begin(Addressed):
    """Of a BEGIN, or of a RUN outside a transaction."""

    bookmarks: list[str] | None = None
    tx_timeout: Annotated[int, msgspec.Meta(ge=0)] | None = None  # in ms; 0 asks for none
    tx_metadata: Metadata | None = None
    mode: Literal["r", "w"] | None = None

    def latest_bookmark(self) -> str:
        try:
            return max(self.bookmarks, key=bookmark_ts) if self.bookmarks else ""
        except InvalidInput as error:
            raise BadBookmark(str(error)) from None


class Pull(msgspec.Struct):
    """Of a DISCARD too."""

    n: Annotated[int, msgspec.Meta(ge=-1)] = -1  # all
    qid: int = -1  # the last statement's


def checked(fields: dict[str, Any], kind: type[T]) -> T:
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError as error:
        levels = " It is session, strong or eventual." * ("tx_metadata.consistency" in str(error))
        raise InvalidInput(f"a setting of the request is wrong: {error}.{levels}") from None
