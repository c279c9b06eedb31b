"""What the linear rows imply about each column: its bounds, and the binary variable that switches it off."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array, Program, least_terms, rank_within, row_of_entries

# Implications are followed through this many rows.
_ROUNDS = 4
# Bounds from the rows and bounds from the costs feed each other at most so many times.
_ALTERNATIONS = 8


def one_sided(program: Program) -> tuple[sparse.csr_array, Array]:
    """All rows as  matrix·x ≤ side."""
    above, below = np.flatnonzero(np.isfinite(program.row_upper)), np.flatnonzero(np.isfinite(program.row_lower))
    matrix = sparse.vstack([program.matrix[above], -program.matrix[below]], format="csr")
    matrix.eliminate_zeros()
    return matrix, np.concatenate([program.row_upper[above], -program.row_lower[below]])


def implied_bounds(program: Program) -> tuple[Array, Array]:
    """Bounds that every feasible point meets."""
    matrix, side = one_sided(program)
    row, column, weight = row_of_entries(matrix), matrix.indices, matrix.data
    lower, upper = program.lower.copy(), program.upper.copy()
    for _ in range(_ROUNDS):
        least = least_terms(weight, lower[column], upper[column])
        endless = np.isinf(least)
        least[endless] = 0.0
        others = np.bincount(row, least, len(side))[row] - least
        rounding = tolerances.LAST_DIGITS * (np.bincount(row, np.abs(least), len(side))[row] - np.abs(least))
        rounding += tolerances.LAST_DIGITS * np.abs(least) * (np.bincount(row, least != 0, len(side))[row] > 1)
        limit = (side[row] - others + rounding) / weight
        usable = np.bincount(row, endless, len(side))[row] == endless
        np.minimum.at(upper, column[usable & (weight > 0)], limit[usable & (weight > 0)])
        np.maximum.at(lower, column[usable & (weight < 0)], limit[usable & (weight < 0)])
    # Rounding must not hide a sign.
    lower[(lower < 0) & (lower > -tolerances.NOISE) & (lower > program.lower)] = 0.0
    upper[(upper > 0) & (upper < tolerances.NOISE) & (upper < program.upper)] = 0.0
    return (program.lower, program.upper) if (lower > upper + tolerances.TIGHTEST).any() else (lower, upper)


def needed_bounds(program: Program, kept: Array, free: Array) -> tuple[Array, Array]:
    """Bounds that some optimal point meets, if there is one. The masks say which columns keep their own bounds, and
    which may be bounded by what is of any use rather than by what is feasible.
    """
    for _ in range(_ALTERNATIONS):
        before, (lower, upper) = program, implied_bounds(program)
        program = replace(
            program, lower=np.where(kept, program.lower, lower), upper=np.where(kept, program.upper, upper)
        )
        if not free.any():
            break
        program = _mirrored(_without_waste(_mirrored(_without_waste(program, free)), free))
        if not (2 * (program.upper - program.lower) < before.upper - before.lower).any():
            break
    return program.lower, program.upper


def _without_waste(program: Program, free: Array) -> Program:
    """Bound each free column that gains nothing by rising, at the value from which on no row needs more of it."""
    matrix, side = one_sided(program)
    row, column = row_of_entries(matrix), matrix.indices
    most = -least_terms(-matrix.data, program.lower[column], program.upper[column])
    endless = np.isinf(most)
    most[endless] = 0.0
    rounding = tolerances.LAST_DIGITS * np.bincount(row, np.abs(most), len(side))[row]
    lacking = np.bincount(row, most, len(side))[row] - most - side[row] + rounding
    lacking[np.bincount(row, endless, len(side))[row] > endless] = np.inf
    helps, enough = matrix.data < 0, program.lower.copy()
    np.maximum.at(enough, column[helps], lacking[helps] / -matrix.data[helps])
    enough = np.where(program.integer, np.ceil(enough), enough)
    usable = free & (program.cost >= 0) & (enough > -np.inf)
    return replace(program, upper=np.where(usable, np.minimum(program.upper, enough), program.upper))


def _mirrored(program: Program) -> Program:
    """In terms of −x."""
    return replace(program, cost=-program.cost, matrix=-program.matrix, lower=-program.upper, upper=-program.lower)


def ranges(matrix: sparse.csr_array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the most of each row of matrix·x."""
    row, column = row_of_entries(matrix), matrix.indices
    least, most = (
        np.bincount(row, least_terms(sign * matrix.data, lower[column], upper[column]), matrix.shape[0])
        for sign in (1, -1)
    )
    return least.astype(float), -most.astype(float)


def switched_off(program: Program, value: int) -> sparse.csr_array:
    """Entry (j, y) is 1 if column j is zero wherever the binary column y has this value."""
    binary = program.integer & (program.lower == 0) & (program.upper == 1)
    if value:  # in terms of 1 − y
        shift, flip = program.matrix @ binary.astype(float), sparse.diags_array(np.where(binary, -1.0, 1.0))
        flipped = sparse.csr_array(program.matrix @ flip)
        program = replace(program, matrix=flipped, row_lower=program.row_lower - shift)
        program = replace(program, row_upper=program.row_upper - shift)
    size, switches = program.columns, np.flatnonzero(binary)
    matrix, side = one_sided(program)
    matrix = matrix[np.flatnonzero(side <= 0)]
    # Fact j says that column j is at least zero, and fact size + j that it is at most zero. If all terms of one
    # of these rows but one are known to be at least zero, that one is at most zero.
    always = np.concatenate([program.lower >= 0, program.upper <= 0])
    fact = matrix.indices + np.where(matrix.data > 0, 0, size)
    needs = sparse.csr_array((1.0 * ~always[fact], fact, matrix.indptr), shape=(matrix.shape[0], 2 * size))
    needed, lengths = needs.sum(axis=1), np.diff(matrix.indptr)
    keys = (size + switches) * size + switches  # fact·size + y
    for _ in range(_ROUNDS):
        known = sparse.csr_array((np.ones(len(keys)), np.divmod(keys, size)), shape=(2 * size, size))
        met = (needs @ known).tocoo()
        near = np.flatnonzero(met.data >= needed[met.row] - 1)
        pair = np.repeat(near, lengths[met.row[near]])
        own, switch = fact[matrix.indptr[met.row[pair]] + rank_within(pair)].astype(int), met.col[pair]
        follows = (met.data[pair] == needed[met.row[pair]]) | ~(always[own] | np.isin(own * size + switch, keys))
        opposite = (own + size) % (2 * size)
        keys = np.union1d(keys, (opposite * size + switch)[follows & ~always[opposite]])
    facts, switch = np.divmod(keys, size)
    zero = always[(facts + size) % (2 * size)] | np.isin((facts + size) % (2 * size) * size + switch, keys)
    if value:  # a binary column that is zero in these terms is 1 in the model's
        zero &= ~binary[facts % size]
    found = sparse.csr_array((np.ones(zero.sum()), (facts[zero] % size, switch[zero])), shape=(size, size))
    return found.sign()
