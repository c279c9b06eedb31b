"""Solve an integer program that has big-Ms, so that its point holds with whole integers and its bound is true."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, Request, Verdict
from pyomo_benders.backends.highs import Highs
from pyomo_benders.backends.proof import has_huge_rows, lower_of_two
from pyomo_benders.backends.scip import Scip
from pyomo_benders.problem.program import Array, Program, cost_unit, has_big_m
from pyomo_benders.reductions.big_m import BigMs

# Below this ratio between the coefficients of a row, what slips past an integer is within the tolerances.
_SUSPECT = 1e4
_MOST_SOLVES = 5


def needs_second_solve(program: Program, big_m_ratio: float = tolerances.BADLY_SCALED) -> bool:
    """Whether it has a big-M, a huge row, or a cost so far above the usual ones that presolve can lose those."""
    has_huge_cost = np.abs(program.cost).max(initial=0.0) >= tolerances.BADLY_SCALED * cost_unit(program.cost)
    return has_big_m(program, big_m_ratio) or has_huge_rows(program) or bool(has_huge_cost)


def solve_with_big_ms(solver: Backend, program: Program, request: Request) -> Answer:
    """Beside a big-M, the values are a checked point or None, and the gap stays wide if no solve can close it.

    A solver's point may slip a real amount past a big-M. The point made of it then gives a cutoff, and so a smaller M.
    """
    if not needs_second_solve(program, _SUSPECT):
        return solver.solve(program, request)
    big_ms, best, bound = BigMs(program).tightened(optimal=True), None, -np.inf
    for _ in range(_MOST_SOLVES):
        answer = solver.solve(big_ms.program, request)
        if answer.verdict is not Verdict.UNFINISHED and needs_second_solve(big_ms.program):
            answer = lower_of_two(big_ms.program, answer, request)
            if answer.verdict is Verdict.NO_OPTIMUM and best is None and not isinstance(solver, Scip):
                best = _overlooked_point(program, request)
        if answer.values is None:
            return answer if best is None else Answer(Verdict.UNFINISHED, best, bound, detail=answer.detail)
        found = [point for point in (best, with_whole_integers(program, answer.values, request)) if point is not None]
        best, bound = min(found, key=program.cost.dot, default=None), answer.bound
        cost = np.inf if best is None else float(program.cost @ best)
        terms = 1 + np.abs(program.cost * answer.values).sum()
        allowed = max(request.abs_gap, request.rel_gap * abs(bound)) + tolerances.SOLVER_DIGITS * terms
        if answer.verdict is not Verdict.OPTIMAL or cost - bound <= allowed:
            break
        tighter = big_ms.tightened(optimal=True, cutoff=cost)
        if tighter is big_ms and request.tight:
            break
        big_ms, request = tighter, replace(request, tight=request.tight or tighter is big_ms, start=None)
    return replace(answer, values=best, bound=min(bound, cost), others=[])


def _overlooked_point(program: Program, request: Request) -> Array | None:
    """A checked point of a program that is said to have none. HiGHS can be wrong on that with and without presolve."""
    answer = Scip("scip", "mip_solver", {}).solve(program, replace(request, start=None, tight=False))
    if answer.verdict is not Verdict.OPTIMAL or answer.values is None:
        return None
    return with_whole_integers(program, answer.values, request)


def with_whole_integers(program: Program, values: Array, request: Request) -> Array | None:
    """A checked point near a solver's: with its integers rounded or, failing that, with each hair made a whole step."""
    rounded = program.snap(values)
    if program.admits(rounded):
        return rounded
    for whole in (rounded, program.snap(rounded + np.sign(values - rounded))):
        rest = program.with_integers_at(whole)
        found = Highs("highs", "lp_solver", {}).solve(rest, replace(request, start=None)).values
        if found is not None and program.admits(found := program.snap(found)):
            return found
    return None
