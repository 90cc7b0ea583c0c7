"""Opens a file as the tables that it holds, under the header that it has or is given."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Final

from geolayer.cluster.bulk.findings import Findings
from geolayer.errors import InvalidInput
from geolayer_cli.importing.apoc import ApocHalf, is_apoc
from geolayer_cli.importing.graph_tables import Table
from geolayer_cli.importing.headers import is_graph_header, parse_heading, stem_of
from geolayer_cli.importing.mapping import EdgeFile, VertexFile
from geolayer_cli.importing.parquet import ParquetTable, is_parquet
from geolayer_cli.importing.tables import NoHeader, TextOptions, TextTable, plain_name

_WANTED: Final = "a column of ids (id, :ID or ~id) or of edges' ends (from and to, :START_ID or ~from)"


def open_tables(path: Path, options: TextOptions, findings: Findings) -> list[Table]:
    if is_parquet(path):
        return [ParquetTable(path, options.verbatim)]
    try:
        table = _text_table(path, [], options, findings)
    except NoHeader as error:
        raise InvalidInput(
            f"{error} Name the columns with --columns, or say which are ids in a mapping file."
        ) from None
    return [ApocHalf(table, of_edges=False), ApocHalf(table, of_edges=True)] if is_apoc(table) else [table]


def open_mapped(entry: VertexFile | EdgeFile, options: TextOptions, findings: Findings) -> Table:
    if is_parquet(path := Path(entry.file)):
        return ParquetTable(path, options.verbatim)
    named = [entry.id] if isinstance(entry, VertexFile) else [entry.source, entry.target]
    options = replace(options, columns=entry.columns or options.columns)
    try:
        return _text_table(path, list(filter(None, named)), options, findings)
    except NoHeader as error:
        raise InvalidInput(
            f'{error} If it has no header at all, give its entry in the mapping columns = ["id", ...].'
        ) from None


def _text_table(path: Path, named: list[str], options: TextOptions, findings: Findings) -> TextTable:
    """The header is the row with the `named` columns, or with any that hold ids."""

    def is_header(names: list[str]) -> bool:
        if not named:
            return is_graph_header(names, stem_of(path))
        found = {plain_name(each) for name in names for each in (name, parse_heading(name).name)}
        return found.issuperset(map(plain_name, named))

    wanted = f"the columns {', '.join(named)}" if named else _WANTED
    return TextTable(path, is_header, wanted, options, findings)
