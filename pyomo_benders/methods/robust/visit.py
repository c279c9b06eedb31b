"""The recourse costs at one first-stage point, each solved once."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Verdict
from pyomo_benders.errors import ModelError, SolverError
from pyomo_benders.methods.robust.conic import Conic
from pyomo_benders.methods.robust.solvers import Solvers
from pyomo_benders.methods.robust.stages import Recourse
from pyomo_benders.methods.robust.supports import shown
from pyomo_benders.methods.robust.transport import Worst, worst_expectation
from pyomo_benders.problem.program import Array

# Built scenarios, and their solutions, are kept up to this many numbers each.
_KEPT = 40_000_000
# Scenarios are built and solved in batches of this many.
_BATCH = 64


@dataclass(frozen=True)
class Solution:
    """The optimum is between `bound` and `cost`, which is infinite if there is no solution.

    `values` are for the recourse's columns. For continuous recourse, bound + slope·(x − point) is a cut on its links.
    """

    cost: float
    bound: float = -math.inf
    values: Array | None = None
    slope: Array | None = None


def _fixed(recourse: Recourse, point: Array) -> Conic:
    """With cones the links are fixed by the last rows, since only rows have duals there."""
    conic, count = recourse.conic, len(point)
    program = conic.program
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[:count], upper[:count] = (-np.inf, np.inf) if conic.sizes else (point, point)
    conic = conic.changed(lower=lower, upper=upper)
    return conic.with_rows(sparse.eye_array(count, program.columns), point, point) if conic.sizes else conic


def _whole(conic: Conic, answer: Answer) -> bool:
    """Whether the solution stands rounding. Beside a big-M, an integer within tolerance of 0 can carry a real flow."""
    program = conic.program
    return answer.values is None or not program.integer.any() or program.admits(program.snap(answer.values))


def _by_relaxation(solvers: Solvers, conic: Conic, rel_gap: float) -> Answer | None:
    """The LP's answer, if rounding it costs nothing. For a small problem, starting a MIP solver takes far longer."""
    program = conic.program
    if conic.sizes or not program.integer.any():
        return None
    answer = solvers.solve(conic.changed(integer=program.integer & False))
    if answer.verdict is not Verdict.OPTIMAL or answer.values is None or not _whole(conic, answer):
        return None
    cost = program.cost @ program.snap(answer.values) + program.offset
    return answer if abs(cost - answer.bound) <= max(rel_gap, tolerances.NOISE) * abs(cost) else None


def solve_recourse(solvers: Solvers, recourse: Recourse, point: Array, rel_gap: float, name: str) -> Solution:
    """`name` says which outcome it is."""
    what, conic = f"the recourse for {name}", _fixed(recourse, point[recourse.links])
    answer = _by_relaxation(solvers, conic, rel_gap) or solvers.finished(conic, what, rel_gap=rel_gap)
    if not _whole(conic, answer):
        answer = solvers.finished(conic, what, rel_gap=rel_gap, tight=True)
        if not _whole(conic, answer):
            raise SolverError(f"No solution of {what} stands the rounding of its integers. Use smaller big-M terms.")
    program = conic.program
    if answer.values is None or answer.verdict is not Verdict.OPTIMAL:
        # The master holds its rows only within a tolerance, and no cut could move it by less.
        room = (
            tolerances.NEAR_FEASIBLE * tolerances.FEASIBILITY * (np.arange(program.rows) < recourse.conic.program.rows)
        )
        answer = solvers.solve(conic.changed(row_lower=program.row_lower - room, row_upper=program.row_upper + room))
        # Only now, since at the edge of feasibility a solver's verdict can depend on the cost.
        if answer.verdict is not Verdict.OPTIMAL and solvers.any_point(conic, what) is not None:
            raise ModelError(f"The recourse for {name} is unbounded. Bound its variables, or correct its cost.")
        if answer.values is None or answer.verdict is not Verdict.OPTIMAL or not _whole(conic, answer):
            return Solution(math.inf)
    values, links = program.snap(answer.values), len(recourse.links)
    slope = None
    if answer.duals is not None and not program.integer.any() and math.isfinite(answer.bound):
        reduced = program.cost - program.matrix.T @ answer.duals
        slope = answer.duals[program.rows - links :] if conic.sizes else reduced[:links]
    return Solution(float(program.cost @ values + program.offset), answer.bound, values, slope)


