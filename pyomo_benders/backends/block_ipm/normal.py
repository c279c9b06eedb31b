"""The normal equations of a block-angular matrix, with block rows A, linking rows L and column weights Θ.

    [ B   C ] [ own     ]   [ f ]
    [ Cᵀ  D ] [ linking ] = [ g ],     B = AΘAᵀ,  C = AΘLᵀ,  D = LΘLᵀ.

B is block diagonal, and B⁻¹ = RᵀR. With G = RC, the linking part solves the Schur complement system
(D − GᵀG)·linking = g − GᵀRf,  and then  own = Rᵀ(Rf − G·linking).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from pyomo_benders.backends.block_ipm.standard import Part
from pyomo_benders.problem.program import Array, rank_within, row_of_entries, scale_rows

# Applies a function to each of a list's items, perhaps on threads.
Mapper = Callable[..., Iterable[Any]]

# Measured nanoseconds: for a multiplication in BLAS, in a product of sparse matrices, in a product with a vector,
# and for calling one.
_DENSE, _SPARSE, _VECTOR, _CALL = 0.04, 6.0, 1.5, 20_000.0
# Conjugate gradients are tried only if this many steps cost less than the dense matrix.
_FEWEST_STEPS = 30


class _Product:
    """left·Θ·rightᵀ for ever new weights Θ. Entries of the result may repeat, and then count as their sum."""

    def __init__(self, left: sparse.csr_array, right: sparse.csr_array) -> None:
        self._shape, transposed = (left.shape[0], right.shape[0]), right.T.tocsr()
        counts = np.diff(transposed.indptr)[left.indices]
        self._factors = self._squares = None
        if left is right and counts.max(initial=0) <= 1:  # diagonal
            self._squares = left.power(2)
        elif counts.sum() > 2 * (left.nnz + right.nnz):  # too many products to keep
            self._factors = left, transposed
        else:
            ends = np.cumsum(counts)
            entry = np.repeat(transposed.indptr[left.indices] - (ends - counts), counts) + np.arange(counts.sum())
            self._column = np.repeat(left.indices, counts).astype(np.intp)
            self._data = np.repeat(left.data, counts) * transposed.data[entry]
            self._pattern = transposed.indices[entry], np.append(0, ends)[left.indptr].astype(np.int32)

    def at(self, weights: Array) -> sparse.csr_array:
        if self._squares is not None:
            return _diagonal(self._squares @ weights)
        if self._factors is not None:
            return self._factors[0] @ scale_rows(self._factors[1], weights)
        return sparse.csr_array((self._data * weights.take(self._column), *self._pattern), self._shape)


def _diagonal(entries: Array) -> sparse.csr_array:
    places = np.arange(len(entries) + 1, dtype=np.int32)
    return sparse.csr_array((entries, places[:-1], places), (len(entries),) * 2)


def _cholesky(matrices: Array, scale: Array) -> Array:
    """The factors, with as little of `scale` added to the diagonals as dependent rows and rounding error demand."""
    diagonal = np.arange(matrices.shape[-1])
    for share in 10.0 ** np.arange(-15, 0, 2):
        matrices[..., diagonal, diagonal] += share * scale
        try:
            return np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            continue
    raise FloatingPointError("the normal equations are singular")


class Blocks:
    """One part's share of the equations."""

    def __init__(self, part: Part) -> None:
        rows, matrix = len(part.side), part.matrix.tocsr()
        own, linking = matrix[:rows], matrix[rows:]
        self._products = _Product(own, own), _Product(own, linking), _Product(linking, linking)
        self._sizes = part.sizes
        self._single = not (part.sizes > 1).any()
        if not self._single:
            # R has a dense square for each block.
            size, block = np.repeat(part.sizes, part.sizes), np.repeat(np.arange(len(part.sizes)), part.sizes)
            self._starts, self._first = np.append(0, np.cumsum(size)), np.arange(rows) - rank_within(block)
            self._columns = np.repeat(self._first - self._starts[:-1], size) + np.arange(self._starts[-1])

    def factor(self, weights: Array) -> None:
        own, mixed, self.linking = (product.at(weights) for product in self._products)
        if self._single:
            factors = 1 / np.sqrt(own.diagonal())
            self._root, self.coupling = _diagonal(factors), scale_rows(mixed, factors)
        else:
            self._root = self._inverse_root(own)
            self.coupling = self._root @ mixed
        self._transposes = self._root.T, self.coupling.T

    def _inverse_root(self, own: sparse.csr_array) -> sparse.csr_array:
        row = row_of_entries(own)
        packed = np.bincount(self._starts[row] + own.indices - self._first[row], own.data, self._starts[-1])
        start = 0
        for size, count in zip(*np.unique(self._sizes, return_counts=True), strict=True):
            squares = packed[start : start + count * size * size].reshape(count, size, size)
            scale = 1 / np.sqrt(np.diagonal(squares, axis1=1, axis2=2))
            factors = _cholesky(squares * scale[:, :, None] * scale[:, None, :], np.full(size, 10.0))
            squares[:] = np.linalg.inv(factors) * scale[:, None, :]
            start += squares.size
        return sparse.csr_array((packed, self._columns, self._starts), own.shape)

    def _square_times(self) -> tuple[float, float]:
        """Of forming GᵀG by BLAS and by a sparse product."""
        rows, linking = self.coupling.shape
        lengths = np.diff(self.coupling.indptr).astype(float)
        return rows * linking * (_DENSE * linking / 2 + 1), _SPARSE * float(lengths @ lengths + 2 * lengths.sum())

    def times(self) -> Array:
        """The nanoseconds for `complement` and for `product`."""
        dense = min(self._square_times()) + 3 * self.linking.shape[0] ** 2
        return np.array([dense, _CALL + _VECTOR * (2 * self.coupling.nnz + self.linking.nnz)])

    def complement(self) -> Array:
        by_blas, by_entries = self._square_times()
        if by_blas < by_entries:
            dense = self.coupling.toarray()
            return self.linking.toarray() - dense.T @ dense
        return self.linking.toarray() - (self._transposes[1].tocsr() @ self.coupling).toarray()

    def product(self, linking: Array) -> Array:
        return self.linking @ linking - self._transposes[1] @ (self.coupling @ linking)

    def eliminate(self, side: Array) -> Array:
        """What this part adds to the Schur complement's side, given its own rows' side and its share of g."""
        rows = self._root.shape[0]
        self._eliminated = self._root @ side[:rows]
        return side[rows:] - self._transposes[1] @ self._eliminated

    def recover(self, linking: Array) -> Array:
        """The solution for this part's rows, and then that for the linking rows."""
        return np.append(self._transposes[0] @ (self._eliminated - self.coupling @ linking), linking)


