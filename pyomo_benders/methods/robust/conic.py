"""A program that may have second-order cones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.problem.program import Array, Program, row_maxima

# Directions that agree to this many decimals are one.
_DIGITS = 7


@dataclass(frozen=True)
class Conic:
    """The program with  cones·x + shift  in a product of cones {(t, d): ‖d‖₂ ≤ t} of the given sizes."""

    program: Program
    cones: sparse.csr_array
    shift: Array
    sizes: tuple[int, ...]

    @staticmethod
    def linear(program: Program) -> Conic:
        return Conic(program, sparse.csr_array((0, program.columns)), np.zeros(0), ())

    @staticmethod
    def side_by_side(parts: Sequence[Conic]) -> Conic:
        """One block-diagonal program, without the offsets."""
        return Conic(
            Program.side_by_side([part.program for part in parts]),
            sparse.csr_array(sparse.block_diag([part.cones for part in parts], "csr")),
            np.concatenate([part.shift for part in parts]),
            tuple(size for part in parts for size in part.sizes),
        )

    def changed(self, **arrays: Array | float) -> Conic:
        return replace(self, program=replace(self.program, **arrays))  # type: ignore[arg-type]

    def with_rows(self, matrix: sparse.sparray, lower: Array, upper: Array) -> Conic:
        return replace(self, program=self.program.with_rows(sparse.csr_array(matrix), lower, upper))

    def within_tangents(self, rays: sparse.csr_array) -> Conic:
        """A linear relaxation. The cones are their own duals, so each of their rays gives a tangent."""
        count = rays.shape[0]
        return Conic.linear(self.program.with_rows(rays @ self.cones, -rays @ self.shift, np.full(count, np.inf)))

    def costless(self) -> Conic:
        return replace(self, program=self.program.costless())

    def merged(self, columns: Array, cost: Array, lower: Array, upper: Array, integer: Array) -> Conic:
        """With column j moved to `columns[j]`, among new columns with the given costs, bounds and kinds."""
        program = self.program
        matrix = spread(program.matrix, columns, len(cost))
        moved = Program(cost, matrix, program.row_lower, program.row_upper, lower, upper, integer)
        return replace(self, program=moved, cones=spread(self.cones, columns, len(cost)))

    def sides(self, first: int = 0) -> tuple[sparse.csr_array, Array]:
        """Every side as a row over the columns and a constant 1, which must be ≥ 0; and which of them exist.

        First come the lower sides of the rows and of the columns from `first` on, and then the upper ones.
        """
        program = self.program
        bodies = sparse.vstack([program.matrix, sparse.eye_array(program.columns - first, program.columns, k=first)])
        sides = np.concatenate([-program.row_lower, -program.lower[first:], program.row_upper, program.upper[first:]])
        exist = np.isfinite(sides)
        return with_constants(sparse.vstack([bodies, -bodies]), np.where(exist, sides, 0.0)), exist


def rays_through(points: Array, sizes: Sequence[int]) -> sparse.csr_array:
    """Rays on each cone's boundary, as rows: along its axes, and such that they span the given points of the cones."""
    blocks = []
    for own in np.split(points, np.cumsum(sizes)[:-1], axis=1):
        lengths, axes = np.linalg.norm(own[:, 1:], axis=1, keepdims=True), np.eye(own.shape[1] - 1)
        directions = np.vstack([axes, -axes, (own[:, 1:] / np.where(lengths > 0, lengths, 1.0))])
        directions = directions[np.unique(directions.round(_DIGITS), axis=0, return_index=True)[1]]
        directions[np.abs(directions) < 10.0**-_DIGITS] = 0.0
        blocks.append(sparse.csr_array(np.column_stack([np.ones(len(directions)), directions])))
    return sparse.csr_array(sparse.block_diag(blocks, "csr"))


def with_constants(matrix: sparse.sparray, constants: Array) -> sparse.csr_array:
    return sparse.csr_array(sparse.hstack([matrix, sparse.csr_array(constants[:, None])], format="csr"))


def sizes_of_rows(matrix: sparse.csr_array) -> Array:
    return row_maxima(matrix, np.abs(matrix.data))


def selector(columns: Array, width: int, entries: Array | float = 1.0) -> sparse.csr_array:
    """A row for each of the columns, with one entry there."""
    count = len(columns)
    return sparse.csr_array((np.ones(count) * entries, columns, np.arange(count + 1)), shape=(count, width))


def spread(matrix: sparse.csr_array, columns: Array, width: int) -> sparse.csr_array:
    """The matrix with column j moved to `columns[j]`, and added to any other that goes there."""
    entries = (matrix.data.copy(), columns[matrix.indices], matrix.indptr.copy())
    moved = sparse.csr_array(entries, shape=(matrix.shape[0], width))
    moved.sum_duplicates()
    return moved
