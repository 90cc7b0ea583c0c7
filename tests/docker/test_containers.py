"""The committed compose file, brought up for real. The tests share one cluster."""

import json
import os
import shutil
import subprocess
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import neo4j
import pytest

import geolayer
from geolayer.cluster.control import NODE_STATE
from geolayer.plumbing.rpc import Empty
from geolayer_cli.containers.layout import USER_ID
from geolayer_cli.health import await_connections, is_serving
from geolayer_cli.link_check import check_links, expected_links
from geolayer_cli.local_cluster.ports import why_taken
from geolayer_cli.target import Target
from tests.conftest import skip_or_fail_in_ci
from tests.docker.base_image import ROOT, build_stand_in, has_image, stand_in_name
from tests.support.commands import run
from tests.support.inprocess import eventually

pytestmark = pytest.mark.timeout(900)

PROJECT = "geolayer-test"
COORDINATOR = "127.0.0.1:7400"
DASHBOARD = "127.0.0.1:7480"
PAYEES = "MATCH (:Account {id: $id})-[:TRANSFER]->(b) RETURN b.id, b.name ORDER BY b.id LIMIT 20"


def succeeds(*command):
    return bool(shutil.which(command[0])) and subprocess.run(command, capture_output=True).returncode == 0


def output_of(*command, **options):
    ended = subprocess.run(command, capture_output=True, text=True, **options)
    assert ended.returncode == 0, f"{command}:\n{ended.stdout[-3000:]}\n{ended.stderr[-3000:]}"
    return ended.stdout


class Compose:
    def __init__(self, base_image):
        tool = ["docker", "compose"] if succeeds("docker", "compose", "version") else ["docker-compose"]
        self._command = [*tool, "--project-name", PROJECT, "--file", ROOT / "docker-compose.yml"]
        self._environment = os.environ | {
            "GEOLAYER_BASE_IMAGE": base_image,
            "GEOLAYER_IMAGE": f"{PROJECT}:latest",
            "COMPOSE_HTTP_TIMEOUT": "300",
        }

    def __call__(self, *arguments):
        return output_of(*self._command, *arguments, env=self._environment)


def container_of(service):
    labels = (
        f"--filter=label=com.docker.compose.{label}" for label in (f"project={PROJECT}", f"service={service}")
    )
    return output_of("docker", "ps", "--all", "--quiet", *labels).strip()


def state_of(service):
    return json.loads(output_of("docker", "inspect", container_of(service)))[0]["State"]


@pytest.fixture(scope="module")
def base_image():
    if not succeeds("docker", "info"):
        skip_or_fail_in_ci("needs a Docker engine")
    if not (succeeds("docker", "compose", "version") or succeeds("docker-compose", "version")):
        skip_or_fail_in_ci("needs `docker compose` or docker-compose")
    if chosen := os.environ.get("GEOLAYER_BASE_IMAGE"):
        return chosen
    if not has_image(stand_in_name()):
        if not shutil.which("mmdebstrap"):
            skip_or_fail_in_ci("needs mmdebstrap, or a base image named in GEOLAYER_BASE_IMAGE")
        build_stand_in()
    return stand_in_name()


@pytest.fixture(scope="module")
def compose(base_image):
    compose = Compose(base_image)
    compose("down", "--volumes")  # whatever a killed run left
    for address in filter(why_taken, (COORDINATOR, "127.0.0.1:7687")):
        skip_or_fail_in_ci(f"{address} is taken: is the cluster, or Neo4j, already up?")
    try:
        compose("build")
        compose("up", "--detach", "--no-build")
        status = output_of("docker", "wait", container_of("sample"), timeout=420).strip()
        assert status == "0", compose("logs", "--tail=20")
        yield compose
    finally:
        compose("down", "--volumes")
    label = f"--filter=label=com.docker.compose.project={PROJECT}"
    for listing in (["ps", "--all"], ["volume", "ls"], ["network", "ls"]):
        assert not output_of("docker", *listing, "--quiet", label)


@pytest.fixture(scope="module")
def target(compose):
    return Target.of_coordinator(COORDINATOR)


def at_every_dc(target, work):
    def at(dc):
        with target.connect(dc, failover=False) as db:
            return work(db)

    with ThreadPoolExecutor(len(target.topology)) as pool:
        return list(pool.map(at, target.topology.names))


def test_every_dc_answers_from_the_host(target):
    answers = at_every_dc(target, lambda db: db.query(PAYEES, {"id": 1}, timeout=60).rows)
    assert len(answers) == 8 and answers[0] and all(rows == answers[0] for rows in answers)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{DASHBOARD}/") as page:
        assert b"GeoLayer" in page.read()


