"""The requests that `auto` expects, in the form that it optimises.

Items that the log cannot tell apart are one *bundle*, so the work follows the log and not the graph.
A read expected to recur needs its own bundles. A read not seen yet is modelled on one that was seen once:
it needs that read's well-known bundles, and in place of the others it draws from their *pools*, the
rarely read items of one group and home. A pool is placed like a bundle. A DC that has it claims to cover
it, and pays for each member that it lacks by the chance that a draw hits that member.

An item created during the log stands for those to come, which a DC gets only by holding their whole group.
So a read needs, in its place, a *rule*: a pool with no members that is tied to every bundle of the group.
"""

from __future__ import annotations

from dataclasses import dataclass

from scipy.sparse import csr_array

from geolayer.cluster.topology import Topology
from geolayer_coordinator.planner.problem import Floats, Ints, Masks, Requests, has


@dataclass(frozen=True)
class Demand:
    """*Units* are the bundles followed by the pools. Money is in micro-dollars for the window."""

    topology: Topology
    homes: Masks  # by unit
    allowed: Masks  # by unit
    current: Masks | None  # by bundle
    size_bytes: Floats  # by bundle
    pool: Ints  # by bundle, counting from 0
    rule_ties: Ints  # two rows: a rule's unit, and a bundle that it needs
    keeping: Floats  # [dc, bundle]: storage, writes and moving, less the transfers that a copy saves
    lone_reads: Floats  # [dc, bundle]: a sprinkling of reads unlike any in the log
    draw_chance: Floats  # [dc, bundle]: that a draw from its pool at that DC hits it

    reads: Requests  # over units; the count is how often each is expected
    draws: csr_array  # [read, pool]
    rounds: Floats  # by read: WAN rounds that it takes unless it is local
    slo_level: Ints  # by read: the furthest DC that meets its SLO, as a rank by RTT from its origin
    promised: Ints  # the reads whose SLO must be met: those of the log
    spread_first: float  # association cost of needing one remote DC
    spread_further: float  # and of reaching one rank further

    @property
    def dcs(self) -> int:
        return len(self.topology)

    @property
    def bundles(self) -> int:
        return len(self.pool)

    @property
    def pools(self) -> int:
        return len(self.homes) - self.bundles

    def copied_bytes(self, holders: Masks, dc: int) -> float:
        return float(self.size_bytes @ has((holders & ~self.homes)[: self.bundles], dc))
