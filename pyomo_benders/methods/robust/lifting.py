"""Lift-and-project: replace each sample's mixed-integer worst case by a convex relaxation, and dualize that.

The result is one convex problem in x, α, γ and the relaxations' multipliers, whose optimum is an upper bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Verdict
from pyomo_benders.backends.clock import Status, Stop
from pyomo_benders.methods.robust.conic import Conic, selector, spread, with_constants
from pyomo_benders.methods.robust.duals import binaries_of, distance_of, within
from pyomo_benders.methods.robust.generation import Study, infeasibility
from pyomo_benders.methods.robust.master import alone, with_price
from pyomo_benders.methods.robust.zero_one import Outcome, ZeroOneSearch
from pyomo_benders.problem.program import Array, Program

# A problem that is unbounded is tried this many times more, with this many times the penalty.
_RETRIES, _LEAP = 3, 100.0
# Level 1 lifts all components at once if that makes no more coefficients than this.
_SMALL = 30_000
# Otherwise it ends once this many rounds together gain less than the gap.
_PATIENCE = 2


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

    def lifted(self, chosen: Array) -> Relaxation:
        """Level 1 of Lovász and Schrijver: every row times ξ[j] and times 1 − ξ[j], for each of the chosen j."""
        width, count = self.one + 1, len(chosen)
        if not count:
            return self
        # The column of each product. ξ[j]·ξ[j] and ξ[j]·1 are ξ[j], and ξ[j]·ξ[k] is ξ[k]·ξ[j].
        columns = width + np.arange(count * width).reshape(count, width)
        columns[:, chosen] = np.minimum(columns[:, chosen], columns[:, chosen].T)
        columns[range(count), chosen] = columns[:, self.one] = chosen
        used, columns = np.unique(np.vstack([np.arange(width), columns]), return_inverse=True)
        plain, *products = columns.reshape(count + 1, width)

        def both_ways(matrix: sparse.csr_array) -> sparse.csr_array:
            whole, times = spread(matrix, plain, len(used)), [spread(matrix, own, len(used)) for own in products]
            return sparse.vstack([*times, *(whole - own for own in times)], format="csr")

        equal = sparse.vstack([spread(self.equal, own, len(used)) for own in (plain, *products)], format="csr")
        return Relaxation(equal, both_ways(self.nonnegative), both_ways(self.cones), self.sizes * (2 * count), self.one)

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


@dataclass(frozen=True)
class Convexified:
    """Its columns start with x, α and γ, and α·distance and γ are in multiples of `unit`.

    The duals of the rows `outcomes[n]` are the relaxed worst ξ of sample n, and then 1, times a common factor.
    """

    conic: Conic
    unit: float
    outcomes: list[Array]


def convexified(first: Conic, search: ZeroOneSearch, lifted: Array) -> Convexified:
    """`lifted` marks components for each sample.

    A sample's multipliers combine the rows into  γ + α·distance − the recourse's bound,  which is then never negative.
    """
    ball, price, blocks, links, sides, outcomes = search.ball, first.program.columns, [], [], [], []
    head, start = price + 1 + len(ball.weights), first.program.rows
    for n, flips in enumerate(search.flips):
        dual = search.penalty.dual(binaries_of(flips))
        relaxation = Relaxation.of(within(dual.conic, search.support, flips))
        blocks.append(relaxation.lifted(np.flatnonzero(lifted[n])).multipliers())
        rows, one = blocks[-1].program.rows, relaxation.one
        outcomes.append(start + np.append(np.arange(search.support.n), one))
        start += rows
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
    row_lower, row_upper = (np.concatenate([own, *sides]) for own in (first.program.row_lower, first.program.row_upper))
    return Convexified(whole.changed(matrix=matrix, row_lower=row_lower, row_upper=row_upper), dual.unit, outcomes)


class LiftAndProject:
    """Level 1 follows level 0, so that its bound is no worse even if the penalty is raised in between.

    A large problem lifts a component only once the worst case takes it fractional, until none is left or the
    rounds stop gaining.
    """

    def __init__(self, study: Study, search: ZeroOneSearch) -> None:
        self._study, self._search = study, search
        # The first stage, with the rows of each outcome that it has been found to leave infeasible.
        self._first = study.first
        self._served: list[Outcome] = []
        self._blamed = search.ball.samples
        self._retries = _RETRIES
        self._values: list[float] = []
        self._lifted = np.zeros((len(search.flips), search.support.n), bool)

    def run(self) -> None:
        progress = self._study.progress
        while True:
            progress.check_limits()
            phase = f"lift {int(self._lifted.any())}"
            done = self._attempt()
            progress.end_iteration(phase)
            if done:
                return

    def _attempt(self) -> bool:
        """False if the problem has been changed."""
        study, solvers = self._study, self._study.solvers
        with solvers.clock.charge("master"):
            problem = convexified(self._first, self._search, self._lifted)
            large = bool(self._lifted.any()) and problem.conic.program.matrix.nnz > _SMALL
            answer = solvers.finished(
                problem.conic, "the lifted problem", interior=large, rel_gap=study.progress.rule.relative
            )
            if answer.verdict is Verdict.NO_OPTIMUM or answer.values is None:
                self._without_optimum(problem.conic)
                return False
            wanted = self._to_lift(problem, answer) if study.settings.level else self._lifted & False
        point = study.first.program.snap(answer.values[: study.first.program.columns])
        passing = self._lifted.any() and wanted.any() and not self._search.penalty.exact_at(point)
        if not passing and not self._accept(point, answer.values[self._first.program.columns :] * problem.unit):
            return False
        self._lifted |= wanted
        return not wanted.any()

    def _to_lift(self, problem: Convexified, answer: Answer) -> Array:
        program, lifted = problem.conic.program, self._lifted
        if lifted.all() or (not lifted.any() and program.matrix.nnz * 2 * lifted.shape[1] <= _SMALL):
            return ~lifted
        value = float(program.cost @ np.asarray(answer.values))
        self._values.append(value)
        before = self._values[-1 - _PATIENCE] if len(self._values) > _PATIENCE else np.inf
        if abs(before - value) < self._study.progress.rule.relative * abs(value):
            return lifted & False
        if program.integer.any() and answer.values is not None:
            whole = np.round(answer.values)
            lower, upper = (np.where(program.integer, whole, side) for side in (program.lower, program.upper))
            answer = self._study.solvers.solve(problem.conic.changed(lower=lower, upper=upper, integer=lower > upper))
        if answer.duals is None:
            return ~lifted
        xi = np.array([answer.duals[rows[:-1]] / answer.duals[rows[-1]] for rows in problem.outcomes])
        return ~lifted & (np.abs(xi - np.round(xi)) > tolerances.INTEGRALITY)

    def _accept(self, point: Array, prices: Array) -> bool:
        """Take α and γ as an upper bound if they hold for the true recourse. If not, change the problem."""
        study, search, ball = self._study, self._search, self._search.ball
        price, levels = max(0.0, prices[0] / ball.unit), prices[1 : 1 + len(ball.weights)]
        visit, before = study.visit(point), search.penalty.largest
        visit.evaluate(ball.samples)
        with study.solvers.clock.charge("search"):
            valid = not visit.infeasible and search.penalty.exact_at(point)
            # An outcome that exceeds γ although the penalty suffices for it shows only a solver's tolerance.
            while not valid and not visit.infeasible and search.penalty.largest == before:
                known, levels = len(visit.costs), np.maximum(levels, search.levels(visit, price))
                valid = search.verify(visit, price, levels)
                if len(visit.costs) == known:
                    break
        if valid:
            study.offer(point, max(price * ball.radius + ball.weights @ levels, visit.worst.expectation))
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
        if not self._retries:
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
