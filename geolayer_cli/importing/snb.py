"""LDBC SNB's CsvComposite files, in the schema of its reference Cypher."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Final

from geolayer.cluster.bulk.findings import Findings, shown
from geolayer.cluster.bulk.source import EdgeBatch, GraphSource, VertexBatch, coded
from geolayer.cluster.topology import Topology
from geolayer.errors import InvalidInput
from geolayer_cli.importing.cells import CellType
from geolayer_cli.importing.geography import dc_of_country
from geolayer_cli.importing.graph_tables import EdgeTable, IdColumn, PropertyColumn, VertexTable
from geolayer_cli.importing.headers import upper_snake
from geolayer_cli.importing.options import ReadOptions
from geolayer_cli.importing.tables import TextTable, plain_name

# The first label gives a vertex its kind, so the most telling one leads.
_LABELS: Final = {
    "person": ("Person",),
    "forum": ("Forum",),
    "post": ("Post", "Message"),
    "comment": ("Comment", "Message"),
    "tag": ("Tag",),
    "tagclass": ("TagClass",),
    "place": ("Place",),
    "organisation": ("Organisation",),
}
_SUBTYPES: Final = {"place": ("City", "Country", "Continent"), "organisation": ("Company", "University")}
_VERBS: Final = (
    *("containerOf", "hasCreator", "hasInterest", "hasMember", "hasModerator", "hasTag", "hasType", "knows"),
    *("isLocatedIn", "isPartOf", "isSubclassOf", "likes", "replyOf", "studyAt", "workAt"),
)
_EDGE_TYPES: Final = {verb.lower(): upper_snake(verb) for verb in _VERBS}
_OWNERSHIP: Final = ("HAS_CREATOR", "HAS_MODERATOR")
_NAMES_BY_KIND: Final = {
    "epoch_ms": ("creationDate", "joinDate", "birthday"),
    "int": ("length", "classYear", "workFrom"),
    "string": (
        *("firstName", "lastName", "gender", "locationIP", "browserUsed", "language", "content"),
        *("imageFile", "title", "name", "url", "type"),
    ),
}
_COLUMNS: Final = {
    name.lower(): PropertyColumn(name, CellType(kind))
    for kind, names in _NAMES_BY_KIND.items()
    for name in names
}
_PERSON_COLUMNS: Final = {
    "language": PropertyColumn("speaks", CellType("string", is_list=True)),
    "email": PropertyColumn("email", CellType("string", is_list=True)),
}
_INDEXES: Final = (
    ("Person", "firstName"),
    *((label, "name") for label in ("Tag", "TagClass", "Country", "City", "Company", "University")),
)
_ENTITY: Final = "|".join(_LABELS)
_FILE_NAME: Final = re.compile(rf"({_ENTITY})(?:_([a-z]+)_([a-z]+))?_\d+_\d+\.csv(?:\.gz)?")


def snb_files(paths: Sequence[Path]) -> list[Path]:
    found = (file for path in paths for file in (sorted(path.rglob("*")) if path.is_dir() else [path]))
    return list(dict.fromkeys(file for file in found if _FILE_NAME.fullmatch(file.name.lower())))


def read_snb(paths: Sequence[Path], options: ReadOptions, topology: Topology) -> GraphSource:
    vertex_tables: dict[str, list[VertexTable]] = defaultdict(list)
    edge_tables, findings = [], Findings()
    for path in snb_files(paths):
        match = _FILE_NAME.fullmatch(path.name.lower())
        assert match is not None
        entity, verb, other = match.groups()
        if verb:
            edge_tables.append(_edge_table(path, entity, verb, other, options, findings))
        else:
            vertex_tables[entity].append(_vertex_table(path, entity, options, findings))
    if not vertex_tables:
        raise InvalidInput(f"{paths[0]} holds no SNB vertex files, which have names like person_0_0.csv.")

    def vertices(findings: Findings) -> Iterator[VertexBatch]:
        countries = _countries_by_person(vertex_tables.get("place", []), edge_tables)
        dcs = {country: dc_of_country(country, topology) for country in set(countries.values())}
        for entity, tables in vertex_tables.items():
            for batch in (batch for table in tables for batch in table.batches(findings)):
                if entity == "person":
                    homes = [dcs.get(countries.get(person, "")) for person in batch.names.tolist()]
                    yield replace(batch, homes=homes)
                else:
                    yield _with_subtypes(batch, entity) if entity in _SUBTYPES else batch

    def edges(findings: Findings) -> Iterator[EdgeBatch]:
        for table in edge_tables:
            yield from table.batches(findings)

    keys = (("Message", "id"),)
    return GraphSource("snb", vertices, edges, keys, _INDEXES, homeless="hash", notes=tuple(findings.notes))


def _open(path: Path, ids: int, wanted: str, options: ReadOptions, findings: Findings) -> TextTable:
    """SNB does not quote, and the spaces around a message's content belong to it."""

    def is_header(names: list[str]) -> bool:
        return sum(name.lower().rpartition(".")[2] == "id" for name in names) >= ids

    table = TextTable(path, is_header, wanted, replace(options.text, quoting=False, verbatim=True), findings)
    if table.header_text != "|".join(table.header):  # saved again, by a spreadsheet or the like
        return TextTable(path, is_header, wanted, options.text, findings)
    return table


