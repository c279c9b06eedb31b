"""Substitute out the variables that an equality defines, such as a model's accounts of costs and emissions.

Such an equality ties all that it sums, although it restricts nothing. Rows with one variable become bounds on the way,
and fixed variables and idle rows leave. Only exact algebra is used, so the model's units do not matter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array, Program, cheapest_values, least_terms, row_of_entries, scale_rows
from pyomo_benders.problem.ranges import ranges

# The rounds end after so many, or when one removes less than this share of the matrix and no long row.
_MOST_ROUNDS, _WORTHWHILE, _LONG_ROW = 40, 0.002, 50
# Along a chain of equalities in two variables the ratios multiply, so none beyond this is used.
_WIDEST_RATIO = 1e4
# An equality with so many entries is an account, and no stock.
ACCOUNT = 8


@dataclass(frozen=True)
class _Bounded:
    """Each row has become its column's lower bound (`side` 1) or its upper bound (−1)."""

    rows: Array
    columns: Array
    entries: Array
    side: int

    def restore_values(self, values: Array) -> None: ...

    def restore_duals(self, duals: Array, reduced: Array) -> None:
        binds = self.side * reduced[self.columns] > 0
        duals[self.rows[binds]] += (reduced[self.columns] / self.entries)[binds]
        reduced[self.columns[binds]] = 0.0


@dataclass(frozen=True)
class _Eliminated:
    """x[columns] = constant + slope·x. `matrix` and `cost` are what those columns had.

    `rows` are their equalities, with the `pivots` on the columns. Fixed columns have none.
    """

    columns: Array
    constant: Array
    slope: sparse.csr_array
    matrix: sparse.csr_array
    cost: Array
    rows: Array
    pivots: Array

    def restore_values(self, values: Array) -> None:
        values[self.columns] = self.constant + self.slope @ values

    def restore_duals(self, duals: Array, reduced: Array) -> None:
        if not len(self.rows):
            reduced[self.columns] = self.cost - self.matrix.T @ duals
            return
        on_bounds, duals[self.rows] = duals[self.rows], 0.0
        duals[self.rows] = on_bounds + (self.cost - self.matrix.T @ duals) / self.pivots
        reduced[self.columns] = -self.pivots * on_bounds


@dataclass(frozen=True)
class Substituted:
    """`program` has these `rows` and `columns` of the `given` one, with other numbers."""

    given: Program
    program: Program
    rows: Array
    columns: Array
    steps: tuple[_Bounded | _Eliminated, ...] = ()

    @staticmethod
    def nothing(program: Program) -> Substituted:
        return Substituted(program, program, np.arange(program.rows), np.arange(program.columns))

    def values(self, values: Array) -> Array:
        """The given program's point for one of `program`."""
        full = np.zeros(self.given.columns)
        full[self.columns] = values
        for step in reversed(self.steps):
            step.restore_values(full)
        return np.clip(full, self.given.lower, self.given.upper)

    def duals(self, duals: Array) -> Array:
        """The given program's duals for those of `program`. They prove the same bound."""
        full, reduced = np.zeros(self.given.rows), np.zeros(self.given.columns)
        full[self.rows], reduced[self.columns] = duals, self.program.cost - self.program.matrix.T @ duals
        for step in reversed(self.steps):
            step.restore_duals(full, reduced)
        return full


def substituted(given: Program, removable: Array, usable: Callable[[Program], Array] | None = None) -> Substituted:
    """Only the columns in the mask `removable` may leave. `usable` gives a mask of the equalities that may be used.

    It is called with a program of the given shape, in which the rows and columns that have left are empty. With it,
    nothing else is removed, so scenarios that were alike stay alike.
    """
    if given.contradictory:
        return Substituted.nothing(given)
    program = replace(given, matrix=given.matrix.copy())
    program.matrix.eliminate_zeros()
    removable, left = removable & ~given.integer, np.ones(given.columns, bool)
    steps: list[_Bounded | _Eliminated] = []
    for _ in range(_MOST_ROUNDS):
        before = program.matrix
        if usable is None:
            program = _with_rows_as_bounds(program, removable, steps)
            program = _without_fixed(program, removable & left, steps)
        program = _without_defined(program, removable, True if usable is None else usable(program), steps)
        program = _without_idle_rows(program) if usable is None else program
        for step in steps:
            left[step.columns] &= isinstance(step, _Bounded)
        shortened = np.diff(before.indptr) - np.diff(program.matrix.indptr)
        if shortened.sum() <= _WORTHWHILE * before.nnz * (usable is None) and shortened.max(initial=0) < _LONG_ROW:
            break
    rows = np.flatnonzero(np.isfinite(program.row_lower) | np.isfinite(program.row_upper))
    columns = np.flatnonzero(left)
    return Substituted(given, replace(program.select(rows, columns), offset=program.offset), rows, columns, (*steps,))


