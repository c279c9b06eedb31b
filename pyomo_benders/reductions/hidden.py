"""Find violations that a solver's absolute tolerance has hidden, by a test that no change of units alters."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array, Program, row_maxima
from pyomo_benders.problem.rows import take_rows

# A row is violated if it is off by this share of its largest term.
_SHARE = 1e-5
# Where the largest term, or a value, is at least this, the solver's tolerance has seen to that.
_SEEN = 2.0**-6
_ROUNDING = 100 * tolerances.LAST_DIGITS
_ROUNDS = 10


@dataclass(frozen=True)
class Violation:
    """The violated rows, and a mask of the continuous columns that they involve."""

    rows: Array
    columns: Array


def hidden_violation(program: Program, values: Array, factors: Array) -> Violation | None:
    """Of rows that hold only because all their terms are tiny; None if those terms are mere noise.

    They are noise if setting them to zero, and in turn all that rests on them, mends the rows and leaves the cost as it
    is. The rows were multiplied by `factors`.
    """
    return _examined(program, values, factors)[0]


def without_noise(program: Program, values: Array, factors: Array) -> Array:
    """The values, with zero for those that `hidden_violation` takes for noise. In the model's units they may show."""
    violation, cleaned = _examined(program, values, factors)
    return cleaned if violation is None else values


def _examined(program: Program, values: Array, factors: Array) -> tuple[Violation | None, Array]:
    activity = program.matrix @ values
    off = np.flatnonzero((activity < program.row_lower) | (activity > program.row_upper))
    few = replace(program, matrix=take_rows(program.matrix, off))
    few = replace(few, row_lower=program.row_lower[off], row_upper=program.row_upper[off])
    rows, largest = _violated(few, values, values, factors[off])
    first = rows = off[rows & (largest < _SEEN)]
    cleaned, involved = values, np.zeros(program.columns, bool)
    for _ in range(_ROUNDS):
        if not len(rows):
            break
        involved[take_rows(program.matrix, rows).indices] = True
        involved &= ~program.integer
        tiny = involved & (np.abs(values) < _SEEN)
        before, cleaned = cleaned, np.where(tiny, np.clip(0.0, program.lower, program.upper), values)
        if np.array_equal(before, cleaned):
            return Violation(first, involved), values
        rows = np.flatnonzero(_violated(program, cleaned, values, factors)[0])
    change = np.abs(program.cost * (cleaned - values)).sum()
    matters = change > tolerances.DUALITY_GAP * np.abs(program.cost * values).sum()
    return Violation(first, involved) if matters else None, cleaned


def _violated(program: Program, values: Array, found: Array, factors: Array) -> tuple[Array, Array]:
    """A mask of the rows, and each one's largest continuous term at the point as it was `found`."""
    matrix, activity = program.matrix, program.matrix @ values
    terms = np.abs(matrix.data * found[matrix.indices])
    largest = row_maxima(matrix, terms * ~program.integer[matrix.indices])
    specks = row_maxima(matrix, terms * (np.abs(matrix.data) < tolerances.READ_AS_ZERO)) * np.diff(matrix.indptr)
    # Data of eight digits, such as 0.33333334, may miss a row of integers by a hair. That is forgiven if it is also
    # within the tolerance of solvers in the model's own units.
    digits = (
        tolerances.SOLVER_DIGITS
        * row_maxima(matrix, terms)
        * (row_maxima(matrix, 1.0 * ~program.integer[matrix.indices]) == 0)
    )
    rounding = _ROUNDING * row_maxima(matrix, terms)
    rounding += np.minimum(_ROUNDING + specks + digits, tolerances.FEASIBILITY * factors)
    excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
    return excess > _SHARE * largest + rounding, largest
