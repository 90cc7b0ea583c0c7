"""Helpers for the tests that run against a cluster."""

import ssl
from contextlib import closing
from http.client import HTTPConnection, HTTPSConnection

from geolayer_coordinator.planner.settings import Settings
from tests.support.commands import run, run_json
from tests.support.inprocess import eventually

FETCH_MS = Settings().fetch_ms  # what the model adds to a link's time


def command(cluster, name, *options):
    return run(name, "--dir", cluster.folder, *options)


def ask(cluster, name, *options):
    return run_json(name, "--dir", cluster.folder, *options)


def create_documents(cluster, dc, keys):
    with cluster.target.connect(dc) as db:
        db.query("CREATE CONSTRAINT IF NOT EXISTS FOR (d:Doc) REQUIRE d.id IS UNIQUE")
        db.query("UNWIND $keys AS key CREATE (:Doc {id: key, edits: 0})", {"keys": list(keys)})
    for name in cluster.target.topology.names:
        eventually(lambda name=name: sees(cluster, name, keys[-1]))


def sees(cluster, dc, key):
    with cluster.target.connect(dc) as db:
        return db.query("MATCH (d:Doc {id: $key}) RETURN d.id", {"key": key}).rows


def read_rounds(db, key, **options):
    result = db.query("MATCH (d:Doc {id: $key}) RETURN d.id, d.edits", {"key": key}, **options)
    assert [row[0] for row in result.rows] == [key]
    return result.stats.wan_rounds


def fetch(cluster, path, **headers):
    """The status and body of one of the dashboard's routes."""
    address, ca_file = cluster.settings.dashboard_address, cluster.target.ca_file
    tls = ca_file and ssl.create_default_context(cafile=ca_file)
    connection = (
        HTTPSConnection(address, timeout=60, context=tls) if tls else HTTPConnection(address, timeout=60)
    )
    with closing(connection):
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
