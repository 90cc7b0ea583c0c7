"""Exits with 0 if the gRPC server on this port is healthy. It runs often, so it imports little."""

from __future__ import annotations

import sys
from typing import Any, Final

import grpc

from geolayer_cli.containers.layout import drop_root

_SERVING: Final = b"\x08\x01"  # grpc.health.v1.HealthCheckResponse(status=SERVING)


def main(port: str) -> str | None:
    drop_root()
    channel: Any = grpc.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)])
    try:
        reply = channel.unary_unary("/grpc.health.v1.Health/Check")(b"", timeout=5)
    except grpc.RpcError as failure:
        return failure.details() or "no answer"
    return None if reply == _SERVING else "not serving"


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
