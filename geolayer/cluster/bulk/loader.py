"""Runs a load: read, choose homes, stage at every node, and publish in one transaction."""

from __future__ import annotations

import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing, suppress
from typing import Final

import numpy as np

from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.bulk.homes import HomeChooser, HomeOptions, Homes
from geolayer.cluster.bulk.intake import Intake, check_name
from geolayer.cluster.bulk.messages import (
    BEGIN,
    FINISH,
    LOAD_TARGET,
    PUBLISH,
    SEAL,
    STAGE,
    Begin,
    Load,
    Reserved,
)
from geolayer.cluster.bulk.parts import Parts
from geolayer.cluster.bulk.report import LoadReport, OnProgress
from geolayer.cluster.bulk.source import GraphSource
from geolayer.cluster.control import AWAIT_VISIBLE, Timestamp
from geolayer.cluster.items import OUT
from geolayer.errors import Error, InvalidInput, LimitExceeded, OutcomeUnknown
from geolayer.plumbing.rpc import Empty, Remote

ROOT_ENTRIES_MAX: Final = 15_000_000  # 16 bytes each, in one message of at most 256 MiB
_QUICK_CALL_S: Final = 30.0
_LONG_CALL_S: Final = 3600.0
_PARTS_IN_FLIGHT_MAX: Final = 8


def run_load(
    source: GraphSource,
    nodes: Sequence[Remote],
    *,
    homes: HomeOptions | None = None,
    undirected: bool = False,
    findings: Findings | None = None,
    on_progress: OnProgress | None = None,
) -> LoadReport:
    """`nodes` are the client ports of all the DCs, in the topology's order."""
    started_s, findings = time.monotonic(), findings or Findings()
    tell = on_progress or (lambda stage, done, total: None)
    findings.notes += source.notes
    dcs, chooser = _ask_cluster(nodes, homes or HomeOptions())
    with closing(Intake(findings)) as intake:
        intake.read_vertices(
            source.vertices(findings), chooser.stated_homes, _counter(tell, "Reading vertices")
        )
        intake.read_edges(source.edges(findings), _counter(tell, "Reading edges"))
        load = _describe(source, intake)
        tell("Choosing homes", 0, None)
        chosen = chooser.complete(intake, source.homeless)
        _check_publishable(load, intake, chosen, dcs)
        with closing(Parts(intake, chosen, undirected or source.undirected)) as parts:
            edges_by_type = _Delivery(load, nodes, parts, findings, tell).run(intake.edge_count)
    vertices_by_label, vertices_by_dc = _vertex_counts(intake, chosen, dcs)
    return LoadReport(
        source.format,
        sum(vertices_by_dc.values()),
        edges_by_type.total(),
        vertices_by_label,
        dict(sorted(edges_by_type.items())),
        vertices_by_dc,
        dict(findings.skipped_by_cause),
        findings.skipped_examples,
        findings.notes,
        time.monotonic() - started_s,
    )


def _ask_cluster(nodes: Sequence[Remote], options: HomeOptions) -> tuple[tuple[str, ...], HomeChooser]:
    """Also finds a node that is down, or a token that will not do, before the long read."""
    calls = [node.start(LOAD_TARGET, Empty(), _QUICK_CALL_S) for node in nodes]
    targets = [call.result() for call in calls]
    dcs = targets[0].dcs
    if [(target.dcs, target.shard) for target in targets] != [(dcs, shard) for shard in range(len(dcs))]:
        raise InvalidInput(
            f"the addresses given do not lead to {', '.join(dcs)} in turn. Check the topology."
        )
    return dcs, HomeChooser(options, dcs, targets[0].policy)


def _describe(source: GraphSource, intake: Intake) -> Load:
    if not (intake.vertex_count or source.unique_keys or source.indexes):
        raise InvalidInput("the input holds no vertices, so there is nothing to load.")
    unique_keys = tuple(dict.fromkeys((*intake.unique_keys(), *source.unique_keys)))
    indexes = tuple(dict.fromkeys(source.indexes))
    for name in (name for pair in unique_keys + indexes for name in pair):
        check_name(name, "the schema")
    for name, kind, label, key in source.schema_names:
        if (label, key) not in {"index": indexes, "constraint": unique_keys}.get(kind, ()):
            raise InvalidInput(f"the name {name!r} is of no index or unique key in the load. Remove it.")
    return Load(uuid.uuid4().hex, unique_keys, indexes, source.schema_names)


def _check_publishable(load: Load, intake: Intake, homes: Homes, dcs: Sequence[str]) -> None:
    """A vertex is listed once, and once more for each of its labels and indexes."""
    indexed = Counter(label for label, _ in load.unique_keys + load.indexes)
    by_set = np.array([1 + sum(1 + indexed[label] for label in labels) for labels in intake.label_sets])
    entries = np.bincount(homes, by_set[intake.label_codes], len(dcs))
    if entries.max() > ROOT_ENTRIES_MAX:
        raise LimitExceeded(
            f"{dcs[int(entries.argmax())]} would get {entries.max():,.0f} entries for labels and indexes, "
            f"and one load gives a DC at most {ROOT_ENTRIES_MAX:,}. Spread the vertices over more DCs."
        )


