"""Writes report.md and its plots from whatever has been measured."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import Final

import numpy as np

from benchmarks.evaluation import figures, others
from benchmarks.evaluation.figures import Cells
from benchmarks.evaluation.results import Measured, Shelf
from benchmarks.evaluation.suite import (
    AUTO,
    CAPPED,
    FULL,
    OTHER_LINKS,
    OWN_ROUTING,
    PAPER,
    RIVALS,
    Cell,
    strategy_cells,
)
from benchmarks.tables import table_lines

# The paper's section 7: means over its three graphs, in the order of RIVALS.
CLAIMED_SPEED_UPS: Final = (3.4, 2.8, 1.8, 1.6)
CLAIMED_COST_CHANGES: Final = (-0.608, -0.575, -0.311, -0.281)
CLAIMED_BY_LINKS: Final = {"europe8": 1.7, "asia8": 1.9, "": 2.4}
CLAIMED_ABLATION: Final = {
    Cell("random3", "stepwise"): "1.32–1.36",
    Cell("paper", "random"): "2.15–2.60",
    PAPER: "3.26–3.66",
    AUTO: "",
}
_MISSING: Final = "–"

Row = Sequence[str]
Studies = dict[str, Cells]


def write_report(out: Path) -> str:
    """Returns the headline tables, and where the rest is."""
    shelves = Shelf.all_in(out)
    studies: Studies = {shelf.study.name: cells for shelf in shelves if (cells := shelf.cells())}
    headline = _speed_ups(studies) + _cost_changes(studies)
    sections = [
        "# Evaluation\n\nLatency is measured. Costs, copies and predictions come from the model.\n\n",
        headline,
        *(_strategies(name, cells) for name, cells in studies.items()),
        *(_costs(name, cells) for name, cells in studies.items()),
        *(_queries(name, cells) for name, cells in studies.items()),
        _predictions(studies),
        _model_errors(studies),
        _ablation(studies),
        _heterogeneity(studies),
        *map(_throughput, shelves),
        _plots(studies, out),
        *(
            f"## {part}: {path.stem}\n\n{path.read_text('utf-8')}\n"
            for part in others.PARTS
            for path in sorted((out / part).glob("*.md"))
        ),
    ]
    out.mkdir(parents=True, exist_ok=True)
    (out / "report.md").write_text("".join(sections), "utf-8")
    return f"{headline}All tables and plots: {out / 'report.md'}"


def _speed_ups(studies: Studies) -> str:
    def ratio(ours: Measured, rival: Measured | None) -> str:
        if rival is None:
            return _MISSING
        low, high = figures.speed_up_interval(ours, rival)
        return f"{figures.speed_up(ours, rival):.1f} ({low:.1f}–{high:.1f})"

    rows = [
        [name, _title(ours.cell), f"{ours.modelled.copies_by_bytes:.1f}", f"{figures.mean_ms(ours):.0f}"]
        + [ratio(ours, cells.get(Cell(rival))) for rival in RIVALS]
        for name, cells, ours in _our_cells(studies)
    ]
    claim = ["the paper's claim", "", "", "", *map(str, CLAIMED_SPEED_UPS)]
    header = ["", "", "copies", "mean ms", *(f"`{rival}`" for rival in RIVALS)]
    return _table("Times faster than each rival (95% interval)", header, rows and [claim, *rows])


def _cost_changes(studies: Studies) -> str:
    rivals = [*map(Cell, RIVALS), FULL]
    rows = [
        [name, _title(ours.cell)]
        + [
            f"{figures.cost_change(ours, cells[rival]):+.0%}" if rival in cells else _MISSING
            for rival in rivals
        ]
        for name, cells, ours in _our_cells(studies)
    ]
    claim = ["the paper's claim", "", *(f"{change:+.0%}" for change in CLAIMED_COST_CHANGES), ""]
    return _table("Cost against each rival (model)", ["", "", *map(_title, rivals)], rows and [claim, *rows])


def _our_cells(studies: Studies) -> Iterator[tuple[str, Cells, Measured]]:
    for name, cells in studies.items():
        if any(Cell(rival) in cells for rival in RIVALS):
            yield from ((name, cells, cells[cell]) for cell in (PAPER, AUTO, CAPPED) if cell in cells)


def _strategies(name: str, cells: Cells) -> str:
    def row(measured: Measured) -> Row:
        usage, requests = measured.usage, len(measured.reads) + len(measured.writes)
        p50_ms, p99_ms = np.quantile(figures.elapsed_ms(measured), [0.5, 0.99])
        write_ms = fmean([write.elapsed_ms for write in measured.writes] or [0])
        return [
            _title(measured.cell),
            measured.routing,
            *(f"{ms:,.0f}" for ms in (figures.mean_ms(measured), p50_ms, p99_ms)),
            f"{figures.slo_met(measured):.0%}",
            f"{fmean(read.wan_rounds for read in measured.reads):.2f}",
            f"{write_ms:,.0f}" + (f" ({measured.conflicts} gave up)" if measured.conflicts else ""),
            f"{usage.wan_bytes / requests / 1e3:,.1f} + {usage.replication_bytes / requests / 1e3:,.1f}",
            f"{usage.machine_cpu_share:.0%}",
            f"{max(usage.memory_bytes_by_dc.values()) / 1e6:,.0f}" if usage.memory_bytes_by_dc else _MISSING,
        ]

    header = ["", "routing", "mean ms", "p50", "p99", "SLOs met", "rounds", "write ms"]
    header += ["WAN + replication kB a request", "CPU", "largest node MB"]
    return _table(f"{name}: measured", header, [row(each) for each in _in_order(cells)])


def _costs(name: str, cells: Cells) -> str:
    def row(measured: Measured) -> Row:
        model = measured.modelled
        terms = (model.read_usd, model.write_usd, model.association_usd, model.total_usd)
        return [
            _title(measured.cell),
            measured.routing,
            f"{model.copies_by_bytes:.2f}",
            f"{model.storage_usd:.3f}",
            *(f"{usd:,.0f}" for usd in terms),
            f"{measured.get_usd / model.total_usd:.0%}",
            *(f"{seconds:.1f}" for seconds in (measured.planning_s, measured.rollout_s)),
        ]

    header = ["", "routing", "copies", "storage", "read", "write", "association", "total", "GETs' share"]
    title = f"{name}: dollars a month (model), and seconds to get there"
    return _table(title, [*header, "planning s", "roll-out s"], [row(each) for each in _in_order(cells)])


def _queries(name: str, cells: Cells) -> str:
    def row(measured: Measured) -> Row:
        means_ms = (
            fmean(read.elapsed_ms for read in measured.reads if read.name == query) for query in queries
        )
        return [_title(measured.cell), measured.routing, *(f"{ms:,.0f}" for ms in means_ms)]

    queries = sorted({read.name for measured in cells.values() for read in measured.reads})
    rows = [row(each) for each in _in_order(cells) if len(queries) > 1]
    return _table(f"{name}: mean ms by query", ["", "routing", *queries], rows)


def _predictions(studies: Studies) -> str:
    def error(measured: Measured | None) -> str:
        if not (measured and measured.promised and figures.wan_ms(measured)):
            return _MISSING
        wan_ms, margin_ms = figures.all_wan_ms(measured)
        digits = int(wan_ms < 100)
        return f"{wan_ms:,.{digits}f} ± {margin_ms:.{digits}f}: {measured.promised.mean_ms / wan_ms - 1:+.0%}"

    return _by_study(
        "Mean WAN ms of new reads (95% interval), and the error of the prediction", studies, error
    )


def _model_errors(studies: Studies) -> str:
    def error(measured: Measured | None) -> str:
        if not (measured and (wan_ms := figures.wan_ms(measured))):
            return _MISSING
        return f"{measured.modelled.mean_ms / wan_ms - 1:+.0%}"

    return _by_study("The model's error on the test reads themselves", studies, error)


def _by_study(title: str, studies: Studies, describe: Callable[[Measured | None], str]) -> str:
    rows = [
        [_title(cell), *(describe(cells.get(cell)) for cells in studies.values())]
        for cell in OWN_ROUTING
        if cell != FULL and any(cell in cells for cells in studies.values())
    ]
    return _table(title, ["", *studies], rows)


def _ablation(studies: Studies) -> str:
    base = Cell("random3")
    rows = [
        [name, *(f"{figures.speed_up(cells[cell], cells[base]):.2f}" for cell in CLAIMED_ABLATION)]
        for name, cells in studies.items()
        if {base, *CLAIMED_ABLATION} <= cells.keys()
    ]
    header = ["", "stepwise routing alone", "the paper's placement alone", "both: `paper`", "`auto`"]
    claim = ["the paper's claim", *CLAIMED_ABLATION.values()]
    return _table(
        "Ablation: times faster than `random3` with random routing", header, rows and [claim, *rows]
    )


def _heterogeneity(studies: Studies) -> str:
    strategies, rows = ("auto", "paper", *RIVALS), []
    for name, cells in studies.items():
        if any(cell.links for cell in cells):
            for links in (*reversed(OTHER_LINKS), ""):
                found = [cells[cell] for each in strategies if (cell := Cell(each, links=links)) in cells]
                if len(found) == len(strategies):
                    gains = (
                        fmean(figures.speed_up(ours, rival) for rival in found[2:]) for ours in found[:2]
                    )
                    means = (f"{figures.mean_ms(each):.0f}" for each in found)
                    claim = str(CLAIMED_BY_LINKS[links])
                    rows.append([name, links or "its own", *means, *(f"{gain:.1f}" for gain in gains), claim])
    header = ["", "links", *(f"`{each}`" for each in strategies), "`auto` gains", "`paper` gains", "claimed"]
    return _table("Heterogeneity: mean ms, and the mean speed-up over the four rivals", header, rows)


def _throughput(shelf: Shelf) -> str:
    rows = [
        [
            str(load.clients),
            f"{load.reads_per_s:,.0f}",
            *(f"{ms:.1f}" for ms in (load.p50_ms, load.p99_ms)),
            _MISSING if load.node_cpu_share is None else f"{load.node_cpu_share:.0%}",
        ]
        for load in shelf.throughput()
    ]
    header = ["clients", "reads a second", "p50 ms", "p99 ms", "node's CPU, of one core"]
    return _table(f"{shelf.study.name}: one node that holds everything", header, rows)


def _plots(studies: Studies, out: Path) -> str:
    try:
        from benchmarks.evaluation.plots import draw
    except ModuleNotFoundError as error:
        return f"There are no plots without {error.name}: pip install 'geolayer[bench]'.\n\n"
    return "".join(f"![{path.stem}]({path.name})\n\n" for path in draw(studies, out))


def _in_order(cells: Cells) -> list[Measured]:
    return [cells[cell] for cell in strategy_cells() if cell in cells]


def _title(cell: Cell) -> str:
    return f"`{cell.strategy}`" + (f", cap {cell.copies_max:g}" if cell.copies_max else "")


def _table(title: str, header: Row, rows: Sequence[Row]) -> str:
    return "\n".join([f"## {title}\n", *table_lines(header, rows), "\n"]) if rows else ""
