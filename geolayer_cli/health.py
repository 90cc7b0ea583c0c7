"""Finds out whether a cluster's processes are ready for work."""

from __future__ import annotations

import time
from contextlib import ExitStack
from typing import Final

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from geolayer.plumbing.channels import open_channel
from geolayer.plumbing.security import Credentials
from geolayer_cli.target import Target
from geolayer_wan.probes import UNREACHED_PEERS, Peers

CONNECT_S_MAX: Final = 20.0
_POLL_S: Final = 0.1


def is_serving(address: str, credentials: Credentials, timeout_s: float = 5.0) -> bool:
    with open_channel(address, credentials) as channel:
        try:
            reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout_s)
        except grpc.RpcError:
            return False
    return bool(reply.status == health_pb2.HealthCheckResponse.SERVING)


def await_connections(target: Target, peers_by_dc: dict[str, list[str]]) -> None:
    """Give each node time to reach these peers: one that dialled too early fails calls until it redials.

    Running out of time is no error. The cluster serves what it can, and its errors name the missing DC.
    """
    deadline_s = time.monotonic() + CONNECT_S_MAX
    with ExitStack() as stack:
        nodes = {dc: stack.enter_context(target.node(dc)) for dc in peers_by_dc}
        while time.monotonic() < deadline_s:
            calls = {
                dc: nodes[dc].start(UNREACHED_PEERS, Peers(peers), CONNECT_S_MAX)
                for dc, peers in peers_by_dc.items()
                if peers
            }
            peers_by_dc = {dc: call.result().names for dc, call in calls.items() if not call.exception()}
            if not any(peers_by_dc.values()):
                return
            time.sleep(_POLL_S)
