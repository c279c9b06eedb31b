"""Lift-and-project: replace each sample's mixed-integer worst case by a convex relaxation, and dualize that.

The result is one convex problem in x, α, γ and the relaxations' multipliers, whose optimum is an upper bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_benders.backends.base import Verdict
from pyomo_benders.backends.clock import Status, Stop
from pyomo_benders.methods.robust.conic import Conic, selector, spread, with_constants
from pyomo_benders.methods.robust.duals import binaries_of, distance_of, within
from pyomo_benders.methods.robust.generation import Study, infeasibility
from pyomo_benders.methods.robust.master import alone, with_price
from pyomo_benders.methods.robust.zero_one import Outcome, ZeroOneSearch
from pyomo_benders.problem.program import Array, Program

# A problem that is unbounded is tried this many times more, with this many times the penalty.
_RETRIES, _LEAP = 3, 100.0


@dataclass(frozen=True)
class Relaxation:
    """The v with  equal·v = 0,  nonnegative·v ≥ 0  and  cones·v  in cones. Column `one` is the constant 1."""

    equal: sparse.csr_array
    nonnegative: sparse.csr_array
    cones: sparse.csr_array
    sizes: tuple[int, ...]
    one: int

    @staticmethod
    def of(conic: Conic) -> Relaxation:
        program, (sides, exist) = conic.program, conic.sides()
        same = np.append(program.row_lower == program.row_upper, program.lower == program.upper)
        equal, cones = sides[np.flatnonzero(same)], with_constants(conic.cones, conic.shift)
        return Relaxation(equal, sides[exist & ~np.tile(same, 2)], cones, conic.sizes, program.columns)

    def lifted(self, n: int) -> Relaxation:
        """Level 1 of Lovász and Schrijver: every row times ξ[j] and times 1 − ξ[j], with a variable for each product."""
        width = self.one + 1
        # The column of each product. ξ[j]·ξ[j] and ξ[j]·1 are ξ[j], and ξ[j]·ξ[k] is ξ[k]·ξ[j].
        columns = width + np.arange(n * width).reshape(n, width)
        columns[:, :n] = np.minimum(columns[:, :n], columns[:, :n].T)
        columns[range(n), range(n)] = columns[:, self.one] = np.arange(n)
        used, columns = np.unique(np.vstack([np.arange(width), columns]), return_inverse=True)
        plain, *products = columns.reshape(n + 1, width)

        def both_ways(matrix: sparse.csr_array) -> sparse.csr_array:
            whole, times = spread(matrix, plain, len(used)), [spread(matrix, own, len(used)) for own in products]
            return sparse.vstack([*times, *(whole - own for own in times)], format="csr")

        equal = sparse.vstack([spread(self.equal, own, len(used)) for own in (plain, *products)], format="csr")
        return Relaxation(equal, both_ways(self.nonnegative), both_ways(self.cones), self.sizes * (2 * n), self.one)

    def multipliers(self) -> Conic:
        """A column for each row, and for each variable a row that says that their combination of it is 0."""
        matrix = sparse.csr_array(sparse.vstack([self.equal, self.nonnegative, self.cones]).T)
        matrix.eliminate_zeros()
        rows, columns = matrix.shape
        start, stop = self.equal.shape[0], columns - self.cones.shape[0]
        lower, zeros = np.full(columns, -np.inf), np.zeros(rows)
        lower[start:stop] = 0.0
        program = Program(np.zeros(columns), matrix, zeros, zeros, lower, np.full(columns, np.inf), lower > 0)
        return Conic(program, selector(np.arange(stop, columns), columns), np.zeros(columns - stop), self.sizes)


def convexified(first: Conic, search: ZeroOneSearch, level: int) -> tuple[Conic, float]:
    """The problem, whose columns start with x, α and γ, and the unit of α·distance and γ.

    For each sample, the multipliers combine the rows into  γ + α·distance − the recourse's bound,  which is then ≥ 0.
    """
    ball, price, blocks, links, sides = search.ball, first.program.columns, [], [], []
    head = price + 1 + len(ball.weights)
    for n, flips in enumerate(search.flips):
        dual = search.penalty.dual(binaries_of(flips))
        relaxation = Relaxation.of(within(dual.conic, search.support, flips))
        blocks.append((relaxation.lifted(search.support.n) if level else relaxation).multipliers())
        rows, one = blocks[-1].program.rows, relaxation.one
        coefficients, constant = distance_of(flips)
        gain = sparse.coo_array(dual.gain / dual.unit)
        in_x = gain.col < gain.shape[1] - 1
        row = np.concatenate([gain.row[in_x], np.arange(len(coefficients)), [one, one]])
        column = np.concatenate([gain.col[in_x], np.full(len(coefficients) + 1, price), [price + 1 + n]])
        entries = np.concatenate([gain.data[in_x], -np.append(coefficients, constant) / ball.unit, [-1.0]])
        links.append(sparse.csr_array((entries, (row, column)), (rows, head)))
        sides.append(-np.bincount(gain.row[~in_x], gain.data[~in_x], rows))
    joined = Conic.side_by_side([first, *blocks])
    own = joined.program.columns - price
    cost, lower, upper, integer = with_price(first, ball, dual.unit, own)
    lower[head:] = joined.program.lower[price:]
    whole = joined.merged(np.append(np.arange(price), head + np.arange(own)), cost, lower, upper, integer)
    linking = sparse.csr_array(sparse.vstack([sparse.csr_array((first.program.rows, head)), *links]))
    matrix = whole.program.matrix + spread(linking, np.arange(head), len(cost))
    row_lower, row_upper = (
        np.concatenate([side, *sides]) for side in (first.program.row_lower, first.program.row_upper)
    )
    return whole.changed(matrix=matrix, row_lower=row_lower, row_upper=row_upper), dual.unit


class LiftAndProject:
    """Level 1 follows level 0, so that its bound is no worse even if the penalty is raised in between."""

    def __init__(self, study: Study, search: ZeroOneSearch) -> None:
        self._study, self._search = study, search
        # The first stage, with the rows of each outcome that it has been found to leave infeasible.
        self._first = study.first
        self._served: list[Outcome] = []
        self._blamed = search.ball.samples
        self._retries = _RETRIES

    def run(self) -> None:
        progress = self._study.progress
        for level in range(self._study.settings.level + 1):
            done = False
            while not done:
                progress.check_limits()
                done = self._attempt(level)
                progress.end_iteration(f"lift {level}")

    def _attempt(self, level: int) -> bool:
        """False if the problem had to be changed."""
        study, search, solvers = self._study, self._search, self._study.solvers
        with solvers.clock.charge("master"):
            conic, unit = convexified(self._first, search, level)
            answer = solvers.finished(conic, "the lifted problem", rel_gap=study.progress.rel_gap, large=True)
        if answer.verdict is Verdict.NO_OPTIMUM or answer.values is None:
            self._without_optimum(conic)
            return False
        point, start = (
            study.first.program.snap(answer.values[: study.first.program.columns]),
            self._first.program.columns,
        )
        price = max(0.0, answer.values[start] * unit / search.ball.unit)
        levels: Array = answer.values[start + 1 :][: len(search.flips)] * unit
        visit, before = study.visit(point), search.penalty.largest
        visit.evaluate(search.ball.samples)
        with solvers.clock.charge("search"):
            valid = not visit.infeasible and (search.penalty.exact_at(point) or search.verify(visit, price, levels))
        if valid:
            study.offer(point, max(price * search.ball.radius + search.ball.weights @ levels, visit.worst.expectation))
        elif visit.infeasible:
            self._serve(visit.infeasible)
        elif search.penalty.largest == before:
            self._retry(Status.STALLED)
        return valid

    def _serve(self, outcomes: list[Outcome]) -> None:
        self._blamed = [xi for xi in outcomes if xi not in self._served]
        if not self._blamed:
            raise Stop(Status.STALLED)
        self._served += self._blamed
        for xi in self._blamed:
            self._first = alone(self._first, self._study.scenarios.recourse(xi), costless=True)

    def _retry(self, otherwise: Status, factor: float = 2.0) -> None:
        if not self._retries or not math.isfinite(self._search.penalty.largest):
            raise Stop(otherwise)
        self._retries -= 1
        self._search.penalty.multiply(factor)

    def _without_optimum(self, conic: Conic) -> None:
        study = self._study
        anywhere = study.solvers.any_point(conic, "the lifted problem")
        if anywhere is None:
            raise infeasibility(study, [*self._blamed, *self._search.ball.samples])
        point = study.first.program.snap(anywhere[: study.first.program.columns])
        study.visit(point).evaluate(self._search.ball.samples)  # raises if the recourse is unbounded
        self._retry(Status.UNBOUNDED, _LEAP)
