from unicodedata import normalize

import pytest

from geolayer import InvalidInput
from geolayer.cluster.policy import HomeRule, Policy, load_policy
from tests.support.cluster import small_topology

TOPOLOGY = small_topology("ab")
ACCENTED = """
[[residency]]
label = "Bürger"
homed_in = ["a"]

[[home]]
label = "Bürger"
property = "région"
dc_by_value = { "Österreich" = "b" }
"""


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[[residency]]\nlabel = "X"\nhomed_in = ["mars"]', "no DC named 'mars'"),
        ('[[residency]]\nlabel = "X"\nhomed_in = ["a"]\nstored_in = ["b"]', "add it to stored_in"),
        ('[[residency]]\nlabel = "X"\nhomed_in = ["a"]\nstore_in = ["a"]', "unknown field"),
        ('[[home]]\nlabel = "X"\ndc = "mars"', "no DC named 'mars'"),
        ("```toml", "line 1.*docs/operations.md"),
        ('[[residency]]\nlabel = ""\nhomed_in = ["a"]', "no vertex can have the label ''"),
        ('[[residency]]\nlabel = "X"\nhomed_in = []\nstored_in = ["a"]', "covers no DC"),
        ('[[home]]\nlabel = "X\\r"\ndc = "a"', "no control character"),
        ('[[home]]\nlabel = "*"\ndc = "a"', "a home rule for each label"),
        ('[[home]]\nlabel = "X"\ndc_by_value = { DE = "a" }', "no property"),
        ('[[home]]\nlabel = "X"\nproperty = "country"', "names no DC"),
    ],
)
def test_a_faulty_policy_is_refused(tmp_path, text, words):
    (path := tmp_path / "policy.toml").write_text(text)
    with pytest.raises(InvalidInput, match=words):
        load_policy(path, TOPOLOGY)


@pytest.mark.parametrize(("value", "home"), [(None, "a"), ("None", "b"), (True, "b"), (7, "b"), (8, "a")])
def test_a_home_rule_matches_values_as_toml_writes_them(value, home):
    policy = Policy(home=(HomeRule("X", "a", "p", dict.fromkeys(["None", "true", "7"], "b")),))
    assert policy.home_for(["X"], {"p": value}) == home


@pytest.mark.parametrize("stored", ["NFC", "NFD"])
@pytest.mark.parametrize("written", ["NFC", "NFD"])
def test_rules_hold_however_accents_are_encoded(tmp_path, written, stored):
    (path := tmp_path / "policy.toml").write_text(normalize(written, ACCENTED), "utf-8")
    policy = load_policy(path, TOPOLOGY)
    label, key, value = (normalize(stored, text) for text in ("Bürger", "région", "Österreich"))
    assert policy.allowed_mask(TOPOLOGY, 0, [label]) == 0b01
    assert policy.allowed_mask(TOPOLOGY, 0, ["Burger"]) == 0b11
    assert policy.home_for([label], {key: value}) == "b"
