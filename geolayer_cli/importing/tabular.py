"""A graph in CSV, TSV or Parquet tables. A first pass settles the types of ids and columns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import pyarrow as pa

from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.bulk.source import EdgeBatch, GraphSource, Names, VertexBatch, vertices_named_by
from geolayer.errors import InvalidInput
from geolayer_cli.importing.cells import CellType
from geolayer_cli.importing.graph_tables import EdgeTable, IdColumn, VertexTable, cell_place
from geolayer_cli.importing.header_files import header_files, with_header
from geolayer_cli.importing.layouts import Layout
from geolayer_cli.importing.mapping import EdgeFile, Mapping, VertexFile, is_mapping, load_mapping
from geolayer_cli.importing.opening import open_mapped, open_tables
from geolayer_cli.importing.options import ReadOptions
from geolayer_cli.importing.parquet import ParquetTable
from geolayer_cli.importing.survey import ColumnSurvey, IdSurvey, settle
from geolayer_cli.importing.tables import Rows


def read_tables(paths: Sequence[Path], options: ReadOptions) -> GraphSource:
    """Each path is a table, or a mapping file that lists tables."""
    findings = Findings()
    layouts, mappings = _layouts(paths, options, findings)
    vertex_tables = [layout.vertex_table() for layout in layouts if layout.holds_vertices()]
    if vertex_tables and options.bipartite:
        raise InvalidInput(
            f"--bipartite is for files with only edges, and {vertex_tables[0].table.path} has vertices."
        )
    space_by_label = {(table.labels or (table.ids.space,))[0]: table.ids.space for table in vertex_tables}
    edge_tables = [layout.edge_table(space_by_label) for layout in layouts if not layout.holds_vertices()]
    _settle_types(vertex_tables, edge_tables, options, findings)

    def vertices(findings: Findings) -> Iterator[VertexBatch]:
        for table in vertex_tables:
            yield from table.batches(findings)
        if not vertex_tables:
            for space in dict.fromkeys(end.space for table in edge_tables for end in table.ends):
                names = _end_names(edge_tables, space, findings.uncounted())
                yield from vertices_named_by(str(paths[0]), space, names)

    def edges(findings: Findings) -> Iterator[EdgeBatch]:
        for table in edge_tables:
            yield from table.batches(findings)

    own_keys = [
        (label, name) for table in vertex_tables for label in table.labels for name in table.id_properties[1:]
    ]
    return GraphSource(
        "parquet" if layouts and all(isinstance(each.table, ParquetTable) for each in layouts) else "csv",
        vertices,
        edges,
        unique_keys=tuple(pair for mapping in mappings for pair in mapping.unique_keys),
        indexes=(*own_keys, *(pair for mapping in mappings for pair in mapping.indexes)),
        notes=tuple(findings.notes),
        schema_names=tuple(name for mapping in mappings for name in mapping.names),
    )


def _layouts(
    paths: Sequence[Path], options: ReadOptions, findings: Findings
) -> tuple[list[Layout], list[Mapping]]:
    mappings = {path: load_mapping(path) for path in paths if is_mapping(path)}
    entries: list[VertexFile | EdgeFile] = []
    for mapping in mappings.values():
        entries += mapping.vertices + mapping.edges
    mapped = {Path(entry.file).resolve() for entry in entries}
    layouts = [Layout(open_mapped(each, options.text, findings), each, options, findings) for each in entries]
    others = [path for path in paths if path not in mappings and path.resolve() not in mapped]
    headers = header_files(others, options.text)
    for path in (path for path in others if path not in headers.values()):
        text = with_header(headers[path], options.text) if path in headers else options.text
        layouts += [Layout(table, None, options, findings) for table in open_tables(path, text, findings)]
    for name in options.types:
        if all(layout.find(name) is None for layout in layouts):
            raise InvalidInput(f"--type names the column {name!r}, which no file has.")
    return layouts, list(mappings.values())


def _end_names(tables: list[EdgeTable], space: str, findings: Findings) -> Iterator[Names]:
    for batch in (batch for table in tables for batch in table.batches(findings)):
        yield from batch.names_in(space)


def _settle_types(
    vertex_tables: list[VertexTable], edge_tables: list[EdgeTable], options: ReadOptions, findings: Findings
) -> None:
    """The ids of a space are integers or texts as its vertices' are, whatever the edges hold."""
    defining: list[tuple[VertexTable | EdgeTable, Sequence[IdColumn]]] = [
        *((table, [table.ids]) for table in vertex_tables),
        *((table, () if vertex_tables else table.ends) for table in edge_tables),
    ]
    surveys: dict[str, IdSurvey] = defaultdict(IdSurvey)
    for table, id_columns in defining:
        _settle_columns(table, [(ids, surveys[ids.space]) for ids in id_columns], options, findings)
    declared = {ids.space: ids.integers for _, own in defining for ids in own if ids.integers is not None}
    for ids in [table.ids for table in vertex_tables] + [end for table in edge_tables for end in table.ends]:
        ids.integers = declared.get(ids.space, surveys[ids.space].are_integers)


def _settle_columns(
    graph_table: VertexTable | EdgeTable,
    id_surveys: list[tuple[IdColumn, IdSurvey]],
    options: ReadOptions,
    findings: Findings,
) -> None:
    table, surveys = graph_table.table, {}
    for column, wanted in graph_table.properties.items():
        stored_as = table.types[column] if isinstance(table, ParquetTable) else None
        if stored_as is not None and (not wanted.cell_type or pa.types.is_nested(stored_as)):
            wanted.cell_type = CellType("native")
        elif stored_as is None or pa.types.is_string(stored_as):  # only text is spelled by a locale
            surveys[column] = ColumnSurvey(wanted.cell_type, partial(cell_place, table, column=column))

    def batches() -> Iterator[Rows]:
        for rows in table.batches(Findings(skip_bad_rows=True)):  # the next pass reports them
            for ids, survey in id_surveys:
                if isinstance(table, ParquetTable) and pa.types.is_string(table.types[ids.column]):
                    survey.others += len(rows)
                else:
                    survey.add(rows.columns[ids.column].cast(pa.string()))
            yield rows

    inferred = []
    for column, cell_type in settle(surveys, batches(), options.locale, table.delimiter).items():
        wanted = graph_table.properties[column]
        if not wanted.cell_type:
            inferred.append(f"{wanted.name} as {cell_type}")
        wanted.cell_type = cell_type
    if inferred:
        findings.note(f"{table.path.name}: read {', '.join(inferred)}.")
    for column, survey in surveys.items():
        if advice := survey.advice(graph_table.properties[column].name):
            findings.note(f"{table.path.name}: {advice}")
