"""What is measured: studies, each a graph and a workload, and within each study its cells."""

from __future__ import annotations

from pathlib import Path
from typing import Final

import msgspec

from geolayer.cluster.control import RoutingMode

RIVALS: Final = ("random3", "top3", "adp", "dcd")
OTHER_LINKS: Final = ("asia8", "europe8")
PARTS: Final = ("throughput", "strategies", "heterogeneity", "uniform", "planner", "analytics")


class Cell(msgspec.Struct, frozen=True):
    strategy: str
    routing: RoutingMode | None = None  # by default the strategy's own
    copies_max: float | None = None
    links: str = ""  # a topology whose links replace the cluster's, DC by DC in order

    @property
    def name(self) -> str:
        cap = f"cap{self.copies_max:g}" if self.copies_max else ""
        return "-".join(filter(None, (self.strategy, cap, self.routing, self.links)))

    @property
    def settings(self) -> dict[str, object]:
        given = {"routing": self.routing, "copies_max": self.copies_max}
        return {name: value for name, value in given.items() if value}


AUTO, CAPPED = Cell("auto"), Cell("auto", copies_max=3)
PAPER, HOME, FULL = Cell("paper"), Cell("home"), Cell("full")
# The history is collected under `full`. From there this order mostly deletes copies.
OWN_ROUTING: Final = (FULL, AUTO, CAPPED, Cell("random3"), PAPER, *map(Cell, ("dcd", "top3", "adp")), HOME)
# Rivals with the routing of `auto`, and the two mixed cells of the paper's ablation.
OTHER_ROUTING: Final = (
    *(Cell(rival, "nearest") for rival in RIVALS),
    Cell("random3", "stepwise"),
    Cell("paper", "random"),
)


def default_parts(quick: bool, is_own: bool) -> list[str]:
    """The planner's and the analytics' benchmarks bring their own data and clusters."""
    left_out = ("heterogeneity", "uniform", "analytics") * quick + ("planner", "analytics") * is_own
    return [part for part in PARTS if part not in left_out]


def strategy_cells() -> list[Cell]:
    return [
        cell
        for own in OWN_ROUTING
        for cell in (own, *(other for other in OTHER_ROUTING if other.strategy == own.strategy))
    ]


def heterogeneity_cells() -> list[Cell]:
    """Up from `home`, where the other cells end."""
    strategies = [cell.strategy for cell in reversed(OWN_ROUTING) if cell not in (HOME, CAPPED, FULL)]
    return [Cell(strategy, links=links) for strategy in strategies for links in OTHER_LINKS]


class Size(msgspec.Struct, frozen=True):
    history_reads: int
    test_reads: int
    reads_per_s: float  # in the test; low enough that ten processes on two cores do not queue
    further_reads: int = 0


class Study(msgspec.Struct, frozen=True):
    graph: str
    data: str
    size: Size
    sources: str = "skewed"

    @property
    def name(self) -> str:
        return f"{self.graph}-{self.sources}"

    @property
    def further_reads(self) -> int:
        """For `auto` alone. So few of its skewed reads are remote that the test cannot fix their mean."""
        return self.size.further_reads if self.sources == "skewed" else 0


WALKS: Final = Size(10_000, 500, 33, 2_500)
SOCIAL: Final = Size(2_500, 300, 12, 1_500)
QUICK: Final = Size(2_000, 300, 33)


def size_for(graph_format: str, quick: bool) -> Size:
    if graph_format == "snb":
        return Size(500, 150, SOCIAL.reads_per_s) if quick else SOCIAL
    return QUICK if quick else WALKS


def public_studies(data: Path, quick: bool) -> list[Study]:
    if quick:
        return [Study("wiki-vote", str(data / "wiki-vote/Wiki-Vote.txt"), QUICK)]
    return [
        Study("slashdot", str(data / "soc-slashdot0902/soc-Slashdot0902.txt.gz"), WALKS),
        Study("cnr-2000", str(data / "web-cnr-2000/cnr-2000.graph-txt.gz"), WALKS),
        Study("snb", str(data / "snb-sf0.1"), SOCIAL),
    ]