def definitions(program: Program, removable: Array, shared: Array | bool = False) -> Array:
    """A mask of the equalities that restrict nothing: each gives the value of a removable column in no other row.

    If the equality is long and has a side of 0, a column that may be `shared` may be in one other row.
    """
    matrix, equal = program.matrix, program.row_lower == program.row_upper
    height, free = np.bincount(matrix.indices, minlength=program.columns), removable & ~program.integer
    row, sums = row_of_entries(matrix), (np.diff(matrix.indptr) >= ACCOUNT) & (program.row_lower == 0)
    defined = (free & (height == 1))[matrix.indices] | (sums[row] & (free & shared & (height == 2))[matrix.indices])
    rows = np.bincount(row, defined, program.rows) * equal > 0
    entries, found = np.flatnonzero(rows[row]), np.zeros(program.rows, bool)
    implied = _bounds_are_implied(program.select(np.flatnonzero(rows), slice(None)))
    found[row[entries[defined[entries] & implied]]] = True
    return found


def _without_rows(program: Program, dropped: Array) -> Program:
    matrix = scale_rows(program.matrix, 1.0 * ~dropped).copy()
    matrix.eliminate_zeros()
    lower, upper = np.where(dropped, -np.inf, program.row_lower), np.where(dropped, np.inf, program.row_upper)
    return replace(program, matrix=matrix, row_lower=lower, row_upper=upper)


def _without_idle_rows(program: Program) -> Program:
    least, most = ranges(program.matrix, program.lower, program.upper)
    return _without_rows(program, (least >= program.row_lower) & (most <= program.row_upper))


def _with_rows_as_bounds(program: Program, removable: Array, steps: list[_Bounded | _Eliminated]) -> Program:
    """Rows that leave a column no value stay, for the solver to judge with its tolerances."""
    matrix = program.matrix
    rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
    columns, entries = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    limits = np.sort([program.row_lower[rows] / entries, program.row_upper[rows] / entries], axis=0)
    lower, upper = program.lower.copy(), program.upper.copy()
    np.maximum.at(lower, columns, limits[0])
    np.minimum.at(upper, columns, limits[1])
    taken = removable & (lower <= upper)
    lower, upper = np.where(taken, lower, program.lower), np.where(taken, upper, program.upper)
    for side, limit, new, old in ((1, limits[0], lower, program.lower), (-1, limits[1], upper, program.upper)):
        tightest = np.flatnonzero((limit == new[columns]) & (limit != old[columns]))
        tightest = tightest[np.unique(columns[tightest], return_index=True)[1]]
        steps.append(_Bounded(rows[tightest], columns[tightest], entries[tightest], side))
    dropped = np.zeros(program.rows, bool)
    dropped[rows] = taken[columns]
    return _without_rows(replace(program, lower=lower, upper=upper), dropped)


def _without_fixed(program: Program, removable: Array, steps: list[_Bounded | _Eliminated]) -> Program:
    """A column in no row is fixed where its cost sends it."""
    cost, lower, upper = program.cost, program.lower, program.upper
    best = cheapest_values(cost, lower, upper)
    unused = np.bincount(program.matrix.indices, minlength=program.columns) == 0
    columns = np.flatnonzero(removable & ((lower == upper) | unused) & np.isfinite(best))
    if not len(columns):
        return program
    slope, none = sparse.csr_array((len(columns), program.columns)), np.zeros(0, int)
    step = _Eliminated(columns, best[columns], slope, program.matrix[:, columns], cost[columns], none, none)
    steps.append(step)
    return _eliminated(program, step)


def _without_defined(
    program: Program, removable: Array, usable: Array | bool, steps: list[_Bounded | _Eliminated]
) -> Program:
    """An equality in two variables stays, as the bounds of the one that leaves. Any other implies those bounds."""
    entries = _pivots(program, removable, usable & (program.row_lower == program.row_upper))
    if not len(entries):
        return program
    matrix = program.matrix
    rows, columns, pivots = row_of_entries(matrix)[entries], matrix.indices[entries], matrix.data[entries]
    others = _without_columns(matrix[rows], columns)
    sides, slope = program.row_lower[rows], scale_rows(others, -1 / pivots)
    step = _Eliminated(columns, sides / pivots, slope, matrix[:, columns], program.cost[columns], rows, pivots)
    steps.append(step)
    dropped = np.zeros(program.rows, bool)
    dropped[rows] = True
    rest = _without_rows(_eliminated(program, step), dropped)
    pairs = np.diff(others.indptr) == 1
    ends = np.sort([_sum(sides, -pivots * bound[columns]) for bound in (program.lower, program.upper)], axis=0)
    rest.row_lower[rows[pairs]], rest.row_upper[rows[pairs]] = ends[:, pairs]
    placed = sparse.csr_array((1.0 * pairs, (rows, np.arange(len(rows)))), (program.rows, len(rows)))
    return replace(rest, matrix=sparse.csr_array(rest.matrix + placed @ others))


