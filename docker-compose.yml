# Written by `geolayer compose`; see docs/deployment.md. Run that again instead of editing this file.
#
# There is no TLS and there are no tokens here, so every port is published on 127.0.0.1 only.

x-process: &process
  image: ${GEOLAYER_IMAGE:-geolayer:local}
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
    options: {max-size: 20m, max-file: "2"}
  environment:
    OPENBLAS_NUM_THREADS: "1"
    OMP_NUM_THREADS: "1"
    GRPC_VERBOSITY: NONE
    no_grpc_proxy: ""  # or gRPC would bypass the relay for the hosts in no_proxy
    GEOLAYER_TOPOLOGY_TOML: |
      prices = {storage_usd_per_gb_month = 0.016, get_usd_per_million = 0.1, put_usd_per_million = 1.4, transfer_usd_per_gb = 0.043}
      coordinator = {address = "coordinator:7400", published_address = "127.0.0.1:7400"}
      dc = [
        {name = "hongkong", address = "dc-hongkong:7401", peer_address = "dc-hongkong:7402", published_address = "127.0.0.1:7401", bolt_address = "dc-hongkong:7687", published_bolt_address = "127.0.0.1:7687"},
        {name = "seoul", address = "dc-seoul:7401", peer_address = "dc-seoul:7402", published_address = "127.0.0.1:7402", bolt_address = "dc-seoul:7687", published_bolt_address = "127.0.0.1:7688"},
        {name = "singapore", address = "dc-singapore:7401", peer_address = "dc-singapore:7402", published_address = "127.0.0.1:7403", bolt_address = "dc-singapore:7687", published_bolt_address = "127.0.0.1:7689"},
        {name = "sydney", address = "dc-sydney:7401", peer_address = "dc-sydney:7402", published_address = "127.0.0.1:7404", bolt_address = "dc-sydney:7687", published_bolt_address = "127.0.0.1:7690"},
        {name = "frankfurt", address = "dc-frankfurt:7401", peer_address = "dc-frankfurt:7402", published_address = "127.0.0.1:7405", bolt_address = "dc-frankfurt:7687", published_bolt_address = "127.0.0.1:7691"},
        {name = "london", address = "dc-london:7401", peer_address = "dc-london:7402", published_address = "127.0.0.1:7406", bolt_address = "dc-london:7687", published_bolt_address = "127.0.0.1:7692"},
        {name = "virginia", address = "dc-virginia:7401", peer_address = "dc-virginia:7402", published_address = "127.0.0.1:7407", bolt_address = "dc-virginia:7687", published_bolt_address = "127.0.0.1:7693"},
        {name = "queretaro", address = "dc-queretaro:7401", peer_address = "dc-queretaro:7402", published_address = "127.0.0.1:7408", bolt_address = "dc-queretaro:7687", published_bolt_address = "127.0.0.1:7694"},
      ]
      link = [
        {between = ["hongkong", "seoul"], rtt_ms = 39.0, mbps = 96.0},
        {between = ["hongkong", "singapore"], rtt_ms = 37.0, mbps = 96.0},
        {between = ["hongkong", "sydney"], rtt_ms = 128.0, mbps = 86.0},
        {between = ["hongkong", "frankfurt"], rtt_ms = 194.0, mbps = 71.0},
        {between = ["hongkong", "london"], rtt_ms = 207.0, mbps = 68.0},
        {between = ["hongkong", "virginia"], rtt_ms = 198.0, mbps = 70.0},
        {between = ["hongkong", "queretaro"], rtt_ms = 214.0, mbps = 66.0},
        {between = ["seoul", "singapore"], rtt_ms = 74.0, mbps = 96.0},
        {between = ["seoul", "sydney"], rtt_ms = 145.0, mbps = 82.0},
        {between = ["seoul", "frankfurt"], rtt_ms = 231.0, mbps = 63.0},
        {between = ["seoul", "london"], rtt_ms = 242.0, mbps = 60.0},
        {between = ["seoul", "virginia"], rtt_ms = 179.0, mbps = 74.0},
        {between = ["seoul", "queretaro"], rtt_ms = 196.0, mbps = 70.0},
        {between = ["singapore", "sydney"], rtt_ms = 95.0, mbps = 93.0},
        {between = ["singapore", "frankfurt"], rtt_ms = 161.0, mbps = 78.0},
        {between = ["singapore", "london"], rtt_ms = 172.0, mbps = 76.0},
        {between = ["singapore", "virginia"], rtt_ms = 219.0, mbps = 65.0},
        {between = ["singapore", "queretaro"], rtt_ms = 242.0, mbps = 60.0},
        {between = ["sydney", "frankfurt"], rtt_ms = 252.0, mbps = 58.0},
        {between = ["sydney", "london"], rtt_ms = 266.0, mbps = 55.0},
        {between = ["sydney", "virginia"], rtt_ms = 200.0, mbps = 70.0},
        {between = ["sydney", "queretaro"], rtt_ms = 213.0, mbps = 67.0},
        {between = ["frankfurt", "london"], rtt_ms = 18.0, mbps = 96.0},
        {between = ["frankfurt", "virginia"], rtt_ms = 93.0, mbps = 93.0},
        {between = ["frankfurt", "queretaro"], rtt_ms = 149.0, mbps = 81.0},
        {between = ["london", "virginia"], rtt_ms = 78.0, mbps = 96.0},
        {between = ["london", "queretaro"], rtt_ms = 133.0, mbps = 84.0},
        {between = ["virginia", "queretaro"], rtt_ms = 58.0, mbps = 96.0},
      ]

