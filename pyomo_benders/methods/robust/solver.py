"""The entry point, which gives Pyomo's usual results."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

from pyomo.core.expr import value
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from pyomo_benders.errors import ModelError
from pyomo_benders.methods.robust.options import RobustConfig
from pyomo_benders.methods.robust.run import Question, RobustOutcome, solve_model
from pyomo_benders.methods.robust.supports import as_support, shown
from pyomo_benders.plugin.classic import ClassicSolver
from pyomo_benders.plugin.solver import Method
from pyomo_benders.reporting.summary import extend_summary
from pyomo_benders.search.settings import Outcome


def distributionally_robust(
    model: Any,
    recourse: Callable[[Any, Any], Any],
    samples: Any,
    support: Any,
    radius: float,
    distance: Any = None,
    method: str = "auto",
    **options: Any,
) -> SolverResults:
    """Optimize the first stage against the worst distribution within a Wasserstein distance of the samples.

    `model` holds the first stage, and gets the decision. `recourse(block, xi)` fills a block for one outcome and
    returns its cost, which counts against an objective of either sense. `support` is a list of outcomes, a Grid or a
    ZeroOne. `distance` is "l1", "l2", "linf" or a function of a sample and an outcome. `method` is "ccg", "benders"
    or, for an upper bound over ZeroOne, "lift_and_project".

    `results.solver.worst_case` lists the worst distribution as pairs of an outcome and its probability.
    """
    question = Question(recourse, samples, as_support(support), _radius(radius), distance)
    outcomes: list[Outcome] = []

    class Solver(ClassicSolver):
        METHOD = Method(
            "distributionally_robust", RobustConfig, partial(solve_model, question), RobustOutcome.statistics
        )

        @classmethod
        def results(cls, outcome: Outcome, *arguments: Any, **keywords: Any) -> SolverResults:
            outcomes.append(outcome)
            return super().results(outcome, *arguments, **keywords)

    results = Solver(method=method).solve(model, **options)
    if isinstance(outcomes[0], RobustOutcome) and outcomes[0].approximate:
        label = "lower bound" if results.problem.sense == -1 else "upper bound"
        results.solver.termination_condition, results.solver.status = TerminationCondition.feasible, SolverStatus.ok
        results.solver.termination_message = label
        extend_summary(results, status=label)
    return results


def _radius(radius: Any) -> float:
    number = value(radius, exception=False) if hasattr(radius, "is_parameter_type") else radius
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not float(number) >= 0:
        raise ModelError(f"radius is {shown(radius)}. It must be a number that is not negative: 0 trusts the samples.")
    return float(number)
