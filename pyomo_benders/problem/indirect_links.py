"""Find capacities that integer variables switch together or through another variable, and tighten their links.

A site may be built in one of several sizes or years:  Σ y ≤ Σ capacity·x.  Or its capacity is a master variable, which
a binary allows:  Σ y ≤ z  and  z ≤ M·x.  Either way y is 0 unless some x is at least 1. So y ≤ u·Σ x holds wherever the
master's integers are integral, for any upper bound u on y, and the relaxation is as strong as with one plain switch.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.problem.program import Array, Program, row_maxima, row_of_entries, scale_rows
from pyomo_benders.problem.two_stage import Bundle

# With more switches than this, some are nearly always on, and the links would only make the cuts dense.
_MOST_SWITCHES = 32


@dataclass(frozen=True)
class IndirectLinks:
    """Rows that imply  weights·y ≤ reach·x,  with weights > 0, y ≥ 0, and integer x ≥ 0."""

    weights: sparse.csr_array
    reach: sparse.csr_array

    def added_to(self, bundle: Bundle, upper: Array) -> Bundle:
        """With the rows  y ≤ Σ min(upper, reach / weight)·x,  wherever they say more than the bundle's own."""
        row, column, weight = row_of_entries(self.weights), self.weights.indices, self.weights.data
        allowed = row_maxima(self.reach, self.reach.data)[row] / weight
        # Of the rows that limit a column by the same switches, only the tightest can tell whether a link adds anything.
        switches = (self.reach.sign() @ np.random.default_rng(0).integers(1, 2**31, self.reach.shape[1]))[row]
        order = np.lexsort((allowed, switches, column))
        tightest = order[np.append(True, (np.diff(column[order]) != 0) | (np.diff(switches[order]) != 0))]
        chosen = tightest[(upper[column[tightest]] > 0) & (upper[column[tightest]] < 0.99 * allowed[tightest])]
        links = scale_rows(self.reach[row[chosen]], 1 / weight[chosen])
        links.data = np.minimum(links.data, upper[column[chosen]][row_of_entries(links)])
        return with_links(bundle, column[chosen], links)


def with_links(bundle: Bundle, column: Array, links: sparse.csr_array) -> Bundle:
    """With the rows  y[column] ≤ links·x."""
    count = len(column)
    if not count:
        return bundle
    matrix = sparse.csr_array((np.ones(count), (np.arange(count), column)), shape=(count, bundle.program.columns))
    return replace(
        bundle,
        program=bundle.program.with_rows(matrix, np.full(count, -np.inf), np.zeros(count)),
        technology=sparse.vstack([bundle.technology, -links], format="csr"),
        row_part=np.concatenate([bundle.row_part, bundle.column_part[column]]),
    )


def find_indirect_links(bundle: Bundle, master: Program) -> IndirectLinks | None:
    """None if there are none. A row whose only master variable is its own switch is a direct link."""
    program, technology = bundle.program, bundle.technology
    lengths = np.diff(technology.indptr)
    if lengths.max(initial=0) <= 1 and _binary(master)[technology.indices].all():
        return None
    rows, sign = _sides_at_zero(program, (lengths > 0) & (np.diff(program.matrix.indptr) > 0))
    weights, rates = scale_rows(program.matrix[rows], sign), scale_rows(technology[rows], -sign)
    switches = switches_of(master)
    fits = _all(weights, (weights.data > 0) & (program.lower[weights.indices] == 0))
    fits &= _all(rates, (rates.data > 0) & (np.diff(switches.indptr)[rates.indices] > 0))
    fits &= (lengths[rows] > 1) | ~_all(rates, switches.diagonal()[rates.indices] > 0)
    weights, reach = weights[np.flatnonzero(fits)], sparse.csr_array(rates[np.flatnonzero(fits)] @ switches)
    kept = np.flatnonzero(np.diff(reach.indptr) <= _MOST_SWITCHES)
    kept = kept[~_never_all_off(reach[kept], master)]
    return IndirectLinks(weights[kept], reach[kept]) if len(kept) else None


def switches_of(master: Program) -> sparse.csr_array:
    """A matrix S with  0 ≤ x[k] ≤ S[k]·x  in the master, and entries on integer variables only; or with row k empty.

    A variable that is not binary takes the binaries of its shortest row  Σ a·x ≤ Σ M·binary.  Any other integer
    variable is its own switch.
    """
    binary, shape = _binary(master), (master.columns, master.columns)
    rows, sign = _sides_at_zero(master, np.ones(master.rows, bool))
    matrix = scale_rows(master.matrix[rows], sign)
    fits = _all(matrix, np.where(matrix.data < 0, binary[matrix.indices], master.lower[matrix.indices] == 0))
    allowing, row = sparse.csr_array((-matrix).maximum(0)), row_of_entries(matrix)
    allowing.eliminate_zeros()
    counts = np.diff(allowing.indptr)
    entries = np.flatnonzero((fits & (counts > 0))[row] & (matrix.data > 0) & ~binary[matrix.indices])
    entries = entries[np.argsort(counts[row[entries]], kind="stable")]
    limited, first = np.unique(matrix.indices[entries], return_index=True)
    entries = entries[first]
    picks = sparse.csr_array((1 / matrix.data[entries], (limited, row[entries])), shape=(master.columns, len(rows)))
    own = np.setdiff1d(np.flatnonzero(master.integer & (master.lower == 0)), limited)
    return sparse.csr_array(picks @ allowing + sparse.csr_array((np.ones(len(own)), (own, own)), shape=shape))


def _never_all_off(reach: sparse.csr_array, master: Program) -> Array:
    """For each row, whether some row of the master asks for at least one of its switches."""
    asking = master.matrix[np.flatnonzero((master.row_lower > 0) | (master.row_upper < 0))]
    shared = (reach.sign() @ abs(asking).sign().T).tocoo()
    return np.bincount(shared.row, shared.data == np.diff(asking.indptr)[shared.col], reach.shape[0]) > 0


def _sides_at_zero(program: Program, wanted: Array) -> tuple[Array, Array]:
    """The `wanted` rows that read "≤ 0" when multiplied by their sign, and those signs. An equality comes twice."""
    upper, lower = (np.flatnonzero(wanted & (side == 0)) for side in (program.row_upper, program.row_lower))
    return np.append(upper, lower), np.append(np.ones(len(upper)), -np.ones(len(lower)))


def _all(matrix: sparse.csr_array, holds: Array) -> Array:
    """For each row, whether a condition `holds` for all its entries."""
    return row_maxima(matrix, 1.0 * ~holds) == 0


def _binary(master: Program) -> Array:
    return master.binary & (master.lower == 0)
