"""Reads a trace: JSON Lines, one request on each."""

from __future__ import annotations

import math
import unicodedata
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Final

import msgspec
import numpy as np

from geolayer.cluster.bulk.findings import Findings, place, shown
from geolayer.cluster.topology import Topology
from geolayer.errors import InvalidInput
from geolayer.plumbing.textfile import open_text
from geolayer_cli.importing.tables import LINE_CHARACTERS_MAX, plain_name
from geolayer_cli.planning_files.items import ItemFile
from geolayer_cli.planning_files.sheet import NUMBER_MAX, dc_numbers, unknown_dc
from geolayer_coordinator.planner.problem import Requests

_COUNT_MIN: Final = 1e-100  # the planner divides counts by one another, which must not overflow
_EXAMPLE: Final = 'Each line must be like {"op": "read", "origin": "london", "items": ["v1", "v2"]}.'

_Amount = Annotated[float, msgspec.Meta(ge=0, le=NUMBER_MAX)]
_Whole = Annotated[int, msgspec.Meta(ge=0, lt=2**31)]


class _Line(msgspec.Struct, forbid_unknown_fields=True):
    op: str
    origin: str | int
    items: list[str | int]
    count: _Amount = 1.0
    slo_ms: _Amount | None = None
    steps: list[_Whole] | None = None
    part_bytes: list[_Whole] | None = None
    samples: _Amount | None = None  # how many logged requests `count` was scaled up from


_DECODER: Final = msgspec.json.Decoder(_Line)
_FIELD_BY_PLAIN_NAME: Final = {plain_name(name): name for name in _Line.__struct_fields__}


@dataclass(frozen=True)
class Trace:
    reads: Requests
    writes: Requests
    count_per_sample: float | None
    read_lines: list[int]  # where each read is in the file


class _Builder:
    def __init__(self) -> None:
        self.items, self.steps, self.starts = array("q"), array("i"), array("q", [0])
        self.origins, self.counts, self.slos_ms = array("q"), array("d"), array("d")
        self.part_bytes = array("i")
        self.lines: list[int] = []
        self.has_steps = False

    def add(self, number: int, line: _Line, origin: int, items: list[int]) -> None:
        steps, parts = line.steps or [0] * len(items), line.part_bytes or [0] * len(items)
        if len(set(items)) < len(items):  # an item named twice is fetched once, as first needed
            latest_first = sorted(zip(steps, items, parts, strict=True), reverse=True)
            first = {item: (step, part) for step, item, part in latest_first}
            items, (steps, parts) = list(first), map(list, zip(*first.values(), strict=True))
        self.has_steps |= bool(line.steps)
        self.items.extend(items)
        self.steps.extend(steps)
        self.part_bytes.extend(parts)
        self.starts.append(len(self.items))
        self.origins.append(origin)
        self.counts.append(line.count)
        self.slos_ms.append(math.inf if line.slo_ms is None else line.slo_ms)
        self.lines.append(number)

    def build(self) -> Requests:
        starts, items, origin = map(np.asarray, (self.starts, self.items, self.origins))
        steps = np.asarray(self.steps) if self.has_steps else None
        parts = np.asarray(self.part_bytes)
        counts, slos_ms = np.asarray(self.counts), np.asarray(self.slos_ms)
        return Requests(starts, items, origin, counts, slos_ms, steps, parts if parts.any() else None)


def read_trace(path: Path, items: ItemFile, topology: Topology, findings: Findings) -> Trace:
    builders = {"read": _Builder(), "write": _Builder()}
    dcs = dc_numbers(topology)
    counted = sampled = 0.0
    for number, line in _lines(path, findings):
        where = place(path, number)
        if (builder := builders.get(line.op.strip().lower())) is None:
            raise InvalidInput(f'{where}: the op {shown(line.op)} is neither "read" nor "write".')
        if (origin := dcs.get(str(line.origin).strip().lower())) is None:
            raise InvalidInput(f"{where}: the origin {shown(line.origin)} {unknown_dc(topology)}")
        for name, beside in (("steps", line.steps), ("part_bytes", line.part_bytes)):
            if beside is not None and len(beside) != len(line.items):
                raise InvalidInput(f"{where}: it has {len(line.items)} items but {len(beside)} {name}.")
        builder.add(number, line, origin, _item_numbers(line.items, items, where))
        for name, amount in (("count", line.count), ("samples", line.samples)):
            if amount and amount < _COUNT_MIN:
                raise InvalidInput(
                    f"{where}: {name} is {amount:g}, too small to plan with. "
                    f"Write 0, or scale the trace up to at least {_COUNT_MIN:g}."
                )
        if line.samples:
            counted, sampled = counted + line.count, sampled + line.samples
    reads, writes = builders.values()
    if not reads.lines and not writes.lines:
        raise InvalidInput(f"{path} has no requests. {_EXAMPLE}")
    return Trace(reads.build(), writes.build(), counted / sampled if counted else None, reads.lines)


def _item_numbers(names: list[str | int], items: ItemFile, where: str) -> list[int]:
    try:
        return list(map(items.number_by_name.__getitem__, names))  # type: ignore[arg-type]
    except KeyError:
        tidy = [unicodedata.normalize("NFC", str(name)).strip() for name in names]
    for name in tidy:
        if name not in items.number_by_name:
            raise InvalidInput(f"{where}: {shown(name)} {items.unknown_item}")
    return [items.number_by_name[name] for name in tidy]


def _lines(path: Path, findings: Findings) -> Iterator[tuple[int, _Line]]:
    with open_text(path) as file:
        for number, text in enumerate(iter(lambda: file.readline(LINE_CHARACTERS_MAX), ""), 1):
            if len(text) == LINE_CHARACTERS_MAX:
                raise InvalidInput(f"{place(path, number)} has over {LINE_CHARACTERS_MAX:,} characters.")
            # A JSON array with a request on each line is as good, and joined files repeat their BOM.
            if not (text := text.strip().strip("\ufeff\x1a[],")):
                continue
            try:
                yield number, _decode(text, path, findings)
            except (msgspec.DecodeError, RecursionError) as error:
                raise InvalidInput(f"{place(path, number)}: {error}. {_EXAMPLE}") from None


def _decode(text: str, path: Path, findings: Findings) -> _Line:
    try:
        return _DECODER.decode(text)
    except msgspec.ValidationError:
        written = msgspec.json.decode(text, type=dict[str, Any])
    fields = {}
    for key, value in written.items():
        if (field := _field_named(key)) is None:
            findings.note(f"{path}: the field {shown(key)} means nothing to the planner, and was left out.")
        elif value is not None and value != "":
            fields[field] = value
    return msgspec.convert(fields, _Line, strict=False)


@lru_cache(maxsize=256)
def _field_named(key: str) -> str | None:
    return _FIELD_BY_PLAIN_NAME.get(plain_name(key))
