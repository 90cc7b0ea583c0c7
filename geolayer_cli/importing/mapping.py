"""A mapping file, which says what the files and columns of a graph mean where their names do not."""

from __future__ import annotations

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Final

import msgspec

from geolayer.cluster.bulk.messages import SchemaNames
from geolayer.errors import InvalidInput
from geolayer.plumbing.textfile import read_text

MAPPING_FILE: Final = "graph.toml"
MAPPING_VERSION: Final = 1


class _Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    pass


class VertexFile(_Section, frozen=True):
    """Whatever is left out is found as it would be with no mapping."""

    file: str
    label: str | tuple[str, ...] | None = None
    id: str = ""
    label_column: str = ""
    home_column: str = ""
    keep_id: bool = True  # false: the ids only join edges to vertices
    types: dict[str, str] = {}
    rename: dict[str, str] = {}
    ignore: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()  # the header, for a file that has none


class EdgeFile(_Section, frozen=True):
    file: str
    type: str = ""
    source: str = ""
    target: str = ""
    source_label: str = ""
    target_label: str = ""
    type_column: str = ""
    types: dict[str, str] = {}
    rename: dict[str, str] = {}
    ignore: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()


class Mapping(_Section, frozen=True):
    version: int = 0  # 0 stands for the first
    unique_keys: tuple[tuple[str, str], ...] = ()
    indexes: tuple[tuple[str, str], ...] = ()
    names: SchemaNames = ()
    vertices: tuple[VertexFile, ...] = ()
    edges: tuple[EdgeFile, ...] = ()


def is_mapping(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def mapped_files(paths: Sequence[Path]) -> list[Path]:
    """Those that the mappings among `paths` list."""
    mappings = map(load_mapping, filter(is_mapping, paths))
    return [Path(entry.file) for mapping in mappings for entry in mapping.vertices + mapping.edges]


def load_mapping(path: Path) -> Mapping:
    """With its files' names resolved from its own folder."""
    try:
        document = tomllib.loads(read_text(path))
        if isinstance(version := document.get("version"), int) and version > MAPPING_VERSION:
            raise InvalidInput(f"{path} has version {version}, which needs a later release of GeoLayer.")
        mapping = msgspec.convert(document, Mapping)
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"{path}: {error}. docs/import.md describes mapping files.") from None
    replace = msgspec.structs.replace
    return replace(
        mapping,
        vertices=tuple(replace(each, file=str(path.parent / each.file)) for each in mapping.vertices),
        edges=tuple(replace(each, file=str(path.parent / each.file)) for each in mapping.edges),
    )
