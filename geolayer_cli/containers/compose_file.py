"""Writes a compose file for a topology, in YAML that docker-compose 1.29 and `docker compose` both read."""

from __future__ import annotations

import json
import textwrap
from typing import Final

import msgspec

from geolayer.cluster.topology import DCS_MAX, Coordinator, Topology
from geolayer.errors import InvalidInput
from geolayer_cli.containers import layout

DEFAULT_FIRST_PORT: Final = 7400
DASHBOARD_OFFSET: Final = 80  # past the last DC's port
assert DASHBOARD_OFFSET > DCS_MAX
BOLT_OFFSET: Final = layout.BOLT_PORT - DEFAULT_FIRST_PORT  # so that the first DC has the usual port
_PORT_MAX: Final = 65_535
_VARIABLE_BYTES_MAX: Final = 127 << 10  # Linux starts no program with a longer environment variable

_HEAD: Final = """\
# Written by `geolayer compose`; see docs/deployment.md. Run that again instead of editing this file.
#
# There is no TLS and there are no tokens here, so every port is published on 127.0.0.1 only.

x-process: &process
  image: ${{GEOLAYER_IMAGE:-geolayer:local}}
  entrypoint: [python3, -m, geolayer_cli.containers.entrypoint]
  restart: on-failure
  stop_grace_period: 30s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # A stopped container's name must fail at once, and never be looked up outside.
  dns: 127.0.0.1
  dns_search: .
  dns_opt: ["ndots:1", "timeout:1", "attempts:1"]
  logging:
    driver: json-file
    options: {{max-size: 20m, max-file: "2"}}
  environment:
    OPENBLAS_NUM_THREADS: "1"
    OMP_NUM_THREADS: "1"
    GRPC_VERBOSITY: NONE
    no_grpc_proxy: ""  # or gRPC would bypass the relay for the hosts in no_proxy
    {variable}: |
{topology}

x-health: &health
  interval: 15s
  timeout: 15s
  start_period: 120s

# The service `wan` builds the image for all.
x-member: &member
  <<: *process
  pull_policy: never
  depends_on: [{wan}]

x-node: &node
  <<: *member
  # Only the shaping step runs as root. The node runs as user {user}, with no capability.
  user: root
  cap_add: [NET_ADMIN, SETGID, SETUID]
  healthcheck:
    <<: *health
    test: {node_check}

services:
  # Keeps the links' state, and relays them where the kernel has no netem.
  {wan}:
    <<: *process
    build:
      context: {context}
      args:
        BASE_IMAGE: ${{GEOLAYER_BASE_IMAGE:-python:3.11-slim-bookworm}}
    command: [wan]
    healthcheck:
      <<: *health
      test: {wan_check}

  coordinator:
    <<: *member
    command: [coordinator, "{dashboard_port}"]
    ports: ["{coordinator_ports}", "127.0.0.1:{dashboard_port}:{dashboard_port}"]
    volumes: ["coordinator:{data}"]
    healthcheck:
      <<: *health
      test: {coordinator_check}
"""

_NODE: Final = """
  {service}:
    <<: *node
    command: [node, "{dc}"]
    ports: ["{published}:{port}", "{published_bolt}:{bolt_port}"]
    volumes: ["{service}:{data}"]
"""

_SAMPLE: Final = """
  # Loads the sample graph on the first start, and ends.
  sample:
    <<: *member
    entrypoint: [python3, -m, geolayer_cli.containers.sample]
    restart: "no"
    depends_on: [{services}]
    volumes: ["sample:{data}"]
"""


def service_name(dc: str) -> str:
    """Also its host name. The prefix keeps DCs named "wan" or "7" from meaning something else."""
    if len(dc) > 60:
        raise InvalidInput(f"the DC name {dc!r} is too long for a host name. Keep it to 60 characters.")
    return f"dc-{dc.lower()}"