class Scenarios:
    """Builds a scenario when it is first needed, and solves no problem twice, even for different outcomes."""

    def __init__(
        self, build: Callable[[Any], Recourse], point_of: Callable[[Any], Any], solvers: Solvers, rel_gap: float
    ) -> None:
        self._build, self.point_of, self._solvers, self.rel_gap = build, point_of, solvers, rel_gap
        self._built: dict[Hashable, Recourse] = {}
        self._solved: dict[Hashable, Solution] = {}
        self._held_built = self._held_solved = 0
        self.builds = self.solves = 0
        # Each scenario's cost where it was last solved.
        self.last: dict[Any, float] = {}

    def name(self, scenario: Any) -> str:
        return f"ξ = {shown(self.point_of(scenario))}"

    def recourse(self, scenario: Any) -> Recourse:
        if scenario in self._built:
            return self._built[scenario]
        self._solvers.clock.check()
        with self._solvers.clock.charge("building"):
            recourse = self._build(scenario)
        self.builds += 1
        if self._held_built < _KEPT:
            self._built[scenario] = recourse
            self._held_built += recourse.size
        return recourse

    def solve(self, scenarios: Sequence[Any], point: Array, relaxed: bool = False) -> list[Solution]:
        solutions = []
        for start in range(0, len(scenarios), _BATCH):
            batch = scenarios[start : start + _BATCH]
            problems = [self.recourse(own).relaxed if relaxed else self.recourse(own) for own in batch]
            solutions += self._batch(batch, problems, point)
        if not relaxed:
            self.last.update((scenario, own.cost) for scenario, own in zip(scenarios, solutions, strict=True))
        return solutions

    def _batch(self, scenarios: Sequence[Any], problems: list[Recourse], point: Array) -> list[Solution]:
        if self._held_solved > _KEPT:
            self._solved, self._held_solved = {}, 0
        keys = [(problem.digest, point[problem.links].tobytes()) for problem in problems]
        new = {key: k for k, key in enumerate(keys) if key not in self._solved}

        def work(k: int) -> Solution:
            return solve_recourse(self._solvers, problems[k], point, self.rel_gap, self.name(scenarios[k]))

        with self._solvers.clock.charge("subproblems"):
            cones = any(problem.conic.sizes for problem in problems)
            self._solved.update(zip(new, self._solvers.map(work, list(new.values()), cones), strict=True))
        self.solves += len(new)
        self._held_solved += sum(2 * problems[k].conic.program.columns + 50 for k in new.values())
        return [self._solved[key] for key in keys]


@dataclass(frozen=True)
class Ball:
    """The distributions within `radius` of the distinct `samples`, which have the shares `weights`.

    `distances` gives a row for each sample and a column for each of some scenarios. `unit` is a typical distance.
    """

    samples: list[Any]
    weights: Array
    radius: float
    distances: Callable[[Sequence[Any]], Array]
    unit: float

    def worst(self, scenarios: Sequence[Any], costs: Array) -> Worst:
        return worst_expectation(costs, self.distances(scenarios), self.weights, self.radius)


def typical(distances: Array) -> float:
    """Midway, by ratio, between the least distance and the largest."""
    lengths = distances[(distances > 0) & np.isfinite(distances)]
    return math.sqrt(lengths.min()) * math.sqrt(lengths.max()) if len(lengths) else 1.0


class Visit:
    """What is known at one point. `ceiling` is a proved bound on its worst expected recourse cost."""

    def __init__(self, point: Array, scenarios: Scenarios, ball: Ball, allowance: Callable[[float], float]) -> None:
        """`allowance` gives the gap that would count as closed, from the expected recourse cost."""
        self.point, self._scenarios, self._ball, self._allowance = point, scenarios, ball, allowance
        self.costs: dict[Any, float] = {}
        self.bounds: dict[Any, float] = {}
        self.infeasible: list[Any] = []
        self.ceiling = math.inf
        self._worst: Worst | None = None

    def evaluate(self, scenarios: Iterable[Any]) -> None:
        new = [own for own in dict.fromkeys(scenarios) if own not in self.costs and own not in self.infeasible]
        for scenario, solution in zip(new, self._scenarios.solve(new, self.point), strict=True):
            if solution.cost == math.inf:
                self.infeasible.append(scenario)
            else:
                self.costs[scenario], self.bounds[scenario], self._worst = solution.cost, solution.bound, None

    def cone_points(self) -> Array:
        """A row for each solved scenario, with what its solution puts into the cones."""
        solved = zip(self.costs, self._scenarios.solve(list(self.costs), self.point), strict=True)
        conics = ((self._scenarios.recourse(scenario).conic, solution.values) for scenario, solution in solved)
        return np.array([conic.cones @ values + conic.shift for conic, values in conics])

    @property
    def worst(self) -> Worst:
        """Over the scenarios in `costs`, which must include the samples."""
        if self._worst is None:
            self._worst = self.worst_among(list(self.costs))
        return self._worst

    def worst_among(self, scenarios: Sequence[Any]) -> Worst:
        return self._ball.worst(scenarios, np.array([self.costs[scenario] for scenario in scenarios]))

    @property
    def size(self) -> float:
        return float(self._ball.weights @ np.abs(self.worst.levels) + abs(self.worst.expectation))

    @property
    def noise(self) -> float:
        """A difference between costs that solvers cannot resolve."""
        return tolerances.SMALLEST_GAP * self.size / 4

    @property
    def tolerance(self) -> float:
        """A difference between costs that cannot keep the gap open."""
        return max(self.noise, self._allowance(self.worst.expectation) / 4)

    @property
    def settled(self) -> bool:
        """Whether there is nothing more to find here."""
        return bool(self.infeasible) or self.ceiling <= self.worst.expectation + self.tolerance
