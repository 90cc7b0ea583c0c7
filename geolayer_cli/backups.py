"""A backup folder: a manifest, and one file for each DC. docs/storage-format.md describes it."""

from __future__ import annotations

import datetime as dt
import gzip
import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Final

import msgspec
import tomli_w

from geolayer.cluster.control import Timestamp
from geolayer.cluster.policy import Policy, load_policy
from geolayer.cluster.topology import Topology, parse_topology
from geolayer.errors import InvalidInput
from geolayer.plumbing.packing import pack, unpack
from geolayer.plumbing.rpc import Empty, Stream
from geolayer.plumbing.textfile import read_text
from geolayer_cli.target import Target
from geolayer_node.storage.rocks import ROCKS_FOLDER
from geolayer_node.storage.store import FORMAT_VERSION
from geolayer_node.upkeep import backup
from geolayer_node.upkeep.messages import BACKUP, MOMENT, BackupPart

BACKUP_FORMAT: Final = 2
MANIFEST_FILE: Final = "manifest.json"
POLICY_FILE: Final = "policy.toml"
_CHECKSUM: Final = "checksum"
_FORMAT_1_FIELDS: Final = {"format", "storage_format", "ts", "taken", "files", "topology_toml", "policy"}


class DcFile(msgspec.Struct, frozen=True):
    sha256: str
    size_bytes: int
    vertices: int
    edges: int


class _Versions(msgspec.Struct, frozen=True):
    format: int
    storage_format: int


class Manifest(_Versions, frozen=True):
    ts: int
    taken: dt.datetime
    files: dict[str, DcFile]
    topology_toml: str
    policy: Policy

    @property
    def topology(self) -> Topology:
        return parse_topology(self.topology_toml, MANIFEST_FILE)


def take_backup(target: Target, folder: Path) -> Manifest:
    """The folder appears only when the backup is whole."""
    if folder.exists() and any(folder.iterdir()):
        raise InvalidInput(f"{folder} is not empty. Give each backup a folder of its own.")
    scratch = folder.absolute().with_name(f"{folder.absolute().name}.partial-{os.getpid()}")
    scratch.mkdir(mode=0o700, parents=True)
    try:
        manifest = _write_all(target, scratch)
        _sync(scratch)
        scratch.rename(folder)
        _sync(scratch.parent)
    except BaseException:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    return manifest


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST_FILE
    if not path.is_file():
        raise InvalidInput(f"{folder} has no {MANIFEST_FILE}. Name a folder that `geolayer backup` wrote.")
    try:
        fields = msgspec.json.decode(read_text(path), type=dict[str, Any])
        _check_intact(fields)
        versions = msgspec.convert(fields, _Versions)
        if versions.format > BACKUP_FORMAT or versions.storage_format > FORMAT_VERSION:
            raise InvalidInput(f"{folder} was written by a later release. Upgrade GeoLayer.")
        return msgspec.convert(fields, Manifest)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise InvalidInput(f"{path} is damaged: {error}. Use another copy or backup.") from None


def _check_intact(fields: dict[str, Any]) -> None:
    """Format 1 has no checksum. To pass for it, a later one would need another number and a field less."""
    if fields.get("format") == 1 and fields.keys() == _FORMAT_1_FIELDS:
        return
    if fields.get(_CHECKSUM) != _checksum(fields):
        raise ValueError("it does not match its checksum")


def _checksum(fields: dict[str, Any]) -> str:
    """Of the content, so that a copy with other line ends or indentation is as good."""
    content = {name: value for name, value in fields.items() if name != _CHECKSUM}
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def write_manifest(folder: Path, manifest: Manifest) -> None:
    fields = msgspec.json.decode(msgspec.json.encode(manifest))
    signed = msgspec.json.encode(fields | {_CHECKSUM: _checksum(fields)})
    (folder / MANIFEST_FILE).write_bytes(msgspec.json.format(signed))


def check_policy_file(folder: Path, manifest: Manifest) -> None:
    """The file is what an operator will apply, and a rule that it had lost would let data go anywhere."""
    if load_policy(path := folder / POLICY_FILE, manifest.topology) != manifest.policy:
        raise InvalidInput(
            f"{path} differs from the policy in {MANIFEST_FILE}. Use another copy or backup, and keep "
            "a changed policy in a file of your own."
        )


def check_file(folder: Path, manifest: Manifest, dc: str) -> None:
    path = _file_of(folder, dc)
    if dc not in manifest.files or not path.is_file() or _sha256(path) != manifest.files[dc].sha256:
        raise InvalidInput(f"{path} is missing or does not match its checksum. Use another copy or backup.")


def restore_dc(folder: Path, manifest: Manifest, dc: str, data_folder: Path) -> None:
    """Call `check_file` first."""
    if (data_folder / ROCKS_FOLDER).exists():
        raise InvalidInput(
            f"{data_folder} already holds a node's data. Move it away, or choose another folder."
        )
    topology = manifest.topology
    backup.restore(_parts(_file_of(folder, dc)), data_folder, topology.names, topology.index(dc), manifest.ts)


def _write_all(target: Target, folder: Path) -> Manifest:
    remotes = [target.node(dc) for dc in target.topology.names]
    with ThreadPoolExecutor(len(remotes)) as pool:
        try:
            moment = remotes[0].call(MOMENT, Empty(), 30)
            streams = [remote.stream(BACKUP, Timestamp(moment.ts), None) for remote in remotes]
            files = list(pool.map(_write_dc, streams, (_file_of(folder, remote.dc) for remote in remotes)))
        finally:
            for remote in remotes:
                remote.close()  # which ends the other DCs' streams if one has failed
    taken = dt.datetime.fromtimestamp(moment.ts / 1e6, dt.UTC)
    by_dc = dict(zip(target.topology.names, files, strict=True))
    manifest = Manifest(
        BACKUP_FORMAT,
        moment.storage_format,
        moment.ts,
        taken,
        by_dc,
        target.topology.to_toml(),
        moment.policy,
    )
    (folder / POLICY_FILE).write_text(tomli_w.dumps(msgspec.to_builtins(moment.policy)), "utf-8")
    write_manifest(folder, manifest)
    for path in folder.iterdir():
        _sync(path)
    return manifest


def _write_dc(parts: Stream[BackupPart], path: Path) -> DcFile:
    vertices = edges = 0
    with gzip.open(path, "wb", compresslevel=3) as file:
        for part in parts:
            packed = pack(part)
            file.write(len(packed).to_bytes(4) + packed)
            vertices, edges = vertices + part.vertices, edges + part.edges
    return DcFile(_sha256(path), path.stat().st_size, vertices, edges)


def _parts(path: Path) -> Iterator[BackupPart]:
    with gzip.open(path, "rb") as file:
        while length := file.read(4):
            yield unpack(file.read(int.from_bytes(length)), BackupPart)


def _file_of(folder: Path, dc: str) -> Path:
    return folder / f"{dc}.data.gz"


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
