"""What the user says about the files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from geolayer_cli.importing.survey import Locale
from geolayer_cli.importing.tables import TextOptions


@dataclass(frozen=True)
class ReadOptions:
    format: str | None = None  # found from the files if None
    text: TextOptions = field(default_factory=TextOptions)
    locale: Locale = field(default_factory=Locale)
    types: Mapping[str, str] = field(default_factory=dict)  # by column name
    bipartite: bool = False  # in files with only edges, sources and targets are different vertices
