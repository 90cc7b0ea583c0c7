"""A seeded payment network: accounts in regions, hubs, cross-border corridors and a few laundering rings."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from geolayer.cluster.items import Ids
from geolayer.cluster.topology import Topology
from geolayer.errors import InvalidInput

ACCOUNTS_FILE: Final = "accounts.csv"
TRANSFERS_FILE: Final = "transfers.csv"
FIRST_DAY: Final = np.datetime64("2025-01-01")  # transfers fall in the year that starts here

_DAY_MS: Final = 86_400_000
_YEAR_MS: Final = 365 * _DAY_MS
_HUB_SHARE: Final = 0.005
_BLOCKED_SHARE: Final = 0.02
_POPULARITY_SKEW: Final = 3  # a uniform number to this power picks a payee: the first 1% get 22%
_ACTIVITY_SKEW: Final = 1.5  # and to this one, a payer
_ACCOUNTS_PER_RING: Final = 1000
_RING_SIZE: Final = 4
_TRANSFERS_PER_BATCH: Final = 1 << 18


@dataclass(frozen=True)
class NetworkShape:
    accounts: int = 20_000
    transfers: int = 100_000
    cross_border_share: float = 0.3
    seed: int = 1


def write_network(folder: Path, topology: Topology, shape: NetworkShape | None = None) -> list[Path]:
    """Write two CSV files that `geolayer load` reads. The same shape and topology give the same bytes."""
    shape = shape or NetworkShape()
    if shape.accounts < 2 * len(topology):
        raise InvalidInput(f"{len(topology)} regions need at least {2 * len(topology)} accounts.")
    network = _Network(topology, shape)
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / ACCOUNTS_FILE, folder / TRANSFERS_FILE]
    _write_csv(paths[0], [network.accounts()])
    _write_csv(paths[1], network.transfers())
    return paths


def _write_csv(path: Path, tables: Iterable[pa.Table]) -> None:
    options = arrow_csv.WriteOptions(include_header=False, quoting_style="none")
    with path.open("wb") as file:
        for table in tables:
            if not file.tell():
                file.write(",".join(table.column_names).encode() + b"\n")
            arrow_csv.write_csv(table, file, options)


class _Network:
    """Account i is in region i modulo the number of regions, so the low ids are every region's hubs."""

    def __init__(self, topology: Topology, shape: NetworkShape) -> None:
        self._shape, self._regions = shape, topology.names
        self._random = np.random.default_rng(shape.seed)
        self._hubs = max(len(topology), int(shape.accounts * _HUB_SHARE))
        rings = min(shape.accounts // _ACCOUNTS_PER_RING, shape.transfers // (10 * _RING_SIZE))
        ordinary = np.arange(self._hubs, shape.accounts)
        self._rings = self._random.choice(ordinary, (rings, _RING_SIZE), replace=False)
        # Each region trades with all the others, but mostly with a few.
        corridors = self._random.pareto(1.5, (len(topology), len(topology))) + 0.05
        np.fill_diagonal(corridors, 0 if len(topology) > 1 else 1)
        self._corridors = np.cumsum(corridors / corridors.sum(axis=1, keepdims=True), axis=1)

    def accounts(self) -> pa.Table:
        ids = np.arange(self._shape.accounts)
        hubs, regions = ids < self._hubs, pa.array(self._regions).take(ids % len(self._regions))
        blocked = (self._random.random(len(ids)) < _BLOCKED_SHARE) & ~hubs
        blocked[self._rings[:, 0]] = True
        kinds = pa.array(["Account", "Merchant"]).take(hubs.astype(np.int8))
        return pa.table(
            {
                "id:ID(Account)": ids,
                "name:string": pc.binary_join_element_wise(kinds, pa.array(ids).cast(pa.string()), " "),
                "region:string": regions,
                "balance:float": self._money(np.where(hubs, 12.0, 7.5), len(ids)),
                "blocked:boolean": blocked,
                "hub:boolean": hubs,
                "opened:date": FIRST_DAY - self._random.integers(1, 3650, len(ids)),
                ":HOME": regions,
            }
        )

    def transfers(self) -> Iterator[pa.Table]:
        yield self._ring_transfers()
        ordinary = self._shape.transfers - self._rings.size
        for start in range(0, ordinary, _TRANSFERS_PER_BATCH):
            yield self._ordinary_transfers(min(_TRANSFERS_PER_BATCH, ordinary - start))

    def _ordinary_transfers(self, count: int) -> pa.Table:
        homes = self._random.integers(0, len(self._regions), count)
        abroad = (self._random.random((count, 1)) > self._corridors[homes, :-1]).sum(axis=1)
        destinations = np.where(self._random.random(count) < self._shape.cross_border_share, abroad, homes)
        payers, payees = self._pick(homes, _ACTIVITY_SKEW), self._pick(destinations, _POPULARITY_SKEW)
        step = len(self._regions)
        payees = np.where(payees != payers, payees, np.where(payees < step, payees + step, payees - step))
        offsets_ms = self._random.integers(0, _YEAR_MS, count)
        return _transfer_table(payers, payees, self._money(4.5, count), offsets_ms)

    def _ring_transfers(self) -> pa.Table:
        """A large sum leaves a blocked account and comes back within days, less a cut at each step."""
        count, steps = len(self._rings), np.arange(_RING_SIZE)
        amounts = np.round(self._random.uniform(50_000, 200_000, (count, 1)) * 0.97**steps, 2)
        offsets_ms = self._random.integers(0, _YEAR_MS - _RING_SIZE * _DAY_MS, (count, 1)) + steps * _DAY_MS
        payees = np.roll(self._rings, -1, axis=1)
        return _transfer_table(self._rings.ravel(), payees.ravel(), amounts.ravel(), offsets_ms.ravel())

    def _pick(self, regions: Ids, skew: float) -> Ids:
        step = len(self._regions)
        sizes = (self._shape.accounts - regions + step - 1) // step
        ranks: Ids = (self._random.random(len(regions)) ** skew * sizes).astype(np.int64)
        return ranks * step + regions

    def _money(self, log_mean: float | NDArray[np.float64], count: int) -> NDArray[np.float64]:
        return np.round(self._random.lognormal(log_mean, 1.2, count), 2)


def _transfer_table(payers: Ids, payees: Ids, amounts: NDArray[Any], offsets_ms: Ids) -> pa.Table:
    return pa.table(
        {
            ":START_ID(Account)": payers,
            ":END_ID(Account)": payees,
            ":TYPE": pa.repeat("TRANSFER", len(payers)),
            "amount:float": amounts,
            "timestamp:long": FIRST_DAY.astype("datetime64[ms]").astype(np.int64) + offsets_ms,
        }
    )
