"""The cluster that a command works on, named by --dir or --coordinator."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

import click

import geolayer
from geolayer.cluster.control import DESCRIBE_CLUSTER
from geolayer.cluster.topology import Topology, load_topology, parse_topology
from geolayer.errors import InvalidInput
from geolayer.plumbing.rpc import Empty, Remote
from geolayer.plumbing.security import CA_FILE, Credentials

# Inside a local cluster's folder.
TOPOLOGY_FILE: Final = "topology.toml"
SECURITY_FOLDER: Final = "security"
ADMIN_TOKEN_FILE: Final = "admin.token"  # inside SECURITY_FOLDER


@dataclass(frozen=True)
class Target:
    topology: Topology
    coordinator_address: str
    node_addresses: tuple[str, ...]  # client ports, as reached from here
    ca_file: Path | None = None
    token: str | None = None
    folder: Path | None = None

    @classmethod
    def of_folder(cls, folder: Path, ca_file: Path | None = None, token: str | None = None) -> Target:
        if not (folder / TOPOLOGY_FILE).is_file():
            raise InvalidInput(
                f"there is no cluster in {folder}. Start one with `geolayer up --dir {folder}`."
            )
        topology, security = load_topology(folder / TOPOLOGY_FILE), folder / SECURITY_FOLDER
        if (security / CA_FILE).is_file():
            ca_file = ca_file or security / CA_FILE
            if not (token or os.environ.get("GEOLAYER_TOKEN")) and (security / ADMIN_TOKEN_FILE).is_file():
                token = (security / ADMIN_TOKEN_FILE).read_text()
        addresses = tuple(dc.address for dc in topology.dcs)
        return cls(topology, topology.coordinator.address, addresses, ca_file, token, folder)

    @classmethod
    def of_coordinator(cls, address: str, ca_file: Path | None = None, token: str | None = None) -> Target:
        with Remote(address, Credentials.of_client(ca_file, token)) as coordinator:
            described = coordinator.call(DESCRIBE_CLUSTER, Empty(), 10)
        topology = parse_topology(described.whole_topology_toml or described.topology_toml)
        inside = address == topology.coordinator.address
        addresses = tuple(dc.address if inside else dc.published_address or dc.address for dc in topology.dcs)
        return cls(topology, address, addresses, ca_file, token)

    @property
    def bolt_addresses(self) -> tuple[str, ...]:
        """As reached from here; empty for a DC that has none."""
        inside = self.coordinator_address == self.topology.coordinator.address
        return tuple(
            dc.bolt_address if inside else dc.published_bolt_address or dc.bolt_address
            for dc in self.topology.dcs
        )

    @property
    def credentials(self) -> Credentials:
        return Credentials.of_client(self.ca_file, self.token)

    def coordinator(self) -> Remote:
        return Remote(self.coordinator_address, self.credentials)

    def node(self, dc: str) -> Remote:
        """For internal calls on the DC's client port."""
        return Remote(self.node_addresses[self.topology.index(dc)], self.credentials, dc)

    def connect(self, dc: str, **options: Any) -> geolayer.Client:
        address = self.node_addresses[self.topology.index(dc)]
        return geolayer.connect(address, ca_file=self.ca_file, token=self.token, **options)


def with_target(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options that name a cluster, and pass it the result as `target`."""

    @click.option("--dir", "folder", type=click.Path(path_type=Path), help="A local cluster's folder.")
    @click.option("--coordinator", metavar="HOST:PORT", help="Any cluster's coordinator, in place of --dir.")
    @click.option("--ca", type=click.Path(path_type=Path), help="The cluster's CA file [env: GEOLAYER_CA].")
    @click.option("--token", help="An access token [env: GEOLAYER_TOKEN].")
    @functools.wraps(command)
    def run(
        folder: Path | None, coordinator: str | None, ca: Path | None, token: str | None, **rest: Any
    ) -> None:
        if folder is not None and coordinator is None:
            command(target=Target.of_folder(folder, ca, token), **rest)
        elif coordinator is not None and folder is None:
            command(target=Target.of_coordinator(coordinator, ca, token), **rest)
        else:
            raise click.UsageError("name the cluster with either --dir or --coordinator.")

    return run
