"""An LP with two costs, kept warm in HiGHS, whose basis tells for which weights it stays optimal."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Backend, Request, Verdict
from pyomo_benders.backends.clock import Clock
from pyomo_benders.methods.frontier.problem import mix
from pyomo_benders.problem.program import Array, Program, row_of_entries

# A value this near a bound, relative to its terms, is at it: a hundred times the tolerance that HiGHS is given.
_AT_BOUND = 100 * tolerances.TIGHTEST
# Primal steps for new costs, and dual steps for new sides.
_OPTIONS = {"simplex_strategy": 0}


class Unproved(Exception):
    """HiGHS gave no answer, or one that does not check out."""


@dataclass(frozen=True)
class Basis:
    """An optimal basis for the weights from `low` to `high`, with the `duals` of each of the two costs.

    `basic` numbers the columns first and then the rows. `activity` has the rows' values.
    """

    low: float
    high: float
    duals: Array
    basic: Array
    activity: Array


class ParametricLp:
    """The matrix is mirrored in three flat arrays, which take new rows much faster than a sparse matrix does."""

    def __init__(self, backend: Backend, program: Program, costs: Array, clock: Clock) -> None:
        self._costs, self._request = np.ascontiguousarray(costs), Request(clock, tight=True)
        self._live = backend.open(replace(program, cost=costs[0]))
        self._highs: Any = self._live.highs  # type: ignore[attr-defined]
        for name in _OPTIONS.keys() - backend.options.keys():
            self._highs.setOptionValue(name, _OPTIONS[name])
        self._weight = 1.0
        self._every = np.arange(program.columns, dtype=np.int32)
        self._row, self._column = row_of_entries(program.matrix), program.matrix.indices.astype(np.intp)
        self._entry = program.matrix.data
        self._lower, self._upper = program.lower, program.upper
        self.row_lower, self.row_upper = program.row_lower, program.row_upper

    def set_row_bounds(self, lower: Array, upper: Array) -> None:
        self.row_lower, self.row_upper = lower, upper
        self._live.set_row_bounds(lower, upper)

    def add_rows(self, matrix: sparse.csr_array, lower: Array) -> None:
        upper = np.full(len(lower), np.inf)
        self._live.add_rows(matrix, lower, upper)
        self._row = np.concatenate([self._row, len(self.row_lower) + row_of_entries(matrix)])
        self._column = np.concatenate([self._column, matrix.indices])
        self._entry = np.concatenate([self._entry, matrix.data])
        self.row_lower, self.row_upper = np.append(self.row_lower, lower), np.append(self.row_upper, upper)

    def keep_rows(self, kept: Array) -> None:
        self._live.keep_rows(kept)
        entries = kept[self._row]
        self._row = (np.cumsum(kept) - 1)[self._row[entries]]
        self._column, self._entry = self._column[entries], self._entry[entries]
        self.row_lower, self.row_upper = self.row_lower[kept], self.row_upper[kept]

    def forget(self) -> None:
        """Drop the basis, which can mislead."""
        self._highs.clearSolver()

    def solve(self, weight: float) -> Array | None:
        """The optimal values, or None if HiGHS finds none."""
        if weight != self._weight:
            self._weight = weight
            self._highs.changeColsCost(len(self._every), self._every, mix(weight, self._costs))
        answer = self._live.solve(self._request)
        if answer.verdict is Verdict.UNFINISHED:
            self._request.clock.check()
            self.forget()
            answer = self._live.solve(self._request)
        return answer.values if answer.verdict is Verdict.OPTIMAL else None

    def basis(self, values: Array) -> Basis:
        """Price the last solution by each cost, and find the weights at which a reduced cost changes sign."""
        columns, rows = len(values), len(self.row_lower)
        basic, duals = self._duals()
        prices = [np.bincount(self._column, self._entry * each[self._row], columns) for each in duals]
        reduced = np.concatenate([self._costs - prices, duals], axis=1)

        terms = self._entry * values[self._column]
        activity = np.bincount(self._row, terms, rows)
        level = np.concatenate([values, activity])
        size = np.concatenate([np.abs(values), np.bincount(self._row, np.abs(terms), rows)])
        room = _AT_BOUND * (1 + size) + tolerances.NOISE * size.max()
        can_rise = level < np.concatenate([self._upper, self.row_upper]) - room
        can_fall = level > np.concatenate([self._lower, self.row_lower]) + room
        # What each possible move adds to each cost. The solution is optimal while no weighted sum is negative.
        moves = np.concatenate([reduced.compress(can_rise, axis=1), -reduced.compress(can_fall, axis=1)], axis=1)
        largest = np.abs(reduced).max(axis=1)
        noise = 10 * tolerances.NOISE + tolerances.LAST_DIGITS * largest
        here = mix(self._weight, moves)
        if not here.min(initial=0.0) >= -(10 * tolerances.TIGHTEST + tolerances.NOISE * mix(self._weight, largest)):
            raise Unproved
        low, high = (self._reach(here, moves[k], noise[k], end) for k, end in ((1, 0.0), (0, 1.0)))
        return Basis(low, high, duals, basic, activity)

    def _reach(self, here: Array, at_end: Array, noise: float, end: float) -> float:
        """How far the weight can go towards 0 or 1 before a move starts to pay."""
        paying = at_end < -noise
        if not paying.any():
            return end
        slack = np.maximum(here[paying], 0.0)
        return self._weight + (end - self._weight) * float((slack / (slack - at_end[paying])).min())

    def _duals(self) -> tuple[Array, Array]:
        columns, rows = len(self._every), len(self.row_lower)
        if not len(self._entry):  # HiGHS settles such an LP without a basis
            return columns + np.arange(rows), np.zeros((2, rows))
        basic = _checked(self._highs.getBasicVariables())
        structural = basic >= 0
        costs = self._costs.take(basic, axis=1, mode="clip") * structural
        duals = np.array([_checked(self._highs.getBasisTransposeSolve(cost)) for cost in costs])
        return np.where(structural, basic, columns - 1 - basic), duals

    def response(self, basis: Basis, shifts: Array) -> Array:
        """How the basic columns and rows move, per unit of each of `shifts` that is added to the rows' values."""
        if not len(self._entry):
            return shifts.T
        solved = np.array([_checked(self._highs.getBasisSolve(shift)) for shift in shifts])
        # HiGHS's variable for a row is minus the row's value.
        return (solved.reshape(shifts.shape) * np.where(basis.basic < len(self._every), -1.0, 1.0)).T


def _checked(reply: tuple[Any, Array]) -> Array:
    status, result = reply
    if status == highspy.HighsStatus.kError:
        raise Unproved
    return result
