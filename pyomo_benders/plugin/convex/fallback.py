"""A second try for a convex model whose cuts have stalled.

Where a subproblem is feasible only on a curved edge or a cone's tip, a continuous master nears it and never arrives.
An interior-point method that sees those variables too has no such trouble.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.plugin.convex.model import Convex
from pyomo_benders.problem.convex_partition import ConvexPartition, partition_convex
from pyomo_benders.problem.partition import UNMARKED, Names
from pyomo_benders.problem.program import cost_unit
from pyomo_benders.search.convex import for_convex
from pyomo_benders.search.settings import Observer, Outcome, Settings
from pyomo_benders.search.solve import solve

# Solvers' tolerances explain a bound that passes a feasible point by this share of the objective.
_NOISE = 10 * tolerances.FEASIBILITY


def retried(
    outcome: Outcome, convex: Convex, split: ConvexPartition, settings: Settings, clock: Clock, observer: Observer
) -> Outcome:
    """After a stall, solve with only the integer variables in the master. That counts as one iteration."""
    integer = split.problem.master.integer
    close = integer.any() and outcome.gap is not None and outcome.gap <= tolerances.INTEGER_GAP
    if outcome.status is not Status.STALLED or integer.all() or close or outcome.iterations == settings.iteration_limit:
        return outcome
    if not settings.fallback or settings.externals:
        return outcome
    observer.note("The cuts have stalled. Trying again, with the master's continuous variables in the subproblems.")
    marks = np.full(convex.program.columns - len(convex.column_owners), UNMARKED)
    other = partition_convex(convex.program, convex.terms, marks, Names(str, str))
    quiet = replace(settings, start=None, callback=None, checkpoint=None, client=None)
    second = solve(other.problem, for_convex(quiet, other), clock, Observer())

    sign = -1.0 if settings.maximize else 1.0
    known = np.inf if outcome.objective is None else sign * outcome.objective
    if second.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        if second.status is Status.INFEASIBLE and known < np.inf:
            return outcome
        outcome = replace(outcome, objective=None, values=None, bound=second.bound)
    elif sign * second.bound > known + _NOISE * (abs(known) + cost_unit(convex.program.cost)):
        observer.note("Its bound has passed a feasible point, and is not believed.")
        return outcome
    else:
        if second.objective is not None and second.values is not None and sign * second.objective < known:
            values, known = second.values[np.argsort(other.columns)][split.columns], sign * second.objective
            outcome = replace(outcome, objective=second.objective, values=values)
        outcome = replace(outcome, bound=sign * min(max(sign * outcome.bound, sign * second.bound), known))
    lower, upper = sorted((outcome.bound, sign * np.inf if outcome.objective is None else outcome.objective))
    record = {
        "iteration": outcome.iterations + 1,
        "phase": "whole",
        "lower_bound": lower,
        "upper_bound": upper,
        "gap": np.inf if outcome.gap is None else outcome.gap,
        "optimality_cuts": outcome.optimality_cuts,
        "feasibility_cuts": outcome.feasibility_cuts,
        "seconds": clock.elapsed,
    }
    if settings.callback is not None:
        settings.callback(dict(record))
    message = f"{second.status.value.capitalize()}."
    return replace(
        outcome, status=second.status, history=[*outcome.history, record], message=message, solved_whole=True
    )
