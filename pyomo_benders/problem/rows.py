"""Small sparse matrices, made without SciPy's checks. A search makes thousands, and the checks cost more than they."""

from __future__ import annotations

import copy
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

# Up to so many rows, or entries to gather, the checks are the greater part of the work.
_SMALL = 5000


@lru_cache(512)
def _empty(rows: int, columns: int) -> sparse.csr_array:
    return sparse.csr_array((rows, columns))


def from_rows(entries: NDArray[Any], columns: NDArray[Any], starts: NDArray[Any], width: int) -> sparse.csr_array:
    """The matrix whose row i has the entries from `starts[i]` up to `starts[i + 1]`. It may share the arrays."""
    rows = len(starts) - 1
    if rows > _SMALL or len(entries) > 20 * _SMALL or width >= 2**31:
        return sparse.csr_array((entries, columns, starts), shape=(rows, width))
    matrix = copy.copy(_empty(rows, width))
    matrix.data = entries
    matrix.indices, matrix.indptr = columns.astype(np.int32, copy=False), starts.astype(np.int32, copy=False)
    return matrix


def take_rows(matrix: sparse.csr_array, rows: NDArray[Any]) -> sparse.csr_array:
    """As `matrix[rows]`, for positions from 0."""
    first = matrix.indptr[rows]
    lengths = matrix.indptr[rows + 1] - first
    starts = np.zeros(len(rows) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    if starts[-1] > _SMALL:
        return matrix[rows]
    places = (first - starts[:-1]).repeat(lengths) + np.arange(starts[-1])
    return from_rows(matrix.data[places], matrix.indices[places], starts, matrix.shape[1])


def with_width(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
    """The matrix with empty columns added, or with its last columns left out."""
    if width < matrix.shape[1]:
        return matrix[:, :width]
    return matrix if width == matrix.shape[1] else from_rows(matrix.data, matrix.indices, matrix.indptr, width)


def without_zeros(matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix itself if it stores no zero, and else a copy that stores none."""
    if not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return matrix
