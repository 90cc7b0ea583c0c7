"""Cards, which have a unique number, gain edges from accounts, and are deleted with their edges."""

import numpy as np

from geolayer.cluster.items import RECORD, claims_facet, root_of, shard_of
from geolayer_node.model.graph import Record
from geolayer_node.shard.messages import Read
from geolayer_node.storage.changes import ListChange, RecordChange
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.lists import NO_LIST
from geolayer_node.storage.records import LATEST_TS, NEVER_EXISTED, pack_record

NUMBERS = range(3)  # few, so that they are fought over
CLAIMED, CARDS, HOLDS, HELD_BY = claims_facet("Card", "number"), "#Card", ">HOLDS", "<HOLDS"


def issue(card, number):
    """It does not look first, so only the number's owner can refuse it."""
    entries = _root_entries(card, number)
    changes = [RecordChange(card, pack_record(Record(("Card",), {"number": number})))]

    def book(ledger):
        claims = ledger.latest(root_of(number % 3), CLAIMED)
        assert all(key != number for key, _ in claims), "two vertices have one unique key"
        ledger.put(card, {"number": number})
        for (vertex, facet), (entry,) in entries.items():
            ledger.add(vertex, facet, entry)

    return [], changes + [_adding(item, some) for item, some in entries.items()], book


def link(card, account, edges):
    """It does not look either, so only the card's home can tell that it is gone."""
    entries = _edge_entries(card, [(account, edge) for edge in edges])

    def book(ledger):
        assert ledger.latest(card, RECORD), "an edge outlives its vertex"
        for item, some in entries.items():
            ledger.add(*item, *some)

    return [], [_adding(item, some) for item, some in entries.items()], book


def cancel(world, card):
    """None if there is no such card."""
    store = world.machines[shard_of(card)].store
    ts, record = store.records([card], LATEST_TS).get(card, NEVER_EXISTED)
    if record is None:
        return None
    edges = store.lists([card], HELD_BY, LATEST_TS).get(card, NO_LIST)
    holders = list(zip(integers(edges.keys).tolist(), integers(edges.ids).tolist(), strict=True))
    entries = _root_entries(card, record.properties["number"]) | _edge_entries(card, holders)
    versions = {RECORD: ts, HELD_BY: edges.revision}
    reads = [Read(facet, np.array([card]), np.array([version])) for facet, version in versions.items()]

    def book(ledger):
        ledger.put(card, None)
        for item, some in entries.items():
            ledger.remove(*item, *some)
        assert not ledger.latest(card, HELD_BY), "an edge outlives its vertex"

    return reads, [RecordChange(card, b""), *(_removing(item, some) for item, some in entries.items())], book


def _root_entries(card, number):
    return {(root_of(number % 3), CLAIMED): [(number, card)], (root_of(shard_of(card)), CARDS): [(card, 0)]}


def _edge_entries(card, holders):
    entries = {(card, HELD_BY): holders} if holders else {}
    for account, edge in holders:
        entries.setdefault((account, HOLDS), []).append((card, edge))
    return entries


def _adding(item, entries):
    return ListChange(*item, *np.array(entries).T)


def _removing(item, entries):
    keys, ids = np.array(entries).T
    return ListChange(*item, removed_keys=keys, removed_ids=ids)
