"""Draws cost against latency as an SVG picture."""

from __future__ import annotations

import math
from collections.abc import Iterator
from html import escape
from typing import Final

from geolayer_coordinator.planner.scoring import Score

_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 720, 440, 80, 640, 30, 380
_LINE_COLOUR: Final = "#1565c0"


def draw_curve(curve: list[Score], others: dict[str, Score]) -> str:
    """`curve` is `auto` at several prices on latency; `others` are single points, by name."""
    scores = [*curve, *others.values()]
    ms_ticks = _ticks([0.0, *(score.mean_ms for score in scores)])
    usd_ticks = _ticks([score.total / 1e6 for score in scores])

    def x(ms: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (ms - ms_ticks[0]) / (ms_ticks[-1] - ms_ticks[0]), 1)

    def y(usd: float) -> float:
        return round(_BOTTOM + (_TOP - _BOTTOM) * (usd - usd_ticks[0]) / (usd_ticks[-1] - usd_ticks[0]), 1)

    def shapes() -> Iterator[str]:
        for ms in ms_ticks:
            yield f'<path d="M{x(ms)} {_TOP}V{_BOTTOM}" stroke="#e3e6ea"/>' + _text(
                x(ms), _BOTTOM + 18, f"{ms:g}"
            )
        for usd in usd_ticks:
            yield f'<path d="M{_LEFT} {y(usd)}H{_RIGHT}" stroke="#e3e6ea"/>'
            yield _text(_LEFT - 8, y(usd) + 4, f"{usd:,.6g}", "end")
        yield _text((_LEFT + _RIGHT) / 2, _BOTTOM + 42, "mean latency, ms (modelled)")
        yield _text(8, _TOP - 12, "cost, US dollars", "start")
        points = sorted((x(score.mean_ms), y(score.total / 1e6)) for score in curve)
        path = " ".join(f"{left},{top}" for left, top in points)
        yield f'<polyline points="{path}" fill="none" stroke="{_LINE_COLOUR}" stroke-width="2"/>'
        for left, top in points:
            yield f'<circle cx="{left}" cy="{top}" r="3.5" fill="{_LINE_COLOUR}"/>'
        yield _text(points[-1][0] + 9, points[-1][1] + 4, "auto", "start")
        for name, score in others.items():
            left, top = x(score.mean_ms), y(score.total / 1e6)
            yield f'<circle cx="{left}" cy="{top}" r="4.5" fill="#c2410c"/>' + _text(
                left + 9, top + 4, name, "start"
            )

    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {_HEIGHT}" font-family="sans-serif" '
        f'font-size="13">\n<rect width="{_WIDTH}" height="{_HEIGHT}" fill="white"/>\n'
        + "\n".join(shapes())
        + "\n</svg>\n"
    )


def _text(left: float, top: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{left:.1f}" y="{top:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


def _ticks(values: list[float]) -> list[float]:
    """Two or more round numbers that span `values`."""
    low, high = min(values), max(values)
    rough = max(high - low, high / 100) / 6 or 1.0
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    return [tick * step for tick in range(math.floor(low / step), math.floor(high / step) + 2)]
