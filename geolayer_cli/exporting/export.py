"""One consistent cut of the graph, as CSV files with Neo4j's headers and a mapping that lists them."""

from __future__ import annotations

import csv
import re
import shutil
import tempfile
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Final

import msgspec
import pyarrow as pa
import tomli_w

from geolayer.cluster.bulk.messages import CUT, EXPORT, Cut, ExportedRows
from geolayer.cluster.bulk.report import OnProgress
from geolayer.cluster.bulk.spill import Spill
from geolayer.cluster.items import shard_of
from geolayer.errors import InvalidInput
from geolayer.plumbing.packing import unpack
from geolayer.plumbing.rpc import Empty, Stream
from geolayer.values import Properties
from geolayer_cli.exporting.columns import JSON, LIST_DELIMITER, cell_text, is_tidy, json_text, type_name
from geolayer_cli.importing.mapping import MAPPING_FILE, MAPPING_VERSION, EdgeFile, Mapping, VertexFile
from geolayer_cli.target import Target

_CUT_TIMEOUT_S: Final = 30.0
_FILE_NAME_CHARACTERS_MAX: Final = 60
_PLAIN_KEY: Final = re.compile(r"\w+([ .-]\w+)*")


@dataclass(frozen=True)
class ExportReport:
    vertices: int
    edges: int
    files: list[str]


@dataclass
class _Table:
    """The vertices with one list of labels, or the edges of one type."""

    bucket: int
    rows: int = 0
    type_by_key: dict[str, str] = field(default_factory=dict)

    def survey(self, properties: Properties) -> None:
        for key, value in properties.items():
            name = type_name(value)
            if self.type_by_key.setdefault(key, name) != name:
                self.type_by_key[key] = JSON


class _Download:
    """Everything waits on disk, as a header's types are known only after the last row."""

    def __init__(self, tell: OnProgress) -> None:
        self.spill, self._tell, self._lock = Spill(), tell, threading.Lock()
        self.tables: dict[tuple[str, ...] | str, _Table] = {}
        self.rows = 0

    def receive(self, stream: Stream[ExportedRows]) -> None:
        for rows in stream:
            with self._lock:
                self._add(rows)
                self._tell("Reading", self.rows, None)

    def rows_of(self, table: _Table) -> Iterator[tuple[int, int, Properties]]:
        for rows in self.spill.batches(table.bucket):
            for first, second, packed in zip(*(column.to_pylist() for column in rows.columns), strict=True):
                yield first, second, unpack(packed, dict) if packed else {}

    def close(self) -> None:
        self.spill.close()

    def _add(self, rows: ExportedRows) -> None:
        table = self.tables.setdefault(rows.name, _Table(len(self.tables)))
        for packed in filter(None, rows.properties):
            table.survey(unpack(packed, dict))
        columns = [rows.sources, rows.targets, pa.array(rows.properties, pa.large_binary())]
        self.spill.add(pa.record_batch(columns, ["source", "target", "properties"]), table.bucket)
        table.rows += len(rows.sources)
        self.rows += len(rows.sources)


def export_graph(target: Target, folder: Path, on_progress: OnProgress | None = None) -> ExportReport:
    """`folder` must be new or empty. It gets all the files or none."""
    tell = on_progress or (lambda stage, done, total: None)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InvalidInput(f"{folder} is not an empty folder. Choose a new one.")
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder))
    try:
        with closing(_Download(tell)) as download:
            cut = _download(target, download)
            files = _write_files(download, cut, target.topology.names, scratch, tell)
        for name in files:  # the mapping comes last, so its presence proves the rest
            (scratch / name).rename(folder / name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    edges = sum(table.rows for name, table in download.tables.items() if isinstance(name, str))
    return ExportReport(download.rows - edges, edges, files)


def _download(target: Target, download: _Download) -> Cut:
    with ExitStack() as stack:
        nodes = [stack.enter_context(target.node(dc)) for dc in target.topology.names]
        cut = nodes[0].call(CUT, Empty(), _CUT_TIMEOUT_S)
        pool = stack.enter_context(ThreadPoolExecutor(len(nodes)))
        streams = [node.stream(EXPORT, cut, None) for node in nodes]
        for stream in streams:
            stack.callback(stream.cancel)
        for received in as_completed([pool.submit(download.receive, stream) for stream in streams]):
            received.result()
    return cut


def _write_files(
    download: _Download, cut: Cut, dcs: Sequence[str], folder: Path, tell: OnProgress
) -> list[str]:
    vertex_files, edge_files, taken, done = [], [], set[str](), 0
    for name, table in sorted(download.tables.items(), key=lambda pair: repr(pair[0])):
        rows, file = download.rows_of(table), _file_name(name, taken)
        if isinstance(name, str):
            stated = [name] if is_tidy(name) else []
            cells = (([source, target, *stated], own) for source, target, own in rows)
            header = [":START_ID", ":END_ID", ":TYPE"][: 2 + len(stated)]
            edge_files.append(EdgeFile(file, name, rename=_write_table(folder / file, header, cells, table)))
        else:
            listed = LIST_DELIMITER.join(
                each for each in name if is_tidy(each) and LIST_DELIMITER not in each
            )
            cells = (([vertex, listed, dcs[shard_of(vertex)]], own) for vertex, _, own in rows)
            rename = _write_table(folder / file, [":ID", ":LABEL", ":HOME"], cells, table)
            vertex_files.append(VertexFile(file, name, keep_id=False, rename=rename))
        done += table.rows
        tell("Writing", done, download.rows)
    mapping = Mapping(
        MAPPING_VERSION, cut.unique_keys, cut.indexes, cut.names, tuple(vertex_files), tuple(edge_files)
    )
    (folder / MAPPING_FILE).write_text(tomli_w.dumps(msgspec.to_builtins(mapping)), "utf-8")
    return [*(entry.file for entry in vertex_files), *(entry.file for entry in edge_files), MAPPING_FILE]


def _file_name(name: tuple[str, ...] | str, taken: set[str]) -> str:
    """Safe on any file system, whatever the labels hold."""
    words = ("edges", name) if isinstance(name, str) else ("vertices", *name)
    stem = re.sub(r"[^A-Za-z0-9_]+", "-", "-".join(words))[:_FILE_NAME_CHARACTERS_MAX]
    if stem.lower() in taken:
        stem += f".{len(taken)}"
    taken.add(stem.lower())
    return stem + ".csv"


def _write_table(
    path: Path, header: list[str], rows: Iterator[tuple[list[Any], Properties]], table: _Table
) -> dict[str, str]:
    """Returns the keys that no header can hold, by the names that their columns have instead."""
    types = dict(sorted(table.type_by_key.items()))
    names = {
        key: key if _PLAIN_KEY.fullmatch(key) and is_tidy(key) else f"#{number}"
        for number, key in enumerate(types)
    }
    writers = [(key, json_text if kind == JSON else cell_text) for key, kind in types.items()]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header + [f"{names[key]}:{kind}" for key, kind in types.items()])
        writer.writerows(
            cells + [text_of(own[key]) if key in own else "" for key, text_of in writers]
            for cells, own in rows
        )
    return {name: key for key, name in names.items() if name != key}
