"""The gRPC front door: the public API of proto/geolayer/proto/graph.proto."""
