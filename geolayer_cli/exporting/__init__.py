"""Writes a cluster's graph as files that `geolayer load` reads back."""
