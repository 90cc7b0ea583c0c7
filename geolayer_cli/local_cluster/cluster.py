"""Starts, stops and disturbs the processes of the cluster that lives in a folder."""

from __future__ import annotations

import time
from collections.abc import Sequence
from operator import attrgetter
from pathlib import Path
from typing import Final, Self

from msgspec.structs import replace

from geolayer.cluster.topology import DEFAULT_TOPOLOGY, Topology, load_topology
from geolayer.errors import InvalidInput, Unavailable
from geolayer.plumbing.rpc import Empty, Remote
from geolayer.plumbing.security import CA_FILE, Credentials, Security
from geolayer_cli.certificates import make_security_folder
from geolayer_cli.health import await_connections, is_serving
from geolayer_cli.local_cluster import settings as stored
from geolayer_cli.local_cluster.launches import COORDINATOR, EMULATOR, Launch, data_folder, launches_by_name
from geolayer_cli.local_cluster.ports import why_taken
from geolayer_cli.local_cluster.processes import Processes, Watchdog, python_module
from geolayer_cli.target import SECURITY_FOLDER, TOPOLOGY_FILE, Target
from geolayer_wan.links import CHANGE_LINKS, READ_LINKS, LinkChange, Links

START_S_MAX: Final = 180.0
_CALL_S_MAX: Final = 30.0
_POLL_S: Final = 0.1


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
        import_folder: Path | str | None = None,  # "" for none
    ) -> None:
        self.folder = Path(folder).absolute()
        self._asked_topology = load_topology(topology) if isinstance(topology, str | Path) else topology
        asked = {
            "wan": wan,
            "secure": secure or None,  # it is never switched off
            "node_args": None if node_args is None else tuple(node_args),
            "coordinator_args": None if coordinator_args is None else tuple(coordinator_args),
            "import_folder": import_folder and str(Path(import_folder).absolute()),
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
        return data_folder(self.folder, name)

    def start(self, *names: str) -> list[str]:
        """Start whichever of the named processes, or of all, are down, and wait until they serve.

        Returns those that it started. If it fails or is interrupted, it stops them again.
        """
        with self._processes.exclusively():
            if not self.exists():
                stored.create(self.folder, self._asked_topology or load_topology(DEFAULT_TOPOLOGY))
            settings = self._settings_as_asked()
            self._add_missing_bolt_addresses(settings)
            launches = self._launches(settings, names)
            for name, launch in launches.items():
                if self.pid(name) is None:
                    self._check_ports(launch)
            self._save(settings)
            started: list[str] = []
            try:
                self._run_until_serving(launches, started)
                self._await_connections(started)
            except BaseException:
                self._processes.stop(started)
                raise
            return started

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
    def _has_certificates(self) -> bool:
        return (self.folder / SECURITY_FOLDER / CA_FILE).is_file()

    def _own_credentials(self) -> Credentials:
        folder = self.folder / SECURITY_FOLDER if self.settings.secure else None
        return Security.load(folder, COORDINATOR).credentials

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
        asked = replace(asked, secure=asked.secure or self._has_certificates)
        needs_certificates = asked.secure and not self._has_certificates
        shared = attrgetter("wan", "secure", "import_folder")
        if (needs_certificates or shared(asked) != shared(kept)) and self.running():
            raise InvalidInput(
                "link emulation, security and the import folder cannot change while the cluster runs. "
                f"Run `geolayer down --dir {self.folder}` first."
            )
        if asked.import_folder and not Path(asked.import_folder).is_dir():
            raise InvalidInput(
                f"the import folder {asked.import_folder} is not a folder. "
                "Make it, name another with --import-folder, or pass --no-import-folder."
            )
        return asked

    def _add_missing_bolt_addresses(self, settings: stored.Settings) -> None:
        """Not while a node runs: it would not listen there, and others would send clients to it."""
        topology = self.target.topology
        if not all(dc.bolt_address for dc in topology.dcs) and not any(map(self.pid, topology.names)):
            stored.add_bolt_addresses(self.folder, topology, settings)

    def _save(self, settings: stored.Settings) -> None:
        if settings != self.settings:
            stored.write_settings(self.folder, settings)
        if settings.secure and not self._has_certificates:
            make_security_folder(self.folder / SECURITY_FOLDER, self.target.topology)

    def _launches(self, settings: stored.Settings, names: Sequence[str]) -> dict[str, Launch]:
        launches = launches_by_name(self.folder, self.target.topology, settings)
        if unknown := set(names) - set(launches):
            raise InvalidInput(
                f"there is no process named {min(unknown)!r}. Choose from: {', '.join(launches)}."
            )
        return {name: launch for name, launch in launches.items() if name in names or not names}

    def _check_ports(self, launch: Launch) -> None:
        for address in launch.addresses:
            # A process that was just killed may hold its ports a moment longer than its pid file.
            if why_taken(address):
                time.sleep(5 * _POLL_S)
            if cause := why_taken(address):
                raise InvalidInput(
                    f"{launch.title} cannot listen on {address}: {cause}. Free the port, or change it in "
                    f"{self.folder / TOPOLOGY_FILE} or {stored.SETTINGS_FILE} while the cluster is down."
                )

    def _run_until_serving(self, launches: dict[str, Launch], started: list[str]) -> None:
        """Each is started at most once, whenever it is found down: it may have been on its way out."""
        deadline_s = time.monotonic() + START_S_MAX
        credentials, waiting = self._own_credentials(), list(launches)
        while True:
            for name in [name for name in launches if self.pid(name) is None]:
                if name in started:
                    cause = self._processes.last_words(name)
                    raise self._failure(name, f"{launches[name].title} did not start: {cause}")
                started.append(name)
                waiting.append(name)
                self._processes.spawn(name, launches[name].command)
            if not waiting:
                return
            name = waiting[0]
            if is_serving(launches[name].addresses[0], credentials):
                waiting = [other for other in waiting if other != name]
            elif time.monotonic() > deadline_s:
                raise self._failure(name, f"{launches[name].title} is not serving after {START_S_MAX:g} s")
            else:
                time.sleep(_POLL_S)

    def _failure(self, name: str, message: str) -> Unavailable:
        return Unavailable(f"{message.removesuffix('.')}. Its log is {self.log_file(name)}.")

    def _await_connections(self, started: list[str]) -> None:
        running, target, wan = set(self.running()), self.target, self.settings.wan
        if set(started) - {COORDINATOR} and (EMULATOR in running or not wan):
            links = self.links() if wan else Links.of_topology(target.topology)
            peers_by_dc = {
                dc: [peer for peer, link in links.by_peer(dc).items() if peer in running and not link.cut]
                for dc in running.intersection(target.topology.names)
            }
            await_connections(target, peers_by_dc)
