"""Find the few rows without which a matrix falls into small blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_benders.problem.partition import connected_parts
from pyomo_benders.problem.program import Array

LINKING = -1
# Each block and the Schur complement may be factored densely, which sets these limits.
MOST_BLOCK_ROWS, MOST_LINKING_ROWS = 300, 3000


@dataclass(frozen=True)
class Structure:
    """The block of each row and column. It is LINKING for a linking row, and for a column in no block's rows."""

    row_block: Array
    column_block: Array

    @property
    def linking(self) -> Array:
        return np.flatnonzero(self.row_block == LINKING)

    @property
    def sizes(self) -> Array:
        """The number of rows in each block."""
        return np.bincount(self.row_block[self.row_block != LINKING])

    @property
    def work(self) -> float:
        """About the operations of one factorization."""
        sizes, linking = self.sizes.astype(float), float(len(self.linking))
        return float((sizes**3).sum() + (sizes**2).sum() * linking + linking**3 / 10)


def find_structure(matrix: sparse.csr_array) -> Structure | None:
    """The longest rows are tried as linking rows, and the cheapest split wins. None if no split has small blocks."""
    lengths = np.diff(matrix.indptr)
    order = np.argsort(-lengths, kind="stable")[: MOST_LINKING_ROWS + 1]
    longest = np.maximum(lengths[order], 1)
    drops = longest[:-1] / longest[1:]
    at_drops = [int(k) + 1 for k in np.argsort(-drops, kind="stable")[:3] if drops[k] > 1]
    most = min(len(lengths), MOST_LINKING_ROWS)
    best: Structure | None = None
    for count in dict.fromkeys([*at_drops, 0, *(min(2**power, most) for power in range(13))]):
        if best is not None and (count**3 / 10 + (len(lengths) - count) * count > best.work):
            continue
        found = split(matrix, order[:count])
        largest = found.sizes.max(initial=0)
        if largest <= MOST_BLOCK_ROWS and (best is None or found.work < best.work):
            best = found
            if largest == 1:
                break
    return best


def split(matrix: sparse.csr_array, linking: Array) -> Structure:
    """The blocks that are left without the given rows."""
    own = np.ones(matrix.shape[0], bool)
    own[linking] = False
    rest = matrix[np.flatnonzero(own)]
    rows = rest.shape[0]
    count, component = connected_parts(rest)
    has_rows = np.bincount(component[:rows], minlength=count) > 0
    block = np.where(has_rows, np.cumsum(has_rows) - 1, LINKING)[component]
    row_block = np.full(matrix.shape[0], LINKING)
    row_block[own] = block[:rows]
    return Structure(row_block, block[rows:])
