"""Starts, stops and disturbs the processes of the cluster that lives in a folder."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Final, Self

from msgspec.structs import replace

from geolayer.errors import InvalidInput, Unavailable
from geolayer.rpc import Empty, Remote
from geolayer.security import CA_FILE, COORDINATOR_NAME, Credentials, Security
from geolayer.topology import DEFAULT_TOPOLOGY, Topology, load_topology
from geolayer_cli.certificates import make_security_folder
from geolayer_cli.health import await_connections, is_serving
from geolayer_cli.local_cluster import settings as stored
from geolayer_cli.local_cluster.ports import why_taken
from geolayer_cli.local_cluster.processes import Processes, Watchdog, python_module
from geolayer_cli.target import SECURITY_FOLDER, TOPOLOGY_FILE, Target
from geolayer_wan.links import CHANGE_LINKS, EMULATOR_NAME, READ_LINKS, LinkChange, Links

# A node's process is named after its DC.
COORDINATOR: Final = COORDINATOR_NAME
EMULATOR: Final = EMULATOR_NAME

START_S_MAX: Final = 180.0
_CALL_S_MAX: Final = 30.0
_POLL_S: Final = 0.1


@dataclass(frozen=True)
class _Launch:
    command: list[str]
    addresses: list[str]  # all that it listens on; the first answers health checks


class LocalCluster:
    """Options left as None keep what the folder has, or else take their default.

    As a context manager it owns the cluster, which then ends with the block, or with this process if
    that is killed. After a plain `start` the cluster runs until someone calls `stop`.
    """

    def __init__(
        self,
        folder: Path,
        topology: Topology | str | Path | None = None,
        *,
        wan: bool | None = None,
        secure: bool = False,
        node_args: Sequence[str] | None = None,
        coordinator_args: Sequence[str] | None = None,
    ) -> None:
        self.folder = Path(folder).absolute()
        self._asked_topology = load_topology(topology) if isinstance(topology, str | Path) else topology
        self._asked_secure = secure
        asked = {
            "wan": wan,
            "node_args": None if node_args is None else tuple(node_args),
            "coordinator_args": None if coordinator_args is None else tuple(coordinator_args),
        }
        self._asked_settings = {name: value for name, value in asked.items() if value is not None}
        self._processes = Processes(self.folder)

    def __enter__(self) -> Self:
        with self._processes.exclusively():
            if self._processes.running():
                raise InvalidInput(
                    f"a cluster is already running in {self.folder}. "
                    f"Stop it with `geolayer down --dir {self.folder}`, or choose another folder."
                )
        self._watchdog = Watchdog(python_module("geolayer_cli", "down", "--dir", self.folder))
        try:
            self.start()
        except BaseException:
            self._watchdog.dismiss()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._watchdog.dismiss()

    @property
    def target(self) -> Target:
        return Target.of_folder(self.folder)

    @property
    def settings(self) -> stored.Settings:
        return stored.read_settings(self.folder)

    def exists(self) -> bool:
        return stored.holds_cluster(self.folder)

    def pid(self, name: str) -> int | None:
        """Of a DC's node, `COORDINATOR` or `EMULATOR`; None while it is down."""
        return self._processes.pid(name)

    def running(self) -> list[str]:
        return self._processes.running()

    def log_file(self, name: str) -> Path:
        return self._processes.log_file(name)

    def data_folder(self, name: str) -> Path:
        return self.folder / "coordinator" if name == COORDINATOR else self.folder / "nodes" / name

    def start(self, *names: str) -> list[str]:
        """Start whichever of the named processes, or of all, are down, and wait until they serve.

        Returns those that it started. If it fails or is interrupted, it stops them again.
        """
        with self._processes.exclusively():
            if not self.exists():
                stored.create(self.folder, self._asked_topology or load_topology(DEFAULT_TOPOLOGY))
            settings = self._settings_as_asked()
            launches = self._launches(settings, names)
            down = [name for name in launches if self.pid(name) is None]
            for name in down:
                self._check_ports(name, launches[name])
            self._save(settings)
            try:
                for name in down:
                    self._processes.spawn(name, launches[name].command)
                self._await_serving(launches)
                self._await_connections(down)
            except BaseException:
                self._processes.stop(down)
                raise
            return down

    def stop(self, *names: str) -> list[str]:
        """Stop the named processes, or all, keeping their data. Returns those that had to be killed."""
        with self._processes.exclusively():
            return self._processes.stop(names or self._processes.known())

    def kill(self, *names: str) -> None:
        """As `stop`, with SIGKILL."""
        self._processes.kill(names or self._processes.known())

    def restart(self, *names: str) -> None:
        self.stop(*names)
        self.start(*names)

    def links(self) -> Links:
        with self._emulator() as emulator:
            return emulator.call(READ_LINKS, Empty(), _CALL_S_MAX)

    def cut(self, *dcs: str) -> None:
        """Two DCs name their link, one names all its links, and none names every link."""
        self.change_links(LinkChange(dcs, cut=True))

    def heal(self, *dcs: str) -> None:
        self.change_links(LinkChange(dcs, cut=False))

    def set_link(self, *dcs: str, rtt_ms: float | None = None, mbps: float | None = None) -> None:
        self.change_links(LinkChange(dcs, rtt_ms=rtt_ms, mbps=mbps))

    def change_links(self, change: LinkChange) -> None:
        with self._emulator() as emulator:
            emulator.call(CHANGE_LINKS, change, _CALL_S_MAX)

    @property
    def _security_folder(self) -> Path | None:
        folder = self.folder / SECURITY_FOLDER
        return folder if (folder / CA_FILE).is_file() else None

    def _own_credentials(self) -> Credentials:
        return Security.load(self._security_folder, COORDINATOR).credentials

    def _emulator(self) -> Remote:
        if not self.settings.wan:
            raise InvalidInput(
                f"the cluster in {self.folder} was started with --no-wan, so has no links to change."
            )
        return Remote(self.settings.wan_control_address, self._own_credentials())

    def _settings_as_asked(self) -> stored.Settings:
        kept, topology = self.settings, self.target.topology
        if self._asked_topology and not stored.same_network(self._asked_topology, topology):
            raise InvalidInput(
                f"the cluster in {self.folder} has another topology ({', '.join(topology.names)}). "
                "Leave out --topology, or choose another folder."
            )
        if not set(topology.names) == set(kept.relay_address_by_dc) == set(kept.metrics_address_by_dc):
            raise InvalidInput(
                f"{self.folder / TOPOLOGY_FILE} and {stored.SETTINGS_FILE} list different DCs. "
                "A cluster's DCs cannot change: undo the edit, or choose another folder."
            )
        asked = replace(kept, **self._asked_settings)
        if (asked.wan != kept.wan or (self._asked_secure and not self._security_folder)) and self.running():
            raise InvalidInput(
                "link emulation and security cannot be switched while the cluster runs. "
                f"Run `geolayer down --dir {self.folder}` first."
            )
        return asked

    def _save(self, settings: stored.Settings) -> None:
        if settings != self.settings:
            stored.write_settings(self.folder, settings)
        if self._asked_secure and not self._security_folder:
            make_security_folder(self.folder / SECURITY_FOLDER, self.target.topology)

    def _launches(self, settings: stored.Settings, names: Sequence[str]) -> dict[str, _Launch]:
        topology = self.target.topology
        common: list[object] = ["--topology", self.folder / TOPOLOGY_FILE]
        if self._asked_secure or self._security_folder:
            common += ["--security", self.folder / SECURITY_FOLDER]
        launches = {}
        if settings.wan:
            control, relays = settings.wan_control_address, settings.relay_address_by_dc
            options = [f"--listen={control}", *(f"--relay={relays[dc]}" for dc in topology.names)]
            command = python_module("geolayer_wan", "emulator", *common, *options)
            launches[EMULATOR] = _Launch(command, [control, *relays.values()])
        for dc in topology.dcs:
            options = ["--dc", dc.name, "--data", str(self.data_folder(dc.name))]
            command = python_module(
                "geolayer_cli", "node", *common, *options, *_node_options(dc.name, settings)
            )
            addresses = [dc.address, dc.peer_address, settings.metrics_address_by_dc[dc.name]]
            launches[dc.name] = _Launch(command, addresses)
        options = [
            "--data",
            str(self.data_folder(COORDINATOR)),
            "--dashboard-listen",
            settings.dashboard_address,
        ]
        command = python_module("geolayer_cli", "coordinator", *common, *options, *settings.coordinator_args)
        launches[COORDINATOR] = _Launch(command, [topology.coordinator.address, settings.dashboard_address])
        if unknown := set(names) - set(launches):
            raise InvalidInput(
                f"there is no process named {min(unknown)!r}. Choose from: {', '.join(launches)}."
            )
        return {name: launch for name, launch in launches.items() if name in names or not names}

    def _check_ports(self, name: str, launch: _Launch) -> None:
        for address in launch.addresses:
            # A process that was just killed may hold its ports a moment longer than its pid file.
            if why_taken(address):
                time.sleep(5 * _POLL_S)
            if cause := why_taken(address):
                raise InvalidInput(
                    f"{_title(name)} cannot listen on {address}: {cause}. Free the port, or change it in "
                    f"{self.folder / TOPOLOGY_FILE} or {stored.SETTINGS_FILE} while the cluster is down."
                )

    def _await_serving(self, launches: dict[str, _Launch]) -> None:
        deadline_s, credentials, waiting = (
            time.monotonic() + START_S_MAX,
            self._own_credentials(),
            [*launches],
        )
        while waiting:
            for name in launches:
                if self.pid(name) is None:
                    raise Unavailable(
                        f"{_title(name)} did not start: {self._processes.last_words(name)} "
                        f"Its log is {self.log_file(name)}."
                    )
            if is_serving(launches[waiting[0]].addresses[0], credentials):
                waiting.pop(0)
            elif time.monotonic() > deadline_s:
                raise Unavailable(
                    f"{_title(waiting[0])} is not serving after {START_S_MAX:g} s. "
                    f"Its log is {self.log_file(waiting[0])}."
                )
            else:
                time.sleep(_POLL_S)

    def _await_connections(self, started: list[str]) -> None:
        running, target, wan = set(self.running()), self.target, self.settings.wan
        if set(started) - {COORDINATOR} and (EMULATOR in running or not wan):
            links = self.links() if wan else Links.of_topology(target.topology)
            peers_by_dc = {
                dc: [peer for peer, link in links.by_peer(dc).items() if peer in running and not link.cut]
                for dc in running.intersection(target.topology.names)
            }
            await_connections(target, peers_by_dc)


def _node_options(dc: str, settings: stored.Settings) -> list[str]:
    wan = ["--wan", "off"]
    if settings.wan:
        relay, control = settings.relay_address_by_dc[dc], settings.wan_control_address
        wan = ["--wan", "relay", "--relay", relay, "--wan-control", control]
    return ["--metrics-listen", settings.metrics_address_by_dc[dc], *wan, *settings.node_args]


def _title(name: str) -> str:
    return {COORDINATOR: "the coordinator", EMULATOR: "the link emulator"}.get(name, f"the node {name}")
