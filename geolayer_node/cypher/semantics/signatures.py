"""How a function or a procedure declares what it takes and gives, for the binder and for the executor."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Final, NamedTuple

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


class Argument(NamedTuple):
    name: str
    type: str  # as in a function's signature
    default: Value = ...  # if it is not required

    @property
    def accepted(self) -> frozenset[str]:
        return accepted_types("number" if self.type == "float" else self.type)


@dataclass(frozen=True, eq=False)
class Procedure:
    """`call` takes the run and the arguments of many rows. It gives rows, each after its input's position."""

    name: str
    description: str
    arguments: tuple[Argument, ...]
    columns: dict[str, str]  # with their static types; with none, it leaves its input rows as they are
    call: Callable[[Any, Sequence[Sequence[Value]]], Iterable[tuple[int, Sequence[Value]]]]
    writes: bool = False


Procedures = Mapping[str, Procedure]  # by their names in lower case


def accepted_types(written: str) -> frozenset[str]:
    return frozenset(" ".join(_GROUPS.get(name, name) for name in written.split("|")).split())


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
    accepts = tuple(accepted_types(parameter.rstrip("?.")) for parameter in parameters)
    fewest = sum(not parameter.endswith("?") for parameter in parameters)
    most = ARGUMENTS_MAX if "..." in takes else len(parameters)
    return Function(call, accepts, fewest, most, returns.strip(), size_bytes, volatile, takes_clock)
