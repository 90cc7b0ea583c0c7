"""The paper's integer program (section 3), solved by HiGHS.

    δ[x, d]     item x is stored in DC d                   binary
    ρ[r, d]     DC d serves some of read r                 binary
    σ[r, x, d]  the share of x that d sends to read r      from 0 to 1, at most δ and ρ, summing to 1
    t[r]        the latency of r, which is at most its SLO

λ2 is 0, since the straggler term is not linear, and a read is one round. Each read is routed on its own,
where the paper routes an item alike for all the reads of one DC, so the bound holds for both.
"""

from __future__ import annotations

from typing import Final

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from geolayer.errors import InvalidInput, LimitExceeded
from geolayer_coordinator.planner.costs import Costs
from geolayer_coordinator.planner.limits import Caps
from geolayer_coordinator.planner.problem import Floats, Ints, Masks, bit
from geolayer_coordinator.planner.serving import transfer_ms

VARIABLES_MAX: Final = 250_000  # of σ
_GAP_MAX: Final = 1e-3
_FACTOR_MAX: Final = 1e15  # HiGHS rejects larger ones
_INFEASIBLE: Final = 2


class _Program:
    """A sparse program that grows by blocks of variables and of constraints."""

    def __init__(self) -> None:
        self._columns: list[Floats] = []  # blocks of (cost, lowest, highest, is whole)
        self._terms: list[Floats] = []  # blocks of (row, variable, factor)
        self._limits: list[Floats] = []  # blocks of (lowest, highest)

    def variables(self, cost: Floats, low: ArrayLike, high: ArrayLike, *, whole: bool) -> Ints:
        first = sum(block.shape[1] for block in self._columns)
        self._columns.append(_stacked(cost, low, high, whole))
        return first + np.arange(cost.size).reshape(cost.shape)

    def constrain(self, rows: int, low: ArrayLike, high: ArrayLike, *terms: tuple[ArrayLike, ...]) -> None:
        """Each term is (row, variable, factor), with rows counted from 0 in this block."""
        first = sum(block.shape[1] for block in self._limits)
        self._limits.append(_stacked(np.zeros(rows) + np.asarray(low), high))
        self._terms += [_stacked(np.asarray(row) + first, *rest) for row, *rest in terms]

    def solve(self, seconds: float) -> tuple[Floats, float]:
        """The best values found, and a lower bound on the cost."""
        cost, low, high, whole = np.hstack(self._columns)
        (row, variable, factor), limits = np.hstack(self._terms), np.hstack(self._limits)
        matrix = csr_array(
            (factor, (row.astype(int), variable.astype(int))), shape=(limits.shape[1], len(cost))
        )
        if max(np.abs(cost).max(), np.abs(factor).max()) >= _FACTOR_MAX:
            raise LimitExceeded(f"the solver takes costs and sizes below {_FACTOR_MAX:g}. Use auto.")
        result = milp(
            cost,
            integrality=whole.astype(int),
            bounds=Bounds(low, high),
            constraints=LinearConstraint(matrix, limits[0], limits[1]),
            options={"time_limit": seconds, "mip_rel_gap": _GAP_MAX},
        )
        if result.status == _INFEASIBLE:
            raise InvalidInput(
                "no placement keeps all the SLOs, caps and bounds under these residency rules. "
                "The strategy auto does what can be done, and lists what it misses with the reasons."
            )
        if result.x is None or result.mip_dual_bound is None:
            raise LimitExceeded(f"the solver found no placement in {seconds:g} s. Raise --solver-seconds.")
        return result.x, result.mip_dual_bound


def _stacked(*parts: ArrayLike) -> Floats:
    return np.array([part.ravel() for part in np.broadcast_arrays(*parts)], np.float64)


def place_optimally(costs: Costs, caps: Caps) -> tuple[Masks, float]:
    """The best placement found, and a bound on the total cost, with latency priced only if that was set."""
    problem, reads, dcs = costs.problem, costs.problem.reads, np.arange(costs.problem.dcs)
    if (size := len(reads.items) * problem.dcs) > VARIABLES_MAX:
        raise LimitExceeded(
            f"this trace needs {size:,} routing variables, and the strategy optimal takes {VARIABLES_MAX:,}. "
            "Use auto, or a shorter trace."
        )
    items, item_of = np.unique(reads.items, return_inverse=True)
    keeping, at_homes = np.zeros((len(items), problem.dcs)), 0.0
    for dc in range(problem.dcs):
        cost, away = costs.keeping(dc), problem.items.home != dc
        keeping[:, dc], at_homes = (cost * away)[items], at_homes + cost.sum(where=~away)
    writes = problem.writes
    fixed = float(at_homes + writes.count @ (np.diff(writes.starts) * costs.put[writes.origin]))
    if not len(items):
        return problem.homes, fixed

    program = _Program()
    is_home, is_allowed = (masks[items, None] & bit(dcs) != 0 for masks in (problem.homes, problem.allowed))
    stored = program.variables(keeping, is_home, is_allowed, whole=True)
    _route(program, costs, stored[item_of])
    copy_bytes = problem.items.size_bytes[items, None] * ~is_home
    program.constrain(problem.dcs, 0, caps.by_dc, (dcs, stored, copy_bytes))
    program.constrain(1, 0, caps.total, (0, stored, copy_bytes))
    values, bound = program.solve(costs.settings.solver_seconds)
    holders = problem.homes.copy()
    holders[items] |= (values[stored] > 0.5) @ bit(dcs)
    first_dcs = costs.settings.lambda_spread * reads.count.sum(where=np.diff(reads.starts) > 0)
    return holders, float(fixed + bound - first_dcs)


def _route(program: _Program, costs: Costs, stored: Ints) -> None:
    """Add ρ, σ and t. `stored` is δ for each entry of the reads."""
    problem, settings, reads = costs.problem, costs.settings, costs.problem.reads
    rtt_ms, mbps = problem.topology.rtt_ms[reads.origin], problem.topology.mbps[reads.origin]
    size = problem.moved_bytes(reads)[:, None]
    each = costs.get + size * costs.send_per_byte.T[reads.origin[reads.row]]
    spread = np.outer(reads.count, np.full(problem.dcs, settings.lambda_spread))
    serves = program.variables(spread, 0, rtt_ms <= reads.slo_ms[:, None], whole=True)
    sends = program.variables(each * reads.count[reads.row, None], 0, 1, whole=False)
    waits = program.variables(reads.count * (settings.latency_price or 0.0), 0, reads.slo_ms, whole=False)

    entry, cell = np.arange(len(sends))[:, None], np.arange(sends.size).reshape(sends.shape)
    program.constrain(len(sends), 1, 1, (entry, sends, 1))
    for limit in (stored, serves[reads.row]):
        program.constrain(sends.size, -np.inf, 0, (cell, sends, 1), (cell, limit, -1))
    message = np.arange(serves.size).reshape(serves.shape)
    sending = (message[reads.row], sends, transfer_ms(size, mbps[reads.row]))
    program.constrain(
        serves.size, -np.inf, 0, (message, serves, rtt_ms), sending, (message, waits[:, None], -1)
    )
    if settings.mean_ms_max is not None:
        program.constrain(1, 0, settings.mean_ms_max * reads.count.sum(), (0, waits, reads.count))
