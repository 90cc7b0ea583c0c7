"""The GeoLayer client. The names in `__all__` are the public API; the package's modules are internal.

import geolayer

with geolayer.connect("127.0.0.1:7401") as db:
    print(db.query("MATCH (a:Account {id: $id}) RETURN a.balance", {"id": 7}).rows)
"""

from geolayer.client.async_transaction import AsyncTransaction
from geolayer.client.asynchronous import AsyncClient, connect_async
from geolayer.client.blocking import Client, connect
from geolayer.client.blocking_transaction import Transaction
from geolayer.client.operations import Delete, DeleteEdge, Key, Put, PutEdge
from geolayer.client.results import Result, Stats, WriteResult
from geolayer.errors import (
    AccessDenied,
    Cancelled,
    ConditionFailed,
    Conflict,
    ConstraintViolation,
    DeadlineExceeded,
    Error,
    InvalidInput,
    LimitExceeded,
    OutcomeUnknown,
    Overloaded,
    QueryError,
    StorageError,
    Unavailable,
)
from geolayer.values import Duration, Edge, Path, Vertex

__all__ = [
    "AccessDenied", "AsyncClient", "AsyncTransaction", "Cancelled", "Client", "ConditionFailed", "Conflict",
    "ConstraintViolation", "DeadlineExceeded", "Delete", "DeleteEdge", "Duration", "Edge", "Error",
    "InvalidInput", "Key", "LimitExceeded", "OutcomeUnknown", "Overloaded", "Path", "Put", "PutEdge",
    "QueryError", "Result", "Stats", "StorageError", "Transaction", "Unavailable", "Vertex", "WriteResult",
    "connect", "connect_async",
]  # fmt: skip
