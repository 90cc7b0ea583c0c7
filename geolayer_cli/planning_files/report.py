"""What `geolayer plan` prints."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

import msgspec
from rich import box
from rich.table import Table

from geolayer_cli.output import results
from geolayer_coordinator.planner.planning import Placement
from geolayer_coordinator.planner.scoring import Score
from geolayer_coordinator.planner.settings import Settings

_COST_TERMS: Final = ("storage", "read", "write", "association", "total")
_UNMET_SHOWN: Final = 3  # for each cause


@dataclass(frozen=True)
class Report:
    placement: Placement
    scores: dict[str, Score]  # by strategy, the chosen one first
    curve: dict[float, Score]  # by latency price
    scored_on: Path
    read_lines: list[int]
    settings: Settings

    def document(self) -> dict[str, Any]:
        placement = self.placement
        return {
            "strategy": placement.strategy,
            "routing": placement.routing,
            "latency_price": placement.latency_price,
            "changed": placement.changed,
            "scored_on": str(self.scored_on),
            "scores": {name: _in_dollars(score) for name, score in self.scores.items()},
            "held_out": placement.held_out and _in_dollars(placement.held_out),
            "cost_bound_usd": None if placement.cost_bound is None else placement.cost_bound / 1e6,
            "curve": [{"latency_price": price} | _in_dollars(score) for price, score in self.curve.items()],
            "unmet_slos": [
                {"line": self.read_lines[miss.read]} | msgspec.structs.asdict(miss)
                for miss in placement.unmet
            ],
            "notes": placement.notes,
        }

    def show(self) -> None:
        placement, days = self.placement, self.settings.window_days
        self._say(f"Scored on {self.scored_on}. Costs are US dollars for {days:g} days; latency is modelled.")
        results.print(_comparison(self.scores))
        if self.curve:
            results.print(_curve(self.curve))
        priced = f", and paid {placement.latency_price:.3g} micro-dollars a ms" * (
            placement.strategy == "auto"
        )
        self._say(f"{placement.strategy} uses {placement.routing} routing{priced}.")
        if unseen := placement.held_out:
            self._say(
                f"Expect about {unseen.mean_ms:.1f} ms and ${_usd(unseen.total)} on new requests: "
                "a plan made from most of the trace gave that on the rest."
            )
        if placement.cost_bound is not None:
            counted = ", its priced latency included" if self.settings.latency_price else ""
            self._say(
                f"No placement costs less than ${_usd(placement.cost_bound)} on the planned trace{counted}."
            )
        if not placement.changed:
            self._say("The current placement stays: no move would pay for itself.")
        elif placement.score.moving:
            self._say(f"Moving there costs ${_usd(placement.score.moving)} once.")
        for note in placement.notes:
            self._say(note)
        self._show_unmet()

    def _show_unmet(self) -> None:
        if not (unmet := self.placement.unmet):
            return
        self._say(f"{len(unmet):,} of the planned trace's reads miss their SLO (--json lists them all):")
        for cause in dict.fromkeys(miss.cause for miss in unmet):
            for miss in [miss for miss in unmet if miss.cause == cause][:_UNMET_SHOWN]:
                took = f"{miss.latency_ms:.0f} ms against {miss.slo_ms:g}"
                self._say(f"  line {self.read_lines[miss.read]}: {took}: {miss.reason}.")

    @staticmethod
    def _say(text: str) -> None:
        results.print(text, soft_wrap=True)


def _in_dollars(score: Score) -> dict[str, Any]:
    fields = msgspec.structs.asdict(score)
    return {"cost_usd": {term: fields.pop(term) / 1e6 for term in (*_COST_TERMS, "moving")}} | fields


def _usd(micro_dollars: float) -> str:
    return f"{micro_dollars / 1e6:,.{2 if micro_dollars >= 1e7 else 6}f}"


def _table(*headers: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    for index, header in enumerate(headers):
        table.add_column(header, justify="right" if index else "left", overflow="fold")
    return table


def _comparison(scores: dict[str, Score]) -> Table:
    table = _table("", *scores)
    for term in _COST_TERMS:
        table.add_row(f"{term} $", *(_usd(getattr(score, term)) for score in scores.values()))
    for label, field, form in (
        ("mean ms", "mean_ms", ".1f"),
        ("p99 ms", "p99_ms", ".1f"),
        ("local reads", "local_share", ".1%"),
        ("SLOs met", "slo_met", ".2%"),
        ("copies", "copies_by_bytes", ".2f"),
    ):
        table.add_row(label, *(format(getattr(score, field), form) for score in scores.values()))
    return table


def _curve(curve: dict[float, Score]) -> Table:
    table = _table("latency price", "total $", "mean ms", "copies")
    for price, score in curve.items():
        table.add_row(
            f"{price:.3g}", _usd(score.total), f"{score.mean_ms:.1f}", f"{score.copies_by_bytes:.2f}"
        )
    return table
