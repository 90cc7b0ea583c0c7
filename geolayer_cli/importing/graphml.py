"""GraphML, as NetworkX, TinkerPop, Neo4j and Gephi write it, streamed through expat."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, Final, NoReturn
from xml.parsers import expat

import numpy as np

from geolayer.cluster.bulk.findings import Findings, place, shown
from geolayer.cluster.bulk.source import (
    DEFAULT_EDGE_TYPE,
    DEFAULT_LABEL,
    ID_KEY,
    EdgeBatch,
    GraphSource,
    Origin,
    VertexBatch,
    as_names,
    coded,
)
from geolayer.errors import InvalidInput
from geolayer.plumbing.textfile import open_bytes, open_text, reading
from geolayer.values import Properties
from geolayer_cli.importing.cells import CellType, cell_type_named, value_reader
from geolayer_cli.importing.edge_lists import undirected_note
from geolayer_cli.importing.tables import BLOCK_CHARACTERS, LINE_CHARACTERS_MAX, TextOptions, encoding_of

_DEPTH_MAX: Final = 100
_BATCH_ELEMENTS: Final = 1 << 14
_INTEGER: Final = re.compile("0|-?[1-9][0-9]{0,18}")
_DECLARED_ENCODING: Final = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*['\"]([\w.-]+)")


@dataclass
class _Key:
    name: str
    cell_type: CellType
    scope: str
    default: str | None = None


_CAPTION: Final = _Key("label", CellType("string"), "all")
_CAPTION_TAGS: Final = ("NodeLabel", "EdgeLabel")  # yEd's


@dataclass
class _Element:
    tag: str  # "node" or "edge"
    line: int
    attributes: dict[str, str]
    data: list[tuple[_Key, str, int, int]] = field(default_factory=list)  # key, text, line, column


class _Parser:
    """Collects finished nodes and edges. Entities are refused, as they can be made to explode."""

    def __init__(self, path: Path, verbatim: bool) -> None:
        self.path, self._verbatim = path, verbatim
        self.keys: dict[str, _Key] = {}
        self.finished: list[_Element] = []
        self.has_undirected_edges = self.has_drawings = False
        self._captions: list[str] = []  # in the drawing that is open
        self._caption_start = 0  # in `_text`
        self._open: list[Any] = []  # for each open tag: its element or key, the place of its data, or None
        self._text: list[str] = []
        self._in_data = False  # then the text inside nested tags belongs to the value
        self._expat = expat.ParserCreate(namespace_separator=" ")
        self._expat.buffer_text = True
        self._expat.StartElementHandler = self._start
        self._expat.EndElementHandler = self._end
        self._expat.CharacterDataHandler = self._text.append
        self._expat.EntityDeclHandler = lambda *_: self._fail("entities are not supported. Write them out")

    def feed(self, text: str) -> None:
        try:
            self._expat.Parse(text, not text)
        except expat.ExpatError as error:
            where = place(self.path, error.lineno, f"column {error.offset + 1}")
            raise InvalidInput(
                f"{where}: {expat.ErrorString(error.code)}. It is not well-formed XML."
            ) from None
        if sum(map(len, self._text)) > LINE_CHARACTERS_MAX:
            self._fail(f"a value has over {LINE_CHARACTERS_MAX:,} characters. Shorten it")

    def _fail(self, cause: str) -> NoReturn:
        where = place(
            self.path, self._expat.CurrentLineNumber, f"column {self._expat.CurrentColumnNumber + 1}"
        )
        raise InvalidInput(f"{where}: {cause}.")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag, line = name.rpartition(" ")[2], self._expat.CurrentLineNumber
        opened: Any = None
        attributes = {key: self._composed(value) for key, value in attributes.items()}
        if not self._open and tag != "graphml":
            self._fail(f"the document is a <{tag}>, not a <graphml>")
        elif len(self._open) == _DEPTH_MAX or tag == "hyperedge":
            self._fail(f"hyperedges, and tags nested over {_DEPTH_MAX} deep, are not supported")
        elif tag == "key":
            opened = self.keys[attributes.get("id", "")] = self._key(attributes)
        elif tag in ("node", "edge"):
            opened = _Element(tag, line, attributes)
        elif tag == "data" and isinstance(self._open[-1], _Element):
            key = attributes.get("key", "")
            declared = self.keys.get(key) or _Key(key, CellType("string"), "all")
            opened = declared, line, self._expat.CurrentColumnNumber + 1
        elif tag in _CAPTION_TAGS:
            self._caption_start = len(self._text)
        self.has_undirected_edges |= attributes.get("edgedefault") == "undirected"
        self.has_undirected_edges |= tag == "edge" and attributes.get("directed") == "false"
        self._open.append(opened)
        if not self._in_data:
            self._text.clear()
        self._in_data |= isinstance(opened, tuple)

    def _key(self, attributes: dict[str, str]) -> _Key:
        kind = attributes.get("attr.type", "string")
        if not (cell_type := cell_type_named(kind)):
            self._fail(f"there is no type {shown(kind)}. Use boolean, int, long, float, double or string")
        # yEd keeps its drawings under keys with no name.
        name = attributes.get("attr.name", "" if "yfiles.type" in attributes else attributes.get("id", ""))
        if "attr.list" in attributes:  # Neo4j writes lists as JSON
            cell_type = CellType("json")
        return _Key(name.strip(), cell_type, attributes.get("for", "all"))

    def _end(self, name: str) -> None:
        tag, closed = name.rpartition(" ")[2], self._open.pop()
        if isinstance(closed, _Element):
            self.finished.append(closed)
        elif isinstance(closed, tuple):
            self._end_data(self._open[-1], *closed)
        elif tag in _CAPTION_TAGS and self._in_data:
            self._captions.append(self._text_from(self._caption_start).strip())
        elif tag == "default" and isinstance(self._open[-1], _Key):
            self._open[-1].default = self._text_from(0)
        if not self._in_data:
            self._text.clear()

    def _end_data(self, element: _Element, key: _Key, line: int, column: int) -> None:
        element.data.append((key, self._text_from(0), line, column))
        self.has_drawings |= not key.name
        if not key.name and (caption := next(filter(None, self._captions), None)):
            element.data.insert(
                0, (_CAPTION, caption, line, column)
            )  # first, so that a real key overrides it
        self._captions.clear()
        self._in_data = False

    def _text_from(self, start: int) -> str:
        return self._composed("".join(self._text[start:]))

    def _composed(self, text: str) -> str:
        return text if self._verbatim else unicodedata.normalize("NFC", text)


def _elements(path: Path, tag: str, options: TextOptions, findings: Findings) -> Iterator[_Element]:
    """The nodes or the edges, with the defaults of their keys filled in."""
    with reading(path), open_bytes(path) as raw:
        declared = _DECLARED_ENCODING.match(raw.read(200))
    if declared and not options.encoding and not declared[1].lower().startswith(b"utf"):
        options = replace(options, encoding=declared[1].decode())
    parser = _Parser(path, options.verbatim)
    with open_text(path, encoding_of(path, options, findings)) as file:
        text = file.read(BLOCK_CHARACTERS).lstrip()
        while True:
            parser.feed(text)
            defaults = [key for key in parser.keys.values() if key.default and key.scope in (tag, "all")]
            for element in (each for each in parser.finished if each.tag == tag):
                element.data[:0] = [(key, key.default or "", element.line, 1) for key in defaults]
                yield element
            parser.finished.clear()
            if not text:
                break
            text = file.read(BLOCK_CHARACTERS)
    if parser.has_undirected_edges:
        findings.note(undirected_note(path))
    if parser.has_drawings:
        findings.note(f"{path}: of yEd's drawings, only each first caption was kept, as the property label.")


def _properties(path: Path, element: _Element, findings: Findings) -> Properties | None:
    """None if the element was reported."""
    properties: Properties = {}
    for name in ("id",) if element.tag == "node" else ("source", "target"):
        if not element.attributes.get(name):
            findings.bad_row("no id", f"{place(path, element.line)}: the <{element.tag}> has no {name}.")
            return None
    for key, text, line, column in element.data:
        if not key.name or not text.strip():
            properties.pop(key.name, None)  # an empty value still overrides its key's default
            continue
        try:
            is_text = key.cell_type.kind == "string"
            properties[key.name] = text if is_text else value_reader(key.cell_type)(text.strip())
        except ValueError:
            where = place(path, line, f"column {column} ({key.name})")
            findings.bad_row("bad cell", f"{where}: {shown(text)} is not {key.cell_type.expected}.")
            return None
    return properties


def _rows(
    paths: Sequence[Path], tag: str, options: TextOptions, findings: Findings
) -> Iterator[tuple[Origin, list[dict[str, str]], list[Properties]]]:
    for path in paths:
        elements = _elements(path, tag, options, findings)
        while batch := list(islice(elements, _BATCH_ELEMENTS)):
            read = [(each, own) for each in batch if (own := _properties(path, each, findings)) is not None]
            origin = Origin(str(path), np.array([each.line for each, _ in read], np.int64))
            yield origin, [each.attributes for each, _ in read], [own for _, own in read]


def _labels(attributes: dict[str, str], properties: Properties) -> tuple[str, ...]:
    """TinkerPop writes labelV, and Neo4j an attribute like ":Person:Admin". Gephi's label is a caption."""
    if "labels" in attributes:
        properties.pop("labels", None)
    listed = attributes["labels"] if "labels" in attributes else str(properties.pop("labelV", DEFAULT_LABEL))
    return tuple(dict.fromkeys(filter(None, map(str.strip, listed.split(":")))))


