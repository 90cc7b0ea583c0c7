"""Runs statements and transactions at a consistency level, in no protocol's types."""