def compose_file(
    topology: Topology,
    first_port: int = DEFAULT_FIRST_PORT,
    context: str = ".",
    sample: bool = True,
    first_bolt_port: int | None = None,
) -> str:
    """The coordinator is published on `first_port`, and the DCs on the ports that follow it."""
    placed = _with_addresses(
        topology, first_port, _first_bolt_port(first_bolt_port, first_port, len(topology))
    )
    services = [service_name(dc) for dc in topology.names]
    text = _HEAD.format(
        variable=layout.TOPOLOGY_VARIABLE,
        topology=textwrap.indent(_compact_toml(placed), " " * 6),
        user=layout.USER_ID,
        wan=layout.WAN_HOST,
        context=json.dumps(context.replace("$", "$$"), ensure_ascii=False),
        data=layout.DATA_FOLDER,
        coordinator_ports=f"{placed.coordinator.published_address}:{layout.COORDINATOR_PORT}",
        dashboard_port=first_port + DASHBOARD_OFFSET,
        node_check=_health_check(layout.CLIENT_PORT),
        wan_check=_health_check(layout.WAN_CONTROL_PORT),
        coordinator_check=_health_check(layout.COORDINATOR_PORT),
    )
    for service, dc in zip(services, placed.dcs, strict=True):
        text += _NODE.format(
            service=service,
            dc=dc.name,
            published=dc.published_address,
            port=layout.CLIENT_PORT,
            published_bolt=dc.published_bolt_address,
            bolt_port=layout.BOLT_PORT,
            data=layout.DATA_FOLDER,
        )
    volumes = ["coordinator", *services]
    if sample:
        text += _SAMPLE.format(services=", ".join(volumes), data=layout.DATA_FOLDER)
        volumes.append("sample")
    return text + "\nvolumes:\n" + "".join(f"  {volume}:\n" for volume in volumes)


def _first_bolt_port(asked: int | None, first_port: int, dcs: int) -> int:
    if asked is None:
        return first_port + (BOLT_OFFSET if first_port + BOLT_OFFSET + dcs <= _PORT_MAX else -BOLT_OFFSET)
    others = {*range(first_port, first_port + dcs + 1), first_port + DASHBOARD_OFFSET}
    if asked + dcs - 1 > _PORT_MAX or not others.isdisjoint(range(asked, asked + dcs)):
        raise InvalidInput(
            f"the {dcs} Bolt ports from {asked} meet the cluster's other ports, or pass {_PORT_MAX}. "
            "Choose another --bolt-port."
        )
    return asked


def _with_addresses(topology: Topology, first_port: int, first_bolt_port: int) -> Topology:
    dcs = tuple(
        msgspec.structs.replace(
            dc,
            address=f"{service_name(dc.name)}:{layout.CLIENT_PORT}",
            peer_address=f"{service_name(dc.name)}:{layout.PEER_PORT}",
            published_address=f"127.0.0.1:{first_port + 1 + position}",
            bolt_address=f"{service_name(dc.name)}:{layout.BOLT_PORT}",
            published_bolt_address=f"127.0.0.1:{first_bolt_port + position}",
        )
        for position, dc in enumerate(topology.dcs)
    )
    coordinator = Coordinator(layout.COORDINATOR_ADDRESS, f"127.0.0.1:{first_port}")
    return Topology(topology.prices, dcs, topology.links, coordinator)


def _compact_toml(topology: Topology) -> str:
    """A line for each DC and link. Their strings, numbers and lists are written alike in JSON and TOML."""

    def table(struct: msgspec.Struct) -> str:
        fields = msgspec.to_builtins(struct).items()
        return "{" + ", ".join(f"{name} = {json.dumps(value)}" for name, value in fields) + "}"

    lines = [f"prices = {table(topology.prices)}", f"coordinator = {table(topology.coordinator)}"]
    for name, structs in (("dc", topology.dcs), ("link", topology.links)):
        lines += [f"{name} = [", *(f"  {table(struct)}," for struct in structs), "]"]
    text = "\n".join(lines)
    if len(text) > _VARIABLE_BYTES_MAX:
        raise InvalidInput(f"the {len(topology.links)} links do not fit in a compose file. Use fewer DCs.")
    return text


def _health_check(port: int) -> str:
    return f'[CMD, python3, -m, geolayer_cli.containers.healthcheck, "{port}"]'
