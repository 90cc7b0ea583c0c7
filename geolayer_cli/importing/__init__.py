"""Reads graphs from files, for `geolayer load`. docs/import.md describes the formats."""

from typing import Final

FORMATS: Final = ("snb", "snap", "graphalytics", "adjacency", "csv", "parquet", "graphml", "mtx")
