"""GeoLayer's errors under the codes that Neo4j's drivers and tools act on.

Drivers run a transaction again after any `Neo.TransientError`, so only an error that promises that nothing
was applied may have such a code.
"""

from __future__ import annotations

import logging
import re
from typing import Any, Final

from geolayer import errors
from geolayer_node.bolt.packstream import Malformed
from geolayer_node.cypher import SchemaRuleExists

_log = logging.getLogger(__name__)

_MESSAGE_CHARACTERS_MAX: Final = 4000
_REPEATED_KEY: Final = re.compile(r"two (.+?) vertices .* a unique key", re.DOTALL)


class Unauthorized(errors.AccessDenied):
    """The credentials are wrong, as against a role that is too low."""


class NoSuchDatabase(errors.InvalidInput):
    pass


class BadBookmark(errors.InvalidInput):
    pass


class OutOfPlace(errors.InvalidInput):
    """A message that the protocol does not allow at this point."""


_CODE_BY_ERROR: Final[dict[type, str]] = {
    errors.Conflict: "TransientError.Transaction.Outdated",
    errors.Overloaded: "TransientError.Request.NoThreadsAvailable",
    # Not DatabaseUnavailable, at which drivers drop this node, though it is another that is missing.
    errors.Unavailable: "TransientError.Network.CommunicationError",
    errors.OutcomeUnknown: "DatabaseError.Transaction.TransactionCommitFailed",
    errors.StorageError: "DatabaseError.Statement.ExecutionFailed",
    errors.Error: "DatabaseError.General.UnknownError",
    errors.InvalidInput: "ClientError.Statement.ArgumentError",
    errors.QueryError: "ClientError.Statement.SemanticError",
    errors.ConstraintViolation: "ClientError.Schema.ConstraintValidationFailed",
    errors.ConditionFailed: "ClientError.Schema.ConstraintValidationFailed",
    errors.DeadlineExceeded: "ClientError.Transaction.TransactionTimedOut",
    errors.Cancelled: "ClientError.Transaction.Terminated",
    errors.LimitExceeded: "ClientError.General.TransactionOutOfMemoryError",
    errors.AccessDenied: "ClientError.Security.Forbidden",
    Unauthorized: "ClientError.Security.Unauthorized",
    NoSuchDatabase: "ClientError.Database.DatabaseNotFound",
    BadBookmark: "ClientError.Transaction.InvalidBookmark",
    OutOfPlace: "ClientError.Request.Invalid",
    Malformed: "ClientError.Request.InvalidFormat",
}
_CODE_BY_DETAIL: Final = {
    "ProcedureNotFound": "ClientError.Procedure.ProcedureNotFound",
    "AccessMode": "ClientError.Statement.AccessMode",
    "ForbiddenDueToTransactionType": "ClientError.Transaction.ForbiddenDueToTransactionType",
    "InvalidTransactionContext": "DatabaseError.Transaction.TransactionStartFailed",
}
_CODE_BY_KIND: Final = {
    "SyntaxError": "ClientError.Statement.SyntaxError",
    "Unsupported": "ClientError.Statement.SyntaxError",
    "TypeError": "ClientError.Statement.TypeError",
    "ArgumentError": "ClientError.Statement.ArgumentError",
    "ArithmeticError": "ClientError.Statement.ArithmeticError",
    "ParameterMissing": "ClientError.Statement.ParameterMissing",
    "EntityNotFound": "ClientError.Statement.EntityNotFound",
    "ExternalResourceError": "ClientError.Statement.ExternalResourceFailed",
    "ProcedureError": "ClientError.Procedure.ProcedureCallFailed",
    "SchemaError": "ClientError.Schema.SchemaRuleAccessFailed",
}


def failure_of(error: Exception) -> dict[str, str]:
    """The content of a FAILURE."""
    if not isinstance(error, errors.Error):
        _log.error("a Bolt request failed unexpectedly", exc_info=error)
        error = errors.Error(
            f"internal error ({type(error).__name__}: {error}). The server's log has the details."
        )
    code = next(_CODE_BY_ERROR[kind] for kind in type(error).__mro__ if kind in _CODE_BY_ERROR)
    if isinstance(error, SchemaRuleExists):
        code = f"ClientError.Schema.{error.clash}"
    elif isinstance(error, errors.QueryError):
        code = _CODE_BY_DETAIL.get(error.detail) or _CODE_BY_KIND.get(error.kind, code)
    return {"code": f"Neo.{code}", "message": _in_expected_words(error)[:_MESSAGE_CHARACTERS_MAX]}


def in_gql_form(failure: dict[str, str]) -> dict[str, Any]:
    """As from Bolt 5.7 on. The status is the one that drivers themselves give to an error that has none."""
    return {
        "neo4j_code": failure["code"],
        "message": failure["message"],
        "gql_status": "50N42",
        "description": f"error: general processing exception - unexpected error. {failure['message']}",
        "diagnostic_record": {
            "_classification": failure["code"].split(".")[1].upper().replace("ERROR", "_ERROR")
        },
    }


def _in_expected_words(error: errors.Error) -> str:
    """neomodel knows a repeated key, and LangChain a statement to run by itself, only by these phrases."""
    if isinstance(error, errors.ConstraintViolation) and (repeated := _REPEATED_KEY.match(str(error))):
        return f"a node already exists with label `{repeated[1]}` and that key: {error}"
    if isinstance(error, errors.QueryError) and error.detail == "InvalidTransactionContext":
        return f"{error} It runs only in an implicit transaction, as session.run makes."
    return str(error)
