"""Finds the format of some files or folders, and opens them as a graph."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from geolayer.cluster.bulk.source import GraphSource
from geolayer.cluster.topology import Topology
from geolayer.errors import InvalidInput
from geolayer_cli.importing import FORMATS
from geolayer_cli.importing.edge_lists import graphalytics_files, read_adjacency, read_graphalytics, read_snap
from geolayer_cli.importing.folders import files_in, left_out
from geolayer_cli.importing.graphml import read_graphml
from geolayer_cli.importing.header_files import header_files
from geolayer_cli.importing.mapping import mapped_files
from geolayer_cli.importing.matrix_market import banner_of, read_matrix_market
from geolayer_cli.importing.options import ReadOptions
from geolayer_cli.importing.recognition import common_format
from geolayer_cli.importing.snb import read_snb, snb_files
from geolayer_cli.importing.tabular import read_tables


def read_graph(paths: Sequence[Path], topology: Topology, options: ReadOptions | None = None) -> GraphSource:
    """Checks the files' headers now. Their rows are read when the source is."""
    options = options or ReadOptions()
    wanted = _wanted_format(options)
    if not paths:
        raise InvalidInput("name a file or a folder to load.")
    paths = [file for path in paths for file in _existing(path)]
    folders = [path for path in paths if path.is_dir()]
    if wanted == "snb" or (wanted is None and all(snb_files([path]) for path in paths)):
        _check_sides("snb", options)
        source, used = read_snb(paths, options, topology), snb_files(paths)
        notes = [note for each in folders for note in left_out(each, each.rglob("*.csv*"), used)]
    else:
        listed = (files_in(path, wanted, options.text) if path in folders else [path] for path in paths)
        files = list({file.resolve(): file for some in listed for file in some}.values())
        source, used = _read_files(files, wanted, options), files + mapped_files(files)
        notes = [note for each in folders for note in left_out(each, each.iterdir(), used)]
    return replace(source, notes=(*notes, *source.notes))


def _wanted_format(options: ReadOptions) -> str | None:
    wanted = "csv" if options.format == "parquet" else options.format
    if wanted not in (None, *FORMATS):
        raise InvalidInput(f"there is no format {wanted!r}. Choose from: {', '.join(FORMATS)}.")
    if options.text.columns and wanted not in (None, "csv"):
        raise InvalidInput(f"--columns reads the files as tables. Leave out --format {wanted}.")
    return "csv" if options.text.columns else wanted


def _read_files(files: list[Path], wanted: str | None, options: ReadOptions) -> GraphSource:
    text = options.text
    found = wanted or ("csv" if header_files(files, text) else common_format(files, text))
    if found in ("snap", "adjacency") and any(banner_of(file, text) for file in files):
        found = "mtx"  # its line of sizes would pass for an edge
    _check_sides(found, options)
    match found:
        case "snap":
            return read_snap(files, text, options.bipartite)
        case "mtx":
            return read_matrix_market(files, options)
        case "graphalytics":
            return read_graphalytics(files, text)
        case "adjacency":
            guessed = f"{files[0]} was read as adjacency lists: on each line a vertex, then its neighbours."
            return read_adjacency(files, text, None if wanted else guessed)
        case "graphml":
            return read_graphml(files, text)
    return read_tables(files, options)


def _check_sides(found: str | None, options: ReadOptions) -> None:
    if options.bipartite and found not in ("snap", "mtx", "csv"):
        raise InvalidInput(f"--bipartite is for lists and tables of edges, and the input is {found}.")


def _existing(path: Path) -> list[Path]:
    if path.is_file() or path.is_dir():
        return [path]
    if path.exists():
        raise InvalidInput(
            f"{path} is a pipe or a device, and a load reads its input twice. Save it to a file."
        )
    if not (pair := graphalytics_files([path])):
        raise InvalidInput(f"cannot read {path}: there is no such file or folder.")
    return pair
