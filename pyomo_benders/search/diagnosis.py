"""Name the subproblem that makes a model infeasible, where one does so alone."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

from pyomo_benders.backends.base import Backend, Request, Verdict, solve_without_columns
from pyomo_benders.backends.clock import Clock
from pyomo_benders.errors import NumericalError
from pyomo_benders.problem.program import Program
from pyomo_benders.problem.two_stage import Subproblems, TwoStage

# A larger subproblem would take too long, and may not fit in memory whole.
_MOST_COLUMNS = 1_000_000


def diagnose(problem: TwoStage, suspects: Sequence[int], solver: Backend, clock: Clock) -> str:
    """Try the suspects first, and look for about as long as the solve took."""
    try:
        return _cause(problem, suspects, solver, clock.within(max(2.0, clock.elapsed)))
    except NumericalError:  # the problem may be unscaled, and the verdict stands without a cause
        return ""


def _cause(problem: TwoStage, suspects: Sequence[int], solver: Backend, budget: Clock) -> str:
    def infeasible(program: Program) -> bool:
        if program.contradictory:
            return True
        if not program.columns:
            return solve_without_columns(program).verdict is Verdict.NO_OPTIMUM
        return solver.solve(program.costless(), Request(budget)).verdict is Verdict.NO_OPTIMUM

    if infeasible(problem.master):
        return "The master's own constraints and bounds admit no point."
    subproblems = problem.subproblems
    for k in chain(suspects, range(len(subproblems))):
        if not budget.remaining:
            return ""
        if subproblems.column_start[k + 1] - subproblems.column_start[k] > _MOST_COLUMNS:
            return ""
        linear = Subproblems.part(subproblems, k, k + 1)  # without any nonlinear terms
        if infeasible(TwoStage(problem.master, linear).extensive_form()):
            return f"No point of the master makes {subproblems.name(k)} feasible."
    if problem.convex:
        last = f" The last to refuse a point was {subproblems.name(suspects[0])}." if suspects else ""
        return f"No subproblem is infeasible by its linear constraints alone.{last}"
    return "Each subproblem can be made feasible, but not all by one point of the master."
