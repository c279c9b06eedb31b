"""One master for all weights, with a θ for each objective and group, tied to the master's columns by weighted cuts."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Backend
from pyomo_benders.backends.clock import Clock
from pyomo_benders.cuts.conditioning import conditioned
from pyomo_benders.methods.frontier.parametric import ParametricLp, Unproved
from pyomo_benders.methods.frontier.problem import BiObjective, Certificate
from pyomo_benders.methods.frontier.recourse import Recourse
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.program import Array, row_of_entries
from pyomo_benders.search.settings import Outcome

# A cut's row is scaled down until its terms sum to this, so that HiGHS's tolerance stays above their rounding error.
_ROW_SIZE = 1e4
# HiGHS is sure to see a violation of this size.
_VISIBLE = 3 * tolerances.TIGHTEST
# A solution that moves by no more than this share has not moved.
_STILL = 10 * tolerances.LAST_DIGITS
# Cuts are purged once in so many weights, if they are slack by more than this, which no binding one is.
_PERIOD, _SLACK = 15, 1e-3
# A cut stays if its slack fell to this share since the last purge.
_APPROACH = 0.97
# New cuts pass through dense arrays of at most this many numbers.
_DENSE = 1_000_000


class WeightedMaster:
    """The columns are x, then θ¹ of each group, then θ² of each group."""

    def __init__(self, problem: BiObjective, ends: list[Outcome], backend: Backend, clock: Clock) -> None:
        """`ends` are the optima of the first and of the second objective alone."""
        self._problem, self._clock = problem, clock
        group = np.zeros(0, int) if ends[0].groups is None else ends[0].groups
        with clock.charge("set-up"):
            self._recourse = Recourse(problem, group, backend, clock)
        self._groups = groups = len(self._recourse.low)
        self.optimality_cuts = self.feasibility_cuts = 0

        free = np.full(2 * groups, np.inf)
        program = problem.master.with_columns(np.zeros(2 * groups), None, -free, free)
        costs = np.hstack([problem.master_costs, np.repeat(np.eye(2), groups, axis=1)])
        if groups:
            # Neither objective can pass its proven bound. That keeps the master bounded whichever cuts it has.
            bounds = np.array([end.bound for end in ends]) - problem.offsets
            program = program.with_rows(sparse.csr_array(costs), bounds - 0.1 * np.abs(bounds) - 1, free[:2])
        self._lp = ParametricLp(backend, program, costs, clock)
        self._permanent, self._solved = program.rows, 0
        self._slack = np.zeros(0)  # of each cut, at the last purge
        for weight, end in zip((1.0, 0.0), ends, strict=True):
            same_groups = end.groups is not None and np.array_equal(end.groups, group)
            if same_groups and end.cuts is not None and end.values is not None:
                self._adopt(end.cuts, weight, end.values[: problem.master.columns])

    def solve(self, weight: float) -> Certificate:
        """Add cuts until the subproblems confirm the master's solution. Raise Unproved if they cannot."""
        master, recourse, previous = self._problem.master, self._recourse, None
        while True:
            self._clock.check()
            values = self._optimum(weight)
            if previous is not None and (np.abs(values - previous) <= _STILL * (1 + np.abs(values))).all():
                raise Unproved  # HiGHS does not see the new cuts
            previous, point = values, np.clip(values[: master.columns], master.lower, master.upper)
            with self._clock.charge("subproblems"):
                refusals = recourse.evaluate(point, weight)
            if refusals is not None:
                self._adopt(conditioned(refusals, master, np.zeros(0), point), weight, point)
                self.feasibility_cuts += len(refusals)
            elif not self._separate(point, values[master.columns :].reshape(2, -1)):
                break
        with self._clock.charge("master"):
            basis = self._lp.basis(values)
            self._purge(basis.activity)
        whole = self._problem.whole
        solution = np.clip(np.concatenate([point, recourse.values]), whole.lower, whole.upper)
        if len(whole.violated_rows(solution)):
            raise Unproved
        # Between these weights no basis changes, and each group's θ meets its cost at both of them.
        low, high = recourse.low.max(initial=basis.low), recourse.high.min(initial=basis.high)
        return self._problem.certificate(solution, float(low), float(high))

    def _optimum(self, weight: float) -> Array:
        with self._clock.charge("master"):
            values = self._lp.solve(weight)
            if values is None:
                self._lp.forget()
                values = self._lp.solve(weight)
        if values is None:
            raise Unproved
        return values

    def _separate(self, point: Array, theta: Array) -> bool:
        """Add the violated cuts among those at the two breakpoints around each group's weight."""
        recourse = self._recourse
        weights = np.array([recourse.low, recourse.high])
        short = recourse.costs - theta
        violation = weights * short[0] + (1 - weights) * short[1]
        violation[1, recourse.low == recourse.high] = 0.0
        end, group = np.nonzero(violation > _VISIBLE)
        if not len(group):
            return False
        weight = weights[end, group]
        slope = weight[:, None] * recourse.slopes[0, group] + (1 - weight[:, None]) * recourse.slopes[1, group]
        value = weight * recourse.costs[0, group] + (1 - weight) * recourse.costs[1, group]
        scale = _row_scale(np.abs(value) + np.abs(slope) @ np.abs(point))
        seen = np.flatnonzero(violation[end, group] * scale > _VISIBLE)
        if not len(seen):
            return False
        shares = np.array([weight, 1 - weight])[:, seen]
        self._add(slope[seen], (value - slope @ point)[seen], group[seen], shares, scale[seen])
        self.optimality_cuts += len(seen)
        return True

    def _adopt(self, cuts: Cuts, weight: float, point: Array) -> None:
        """Add cuts that the engine made at one weight, near a point."""
        cuts = cuts.take(np.flatnonzero(np.isfinite(cuts.constant)))
        if not len(cuts):
            return
        terms = np.abs(cuts.slope.data * point[cuts.slope.indices])
        scale = _row_scale(np.abs(cuts.constant) + np.bincount(row_of_entries(cuts.slope), terms, len(cuts)))
        shares = np.outer([weight, 1 - weight], cuts.group != FEASIBILITY_CUT)
        group, most = np.maximum(cuts.group, 0), 1 + _DENSE // (1 + len(point))
        for some in (slice(start, start + most) for start in range(0, len(cuts), most)):
            self._add(cuts.slope[some].toarray(), cuts.constant[some], group[some], shares[:, some], scale[some])

    def _add(self, slope: Array, constant: Array, group: Array, shares: Array, scale: Array) -> None:
        """Add the rows  shares·θ[group] − slope·x ≥ constant,  each times its scale."""
        count, columns = slope.shape
        entries = np.hstack([-slope, shares.T]) * scale[:, None]
        row, place = np.nonzero(np.abs(entries) > tolerances.LAST_DIGITS * np.abs(entries).max(axis=1, keepdims=True))
        column = np.where(place < columns, place, columns + (place - columns) * self._groups + group[row])
        arrays = (entries[row, place], column, np.searchsorted(row, np.arange(count + 1)))
        self._lp.add_rows(sparse.csr_array(arrays, shape=(count, columns + 2 * self._groups)), constant * scale)
        self._slack = np.append(self._slack, np.full(count, np.inf))

    def _purge(self, activity: Array) -> None:
        """Now and then, drop the cuts that the solutions move away from. Those that they approach lie ahead."""
        self._solved += 1
        if self._solved % _PERIOD:
            return
        slack = (activity - self._lp.row_lower)[self._permanent :]
        kept = slack <= np.maximum(_APPROACH * self._slack, _SLACK)
        self._lp.keep_rows(np.concatenate([np.ones(self._permanent, bool), kept]))
        self._slack = slack[kept]


def _row_scale(size: Array) -> Array:
    return _ROW_SIZE / np.maximum(size, _ROW_SIZE)
