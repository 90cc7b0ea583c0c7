"""Clients that age a store without growing it: updates, creations, deletions and edges at hubs."""

from __future__ import annotations

import random
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Final

import geolayer
from geolayer_cli.target import Target

CLIENTS_PER_DC: Final = 3
THINK_S: Final = 0.03
CARDS_KEPT: Final = 20  # by each client; it deletes its oldest for each new one
CARD_KEY: Final = "CREATE CONSTRAINT FOR (c:Card) REQUIRE c.id IS UNIQUE"

_READ: Final = "MATCH (a:Account {id: $id}) RETURN a.name, a.balance"
_HOP: Final = "MATCH (:Account {id: $id})-[t:TRANSFER]->(b) RETURN count(b), sum(t.amount)"
_UPDATE: Final = "MATCH (a:Account {id: $id}) SET a.balance = a.balance + 1, a.name = $name"
_ISSUE: Final = "MATCH (hub:Account {id: $hub}) CREATE (hub)-[:ISSUED]->(:Card {id: $card, memo: $memo})"
_CANCEL: Final = "MATCH (c:Card {id: $card}) DETACH DELETE c"
_HUB: Final = "MATCH (:Account {id: $hub})-[:ISSUED]->(c) RETURN count(c)"
_WHILE_A_NODE_RESTARTS: Final = (geolayer.Unavailable, geolayer.OutcomeUnknown)


@dataclass
class Timings:
    elapsed_ms_by_kind: dict[str, list[float]] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)


class Traffic:
    """Account `i` is homed in DC `i` modulo their number, and the first are hubs."""

    def __init__(self, target: Target, accounts: int) -> None:
        self._target, self._accounts, self._stop = target, accounts, threading.Event()
        clients = range(CLIENTS_PER_DC * len(target.topology))
        self._threads = [threading.Thread(target=self._run, args=(number,)) for number in clients]
        self._timings = Timings()

    def __enter__(self) -> Traffic:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join()

    def take_timings(self) -> Timings:
        taken, self._timings = self._timings, Timings()
        return taken

    def _run(self, number: int) -> None:
        rng, dcs, cards = random.Random(number), len(self._target.topology), deque[str]()
        shard = number % dcs
        with self._target.connect(self._target.topology.names[shard]) as db:

            def own() -> int:
                return rng.randrange(shard, self._accounts, dcs)

            while not self._stop.is_set():
                cards.append(rng.randbytes(8).hex())
                new = {"hub": rng.randrange(dcs), "card": cards[-1], "memo": rng.randbytes(500).hex()}
                self._time("read", db.query, _READ, {"id": own()})
                self._time("update", db.query, _UPDATE, {"id": own(), "name": rng.randbytes(6).hex()})
                self._time("hop", db.query, _HOP, {"id": own()})
                self._time("create at a hub", db.query, _ISSUE, new)
                self._time("read a hub", db.query, _HUB, {"hub": shard})
                if len(cards) > CARDS_KEPT:
                    self._time("delete", db.query, _CANCEL, {"card": cards.popleft()})

    def _time(
        self, kind: str, query: Callable[..., object], text: str, parameters: dict[str, object]
    ) -> None:
        self._stop.wait(THINK_S)
        started_s = time.perf_counter()
        try:
            query(text, parameters, timeout=60)
        except _WHILE_A_NODE_RESTARTS:
            kind = "refused in a restart"
        except geolayer.Error as error:
            self._timings.failures.append(f"{kind}: {error!r}")
        self._timings.elapsed_ms_by_kind.setdefault(kind, []).append((time.perf_counter() - started_s) * 1000)
