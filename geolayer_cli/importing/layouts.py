"""Works out what one table holds, from its header, its name and its entry in a mapping."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Final

from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.bulk.source import DEFAULT_EDGE_TYPE, DEFAULT_LABEL, ID_KEY
from geolayer.errors import InvalidInput
from geolayer_cli.importing.apoc import LABEL_DELIMITER, ApocHalf
from geolayer_cli.importing.cells import required_cell_type
from geolayer_cli.importing.edge_lists import SIDES
from geolayer_cli.importing.graph_tables import (
    EdgeTable,
    IdColumn,
    PropertyColumn,
    Table,
    VertexTable,
    cell_place,
)
from geolayer_cli.importing.headers import (
    Role,
    is_called,
    is_id_of,
    named_ends,
    names_an_id,
    parse_heading,
    stem_of,
    thing_named_by,
    upper_snake,
)
from geolayer_cli.importing.mapping import EdgeFile, VertexFile
from geolayer_cli.importing.options import ReadOptions
from geolayer_cli.importing.tables import plain_name

USE_A_MAPPING: Final = "Say so in a mapping file, as docs/import.md shows."
_VERTEX_WORDS: Final = ("nodes", "node", "vertices", "vertex")
_EDGE_WORDS: Final = ("edges", "edge", "relationships", "rels", "links")


def _is_generic(stem: str, words: Collection[str]) -> bool:
    return re.split(r"[\W_]+", stem.lower())[-1] in words


class Layout:
    """A table, with a role for each column."""

    def __init__(
        self, table: Table, entry: VertexFile | EdgeFile | None, options: ReadOptions, findings: Findings
    ) -> None:
        self._entry, self._options, self._findings = entry, options, findings
        self.table, self.stem = table, stem_of(table.path)
        neptune = any(name.startswith("~") for name in self.table.header)
        self.headings = [parse_heading(name, neptune) for name in self.table.header]
        if "".join(self._names()).isupper() and not (entry or options.text.verbatim or options.text.columns):
            self._lower_names()
        self._apply_entry()
        renames = entry.rename if entry else {}
        self._renamed = {self._required(name): key for name, key in renames.items()}
        self.is_marked = any(parse_heading(name).role in ("id", "from") for name in self.table.header)

    def holds_vertices(self) -> bool:
        if self._entry or self.is_marked:
            return isinstance(self._entry, VertexFile) or not (self._entry or self._columns("from"))
        if self._own_id_column() is None or _is_generic(self.stem, _EDGE_WORDS):
            return False
        return _is_generic(self.stem, _VERTEX_WORDS) or named_ends(self._names()) is None

    def vertex_table(self) -> VertexTable:
        entry = self._entry if isinstance(self._entry, VertexFile) else VertexFile("")
        column = self._column("id")
        if column is None and (column := self._own_id_column()) is None:
            raise InvalidInput(f"{self.table.path}: which column holds the ids? {USE_A_MAPPING}")
        heading = self.headings[column] = replace(self.headings[column], role="id")
        self._refuse_unused(self._columns("type") + self._columns("from") + self._columns("to"), "vertices")
        label_column, label = self._column("label"), entry.label
        if label is None and label_column is None:
            label = heading.space or (DEFAULT_LABEL if _is_generic(self.stem, _VERTEX_WORDS) else self.stem)
        labels = tuple(filter(None, [label] if isinstance(label, str) else label or ()))
        ids = self._id_column(column, heading.space if self.is_marked else next(iter(labels), ""))
        properties = self._properties()
        own_name = ID_KEY if heading.name.lower() in ("", ID_KEY) else heading.name
        taken = {each.name for each in properties.values()}
        id_properties = tuple(name for name in dict.fromkeys((ID_KEY, own_name)) if name not in taken)
        return VertexTable(
            self.table,
            ids,
            labels,
            properties,
            id_properties if entry.keep_id else (),
            label_column,
            LABEL_DELIMITER if isinstance(self.table, ApocHalf) else self._options.locale.list_delimiter,
            self._column("home"),
            self._unnamed(),
        )

    def edge_table(self, space_by_label: Mapping[str, str]) -> EdgeTable:
        """`space_by_label` has the load's tables of vertices; it is empty if there are none."""
        entry = self._entry if isinstance(self._entry, EdgeFile) else EdgeFile("")
        *named_labels, verb = _split_stem(self.stem, space_by_label)
        columns = self._end_columns()
        stated_labels = entry.source_label, entry.target_label
        things = [thing_named_by(self.headings[column].name) for column in columns]
        if self._options.bipartite and not any(stated_labels):
            stated_labels = (things[0], things[1]) if all(things) and things[0] != things[1] else SIDES
        ends = []
        for column, stated, named in zip(columns, stated_labels, named_labels, strict=True):
            self.headings[column] = replace(self.headings[column], role="from")
            ends.append(self._id_column(column, self._end_space(column, stated, named, space_by_label)))
        if (
            ends[0].space == ends[1].space
            and things[0] != things[1]
            and not any((*stated_labels, *named_labels))
        ):
            self._note_shared_ids(columns, bool(space_by_label))
        for column in self._columns("id"):  # an edge's own id is kept only if the header names it
            heading = self.headings[column]
            self.headings[column] = replace(heading, role="property" if heading.name else "ignored")
        type_columns = self._columns("type") + self._columns("label")
        self._refuse_unused(type_columns[1:] + self._columns("home"), "edges")
        type_column = next(iter(type_columns), None)
        edge_type = entry.type
        if not edge_type and type_column is None:
            edge_type = DEFAULT_EDGE_TYPE if _is_generic(verb, _EDGE_WORDS) else upper_snake(verb)
        return EdgeTable(
            self.table, (ends[0], ends[1]), edge_type, self._properties(), type_column, self._unnamed()
        )

    def _note_shared_ids(self, columns: tuple[int, int], has_vertex_tables: bool) -> None:
        """Names cannot tell userId and movieId from followerId and followeeId."""
        source, target = (self.table.header[column] for column in columns)
        remedy = "load a table of each" if has_vertex_tables else "pass --bipartite"
        self._findings.note(
            f"{self.table.path.name}: each row was read as an edge from {source} to {target}, which share "
            f"one id space: equal ids are one vertex. If they are different things, {remedy}. "
            "If the rows are vertices, name their id column in a mapping file."
        )

    def _lower_names(self) -> None:
        """SQL tools shout their headers, and queries would have to as well."""
        if any(heading.name.lower() not in ("", ID_KEY) for heading in self.headings):
            self._findings.note(
                f"{self.table.path.name}: its header is all capitals, so its properties got lower-case "
                "names. Pass --verbatim to keep them."
            )
        self.headings = [replace(heading, name=heading.name.lower()) for heading in self.headings]

    def _apply_entry(self) -> None:
        roles: list[tuple[str, Role]] = []
        if isinstance(entry := self._entry, VertexFile):
            roles = [(entry.id, "id"), (entry.label_column, "label"), (entry.home_column, "home")]
        elif entry:
            roles = [(entry.source, "from"), (entry.target, "to"), (entry.type_column, "type")]
        ignored: list[tuple[str, Role]] = [(name, "ignored") for name in (entry.ignore if entry else ())]
        for name, role in roles + ignored:
            if name:
                column = self._required(name)
                self.headings[column] = replace(self.headings[column], role=role)
        types = {self.find(name): kind for name, kind in self._options.types.items()}
        types = {self._required(name): kind for name, kind in (entry.types if entry else {}).items()} | types
        for found, kind in types.items():
            if found is not None:
                cell_type = required_cell_type(kind, self._place(found))
                self.headings[found] = replace(self.headings[found], cell_type=cell_type, unknown_type="")

    def find(self, name: str) -> int | None:
        """The column with this name, or failing that with one that differs only in case and spacing."""
        for names in self.table.header, self._names():
            if name in names:
                return names.index(name)
        for names in self._names(), self.table.header:
            if plain_name(name) in (plain := list(map(plain_name, names))):
                return plain.index(plain_name(name))
        return None

    def _required(self, name: str) -> int:
        if (column := self.find(name)) is None:
            raise InvalidInput(
                f"{self.table.path} has no column {name!r}, only {', '.join(self.table.header)}."
            )
        return column

    def _names(self) -> list[str]:
        return [heading.name for heading in self.headings]

    def _columns(self, role: Role) -> list[int]:
        return [column for column, heading in enumerate(self.headings) if heading.role == role]

    def _column(self, role: Role) -> int | None:
        columns = self._columns(role)
        if len(columns) > 1:
            raise InvalidInput(f"{self._place(columns[1])}: a table has one {role} column. Merge the two.")
        return columns[0] if columns else None

    def _refuse_unused(self, columns: list[int], holding: str) -> None:
        """A name such as rdf:type reads as a special column, whose cells would otherwise be lost."""
        if columns:
            raise InvalidInput(
                f"{self._place(columns[0])}: this table of {holding} has no use for this special column. "
                "End its name with :string to keep it as a property, or with :IGNORE to leave it out."
            )

    def _place(self, column: int) -> str:
        return cell_place(self.table, self.table.header_line, column)

    def _own_id_column(self) -> int | None:
        """It is called id, or after the file, or it leads the table as its only id."""
        plain, stem = list(map(plain_name, self._names())), plain_name(self.stem)
        for name in (ID_KEY, stem + ID_KEY, *(name for name in plain if is_id_of(name, stem))):
            if name in plain:
                return plain.index(name)
        ids = [column for column, name in enumerate(self._names()) if names_an_id(name)]
        return ids[0] if len(ids) == 1 else None

    def _end_columns(self) -> tuple[int, int]:
        source, target = self._column("from"), self._column("to")
        if source is not None and target is not None:
            return source, target
        if source is None and target is None:
            if named := named_ends(self._names()):
                return named
            ids = [column for column, name in enumerate(self._names()) if names_an_id(name)]
            if len(ids) == 2:
                return ids[0], ids[1]
        raise InvalidInput(f"{self.table.path}: which two columns hold the edges' ends? {USE_A_MAPPING}")

    def _end_space(self, column: int, stated: str, named: str, space_by_label: Mapping[str, str]) -> str:
        heading = self.headings[column]
        if stated and not space_by_label:
            return heading.space or stated
        if stated and stated not in space_by_label:
            raise InvalidInput(
                f"{self.table.path}: no file of vertices in this load has the label {stated!r}."
            )
        if heading.space or (self.is_marked and not stated and "" in space_by_label.values()):
            alike = [space for space in space_by_label.values() if space.lower() == heading.space.lower()]
            return heading.space if heading.space in alike or not alike else alike[0]
        in_header = _label_called(plain_name(heading.name).removesuffix(ID_KEY), space_by_label)
        if label := stated or in_header or named:
            return space_by_label[label]
        if len(spaces := set(space_by_label.values())) > 1:
            raise InvalidInput(
                f"{self._place(column)}: are these ids of {' or '.join(space_by_label)}? {USE_A_MAPPING}"
            )
        return spaces.pop() if spaces else ""

    def _id_column(self, column: int, space: str) -> IdColumn:
        declared = self.headings[column].cell_type
        return IdColumn(column, space, declared.kind == "int" if declared else None)

    def _properties(self) -> dict[int, PropertyColumn]:
        properties: dict[int, PropertyColumn] = {}
        for column in self._columns("property"):
            heading = self.headings[column]
            if heading.unknown_type and self.is_marked:
                required_cell_type(heading.unknown_type, self._place(column))
            name = self._renamed.get(column, heading.name)
            if heading.name and any(name == other.name for other in properties.values()):
                raise InvalidInput(f"{self._place(column)}: an earlier column has this name. Rename one.")
            if heading.name:
                properties[column] = PropertyColumn(name, heading.cell_type)
        return properties

    def _unnamed(self) -> list[int]:
        """pandas saves its row numbers in a first column with no name."""
        return [column for column in self._columns("property") if column and not self.headings[column].name]


def _label_called(name: str, labels: Collection[str]) -> str:
    return next((label for label in labels if is_called(label, name)), "")


def _split_stem(stem: str, labels: Collection[str]) -> tuple[str, str, str]:
    """PersonOwnAccount gives Person, Account and Own. A name that is not like that is all verb."""
    words = upper_snake(stem).split("_")
    for start in range(1, len(words) - 1):
        for end in range(start + 1, len(words)):
            source, target = (
                _label_called(plain_name("".join(part)), labels) for part in (words[:start], words[end:])
            )
            if source and target:
                return source, target, "_".join(words[start:end])
    return "", "", stem
