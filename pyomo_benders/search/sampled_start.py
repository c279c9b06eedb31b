"""A first point for a model with many subproblems: the solution of a sample of them, found in the same way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_benders.backends.base import Request
from pyomo_benders.backends.clock import Clock
from pyomo_benders.errors import SolverError
from pyomo_benders.problem.partition import unsplit
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.scenarios import Scenarios
from pyomo_benders.problem.two_stage import Slices, TwoStage
from pyomo_benders.reductions.periods import sampled_periods
from pyomo_benders.search.interior_level import central_point, has_heavy_subproblems
from pyomo_benders.search.settings import Observer, Outcome, Settings

# A sample has one in so many subproblems, and at most so many. With fewer than this it is solved whole.
_ONE_IN, _LARGEST, _SMALLEST_DECOMPOSED = 8, 2000, 20
# A sample pays from so many subproblems on, if they have so many rows each and the master so many variables.
_ENOUGH, _ROWS_EACH, _MASTER_COLUMNS = 64, 20, 10
# The sample's own gap, and its share of the time that is left.
_GAP, _TIME_SHARE = 2e-2, 0.25
# With fewer subproblems than this, a sample of the periods pays from so many matrix entries on. It gets this gap.
_MANY, _LARGE, _ROUGH_GAP = 500, 100_000, 0.03

Solve = Callable[[TwoStage, Settings, Clock, Observer], Outcome]


def _has_many_scenarios(problem: TwoStage) -> bool:
    """Whether a sample of the subproblems is so large that its solution is near the optimum.

    With binaries, the middle of the master has the right scale, and a sample was not found to gain anything.
    """
    master, subproblems = problem.master, problem.subproblems
    large = master.columns >= _MASTER_COLUMNS and subproblems.row_start[-1] >= _ROWS_EACH * len(subproblems)
    return bool(large) and len(subproblems) >= _ENOUGH and not master.binary.any() and not has_many_periods(problem)


def has_many_periods(problem: TwoStage) -> bool:
    """Whether the subproblems are fewer and large, as weeks are. A sample of those only finds the right scale."""
    subproblems = problem.subproblems
    large = isinstance(subproblems, Slices) and subproblems.entries >= _LARGE
    return large and _ONE_IN <= len(subproblems) < _MANY and has_heavy_subproblems(problem, len(subproblems))


def suits_sampling(problem: TwoStage, settings: Settings) -> bool:
    """Whether the search should start from the solution of a sample of the subproblems."""
    if not isinstance(problem.subproblems, Scenarios | Slices) or problem.convex:
        return False
    if settings.start is not None or settings.resume is not None or settings.known_cuts is not None:
        return False
    if settings.stabilization != "auto" or settings.externals or settings.checkpoint is not None:
        return False
    if not (isinstance(settings.cuts, str) and settings.cuts in ("auto", "classical")):
        return False
    return (_has_many_scenarios(problem) or has_many_periods(problem)) and not problem.subproblems.has_integers


def sampled_start(solve: Solve, problem: TwoStage, settings: Settings, clock: Clock) -> Array | None:
    """A point of the master's relaxation, or None if the sample gave none. It proves nothing."""
    quiet = Settings(threads=settings.threads, rel_gap=_GAP, fallback=False)
    with clock.charge("sample"):
        try:
            shorter = clock.within(_TIME_SHARE * clock.remaining)
            if _has_many_scenarios(problem):
                return _solution(solve, _sample(replace(problem, master=problem.master.relaxed())), quiet, shorter)
            return _from_periods(solve, problem, replace(quiet, rel_gap=_ROUGH_GAP), shorter)
        except SolverError:
            return None


def _from_periods(solve: Solve, problem: TwoStage, settings: Settings, clock: Clock) -> Array | None:
    """A point of the master's relaxation with the sample's capacities, and allocations and stocks to suit them."""
    master = problem.master.relaxed()
    sample = sampled_periods(replace(problem, master=master), _ONE_IN)
    if sample is None or (values := solve(sample.problem, settings, clock, Observer()).values) is None:
        return None
    lower, upper = master.lower.copy(), master.upper.copy()
    lower[sample.shared] = upper[sample.shared] = values[: len(sample.shared)]
    return central_point(replace(master, lower=lower, upper=upper), Request(clock))


def _solution(solve: Solve, problem: TwoStage, settings: Settings, clock: Clock) -> Array | None:
    if len(problem.subproblems) < _SMALLEST_DECOMPOSED:
        start, values = None, solve(unsplit(problem.extensive_form()).problem, settings, clock, Observer()).values
    elif (start := _solution(solve, _sample(problem), settings, clock)) is None:
        return None
    else:
        values = solve(problem, replace(settings, start=start, near_start=True), clock, Observer()).values
    return start if values is None else values[: problem.master.columns]


def _sample(problem: TwoStage) -> TwoStage:
    """Subproblems drawn at random, whose costs are scaled to stand for all."""
    subproblems, count = problem.subproblems, len(problem.subproblems)
    chosen = np.sort(np.random.default_rng(0).choice(count, min(count // _ONE_IN, _LARGEST), replace=False))
    if isinstance(subproblems, Scenarios):
        return TwoStage(problem.master, _of_scenarios(subproblems, chosen))
    programs, technologies = zip(*(subproblems.arrays(k, k + 1) for k in chosen.tolist()), strict=True)
    program = Program.side_by_side(programs)
    rows, columns = np.cumsum([(0, 0)] + [(own.rows, own.columns) for own in programs], axis=0).T
    program, technology = replace(program, cost=program.cost * count / len(chosen)), sparse.vstack(technologies, "csr")
    return TwoStage(problem.master, Slices(program, technology, rows, columns, str))


def _of_scenarios(scenarios: Scenarios, chosen: Array) -> Scenarios:
    names = ("row_lower", "row_upper", "cost", "lower", "upper", "matrix_entries", "technology_entries")
    changes: dict[str, Any] = {
        name: replace(own, values=own.values[chosen]) for name in names if (own := getattr(scenarios, name))
    }
    weights = scenarios.probability[chosen]
    probability = weights * scenarios.probability.sum() / (weights.sum() or 1.0)
    return replace(scenarios, probability=probability, labels=None, **changes)
