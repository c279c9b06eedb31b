"""Bring an LP into the form  min cost·x, matrix·x = side, 0 ≤ x ≤ upper,  scaled, and in shards of whole blocks."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.block_ipm.structure import LINKING, Structure
from pyomo_benders.problem.program import Array, Program, cost_unit, row_maxima, scale_rows

# A shard of this many columns stays in the cache, yet NumPy spends most of its time on it outside Python's lock.
_SHARD_COLUMNS = 60_000


@dataclass(frozen=True)
class Part:
    """Some blocks. The matrix has their rows, block by block with the smallest first, and then the linking rows.

    The first `len(upper)` columns have an upper bound. `sizes` has the rows of each block.
    """

    cost: Array
    matrix: sparse.csc_array
    side: Array
    upper: Array
    sizes: Array
    # Where the rows and the columns are in the whole standard form.
    rows: Array
    columns: Array


class StandardForm:
    """Fixed columns, such as those that the master closes, are dropped, and so are the rows that this empties."""

    def __init__(self, program: Program, structure: Structure) -> None:
        self._program = program
        lower, upper = program.lower, program.upper
        self._origin = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
        moving = np.flatnonzero(lower < upper)
        free = moving[np.isinf(lower[moving]) & np.isinf(upper[moving])]
        # A free column is the difference of two.
        self._source = np.append(moving, free)
        turned = np.isinf(lower[moving]) & np.isfinite(upper[moving])
        sign = np.append(np.where(turned, -1.0, 1.0), -np.ones(len(free)))

        matrix = program.matrix[:, self._source]
        shift = program.matrix @ self._origin
        row_lower, row_upper = program.row_lower - shift, program.row_upper - shift
        empty = np.diff(matrix.indptr) == 0
        self.infeasible = program.contradictory or bool(
            (np.maximum(row_lower, -row_upper)[empty] > tolerances.NEAR_FEASIBLE * tolerances.FEASIBILITY).any()
        )
        self._rows = np.flatnonzero(~empty & (np.isfinite(row_lower) | np.isfinite(row_upper)))
        row_lower, row_upper = row_lower[self._rows], row_upper[self._rows]
        matrix, self._row_scale, column_scale = _equilibrated(matrix[self._rows])
        matrix = sparse.csc_array(
            (matrix.data * np.repeat(sign, np.diff(matrix.indptr)), *_pattern(matrix)), matrix.shape
        )

        slack = np.flatnonzero(row_lower < row_upper)
        from_above = np.isfinite(row_upper)
        entries = (np.where(from_above[slack], 1.0, -1.0), slack, np.arange(len(slack) + 1))
        self._matrix = sparse.hstack([matrix, sparse.csc_array(entries, (len(self._rows), len(slack)))], format="csc")
        side = np.where(from_above, row_upper, row_lower) * self._row_scale
        # The unit of the values, in which a typical side is 1.
        size = float(np.median(np.abs(side[side != 0]))) if side.any() else 1.0
        self._side, self._stretch = side / size, sign * column_scale * size
        width = (upper - lower)[self._source] / column_scale
        self._upper = np.append(width, ((row_upper - row_lower) * self._row_scale)[slack]) / size
        cost = program.cost[self._source] * self._stretch
        # The unit of the objective, and its value where every column is zero.
        self.unit, self.offset = cost_unit(cost[:: 1 + len(cost) // 20_000]), float(program.cost @ self._origin)
        self._cost = np.append(cost / self.unit, np.zeros(len(slack)))
        self._size = size
        self._row_block = structure.row_block[self._rows]
        self._column_block = np.append(structure.column_block[self._source], self._row_block[slack])
        self._linking = np.flatnonzero(self._row_block == LINKING)
        # By how much each row may be off: little in this form, and little as the LP was given.
        given = tolerances.FEASIBILITY / 10 * self._row_scale / size
        self.room = np.maximum(np.minimum(given, tolerances.TIGHTEST), tolerances.LAST_DIGITS * 10 * np.abs(self._side))
        self.linking_side, self.linking_room = self._side[self._linking], self.room[self._linking]

    def parts(self, threads: int) -> list[Part]:
        blocks, columns = int(self._row_block.max(initial=0)) + 1, len(self._cost)
        count = -(-columns // _SHARD_COLUMNS)
        count = 1 if 2 * columns < _SHARD_COLUMNS else -(-count // threads) * threads
        loose = self._column_block == LINKING
        width = np.bincount(self._column_block[~loose], minlength=blocks)
        home = np.minimum((np.cumsum(width) - width) * count // max(columns, 1), count - 1)
        home = np.append(home, np.zeros(max(0, int(self._column_block.max(initial=0)) + 1 - len(home)), int))
        key = 2 * np.where(loose, count - 1, home[self._column_block]) + np.isinf(self._upper)
        by_part = np.argsort(key.astype(np.min_scalar_type(2 * count)), kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(key, minlength=2 * count)))

        own = np.flatnonzero(self._row_block != LINKING)
        block = self._row_block[own]
        size = np.bincount(block, minlength=blocks)
        own = own[np.lexsort((block, size[block], home[block]))]
        row_starts = np.searchsorted(home[self._row_block[own]], np.arange(count + 1))
        place, parts = np.zeros(len(self._side), np.int32), []
        for k, (start, stop) in enumerate(pairwise(row_starts)):
            rows, chosen = own[start:stop], by_part[starts[2 * k] : starts[2 * k + 2]]
            place[np.append(rows, self._linking)] = np.arange(len(rows) + len(self._linking))
            whole = self._matrix[:, chosen]
            shape = (len(rows) + len(self._linking), len(chosen))
            matrix = sparse.csc_array((whole.data, place[whole.indices], whole.indptr.astype(np.int32)), shape)
            upper = self._upper[by_part[starts[2 * k] : starts[2 * k + 1]]]
            sizes = size[self._row_block[rows]][np.diff(self._row_block[rows], prepend=LINKING) != 0]
            parts.append(Part(self._cost[chosen], matrix, self._side[rows], upper, sizes, rows, chosen))
        return parts

    def values(self, parts: list[Part], own: list[Array]) -> Array:
        """The LP's values, from those of each part."""
        whole, program = np.zeros(len(self._cost)), self._program
        for part, values in zip(parts, own, strict=True):
            whole[part.columns] = values
        moved = np.bincount(self._source, whole[: len(self._source)] * self._stretch, program.columns)
        return np.clip(self._origin + moved, program.lower, program.upper)

    def duals(self, parts: list[Part], own: list[Array], linking: Array) -> Array:
        """The LP's duals, from those of each part's rows and of the linking rows. A dropped row's is zero."""
        whole, duals = np.zeros(len(self._rows)), np.zeros(self._program.rows)
        whole[self._linking] = linking
        for part, values in zip(parts, own, strict=True):
            whole[part.rows] = values
        duals[self._rows] = whole * self._row_scale * (self.unit / self._size)
        return duals


def _pattern(matrix: sparse.csr_array | sparse.csc_array) -> tuple[Array, Array]:
    return matrix.indices, matrix.indptr


def _equilibrated(matrix: sparse.csr_array) -> tuple[sparse.csc_array, Array, Array]:
    """The matrix with 1 as the largest size in each row and then in each column, and the factors that make it so."""

    def factors(rows: sparse.csr_array) -> Array:
        largest = row_maxima(rows, np.abs(rows.data))
        return 1 / np.where(largest > 0, largest, 1.0)

    row_scale = factors(matrix)
    transposed = scale_rows(matrix, row_scale).T.tocsr()
    column_scale = factors(transposed)
    return scale_rows(transposed, column_scale).T, row_scale, column_scale
