"""Writes problems and placements. A file appears whole or not at all."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import msgspec
import numpy as np

from geolayer_cli.drafts import draft_of
from geolayer_coordinator.planner.problem import Ints, Masks, Problem, Requests, has


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A text file that takes the place of `path` once it is complete."""
    with draft_of(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        yield file


def write_placement(path: Path, problem: Problem, holders: Masks, names: Sequence[str]) -> None:
    """One row for each copy beyond the home."""
    copies = holders & ~problem.homes
    rows = (
        (names[item], dc_name)
        for dc, dc_name in enumerate(problem.topology.names)
        for item in np.flatnonzero(has(copies, dc)).tolist()
    )
    _write_csv(path, ("item", "dc"), rows)


def write_problem(
    folder: Path, problem: Problem, names: Sequence[str], group_names: Sequence[str] | None = None
) -> None:
    """Write items.csv, links.csv and trace.jsonl, from which `geolayer plan` gets the same problem."""
    folder.mkdir(parents=True, exist_ok=True)
    _write_items(folder / "items.csv", problem, names, group_names)
    _write_links(folder / "links.csv", problem, names)
    with replacing(folder / "trace.jsonl") as file:
        for op, requests in (("read", problem.reads), ("write", problem.writes)):
            for line in _trace_lines(requests, problem, names):
                file.write(msgspec.json.encode({"op": op} | line).decode() + "\n")


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def _named(numbers: Ints, names: Sequence[str]) -> Iterator[str]:
    return map(names.__getitem__, numbers.tolist())


def _write_items(path: Path, problem: Problem, names: Sequence[str], groups: Sequence[str] | None) -> None:
    items, dcs = problem.items, problem.topology.names
    columns: dict[str, Iterable[Any]] = {
        "item": names,
        "home": _named(items.home, dcs),
        "bytes": items.size_bytes.astype(np.int64).tolist(),
    }
    if items.owner is not None:
        columns["src"] = (
            "" if owner == item else names[owner] for item, owner in enumerate(items.owner.tolist())
        )
    if items.group is not None:
        columns["group"] = items.group.tolist() if groups is None else _named(items.group, groups)
    if items.created is not None and items.created.any():
        columns["created"] = _named(items.created.astype(np.int8), ("", "true"))
    if problem.is_index.any():
        columns["is_index"] = _named(problem.is_index.astype(np.int8), ("", "true"))
    masks, which = np.unique(problem.allowed, return_inverse=True)
    listed = [[name for dc, name in enumerate(dcs) if mask >> dc & 1] for mask in masks.tolist()]
    if any(len(some) < len(dcs) for some in listed):
        columns["stored_in"] = _named(which, [";".join(some) * (len(some) < len(dcs)) for some in listed])
    _write_csv(path, list(columns), zip(*columns.values(), strict=True))


def _write_links(path: Path, problem: Problem, names: Sequence[str]) -> None:
    links, owner = problem.links, problem.items.owner
    # The src column of the items already links a vertex to its lists.
    kept = slice(None) if owner is None else owner[links.target] != links.source
    columns: dict[str, Iterable[Any]] = {
        "src": _named(links.source[kept], names),
        "dst": _named(links.target[kept], names),
    }
    if links.weight is not None:
        columns["count"] = links.weight[kept].tolist()
    _write_csv(path, list(columns), zip(*columns.values(), strict=True))


def _trace_lines(requests: Requests, problem: Problem, names: Sequence[str]) -> Iterator[dict[str, Any]]:
    for row in range(len(requests)):
        entries, count = slice(requests.starts[row], requests.starts[row + 1]), float(requests.count[row])
        line: dict[str, Any] = {
            "origin": problem.topology.names[requests.origin[row]],
            "items": list(_named(requests.items[entries], names)),
            "count": int(count) if count.is_integer() else count,
        }
        if math.isfinite(requests.slo_ms[row]):
            line["slo_ms"] = float(requests.slo_ms[row])
        if requests.steps is not None:
            line["steps"] = requests.steps[entries].tolist()
        if requests.part_bytes is not None and requests.part_bytes[entries].any():
            line["part_bytes"] = requests.part_bytes[entries].tolist()
        if problem.count_per_sample:
            line["samples"] = count / problem.count_per_sample
        yield line
