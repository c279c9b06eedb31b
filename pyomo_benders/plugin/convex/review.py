"""The engine checks a point against the cones. This checks it against the expressions that they came from."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.clock import Status
from pyomo_benders.plugin.convex.functions import number, substituted
from pyomo_benders.plugin.convex.model import OBJECTIVE, Convex
from pyomo_benders.problem.program import Array, Program, cost_unit
from pyomo_benders.search.settings import Observer, Outcome

# An expression may be off by this share of its terms: it stands for a few rows and cones, each with its tolerance.
_ROOM = 5 * tolerances.FEASIBILITY


def reviewed(
    outcome: Outcome,
    convex: Convex,
    linear: Program,
    variables: list[Any],
    values: Array,
    maximize: bool,
    observer: Observer,
) -> Outcome:
    """`linear` has the linear part of each row. A term without a value, such as v²/y at y = 0, is left to its cone."""
    levels = dict(zip(map(id, variables), values.tolist(), strict=True))
    activity, sizes = linear.matrix @ values, abs(linear.matrix) @ np.abs(values)
    for own in convex.curved[::-1]:  # the objective comes last
        parts = [factor * number(substituted(node, lambda v: levels[id(v)])) for factor, node in own.parts]
        if not all(map(math.isfinite, parts)):
            continue
        total, size = math.fsum(parts), sum(map(abs, parts))
        if own.row == OBJECTIVE:
            sign = -1.0 if maximize else 1.0
            size += np.abs(linear.cost) @ np.abs(values) + cost_unit(convex.program.cost)
            cost = float(linear.cost @ values + linear.offset + sign * total)
            room = _ROOM * size + tolerances.NOISE * abs(linear.offset)
            return _with_cost(outcome, cost, sign, room, observer)
        body = activity[own.row] + total
        excess = max(linear.row_lower[own.row] - body, body - linear.row_upper[own.row])
        if excess > _ROOM * max(1.0, sizes[own.row] + size):
            observer.note(f"The best point found violates {own.component.name}, and is withheld. Rescale the model.")
            return replace(_doubted(outcome), objective=None, values=None)
    return outcome


def _with_cost(outcome: Outcome, cost: float, sign: float, room: float, observer: Observer) -> Outcome:
    """`cost` is the point's true one, times `sign`."""
    assert outcome.objective is not None
    if cost < sign * outcome.bound - room:
        observer.note("The bound passed a feasible point: a term is not convex, or a solver went wrong.")
        return replace(_doubted(outcome), objective=sign * cost, bound=-sign * math.inf)
    if cost > sign * outcome.objective + room:
        observer.note("The objective is worse at the best point than the solvers took it to be.")
        return replace(_doubted(outcome), objective=sign * cost)
    return outcome


def _doubted(outcome: Outcome) -> Outcome:
    status = Status.STALLED if outcome.status is Status.OPTIMAL else outcome.status
    return replace(outcome, status=status, message=f"{status.value.capitalize()}.")
