"""The CSV of apoc.export.csv.all, which has vertices and edges in one table, side by side."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Final

from geolayer.cluster.bulk.findings import Findings
from geolayer_cli.importing.cells import matches
from geolayer_cli.importing.headers import parse_heading
from geolayer_cli.importing.tables import Rows, TextTable, mask_of

LABEL_DELIMITER: Final = ":"
_SPECIAL: Final = {
    "_id": ":ID",
    "_labels": ":LABEL",
    "_start": ":START_ID",
    "_end": ":END_ID",
    "_type": ":TYPE",
}


def is_apoc(table: TextTable) -> bool:
    return set(_bare_names(table)).issuperset(_SPECIAL)


class ApocHalf:
    """The rows of the vertices or of the edges, under a header in which the other half is ignored."""

    unit = "line"

    def __init__(self, whole: TextTable, of_edges: bool) -> None:
        self.path, self.header_line, self.delimiter = whole.path, whole.header_line, whole.delimiter
        self._whole, self._of_edges = whole, of_edges
        names = _bare_names(whole)
        self._ids, start = names.index("_id"), names.index("_start")
        in_order = names[:2] + names[start : start + 3] == list(_SPECIAL)

        def is_own(column: int, name: str) -> bool:
            if in_order:  # then a vertex's property and an edge's may share a name
                return (column >= start) == of_edges
            return name not in _SPECIAL or (name not in ("_id", "_labels")) == of_edges

        self.header = [
            _SPECIAL.get(name, text) if is_own(column, name) else ":IGNORE"
            for column, (name, text) in enumerate(zip(names, whole.header, strict=True))
        ]
        for column in self._columns_of_lists():
            self.header[column] = parse_heading(self.header[column]).name + ":json"

    def batches(self, findings: Findings | None = None) -> Iterator[Rows]:
        if findings and self._of_edges:  # the pass over the vertices counts the rows of the wrong width
            findings = findings.uncounted()
        for rows in self._whole.batches(findings):
            is_edge = mask_of(rows.columns[self._ids].is_null())
            if len(own := rows.where(is_edge == self._of_edges)):
                yield own

    def _columns_of_lists(self) -> set[int]:
        """APOC writes lists as JSON."""
        headings = map(parse_heading, self.header)
        possible = {column for column, heading in enumerate(headings) if heading.role == "property"}
        seen = set[int]()
        for rows in self.batches(Findings(skip_bad_rows=True)):
            lists = {column: matches(rows.columns[column], r'\[(["0-9tf-].*)?\]') for column in possible}
            possible -= {column for column, found in lists.items() if found.false_count}
            seen |= {column for column, found in lists.items() if found.true_count}
        return possible & seen


def _bare_names(table: TextTable) -> list[str]:
    """With useTypes, the special columns are written like _id:id."""
    return [name.partition(":")[0].strip().lower() for name in table.header]
