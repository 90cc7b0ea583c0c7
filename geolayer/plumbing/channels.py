"""Opens gRPC channels with the settings that long, slow links need."""

from __future__ import annotations

import os
from typing import Final

import grpc

from geolayer.errors import InvalidInput
from geolayer.plumbing.security import Credentials, is_loopback, split_address

MESSAGE_BYTES_MAX: Final = 256 << 20

Options = list[tuple[str, int | str]]

# Pings find a peer that vanished without closing its connection. The timeout outlasts a busy link's queue.
SHARED_OPTIONS: Final[Options] = [
    ("grpc.keepalive_time_ms", 5_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.max_send_message_length", MESSAGE_BYTES_MAX),
]


def channel_options(proxy: str = "") -> Options:
    """`proxy` is the relay's address; a proxy named in the environment is never used."""
    return [
        *SHARED_OPTIONS,
        ("grpc.max_receive_message_length", MESSAGE_BYTES_MAX),
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.min_reconnect_backoff_ms", 3_000),  # in effect the connect timeout
        ("grpc.max_reconnect_backoff_ms", 500),
        ("grpc.dns_min_time_between_resolutions_ms", 500),  # a container may come back at a new address
        ("grpc.use_local_subchannel_pool", 1),  # a new channel must not inherit another's backoff
        ("grpc.enable_retries", 0),
        # Without a wide window from the start, a large reply takes several round trips.
        ("grpc.http2.lookahead_bytes", 8 << 20),
        ("grpc.http2.bdp_probe", 0),
        ("grpc.http_proxy", f"http://{proxy}") if proxy else ("grpc.enable_http_proxy", 0),
    ]


def tls_of(address: str, credentials: Credentials) -> grpc.ChannelCredentials | None:
    split_address(address)
    if credentials.ca_pem:
        return grpc.ssl_channel_credentials(
            credentials.ca_pem, credentials.key_pem, credentials.certificate_pem
        )
    if credentials.token and not is_loopback(address):
        raise InvalidInput(
            f"a token would travel to {address} in plain text. Give the cluster's CA file too."
        )
    return None


def open_channel(address: str, credentials: Credentials, proxy: str = "") -> grpc.Channel:
    if proxy:
        os.environ["no_grpc_proxy"] = ""  # noqa: SIM112 - or no_proxy would let calls pass the relay by
    tls, options = tls_of(address, credentials), channel_options(proxy)
    return grpc.secure_channel(address, tls, options) if tls else grpc.insecure_channel(address, options)


def metadata_of(credentials: Credentials) -> tuple[tuple[str, str], ...]:
    return (("authorization", f"Bearer {credentials.token}"),) if credentials.token else ()
