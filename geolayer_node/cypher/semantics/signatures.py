"""How a function declares what it takes and gives, for the binder and for the executor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Final

import msgspec

from geolayer.values import Value
from geolayer_node.cypher.semantics.model import TYPE_NAMES

_GROUPS: Final = {
    "any": " ".join(TYPE_NAMES.values()),
    "number": "integer float",
    "instant": "date time datetime",
    "scalar": "boolean integer float string date time datetime duration",
}
ARGUMENTS_MAX: Final = 1000


class Function(msgspec.Struct, frozen=True):
    """`call` is None where the executor works on whole columns. A null argument gives null without a call."""

    call: Callable[..., Value] | None
    accepts: tuple[frozenset[str], ...]
    fewest: int
    most: int
    returns: str  # a static type; "element" and "same" refer to the first argument
    size_bytes: Callable[..., int] | None = None  # of the result, if it can far exceed the arguments'
    volatile: bool = False
    takes_clock: bool = False  # the statement's start time is passed first

    def accepted(self, position: int) -> frozenset[str]:
        return self.accepts[min(position, len(self.accepts) - 1)]


def declare(
    signature: str,
    call: Callable[..., Value] | None = None,
    *,
    size_bytes: Callable[..., int] | None = None,
    volatile: bool = False,
    takes_clock: bool = False,
) -> Function:
    """`signature` reads like "string|list, integer? -> string". A trailing "..." repeats the last one."""
    takes, returns = signature.split("->")
    parameters = [parameter.strip() for parameter in takes.split(",") if parameter.strip()]
    accepts = tuple(
        frozenset(" ".join(_GROUPS.get(name, name) for name in parameter.rstrip("?.").split("|")).split())
        for parameter in parameters
    )
    fewest = sum(not parameter.endswith("?") for parameter in parameters)
    most = ARGUMENTS_MAX if "..." in takes else len(parameters)
    return Function(call, accepts, fewest, most, returns.strip(), size_bytes, volatile, takes_clock)
