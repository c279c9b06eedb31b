"""Tighten the links between the master's integers and the recourse columns that they switch off."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders.problem.networks import flow_bounds
from pyomo_benders.problem.packing import PackingRows, implied_upper, packing_rows
from pyomo_benders.problem.program import Array, Program, row_of_entries, scale_rows
from pyomo_benders.problem.ranges import implied_bounds
from pyomo_benders.problem.switches import Switched, balances, find_switched, passed_on
from pyomo_benders.problem.two_stage import Bundle

# A link is added if it allows no more than this share of what the rows do.
_TIGHTER = 0.99


def tighten(bundle: Bundle, master: Program, linear: Bundle | None = None) -> Bundle:
    """An equivalent bundle at the master's integral points, with a stronger relaxation.

    If a switch s = 0 forces y to 0, and y ≤ u in any case, then y ≤ u·s. And if a binary x forces all of a row's
    columns to 0, its capacity b can be b·x. So the cuts are as strong however the user wrote the link.

    If the subproblems are `linear`, u need only hold in some optimal solution of those. Their columns come first in
    the bundle, which may have further rows that cut no such solution off.
    """
    if not master.integer.any():
        return bundle
    packing = packing_rows(bundle)
    if (switched := find_switched(bundle, packing, master)) is None:
        return bundle
    upper = implied_upper(bundle.program, packing, master)
    if linear is not None:
        own = slice(linear.program.columns)
        upper[own] = np.minimum(upper[own], flow_bounds(linear))
    matrix, technology = balances(bundle)
    switched = passed_on(switched, matrix, technology, master)
    upper = _through_balances(bundle, matrix[np.flatnonzero(np.diff(technology.indptr) == 0)], upper)
    binary = np.append(master.binary & (master.lower == 0), False)  # the last is for switch -1
    closing = packing.take(np.flatnonzero(binary[packing.switch] & (packing.capacity == 0) & (packing.rate > 0)))
    return _with_tighter_links(_switch_capacities(bundle, packing, closing), switched, upper)


def with_links(bundle: Bundle, column: Array, side: Array, slope: sparse.csr_array) -> Bundle:
    """With the rows  y[column] ≤ side + slope·x."""
    count = len(column)
    if not count:
        return bundle
    matrix = sparse.csr_array((np.ones(count), (np.arange(count), column)), shape=(count, bundle.program.columns))
    return replace(
        bundle,
        program=bundle.program.with_rows(matrix, np.full(count, -np.inf), side),
        technology=sparse.vstack([bundle.technology, -slope], format="csr"),
        row_part=np.concatenate([bundle.row_part, bundle.column_part[column]]),
    )


def _through_balances(bundle: Bundle, matrix: sparse.csr_array, upper: Array) -> Array:
    """A shipment is no more than the sales that it serves, if those are bounded. The rows are  matrix·y ≤ 0."""
    if not matrix.nnz:
        return upper
    zeros = np.zeros(matrix.shape[0])
    program = replace(bundle.program, matrix=matrix, row_lower=zeros - np.inf, row_upper=zeros, upper=upper)
    return implied_bounds(program)[1]


def _with_tighter_links(bundle: Bundle, switched: Switched, upper: Array) -> Bundle:
    if not (upper[switched.column] < _TIGHTER * switched.reach).any():
        return bundle
    switched = switched.tightest()
    most = upper[switched.column]
    chosen = np.flatnonzero((most > 0) & (most < _TIGHTER * switched.reach))
    most, switch = most[chosen], switched.switch[chosen]
    side, slope = most * switched.constant[switch], scale_rows(switched.terms[switch], most)
    return with_links(bundle, switched.column[chosen], side, slope)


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
