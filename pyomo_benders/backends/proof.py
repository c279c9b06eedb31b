"""Check a solver's bound: an LP's by its duals, and a badly scaled integer program's by a second solve.

Beside a huge coefficient, a dual within tolerance can be worth a lot.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Request, Verdict
from pyomo_benders.backends.highs import Highs
from pyomo_benders.backends.scip import Scip
from pyomo_benders.problem.program import Array, Program, least_terms, row_maxima, scale_rows, signed
from pyomo_benders.problem.ranges import implied_bounds

# The second solve's rows are scaled down to this size, as long as no entry falls below the second number.
_LARGEST_ACTIVITY, _SMALLEST_ENTRY = 2.0**24, 50 * tolerances.READ_AS_ZERO
# A scaled continuous variable may well take a value of this size.
_LARGE_VALUE = 2.0**8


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


def has_huge_rows(program: Program) -> bool:
    """Whether a row's rounding error comes near the absolute tolerance. HiGHS may then reject the true optimum of a
    node as infeasible, and prune that node, with or without presolve.
    """
    return bool(_activities(program).max(initial=0.0) >= tolerances.HUGE_ROW)


def _activities(program: Program) -> Array:
    """How large each row may be, to judge by its sides and by its entries on continuous variables."""
    matrix, sides = program.matrix, np.abs([program.row_lower, program.row_upper])
    terms = _LARGE_VALUE * row_maxima(matrix, np.abs(matrix.data) * ~program.integer[matrix.indices])
    return np.maximum(np.where(np.isfinite(sides), sides, 0.0).max(axis=0), terms)


def _with_smaller_rows(program: Program) -> Program:
    """Its rows are checked more loosely, which can only lower a bound."""
    sizes = np.abs(program.matrix.data)
    readable = _SMALLEST_ENTRY * row_maxima(program.matrix, 1 / np.where(sizes > 0, sizes, np.inf))
    wanted = _LARGEST_ACTIVITY / np.maximum(_activities(program), _LARGEST_ACTIVITY)
    factors = 2.0 ** np.minimum(np.ceil(np.log2(np.maximum(wanted, readable))), 0.0)
    matrix = scale_rows(program.matrix, factors)
    return replace(program, matrix=matrix, row_lower=factors * program.row_lower, row_upper=factors * program.row_upper)


def lower_of_two(program: Program, first: Answer, request: Request) -> Answer:
    """Solve again, without presolve and with huge rows scaled down.

    A bound that is too low costs time, and one that is too high costs the truth.
    """
    second = second_solver().solve(_with_smaller_rows(program), replace(request, start=None))
    unconfirmed = second.verdict is Verdict.UNFINISHED or not request.clock.remaining
    if unconfirmed and first.values is not None:  # the point stands, but not the bound
        return Answer(Verdict.UNFINISHED, first.values, min(first.bound, second.bound), detail=second.detail)
    request.clock.check()
    return _unless_refuted(program, _lower(first, second, request), replace(request, start=None))


def _unless_refuted(program: Program, answer: Answer, request: Request) -> Answer:
    """If the LP with the answer's own integers has a value below its bound, both solves erred. Then SCIP is asked."""
    if answer.verdict is not Verdict.OPTIMAL or answer.values is None or not program.integer.any():
        return answer
    rest = Highs("highs", "lp_solver", {}).solve(program.with_integers_at(program.snap(answer.values)), request)
    noise = tolerances.SOLVER_DIGITS * (1 + np.abs(program.cost * answer.values).sum())
    if rest.verdict is not Verdict.OPTIMAL or rest.bound >= answer.bound - noise:
        return answer
    third = Scip("scip", "mip_solver", {}).solve(program, request)
    request.clock.check()
    return _lower(replace(answer, values=rest.values, bound=rest.bound), third, request)


def _lower(first: Answer, second: Answer, request: Request) -> Answer:
    """The lower bound of the two. The first point stays unless that is lower by more than the gap."""
    if second.verdict is not Verdict.OPTIMAL:
        return first
    if first.verdict is not Verdict.OPTIMAL or second.bound < first.bound - request.abs_gap:
        return second
    return replace(first, bound=min(first.bound, second.bound))