def _pivots(program: Program, removable: Array, equalities: Array) -> Array:
    """Entries that can be pivoted on at once: no one's row has another's column, and none adds entries."""
    matrix = program.matrix
    row, column = row_of_entries(matrix), matrix.indices
    length, height = np.diff(matrix.indptr)[row], np.bincount(column, minlength=program.columns)[column]
    ratio = np.abs(matrix.data) / np.bincount(row, np.abs(matrix.data), program.rows)[row]
    pair = (length == 2) & ((height == 1) | (np.minimum(ratio, 1 - ratio) * _WIDEST_RATIO >= 1))
    # With shed = demand − served, a penalty on shed would become two huge terms that cancel.
    pair &= (program.row_lower[row] == 0) | ((height == 1) & (program.cost[column] == 0))
    sparser = (length > 2) & ((length - 1) * (height - 1) <= length + height - 1)
    found = np.flatnonzero(equalities[row] & removable[column] & (pair | (sparser & _bounds_are_implied(program))))
    found = found[np.lexsort((length[found], height[found]))]
    for owner in (row, column):
        found = found[np.sort(np.unique(owner[found], return_index=True)[1])]
    # Of two that clash, the longer row wins. Else a lot decides, so that a chain shrinks by a share in each round.
    clashes = matrix[row[found]][:, column[found]].tocoo()
    lot = length[found] + np.random.default_rng(0).random(len(found))
    one, other = (own[clashes.row != clashes.col] for own in (clashes.row, clashes.col))
    return np.delete(found, np.where(lot[one] < lot[other], one, other))


def _bounds_are_implied(program: Program) -> Array:
    """For each entry of an equality, whether the other columns' bounds keep its column within its own."""
    matrix = program.matrix
    row, column = row_of_entries(matrix), matrix.indices
    side, implied = np.where(np.isfinite(program.row_lower), program.row_lower, 0.0)[row], np.ones(matrix.nnz, bool)
    for sign in (1, -1):
        least = least_terms(sign * matrix.data, program.lower[column], program.upper[column])
        most = -least_terms(-sign * matrix.data, program.lower[column], program.upper[column])
        endless = np.isinf(least)
        least[endless] = 0.0
        total, size = (np.bincount(row, terms, program.rows)[row] for terms in (least, np.abs(least)))
        rounding = tolerances.LAST_DIGITS * size * (np.bincount(row, least != 0, program.rows)[row] > 1)
        bounded = np.bincount(row, endless, program.rows)[row] == endless
        implied &= np.isinf(most) | (bounded & (sign * side - (total - least) + rounding <= most))
    return implied


def _eliminated(program: Program, step: _Eliminated) -> Program:
    kept, added = _without_columns(program.matrix, step.columns), step.matrix @ step.slope
    matrix = sparse.csr_array(kept + added)
    if added.nnz:  # what is left of terms that cancel is rounding error
        size = abs(kept) + abs(step.matrix) @ abs(step.slope)
        matrix = sparse.csr_array(matrix.multiply(abs(matrix) > tolerances.LAST_DIGITS * size))
    matrix.sort_indices()
    shift, reach = step.matrix @ step.constant, abs(step.matrix) @ np.abs(step.constant)
    cost = _sum(program.cost, step.slope.T @ step.cost, abs(step.slope).T @ np.abs(step.cost))
    cost[step.columns] = 0.0
    lower, upper = (_sum(side, -shift, reach) for side in (program.row_lower, program.row_upper))
    offset = program.offset + float(step.cost @ step.constant)
    return replace(program, cost=cost, matrix=matrix, row_lower=lower, row_upper=upper, offset=offset)


def _sum(one: Array, other: Array, size: Array | None = None) -> Array:
    """With zero where only rounding error is left. `size` is that of the terms that make up `other`."""
    total, size = one + other, np.abs(other) if size is None else size
    return np.where(np.abs(total) < tolerances.LAST_DIGITS * size, 0.0, total)


def _without_columns(matrix: sparse.csr_array, columns: Array) -> sparse.csr_array:
    kept, matrix = np.ones(matrix.shape[1]), matrix.copy()
    kept[columns] = 0.0
    matrix.data *= kept[matrix.indices]
    matrix.eliminate_zeros()
    return matrix