def _edge_type(attributes: dict[str, str], properties: Properties) -> str:
    if "label" in attributes and properties.get("label") == attributes["label"]:
        del properties["label"]
    return str(properties.pop("labelE", attributes.get("label", DEFAULT_EDGE_TYPE))).strip()


def _as_integer(text: str) -> int | str:
    return int(text) if _INTEGER.fullmatch(text) and -(1 << 63) <= int(text) < 1 << 63 else text


def read_graphml(paths: Sequence[Path], options: TextOptions) -> GraphSource:
    integers, has_own_ids = True, False
    for node in (node for path in paths for node in _elements(path, "node", options, Findings())):
        integers &= isinstance(_as_integer(node.attributes.get("id", "0").strip()), int)
        has_own_ids |= any(key.name == ID_KEY for key, *_ in node.data)

    def names(rows: list[dict[str, str]], attribute: str) -> list[int | str]:
        texts = (row[attribute].strip() for row in rows)
        return [_as_integer(text) if integers else text for text in texts]

    def vertices(findings: Findings) -> Iterator[VertexBatch]:
        for origin, rows, properties in _rows(paths, "node", options, findings):
            ids, labels = names(rows, "id"), coded(map(_labels, rows, properties))
            if not has_own_ids:
                properties = [{ID_KEY: name, **own} for name, own in zip(ids, properties, strict=True)]
            yield VertexBatch(
                origin, "", as_names(ids), properties, *labels, key="" if has_own_ids else ID_KEY
            )

    def edges(findings: Findings) -> Iterator[EdgeBatch]:
        for origin, rows, properties in _rows(paths, "edge", options, findings):
            sources, targets = (as_names(names(rows, end)) for end in ("source", "target"))
            yield EdgeBatch(
                origin, ("", ""), sources, targets, properties, *coded(map(_edge_type, rows, properties))
            )

    return GraphSource("graphml", vertices, edges)
