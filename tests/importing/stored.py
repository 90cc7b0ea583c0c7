"""What a cluster holds, read through queries and from the disks."""

from collections import Counter

from geolayer.cluster.items import ROOT_KIND, kind_of, shard_of
from geolayer_node.storage import keys


def scalar(db, query, **params):
    [[value]] = db.query(query, params, timeout=300).rows
    return value


def counts(db):
    return scalar(db, "MATCH (v) RETURN count(v)"), scalar(db, "MATCH ()-[e]->() RETURN count(e)")


def homes(nodes, label, key="id"):
    rows = nodes.connect().query(f"MATCH (v:{label}) RETURN v.{key}, id(v)").rows
    return {name: nodes.topology.names[shard_of(vertex)] for name, vertex in rows}


def contents(db, key):
    """The whole graph with its homes, by the property `key` in place of the store's own ids."""

    def exact(properties):
        return repr(sorted(properties.items()))

    vertices = {
        vertex.properties[key]: (vertex.labels, exact(vertex.properties), shard_of(vertex.id))
        for [vertex] in db.query("MATCH (v) RETURN v").rows
    }
    rows = db.query(f"MATCH (a)-[e]->(b) RETURN a.{key}, e, b.{key}").rows
    return vertices, Counter(
        (source, edge.type, target, exact(edge.properties)) for source, edge, target in rows
    )


def stored_items(node):
    """Every stored pair that belongs to a vertex, whether or not a query could reach it."""
    pairs = (pair for space in keys.ITEM_SPACES for pair in node.disk.scan(*keys.with_prefix(space)))
    return {key: value for key, value in pairs if kind_of(keys.number_in(key)) != ROOT_KIND}
