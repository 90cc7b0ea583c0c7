"""The other nodes: whether each is alive, and calls to them."""
