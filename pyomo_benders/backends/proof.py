"""Check a solver's bound: an LP's by its duals, and a badly scaled integer program's by a second solve.

Beside a huge coefficient, a dual within tolerance can be worth a lot.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Request, Verdict
from pyomo_benders.backends.highs import Highs
from pyomo_benders.problem.program import Program, least_terms, signed
from pyomo_benders.problem.ranges import implied_bounds


def proved(program: Program, answer: Answer) -> Answer:
    """The answer with duals of the right signs, and with their own bound if that falls short of the solver's."""
    if answer.duals is None or answer.values is None:
        return answer
    duals = signed(answer.duals, program.row_lower, program.row_upper)
    reduced = program.cost - program.matrix.T @ duals
    share = np.abs(reduced) / np.maximum(0.2, np.abs(program.cost) + abs(program.matrix).T @ np.abs(duals))
    rows, at_values = least_terms(duals, program.row_lower, program.row_upper), reduced * answer.values
    room = (
        tolerances.DUALITY_GAP * (1 + np.abs(program.cost * answer.values).sum())
        + tolerances.SOLVER_DIGITS * np.abs(rows).sum()
    )
    for implied in (False, True):
        columns = least_terms(reduced, *(implied_bounds(program) if implied else (program.lower, program.upper)))
        noise = (share <= tolerances.TIGHTEST_DUAL) | (implied & np.isinf(columns) & (share <= tolerances.DUAL))
        bound = float(rows.sum() + np.where(noise, at_values, columns).sum())
        if bound >= answer.bound - room:
            return replace(answer, duals=duals)
    return replace(answer, duals=duals, bound=bound)


def retried(program: Program, answer: Answer, checked: Answer, request: Request) -> Answer:
    """An LP's `checked` answer, or a better one by presolve or by interior point if it failed or fell short."""
    for options in ({"presolve": "on"}, {"solver": "ipm"}):
        if (checked.verdict is Verdict.OPTIMAL and checked.bound >= answer.bound) or not request.clock.remaining:
            break
        other = Highs("highs", "lp_solver", options).solve(
            program, replace(request, tight=answer.verdict is Verdict.OPTIMAL)
        )
        if other.verdict is Verdict.OPTIMAL:
            other_checked = proved(program, other)
            if checked.verdict is not Verdict.OPTIMAL or other_checked.bound > checked.bound:
                answer, checked = other, other_checked
        elif other.verdict is Verdict.NO_OPTIMUM and checked.verdict is not Verdict.OPTIMAL:
            return other
    return checked


def second_solver() -> Highs:
    """False bounds mostly come of presolve, so HiGHS without it is independent even of HiGHS."""
    return Highs("highs", "mip_solver", {"presolve": "off"})


def lower_of_two(program: Program, first: Answer, request: Request) -> Answer:
    """Solve again without presolve. A bound that is too low costs time, and one that is too high costs the truth."""
    second = second_solver().solve(program, replace(request, start=None))
    unconfirmed = second.verdict is Verdict.UNFINISHED or not request.clock.remaining
    if unconfirmed and first.values is not None:  # the point stands, but not the bound
        return Answer(Verdict.UNFINISHED, first.values, min(first.bound, second.bound), detail=second.detail)
    request.clock.check()
    if second.verdict is not Verdict.OPTIMAL:
        return first
    if first.verdict is not Verdict.OPTIMAL or second.bound < first.bound - request.abs_gap:
        return second
    return replace(first, bound=min(first.bound, second.bound))
