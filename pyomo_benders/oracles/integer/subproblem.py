"""One integer subproblem, solved at a master point or with its linking variables set free."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, Request, Verdict
from pyomo_benders.backends.big_m import needs_second_solve, solve_with_big_ms, with_whole_integers
from pyomo_benders.backends.clock import Clock, Stop
from pyomo_benders.errors import NumericalError
from pyomo_benders.oracles.integer.conflicts import minimal
from pyomo_benders.problem.excesses import binary_columns
from pyomo_benders.problem.program import Array, Program, cost_unit, least_terms, row_of_entries

# A set of binaries is shrunk with at most so many MIPs, of at most so many nodes each.
_MOST_TESTS, _TEST_NODES = 30, 100
# The work of setting up a subproblem.
_SET_UP = 1e-3


@dataclass(frozen=True)
class Cut:
    """θ ≥ constant + slope·x, on a subproblem's links."""

    constant: float
    slope: Array

    def at(self, point: Array) -> float:
        return float(self.constant + self.slope @ point)

    def least(self, subproblem: Subproblem) -> float:
        return float(self.constant + least_terms(self.slope, subproblem.lower, subproblem.upper).sum())


@dataclass(frozen=True)
class Solved:
    """`bound` is the solver's dual bound, and +inf if there is no solution. `values` is the best checked one."""

    bound: float
    values: Array | None = None
    # Whether solving again could not narrow the gap.
    finished: bool = True


@dataclass(frozen=True)
class Freed:
    """A dual bound on  cost·y − slope·z,  and the linking values z and costs of the solutions met, one to a row."""

    bound: float
    links: Array
    costs: Array


