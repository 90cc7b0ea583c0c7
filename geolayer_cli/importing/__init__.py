"""Reads graphs from files, for `geolayer load`. docs/import.md describes the formats."""
