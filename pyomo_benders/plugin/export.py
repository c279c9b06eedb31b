"""Hand the reformulated master over to other tools."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from pyomo_benders.backends.clock import Clock, Stop
from pyomo_benders.errors import ModelError
from pyomo_benders.plugin.compile import compile_model
from pyomo_benders.plugin.decomposition import split_model
from pyomo_benders.plugin.options import BendersConfig
from pyomo_benders.plugin.run import solve_arrays
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, JOINT_CUT


def export_master(model: Any, **options: Any) -> Any:
    """Solve the model with the given options, and return its master with the cuts found as a new Pyomo model.

    The model itself is not changed. The result has `x[name]` for each master variable and `rows[name]` for each
    master constraint, `recourse[g]` for what group g of subproblems or commodities adds to the objective,
    `optimality_cuts`, `feasibility_cuts` and `objective`. Its optimum is a bound on the model's.
    """
    config = BendersConfig().updated(options)
    clock = Clock(config.time_limit)
    try:
        compiled = compile_model(model, convex=True, assume_convex=config.assume_convex, clock=clock, reformulate=True)
    except Stop:
        raise ModelError("There is no master to export: time_limit ran out while compiling. Raise it.") from None
    split = split_model(model, compiled)
    # Without fixing, the cuts hold for every point of the master, whatever objective the user then gives it.
    outcome, _ = solve_arrays(split.problem, config, clock, maximize=compiled.maximize, fixing=False)
    if outcome.cuts is None:
        raise ModelError(
            f"There is no master to export (status: {outcome.status.value}). Either the solve ended before its first "
            "cut, or integer subproblems depend on variables that are not binary. Solve with tee=True to see which."
        )
    master, cuts, sign = split.problem.master, outcome.cuts, -1 if compiled.maximize else 1

    result = pyo.ConcreteModel(f"{model.name} (master)")
    result.x = pyo.Var([compiled.variables[j].name for j in split.columns[: master.columns]])
    x = list(result.x.values())
    for j, variable in enumerate(x):
        variable.domain = pyo.Integers if master.integer[j] else pyo.Reals
        variable.bounds = (float(master.lower[j]), float(master.upper[j]))
        if outcome.values is not None:
            variable.set_value(float(outcome.values[j]))
    groups = cuts.group[cuts.group >= 0] if outcome.groups is None else outcome.groups
    result.recourse = pyo.Var(np.unique(groups).tolist())
    # It stands in a row that has no other variable, which writers would refuse.
    result.zero = pyo.Var(bounds=(0, 0), initialize=0)

    def bodies(matrix: sparse.csr_array) -> list[Any]:
        terms = [MonomialTermExpression((a, x[j])) for a, j in zip(matrix.data.tolist(), matrix.indices, strict=True)]
        return [LinearExpression(terms[start:stop] or [result.zero]) for start, stop in pairwise(matrix.indptr)]

    result.rows = pyo.Constraint(pyo.Any)
    result.optimality_cuts, result.feasibility_cuts = pyo.ConstraintList(), pyo.ConstraintList()
    sides = zip(master.row_lower.tolist(), master.row_upper.tolist(), strict=True)
    for i, body, (lower, upper) in zip(split.rows, bodies(master.matrix), sides, strict=False):
        if i < len(compiled.constraints):
            result.rows[compiled.constraints[i].name] = body == lower if lower == upper else (lower, body, upper)
        else:  # a nonlinear term implies it
            result.feasibility_cuts.add((lower, body, upper))
    for group, constant, body in zip(cuts.group.tolist(), cuts.constant.tolist(), bodies(-cuts.slope), strict=True):
        if group == FEASIBILITY_CUT:
            result.feasibility_cuts.add(body >= constant)
        else:
            theta = sum(result.recourse.values()) if group == JOINT_CUT else result.recourse[group]
            result.optimality_cuts.add(sign * theta + body >= constant)
    own = bodies(sparse.csr_array(sign * master.cost[None, :]))[0] + sign * master.offset
    sense = pyo.maximize if compiled.maximize else pyo.minimize
    result.objective = pyo.Objective(expr=own + sum(result.recourse.values()), sense=sense)
    return result
