"""Learns from access logs where copies belong, and rolls its plans out. Internal."""
