"""Binding: resolves names to slots, and refuses what parses but has no meaning."""
