"""Find the recourse columns that the master's integers switch off, however the model says so.

A site may be opened,  Σ y ≤ C·x,  or closed,  Σ y ≤ C·(1 − x).  It may be built in one of several sizes or years,
Σ y ≤ Σ C·x.  Its capacity may be a master variable that a binary allows,  Σ y ≤ z  and  z ≤ M·x.  And any of these may
limit only a throughput p, which another row passes on:  Σ y = p.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.problem.packing import PackingRows
from pyomo_benders.problem.program import Array, Program, row_maxima, row_of_entries, scale_rows
from pyomo_benders.problem.two_stage import Bundle

# With more variables than this in a switch, some are nearly always on, and its links would only make the cuts dense.
_MOST_IN_SWITCH = 32
# A switch is followed through so many rows, as through a stock from period to period.
_ROUNDS = 24


@dataclass(frozen=True)
class Switched:
    """The rows imply  0 ≤ y[column] ≤ reach·s[switch],  where s = constant + terms·x is a whole number, 0 or more.

    With n master variables, switch k is x[k], and switch n + k is its distance from its upper bound. The rest are sums.
    """

    column: Array
    switch: Array
    reach: Array
    constant: Array
    terms: sparse.csr_array

    def with_rows(self, weights: sparse.csr_array, switch: Array, rate: Array) -> Switched:
        """With the columns of the rows  weights·y ≤ rate·s[switch]."""
        row = row_of_entries(weights)
        return replace(
            self,
            column=np.append(self.column, weights.indices),
            switch=np.append(self.switch, switch[row]),
            reach=np.append(self.reach, rate[row] / weights.data),
        )

    def tightest(self) -> Switched:
        """Each pair of a switch and a column once, with its least reach, in the order of the switches."""
        width = int(self.column.max(initial=0)) + 1
        pairs, pair = np.unique(self.switch * width + self.column, return_inverse=True)
        reach = np.full(len(pairs), np.inf)
        np.minimum.at(reach, pair, self.reach)
        return replace(self, column=pairs % width, switch=pairs // width, reach=reach)


def find_switched(bundle: Bundle, packing: PackingRows, master: Program) -> Switched | None:
    """The columns that are in a switched row themselves; None if there are none. `packing` has the packing rows."""
    count, own = master.columns, packing.take(np.flatnonzero(np.append(master.integer, False)[packing.switch]))
    upper = np.where(np.isfinite(master.upper), np.floor(master.upper), np.nan)
    opening = (own.rate > 0) & (own.capacity == 0) & (master.lower[own.switch] == 0)
    own = own.take(np.flatnonzero(opening | ((own.rate < 0) & (own.capacity == -own.rate * upper[own.switch]))))
    indirect = _indirect_rows(bundle, master)
    if not len(own.rows) and indirect is None:
        return None
    each, none = sparse.eye_array(count, format="csr"), np.zeros(0, int)
    constant, terms = np.append(np.zeros(count), np.nan_to_num(upper)), sparse.vstack([each, -each], format="csr")
    found = Switched(none, none, np.zeros(0), constant, terms)
    found = found.with_rows(own.weights, own.switch + count * (own.rate < 0), np.abs(own.rate))
    return found if indirect is None else _with_sums(found, *indirect)


def balances(bundle: Bundle) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The rows that limit a sum of columns by another sum, as  matrix·y + technology·x ≤ 0  with y ≥ 0."""
    program, given = bundle.program, bundle.program.matrix
    mixed = ~_all(given, given.data >= 0) & ~_all(given, given.data <= 0)
    if mixed.any():
        mixed &= _all(given, program.lower[given.indices] == 0)
    rows, sign = _sides_at_zero(program, mixed)
    return scale_rows(given[rows], sign), scale_rows(bundle.technology[rows], sign)


def allowed_by(master: Program) -> sparse.csr_array:
    """A matrix S with  0 ≤ x[k] ≤ S[k]·x  in the master, and entries on integer variables only; or with row k empty.

    A binary allows itself. Any other variable takes the binaries behind a row  Σ a·x ≤ Σ b·(allowed variables),  as a
    capacity does that is added to year by year. Integer variables that are left then allow themselves, and others.
    """
    rows, sign = _sides_at_zero(master, np.ones(master.rows, bool))
    matrix = scale_rows(master.matrix[rows], sign).copy()
    matrix.eliminate_zeros()
    matrix = matrix[np.flatnonzero(_all(matrix, master.lower[matrix.indices] == 0) & ~_all(matrix, matrix.data >= 0))]
    allowing, found = _positive_part(-matrix), sparse.csr_array((master.columns, master.columns))
    row, column = row_of_entries(matrix), matrix.indices
    for own in (master.binary, master.integer):
        selves = np.flatnonzero(own & (master.lower == 0) & (np.diff(found.indptr) == 0))
        found = found + sparse.csr_array((np.ones(len(selves)), (selves, selves)), found.shape)
        for _ in range(_ROUNDS):
            known, counts = np.diff(found.indptr) > 0, allowing.sign() @ np.diff(found.indptr)
            usable = _all(allowing, known[allowing.indices]) & (counts <= _MOST_IN_SWITCH)
            entries = np.flatnonzero(usable[row] & ~known[column])
            if not len(entries):
                break
            entries = entries[np.argsort(counts[row[entries]], kind="stable")]
            entries = entries[np.unique(column[entries], return_index=True)[1]]  # each takes its fewest switches
            picks = sparse.csr_array((1 / matrix.data[entries], (column[entries], row[entries])), matrix.shape[::-1])
            found = found + picks @ allowing @ found
    return sparse.csr_array(found)


