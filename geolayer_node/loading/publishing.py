"""The one transaction that makes a load appear: it adds the new vertices to every shard's root."""

from __future__ import annotations

from collections import defaultdict
from typing import Final

import numpy as np

from geolayer.cluster.bulk.messages import Load, Pairs
from geolayer.cluster.items import MEMBERS, Ids, claims_facet, index_facet, root_of
from geolayer.errors import Conflict, ConstraintViolation
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.rpc import Method
from geolayer_node.loading.ledgers import read_ledgers, write_ledger
from geolayer_node.loading.staging import Hashed, Listing
from geolayer_node.model.graph import Schema
from geolayer_node.reading.columnar_graph import graph_at
from geolayer_node.reading.sources import Sources
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.records import LATEST_TS
from geolayer_node.transactions.gateway import Gateway
from geolayer_node.transactions.runner import transact
from geolayer_node.transactions.transaction import Transaction

LISTING: Final = Method("LoadListing", Load, Listing)  # on the peer port


def with_load(schema: Schema, load: Load) -> Schema:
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

    def work(transaction: Transaction) -> None:
        for shard, ledger in enumerate(read_ledgers(transaction, list(range(len(listings))))):
            ledger.publish(load.id)
            write_ledger(transaction, shard, ledger)
        schema = with_load(transaction.schema(), load)
        transaction.alter_schema(schema)
        for shard, listing in enumerate(listings):
            _list_at_home(transaction, root_of(shard), listing, schema)
        for claims in _claims(listings, schema.unique_keys):
            owners = claims.hashes % len(listings)  # as key_hash.owner_of
            for owner in np.unique(owners).tolist():
                facet, owned = claims_facet(claims.label, claims.key), owners == owner
                transaction.add_entries(root_of(owner), facet, claims.hashes[owned], claims.vertices[owned])

    try:
        return transact(gateway, work, budget).ts
    except ConstraintViolation as violation:
        raise _explained(sources, load, listings, budget) or violation from None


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


def _explained(
    sources: Sources, load: Load, listings: list[Listing], budget: Budget
) -> ConstraintViolation | None:
    """Name a value that is taken. Every DC holds all the claims, so the search is local."""
    graph = graph_at(sources, sources.shard.snapshot_ts(), budget)
    for claims in _claims(listings, with_load(graph.schema(), load).unique_keys):
        repeated = np.flatnonzero(np.diff(claims.hashes) == 0)
        row = int(repeated[0]) if len(repeated) else _first_taken(sources, claims)
        if row is None or not (record := graph.records(claims.vertices[row : row + 1])[0]):
            continue
        which = f"{claims.label} with {claims.key} = {record.properties[claims.key]!r:.80}"
        if len(repeated):
            return ConstraintViolation(
                f"the input has more than one {which}, a unique key. Nothing was loaded."
            )
        return ConstraintViolation(
            f"the cluster already has the {which}, a unique key, so nothing was loaded. A load only adds new "
            "vertices: use other ids, another label or an empty cluster."
        )
    return None


def _first_taken(sources: Sources, claims: Hashed) -> int | None:
    facet, shards = claims_facet(claims.label, claims.key), len(sources.tables.topology)
    for owner in range(shards):
        rows = np.flatnonzero(claims.hashes % shards == owner)
        held = sources.shard.store.lists([root_of(owner)], facet, LATEST_TS).get(root_of(owner))
        if held and len(taken := rows[np.isin(claims.hashes[rows], integers(held.keys))]):
            return int(taken[0])
    return None
