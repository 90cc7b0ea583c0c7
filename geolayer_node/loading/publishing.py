"""The one transaction that makes a load appear: it adds the new vertices to every shard's root."""

from __future__ import annotations

import datetime as dt
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.bulk.messages import Load, Pairs
from geolayer.cluster.items import MEMBERS, Ids, claims_facet, index_facet, root_of
from geolayer.errors import Conflict, ConstraintViolation, Error, LimitExceeded, StorageError
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.rpc import Method
from geolayer.values import Value
from geolayer_node.loading.ledgers import read_ledgers, write_ledger
from geolayer_node.loading.staging import Hashed, Listing
from geolayer_node.model.graph import Graph, Schema
from geolayer_node.reading.columnar_graph import graph_at
from geolayer_node.reading.sources import Sources
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.records import LATEST_TS
from geolayer_node.transactions.gateway import Gateway
from geolayer_node.transactions.runner import transact
from geolayer_node.transactions.transaction import Transaction

LISTING: Final = Method("LoadListing", Load, Listing)  # on the peer port
ONE_STEP_VERTICES_MAX: Final = 10_000
_COMPARED_CLAIMS_MAX: Final = 10_000


def with_load(schema: Schema, load: Load) -> Schema:
    schema = schema.declared()
    unique_keys = tuple(dict.fromkeys(schema.unique_keys + load.unique_keys))
    added = (pair for pair in load.indexes if pair not in schema.indexes)
    # Where a name or an index is already named in the cluster, that stands.
    names = (
        new for new in load.names if all(new[0] != old[0] and new[1:] != old[1:] for old in schema.names)
    )
    return Schema((*schema.indexes, *added), unique_keys, (*schema.names, *names))


def publish(gateway: Gateway, load: Load, own: Listing, budget: Budget) -> int:
    """Returns the commit's timestamp."""
    sources = gateway.sources
    calls = {shard: peer.start(LISTING, load, budget.remaining_s()) for shard, peer in sources.peers.items()}
    listings = [
        calls[shard].result() if shard in calls else own for shard in range(len(sources.tables.topology))
    ]

    if sum(len(each.members_by_label.get("", ())) for each in listings) <= ONE_STEP_VERTICES_MAX:
        return _publish(gateway, load, listings, budget)
    # Every write waits for a change of the schema, so that must not be part of a long commit.
    added = transact(gateway, partial(_declare, load), budget).result
    try:
        return _publish(gateway, load, listings, budget)
    except (Conflict, ConstraintViolation, LimitExceeded, StorageError):
        with suppress(Error):
            transact(gateway, partial(_withdraw, added), budget)
        raise


def _declare(load: Load, transaction: Transaction) -> Schema:
    """Returns what was new."""
    before = transaction.schema().declared()
    transaction.alter_schema(after := with_load(before, load))
    return _without(after, before)


def _withdraw(added: Schema, transaction: Transaction) -> None:
    transaction.alter_schema(_without(transaction.schema().declared(), added))


def _without(schema: Schema, part: Schema) -> Schema:
    return Schema(
        tuple(each for each in schema.indexes if each not in part.indexes),
        tuple(each for each in schema.unique_keys if each not in part.unique_keys),
        tuple(each for each in schema.names if each not in part.names),
    )


def _publish(gateway: Gateway, load: Load, listings: list[Listing], budget: Budget) -> int:
    sources = gateway.sources
    try:
        return transact(gateway, partial(_work, load, listings, {}), budget).ts
    except ConstraintViolation as violation:
        graph = graph_at(sources, sources.shard.snapshot_ts(), budget)
        if not (clashes := _clashes(sources, graph, load, listings)):
            raise violation from None
    if sum(len(each.rows) for each in clashes) <= _COMPARED_CLAIMS_MAX:
        values = {each.facet: each.values(graph, len(each.rows)) for each in clashes}
        # One instant in two zones is two values with one hash. The transaction tells them apart.
        if all(isinstance(v, dt.time | dt.datetime | list) for own in values.values() for v in own.values()):
            return transact(gateway, partial(_work, load, listings, values), budget).ts
    raise clashes[0].violation(graph)


