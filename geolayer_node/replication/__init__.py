"""Keeps copies current: each DC follows the log of every other, filtered to what it holds."""