def _counter(tell: OnProgress, stage: str, total: int | None = None) -> Callable[[int], None]:
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        tell(stage, done, total)

    advance(0)
    return advance


def _vertex_counts(intake: Intake, homes: Homes, dcs: Sequence[str]) -> tuple[dict[str, int], dict[str, int]]:
    by_label: Counter[str] = Counter()
    by_set = np.bincount(intake.label_codes[intake.kept], minlength=len(intake.label_sets))
    for labels, count in zip(intake.label_sets, by_set.tolist(), strict=True):
        by_label.update(dict.fromkeys(labels, count))
    by_dc = np.bincount(homes[intake.kept], minlength=len(dcs)).tolist()
    return dict(sorted((+by_label).items())), dict(zip(dcs, by_dc, strict=True))


class _Delivery:
    """The steps of geolayer.cluster.bulk.messages."""

    def __init__(
        self, load: Load, nodes: Sequence[Remote], parts: Parts, findings: Findings, tell: OnProgress
    ) -> None:
        self._load, self._nodes, self._parts, self._findings, self._tell = load, nodes, parts, findings, tell

    def run(self, edge_count: int) -> Counter[str]:
        with ExitStack() as open_calls:
            try:
                reserved = self._begin(open_calls)
                self._parts.distribute(reserved, _counter(self._tell, "Sorting edges", edge_count))
                edges_by_type = self._stage()
                self._tell("Publishing", 0, None)
                for call in [node.start(SEAL, self._load, _LONG_CALL_S) for node in self._nodes]:
                    call.result()
            except BaseException:
                self._finish()
                raise
            ts = self._publish()
        self._await_visible(ts)
        return edges_by_type

    def _begin(self, open_calls: ExitStack) -> list[Reserved]:
        streams = []
        for shard, node in enumerate(self._nodes):
            edges = 0 if shard else self._parts.edge_ids_needed
            stream = node.stream(BEGIN, Begin(self._load, self._parts.vertices_by_kind(shard), edges), None)
            open_calls.callback(stream.cancel)
            streams.append(iter(stream))
        self._replies = streams  # dropping them would end the calls, and so the load
        return [next(replies) for replies in streams]

    def _stage(self) -> Counter[str]:
        homes, edges_by_type = self._parts.homes, Counter[str]()
        advance = _counter(self._tell, "Sending", len(homes))
        waiting: set[Future[Empty]] = set()

        def wait_until(left: int) -> None:
            while len(waiting) > left:
                for call in wait(waiting, return_when=FIRST_COMPLETED).done:
                    waiting.remove(call)
                    call.result()
                    advance(1)

        # Take the homes in turn, so that all of them work at once.
        for number in sorted(range(len(homes)), key=lambda number: number - homes.index(homes[number])):
            part = self._parts.build(number, self._load.id)
            sizes = np.bincount(part.list_facets, part.list_sizes, len(part.facets)).tolist()
            for facet, size in zip(part.facets, sizes, strict=True):
                if facet.startswith(OUT) and size:
                    edges_by_type[facet[1:]] += int(size)
            wait_until(_PARTS_IN_FLIGHT_MAX - 1)
            waiting.add(self._nodes[homes[number]].start(STAGE, part, _LONG_CALL_S))
        wait_until(0)
        return edges_by_type

    def _publish(self) -> int:
        try:
            ts = self._nodes[0].call(PUBLISH, self._load, _LONG_CALL_S).ts
        except (Error, KeyboardInterrupt) as failure:
            outcomes = self._finish()
            if not outcomes:
                raise OutcomeUnknown(
                    f"the load was being published when contact was lost ({str(failure) or 'Ctrl-C'}). It is "
                    "either whole or absent: count its vertices once the cluster is back."
                ) from None
            if not (ts := max(outcomes)):
                raise
        return ts

    def _finish(self) -> list[int]:
        """The outcomes that nodes report. One that cannot be reached finishes by itself."""
        outcomes = []
        for call in [node.start(FINISH, self._load, _QUICK_CALL_S) for node in self._nodes]:
            with suppress(Error):
                outcomes.append(call.result().ts)
        return outcomes

    def _await_visible(self, ts: int) -> None:
        calls = [node.start(AWAIT_VISIBLE, Timestamp(ts), _LONG_CALL_S) for node in self._nodes]
        for node, call in zip(self._nodes, calls, strict=True):
            try:
                call.result()
            except Error as error:
                self._findings.note(f"The load is stored, but {node.dc} may not show it yet: {error}")
