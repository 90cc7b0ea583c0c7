"""The sending side of a bulk load, shared by `geolayer load` and `Client.load`. See docs/import.md."""
