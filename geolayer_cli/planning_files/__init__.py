"""The files that the planner reads and writes: items, links, traces and placements (docs/placement.md)."""

from geolayer_cli.planning_files.items import ItemFile, read_items, read_links, read_placement
from geolayer_cli.planning_files.trace import read_trace
from geolayer_cli.planning_files.writing import write_placement, write_problem

__all__ = [
    "ItemFile",
    "read_items",
    "read_links",
    "read_placement",
    "read_trace",
    "write_placement",
    "write_problem",
]
