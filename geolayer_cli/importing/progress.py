"""Shows the stages of a load or an export."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from rich.progress import TaskID

from geolayer.cluster.bulk.report import OnProgress
from geolayer_cli.output import messages, progress_bars


@contextmanager
def stages() -> Iterator[OnProgress]:
    """A bar for each stage on a terminal; elsewhere a line as each one starts."""
    tasks: dict[str, TaskID] = {}
    bars = progress_bars()

    def show(stage: str, done: int, total: int | None) -> None:
        if stage not in tasks:
            for earlier in tasks.values():
                bars.update(earlier, completed=1, total=1)
            tasks[stage] = bars.add_task(stage, total=total)
            if not messages.is_terminal:
                messages.print(f"{stage}...")
        text = f"{stage}: {done:,}" if done and total is None else stage
        bars.update(tasks[stage], description=text, completed=done, total=total)

    if not messages.is_terminal:
        yield show
        return
    bars.live.transient = True
    with bars:
        yield show