def _work(
    load: Load, listings: list[Listing], compared: dict[str, dict[int, Value]], transaction: Transaction
) -> None:
    """`compared` has, by facet and vertex, the claims that are made with their values and not in bulk."""
    for shard, ledger in enumerate(read_ledgers(transaction, list(range(len(listings))))):
        ledger.publish(load.id)
        write_ledger(transaction, shard, ledger)
    schema = with_load(transaction.schema(), load)
    transaction.alter_schema(schema)
    for shard, listing in enumerate(listings):
        _list_at_home(transaction, root_of(shard), listing, schema)
    for claims in _claims(listings, schema.unique_keys):
        facet = claims_facet(claims.label, claims.key)
        for vertex, value in compared.get(facet, {}).items():
            transaction.index_vertex(facet, vertex, value)
        in_bulk = ~np.isin(claims.vertices, list(compared.get(facet, ())))
        owners = claims.hashes % len(listings)  # as key_hash.owner_of
        for owner in range(len(listings)):
            if (owned := in_bulk & (owners == owner)).any():
                transaction.add_entries(root_of(owner), facet, claims.hashes[owned], claims.vertices[owned])


def _list_at_home(transaction: Transaction, root: int, listing: Listing, schema: Schema) -> None:
    for label, key in set(schema.indexes + schema.unique_keys).difference(listing.indexed):
        if label in listing.members_by_label:
            raise Conflict(f"an index on {label}.{key} was added during the load. Run the load again.")
    for label, vertices in listing.members_by_label.items():
        transaction.add_entries(root, MEMBERS + label, vertices, np.zeros_like(vertices))
    for hashed in listing.hashed:
        if (hashed.label, hashed.key) in schema.indexes:
            transaction.add_entries(
                root, index_facet(hashed.label, hashed.key), hashed.hashes, hashed.vertices
            )


def _claims(listings: list[Listing], unique_keys: Pairs) -> list[Hashed]:
    """All the homes' values of each unique key, in order of hash."""
    by_pair: dict[tuple[str, str], list[Ids]] = defaultdict(list)
    for hashed in (each for listing in listings for each in listing.hashed):
        if (hashed.label, hashed.key) in unique_keys:
            by_pair[hashed.label, hashed.key].append(np.stack([hashed.hashes, hashed.vertices]))
    joined = {pair: np.concatenate(columns, axis=1) for pair, columns in by_pair.items()}
    return [Hashed(*pair, *columns[:, np.argsort(columns[0])]) for pair, columns in joined.items()]


@dataclass
class _Clash:
    """The rows of `claims` whose hashes are repeated in the load, then those taken in the cluster."""

    claims: Hashed
    rows: Ids
    is_repeated: bool  # the first

    @property
    def facet(self) -> str:
        return claims_facet(self.claims.label, self.claims.key)

    def values(self, graph: Graph, count: int) -> dict[int, Value]:
        vertices = self.claims.vertices[self.rows[:count]]
        return dict(zip(vertices.tolist(), graph.column(vertices, self.claims.key).tolist(), strict=True))

    def violation(self, graph: Graph) -> ConstraintViolation:
        [value] = self.values(graph, 1).values()
        which = f"{self.claims.label} with {self.claims.key} = {value!r:.80}"
        if self.is_repeated:
            return ConstraintViolation(
                f"the input has more than one {which}, a unique key. Nothing was loaded."
            )
        return ConstraintViolation(
            f"the cluster already has the {which}, a unique key, so nothing was loaded. A load only adds new "
            "vertices: use other ids, another label or an empty cluster."
        )


def _clashes(sources: Sources, graph: Graph, load: Load, listings: list[Listing]) -> list[_Clash]:
    found = []
    for claims in _claims(listings, with_load(graph.schema(), load).unique_keys):
        repeated = np.isin(claims.hashes, claims.hashes[1:][np.diff(claims.hashes) == 0])
        taken = _taken(sources, claims) & ~repeated
        if len(rows := np.append(np.flatnonzero(repeated), np.flatnonzero(taken))):
            found.append(_Clash(claims, rows, bool(repeated.any())))
    return found


def _taken(sources: Sources, claims: Hashed) -> NDArray[np.bool_]:
    """Every DC holds all the claims, so the search is local."""
    roots = [root_of(owner) for owner in range(len(sources.tables.topology))]
    held = sources.shard.store.lists(roots, claims_facet(claims.label, claims.key), LATEST_TS, keep=False)
    return np.isin(claims.hashes, integers(b"".join(each.keys for each in held.values())))
