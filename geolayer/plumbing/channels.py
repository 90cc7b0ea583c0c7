"""Opens gRPC channels with the settings that long, slow links need."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Final

import grpc

from geolayer.errors import InvalidInput
from geolayer.plumbing.security import Credentials, is_loopback, split_address

MESSAGE_BYTES_MAX: Final = 256 << 20

CONNECT_S: Final = 3.0
WINDOW_BYTES: Final = 8 << 20
# Outlasts a handshake on the longest lawful link (60 s), and a ping's wait behind data on a slow one.
PATIENCE_S: Final = 300.0

Options = list[tuple[str, int | str]]

# A server pings only to free what a vanished caller held, so it can be patient.
SHARED_OPTIONS: Final[Options] = [
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_timeout_ms", int(PATIENCE_S * 1000)),
    ("grpc.http2.ping_timeout_ms", int(PATIENCE_S * 1000)),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.max_send_message_length", MESSAGE_BYTES_MAX),
]


@dataclass(frozen=True)
class Dialling:
    """The defaults suit a caller that has nothing but the channel to tell it that the server is gone."""

    connect_s: float = CONNECT_S
    ping_every_s: float = 5.0
    ping_timeout_s: float = 10.0
    window_bytes: int = WINDOW_BYTES  # if narrow at the start, a large reply takes several round trips
    stays_open: bool = False  # even with no calls, so that the next need not wait for a handshake
    is_one_stream: bool = False  # its reader polls it, which saves a thread and most wake-ups


BRISK: Final = Dialling()
# For a caller that learns by other means that the server is gone.
PATIENT: Final = Dialling(PATIENCE_S, 30.0, PATIENCE_S, stays_open=True)


def channel_options(proxy: str = "", dialling: Dialling = BRISK) -> Options:
    """`proxy` is the relay's address; a proxy named in the environment is never used."""
    options: dict[str, int | str] = dict(SHARED_OPTIONS) | {
        "grpc.keepalive_time_ms": int(dialling.ping_every_s * 1000),
        "grpc.keepalive_timeout_ms": int(dialling.ping_timeout_s * 1000),
        "grpc.http2.ping_timeout_ms": int(dialling.ping_timeout_s * 1000),
        "grpc.max_receive_message_length": MESSAGE_BYTES_MAX,
        "grpc.initial_reconnect_backoff_ms": 100,
        "grpc.min_reconnect_backoff_ms": int(dialling.connect_s * 1000),  # in effect the connect timeout
        "grpc.max_reconnect_backoff_ms": 500,
        "grpc.dns_min_time_between_resolutions_ms": 500,  # a container may come back at a new address
        "grpc.use_local_subchannel_pool": 1,  # each channel has its own connection and backoff
        "grpc.enable_retries": 0,
        "grpc.http2.lookahead_bytes": dialling.window_bytes,
        "grpc.http2.bdp_probe": 0,
    }
    options |= {"grpc.http_proxy": f"http://{proxy}"} if proxy else {"grpc.enable_http_proxy": 0}
    if dialling.stays_open:
        options |= {"grpc.keepalive_permit_without_calls": 1, "grpc.client_idle_timeout_ms": 2**31 - 1}
    if dialling.is_one_stream:
        options["SingleThreadedUnaryStream"] = 1
    return list(options.items())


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


def open_channel(
    address: str, credentials: Credentials, proxy: str = "", dialling: Dialling = BRISK
) -> grpc.Channel:
    if proxy:
        os.environ["no_grpc_proxy"] = ""  # noqa: SIM112 - or no_proxy would let calls pass the relay by
    tls, options = tls_of(address, credentials), channel_options(proxy, dialling)
    return grpc.secure_channel(address, tls, options) if tls else grpc.insecure_channel(address, options)


def metadata_of(credentials: Credentials) -> tuple[tuple[str, str], ...]:
    return (("authorization", f"Bearer {credentials.token}"),) if credentials.token else ()
