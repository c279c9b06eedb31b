"""Rows with one recourse variable, treated as bounds that move with the master's point."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.program import Array, homogeneous, scale_rows
from pyomo_benders.problem.two_stage import Bundle


class Limits:
    """The bounds of one side, each as  side·y[column] ≤ constant + slope·x:  side 1 is upper, -1 lower."""

    def __init__(self, bundle: Bundle, rows: Array, side: int) -> None:
        program = bundle.program
        entry = program.matrix.indptr[rows]
        factor = side / program.matrix.data[entry]  # the multiple of the row that reads as above
        constant = factor * np.where(factor > 0, program.row_upper[rows], program.row_lower[rows])
        kept = np.flatnonzero(np.isfinite(constant))
        kept = kept[np.argsort(program.matrix.indices[entry[kept]], kind="stable")]
        self.side, self.rows, self.factor, self.constant = side, rows[kept], factor[kept], constant[kept]
        self.columns = program.matrix.indices[entry[kept]].astype(np.intp)
        self.slope = scale_rows(bundle.technology[self.rows], -self.factor)
        self.static = program.upper if side > 0 else -program.lower
        self._row_count = program.rows
        self._every = np.arange(program.columns)
        self._one_each = np.array_equal(self.columns, self._every)
        # Per column, the limit that set its bound at the last point; -1 for its own bound.
        self.active = np.full(program.columns, -1)

    def at(self, point: Array, direction: bool, widen: Array | None) -> Array:
        """The columns' bounds on this side. On a tie the row wins, since it gives the stronger cut."""
        bounds = homogeneous(self.static) if direction else self.static.copy()
        if len(self.rows):
            values = self.slope @ point
            if not direction:
                values += self.constant
            if widen is not None:
                values += widen[self.rows] * np.abs(self.factor)
            if self._one_each:
                self.active = np.where(values <= bounds, self._every, -1)
                np.minimum(bounds, values, out=bounds)
            else:
                np.minimum.at(bounds, self.columns, values)
                binding = np.flatnonzero(values <= bounds[self.columns])
                self.active.fill(-1)
                self.active[self.columns[binding]] = binding
        return bounds if self.side > 0 else -bounds

    def absorb(self, reduced: Array, multipliers: Array) -> None:
        """Move each reduced cost that pushes against an active limit onto that limit's row."""
        if len(self.rows):
            columns = np.flatnonzero(reduced < 0 if self.side > 0 else reduced > 0)
            columns = columns[self.active[columns] >= 0]
            limits = self.active[columns]
            multipliers[self.rows[limits]] += self.side * reduced[columns] * self.factor[limits]

    def row_scale(self, columns: Array) -> Array:
        """By how much the row that bounded each column is violated when the column oversteps by 1."""
        return np.abs(1 / np.append(self.factor, 1.0)[self.active[columns]])

    def binding(self, columns: Array) -> tuple[Array, sparse.csr_array, sparse.csr_array]:
        """The constant, slope and row multipliers of what bounded each of these columns at the last point."""
        limits = self.active[columns]
        moving = np.flatnonzero(limits >= 0)
        limits = limits[moving]
        constant = self.static[columns]
        constant[moving] = self.constant[limits]
        chosen = sparse.csr_array((np.ones(len(moving)), (moving, limits)), shape=(len(columns), len(self.rows)))
        entries = (-self.factor[limits], (moving, self.rows[limits]))
        return constant, chosen @ self.slope, sparse.csr_array(entries, shape=(len(columns), self._row_count))


def crossing_cuts(lower: Limits, upper: Limits, columns: Array) -> Cuts:
    """The feasibility cuts  lower(x) ≤ upper(x)  of columns whose bounds crossed at the last point."""
    constant, slope, multipliers = (a + b for a, b in zip(lower.binding(columns), upper.binding(columns), strict=True))
    return Cuts(np.full(len(columns), FEASIBILITY_CUT), -constant, -slope, multipliers)
