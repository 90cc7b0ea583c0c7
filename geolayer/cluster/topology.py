"""The data centres, the links between them and their prices, read from TOML."""

from __future__ import annotations

import math
import re
import tomllib
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import resources
from itertools import combinations
from pathlib import Path
from typing import Any, Final

import msgspec
import numpy as np
import tomli_w
from numpy.typing import NDArray

from geolayer.errors import InvalidInput
from geolayer.plumbing.security import split_address
from geolayer.plumbing.textfile import read_text

DEFAULT_TOPOLOGY: Final = "global8"
DCS_MAX: Final = 64  # a vertex id has six bits for its shard, and a set of DCs is one 64-bit mask
_DC_NAME: Final = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,62}")
_BUILT_IN: Final = resources.files(__package__) / "topologies"


class _Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    pass


class Prices(_Table, frozen=True):
    storage_usd_per_gb_month: float
    get_usd_per_million: float
    put_usd_per_million: float
    transfer_usd_per_gb: float


class DataCentre(_Table, frozen=True):
    """`address` serves gRPC clients, `bolt_address` Neo4j's, and `peer_address` the cluster's own processes.

    The published ones are where clients outside the cluster's network find the first two.
    """

    name: str
    address: str = ""
    peer_address: str = ""
    published_address: str = ""
    latitude: float | None = None
    longitude: float | None = None
    storage_usd_per_gb_month: float | None = None
    get_usd_per_million: float | None = None
    put_usd_per_million: float | None = None
    transfer_usd_per_gb: float | None = None
    bolt_address: str = ""
    published_bolt_address: str = ""

    @property
    def addresses(self) -> dict[str, str]:
        """By field, the empty ones too."""
        return {name: getattr(self, name) for name in self.__struct_fields__ if name.endswith("address")}

    def at_addresses_of(self, other: DataCentre) -> DataCentre:
        return msgspec.structs.replace(self, **other.addresses)

    def without_addresses(self) -> DataCentre:
        return self.at_addresses_of(DataCentre(self.name))


class Link(_Table, frozen=True):
    between: tuple[str, str]
    rtt_ms: float
    mbps: float
    jitter_ms: float = 0.0
    loss_percent: float = 0.0
    transfer_usd_per_gb: float | None = None


class Coordinator(_Table, frozen=True):
    address: str = ""
    published_address: str = ""


class _Document(_Table, frozen=True):
    prices: Prices
    dc: tuple[DataCentre, ...]
    link: tuple[Link, ...] = ()
    coordinator: Coordinator = Coordinator()


@dataclass(frozen=True)
class Topology:
    """A DC is known by its position in `dcs`. Matrices are indexed [from, to]."""

    prices: Prices
    dcs: tuple[DataCentre, ...]
    links: tuple[Link, ...]
    coordinator: Coordinator

    def __len__(self) -> int:
        return len(self.dcs)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dc.name for dc in self.dcs)

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InvalidInput(f"there is no DC named {name!r}. Choose from: {', '.join(self.names)}.")
        return self.names.index(name)

    @cached_property
    def rtt_ms(self) -> NDArray[np.float64]:
        return self._matrix([link.rtt_ms for link in self.links], diagonal=0.0)

    @cached_property
    def mbps(self) -> NDArray[np.float64]:
        return self._matrix([link.mbps for link in self.links], diagonal=math.inf)

    @cached_property
    def transfer_usd_per_gb(self) -> NDArray[np.float64]:
        """A link's own price, else the sending DC's, else the common one."""
        own = [
            math.nan if link.transfer_usd_per_gb is None else link.transfer_usd_per_gb for link in self.links
        ]
        by_link = self._matrix(own, diagonal=0.0)
        return np.where(np.isnan(by_link), self.price_by_dc("transfer_usd_per_gb")[:, None], by_link)

    def price_by_dc(self, price: str) -> NDArray[np.float64]:
        """One of the fields of `Prices`, for each DC."""
        own = (getattr(dc, price) for dc in self.dcs)
        return np.array([getattr(self.prices, price) if value is None else value for value in own])

    def without_bolt(self) -> Topology:
        """For commands that predate Bolt, which refuse a topology with a field that they do not know."""
        dcs = (msgspec.structs.replace(dc, bolt_address="", published_bolt_address="") for dc in self.dcs)
        return replace(self, dcs=tuple(dcs))

    def to_toml(self) -> str:
        document = _Document(self.prices, self.dcs, self.links, self.coordinator)
        return tomli_w.dumps(msgspec.to_builtins(document))

    def _matrix(self, by_link: list[float], diagonal: float) -> NDArray[np.float64]:
        matrix = np.full((len(self), len(self)), diagonal)
        for link, value in zip(self.links, by_link, strict=True):
            a, b = (self.index(name) for name in link.between)
            matrix[a, b] = matrix[b, a] = value
        return matrix


