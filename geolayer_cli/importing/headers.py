"""What the columns of a table mean: Neo4j's headers, Neptune's, and plain ones."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Final, Literal

from geolayer_cli.importing.cells import CellType, cell_type_named
from geolayer_cli.importing.tables import plain_name

Role = Literal["property", "id", "label", "home", "from", "to", "type", "ignored"]

_NEO4J_ROLES: Final[dict[str, Role]] = {
    "id": "id",
    "label": "label",
    "home": "home",  # ours
    "start_id": "from",
    "end_id": "to",
    "type": "type",
    "ignore": "ignored",
}
_NEPTUNE_ROLES: Final[dict[str, Role]] = {
    "~id": "id",
    "~label": "label",
    "~home": "home",  # ours
    "~from": "from",
    "~to": "to",
}
_TYPED: Final = re.compile(
    r"(?P<name>.*?)\s*:\s*(?P<type>[a-z_]+)\s*(?:\((?P<space>[^()]*)\))?\s*(?P<list>\[\])?\s*(?:\{(?P<more>.*)\})?",
    re.IGNORECASE | re.DOTALL,
)
_END_NAMES: Final = (
    ("from", "to"),
    ("source", "target"),
    ("src", "dst"),
    ("start", "end"),
    ("source", "destination"),
)
_END_SUFFIXES: Final = ("", "id", "nodeid", "node", "vertex")


@dataclass(frozen=True)
class Heading:
    name: str
    role: Role = "property"
    cell_type: CellType | None = None
    space: str = ""
    unknown_type: str = ""  # what follows a colon but names no type


def parse_heading(text: str, neptune: bool = False) -> Heading:
    if role := _NEPTUNE_ROLES.get(text.lower().replace(" ", "")):
        return Heading("", role)
    if not (match := _TYPED.fullmatch(text)):
        return Heading(text)
    name, word, space = match["name"], match["type"].lower(), (match["space"] or "").strip()
    if role := _NEO4J_ROLES.get(word):
        id_type = re.search(r"id-type\s*:\s*['\"]?(\w+)", match["more"] or "", re.IGNORECASE)
        return Heading(name, role, cell_type_named(id_type[1]) if id_type else None, space)
    if neptune and word == "date":  # Neptune's dates have a time of day
        word = "datetime"
    cell_type = cell_type_named(word + (match["list"] or ""))
    return Heading(name, cell_type=cell_type) if cell_type else Heading(text, unknown_type=word)


def named_ends(names: list[str]) -> tuple[int, int] | None:
    """The columns of an edge's ends, if they have one of the usual pairs of names."""
    plain = [plain_name(name) for name in names]
    for first, second in _END_NAMES:
        for suffix in _END_SUFFIXES:
            if first + suffix in plain and second + suffix in plain:
                return plain.index(first + suffix), plain.index(second + suffix)
    return None


def names_an_id(name: str) -> bool:
    """Such as id, accountId, ACCOUNT_ID and Account.id, but not paid."""
    return bool(re.search(r"(^|[\W_])[iI][dD]$|[a-z]I[dD]$", name))


def is_graph_header(names: list[str], label: str = "") -> bool:
    headings = [parse_heading(name) for name in names]
    if any(heading.role in ("id", "from") for heading in headings):
        return True
    names = [heading.name for heading in headings]
    if len(names) == 1 and len(names[0].split()) > 2:  # a title, such as "Accounts by id"
        return False
    own_id = plain_name(label) + "id"
    return named_ends(names) is not None or any(names_an_id(n) or plain_name(n) == own_id for n in names)


def upper_snake(name: str) -> str:
    """SignIn and sign-in become SIGN_IN."""
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name)).strip("_").upper()
