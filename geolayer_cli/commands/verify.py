"""`geolayer verify`: checks a running cluster's data against itself."""

from __future__ import annotations

import dataclasses
from collections import Counter
from contextlib import ExitStack
from typing import Final

import click
import numpy as np

from geolayer.cluster.control import Timestamp
from geolayer.errors import Error
from geolayer.plumbing.rpc import Empty, Remote
from geolayer_cli.output import json_option, messages, print_json, results
from geolayer_cli.target import Target, with_target
from geolayer_node.upkeep.messages import AUDIT, DRILL, MOMENT, Drill

_BUCKETS_EXPLAINED_MAX: Final = 20


@dataclasses.dataclass(frozen=True)
class Findings:
    vertices: int
    edges: int
    copies: int
    problems: list[str]  # the first of them


@click.command()
@with_target
@click.option("--timeout", default=600.0, type=click.FloatRange(1), show_default=True, help="In seconds.")
@json_option
def verify(target: Target, timeout: float, as_json: bool) -> None:
    """Compare copies with their homes, each edge's two halves, and indexes with records."""
    with messages.status("Verifying"):
        findings = verify_cluster(target, timeout)
    if as_json:
        print_json({"clean": not findings.problems, **dataclasses.asdict(findings)})
    else:
        for problem in findings.problems:
            results.print(problem, soft_wrap=True)
        click.echo(
            "Checked {vertices:,} vertices, {edges:,} edges and {copies:,} copies.".format(**vars(findings))
        )
    if findings.problems:
        raise Error("the data is inconsistent. See 'When verify finds a fault' in docs/consistency.md.")


def verify_cluster(target: Target, timeout_s: float) -> Findings:
    with ExitStack() as stack:
        nodes = [stack.enter_context(target.node(dc)) for dc in target.topology.names]
        ts = nodes[0].call(MOMENT, Empty(), timeout_s).ts
        audits = [call.result() for call in [node.start(AUDIT, Timestamp(ts), timeout_s) for node in nodes]]
        unbalanced = np.flatnonzero(np.sum([audit.bucket_sums for audit in audits], axis=0, dtype=np.uint64))
        problems = [problem for audit in audits for problem in audit.problems]
        if len(unbalanced):
            problems += _explain(nodes, Drill(ts, unbalanced[:_BUCKETS_EXPLAINED_MAX].tolist()), timeout_s)
    vertices, edges, copies = (
        sum(getattr(each, name) for each in audits) for name in ("vertices", "edges", "copies")
    )
    return Findings(vertices, edges, copies, problems)


def _explain(nodes: list[Remote], drill: Drill, timeout_s: float) -> list[str]:
    calls = [node.start(DRILL, drill, timeout_s) for node in nodes]
    statements = [each for call in calls for each in call.result().statements]
    balance: Counter[int] = Counter()
    for statement in statements:
        balance[statement.hashed] += statement.sign
    return sorted({each.complaint for each in statements if balance[each.hashed] * each.sign > 0})