def _indirect_rows(bundle: Bundle, master: Program) -> tuple[sparse.csr_array, sparse.csr_array] | None:
    """Rows that imply  weights·y ≤ reach·x  on several integer variables, or on others than they have themselves."""
    program, technology = bundle.program, bundle.technology
    lengths = np.diff(technology.indptr)
    if lengths.max(initial=0) <= 1 and master.binary[technology.indices].all():
        return None
    rows, sign = _sides_at_zero(program, (lengths > 0) & (np.diff(program.matrix.indptr) > 0))
    weights, rates = scale_rows(program.matrix[rows], sign), scale_rows(technology[rows], -sign)
    fits = _all(weights, (weights.data > 0) & (program.lower[weights.indices] == 0))
    if not fits.any():
        return None
    allowing = allowed_by(master)
    fits &= _all(rates, (rates.data > 0) & (np.diff(allowing.indptr)[rates.indices] > 0))
    fits &= (lengths[rows] > 1) | ~_all(rates, allowing.diagonal()[rates.indices] > 0)
    weights, reach = weights[np.flatnonzero(fits)], sparse.csr_array(rates[np.flatnonzero(fits)] @ allowing)
    kept = np.flatnonzero(np.diff(reach.indptr) <= _MOST_IN_SWITCH)
    kept = kept[~_never_all_off(reach[kept], master)]
    return (weights[kept], reach[kept]) if len(kept) else None


def _with_sums(found: Switched, weights: sparse.csr_array, reach: sparse.csr_array) -> Switched:
    """With the rows  weights·y ≤ reach·x,  each switched by the sum of its master variables."""
    sums, numbers = reach.sign().sorted_indices(), dict[bytes, int]()
    keys = [own.tobytes() for own in np.split(sums.indices, sums.indptr[1:-1])]
    switch = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    distinct = sums[np.unique(switch, return_index=True)[1]]
    switch = np.where(np.diff(sums.indptr) == 1, sums.indices[sums.indptr[:-1]], len(found.constant) + switch)
    constant, terms = np.append(found.constant, np.zeros(len(numbers))), sparse.vstack([found.terms, distinct], "csr")
    return replace(found, constant=constant, terms=terms).with_rows(weights, switch, row_maxima(reach, reach.data))


def passed_on(found: Switched, matrix: sparse.csr_array, technology: sparse.csr_array, master: Program) -> Switched:
    """Where one switch closes all that supplies one of these `balances`, it also closes all that draws on it."""
    if not matrix.nnz:
        return found
    # A master variable in a balance counts as a supply, which only its own switch closes.
    supplies, uses = sparse.hstack([_positive_part(-matrix), abs(technology)], format="csr"), _positive_part(matrix)
    own = sparse.diags_array(1.0 * (master.integer & (master.lower == 0)), shape=found.terms.shape[::-1], format="csr")
    for _ in range(_ROUNDS):
        found = found.tightest()
        shape, before = (matrix.shape[1], len(found.constant)), len(found.column)
        closed = sparse.vstack([sparse.csr_array((found.reach, (found.column, found.switch)), shape), own], "csr")
        closed.eliminate_zeros()
        counts, rates = ((a @ b).sorted_indices() for a, b in ((supplies.sign(), closed.sign()), (supplies, closed)))
        whole = np.flatnonzero(counts.data == np.diff(supplies.indptr)[row_of_entries(counts)])
        row, switch = row_of_entries(counts)[whole], counts.indices[whole]
        found = found.with_rows(uses[row], switch, rates[row, switch] if len(row) else np.zeros(0)).tightest()
        if len(found.column) == before:
            break
    return found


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


def _positive_part(matrix: sparse.csr_array) -> sparse.csr_array:
    part = sparse.csr_array(matrix.maximum(0))
    part.eliminate_zeros()
    return part