class Schur:
    """Solves the linking rows' system by conjugate gradients with the diagonal of D as preconditioner, or densely.

    With "auto", conjugate gradients get as many steps as the dense matrix would cost. They slow down towards the
    optimum, so after they have once run out, every later system is dense.
    """

    def __init__(self, parts: list[Blocks], rows: int, method: str, mapper: Mapper) -> None:
        self._parts, self._rows, self._method, self._map = parts, rows, method, mapper
        self._factor: Array | None = None
        self.steps = 0

    def factor(self) -> None:
        """Call after the parts have been factored."""
        self._factor, self._diagonal = (
            None,
            sum((part.linking.diagonal() for part in self._parts), np.zeros(self._rows)),
        )
        self._most_steps = 100 + self._rows
        if self._method == "auto":
            dense, step = sum((part.times() for part in self._parts), np.array([_DENSE * self._rows**3 / 3, 5 * _CALL]))
            self._most_steps = int(dense / step / 2)
            self._method = "auto" if self._most_steps >= _FEWEST_STEPS else "dense"

    def solve(self, side: Array) -> Array:
        if not self._rows:
            return side
        if self._method != "dense":
            solution, unfinished = self._by_conjugate_gradients(side)
            if not unfinished or self._method == "pcg":
                return solution
            self._method = "dense"
        if self._factor is None:
            total = sum(self._map(Blocks.complement, self._parts), np.zeros((self._rows, self._rows)))
            self._factor = _cholesky(total, self._diagonal)
        return linalg.cho_solve((self._factor, True), side, check_finite=False)

    def _by_conjugate_gradients(self, side: Array) -> tuple[Array, int]:
        scale = 1 / np.sqrt(self._diagonal)

        def product(vector: Array) -> Array:
            self.steps += 1
            scaled = scale * vector
            return scale * sum(self._map(lambda part: part.product(scaled), self._parts)) + 1e-14 * vector

        operator = LinearOperator((self._rows,) * 2, product, dtype=float)
        solution, unfinished = cg(operator, scale * side, rtol=1e-8, maxiter=self._most_steps)
        return scale * solution, unfinished
