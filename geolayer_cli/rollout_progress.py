"""Shows how far a roll-out has come, on standard error."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Final

from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn, TimeRemainingColumn

from geolayer.cluster.control import NodeState
from geolayer.errors import Error
from geolayer_cli import steering
from geolayer_cli.output import messages
from geolayer_cli.target import Target
from geolayer_coordinator.api import Moves, Report

_LOOK_EVERY_S: Final = 0.5
LINE_EVERY_S: Final = 10.0  # where there is no terminal


def copied_bytes(epoch: int, moves_by_dc: Mapping[str, Moves], nodes: Mapping[str, NodeState | None]) -> int:
    """Of the bytes planned. What travels differs a little, so no DC counts for more than its share."""
    total = 0
    for dc, moves in moves_by_dc.items():
        if (node := nodes.get(dc)) and node.staged_epoch >= epoch:
            is_done = node.copied_epoch >= epoch
            total += moves.bytes_added if is_done else min(node.copied_bytes, moves.bytes_added)
    return total


def progress_line(done_bytes: int, total_bytes: int, elapsed_s: float) -> str:
    line = f"Copied {done_bytes / 1e6:,.1f} of {total_bytes / 1e6:,.1f} MB"
    if 0 < done_bytes < total_bytes:
        line += f", about {elapsed_s * (total_bytes - done_bytes) / done_bytes:,.0f} s left"
    return line


@contextmanager
def showing_rollout(target: Target, report: Report) -> Iterator[None]:
    done = threading.Event()

    def follow(show: Callable[[int, str], None]) -> None:
        while not done.wait(_LOOK_EVERY_S):
            with suppress(Error):  # the wait itself reports a coordinator that stays away
                overview = steering.overview(target)
                if not done.is_set():
                    show(copied_bytes(report.epoch, report.moves_by_dc, overview.nodes), overview.rollout)

    with _bar(report) if messages.is_terminal else _lines(report) as show:
        threading.Thread(target=follow, args=(show,), daemon=True).start()
        try:
            yield
        finally:
            done.set()


@contextmanager
def _bar(report: Report) -> Iterator[Callable[[int, str], None]]:
    title, waiting = (
        TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[waiting]}")
    )
    columns = title, BarColumn(), DownloadColumn(), TimeRemainingColumn(), TextColumn("left"), waiting
    with Progress(*columns, console=messages, transient=True) as bar:
        task = bar.add_task(f"Epoch {report.epoch}", total=report.moves.bytes_added, waiting="")
        yield lambda done_bytes, waiting: bar.update(task, completed=done_bytes, waiting=waiting)


@contextmanager
def _lines(report: Report) -> Iterator[Callable[[int, str], None]]:
    started_s = shown_s = time.monotonic()

    def show(done_bytes: int, waiting: str) -> None:
        nonlocal shown_s
        if time.monotonic() - shown_s >= LINE_EVERY_S:
            shown_s = time.monotonic()
            line = progress_line(done_bytes, report.moves.bytes_added, shown_s - started_s)
            messages.print(f"{line}; {waiting}." if waiting else f"{line}.")

    copies, size_mb = report.moves.copies_added, report.moves.bytes_added / 1e6
    messages.print(f"Rolling out epoch {report.epoch}: {copies:,} new copies, {size_mb:,.1f} MB.")
    yield show
