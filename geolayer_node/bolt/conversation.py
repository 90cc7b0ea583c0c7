"""Which message may follow which, and the answer to each. No I/O."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, Final

from geolayer.errors import AccessDenied, Error
from geolayer_node.bolt import messages as kinds
from geolayer_node.bolt.door import Door
from geolayer_node.bolt.failures import OutOfPlace, Unauthorized, failure_of, in_gql_form
from geolayer_node.bolt.framing import Version
from geolayer_node.bolt.limits import SILENCE_S_MAX
from geolayer_node.bolt.messages import Addressed, Hello, Login, checked
from geolayer_node.bolt.packstream import Malformed, Packer, Unpacker
from geolayer_node.bolt.results import Rows
from geolayer_node.bolt.routing import PythonTables, table_of
from geolayer_node.bolt.structures import Dialect, value_of
from geolayer_node.bolt.work import Reply, Work

AGENT: Final = "Neo4j/5.26.0 compatible - GeoLayer"  # some drivers refuse a server of another name

_FIELD_TYPES: Final[dict[int, list[type]]] = {
    kinds.HELLO: [dict],
    kinds.LOGON: [dict],
    kinds.LOGOFF: [],
    kinds.RESET: [],
    kinds.RUN: [str, dict, dict],
    kinds.PULL: [dict],
    kinds.DISCARD: [dict],
    kinds.BEGIN: [dict],
    kinds.COMMIT: [],
    kinds.ROLLBACK: [],
    kinds.ROUTE: [dict, list, dict],
    kinds.TELEMETRY: [int],
}


class State(Enum):
    AWAITING_HELLO = auto()
    AWAITING_LOGON = auto()
    READY = auto()
    FAILED = auto()  # until RESET
    CLOSED = auto()


class Conversation:
    """`send` takes each message for the client. Any failure before the login ends the conversation."""

    def __init__(self, door: Door, version: Version, name: str, send: Callable[[bytearray], None]) -> None:
        self._door, self._version, self._name, self._send = door, version, name, send
        self._dialect = Dialect(has_element_ids=version >= (5, 0), counts_in_utc=version >= (5, 0))
        packer = Packer(self._dialect.structure_of)
        self._pack, self._pack_summary, self._unpack = (
            packer.message,
            packer.summary,
            Unpacker(value_of).message,
        )
        self.state = State.AWAITING_HELLO
        self.work: Work | None = None  # while logged in
        self.expects_keep_alive = version >= (5, 0)
        self._python_tables: PythonTables | None = None

    def handle(self, message: bytes | Error, is_reset_coming: bool = False) -> None:
        """An error stands for a message that was refused unread. An OSError from `send` passes through."""
        tag = message[1] if type(message) is bytes and len(message) > 1 else None
        if tag == kinds.GOODBYE:
            self.close()
        elif self.work and tag != kinds.RESET and (is_reset_coming or self.state is State.FAILED):
            self._send(self._pack(kinds.IGNORED))
        else:
            try:
                if isinstance(message, Error):
                    raise message
                reply = self._pack_summary(kinds.SUCCESS, self._answer(*self._unpack(message)))
            except ConnectionError:
                raise
            except Exception as error:
                reply = self._failure(error)
            self._send(reply)

    def close(self) -> None:
        work, self.work, self.state = self.work, None, State.CLOSED
        if work:
            work.reset()

    def _failure(self, error: Exception) -> bytearray:
        if self.work:
            self.work.fail(error)
        self.state = State.FAILED if self.work else State.CLOSED
        failure = failure_of(error)
        return self._pack(kinds.FAILURE, in_gql_form(failure) if self._version >= (5, 7) else failure)

    def _answer(self, tag: int, fields: list[Any]) -> Reply:
        if list(map(type, fields)) != _FIELD_TYPES.get(tag):
            raise Malformed(f"no message has the tag 0x{tag:02X} and these fields")
        if (work := self.work) is None:
            return self._admit(tag, fields)
        match tag:
            case kinds.RUN:
                return work.run(*fields)
            case kinds.PULL:
                return work.pull(fields[0], self._send_rows)
            case kinds.BEGIN:
                return work.begin(*fields)
            case kinds.COMMIT:
                return work.commit()
            case kinds.DISCARD:
                return work.pull(fields[0], None)
            case kinds.ROLLBACK:
                return work.rollback()
            case kinds.ROUTE:
                table = self._routing_table(checked(fields[0], dict[str, str]), checked(fields[2], Addressed))
                return {"rt": table}
            case kinds.RESET:
                work.reset()
                self.state = State.READY
            case kinds.LOGOFF if self._version >= (5, 1):
                self.close()
                self.state = State.AWAITING_LOGON
            case kinds.HELLO | kinds.LOGON | kinds.LOGOFF:
                raise OutOfPlace("this connection has already logged in.")
        return {}

    def _admit(self, tag: int, fields: list[Any]) -> Reply:
        if (self.state, tag) == (State.AWAITING_HELLO, kinds.HELLO):
            return self._greet(checked(fields[0], Hello))
        if (self.state, tag) == (State.AWAITING_LOGON, kinds.LOGON):
            self._log_in(checked(fields[0], Login))
            return {}
        raise OutOfPlace("this connection has not logged in. Send HELLO, and from Bolt 5.1 on, LOGON.")

    def _greet(self, hello: Hello) -> Reply:
        reply: Reply = {"server": AGENT, "connection_id": self._name}
        if self.expects_keep_alive:
            reply["hints"] = {"connection.recv_timeout_seconds": SILENCE_S_MAX}
        if self._version >= (5, 8):
            # Any node serves any request, so a driver need not ask for a routing table at each session.
            reply["hints"]["ssr.enabled"] = True
            self._python_tables = PythonTables() if hello.is_python_driver else None
        if self._version < (5, 0) and "utc" in (hello.patch_bolt or ()):
            self._dialect.counts_in_utc, reply["patch_bolt"] = True, ["utc"]
        if self._version < (5, 1):
            self._log_in(hello)
        else:
            self.state = State.AWAITING_LOGON
        return reply

    def _log_in(self, login: Login) -> None:
        try:
            self._door.security.authorize(login.token, "read")
        except AccessDenied:
            raise Unauthorized(
                "the token is missing or unknown. Give one of the cluster's as the password or bearer token."
            ) from None
        self.work, self.state = Work(self._door, login.token), State.READY

    def _routing_table(self, context: dict[str, str], addressed: Addressed) -> Reply:
        database, route = addressed.database(), self._door.route_for(context)
        if self._python_tables and not addressed.db:
            return self._python_tables.table_of(route, database)
        return table_of(route, database)

    def _send_rows(self, rows: Rows) -> None:
        pack, send = self._pack, self._send
        for row in rows:
            send(pack(kinds.RECORD, row))
