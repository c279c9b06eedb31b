"""Estimate how large each variable and each row's terms are at a solution, whatever units the model is written in.

Only sides, bounds and integer variables have a size of their own. Sizes spread from them through the matrix: a row is
as large as its terms, and a variable as large as its rows call for. So a change of units changes the
estimates by just that factor, unless the sources contradict each other. Medians keep a big-M or a speck from counting.

All sizes here are base-2 logarithms, and NaN while they are unknown.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.problem.partition import connected_parts
from pyomo_benders.problem.program import Array, Program, least_terms, row_maxima, row_of_entries
from pyomo_benders.problem.ranges import needed_bounds
from pyomo_benders.problem.rows import from_rows, take_rows

# Sizes spread through at most this many rows from one kind of source, and are then smoothed so many times.
_FARTHEST, _SWEEPS = 1000, 2
# A faint term this many powers of two below the largest of its row is rounding error in the data.
_SPECK = 30
# A bound below this, or a side below this share of its coefficients, is a rounding error too, and has no size.
_DUST = 2e-11
# A smaller size is in doubt if it is this many powers of two below what the other sources give, and below the usual.
_SMALL, _DOUBT, _USUAL = -5, 6, 3
# After so many rounds of equilibration, an entry this many powers of two below 1 is used last.
_BALANCINGS, _FAINT = 8, 20
# A row counts as at most this many powers of two above a step of its integers, which must stay visible.
_MOST_STEPS = 22
# Medians are taken in steps of 1/_STEPS, within ±_WIDEST, so that one sort of integers serves all rows.
_STEPS, _WIDEST = 16, 2048


def magnitudes(program: Program, apart: Array | None = None, seen: Array | None = None) -> tuple[Array, Array]:
    """The sizes of the rows and of the columns. The columns in `apart` are left out, and get size 0, as integers do.

    `seen` has values that the variables were found to take, or 0. They are believed first, and then the sides that
    force a row away from 0. Any other number is only a limit, and may be lazy or a big-M, so the least counts.

    A side of 1e-6 beside one of 20 may be a margin for "greater than", or a real need in tiny units beside a big-M.
    Only a solve can tell. So until something has been `seen`, such variables stay as near to their units as they can.
    """
    sizes = _estimated(_Sizes(program, apart, -np.inf), program, seen)
    if np.isnan(sizes.columns).any():
        sizes.spread(np.nan, np.where(program.integer, 0.0, sizes.least))
        sizes.spread(np.nan, sizes.by_cost())
    for _ in range(_SWEEPS):
        sizes.smooth()
    if seen is None and (sizes.columns < _SMALL).any():
        without_small = _estimated(_Sizes(program, apart, _SMALL), program, None)
        for _ in range(_SWEEPS):
            without_small.smooth()
        if (raised := np.minimum(without_small.columns, _USUAL) > sizes.columns + _DOUBT).any():
            # They move by one factor, and so stay in proportion: further if only limits speak, which may be lazy.
            share = 0.75 if without_small.limited[raised].any() else 0.25
            usual = without_small.columns - max(0.0, np.quantile(without_small.columns[raised], share) - _USUAL)
            without_small.columns = np.where(raised, np.fmax(usual, sizes.columns), sizes.columns)
            if without_small.disproportion() <= sizes.disproportion() + 1:
                without_small.size_rows()
                touched = row_maxima(program.matrix, 1.0 * raised[program.matrix.indices]) > 0
                sizes.rows, sizes.columns = np.where(touched, without_small.rows, sizes.rows), without_small.columns
    rows = np.fmin(np.nan_to_num(sizes.rows), sizes.least_steps() + _MOST_STEPS)
    return rows, np.where(program.integer, 0.0, np.nan_to_num(sizes.columns))


def _estimated(sizes: _Sizes, program: Program, seen: Array | None) -> _Sizes:
    for ignored in (sizes.faint, None) if sizes.faint.any() else (None,):
        sizes.link(ignored)
        _spread(sizes, program, seen)
    return sizes


def _spread(sizes: _Sizes, program: Program, seen: Array | None) -> None:
    if seen is not None:
        sizes.spread(np.nan, _logs(seen))
    plain = row_maxima(program.matrix, 1.0 * program.integer[program.matrix.indices]) == 0
    forcing = np.where(plain, np.clip(0.0, program.row_lower, program.row_upper) != 0, sizes.switched)
    sizes.spread(np.where(forcing, sizes.sides, np.nan), np.where(program.integer, sizes.least, np.nan))
    if np.isnan(sizes.columns).any():
        sizes.spread_least(
            (np.where(plain, sizes.sides, np.nan), np.nan),
            (np.nan, np.where(program.integer, np.nan, sizes.bounds)),
            (np.where(plain, np.nan, sizes.fixed_terms()), np.nan),
        )


def priced_entries(program: Program) -> Array:
    """A mask of the entries that strain a row which some unbounded continuous variable can always relieve.

    Such a row, like that of a CVaR, puts a price on its terms and no limit.
    """
    matrix, row = program.matrix, row_of_entries(program.matrix)
    sign = 1.0 * np.isinf(program.row_lower) - np.isinf(program.row_upper)
    weight = sign[row] * matrix.data
    endless = np.isinf(np.where(weight > 0, program.lower[matrix.indices], program.upper[matrix.indices]))
    relieves = endless & (weight != 0) & ~program.integer[matrix.indices]
    return (weight > 0) & ~relieves & (row_maxima(matrix, 1.0 * relieves) > 0)[row]


def _logs(numbers: Array) -> Array:
    return np.log2(np.where(np.isfinite(numbers) & (numbers != 0), np.abs(numbers), np.nan))


def _bound_logs(bounds: Array) -> Array:
    return _logs(bounds * (np.abs(bounds) >= _DUST))


def _side_logs(program: Program, least: float) -> tuple[Array, Array]:
    """Each row's least side, also with its big-Ms moved there: the side of  x ≥ 20 − M·(1 − z)  is 20.

    Also a mask of such rows, which force their terms away from 0 once they are switched on.
    """
    matrix, row = program.matrix, row_of_entries(program.matrix)
    integer, sizes = program.integer[matrix.indices], np.abs(matrix.data)
    big = np.flatnonzero(integer & (sizes >= row_maxima(matrix, sizes * integer)[row] / 2))
    shifts: list[Array] = [np.zeros(program.rows)]
    for sign in (1, -1) if len(big) else ():
        ends = least_terms(
            sign * matrix.data[big], *(side[matrix.indices[big]] for side in (program.lower, program.upper))
        )
        shifts.append(sign * np.bincount(row[big], np.where(np.isfinite(ends), ends, 0.0), program.rows))
    dust = max(_DUST, 2.0**least) * row_maxima(matrix, sizes * ~integer)
    left = [
        np.where(np.abs(side - shift) > dust + tolerances.LAST_DIGITS * np.abs(shift), side - shift, 0.0)
        for side in (program.row_lower, program.row_upper)
        for shift in shifts
    ]
    sides, switched = np.fmin.reduce([_logs(side) for side in left]), np.zeros(program.rows, bool)
    if len(big):
        lower, upper = left[1], left[-1]
        switched = (lower > 0) & (program.row_lower != 0) | (upper < 0) & (program.row_upper != 0)
    return sides, switched


def _medians(group: Array, values: Array, count: int) -> tuple[Array, Array]:
    """The lower and the upper median of each group's known values."""
    known, span = ~np.isnan(values), 2 * _WIDEST * _STEPS
    if not known.all():
        group, values = group[known], values[known]
    if not len(group):
        return np.full(count, np.nan), np.full(count, np.nan)
    keys = np.sort(group.astype(np.int64) * span + (np.clip(values + _WIDEST, 1, 2 * _WIDEST - 1) * _STEPS).astype(int))
    lengths = np.bincount(group, minlength=count)
    ends = np.cumsum(lengths)
    lower, upper = (
        keys[np.maximum(ends - 1 - back, 0)] % span for back in (lengths // 2, (lengths - 1) // 2 % len(keys))
    )
    empty = np.where(lengths > 0, 0.0, np.nan)
    return lower / _STEPS - _WIDEST + empty, upper / _STEPS - _WIDEST + empty


class _Sizes:
    def __init__(self, program: Program, apart: Array | None, least: float) -> None:
        """Sides, bounds and integer terms that would give a variable less than the `least` size are passed over."""
        self._program, matrix = program, program.matrix
        self._fixed = program.binary
        kept = matrix.data != 0
        if apart is not None:
            self._fixed[apart] = True
            kept &= (program.integer | ~self._fixed)[matrix.indices]
        self._by_row = _without(matrix, ~kept)
        self._by_row.data = np.log2(np.abs(self._by_row.data))
        self._priced = priced_entries(program)[kept]
        self._links = self._by_column = self._by_row
        self._row = row_of_entries(self._by_row)
        self.sides, self.switched = _side_logs(program, least)
        # The columns whose size has come from mere limits.
        self.limited = np.zeros(program.columns, bool)
        bounds = _bound_logs(np.array([np.minimum(program.lower, 0.0), np.maximum(program.upper, 0.0)]))
        self.bounds = np.fmin.reduce(np.where(bounds >= least, bounds, np.nan))
        self._least_terms = _logs(row_maxima(matrix, np.abs(matrix.data) * ~program.integer[matrix.indices])) + least
        self.least = _bound_logs(np.clip(0.0, program.lower, program.upper))
        self._most = _bound_logs(np.maximum(np.abs(program.lower), np.abs(program.upper)))
        self.rows, self.columns = np.full(program.rows, np.nan), np.where(self._fixed, 0.0, np.nan)

    @cached_property
    def faint(self) -> Array:
        """A mask of the continuous entries that stay tiny when all rows and columns are given the same largest entry.

        They may be specks, through which a wrong size would spread.
        """
        matrix, continuous = self._by_row, ~self._program.integer[self._by_row.indices]
        logs = np.where(continuous, matrix.data, -_WIDEST)
        if not continuous.any() or np.ptp(logs[continuous]) < _FAINT:
            return np.zeros(len(logs), bool)
        for _ in range(_BALANCINGS):
            logs -= (row_maxima(matrix, logs + 2 * _WIDEST)[self._row] - 2 * _WIDEST) / 2 * continuous
            largest = np.full(len(self.columns), -np.inf)
            np.maximum.at(largest, matrix.indices, logs)
            logs -= largest[matrix.indices] / 2 * continuous
        return continuous & (logs < -_FAINT)

    def link(self, ignored: Array | None) -> None:
        """Choose the entries through which sizes spread."""
        self._links = self._by_row if ignored is None else _without(self._by_row, ignored)
        self._by_column = self._links.T.tocsr()

    def fixed_terms(self) -> Array:
        """For each row, the lesser of its side and its usual integer term. Either may be a big-M."""
        integer = np.flatnonzero(self._program.integer[self._by_row.indices])
        terms = self._by_row.data[integer] + np.nan_to_num(self.columns[self._by_row.indices[integer]])
        terms[terms < self._least_terms[self._row[integer]]] = np.nan
        return np.fmin(self.sides, _medians(self._row[integer], terms, len(self.rows))[0])

    def least_steps(self) -> Array:
        """The least by which a step of an integer variable moves each row; infinite for a row without one."""
        steps = np.where(self._program.integer[self._by_row.indices], _WIDEST - self._by_row.data, 0.0)
        largest = row_maxima(self._by_row, steps)
        return np.where(largest > 0, _WIDEST - largest, np.inf)

    def spread(self, row_sources: Array | float, column_sources: Array | float) -> None:
        """Give the unknown rows and columns these sizes, and go outwards from them to all that is still unknown."""
        rows, columns = _taken(self.rows, row_sources), _taken(self.columns, column_sources)
        for _ in range(_FARTHEST):
            columns = np.append(columns, _reached(self._links, rows, self.rows, -1, self.columns))
            if not len(columns):
                break
            rows, columns = _reached(self._by_column, columns, self.columns, 1, self.rows), columns[:0]

    def spread_least(self, *kinds: tuple[Array | float, Array | float]) -> None:
        """Spread from each kind of sources by itself, and keep the least sizes, within what the rows allow."""
        rows, columns, found = self.rows, self.columns, []
        for sources in kinds:
            self.rows, self.columns = rows.copy(), columns.copy()
            self.spread(*sources)
            found.append((self.rows, self.columns))
        self.rows, self.columns = (np.fmin.reduce(sizes) for sizes in zip(*found, strict=True))
        self.limited |= np.isnan(columns) & ~np.isnan(self.columns)
        if not np.isnan(self.rows[np.isnan(rows)]).all():
            self._most = _bound_logs(np.abs(needed_bounds(self._program, self._fixed, ~self._fixed)).max(axis=0))
            self.columns = np.where(
                np.isnan(self.columns) | self._fixed, self.columns, np.fmin(self.columns, self._most)
            )

    def by_cost(self) -> Array:
        """A size for one column of each part that nothing has reached: that at which it costs as much as others do."""
        costs, unknown = _logs(self._program.cost), np.flatnonzero(np.isnan(self.columns))
        terms = costs + self.columns
        terms = costs if np.isnan(terms).all() else terms
        guess = costs if np.isnan(terms).all() else np.nanmedian(terms) - costs
        unknown = unknown[np.argsort(np.isnan(guess[unknown]), kind="stable")]
        part = connected_parts(take_rows(self._by_column, unknown))[1]
        first = unknown[np.unique(part[: len(unknown)], return_index=True)[1]]
        sources = np.full(len(costs), np.nan)
        sources[first] = np.nan_to_num(guess[first])
        return sources

    def disproportion(self) -> float:
        """How many powers of two lie between the largest and the least continuous term of a row, on average."""
        matrix = self._by_row
        terms = np.where(self._program.integer[matrix.indices], np.nan, matrix.data + self.columns[matrix.indices])
        ends = sum(row_maxima(matrix, np.nan_to_num(_WIDEST + sign * terms)) for sign in (1, -1))
        return float(np.maximum(ends - 2 * _WIDEST, 0.0).sum() / max(len(self.rows), 1))

    def size_rows(self) -> Array:
        """Give each row the lower median of its terms, since one that is scaled down too far is checked too loosely.

        Return a mask of the entries that are specks.
        """
        program, matrix, count = self._program, self._by_row, len(self.rows)
        terms = np.where(program.integer[matrix.indices], np.nan, matrix.data + self.columns[matrix.indices])
        continuous = np.where(np.isnan(terms), 0.0, terms + _WIDEST)
        least = row_maxima(matrix, continuous) - _WIDEST - _SPECK
        row, terms = np.append(self._row, np.arange(count)), np.append(terms, self.fixed_terms())
        speck = (terms < least[row]) & np.append(self.faint, np.zeros(count, bool))
        self.rows = _medians(row, np.where(speck, np.nan, terms), count)[0]
        return speck[: matrix.nnz]

    def smooth(self) -> None:
        program, matrix, speck = self._program, self._by_row, self.size_rows()
        votes = np.where(speck, np.nan, self.rows[self._row] - matrix.data)
        if self._priced.any():
            has_others = np.bincount(matrix.indices, ~self._priced, len(self.columns)) > 0
            votes[self._priced & has_others[matrix.indices]] = np.nan
        lower, upper = _medians(matrix.indices, votes, len(self.columns))
        columns = np.where(np.isnan(lower), self.columns, (lower + upper) / 2)
        columns = np.fmin(columns, self._most)
        columns = np.fmax(columns, np.fmax(self.least, np.where(program.integer, 0.0, np.nan)))
        self.columns = np.where(self._fixed, 0.0, columns)


def _without(matrix: sparse.csr_array, dropped: Array) -> sparse.csr_array:
    starts = np.append(0, np.cumsum(~dropped))[matrix.indptr]
    return from_rows(matrix.data[~dropped], matrix.indices[~dropped], starts, matrix.shape[1])


def _taken(sizes: Array, sources: Array | float) -> Array:
    new = np.isnan(sizes) & ~np.isnan(sources)
    np.copyto(sizes, sources, where=new)
    return np.flatnonzero(new)


def _reached(links: sparse.csr_array, newest: Array, sizes: Array, sign: int, others: Array) -> Array:
    """Size the unknown neighbours of the newest rows or columns in `others`, and return which they are."""
    if not len(newest):
        return newest
    near = take_rows(links, newest)
    fresh = np.isnan(others[near.indices])
    found, group = np.unique(near.indices[fresh], return_inverse=True)
    votes = np.repeat(sizes[newest], np.diff(near.indptr)) + sign * near.data
    others[found] = _medians(group, votes[fresh], len(found))[0]
    return found
