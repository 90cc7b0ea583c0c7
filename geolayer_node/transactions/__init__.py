"""Atomic, serializable writes across homes: optimistic execution, then two-phase commit."""