x-health: &health
  interval: 15s
  timeout: 15s
  start_period: 120s

# The service `wan` builds the image for all.
x-member: &member
  <<: *process
  pull_policy: never
  depends_on: [wan]

x-node: &node
  <<: *member
  # Only the shaping step runs as root. The node runs as user 10001, with no capability.
  user: root
  cap_add: [NET_ADMIN, SETGID, SETUID]
  healthcheck:
    <<: *health
    test: [CMD, python3, -m, geolayer_cli.containers.healthcheck, "7401"]

services:
  # Keeps the links' state, and relays them where the kernel has no netem.
  wan:
    <<: *process
    build:
      context: "."
      args:
        BASE_IMAGE: ${GEOLAYER_BASE_IMAGE:-python:3.11-slim-bookworm}
    command: [wan]
    healthcheck:
      <<: *health
      test: [CMD, python3, -m, geolayer_cli.containers.healthcheck, "7499"]

  coordinator:
    <<: *member
    command: [coordinator, "7480"]
    ports: ["127.0.0.1:7400:7400", "127.0.0.1:7480:7480"]
    volumes: ["coordinator:/data"]
    healthcheck:
      <<: *health
      test: [CMD, python3, -m, geolayer_cli.containers.healthcheck, "7400"]

  dc-hongkong:
    <<: *node
    command: [node, "hongkong"]
    ports: ["127.0.0.1:7401:7401", "127.0.0.1:7687:7687"]
    volumes: ["dc-hongkong:/data"]

  dc-seoul:
    <<: *node
    command: [node, "seoul"]
    ports: ["127.0.0.1:7402:7401", "127.0.0.1:7688:7687"]
    volumes: ["dc-seoul:/data"]

  dc-singapore:
    <<: *node
    command: [node, "singapore"]
    ports: ["127.0.0.1:7403:7401", "127.0.0.1:7689:7687"]
    volumes: ["dc-singapore:/data"]

  dc-sydney:
    <<: *node
    command: [node, "sydney"]
    ports: ["127.0.0.1:7404:7401", "127.0.0.1:7690:7687"]
    volumes: ["dc-sydney:/data"]

  dc-frankfurt:
    <<: *node
    command: [node, "frankfurt"]
    ports: ["127.0.0.1:7405:7401", "127.0.0.1:7691:7687"]
    volumes: ["dc-frankfurt:/data"]

  dc-london:
    <<: *node
    command: [node, "london"]
    ports: ["127.0.0.1:7406:7401", "127.0.0.1:7692:7687"]
    volumes: ["dc-london:/data"]

  dc-virginia:
    <<: *node
    command: [node, "virginia"]
    ports: ["127.0.0.1:7407:7401", "127.0.0.1:7693:7687"]
    volumes: ["dc-virginia:/data"]

  dc-queretaro:
    <<: *node
    command: [node, "queretaro"]
    ports: ["127.0.0.1:7408:7401", "127.0.0.1:7694:7687"]
    volumes: ["dc-queretaro:/data"]

  # Loads the sample graph on the first start, and ends.
  sample:
    <<: *member
    entrypoint: [python3, -m, geolayer_cli.containers.sample]
    restart: "no"
    depends_on: [coordinator, dc-hongkong, dc-seoul, dc-singapore, dc-sydney, dc-frankfurt, dc-london, dc-virginia, dc-queretaro]
    volumes: ["sample:/data"]

volumes:
  coordinator:
  dc-hongkong:
  dc-seoul:
  dc-singapore:
  dc-sydney:
  dc-frankfurt:
  dc-london:
  dc-virginia:
  dc-queretaro:
  sample:
