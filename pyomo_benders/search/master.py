"""The master problem as a solver holds it: the master's columns, one θ per group, and cuts as rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, Request, Rows, Verdict, solve_without_columns
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, JOINT_CUT, Cuts
from pyomo_benders.problem.program import (
    Array,
    Program,
    has_big_m,
    least_terms,
    rank_within,
    row_maxima,
    row_of_entries,
    scale_rows,
)
from pyomo_benders.problem.rows import from_rows

# In multiples of the unit, beyond what MIP solvers have been seen to hold.
_STEEPEST_ON_INTEGERS, _DEAREST = 1e7, 1e8


@dataclass(frozen=True)
class Layout:
    """Solvers see costs and θ in multiples of `unit`, so that θ is on the scale of the cuts' coefficients.

    θ number k is in multiples of `weights[k]` times that.
    """

    master: Program
    theta_lower: Array
    unit: float
    weights: Array

    @cached_property
    def _units(self) -> Array:
        return self.unit * self.weights

    def program(self, cuts: Cuts) -> Program:
        groups = len(self.theta_lower)
        scaled = replace(self.master, cost=self.master.cost / self.unit, offset=0.0)
        rows = self.rows(cuts)
        with_theta = scaled.with_columns(self.weights, None, self.theta_lower / self._units, np.full(groups, np.inf))
        return with_theta.with_rows(rows.matrix, rows.lower, np.full(len(rows), np.inf))

    def factors(self, cuts: Cuts) -> Array:
        return 1 / np.append(self._units, [self.unit, 1.0])[cuts.group]

    def rows(self, cuts: Cuts) -> Rows:
        factors, joint = self.factors(cuts), cuts.group == JOINT_CUT
        slope, thetas = scale_rows(cuts.slope, -factors), np.where(joint, len(self.theta_lower), cuts.group >= 0)
        lower = cuts.constant * factors
        if len(tiny := np.flatnonzero(np.abs(slope.data) < tolerances.READ_AS_ZERO)):
            tiny = tiny[self._worth(slope, tiny) <= tolerances.SOLVER_DIGITS]
            bounds = (side[slope.indices[tiny]] for side in (self.master.lower, self.master.upper))
            lower = lower + np.bincount(row_of_entries(slope)[tiny], least_terms(-slope.data[tiny], *bounds), len(cuts))
            slope.data[tiny] = 0.0
        row = np.repeat(np.arange(len(cuts)), thetas)
        ends, group = slope.indptr[1:][row], np.where(joint[row], rank_within(row), cuts.group[row])
        entries = np.insert(slope.data, ends, np.where(joint[row], self.weights[group], 1.0))
        columns = np.insert(slope.indices, ends, self.master.columns + group)
        starts = slope.indptr + np.append(0, np.cumsum(thetas))
        return Rows(from_rows(entries, columns, starts, self.master.columns + len(self.theta_lower)), lower)

    def badly_scaled(self, cuts: Cuts) -> Array:
        """A mask of the cuts with coefficients that may mislead a MIP solver: huge, or tiny and yet of some worth."""
        limit = np.where(self.master.integer, _STEEPEST_ON_INTEGERS, tolerances.BADLY_SCALED)[cuts.slope.indices]
        slope = scale_rows(cuts.slope, self.factors(cuts))
        sizes, row = np.abs(slope.data), row_of_entries(slope)
        # In a feasibility cut, a coefficient is tiny beside the largest.
        scale = np.where(cuts.group == FEASIBILITY_CUT, row_maxima(slope, sizes) / tolerances.BADLY_SCALED, 0.0)[row]
        bad, tiny = sizes >= limit, np.flatnonzero(sizes < np.maximum(scale, tolerances.READ_AS_ZERO))
        bad[tiny] = self._worth(slope, tiny) > np.maximum(100 * scale[tiny], tolerances.SOLVER_DIGITS)
        return row_maxima(slope, 1.0 * bad) > 0

    def readable(self, cuts: Cuts) -> Cuts:
        """The optimality cuts, with each slope that a solver would read as zero made 0 or just large enough.

        The cut turns about a bound of that variable, in the direction that makes it weaker. Rounding error leaves such
        slopes, and on a variable without an upper bound they could not be dropped.
        """
        row, column, slope = row_of_entries(cuts.slope), cuts.slope.indices, cuts.slope.data
        least, lower = (2 * tolerances.READ_AS_ZERO / self.factors(cuts))[row], self.master.lower[column]
        pivot, towards = np.where(np.isfinite(lower), (lower, -least), (self.master.upper[column], least))
        tiny = np.flatnonzero((np.abs(slope) < least / 2) & np.isfinite(pivot) & (cuts.group[row] != FEASIBILITY_CUT))
        turned = slope.copy()
        turned[tiny] = np.where(slope[tiny] * towards[tiny] > 0, towards[tiny], 0.0)
        constant = cuts.constant + np.bincount(row[tiny], (slope - turned)[tiny] * pivot[tiny], len(cuts))
        matrix = from_rows(turned, column.copy(), cuts.slope.indptr.copy(), self.master.columns)
        matrix.eliminate_zeros()
        return Cuts(cuts.group, constant, matrix)

    def _worth(self, slope: sparse.csr_array, entries: Array) -> Array:
        """How much these entries can add to their rows over the ranges of their variables."""
        ranges = (self.master.upper - self.master.lower)[slope.indices[entries]]
        return np.abs(slope.data[entries]) * np.where(slope.data[entries] != 0, ranges, 0.0)

    def needs_confirming(self, cuts: Cuts) -> bool:
        """Whether the master with these cuts needs a second solver to confirm its bound."""
        costs = np.abs(self.master.cost).max(initial=0.0) / self.unit
        return bool(self.badly_scaled(cuts).any()) or has_big_m(self.master) or costs >= _DEAREST

    def violated(self, cuts: Cuts, point: Array, theta: Array, tolerance: float) -> Cuts:
        """The cuts that a solver with this relative tolerance would see as violated."""
        factors = self.factors(cuts)
        room = tolerance * np.maximum(1.0, np.abs(cuts.constant) * factors)
        return cuts.take(np.flatnonzero(cuts.violation(point, theta) * factors > room))

    def split(self, values: Array) -> tuple[Array, Array]:
        return values[: self.master.columns], values[self.master.columns :] * self._units

    def value(self, point: Array, theta: Array) -> float:
        """The master's objective."""
        return float(self.master.cost @ point + theta.sum())

    def join(self, point: Array, theta: Array) -> Array:
        return np.concatenate([point, theta / self._units])


class Master:
    """A master that gains and sheds cuts. The first cuts are permanent: they keep it bounded."""

    def __init__(self, layout: Layout, backend: Backend, permanent: Cuts) -> None:
        self.layout, self.backend, self.cuts = layout, backend, permanent
        self._permanent = len(permanent)
        self._idle = np.zeros(len(permanent), int)
        self.reopen()

    def reopen(self) -> None:
        """Forget what the solver knows."""
        program = self.layout.program(self.cuts)
        self._live = self.backend.open(program) if program.columns else None

    def add(self, cuts: Cuts) -> None:
        if len(cuts) and self._live is not None:
            rows = self.layout.rows(cuts)
            self._live.add_rows(rows.matrix, rows.lower, np.full(len(rows), np.inf))
            self.cuts = Cuts.join([self.cuts, cuts])
            self._idle = np.append(self._idle, np.zeros(len(cuts), int))

    def set_bounds(self, lower: Array, upper: Array) -> None:
        self.layout = layout = replace(self.layout, master=replace(self.layout.master, lower=lower, upper=upper))
        if self._live is not None:
            self._live.set_bounds(
                layout.join(lower, layout.theta_lower), layout.join(upper, np.full(len(layout.theta_lower), np.inf))
            )

    def solve(self, request: Request) -> Answer:
        if self._live is None:
            return solve_without_columns(self.layout.master)
        answer = self._live.solve(request)
        if answer.verdict is Verdict.OPTIMAL and answer.values is not None:
            slack = -self.cuts.violation(*self.layout.split(answer.values)) * self.layout.factors(self.cuts)
            self._idle = np.where(slack > 1e-6 * np.maximum(1.0, np.abs(answer.bound)), self._idle + 1, 0)
        return answer

    def purge(self, idle: int, least: int = 1) -> None:
        """Drop the optimality cuts that were slack in the last `idle` solves, if there are at least `least`."""
        kept = (self._idle < idle) | (self.cuts.group == FEASIBILITY_CUT)
        kept[: self._permanent] = True
        if (~kept).sum() >= least and self._live is not None:
            self._live.keep_rows(np.concatenate([np.ones(self.layout.master.rows, bool), kept]))
            self.cuts, self._idle = self.cuts.take(np.flatnonzero(kept)), self._idle[kept]

    def model_duals(self, duals: Array) -> tuple[Array, sparse.csr_array]:
        """The duals of the master's own rows, and one row of multipliers: the cuts' own, weighted by their duals."""
        own, weights = np.split(duals * self.layout.unit, [self.layout.master.rows])
        if self.cuts.multipliers is None:
            return own, sparse.csr_array((1, 0))
        return own, sparse.csr_array((weights * self.layout.factors(self.cuts))[None, :]) @ self.cuts.multipliers
