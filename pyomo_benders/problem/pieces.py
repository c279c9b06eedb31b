"""Find the pieces into which subproblems fall without the rows that couple them.

A network's flow falls into commodities without its capacities, and a dispatch into hours without its ramp limits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_benders.problem.partition import independent_parts
from pyomo_benders.problem.program import Array, least_terms, rank_within, row_of_entries, row_signs
from pyomo_benders.problem.two_stage import Bundle, Slices

FEWEST_PIECES = 4


@dataclass(frozen=True)
class Pieces:
    """The pieces of a bundle, in `slices`, and the numbers of its `coupling` rows, which are in no piece.

    `of_column` is each column's piece. For each piece, `part` is the subproblem that it comes from, and `width` is the
    number of master variables on which it depends. Pieces are of one `kind` if they come from different subproblems
    and depend on the same master variables, as one hour does in every scenario. They are sorted by kind.
    """

    slices: Slices
    coupling: Array
    of_column: Array
    part: Array
    kind: Array
    width: Array

    @property
    def kinds(self) -> int:
        return int(self.kind[-1]) + 1


def find_pieces(bundle: Bundle) -> Pieces | None:
    """Unless the subproblems are pieces already, drop the rows that only limit a sum, as capacities do.

    If that is not enough, also drop the other inequalities that ask for nothing, as ramp limits do. A dropped row that
    lies within one piece is put back.
    """
    program, matrix = bundle.program, bundle.program.matrix
    positive, negative = row_signs(program)
    bounded = np.isfinite(least_terms(program.cost, program.lower, program.upper)).all()  # so each piece is
    if not (program.rows and bounded and (positive | negative).all()):
        return None
    only_upper, only_lower = np.isinf(program.row_lower), np.isinf(program.row_upper)
    capacity = (~negative & only_upper) | (~positive & only_lower)
    idle = (only_upper & (program.row_upper >= 0)) | (only_lower & (program.row_lower <= 0))
    for dropped in (np.zeros_like(idle), capacity, capacity | idle)[bundle.parts == 1 :]:
        rest = matrix[np.flatnonzero(~dropped)]
        piece = independent_parts(row_of_entries(rest), rest.indices, np.ones(program.columns, int)) - 1
        if (np.bincount(piece) > 1).sum() >= FEWEST_PIECES and (found := _sorted(bundle, piece)) is not None:
            return found
    return None


def _sorted(bundle: Bundle, piece: Array) -> Pieces | None:
    """The pieces, from any numbering of them; None if they are of few kinds, or the master hardly bears on them."""
    matrix, technology, count = bundle.program.matrix, bundle.technology, int(piece.max()) + 1
    entry_piece, first = piece[matrix.indices], matrix.indptr[:-1]
    row_piece = np.minimum.reduceat(entry_piece, first)
    coupling = row_piece != np.maximum.reduceat(entry_piece, first)
    rows, row = np.flatnonzero(~coupling), row_of_entries(technology)
    own = ~coupling[row]
    links = (row_piece[row[own]], technology.indices[own])
    links = sparse.csr_array((np.ones(own.sum()), links), shape=(count, technology.shape[1])).sign()
    part = np.zeros(count, int)
    part[piece] = bundle.column_part
    kind = _kinds(links, part)
    if own.sum() < count or kind.max() + 1 < FEWEST_PIECES:
        return None

    order = np.argsort(kind, kind="stable")
    number, every = np.argsort(order), np.arange(count + 1)
    piece, row_piece = number[piece], number[row_piece[rows]]
    sorted_ = bundle.select(rows[np.argsort(row_piece, kind="stable")], np.argsort(piece, kind="stable"))
    row_start, column_start = (np.searchsorted(np.sort(numbers), every) for numbers in (row_piece, piece))
    slices = Slices(sorted_.program, sorted_.technology, row_start, column_start, lambda _: f"a part of {bundle.name}")
    return Pieces(slices, np.flatnonzero(coupling), piece, part[order], kind[order], np.diff(links.indptr)[order])


def _kinds(links: sparse.csr_array, part: Array) -> Array:
    """Numbered in the order of their first pieces. `links` has a row for each piece, with its master variables."""
    pattern = np.unique(links @ np.random.default_rng(0).integers(1, 2**31, links.shape[1]), return_inverse=True)[1]
    order = np.lexsort((part, pattern))
    # One subproblem may have several pieces of a pattern, as a network's commodities all use every arc.
    repeat = np.empty(len(part), int)
    repeat[order] = rank_within((pattern * (part.max() + 1) + part)[order])
    _, first, kind = np.unique(pattern * len(part) + repeat, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[kind]
