"""Fuzzes the handshake, the framing, PackStream and a conversation with a real node.

pip install '.[fuzz]'
python -m tests.bolt.fuzz -max_total_time=60
"""

import os
import sys
import tempfile
from pathlib import Path

if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(include=["geolayer_node.bolt"]):
        import geolayer_node.bolt.server  # noqa: F401

import datetime as dt
from zoneinfo import ZoneInfo

from geolayer.errors import Error
from geolayer.plumbing.admission import Admission
from geolayer.values import Duration, with_nanosecond
from geolayer_node.bolt import framing
from geolayer_node.bolt import messages as kinds
from geolayer_node.bolt.conversation import Conversation, State
from geolayer_node.bolt.door import Door
from geolayer_node.bolt.packstream import Packer, Unpacker
from geolayer_node.bolt.structures import Dialect, value_of
from tests.bolt.wire import ALL, framed, handshake, login, packed, run
from tests.support.inprocess import Nodes

VALUES = [
    *(None, True, False, 0, -16, -17, 127, 128, -129, 2**15, -(2**31) - 1, 2**63 - 1, -(2**63), 0.5),
    *("", "é" * 8, "x" * 256, b"", b"\0\xff", [], list(range(16)), {}, {"a": {"b": [None]}}),
    dt.date(1, 1, 1),
    dt.time(23, 59, 59, 999_999),
    with_nanosecond(dt.time(1, 2, 3, 4, dt.timezone(dt.timedelta(hours=-3.5))), 5),
    dt.datetime(1969, 12, 31, 23, 59, 59, 1),
    dt.datetime(1, 1, 1, tzinfo=dt.timezone(dt.timedelta(hours=9))),
    with_nanosecond(dt.datetime(2024, 10, 27, 1, 30, fold=1, tzinfo=ZoneInfo("Europe/London")), 999),
    Duration(-1, 2, -3, 4),
]
_pack = Packer(Dialect(has_element_ids=True, counts_in_utc=True).structure_of).message


def seeds():
    """A first byte of 0x60 begins a whole connection. Anything else is one message."""
    extra = {
        "bookmarks": ["b1-0000000000000001"],
        "tx_timeout": 30_000,
        "tx_metadata": {"slo_ms": 5},
        "db": "neo4j",
    }
    talks = [
        [run("RETURN $x", {"x": [1, "a"]}, **extra), ALL, (kinds.RESET,), (kinds.GOODBYE,)],
        [
            (kinds.BEGIN, extra),
            run("UNWIND [1, 2] AS x RETURN x"),
            (kinds.PULL, {"n": 1, "qid": 0}),
            (kinds.COMMIT,),
        ],
        [run("BEGIN"), ALL, run("CREATE ()"), (kinds.DISCARD, {"n": -1}), (kinds.ROLLBACK,)],
        [
            (kinds.ROUTE, {"address": "localhost:1", "dc": "a"}, [], {}),
            (kinds.TELEMETRY, 1),
        ],
    ]
    connections = [
        handshake(*version) + framed(*login(version, scheme="basic", credentials="x"), *talk)
        for version in ((4, 4), (5, 8))
        for talk in talks
    ]
    connections.append(handshake(5, 1) + framed(*login((5, 1)), (kinds.LOGOFF,), (kinds.LOGON, {})))
    return connections + [bytes(_pack(kinds.RECORD, value)) for value in VALUES]


def door_of(node):
    return Door(node.sessions, Admission(1), node.settings.security, node.replication.tables, 0, bool)


def exercise(data, door):
    """Whether the input was understood. Anything but a refusal that names its cause is a fault."""
    return _converse(data, door) if data[:1] == framing.MAGIC[:1] else _decode(data)


def _decode(data):
    try:
        tag, fields = Unpacker(value_of).message(data)
    except Error:
        return False
    again = bytes(_pack(tag, *fields))
    try:
        tag, fields = Unpacker(value_of).message(again)
    except Error as error:  # a local time within hours of the calendar's ends may have no UTC form
        assert "out of range" in str(error)
        return False
    assert len(_pack(tag, *fields)) == len(again)
    return True


def _converse(data, door):
    if len(data) < framing.HANDSHAKE_BYTES or not (version := framing.agreed_version(data)):
        return False
    body, large, sent = data[framing.HANDSHAKE_BYTES :], Admission(1), []
    whole, in_pieces = framing.Inbox(large), framing.Inbox(large)
    whole.feed(body)
    for start in range(0, len(body), 7):
        in_pieces.feed(body[start : start + 7])
    assert list(map(str, whole.messages)) == list(map(str, in_pieces.messages))
    conversation = Conversation(door, version, "bolt-1", sent.append)
    while whole.messages and conversation.state is not State.CLOSED:
        conversation.handle(whole.take())
    conversation.close()
    failures = [message for message in sent if message[1] == kinds.FAILURE]
    assert not any(b"Neo.DatabaseError.General" in message for message in failures), failures
    assert not door.admission.taken and not len(door.sessions.open_transactions)
    return not failures and packed(kinds.IGNORED) not in sent


def main():
    # libFuzzer ends the process itself, so this folder stays, with the corpus and any input that failed.
    folder = Path(tempfile.mkdtemp(prefix="geolayer-fuzz-"))
    (corpus := folder / "corpus").mkdir()
    for number, seed in enumerate(seeds()):
        (corpus / str(number)).write_bytes(seed)
    print(f"The corpus and any findings are in {folder}.", file=sys.stderr)
    with Nodes(folder, 1) as nodes:
        door = door_of(nodes[0])
        arguments = [*sys.argv, f"-artifact_prefix={folder}{os.sep}", str(corpus)]
        atheris.Setup(arguments, lambda data: exercise(data, door))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
