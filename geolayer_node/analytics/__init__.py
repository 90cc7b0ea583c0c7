"""Whole-graph algorithms across DCs. docs/analytics.md explains how a job runs."""

from geolayer_node.analytics.service import serve

__all__ = ["serve"]
