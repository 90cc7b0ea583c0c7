"""Latency against cost, and the model against the wire."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Final

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from benchmarks.evaluation import figures
from benchmarks.evaluation.figures import Cells
from benchmarks.evaluation.suite import OWN_ROUTING

TOLERANCE: Final = 0.15
_COLOURS: Final = {"auto": "#c2410c", "paper": "#1d4ed8"}
_MARKERS: Final = "so*xD^v<+"
_PANELS_PER_ROW: Final = 2


def draw(studies: Mapping[str, Cells], out: Path) -> list[Path]:
    drawn = (
        {"latency-and-cost": _latency_and_cost(studies), "prediction": _prediction(studies)}
        if studies
        else {}
    )
    for name, figure in drawn.items():
        figure.savefig(out / f"{name}.png", dpi=110)
    return [out / f"{name}.png" for name in drawn]


def _latency_and_cost(studies: Mapping[str, Cells]) -> Figure:
    columns, rows = min(len(studies), _PANELS_PER_ROW), -(-len(studies) // _PANELS_PER_ROW)
    figure = Figure(figsize=(4 * columns + 1.4, 3.3 * rows), layout="constrained")
    by_sources = sorted(studies.items(), key=lambda pair: pair[0].rpartition("-")[2])
    for position, (name, cells) in enumerate(by_sources, 1):
        axes = figure.add_subplot(rows, columns, position)
        axes.set(title=name, xlabel="dollars a month (model)", ylabel="mean read, ms (measured)")
        _scatter_strategies(axes, cells)
    fullest = max(figure.axes, key=lambda axes: len(axes.lines))
    figure.legend(handles=fullest.lines, loc="outside right upper", frameon=False)
    return figure


def _scatter_strategies(axes: Axes, cells: Cells) -> None:
    for cell, marker in zip(OWN_ROUTING, _MARKERS, strict=True):
        if cell in cells:
            point = cells[cell].modelled.total_usd, figures.mean_ms(cells[cell])
            colour = _COLOURS.get(cell.strategy, "#404040")
            axes.plot(*point, marker, color=colour, fillstyle="none", markersize=8, label=cell.name)
    axes.set_xlim(0, 1.05 * axes.get_xlim()[1])
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)


def _prediction(studies: Mapping[str, Cells]) -> Figure:
    figure = Figure(figsize=(5, 4.6), layout="constrained")
    axes, ends_ms = figure.add_subplot(), [10.0, 100.0]
    for name, cells in studies.items():
        remote = [each for each in cells.values() if figures.wan_ms(each)]
        measured_ms = [figures.wan_ms(each) for each in remote]
        axes.plot(measured_ms, [each.modelled.mean_ms for each in remote], "o", markersize=4, label=name)
        ends_ms = [min(*ends_ms, *measured_ms), max(*ends_ms, *measured_ms)]
    low, high = ([ms * (1 + sign * TOLERANCE) for ms in ends_ms] for sign in (-1, 1))
    axes.fill_between(ends_ms, low, high, color="#e5e5e5", label=f"within {TOLERANCE:.0%}")
    axes.set(xscale="log", yscale="log")
    axes.set(xlabel="measured mean WAN time, ms", ylabel="model on the test requests, ms")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize=8)
    return figure
