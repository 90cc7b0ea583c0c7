"""PackStream and framing, with no node."""

import tracemalloc

import pytest

from geolayer.errors import Error, LimitExceeded, Overloaded
from geolayer.plumbing.admission import Admission
from geolayer_node.bolt import framing, limits, packstream
from geolayer_node.bolt.packstream import Packer, Unpacker
from geolayer_node.bolt.structures import Dialect, value_of
from tests.bolt.fuzz import VALUES
from tests.bolt.wire import framed, handshake, packed


def decoded(field):
    return Unpacker(value_of).message(b"\xb1\x71" + field)[1][0]


@pytest.mark.parametrize(
    ("value", "hexadecimal"),
    [
        (-16, "f0"),
        (-17, "c8ef"),
        (128, "c90080"),
        (-129, "c9ff7f"),
        (32_768, "ca00008000"),
        (2**31, "cb0000000080000000"),
        (1.5, "c13ff8000000000000"),
        ("a" * 16, "d010" + "61" * 16),
        (b"\1", "cc0101"),
        ([None] * 256, "d50100" + "c0" * 256),
        ({"a": [True, False]}, "a1816192c3c2"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_values_take_their_shortest_form(value, hexadecimal):
    assert packed(0x71, value)[2:].hex() == hexadecimal
    assert decoded(bytes.fromhex(hexadecimal)) == value


def test_every_kind_of_value_comes_back_the_same():
    message = Packer(Dialect(True, True).structure_of).message(0x71, VALUES)
    assert list(map(repr, decoded(bytes(message[2:])))) == list(map(repr, VALUES))


@pytest.mark.parametrize(
    ("hexadecimal", "words"),
    [
        ("d6ffffffff", "ends in the middle"),
        ("daffffffff", "ends in the middle"),
        ("d2ffffffff61", "ends in the middle"),
        ("ceffffffff", "ends in the middle"),
        ("cb00", "ends in the middle"),
        ("91" * 200 + "01", "levels deep"),
        ("b144" * 200 + "01", "levels deep"),
        ("a10101", "key is not a string"),
        ("81ff", "not UTF-8"),
        ("c7", "no value begins"),
        ("0101", "bytes follow"),
        ("b144c0", "unknown structure"),
        ("b144cb7fffffffffffffff", "out of range"),
        ("b4450000cb7fffffffffffffff00", "out of range"),
        ("b369000084" + b"../x".hex(), "no time zone"),
        ("b369000086" + b"Europe".hex(), "no time zone"),
        ("b358010203", "points are not supported"),
        ("b34e0190a0", "cannot be a vertex"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_values_are_refused_before_memory_is_spent(hexadecimal, words):
    tracemalloc.start()
    try:
        with pytest.raises(Error, match=words):
            decoded(bytes.fromhex(hexadecimal))
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def test_values_are_counted_over_the_whole_message(monkeypatch):
    monkeypatch.setattr(packstream, "VALUES_MAX", 100)
    assert len(decoded(packed(0x71, [[0] * 10] * 9)[2:])) == 9
    with pytest.raises(LimitExceeded, match="100 values"):
        decoded(packed(0x71, [[0] * 10] * 10)[2:])


def test_a_row_that_is_small_only_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(packstream, "ROW_BYTES_MAX", 10_000)
    row = [1]
    for _ in range(60):
        row = [row, row]
    with pytest.raises(LimitExceeded, match="a row is larger"):
        packed(0x71, row)


@pytest.mark.parametrize(
    ("offer", "agreed"),
    [
        (framing.MAGIC + bytes.fromhex("000001ff 00080805 00020404 00000003"), (5, 8)),
        (framing.MAGIC + bytes.fromhex("00000404 00000304 00000104 00000001"), (4, 4)),
        (handshake(5, 2, span=2), (5, 2)),
        (handshake(5, 7, span=7), (5, 4)),
        (handshake(5, 7, span=2), None),
        (handshake(6, 0, span=9), None),
        (handshake(4, 3), None),
    ],
    ids=range(7),
)
def test_the_clients_favourite_version_is_agreed(offer, agreed):
    assert framing.agreed_version(offer) == agreed


def test_a_message_that_is_too_large_is_skipped_and_never_held():
    inbox, data = framing.Inbox(Admission(1)), framed(bytes(10 * limits.LOGIN_BYTES_MAX), b"next")
    for start in range(0, len(data), 5000):
        inbox.feed(data[start : start + 5000])
        assert inbox.size_bytes <= limits.LOGIN_BYTES_MAX
    assert isinstance(inbox.take(), LimitExceeded)
    assert (inbox.take(), inbox.size_bytes, inbox.is_mid_message) == (b"next", 0, False)


def test_only_so_many_large_messages_arrive_at_once():
    places, message = Admission(1), bytes(limits.LARGE_MESSAGE_BYTES + 1)
    first, second = framing.Inbox(places), framing.Inbox(places)
    for inbox in (first, second):
        inbox.message_bytes_max = limits.MESSAGE_BYTES_MAX
        inbox.feed(framed(message))
    assert isinstance(second.take(), Overloaded) and first.take() == message
    second.feed(framed(message))
    assert second.take() == message and not places.taken
