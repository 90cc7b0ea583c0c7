"""A backup's manifest is read as it was written, or refused."""

import datetime as dt
import json

import pytest

from geolayer.cluster.policy import Policy, Residency
from geolayer.errors import InvalidInput
from geolayer_cli import backups
from geolayer_cli.backups import DcFile, Manifest, check_policy_file, read_manifest, write_manifest
from tests.support.cluster import small_topology

MANIFEST = Manifest(
    backups.BACKUP_FORMAT,
    1,
    1_700_000_000_123_456,
    dt.datetime(2023, 11, 14, 22, 13, 20, 123456, dt.UTC),
    {"a": DcFile("0f" * 32, 100, 2, 1)},
    small_topology("ab").to_toml(),
    Policy((Residency("Citizen", ("a",)),)),
)


@pytest.fixture
def path(tmp_path):
    write_manifest(tmp_path, MANIFEST)
    return tmp_path / "manifest.json"


def test_a_flipped_bit_in_any_byte_is_refused(path):
    whole = path.read_bytes()
    for position in range(len(whole)):
        damaged = bytearray(whole)
        damaged[position] ^= 1 << position % 8
        path.write_bytes(damaged)
        with pytest.raises(InvalidInput, match=r"manifest\.json"):
            read_manifest(path.parent)


@pytest.mark.parametrize(
    ("format_number", "checksum_name"), [(1, "checksum"), (1, "checksun"), (2, None), (3, "checksum")]
)
def test_a_damaged_manifest_passes_for_no_other_format(path, format_number, checksum_name):
    fields = json.loads(path.read_text()) | {"format": format_number}
    checksum = fields.pop("checksum")
    path.write_text(json.dumps(fields | ({checksum_name: checksum} if checksum_name else {})))
    with pytest.raises(InvalidInput, match="is damaged"):
        read_manifest(path.parent)


def test_a_copy_that_an_editor_saved_again_is_as_good(path):
    text = json.dumps(json.loads(path.read_text()), indent=8, sort_keys=True)
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert read_manifest(path.parent) == MANIFEST


def test_a_later_format_is_named(path, monkeypatch):
    monkeypatch.setattr(backups, "BACKUP_FORMAT", backups.BACKUP_FORMAT - 1)
    with pytest.raises(InvalidInput, match="later release"):
        read_manifest(path.parent)


def test_a_policy_file_that_has_lost_a_rule_is_refused(tmp_path):
    (tmp_path / "policy.toml").write_text("")
    with pytest.raises(InvalidInput, match="differs from the policy"):
        check_policy_file(tmp_path, MANIFEST)