def built_in_names() -> list[str]:
    return sorted(entry.name.removesuffix(".toml") for entry in _BUILT_IN.iterdir())


def load_topology(name_or_path: str | Path) -> Topology:
    """A built-in topology by name, or a TOML file."""
    name = str(name_or_path)
    if name in built_in_names():
        return parse_topology((_BUILT_IN / f"{name}.toml").read_text("utf-8"), name)
    if not Path(name).is_file():
        raise InvalidInput(
            f"topology {name!r} is neither a file nor built in. Built in: {', '.join(built_in_names())}."
        )
    return parse_topology(read_text(Path(name)), name)


def parse_topology(text: str, source: str = "topology") -> Topology:
    try:
        document = msgspec.convert(_lower_keys(tomllib.loads(text)), _Document)
        _check_dcs(document)
        _check_addresses(document)
        _check_links(document)
    except (ValueError, msgspec.ValidationError, InvalidInput) as error:
        raise InvalidInput(
            f"{source}: {str(error).removesuffix('.')}. docs/wan.md describes topology files."
        ) from None
    return Topology(document.prices, document.dc, document.link, document.coordinator)


def _lower_keys(value: Any) -> Any:
    if isinstance(value, dict):
        lowered = {key.strip().lower(): _lower_keys(inner) for key, inner in value.items()}
        if len(lowered) < len(value):
            raise ValueError(f"a table with the keys {', '.join(value)} has one of them twice")
        return lowered
    return [_lower_keys(inner) for inner in value] if isinstance(value, list) else value


def _check_dcs(document: _Document) -> None:
    if not 1 <= len(document.dc) <= DCS_MAX:
        raise ValueError(f"it has {len(document.dc)} DCs, and needs from 1 to {DCS_MAX}")
    _check_prices(document.prices, "[prices]")
    seen = set()
    for dc in document.dc:
        if not _DC_NAME.fullmatch(dc.name):
            raise ValueError(f"the DC name {dc.name!r} must be at most 63 letters, digits, '-' and '_'")
        if dc.name.lower() in seen:
            raise ValueError(f"the DC {dc.name!r} is listed twice")
        seen.add(dc.name.lower())
        _check_prices(dc, f"the DC {dc.name!r}")
        if not (abs(dc.latitude or 0) <= 90 and abs(dc.longitude or 0) <= 180):
            raise ValueError(f"the DC {dc.name!r} needs a latitude within ±90 and a longitude within ±180")


def _check_addresses(document: _Document) -> None:
    inside = [
        document.coordinator.address,
        *(each for dc in document.dc for each in (dc.address, dc.peer_address, dc.bolt_address)),
    ]
    published = [
        document.coordinator.published_address,
        *(each for dc in document.dc for each in (dc.published_address, dc.published_bolt_address)),
    ]
    if lacking := [dc.name for dc in document.dc if dc.published_bolt_address and not dc.bolt_address]:
        raise ValueError(f"the DC {lacking[0]!r} has a published_bolt_address, so needs a bolt_address")
    for addresses in (inside, published):
        for address in filter(None, addresses):
            split_address(address)
            if addresses.count(address) > 1:
                raise ValueError(f"the address {address} is given twice")


def _check_prices(table: Prices | DataCentre | Link, place: str) -> None:
    for name in Prices.__struct_fields__:
        price = getattr(table, name, None)
        if price is not None and not 0 <= price < math.inf:
            raise ValueError(f"{place} has {name} = {price}, but a price is a number from 0 up")


def _check_links(document: _Document) -> None:
    names = [dc.name for dc in document.dc]
    seen = set()
    for link in document.link:
        place = "the link between {} and {}".format(*link.between)
        if unknown := set(link.between) - set(names):
            raise ValueError(f"{place} names {min(unknown)!r}, which is not a [[dc]]")
        pair = frozenset(link.between)
        if len(pair) == 1 or pair in seen:
            raise ValueError(f"{place} repeats another link or joins a DC to itself")
        seen.add(pair)
        if not (0 < link.rtt_ms <= 60_000 and 0.001 <= link.mbps < math.inf):
            raise ValueError(f"{place} needs rtt_ms above 0 and at most 60000, and mbps of at least 0.001")
        if not (0 <= link.jitter_ms <= 60_000 and 0 <= link.loss_percent < 100):
            raise ValueError(f"{place} needs jitter_ms from 0 to 60000 and loss_percent from 0 to below 100")
        _check_prices(link, place)
    for a, b in combinations(names, 2):
        if frozenset((a, b)) not in seen:
            raise ValueError(f"there is no [[link]] between {a} and {b}; every pair needs one")
