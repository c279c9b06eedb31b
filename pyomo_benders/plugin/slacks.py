"""The suffix `slack`, as Pyomo's interfaces to Gurobi and CPLEX define it."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core.expr import replace_expressions, value

from pyomo_benders.plugin.ordered_sets import AddedRow
from pyomo_benders.plugin.run import Solved


def slacks(solved: Solved) -> dict[Any, float]:
    """Each constraint's bound minus its body. Of two bounds, the one that is farther from the body counts."""
    compiled, program = solved.compiled, solved.compiled.program
    constraints = [*compiled.constraints, *compiled.repeats, *compiled.idle_ties]
    activity = program.matrix @ np.array(solved.numbers)
    room = np.zeros((len(constraints), 2))
    room[: program.rows] = np.column_stack([program.row_lower - activity, program.row_upper - activity])
    # The arrays lack the nonlinear terms, and the constraints that need no row.
    curved = [own.row for own in compiled.convex.curved if own.row >= 0] if compiled.convex else []
    if others := [*curved, *range(program.rows, len(constraints))]:
        values = {id(variable): number for variable, number in solved.values()}
        for row in others:
            own = constraints[row]
            body = value(replace_expressions(own.body, values), exception=False)
            room[row] = [np.nan if side is None or body is None else side - body for side in (own.lb, own.ub)]
    distance = np.where(np.isfinite(room), np.abs(room), -1.0)
    slack = np.where(distance[:, 1] > distance[:, 0], room[:, 1], room[:, 0]) + 0.0
    found = zip(constraints, slack.tolist(), (distance.max(axis=1) >= 0).tolist(), strict=True)
    return {own: number for own, number, known in found if known and not isinstance(own, AddedRow)}
