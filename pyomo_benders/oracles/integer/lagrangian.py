"""Strengthened and Lagrangian cuts for one integer subproblem, at any point x̂ of the master's relaxation.

For any slope s, the least  cost·y − s·z  over the subproblem with its linking variables z set free is the constant of a
valid cut. A strengthened cut takes s from the LP's cut (Zou, Ahmed and Sun). A Lagrangian cut searches for s in the
span of recent such slopes g, as Chen and Luedtke do: it maximizes

    min_(z, y) [π₀·(cost·y − θ̂) + Σ β_i·g_i·(x̂ − z)]   subject to   π₀ + ‖β‖₁ ≤ 1,

and takes s = Σ β_i·g_i / π₀. The minimum is estimated over the stored solutions, by a small LP. Only a slope that
this estimate leaves in hope costs a MIP, whose dual bound is the cut's constant and whose solutions join the store.
"""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy import sparse

from pyomo_benders.backends.base import Request
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.highs import Highs
from pyomo_benders.oracles.base import Effort
from pyomo_benders.oracles.integer.subproblem import Cut, Subproblem
from pyomo_benders.problem.program import Array, Program

# The recent slopes that span the search, and the solutions and cuts that are stored.
_SLOPES, _SOLUTIONS, _CUTS = 10, 300, 30
# The search ends once its best cut has this share of the violation that is still in hope.
_ENOUGH = 0.5
# The least π₀, which keeps a cut from being much steeper than the LP's.
_LEAST_WEIGHT = 0.02
# The nodes of each MIP. Its dual bound gives a valid cut wherever it stops.
_NODES = 50


class LagrangianCuts:
    """The slopes, solutions and cuts of one subproblem. `mips` counts the MIPs that were solved for them."""

    def __init__(self, subproblem: Subproblem) -> None:
        self.subproblem, self.mips = subproblem, 0
        self._slopes: deque[Array] = deque(maxlen=_SLOPES)
        self._cuts: deque[Cut] = deque(maxlen=_CUTS)
        self._links, self._costs = np.zeros((0, len(subproblem.links))), np.zeros(0)

    def note_slope(self, slope: Array) -> None:
        if slope.any() and not any(np.array_equal(slope, known) for known in self._slopes):
            self._slopes.append(slope)

    def note_solutions(self, links: Array, costs: Array) -> None:
        self._links = np.vstack([self._links, links])[-_SOLUTIONS:]
        self._costs = np.append(self._costs, costs)[-_SOLUTIONS:]

    def best_known(self, point: Array, cut: Cut) -> Cut:
        """The highest at the point among this cut and the stored ones."""
        return max([cut, *self._cuts], key=lambda own: own.at(point))

    def separate(self, point: Array, cut: Cut, effort: Effort, clock: Clock) -> Cut:
        """A cut that is no lower at the point than the LP's `cut`. The first slope tried is that one's."""
        if not self.subproblem.program.integer.any():
            return cut
        self.note_slope(cut.slope)
        best = self.best_known(point, cut)
        theta, slope, weight, violation, end = best.at(point), cut.slope, 0.5, 0.0, self.mips + effort.mips
        while self.mips < end:
            hoped = (self._costs + (point - self._links) @ slope).min(initial=np.inf) - theta
            if hoped > effort.least and violation < _ENOUGH * weight * hoped:
                freed = self.subproblem.solve_freed(slope, Request(clock, abs_gap=effort.least / 2, nodes=_NODES))
                self.mips += 1
                self.note_solutions(freed.links, freed.costs)
                if (gain := weight * (freed.bound + slope @ point - theta)) > violation:
                    best, violation = Cut(freed.bound, slope), gain
                if not len(freed.costs):  # as when the slope lets an unbounded link run off
                    break
            elif slope is not cut.slope:
                break
            if effort.mips == 1:
                break
            slope, weight = self._proposal(point, theta, clock)
        if violation:
            self._cuts.append(best)
        return best

    def _proposal(self, point: Array, theta: float, clock: Clock) -> tuple[Array, float]:
        """The best slope and π₀ against the stored solutions. The LP's columns are π₀, β⁺, β⁻ and the minimum."""
        basis = np.reshape(self._slopes, (len(self._slopes), len(point)))
        terms = (point - self._links) @ basis.T
        terms = np.column_stack([self._costs - theta, terms, -terms])
        count, width = terms.shape
        terms /= np.abs(terms).max() or 1.0
        matrix = np.block([[-terms, np.ones((count, 1))], [np.ones((1, width)), np.zeros((1, 1))]])
        lower = np.concatenate([[_LEAST_WEIGHT], np.zeros(width - 1), [-np.inf]])
        sides = np.full(count + 1, -np.inf), np.append(np.zeros(count), 1.0)
        cost, upper = np.append(np.zeros(width), -1.0), np.ones(width + 1)
        program = Program(cost, sparse.csr_array(matrix), *sides, lower, upper, np.zeros(width + 1, bool))
        values = Highs("highs", "lp_solver", {"presolve": "off"}).solve(program, Request(clock)).values
        if values is None:
            return np.zeros(len(point)), 1.0
        weight = max(float(values[0]), _LEAST_WEIGHT)
        return np.subtract(*values[1:-1].reshape(2, len(basis))) @ basis / weight, weight
