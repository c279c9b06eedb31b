"""Find the rows through which a master variable opens and closes recourse columns, and tighten them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.problem.indirect_links import find_indirect_links, with_links
from pyomo_benders.problem.networks import flow_bounds
from pyomo_benders.problem.program import Array, Program, row_maxima, row_of_entries, scale_rows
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
    has_positive, has_negative, has_shifted = (
        row_maxima(matrix, entries.astype(float)) > 0
        for entries in (matrix.data > 0, matrix.data < 0, program.lower[matrix.indices] != 0)
    )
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


def tighten(bundle: Bundle, master: Program, linear: Bundle | None = None) -> Bundle:
    """An equivalent bundle wherever the master's integers are integral, with a stronger relaxation.

    If x = 0 forces y to 0, and y ≤ u in any case, then y ≤ u·x. And if a binary x forces all of a row's columns to 0,
    its capacity b can be b·x. With `indirect_links` too, the cuts are as strong however the user wrote the link.

    If the subproblems are `linear`, u need only hold in some optimal solution of those. Their columns come first in
    the bundle, which may have further rows that cut no such solution off.
    """
    if not master.integer.any():
        return bundle
    packing = packing_rows(bundle)
    counts = np.append(master.integer & (master.lower == 0), False)  # the last is for switch -1
    closing = packing.take(np.flatnonzero(counts[packing.switch] & (packing.capacity == 0) & (packing.rate > 0)))
    indirect = find_indirect_links(bundle, master)
    if not len(closing.rows) and indirect is None:
        return bundle
    bundle = _switch_capacities(bundle, packing, closing.take(np.flatnonzero(master.upper[closing.switch] <= 1)))
    upper = implied_upper(bundle.program, packing, master)
    if linear is not None:
        own = slice(linear.program.columns)
        upper[own] = np.minimum(upper[own], flow_bounds(linear))
    bundle = _add_variable_bounds(bundle, closing, upper)
    return bundle if indirect is None else indirect.added_to(bundle, upper)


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


def _switch_capacities(bundle: Bundle, packing: PackingRows, closing: PackingRows) -> Bundle:
    program = bundle.program
    # A lower side could not be met once the switch is off, so only one-sided rows qualify.
    one_sided = np.isinf(program.row_lower[packing.rows]) | np.isinf(program.row_upper[packing.rows])
    plain = packing.take(np.flatnonzero((packing.switch < 0) & (packing.capacity > 0) & one_sided))
    lengths = np.diff(plain.weights.indptr)
    if not (lengths > 1).any() or not len(closing.rows):
        return bundle
    pairs = (closing.weights.indices, closing.switch[row_of_entries(closing.weights)])
    closes = sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(program.columns, bundle.technology.shape[1]))
    covered = (plain.weights.sign() @ closes.sign()).tocoo()
    whole = (covered.data == lengths[covered.row]) & (covered.data > 1)
    chosen, first = np.unique(covered.row[whole], return_index=True)
    rows, sides = plain.rows[chosen], plain.sign[chosen] * plain.capacity[chosen]
    moved = sparse.csr_array((-sides, (rows, covered.col[whole][first])), shape=bundle.technology.shape)
    shift = np.zeros(program.rows)
    shift[rows] = sides
    program = replace(program, row_lower=program.row_lower - shift, row_upper=program.row_upper - shift)
    return replace(bundle, program=program, technology=bundle.technology + moved)


def _add_variable_bounds(bundle: Bundle, closing: PackingRows, upper: Array) -> Bundle:
    row, column = row_of_entries(closing.weights), closing.weights.indices
    reach = closing.rate[row] / closing.weights.data
    if not (upper[column] < 0.99 * reach).any():
        return bundle
    # Only the tightest row of each (column, switch) pair tells whether the bound adds something.
    _, pair = np.unique(closing.switch[row] * bundle.program.columns + column, return_inverse=True)
    tightest, entry = np.full(pair.max() + 1, np.inf), np.zeros(pair.max() + 1, int)
    np.minimum.at(tightest, pair, reach)
    entry[pair] = np.arange(len(pair))
    entry = entry[(upper[column[entry]] < 0.99 * tightest) & (upper[column[entry]] > 0)]
    return with_variable_bounds(bundle, column[entry], closing.switch[row[entry]], upper[column[entry]])


def with_variable_bounds(bundle: Bundle, column: Array, switch: Array, upper: Array) -> Bundle:
    """With the rows  y[column] ≤ upper·x[switch]."""
    shape = (len(column), bundle.technology.shape[1])
    return with_links(bundle, column, sparse.csr_array((upper, (np.arange(len(column)), switch)), shape=shape))