def _vertex_table(path: Path, entity: str, options: ReadOptions, findings: Findings) -> VertexTable:
    table = _open(path, 1, "the column id", options, findings)
    if (ids := table.find("id")) is None or (entity in _SUBTYPES and table.find("type") is None):
        raise InvalidInput(f"{path} needs the columns id and, for places and organisations, type.")
    known = _COLUMNS | _PERSON_COLUMNS if entity == "person" else _COLUMNS
    labels = _LABELS[entity]
    return VertexTable(table, IdColumn(ids, labels[0], True), labels, _properties(table, known, {ids}))


def _edge_table(
    path: Path, entity: str, verb: str, other: str, options: ReadOptions, findings: Findings
) -> EdgeTable:
    if verb not in _EDGE_TYPES or other not in _LABELS:
        raise InvalidInput(
            f"{path} is not a file of SNB's CsvComposite layout. Generate the data with that serializer."
        )
    spaces = _LABELS[entity][0], _LABELS[other][0]
    wanted = "the columns {}.id and {}.id".format(*spaces)
    table = _open(path, 2, wanted, options, findings)
    first, second = (
        [column for column, name in enumerate(table.header) if plain_name(name) == plain_name(space) + "id"]
        for space in spaces
    )
    if not first or not second or first[0] == second[-1]:
        raise InvalidInput(f"{path} needs {wanted}.")
    ends = IdColumn(first[0], spaces[0], True), IdColumn(second[-1], spaces[1], True)
    properties = _properties(table, _COLUMNS, {first[0], second[-1]})
    edge_type = _EDGE_TYPES[verb]
    return EdgeTable(table, ends, edge_type, properties, source_follows_target=edge_type in _OWNERSHIP)


def _properties(
    table: TextTable, known: dict[str, PropertyColumn], ids: set[int]
) -> dict[int, PropertyColumn]:
    return {
        column: known.get(plain_name(name), PropertyColumn(name, CellType("string")))
        for column, name in enumerate(table.header)
        if name and column not in ids
    }


def _with_subtypes(batch: VertexBatch, entity: str) -> VertexBatch:
    """Turn the column `type` into the leading label."""
    subtypes, codes = coded(own.pop("type", "").strip().capitalize() for own in batch.properties)
    for code, subtype in enumerate(subtypes):
        if subtype not in _SUBTYPES[entity]:
            where = replace(batch.origin, columns=("column type", "")).place(codes.tolist().index(code))
            raise InvalidInput(f"{where}: {shown(subtype)} is none of {', '.join(_SUBTYPES[entity])}.")
    return replace(batch, label_sets=[(subtype, *_LABELS[entity]) for subtype in subtypes], label_codes=codes)


def _countries_by_person(places: list[VertexTable], edge_tables: list[EdgeTable]) -> dict[int, str]:
    unreported = Findings(skip_bad_rows=True)  # the pass that loads these files reports their faults

    def targets_by_source(space: str, edge_type: str) -> dict[int, int]:
        tables = (t for t in edge_tables if (t.ends[0].space, t.edge_type) == (space, edge_type))
        return {
            source: target
            for table in tables
            for batch in table.batches(unreported)
            for source, target in zip(batch.sources.tolist(), batch.targets.tolist(), strict=True)
        }

    names = {
        place["id"]: place.get("name", "").strip()
        for table in places
        for batch in table.batches(unreported)
        for place in batch.properties
    }
    country_of = targets_by_source("Place", "IS_PART_OF")
    cities = targets_by_source("Person", "IS_LOCATED_IN")
    return {person: name for person, city in cities.items() if (name := names.get(country_of.get(city)))}
