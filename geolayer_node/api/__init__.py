"""The public API of proto/geolayer/proto/graph.proto."""
