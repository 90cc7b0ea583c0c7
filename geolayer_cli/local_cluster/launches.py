"""The command line of each of a local cluster's processes, and the ports that it needs."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Final

from geolayer.cluster.topology import DataCentre, Topology
from geolayer.plumbing.security import COORDINATOR_NAME
from geolayer_cli.local_cluster.processes import python_module
from geolayer_cli.local_cluster.settings import Settings
from geolayer_cli.target import SECURITY_FOLDER, TOPOLOGY_FILE
from geolayer_wan.links import EMULATOR_NAME

# A node's process is named after its DC.
COORDINATOR: Final = COORDINATOR_NAME
EMULATOR: Final = EMULATOR_NAME


@dataclass(frozen=True)
class Launch:
    title: str
    command: list[str]
    addresses: list[str]  # all that it listens on; the first answers health checks


def data_folder(folder: Path, name: str) -> Path:
    return folder / "coordinator" if name == COORDINATOR else folder / "nodes" / name


def launches_by_name(folder: Path, topology: Topology, settings: Settings) -> dict[str, Launch]:
    common = ["--topology", str(folder / TOPOLOGY_FILE)]
    if settings.secure:
        common.append(f"--security={folder / SECURITY_FOLDER}")
    launches = {EMULATOR: _emulator(topology, settings, common)} if settings.wan else {}
    launches |= {dc.name: _node(folder, dc, settings, common) for dc in topology.dcs}
    return launches | {COORDINATOR: _coordinator(folder, topology, settings, common)}


def _emulator(topology: Topology, settings: Settings, common: list[str]) -> Launch:
    control, relays = (
        settings.wan_control_address,
        [settings.relay_address_by_dc[dc] for dc in topology.names],
    )
    options = [f"--listen={control}", *(f"--relay={relay}" for relay in relays)]
    command = python_module("geolayer_wan", "emulator", *common, *options)
    return Launch("the link emulator", command, [control, *relays])


def _node(folder: Path, dc: DataCentre, settings: Settings, common: list[str]) -> Launch:
    metrics = settings.metrics_address_by_dc[dc.name]
    options = [f"--dc={dc.name}", f"--data={data_folder(folder, dc.name)}", f"--metrics-listen={metrics}"]
    if settings.wan:
        relay, control = settings.relay_address_by_dc[dc.name], settings.wan_control_address
        options += ["--wan=relay", f"--relay={relay}", f"--wan-control={control}"]
    if settings.import_folder:
        options.append(f"--import-folder={settings.import_folder}")
    command = python_module("geolayer_cli", "node", *common, *options, *settings.node_args)
    addresses = filter(None, (dc.address, dc.peer_address, dc.bolt_address, metrics))
    return Launch(f"the node {dc.name}", command, list(addresses))


def _coordinator(folder: Path, topology: Topology, settings: Settings, common: list[str]) -> Launch:
    options = [
        f"--data={data_folder(folder, COORDINATOR)}",
        f"--dashboard-listen={settings.dashboard_address}",
    ]
    command = python_module("geolayer_cli", "coordinator", *common, *options, *settings.coordinator_args)
    return Launch("the coordinator", command, [topology.coordinator.address, settings.dashboard_address])
