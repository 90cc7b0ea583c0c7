"""A graph as plain text, through the public client of whichever release is imported."""

import datetime as dt


def spelled(value):
    if isinstance(value, list):
        return [spelled(inner) for inner in value]
    zone = f" {value.tzinfo}" if isinstance(value, dt.time | dt.datetime) else ""
    return f"{type(value).__name__} {value}{zone}"


def contents(db):
    def described(element, *fields):
        return repr((element.id, *fields, sorted((k, spelled(v)) for k, v in element.properties.items())))

    vertices = [described(v, v.labels) for [v] in db.query("MATCH (v) RETURN v")]
    edges = [described(e, e.source, e.type, e.target) for [e] in db.query("MATCH ()-[e]->() RETURN e")]
    return {"vertices": sorted(vertices), "edges": sorted(edges)}
