"""Leave out the bounds and sides of a scaled problem that only say "plenty", such as 1e15.

Beside them, rounding error in a dual is worth a lot, and the middle of a variable's range is far from any good point.
Without them the problem is a relaxation, so its answer must be checked against them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders.problem.program import Array, Program, row_maxima
from pyomo_benders.problem.scenarios import Scenarios
from pyomo_benders.problem.two_stage import Slices, TwoStage

# A limit is lazy from this size on, and a side only if it is also so many times its row's coefficients.
_LAZY, _BEYOND = 2.0**26, 2.0**16


def without_lazy_limits(problem: TwoStage) -> TwoStage:
    """The very same object if there are none. Integer variables keep their bounds."""
    master, subproblems = _opened(problem.master), problem.subproblems
    if problem.is_one_large_lp:  # its sides stay: an idle one has a dual of exactly 0, and a needed one saves a solve
        given = problem.master
        if np.array_equal(master.lower, given.lower) and np.array_equal(master.upper, given.upper):
            return problem
        return TwoStage(replace(given, lower=master.lower, upper=master.upper), subproblems)
    if isinstance(subproblems, Slices):
        own = _opened(subproblems.program, subproblems.technology, master)
        if own is not subproblems.program:
            subproblems = subproblems.with_arrays(own, subproblems.technology)
    elif isinstance(subproblems, Scenarios):
        own = _opened(subproblems.base, subproblems.technology, master)
        if own is not subproblems.base:
            for name in ("lower", "upper", "row_lower", "row_upper"):  # what differs between scenarios stays finite
                changed = getattr(subproblems, name).positions
                getattr(own, name)[changed] = getattr(subproblems.base, name)[changed]
            subproblems = replace(subproblems, base=own)
    else:
        return problem
    return problem if master is problem.master and subproblems is problem.subproblems else TwoStage(master, subproblems)


def _opened(program: Program, technology: sparse.csr_array | None = None, master: Program | None = None) -> Program:
    limits = np.abs(np.concatenate([program.lower, program.upper, program.row_lower, program.row_upper]))
    if not ((limits >= _LAZY) & (limits < np.inf)).any():
        return program
    reach = _reach(program.matrix, program)
    if technology is not None and master is not None:
        reach = np.maximum(reach, _reach(technology, master))
    bound, side = np.where(program.integer, np.inf, _LAZY), np.maximum(_LAZY, _BEYOND * reach)
    opened = {
        "lower": np.where(program.lower <= -bound, -np.inf, program.lower),
        "upper": np.where(program.upper >= bound, np.inf, program.upper),
        "row_lower": np.where(program.row_lower <= -side, -np.inf, program.row_lower),
        "row_upper": np.where(program.row_upper >= side, np.inf, program.row_upper),
    }
    if all(np.array_equal(getattr(program, name), own) for name, own in opened.items()):
        return program
    return replace(program, **opened)  # type: ignore[arg-type]


def _reach(matrix: sparse.csr_array, columns: Program) -> Array:
    """Each row's largest coefficient, times the range of an integer variable, which is not scaled."""
    ranges = np.where(columns.integer, np.clip(columns.upper - columns.lower, 1.0, _LAZY), 1.0)
    return row_maxima(matrix, np.abs(matrix.data) * ranges[matrix.indices])
