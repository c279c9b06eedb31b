"""Find the rows through which a master variable opens and closes recourse columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_benders.problem.program import Array, Program, row_maxima, row_of_entries, row_signs, scale_rows
from pyomo_benders.problem.two_stage import Bundle


@dataclass(frozen=True)
class PackingRows:
    """The rows that, multiplied by `sign`, read  Σ weights·y ≤ capacity + rate·x[switch],  weights > 0, y ≥ 0.

    A row without master variables has switch -1. A row with several is not listed.
    """

    rows: Array
    sign: Array
    weights: sparse.csr_array
    capacity: Array
    rate: Array
    switch: Array

    def take(self, chosen: Array) -> PackingRows:
        """Those at the given positions, which ascend."""
        if len(chosen) == len(self.rows):
            return self
        return PackingRows(
            self.rows[chosen],
            self.sign[chosen],
            self.weights[chosen],
            self.capacity[chosen],
            self.rate[chosen],
            self.switch[chosen],
        )


def packing_rows(bundle: Bundle) -> PackingRows:
    """The rows of a bundle that limit a positive sum of its columns, and have at most one master variable."""
    program, technology = bundle.program, bundle.technology
    matrix = program.matrix
    has_positive, has_negative = row_signs(program)
    has_shifted = row_maxima(matrix, 1.0 * (program.lower[matrix.indices] != 0)) > 0
    capacity = np.where(has_positive, program.row_upper, -program.row_lower)
    switches = np.diff(technology.indptr)
    rows = np.flatnonzero((has_positive != has_negative) & ~has_shifted & np.isfinite(capacity) & (switches <= 1))
    sign = np.where(has_positive[rows], 1.0, -1.0)
    switched = switches[rows] == 1
    entry = technology.indptr[rows[switched]]
    switch, rate = np.full(len(rows), -1), np.zeros(len(rows))
    switch[switched] = technology.indices[entry]
    rate[switched] = -sign[switched] * technology.data[entry]
    return PackingRows(rows, sign, scale_rows(matrix[rows], sign), capacity[rows], rate, switch)


def implied_upper(program: Program, packing: PackingRows, master: Program) -> Array:
    """The columns' upper bounds, with those that the packing rows imply anywhere within the master's bounds."""
    extreme = np.where(
        packing.rate > 0,
        np.append(master.upper, 0.0)[packing.switch],
        np.append(master.lower, 0.0)[packing.switch],
    )
    room = packing.capacity + packing.rate * extreme
    upper = program.upper.copy()
    np.minimum.at(upper, packing.weights.indices, room[row_of_entries(packing.weights)] / packing.weights.data)
    return upper
