"""The generated compose file, without an engine."""

import pytest
import yaml

from geolayer.cluster.topology import built_in_names, load_topology, parse_topology
from geolayer.errors import InvalidInput
from geolayer_cli.containers.compose_file import compose_file
from geolayer_cli.containers.layout import TOPOLOGY_VARIABLE, USER_ID
from geolayer_cli.local_cluster.settings import same_network
from tests.docker.base_image import ROOT
from tests.support.cluster import small_topology
from tests.support.commands import run

TOPOLOGIES = {name: load_topology(name) for name in built_in_names()} | {
    "one DC": small_topology("a"),
    "awkward names": small_topology(["wan", "Coordinator", "no", "007", "x_1"], rtt_ms=1e-2),
}


def test_the_committed_file_is_current():
    assert (ROOT / "docker-compose.yml").read_text() == run("compose"), (
        "run: geolayer compose --out docker-compose.yml"
    )
    assert f"USER {USER_ID}:{USER_ID}" in (ROOT / "Dockerfile").read_text()


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_each_dc_has_its_own_address_volume_and_loopback_port(name):
    document = yaml.safe_load(compose_file(TOPOLOGIES[name], first_port=9000))
    services = document["services"]
    embedded = parse_topology(services["coordinator"]["environment"][TOPOLOGY_VARIABLE])
    assert same_network(embedded, TOPOLOGIES[name])
    for dc in embedded.dcs:
        host, port = dc.address.split(":")
        assert services[host]["command"] == ["node", dc.name]
        bolt_port = dc.bolt_address.removeprefix(f"{host}:")
        assert services[host]["ports"] == [
            f"{dc.published_address}:{port}",
            f"{dc.published_bolt_address}:{bolt_port}",
        ]
        assert services[host]["volumes"] == [f"{host}:/data"] and host in document["volumes"]
    published = [port.split(":") for service in services.values() for port in service.get("ports", ())]
    assert {ip for ip, _, _ in published} == {"127.0.0.1"}
    assert len({port for _, port, _ in published}) == 2 * len(embedded) + 2
    assert [name for name, service in services.items() if "build" in service] == ["wan"]


def test_options_reach_the_file():
    services = yaml.safe_load(run("compose", "--no-sample", "--context", "../a: $b"))["services"]
    assert "sample" not in services
    assert services["wan"]["build"]["context"] == "../a: $$b"


def test_bolt_ports_can_be_moved_but_not_onto_the_others():
    def published(*options):
        return yaml.safe_load(run("compose", *options))["services"]["dc-seoul"]["ports"][1]

    assert published() == "127.0.0.1:7688:7687"
    assert published("--bolt-port", 9000) == "127.0.0.1:9001:7687"
    assert published("--port", 65_400) == "127.0.0.1:65114:7687"
    for port in (7395, 7408, 7480, 65_530):
        with pytest.raises(InvalidInput, match="another --bolt-port"):
            published("--bolt-port", port)


def test_a_name_that_is_too_long_for_a_host_is_refused():
    with pytest.raises(InvalidInput, match="60 characters"):
        compose_file(small_topology(["x" * 61]))
