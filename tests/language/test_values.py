"""Bytes and nanoseconds: in Python, on the wire, in storage and in keys."""

import copy
import datetime as dt
import pickle
from itertools import combinations
from zoneinfo import ZoneInfo

import pytest

from geolayer.errors import InvalidInput
from geolayer.plumbing.packing import pack, packable, unpack
from geolayer.plumbing.wire import read_value, write_value
from geolayer.proto import graph_pb2 as pb
from geolayer.values import Duration, with_nanosecond
from geolayer_node.cypher.semantics.comparison import equals
from geolayer_node.model.key_hash import canonical, key_hash
from tests.cypher.memory_graph import MemoryGraph

NOON = dt.datetime(2024, 1, 1, 12, tzinfo=dt.UTC)
COARSE = [
    NOON,
    NOON.astimezone(dt.timezone(dt.timedelta(hours=1))),
    dt.datetime(2024, 10, 27, 1, 30, fold=1, tzinfo=ZoneInfo("Europe/London")),
    dt.datetime(2024, 1, 1, 12, 0, 0, 5),
    dt.time(1, 2, tzinfo=dt.UTC),
    dt.time(1, 2),
]
FINE = [with_nanosecond(clock, 70) for clock in COARSE]
VALUES = [
    *COARSE,
    *FINE,
    Duration(1, 2, 3),
    Duration(1, 2, 3, 4),
    Duration(nanoseconds=-1),
    b"",
    b"\0\xff",
    "",
]


def over_the_wire(value):
    write_value(message := pb.Value(), value)
    return pb.Value.FromString(message.SerializeToString())


@pytest.mark.parametrize("value", VALUES, ids=repr)
def test_a_value_comes_back_as_it_went(value):
    copies = [
        read_value(over_the_wire(value)),
        unpack(pack(packable([value])), list)[0],
        MemoryGraph().query("CREATE (n {v: $v}) RETURN n.v", {"v": value})[0][0],
        pickle.loads(pickle.dumps(value)),
        copy.deepcopy(value),
    ]
    assert {(type(each), str(each)) for each in copies} == {(type(value), str(value))}


def test_keys_tell_apart_what_cypher_does():
    for one, other in combinations(VALUES, 2):
        assert equals(one, other) is False
        assert canonical(one) != canonical(other)
    assert len(set(map(key_hash, VALUES))) == len(VALUES) - 2  # an instant in two zones has one hash


def test_the_hashes_of_stored_times_stay():
    assert [key_hash(value) for value in (*COARSE, Duration(1, 2, 3))] == [
        6671185692613591546,
        6671185692613591546,
        5886316109168256169,
        3527492452944000264,
        2400038736190978798,
        3657935844222568498,
        1803183564613276380,
    ]


def test_a_fine_time_is_a_standard_one_that_compares_by_all_its_digits():
    fine = FINE[0]
    assert isinstance(fine, dt.datetime) and str(fine) == "2024-01-01 12:00:00.000000070+00:00"
    assert NOON < fine < with_nanosecond(NOON, 71) < NOON + dt.timedelta(microseconds=1)
    assert len({NOON, fine, with_nanosecond(NOON, 70)}) == 2


def test_a_client_without_the_new_fields_reads_the_nearest_value():
    assert dt.datetime.fromisoformat(over_the_wire(FINE[0]).datetime) == NOON
    assert over_the_wire(Duration(1, 2, 3, 4)).duration.microseconds == 3
    assert over_the_wire(b"\0\xff").string == "AP8="


def test_bytes_that_are_not_base64_are_refused():
    with pytest.raises(InvalidInput, match="base64"):
        read_value(pb.Value(string="?", is_base64=True))
