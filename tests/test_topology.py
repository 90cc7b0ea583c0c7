import pytest

from geolayer import InvalidInput
from geolayer.cluster.topology import built_in_names, load_topology, parse_topology

TWO_DCS = """
[prices]
storage_usd_per_gb_month = 0.016
get_usd_per_million = 0.10
put_usd_per_million = 1.40
transfer_usd_per_gb = 0.043

[[dc]]
name = "a"
transfer_usd_per_gb = 0.5

[[dc]]
name = "b"

[[link]]
between = ["b", "a"]
rtt_ms = 80
mbps = 92
"""


@pytest.mark.parametrize("name", built_in_names())
def test_a_built_in_topology_survives_being_written(name):
    topology = load_topology(name)
    assert parse_topology(topology.to_toml()) == topology


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_links_hold_both_ways_and_the_sender_sets_the_price(tmp_path, encoding):
    (path := tmp_path / "topology.toml").write_text(
        TWO_DCS.replace("rtt_ms", "RTT_ms"), encoding, newline="\r\n"
    )
    topology = load_topology(path)
    assert topology.rtt_ms.tolist() == [[0, 80], [80, 0]]
    assert topology.transfer_usd_per_gb.tolist() == [[0, 0.5], [0.043, 0]]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("rtt_ms = 80", "rtt_ms = 80 ms", "line 17"),
        ("rtt_ms = 80", "rtt = 80", "unknown field `rtt`"),
        ("rtt_ms = 80", "rtt_ms = nan", "needs rtt_ms above 0"),
        ("mbps = 92", "mbps = 92\nMBPS = 1", "twice"),
        ('["b", "a"]', '["b", "c"]', "names 'c'"),
        ('name = "b"', 'name = "A"', "listed twice"),
        ('name = "b"', 'name = "../b"', "letters, digits"),
        ('name = "b"', 'name = "b"\n[[dc]]\nname = "c"', "between a and c"),
        ('name = "b"', 'name = "b"\naddress = "nonsense"', "HOST:PORT"),
        ('name = "b"', 'name = "b"\naddress = "h:1"\npeer_address = "h:1"', "given twice"),
        ('name = "b"', 'name = "b"\naddress = "h:1"\nbolt_address = "h:1"', "given twice"),
        ('name = "b"', 'name = "b"\npublished_bolt_address = "h:1"', "needs a bolt_address"),
        ('name = "b"', 'name = "b"\nlatitude = 500', "latitude"),
        ("= 0.5", "= -1", "a price is a number from 0 up"),
    ],
)
def test_a_faulty_topology_is_refused_with_its_place_and_cause(old, new, words):
    with pytest.raises(InvalidInput, match=f"^mine.toml: .*{words}"):
        parse_topology(TWO_DCS.replace(old, new), "mine.toml")
