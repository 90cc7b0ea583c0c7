"""Concurrent clients that move money and read, and the checks on what they saw."""

import random
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import geolayer
from geolayer_cli.commands.verify import verify_cluster
from tests.faults.bolt_teller import BoltTeller
from tests.support.inprocess import eventually

OPENING_BALANCE = 1000
ACCOUNTS_PER_DC = 6
TRANSFER = """
    MATCH (a:Account {id: $source}), (b:Account {id: $target})
    SET a.balance = a.balance - $amount, b.balance = b.balance + $amount
    CREATE (a)-[:TRANSFER {id: $id, amount: $amount}]->(b)"""
TOTAL = "MATCH (a:Account) RETURN sum(a.balance), count(a)"
TRANSFERS = "MATCH (:Account)-[t:TRANSFER]->() RETURN count(t)"
OWN_TRANSFER = "MATCH (:Account {id: $target})<-[t:TRANSFER {id: $id}]-() RETURN count(t)"
EXPECTED_FAILURES = (
    geolayer.Unavailable,
    geolayer.DeadlineExceeded,
    geolayer.Conflict,
    geolayer.Overloaded,
    geolayer.StorageError,
)


@dataclass
class History:
    acknowledged: set = field(default_factory=set)
    refused: set = field(default_factory=set)
    unknown: dict = field(default_factory=dict)  # transfer id: request id
    by_bolt: set = field(default_factory=set)  # those of the acknowledged that went through the driver
    undecidable: set = field(default_factory=set)  # Bolt has no receipts, so these may have happened once
    totals: list = field(default_factory=list)  # level, sum of balances, accounts
    own_reads: list = field(default_factory=list)  # transfer id, times seen
    counts_by_session: list = field(default_factory=list)  # transfers seen by each read, in order
    surprises: list = field(default_factory=list)


class Bank:
    def __init__(self, target, seed, timeout_s=3.0, think_s=0.02):
        self.target, self._seed, self._timeout_s, self._think_s = target, seed, timeout_s, think_s
        self._opening_bookmark = None
        self.accounts = ACCOUNTS_PER_DC * len(target.topology)
        self.history = History()

    def open(self):
        for shard, dc in enumerate(self.target.topology.names):
            with self.target.connect(dc, bookmark=self._opening_bookmark) as db:
                db.query("CREATE CONSTRAINT IF NOT EXISTS FOR (a:Account) REQUIRE a.id IS UNIQUE")
                ids = list(range(shard, self.accounts, len(self.target.topology)))
                opening = {"ids": ids, "balance": OPENING_BALANCE}
                db.query("UNWIND $ids AS id CREATE (:Account {id: id, balance: $balance})", opening)
                self._opening_bookmark = db.bookmark

    @contextmanager
    def busy(self, sessions, bolt_sessions=0):
        stop = threading.Event()
        threads = [threading.Thread(target=self._session, args=(number, stop)) for number in range(sessions)]
        for number in range(bolt_sessions):
            teller = BoltTeller(
                self.target, self.accounts, self.history, random.Random(f"{self._seed}/bolt/{number}")
            )
            threads.append(
                threading.Thread(target=teller.work, args=(stop, self._think_s, self._opening_bookmark))
            )
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            stop.set()
            for thread in threads:
                thread.join()

    def violations(self):
        """By checker. Call it once the clients have stopped and the cluster is whole again."""
        history = self.history
        with self.target.connect(self.target.topology.names[0]) as db:
            settled = {
                transfer: _patiently(db.resolve, request) for transfer, request in history.unknown.items()
            }
            statements = [
                "MATCH (a)-[t:TRANSFER]->(b) RETURN t.id, a.id, b.id, t.amount",
                "MATCH (a) RETURN a.id, a.balance",
            ]
            edges, balances = _patiently(db.transaction, statements, consistency="strong")
        applied = Counter(row[0] for row in edges.rows)
        expected = dict.fromkeys(range(self.accounts), OPENING_BALANCE)
        for _, source, target, amount in edges.rows:
            expected[source] -= amount
            expected[target] += amount
        happened = history.acknowledged | {
            transfer for transfer, was_applied in settled.items() if was_applied
        }
        found = {
            "lost": sorted(happened - set(applied)),
            "twice": [transfer for transfer, times in applied.items() if times > 1],
            "refused but applied": sorted(set(applied) - happened - history.undecidable),
            "balances": [row for row in balances.rows if expected[row[0]] != row[1]],
            "total": [
                each
                for each in history.totals
                if each[1:] != (OPENING_BALANCE * self.accounts, self.accounts)
            ],
            "own writes": [each for each in history.own_reads if each[1] == 0],
            "back in time": [counts for counts in history.counts_by_session if counts != sorted(counts)],
            "verify": _patiently(verify_cluster, self.target, 120).problems,
            "surprises": history.surprises,
        }
        return {checker: cases[:5] for checker, cases in found.items() if cases}

    def _session(self, number, stop):
        """One user, who roams among the DCs with a bookmark."""
        rng, bookmark = random.Random(f"{self._seed}/{number}"), self._opening_bookmark
        counts, last = [], None
        self.history.counts_by_session.append(counts)
        while not stop.wait(self._think_s):
            try:
                with self.target.connect(rng.choice(self.target.topology.names), bookmark=bookmark) as db:
                    try:
                        for _ in range(3):
                            self._read(db, rng, last, counts)
                            last = self._transfer(db, rng) or last
                    finally:
                        bookmark = db.bookmark
            except EXPECTED_FAILURES:
                continue
            except Exception as error:
                self.history.surprises.append(repr(error))

    def _transfer(self, db, rng):
        source, target = rng.sample(range(self.accounts), 2)
        transfer = {
            "id": f"{rng.getrandbits(64):x}",
            "source": source,
            "target": target,
            "amount": rng.randint(1, 9),
        }
        request_id = transfer["id"] if rng.random() < 0.3 else None
        try:
            db.query(TRANSFER, transfer, timeout=self._timeout_s, request_id=request_id)
        except geolayer.OutcomeUnknown as error:
            self.history.unknown[transfer["id"]] = error.request_id
            return None
        except EXPECTED_FAILURES:
            self.history.refused.add(transfer["id"])
            return None
        self.history.acknowledged.add(transfer["id"])
        if request_id:  # as a payment terminal does when it misses the reply
            with suppress(geolayer.OutcomeUnknown, *EXPECTED_FAILURES):
                db.query(TRANSFER, transfer, timeout=self._timeout_s, request_id=request_id)
        return transfer

    def _read(self, db, rng, last, counts):
        options = {
            "consistency": rng.choice(["session", "session", "strong"]),
            "timeout": self._timeout_s / 2,
        }
        with suppress(*EXPECTED_FAILURES):
            if last:
                self.history.own_reads.append(
                    (last["id"], db.query(OWN_TRANSFER, last, **options).rows[0][0])
                )
            self.history.totals.append((options["consistency"], *db.query(TOTAL, **options).rows[0]))
            counts.append(db.query(TRANSFERS, **options).rows[0][0])


def _patiently(call, *arguments, **options):
    """Links and nodes that were just restored may take a moment."""

    def attempt():
        with suppress(*EXPECTED_FAILURES):
            return [call(*arguments, **options)]

    return eventually(attempt, 120)[0]
