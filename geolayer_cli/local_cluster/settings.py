"""What a local cluster keeps in its folder besides data: topology.toml with addresses, and cluster.json."""

from __future__ import annotations

import dataclasses
import os
from pathlib import Path
from typing import Final

import msgspec
from msgspec.structs import replace

from geolayer.cluster.topology import Coordinator, Topology
from geolayer.errors import InvalidInput
from geolayer.plumbing.textfile import read_text
from geolayer_cli.local_cluster.ports import free_addresses
from geolayer_cli.target import TOPOLOGY_FILE

SETTINGS_FILE: Final = "cluster.json"
FORMAT: Final = 1


class Settings(msgspec.Struct, frozen=True):
    format: int
    dashboard_address: str
    wan_control_address: str
    relay_address_by_dc: dict[str, str]
    metrics_address_by_dc: dict[str, str]
    wan: bool = True
    secure: bool = False
    node_args: tuple[str, ...] = ()
    coordinator_args: tuple[str, ...] = ()
    import_folder: str = ""  # absolute; the only one that LOAD CSV may read


class _Versioned(msgspec.Struct):
    format: int


def holds_cluster(folder: Path) -> bool:
    return (folder / SETTINGS_FILE).is_file() and (folder / TOPOLOGY_FILE).is_file()


def create(folder: Path, topology: Topology) -> None:
    """Give every process its ports."""
    for name in (TOPOLOGY_FILE, SETTINGS_FILE):
        if (folder / name).exists():
            raise InvalidInput(
                f"{folder} holds a {name} but no cluster, and a new one would overwrite it. "
                "Choose another folder."
            )
    take = iter(free_addresses(5 * len(topology) + 3)).__next__
    coordinator, dashboard = Coordinator(take()), take()
    dcs = tuple(
        replace(dc.without_addresses(), address=take(), peer_address=take(), bolt_address=take())
        for dc in topology.dcs
    )
    relays, metrics = ({name: take() for name in topology.names} for _ in range(2))
    write_settings(folder, Settings(FORMAT, dashboard, take(), relays, metrics))
    placed = dataclasses.replace(topology, dcs=dcs, coordinator=coordinator)
    _write_whole(folder / TOPOLOGY_FILE, placed.to_toml().encode())


def add_bolt_addresses(folder: Path, topology: Topology, settings: Settings) -> None:
    """For the DCs that have none. The cluster is down, so its own ports look free."""
    reserved = {
        topology.coordinator.address,
        settings.dashboard_address,
        settings.wan_control_address,
        *settings.relay_address_by_dc.values(),
        *settings.metrics_address_by_dc.values(),
        *(address for dc in topology.dcs for address in dc.addresses.values()),
    }
    dcs = tuple(
        replace(dc, bolt_address=dc.bolt_address or address)
        for dc, address in zip(topology.dcs, free_addresses(len(topology), reserved), strict=True)
    )
    _write_whole(folder / TOPOLOGY_FILE, dataclasses.replace(topology, dcs=dcs).to_toml().encode())


def read_settings(folder: Path) -> Settings:
    path = folder / SETTINGS_FILE
    if not holds_cluster(folder):
        raise InvalidInput(f"there is no cluster in {folder}. Start one with `geolayer up --dir {folder}`.")
    text = read_text(path)
    try:
        if (found := msgspec.json.decode(text, type=_Versioned).format) > FORMAT:
            raise InvalidInput(
                f"{path} has format {found}, and this version reads {FORMAT}. Upgrade GeoLayer."
            )
        return msgspec.json.decode(text, type=Settings)
    except msgspec.DecodeError as error:
        raise InvalidInput(f"{path}: {error}. Mend the file; docs/deployment.md describes it.") from None


def write_settings(folder: Path, settings: Settings) -> None:
    _write_whole(folder / SETTINGS_FILE, msgspec.json.format(msgspec.json.encode(settings)) + b"\n")


def same_network(a: Topology, b: Topology) -> bool:
    """Whether they differ in nothing but addresses."""

    def essence(topology: Topology) -> object:
        return topology.prices, [dc.without_addresses() for dc in topology.dcs], topology.links

    return essence(a) == essence(b)


def _write_whole(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.new")
    with draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
