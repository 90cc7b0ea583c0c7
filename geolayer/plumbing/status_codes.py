"""Carries GeoLayer's errors across gRPC, so that the caller catches the class that was raised."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any, Final

import grpc

from geolayer import errors
from geolayer.proto.graph_pb2 import ErrorDetail

_log = logging.getLogger(__name__)

DETAIL_KEY: Final = "geolayer-error-bin"
# In a conversation's metadata: initial, if it was accepted; trailing, if the server ended it between calls.
ACCEPTED_KEY: Final = "geolayer-accepted"
BETWEEN_CALLS_KEY: Final = "geolayer-between-calls"
MESSAGE_BYTES_MAX: Final = 2000  # gRPC refuses metadata from about 8 KB, and escapes triple the length

_CODE_BY_ERROR: Final[dict[type[errors.Error], grpc.StatusCode]] = {
    errors.Error: grpc.StatusCode.INTERNAL,
    errors.InvalidInput: grpc.StatusCode.INVALID_ARGUMENT,
    errors.QueryError: grpc.StatusCode.INVALID_ARGUMENT,
    errors.ConstraintViolation: grpc.StatusCode.FAILED_PRECONDITION,
    errors.ConditionFailed: grpc.StatusCode.FAILED_PRECONDITION,
    errors.Conflict: grpc.StatusCode.ABORTED,
    errors.Unavailable: grpc.StatusCode.UNAVAILABLE,
    errors.OutcomeUnknown: grpc.StatusCode.UNKNOWN,
    errors.DeadlineExceeded: grpc.StatusCode.DEADLINE_EXCEEDED,
    errors.Cancelled: grpc.StatusCode.CANCELLED,
    errors.LimitExceeded: grpc.StatusCode.OUT_OF_RANGE,
    errors.Overloaded: grpc.StatusCode.RESOURCE_EXHAUSTED,
    errors.AccessDenied: grpc.StatusCode.PERMISSION_DENIED,
    errors.StorageError: grpc.StatusCode.FAILED_PRECONDITION,
}
_ERROR_BY_NAME: Final = {kind.__name__: kind for kind in _CODE_BY_ERROR}


class Failure(grpc.RpcError):
    """A failed call of a conversation, in the shape in which gRPC reports its own."""

    def __init__(self, code: grpc.StatusCode, details: str, metadata: Sequence[Any] = ()) -> None:
        self._code, self._details, self._metadata = code, details, metadata

    @classmethod
    def of_detail(cls, message: str, detail: ErrorDetail) -> Failure:
        code = _CODE_BY_ERROR[_ERROR_BY_NAME.get(detail.error, errors.Error)]
        return cls(code, message, ((DETAIL_KEY, detail.SerializeToString()),))

    def code(self) -> grpc.StatusCode:
        return self._code

    def details(self) -> str:
        return self._details

    def trailing_metadata(self) -> Any:
        return self._metadata


def to_detail(error: Exception) -> tuple[str, ErrorDetail]:
    """What the caller is told of `error`. One that is not GeoLayer's is a bug, and is logged."""
    if not isinstance(error, errors.Error):
        _log.error("a call failed unexpectedly", exc_info=error)
        error = errors.Error(
            f"internal error ({type(error).__name__}: {error}). The server's log has the details."
        )
    kind = next(base for base in type(error).__mro__ if base in _CODE_BY_ERROR)
    fields = {
        name: value for name, value in vars(error).items() if name in ErrorDetail.DESCRIPTOR.fields_by_name
    }
    message = str(error).encode(errors="replace")
    if len(message) > MESSAGE_BYTES_MAX:
        message = message[: MESSAGE_BYTES_MAX // 2] + b" ... " + message[-MESSAGE_BYTES_MAX // 2 :]
    return message.decode(errors="ignore"), ErrorDetail(error=kind.__name__, **fields)


def to_status(error: Exception) -> tuple[grpc.StatusCode, str, tuple[tuple[str, bytes]]]:
    """The code, message and trailing metadata that stand for `error`."""
    failure = Failure.of_detail(*to_detail(error))
    return failure.code(), failure.details(), failure.trailing_metadata()


def ended_between_calls(failure: Any) -> bool:
    return any(key == BETWEEN_CALLS_KEY for key, _ in failure.trailing_metadata() or ())


def reported_error(failure: Any) -> errors.Error | None:
    """The error that the server raised, or None if `failure` (a grpc.RpcError) came from the transport."""
    packed = next((value for key, value in failure.trailing_metadata() or () if key == DETAIL_KEY), None)
    if packed is None:
        return None
    detail = ErrorDetail.FromString(packed)
    error = _error_of(detail, failure.details())
    error.bookmark = detail.bookmark
    return error


def _error_of(detail: ErrorDetail, message: str) -> errors.Error:
    kind = _ERROR_BY_NAME.get(detail.error, errors.Error)
    if kind is errors.QueryError:
        return errors.QueryError(
            message, kind=detail.kind, detail=detail.detail, line=detail.line, column=detail.column
        )
    if kind is errors.Unavailable:
        return errors.Unavailable(message, dcs=detail.dcs)
    if kind is errors.OutcomeUnknown:
        return errors.OutcomeUnknown(message, request_id=detail.request_id)
    return kind(message)


def from_failure(failure: Any, address: str, dc: str = "") -> errors.Error:
    """The error for a grpc.RpcError from the server at `address`, which is in `dc` if that is known."""
    if error := reported_error(failure):
        return error
    who, code, details = f"{dc} ({address})" if dc else address, failure.code(), failure.details() or ""
    if code == grpc.StatusCode.RESOURCE_EXHAUSTED:
        if "larger than max" in details:
            return errors.LimitExceeded(
                f"a message to or from {who} is too large ({details}). Split the work."
            )
        return errors.Overloaded(f"{who} has more calls than it accepts. Try again shortly.")
    if code == grpc.StatusCode.UNIMPLEMENTED:
        return errors.InvalidInput(f"{who} does not serve this call. Check the address and its port.")
    if code == grpc.StatusCode.DEADLINE_EXCEEDED and not dc:
        return errors.DeadlineExceeded(f"{who} did not answer before the deadline. Raise the timeout.")
    return errors.Unavailable(
        f"{who} did not answer ({details}). Check that it is running and reachable, "
        "and that both ends agree on TLS.",
        dcs=[dc] if dc else [],
    )
