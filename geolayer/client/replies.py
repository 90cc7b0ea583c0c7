"""What both clients make of a conversation's replies and endings."""

from __future__ import annotations

from typing import Any, Final

import grpc

from geolayer.plumbing.status_codes import Failure, ended_between_calls, reported_error
from geolayer.proto import graph_pb2 as pb

CONVERSE_PATH: Final = "/geolayer.v1.Graph/Converse"
_NOT_CONNECTED: Final = ("failed to connect to all addresses", "errors resolving", "DNS resolution failed")


class Refusal(Failure):
    """The call was turned away, and left its transaction open."""


def checked(replies: list[pb.ConverseReply]) -> list[pb.ConverseReply]:
    if replies[-1].HasField("failure"):
        failure = replies[-1].failure
        raise (Refusal if failure.transaction_is_open else Failure).of_detail(failure.message, failure.detail)
    return replies


def could_not_connect(failure: Any) -> bool:
    return reported_error(failure) is None and (failure.details() or "").startswith(_NOT_CONNECTED)


def was_never_run(failure: Any) -> bool:
    """Of a failure that the node did not report as an error of the call."""
    refused = failure.code() in (grpc.StatusCode.RESOURCE_EXHAUSTED, grpc.StatusCode.UNIMPLEMENTED)
    return refused or ended_between_calls(failure) or could_not_connect(failure)
