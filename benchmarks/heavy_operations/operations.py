"""The heavy operations. Each checks that it did its work."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

import click

from geolayer_cli.importing.accounts import NetworkShape, write_network
from geolayer_cli.local_cluster import LocalCluster

BYSTANDERS_PER_DC: Final = 100  # accounts that only the small statements write
_TRANSFERS_PER_ACCOUNT: Final = 2
_UPDATES_PER_COMMIT: Final = 10_000
_TIMEOUT_S: Final = 1800
_COLLECTED_PER_S: Final = 10_000  # nodes do not report it, so the wait allows for a low rate
_COLLECT_EVERY_S: Final = 10


@dataclass(frozen=True)
class Operations:
    """The first DC is the gateway, and the second is home to the large commit's far ends."""

    cluster: LocalCluster
    scratch: Path
    vertices: int
    edges: int
    history_s: float

    def by_name(self) -> dict[str, Callable[[], None]]:
        """In the order that they run: the roll-out meets data that was updated and then collected."""
        return {
            "nothing": lambda: time.sleep(3),
            "commit": self._commit,
            "index": self._build_index,
            "load": self._load,
            "scan": self._scan,
            "backup": lambda: self._command("backup", "--out", self.scratch / "backup"),
            "update": self._update_all,
            "collection": self._await_collection,
            "roll-out": self._roll_out,
        }

    def set_up(self) -> None:
        shape = NetworkShape(self.vertices, self.vertices * _TRANSFERS_PER_ACCOUNT)
        write_network(self.scratch / "accounts", self.cluster.target.topology, shape)
        self._command("configure", "--tune-every", 0)
        self._command("load", self.scratch / "accounts")

    def bystander_accounts(self) -> dict[str, Sequence[int]]:
        """For each of two DCs, accounts of its own and of the other, in turn."""
        first, second = (self._accounts_of(shard)[-BYSTANDERS_PER_DC:] for shard in (0, 1))
        both = [account for pair in zip(first, second, strict=True) for account in pair]
        names = self.cluster.target.topology.names
        return {names[0]: both[: len(both) // 2], names[1]: both[len(both) // 2 :]}

    def _accounts_of(self, shard: int) -> range:
        return range(shard, self.vertices, len(self.cluster.target.topology))

    def _commit(self) -> None:
        ids = list(self._accounts_of(1)[:-BYSTANDERS_PER_DC][: self.edges])
        text = """CREATE (h:Hub) WITH h UNWIND $ids AS id MATCH (a:Account {id: id})
            CREATE (h)-[:FOLLOWS]->(a) RETURN count(*)"""
        _expect("edges", self._query(0, text, ids=ids)[0][0], self.edges)

    def _build_index(self) -> None:
        self._query(0, "CREATE INDEX FOR (a:Account) ON (a.balance)")  # which the bystanders keep changing

    def _load(self) -> None:
        count, path = self.vertices // 5, self.scratch / "ring.txt"
        path.write_text("".join(f"{n} {(n + step) % count}\n" for n in range(count) for step in range(1, 6)))
        _expect("loaded vertices", self._command("load", path)["vertices"], count)

    def _scan(self) -> None:
        rows = self._query(0, "MATCH (a:Account) RETURN a.region, count(*), sum(a.balance)")
        _expect("accounts", sum(row[1] for row in rows), self.vertices)
        rows = self._query(1, "MATCH (:Account)-[t:TRANSFER]->() RETURN count(*), sum(t.amount)")
        _expect("transfers", rows[0][0], self.vertices * _TRANSFERS_PER_ACCOUNT)

    def _update_all(self) -> None:
        text = "UNWIND $ids AS id MATCH (a:Account {id: id}) SET a.audited = true RETURN count(*)"
        for shard in range(len(self.cluster.target.topology)):
            accounts = self._accounts_of(shard)[:-BYSTANDERS_PER_DC]
            for start in range(0, len(accounts), _UPDATES_PER_COMMIT):
                ids = list(accounts[start : start + _UPDATES_PER_COMMIT])
                _expect("updates", self._query(shard, text, ids=ids)[0][0], len(ids))

    def _await_collection(self) -> None:
        time.sleep(self.history_s + min(self.history_s, _COLLECT_EVERY_S) + self.vertices / _COLLECTED_PER_S)

    def _roll_out(self) -> None:
        report = self._command("rebalance", "--strategy", "full")
        _expect("unfinished steps", report["unfinished"], "")

    def _query(self, shard: int, text: str, **params: Any) -> Sequence[Sequence[Any]]:
        target = self.cluster.target
        with target.connect(target.topology.names[shard], failover=False) as db:
            return db.query(text, params, timeout=_TIMEOUT_S).rows

    def _command(self, name: str, *arguments: object) -> Any:
        """In a process of its own, so that it does not hold up the bystanders' clients."""
        command = [sys.executable, "-m", "geolayer_cli", name, "--json", f"--dir={self.cluster.folder}"]
        done = subprocess.run([*command, *map(str, arguments)], capture_output=True, text=True, check=False)
        if done.returncode:
            raise click.ClickException(f"geolayer {name} failed: {done.stderr}")
        return json.loads(done.stdout)


def _expect(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise click.ClickException(f"{what}: expected {expected!r}, found {found!r}.")
