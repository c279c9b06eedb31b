"""Tighten capacity rows that can be exceeded at a price:  Σ weights·y ≤ rate·x + overflow,  with x integer.

x = 0 does not force y to 0 there, so y ≤ u·x would be false. But it holds for the part of y that does not overflow.
Each column therefore gets an overflow column: a copy outside the row, which pays the price of the overflow itself.
The costs are the same wherever x is integral, and the relaxation is as strong as that of a hard capacity.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.problem.links import with_links
from pyomo_benders.problem.packing import implied_upper, packing_rows
from pyomo_benders.problem.program import Array, Program, row_of_entries
from pyomo_benders.problem.two_stage import Bundle


@dataclass(frozen=True)
class OverflowColumns:
    """For each column that gets a copy: its row, that row's master variable, and the column's upper bound.

    One unit of the column takes `spill` units of the row's `overflow` column.
    """

    column: Array
    row: Array
    switch: Array
    upper: Array
    overflow: Array
    spill: Array

    def split(self, bundle: Bundle) -> Bundle:
        program, count = bundle.program, len(self.column)
        copies = program.matrix[:, self.column].tocoo()
        kept = copies.row != self.row[copies.col]
        matrix = sparse.csr_array((copies.data[kept], (copies.row[kept], copies.col[kept])), shape=copies.shape)
        cost = program.cost[self.column] + self.spill * program.cost[self.overflow]
        widened = replace(
            bundle,
            program=program.with_columns(cost, matrix, np.zeros(count), np.full(count, np.inf)),
            column_part=np.append(bundle.column_part, bundle.column_part[self.column]),
        )
        slope = sparse.csr_array((self.upper, (np.arange(count), self.switch)), (count, bundle.technology.shape[1]))
        return with_links(widened, self.column, np.zeros(count), slope)

    def merged(self, values: Array) -> Array:
        """The values of the bundle as it was given, from those of the split one."""
        own, copies = np.split(values, [len(values) - len(self.column)])
        moved = np.bincount(np.append(self.column, self.overflow), np.append(copies, self.spill * copies), len(own))
        total = own + moved
        total[self.column] = np.minimum(total[self.column], self.upper)  # rounding error may pass the bound
        return total


def find_overflow_columns(bundle: Bundle, master: Program) -> OverflowColumns | None:
    """The columns that would get a tighter link from a copy; None if there are none."""
    program, matrix = bundle.program, bundle.program.matrix
    # An overflow column is in one row, and only its price limits it.
    free = (program.lower == 0) & (program.upper == np.inf) & (program.cost > 0)
    free &= np.bincount(matrix.indices, minlength=program.columns) == 1
    if not master.integer.any() or not free.any():
        return None
    row = row_of_entries(matrix)
    upward = np.where(np.isinf(program.row_lower), 1.0, np.where(np.isinf(program.row_upper), -1.0, 0.0))
    entries = np.flatnonzero(free[matrix.indices] & (upward[row] * matrix.data < 0))
    entries = entries[np.bincount(row[entries], minlength=program.rows)[row[entries]] == 1]
    if not len(entries):
        return None
    overflow, relief = np.full(program.rows, -1), np.ones(program.rows)
    overflow[row[entries]], relief[row[entries]] = matrix.indices[entries], np.abs(matrix.data[entries])
    hard = matrix.copy()
    hard.data[entries] = 0.0
    hard.eliminate_zeros()
    packing = packing_rows(replace(bundle, program=replace(program, matrix=hard)))
    is_soft = overflow[packing.rows] >= 0
    counts = np.append(master.integer & (master.lower == 0), False)
    soft = packing.take(np.flatnonzero(is_soft & counts[packing.switch] & (packing.capacity == 0) & (packing.rate > 0)))
    others = packing.take(np.flatnonzero(~is_soft))
    # A column and its copy share all other rows, so those must imply the column's own bound.
    upper = implied_upper(replace(program, upper=np.full(program.columns, np.inf)), others, master)
    closed = np.zeros(program.columns, bool)
    closed[others.take(np.flatnonzero((others.switch >= 0) & (others.capacity == 0))).weights.indices] = True
    owner, column, weight = row_of_entries(soft.weights), soft.weights.indices, soft.weights.data
    useful = (upper[column] <= program.upper[column]) & (upper[column] > 0) & ~closed[column]
    useful &= weight * upper[column] < 0.99 * soft.rate[owner]
    chosen = np.flatnonzero(useful)[np.unique(column[useful], return_index=True)[1]]
    if not len(chosen):
        return None
    rows, column = soft.rows[owner[chosen]], column[chosen]
    return OverflowColumns(
        column, rows, soft.switch[owner[chosen]], upper[column], overflow[rows], weight[chosen] / relief[rows]
    )
