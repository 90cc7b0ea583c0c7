"""What the columns of a table mean: Neo4j's headers, Neptune's, and plain ones."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path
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
    ("node1", "node2"),
)
_END_WORDS: Final = frozenset(("id", "a", "b", *(word for pair in _END_NAMES for word in pair)))
_PLURAL_ENDINGS: Final = (
    *(
        ("", ""),
        ("", "s"),
        ("", "es"),
        ("y", "ies"),
        ("f", "ves"),
        ("fe", "ves"),
        ("is", "es"),
        ("z", "zzes"),
    ),
    *(("um", "a"), ("on", "a"), ("us", "i"), ("ex", "ices"), ("ix", "ices"), ("man", "men")),
    *(("person", "people"), ("child", "children")),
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
    if cell_type and cell_type.is_list and neptune:
        cell_type = replace(cell_type, has_escapes=True)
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
    return named_ends(names) is not None or any(names_an_id(n) or is_id_of(n, label) for n in names)


def is_id_of(column: str, things: str) -> bool:
    """cityId is the id of City and of cities."""
    return plain_name(column).endswith("id") and is_called(things, plain_name(column).removesuffix("id"))


def is_called(things: str, noun: str) -> bool:
    """Whether `things` is the plain name `noun`, or its English plural."""
    endings = _PLURAL_ENDINGS if noun else ()
    return any(
        noun.endswith(one) and plain_name(things) == noun.removesuffix(one) + many for one, many in endings
    )


def thing_named_by(column: str) -> str:
    """User for userId, from_user_id and user2Id; "" for source."""
    words = (word.rstrip("0123456789") for word in upper_snake(column).lower().split("_"))
    return "".join(word.title() for word in words if word not in _END_WORDS)


def stem_of(path: Path) -> str:
    """The name without its extensions, and without the number of a part or a copy."""
    stem = re.sub(r"(\.(csv|tsv|txt|parquet|gz))+$", "", path.name, flags=re.IGNORECASE)
    return re.sub(r"([-_.](part[-_]?)?\d+| \(\d+\))+$", "", stem) or stem


def upper_snake(name: str) -> str:
    """SignIn and sign-in become SIGN_IN."""
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name)).strip("_").upper()
