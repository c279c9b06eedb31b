"""What a decision costs on outcomes that it was not made from."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr import value

from pyomo_benders import tolerances
from pyomo_benders.backends.clock import Clock, Stop
from pyomo_benders.errors import ModelError
from pyomo_benders.methods.robust.options import RobustConfig
from pyomo_benders.methods.robust.solvers import Solvers
from pyomo_benders.methods.robust.stages import Stages
from pyomo_benders.methods.robust.supports import as_support, key, listed, located, point_of
from pyomo_benders.methods.robust.visit import Scenarios
from pyomo_benders.modeling.expressions import variables_in
from pyomo_benders.problem.program import Array


@dataclass(frozen=True)
class OutOfSample:
    """`values` has the objective for each sample, first stage included, in the model's sense.

    It is infinite, on the bad side, where the recourse is infeasible.
    """

    values: Array

    @property
    def mean(self) -> float:
        return float(self.values.mean())

    @property
    def standard_error(self) -> float:
        if len(self.values) < 2 or not np.isfinite(self.values).all():
            return math.inf
        return float(self.values.std(ddof=1) / math.sqrt(len(self.values)))

    def __str__(self) -> str:
        return f"{self.mean:.6g} ± {self.standard_error:.2g} over {len(self.values):,} samples"


def out_of_sample(
    model: Any, recourse: Callable[[Any, Any], Any], samples: Any, support: Any = None, **options: Any
) -> OutOfSample:
    """Evaluate the first-stage values that are in `model` on each sample. The model is not changed.

    With `support`, `recourse` gets each sample as that support's own point, as in `distributionally_robust`.
    """
    config = RobustConfig().updated(options)
    settings, stages = config.settings(), Stages(model, recourse)
    if support is None:
        points = listed(samples, "samples")
    else:
        support = as_support(support)
        points = [point_of(support, scenario) for scenario in located(samples, support)]
    firsts: dict[Any, int] = {}
    places = [firsts.setdefault(key(point), k) for k, point in enumerate(points)]
    distinct = list(firsts.values())

    variables, objective = stages.compiled.variables, stages.compiled.objective
    unset = np.array([variable.value is None for variable in variables], bool)
    decision = np.array([variable.value or 0.0 for variable in variables], float)

    def refuse_unset(used: Array) -> None:
        for j in used[unset[used]][:1]:
            raise ModelError(f"Variable {variables[j].name} has no value. Solve the model first, or set its value.")

    def build(k: int) -> Any:
        built = stages.recourse(points[k])
        refuse_unset(built.links)
        return built

    priced = set() if objective is None else set(map(id, variables_in(objective.expr)))
    refuse_unset(np.flatnonzero([id(variable) in priced for variable in variables]))
    rel_gap = tolerances.LINEAR_GAP if settings.rel_gap is None else settings.rel_gap
    with closing(Solvers(settings, Clock(config.time_limit))) as solvers:
        try:
            solutions = Scenarios(build, points.__getitem__, solvers, rel_gap).solve(distinct, decision)
        except Stop:
            raise TimeoutError("out_of_sample reached its time_limit. Raise it, or pass fewer samples.") from None
    costs = dict(zip(distinct, (solution.cost for solution in solutions), strict=True))
    sign = -1.0 if stages.compiled.maximize else 1.0
    return OutOfSample((0.0 if objective is None else value(objective)) + sign * np.array([costs[k] for k in places]))
