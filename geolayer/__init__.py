"""GeoLayer."""
