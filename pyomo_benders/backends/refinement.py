"""Mend violations that are too small for a solver to see, by iterative refinement.

The violations are magnified to 1, and an LP finds the cheapest small correction.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Request
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.highs import Highs
from pyomo_benders.problem.program import Array, Program, cost_unit
from pyomo_benders.reductions.hidden import hidden_violation

# A correction moves no variable by more than this many times the largest violation.
_REACH = 1e4
_ROUNDS = 3


def refined(program: Program, values: Array, factors: Array, clock: Clock) -> Array | None:
    """A point with the same integers and no `hidden_violation`, if there is one nearby."""
    for _ in range(_ROUNDS):
        if (violation := hidden_violation(program, values, factors)) is None:
            return values
        activity, rows = program.matrix @ values, violation.rows
        below, above = program.row_lower - activity, program.row_upper - activity
        size = np.maximum(below, -above)[rows].max()
        others = np.ones(program.rows, bool)
        others[rows] = False
        reach = np.where(program.integer, 0.0, _REACH)
        correction = replace(
            program.relaxed(),
            cost=program.cost / cost_unit(program.cost),
            row_lower=np.where(others, np.minimum(below, 0.0), below) / size,
            row_upper=np.where(others, np.maximum(above, 0.0), above) / size,
            lower=np.maximum((program.lower - values) / size, -reach),
            upper=np.minimum((program.upper - values) / size, reach),
        )
        if (step := Highs("highs", "lp_solver", {}).solve(correction, Request(clock)).values) is None:
            return None
        values = program.snap(values + size * step)
    return None


def strictest_factors(program: Program, values: Array, factors: Array, clock: Clock) -> Array:
    """The `factors` for `hidden_violation`, or zeros, with which it excuses no term of a tiny entry.

    Such an entry may be rounding error in the data, or a real one in odd units. So it is excused only if no small
    correction can make up for it.
    """
    sizes, strict = np.abs(program.matrix.data), np.zeros_like(factors)
    has_tiny = ((sizes > 0) & (sizes < tolerances.READ_AS_ZERO)).any()
    return strict if has_tiny and refined(program, values, strict, clock) is not None else factors