class Subproblem:
    """`links` are the master's columns that it depends on. Points and slopes are given on those alone."""

    def __init__(
        self, name: str, program: Program, technology: sparse.csr_array, master: Program, mip: Backend, clock: Clock
    ) -> None:
        self.name, self.program, self._mip, self._clock = name, program.with_whole_bounds(), mip, clock
        self.links = np.unique(technology.indices)
        self._technology = technology[:, self.links]
        self.lower, self.upper = master.lower[self.links], master.upper[self.links]
        self._integer, self.binary = master.integer[self.links], binary_columns(master)[self.links]
        self.unit = cost_unit(program.cost)
        clock.count(_SET_UP)

    def noise(self, values: Array) -> float:
        """The rounding error in the cost of these values."""
        return float(tolerances.SMALLEST_GAP * (self.unit + np.abs(self.program.cost) @ np.abs(values)))

    def at(self, point: Array) -> Program:
        program, shift = self.program, self._technology @ point
        sides = {"row_lower": program.row_lower - shift, "row_upper": program.row_upper - shift}
        return replace(program, cost=program.cost / self.unit, **sides)

    def rounded(self, point: Array, relaxed: Array) -> Array | None:
        """The LP's solution with its integers rounded to the nearest or else up, if that is feasible."""
        program = self.at(point)
        if not program.integer.any():
            return relaxed
        raised = np.where(program.integer, np.ceil(relaxed - tolerances.INTEGRALITY), relaxed)
        candidates = () if program.contradictory else map(program.snap, (relaxed, raised))
        return next((values for values in candidates if program.admits(values, strict=True)), None)

    def meets(self, values: Array, bound: float, gap: float) -> bool:
        """Whether a solution is within a relative gap of the bound. That of an LP is taken to be."""
        excess = self.program.cost @ values - bound
        return bool(not self.program.integer.any() or excess <= gap * abs(bound) + self.noise(values))

    def solve(self, point: Array, request: Request) -> Solved:
        """The request's clock may end before the search's."""
        program, request = self.at(point), replace(request, abs_gap=tolerances.SMALLEST_GAP)
        if program.contradictory:
            return Solved(np.inf)
        for tight in (False, True):
            answer = self._answer(program, replace(request, tight=tight))
            if answer.verdict is Verdict.NO_OPTIMUM:
                return Solved(np.inf)
            found = answer.values
            values = None if found is None else with_whole_integers(program, found, Request(self._clock))
            limited = request.clock is not self._clock or request.nodes is not None
            if limited if answer.verdict is Verdict.UNFINISHED else values is not None:
                cost = np.inf if values is None else float(self.program.cost @ values)
                bound = min(answer.bound * self.unit, cost)
                in_full = answer.verdict is Verdict.OPTIMAL and not request.rel_gap
                return Solved(bound, values, in_full or (values is not None and self.meets(values, bound, 0.0)))
        reason = answer.detail or "its solution does not hold once rounded"
        raise NumericalError(
            f"{self._mip.name} failed twice on {self.name}: {reason}. "
            "Rescale the model's large coefficients, or try another mip_solver."
        )

    def solve_freed(self, slope: Array, request: Request) -> Freed:
        """Minimize  cost·y − slope·z  with the linking variables z between their bounds, and whole where they must be.

        So  θ ≥ bound + slope·x  holds at every point of the master. The bound is −inf if nothing was proved.
        """
        program = self._freed(slope, self.lower, self.upper)
        answer = self._answer(program, replace(request, abs_gap=request.abs_gap / self.unit))
        found = [program.snap(values) for values in (answer.values, *answer.others) if values is not None]
        own, links = np.split(np.reshape(found, (len(found), program.columns)), [self.program.columns], axis=1)
        costs = own @ self.program.cost
        # No solution is below a true bound, so this guards against the solver's tolerances.
        return Freed(min(answer.bound * self.unit, (costs - links @ slope).min(initial=np.inf)), links, costs)

    @cached_property
    def _hurts(self) -> tuple[Array, Array]:
        """Masks of the links whose fall, and whose rise, takes room from some row."""
        row, column, entry = row_of_entries(self._technology), self._technology.indices, self._technology.data
        above, below = np.isfinite(self.program.row_upper)[row], np.isfinite(self.program.row_lower)[row]
        falling, rising = (above & (entry < 0)) | (below & (entry > 0)), (above & (entry > 0)) | (below & (entry < 0))
        return np.bincount(column, falling, len(self.links)) > 0, np.bincount(column, rising, len(self.links)) > 0

    def matter(self, point: Array) -> Array:
        """A mask of the links that another value might serve better. The signs in the matrix prove it of no other."""
        falling, rising = self._hurts
        return (falling & (point < self.upper)) | (rising & (point > self.lower))

    def agreement(self, point: Array, members: Array) -> Cut:
        """1 − Δ(x), where Δ counts how many of these binary links differ from the point."""
        slope = np.zeros(len(point))
        slope[members] = np.where(point > self.lower, 1.0, -1.0)[members]
        return Cut(1 - float(slope @ point), slope)

    def raised(self, cut: Cut, point: Array, bound: float) -> Cut:
        """The integer L-shaped cut on top of a valid cut ℓ, given a bound on the cost at the point x̂:

            θ ≥ ℓ(x) + (bound − ℓ(x̂))·(1 − Δ(x)).

        A link that does not `matter` cannot bring the cost below the bound, so the cut need not fall with it by more
        than ℓ does. The result is ℓ itself if some link that matters is not binary.
        """
        gap, matter = bound - cut.at(point), self.matter(point)
        if gap <= 0 or (matter & ~self.binary).any():
            return cut
        away = np.where(point > self.lower, -1.0, 1.0)
        steps = np.where(self.binary, cut.slope * away - gap, -np.inf)
        slope = away * np.where(matter, steps, np.maximum(steps, np.minimum(cut.slope * away, 0.0)))
        return Cut(bound - float(slope @ point), slope)

    def conflict(self, point: Array, cost: float) -> Array | None:
        """Binary links whose values alone force this cost, or infeasibility if it is +inf, as the point does.

        None if that takes other links too. Each test sets all the other links free.
        """

        def suffices(kept: Array) -> bool:
            lower, upper = self.lower.copy(), self.upper.copy()
            lower[kept] = upper[kept] = point[kept]
            program = self._freed(np.zeros(len(point)), lower, upper)
            request = Request(self._clock, nodes=_TEST_NODES)
            if cost == np.inf:
                return self._answer(program.costless(), request).verdict is Verdict.NO_OPTIMUM
            return self._answer(program, request).bound * self.unit >= cost

        matter = self.matter(point)
        members = np.flatnonzero(matter & self.binary)
        if (matter & ~self.binary).any() and not suffices(members):
            return None
        # A zero seldom causes trouble where the matrix leaves that open, so all of them are tried at once.
        ones = members[point[members] > self.lower[members]]
        if 0 < len(ones) < len(members) and suffices(ones):
            members = ones
        return minimal(members, suffices, _MOST_TESTS)

    def _freed(self, slope: Array, lower: Array, upper: Array) -> Program:
        program = self.program.with_columns(-slope, self._technology, lower, upper)
        return replace(program, cost=program.cost / self.unit, integer=np.append(self.program.integer, self._integer))

    def _answer(self, program: Program, request: Request) -> Answer:
        if needs_second_solve(program):  # only a finished solve has its bound confirmed
            request = replace(request, nodes=None)
        try:
            answer = solve_with_big_ms(self._mip, program, request)
        except Stop:
            answer = Answer(Verdict.UNFINISHED)
        self._clock.check()
        return answer