def test_bolt_routes_a_client_on_the_host_by_published_addresses(target):
    published = [f"127.0.0.1:{port}" for port in range(7687, 7695)]
    nodes = json.loads(run("status", "--coordinator", COORDINATOR, "--json"))["nodes"]
    assert [node["bolt_address"] for node in nodes] == published
    london = target.topology.index("london")
    with neo4j.GraphDatabase.driver(f"neo4j://{published[0]}?dc=london") as driver:
        records, summary, _ = driver.execute_query(PAYEES, id=1, routing_="r")
    assert records and summary.metadata["dcs"][0] == "london"
    assert str(summary.server.address) == published[london]


def test_all_links_are_shaped_and_the_nodes_say_how(target, compose):
    remaining = expected_links(target).states
    assert len(remaining) == 28

    def all_fit():  # a busy machine adds delay, so a link gets more tries
        nonlocal remaining
        findings = check_links(target, remaining, 0, lambda: None)
        assert all(finding.measured.rtt_ms > finding.link.rtt_ms for finding in findings if finding.measured)
        remaining = [finding.link for finding in findings if finding.verdict != "ok"]
        return not remaining

    eventually(all_fit, 120)
    with target.node("london") as node:
        shaper = node.call(NODE_STATE, Empty(), 30).wan
    assert {"netem": "netem shapes", "relay": "the relay shapes"}[shaper] in compose("logs", "dc-london")


def test_a_node_has_neither_root_nor_a_capability(compose):
    status = output_of("docker", "exec", container_of("dc-london"), "cat", "/proc/1/status")
    fields = {name: value.split() for name, _, value in (line.partition(":") for line in status.splitlines())}
    assert set(fields["Uid"] + fields["Gid"]) == {str(USER_ID)}
    assert int(fields["CapPrm"][0], 16) == 0 and fields["NoNewPrivs"] == ["1"]
    for service in ("dc-london", "coordinator", "wan"):
        eventually(lambda service=service: state_of(service)["Health"]["Status"] == "healthy", 120)


def test_rebalancing_spares_wan_rounds(target):
    def reads(db):
        results = (db.query(PAYEES, {"id": each}, slo_ms=50, timeout=60) for each in [*range(1000, 1008)] * 2)
        return [(result.stats.wan_rounds, result.rows) for result in results]

    def workload():
        rounds, rows = zip(*(read for own in at_every_dc(target, reads) for read in own), strict=True)
        return sum(rounds), rows

    before_rounds, before_rows = workload()
    run("rebalance", "--coordinator", COORDINATOR)
    after_rounds, after_rows = workload()
    assert after_rows == before_rows
    assert after_rounds < before_rounds


def test_a_link_can_be_cut_and_healed(target):
    count = "MATCH (a:Account) RETURN count(a)"
    with target.connect("london", failover=False) as db:
        run("wan", "cut", "--coordinator", COORDINATOR, "london")
        with pytest.raises(geolayer.Error):
            db.query("MATCH (a:Account {id: 0}) SET a.seen = true", timeout=1)
        run("wan", "heal", "--coordinator", COORDINATOR)
        assert db.query(count, timeout=60).rows[0][0] == 20_000


def test_killed_and_stopped_containers_keep_their_data_and_their_shaping(target):
    dcs, names = ("seoul", "virginia"), target.topology.names
    for dc in dcs:
        with target.connect(dc, failover=False) as db:
            db.query("CREATE (:Note {at: $dc})", {"dc": dc}, timeout=60)
    containers = [container_of(f"dc-{dc}") for dc in dcs]

    def ip_of(container):
        return output_of(
            "docker", "inspect", "-f", "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}", container
        )

    ips_before = list(map(ip_of, containers))
    output_of("docker", "kill", containers[0])
    output_of("docker", "stop", "--time=60", containers[1])
    assert [state_of(f"dc-{dc}")["ExitCode"] for dc in dcs] == [137, 0]
    # The engine gives out the lowest free address, so in this order both get a new one.
    for _, container in sorted(
        zip(ips_before, containers, strict=True), key=lambda pair: -int(pair[0].split(".")[-1])
    ):
        output_of("docker", "start", container)
    assert list(map(ip_of, containers)) != ips_before
    for address in target.node_addresses:
        eventually(lambda address=address: is_serving(address, target.credentials), 120)
    await_connections(target, {dc: [peer for peer in names if peer != dc] for dc in names})
    with target.connect("london") as db:
        notes = db.query("MATCH (n:Note) RETURN n.at ORDER BY n.at", consistency="strong", timeout=60)
    assert tuple(row[0] for row in notes.rows) == dcs
    links = [
        link
        for link in expected_links(target).states
        if "london" in link.between and set(dcs) & set(link.between)
    ]
    findings = check_links(target, links, 0, lambda: None)
    assert [finding.measured.rtt_ms > finding.link.rtt_ms for finding in findings] == [True, True]
