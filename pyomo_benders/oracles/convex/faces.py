"""Take out of a convex program what its rows and cones settle, before an interior-point method sees it.

Such a method needs an interior. With y = 0 the cone  v² ≤ z·y  has none, and a solver's tolerance of 1e-8 on it lets
v be 1e-4. Here v becomes exactly 0. Nothing is trusted to this: the values are checked afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array, Program, cheapest_values, least_terms, row_of_entries
from pyomo_benders.problem.terms import EXPONENTIAL, Terms, least_a, reach

_ROUNDS = 12


@dataclass(frozen=True)
class Face:
    """What is left, as masks over the `columns` and the `kept` terms. `values` has the other columns' values."""

    program: Program
    terms: Terms
    columns: Array
    kept: Array
    values: Array

    def in_full(self, values: Array) -> Array:
        full = self.values.copy()
        full[self.columns] = values
        return full


def smallest_face(program: Program, terms: Terms) -> Face:
    """The problem without the columns that its rows and cones fix, and with cones that turn linear as rows."""
    # The cones' arguments are rows too. They get sides as their cones turn linear.
    count, power, exponential = 3 * terms.cones, terms.power, terms.power == EXPONENTIAL
    matrix, shift = sparse.vstack([program.matrix, terms.matrix[:count]], format="csr"), terms.constant[:count]
    least, most = np.tile([0.0, 0.0, -np.inf], terms.cones), np.full(count, np.inf)
    lower, upper, curved = program.lower.copy(), program.upper.copy(), np.ones(terms.cones, bool)
    for _ in range(_ROUNDS):
        before = (lower == upper).sum() - curved.sum()
        sides = np.append(program.row_lower, least - shift), np.append(program.row_upper, most - shift)
        _narrow(matrix, *sides, lower, upper)
        fixed = lower == upper
        known = terms.triples(abs(terms.matrix) @ (1.0 * ~fixed) == 0)
        a, b, c = terms.triples(terms.arguments(np.where(fixed, lower, 0.0)))
        closed = (known[1] & (b <= 0)) | (known[0] & (a <= 0) & ~exponential)
        limit = np.where(closed, 0.0, reach(power, a, b))
        limits_c = curved & (closed | (known[0] & known[1] & ~known[2]))
        limits_a = curved & ~limits_c & known[1] & known[2]
        # An infinite limit is left out: the values will fail their check, and the other terms still get tangents.
        most[2::3] = np.where(limits_c & np.isfinite(limit), limit, most[2::3])
        least[2::3] = np.where(limits_c & ~exponential, -limit, least[2::3])
        needed = least_a(power, b, c)
        least[0::3] = np.where(limits_a & np.isfinite(needed), needed, least[0::3])
        curved &= ~(limits_a | limits_c)
        if before == fixed.sum() - curved.sum():
            break

    kept = np.append(curved, np.ones(len(terms.functions), bool))
    linear = np.append(np.ones(program.rows, bool), np.repeat(~curved, 3))
    sides = np.append(program.row_lower, least - shift), np.append(program.row_upper, most - shift)
    _narrow(matrix, *sides, lower, upper)
    free = lower < upper
    rows = np.flatnonzero(linear & (abs(matrix) @ (1.0 * free) > 0) & (np.isfinite(sides[0]) | np.isfinite(sides[1])))
    rows = rows[np.diff(matrix[rows][:, free].indptr) > 1]
    whole = replace(program, matrix=matrix, row_lower=sides[0], row_upper=sides[1], lower=lower, upper=upper)
    used = abs(matrix[rows]).sum(axis=0) + abs(terms.matrix[np.flatnonzero(kept[terms.term_of_argument])]).sum(axis=0)
    columns = free & (used > 0)

    # A column in no row and no term goes where its cost sends it.
    idle = np.clip(0.0, lower, upper)
    values = cheapest_values(program.cost, lower, upper)
    values = np.where(columns, 0.0, np.where(np.isfinite(values), values, idle))
    moved, left = matrix[rows] @ values, whole.select(rows, columns)
    left = replace(left, row_lower=left.row_lower - moved, row_upper=left.row_upper - moved)
    rest = replace(terms, constant=terms.arguments(values)).select(kept, np.flatnonzero(columns))
    return Face(left, rest, columns, kept, values)


def _narrow(matrix: sparse.csr_array, row_lower: Array, row_upper: Array, lower: Array, upper: Array) -> None:
    """Make a bound of each row with one free column, and fix the columns of a row that can only just be met."""
    row, column, weight = row_of_entries(matrix), matrix.indices, matrix.data
    free = (lower < upper)[column]
    single = free & (np.bincount(row, free, len(row_lower)) == 1)[row]
    rest = np.bincount(row, weight * np.where(free, 0.0, lower[column]), len(row_lower))
    ends = np.array([side[row[single]] - rest[row[single]] for side in (row_lower, row_upper)]) / weight[single]
    highest = upper.copy()
    np.minimum.at(upper, column[single], ends.max(axis=0))
    np.maximum(upper, lower, out=upper)
    np.maximum.at(lower, column[single], np.minimum(ends.min(axis=0), highest[column[single]]))
    np.maximum(upper, lower, out=upper)
    for sign, side in ((1.0, row_upper), (-1.0, -row_lower)):
        terms = least_terms(sign * weight, lower[column], upper[column])
        least, size = (np.bincount(row, entries, len(side)) for entries in (terms, np.abs(terms)))
        forced = (np.isfinite(least) & (least + tolerances.LAST_DIGITS * np.nan_to_num(size) >= side))[row]
        down, up = column[forced & (sign * weight > 0)], column[forced & (sign * weight < 0)]
        upper[down] = lower[down]
        lower[up] = upper[up]
