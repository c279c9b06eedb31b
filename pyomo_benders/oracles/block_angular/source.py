"""A subproblem as its linking rows and pieces, each of which holds some blocks and is made when it is needed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.backends.block_ipm.structure import find_structure
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.two_stage import Subproblems


@dataclass(frozen=True)
class Piece:
    """Whole blocks: their columns and own rows, those rows' technology, and their entries in the linking rows."""

    program: Program
    technology: sparse.csr_array
    linking: sparse.csr_array


@dataclass(frozen=True)
class Source:
    """The linking rows read  row_lower ≤ Σ linking·y + technology·x ≤ row_upper,  summed over the pieces."""

    make: Callable[[int], Piece]
    pieces: int
    columns: int
    row_lower: Array
    row_upper: Array
    technology: sparse.csr_array

    @staticmethod
    def found_in(whole: Callable[[], tuple[Program, sparse.csr_array]]) -> Source | None:
        """One piece, with the linking rows that its matrix shows; None if that is not block-angular.

        `whole` gives the subproblem's program and technology.
        """
        program, technology = whole()
        rows = np.flatnonzero(np.diff(program.matrix.indptr) > 1)  # the others are bounds
        structure = find_structure(program.matrix[rows]) if len(rows) else None
        if structure is None:
            return None
        linking = rows[structure.linking]
        own = np.setdiff1d(np.arange(program.rows), linking, assume_unique=True)

        def make(_: int) -> Piece:
            program, technology = whole()
            lower, upper = program.row_lower[own], program.row_upper[own]
            blocks = replace(program, matrix=program.matrix[own], row_lower=lower, row_upper=upper)
            return Piece(blocks, technology[own], program.matrix[linking])

        lower, upper = program.row_lower[linking], program.row_upper[linking]
        return Source(make, 1, program.columns, lower, upper, technology[linking])

    @staticmethod
    def of(subproblems: Subproblems, k: int) -> Source | None:
        bundle = subproblems.bundle(k, k + 1)
        return Source.found_in(lambda: (bundle.program, bundle.technology))

    def assembled(self) -> tuple[Program, sparse.csr_array]:
        """The whole subproblem and its technology, with the linking rows last."""
        pieces = [self.make(k) for k in range(self.pieces)]
        program = Program.side_by_side([piece.program for piece in pieces]).with_rows(
            sparse.hstack([piece.linking for piece in pieces], format="csr"), self.row_lower, self.row_upper
        )
        return program, sparse.vstack([*(piece.technology for piece in pieces), self.technology], format="csr")
