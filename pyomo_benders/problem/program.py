"""A linear program, with or without integers, as sparse arrays."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.problem.rows import from_rows, take_rows

Array = NDArray[Any]


@dataclass(frozen=True)
class Program:
    """min cost·x + offset, row_lower ≤ matrix·x ≤ row_upper, lower ≤ x ≤ upper.

    Absent sides are ±inf. The arrays are shared between programs, so nobody writes to them.
    """

    cost: Array
    matrix: sparse.csr_array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integer: Array
    offset: float = 0.0

    @property
    def rows(self) -> int:
        return len(self.row_lower)

    @property
    def columns(self) -> int:
        return len(self.cost)

    @property
    def binary(self) -> Array:
        """A mask of the integer columns that can take at most two values."""
        return self.integer & (self.upper - self.lower <= 1)

    def select(self, rows: Array | slice, columns: Array | slice) -> Program:
        """The given rows and columns, without the offset."""
        return Program(
            self.cost[columns],
            self.matrix[rows][:, columns],
            self.row_lower[rows],
            self.row_upper[rows],
            self.lower[columns],
            self.upper[columns],
            self.integer[columns],
        )

    def with_rows(self, matrix: sparse.csr_array, lower: Array, upper: Array) -> Program:
        return replace(
            self,
            matrix=stack_rows([self.matrix, matrix]),
            row_lower=np.concatenate([self.row_lower, lower]),
            row_upper=np.concatenate([self.row_upper, upper]),
        )

    def with_columns(self, cost: Array, matrix: sparse.sparray | None, lower: Array, upper: Array) -> Program:
        """Append continuous columns; without a matrix they appear in no row."""
        if matrix is None:
            own = self.matrix
            matrix = from_rows(own.data, own.indices, own.indptr, self.columns + len(cost))
        else:
            matrix = sparse.hstack([self.matrix, matrix], format="csr")
        return replace(
            self,
            cost=np.concatenate([self.cost, cost]),
            matrix=matrix,
            lower=np.concatenate([self.lower, lower]),
            upper=np.concatenate([self.upper, upper]),
            integer=np.concatenate([self.integer, np.zeros(len(cost), bool)]),
        )

    def joined(self, recourse: Program, technology: sparse.csr_array) -> Program:
        """With a second stage's rows and columns after its own."""
        whole = self.with_columns(recourse.cost, None, recourse.lower, recourse.upper).with_rows(
            sparse.hstack([technology, recourse.matrix], format="csr"), recourse.row_lower, recourse.row_upper
        )
        return replace(whole, integer=np.concatenate([self.integer, recourse.integer]))

    @property
    def contradictory(self) -> bool:
        """Whether the two sides of some row or column leave no value between them."""
        return any(
            ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any()
            for lower, upper in ((self.lower, self.upper), (self.row_lower, self.row_upper))
        )

    def relaxed(self) -> Program:
        return replace(self, integer=np.zeros(self.columns, bool))

    def with_integers_at(self, values: Array) -> Program:
        """The LP that is left when the integer columns take these whole values."""
        fixed = np.where(self.integer, values, np.nan)
        return replace(self.relaxed(), lower=np.fmax(self.lower, fixed), upper=np.fmin(self.upper, fixed))

    def with_whole_bounds(self) -> Program:
        """With the bounds of the integer columns rounded inwards."""
        lower = np.where(self.integer, np.ceil(self.lower - tolerances.TIGHTEST), self.lower)
        upper = np.where(self.integer, np.floor(self.upper + tolerances.TIGHTEST), self.upper)
        return replace(self, lower=lower + 0.0, upper=upper)

    @staticmethod
    def side_by_side(programs: Sequence[Program]) -> Program:
        """One block-diagonal program."""
        names = ("cost", "row_lower", "row_upper", "lower", "upper", "integer")
        arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in programs]) for name in names}
        return Program(matrix=sparse.csr_array(sparse.block_diag([part.matrix for part in programs], "csr")), **arrays)

    def digest(self, *matrices: sparse.csr_array) -> bytes:
        """The same only for programs with the same arrays, and with the same further `matrices`."""
        digest = hashlib.sha256()
        arrays = [self.cost, self.lower, self.upper, self.integer, self.row_lower, self.row_upper]
        for matrix in (self.matrix, *matrices):
            arrays += [matrix.indptr, matrix.indices, matrix.data]
        for array in arrays:
            digest.update(array.nbytes.to_bytes(8) + array.tobytes())
        return digest.digest()

    def costless(self) -> Program:
        return replace(self, cost=np.zeros(self.columns), offset=0.0)

    def directions(self) -> Program:
        """The LP over the directions in which this program is unbounded, cut off by the unit box."""
        return replace(
            self.relaxed(),
            row_lower=homogeneous(self.row_lower),
            row_upper=homogeneous(self.row_upper),
            lower=np.maximum(homogeneous(self.lower), -1.0),
            upper=np.minimum(homogeneous(self.upper), 1.0),
            offset=0.0,
        )

    def snap(self, values: Array) -> Array:
        """Round the integers and move every value inside its bounds."""
        return np.clip(np.where(self.integer, np.round(values), values), self.lower, self.upper) + 0.0

    def violated_rows(self, values: Array, strict: bool = False) -> Array:
        activity = self.matrix @ values
        excess = np.maximum(self.row_lower - activity, activity - self.row_upper)
        suspects = np.flatnonzero(~(excess <= tolerances.FEASIBILITY))
        if strict or not len(suspects):
            return suspects
        room = row_room(take_rows(self.matrix, suspects), values)
        return suspects[~(excess[suspects] <= room)]

    def admits(self, values: Array, strict: bool = False) -> bool:
        """Whether the values meet the bounds and integrality exactly, and the rows within tolerance.

        `strict` allows large rows no more room than small ones.
        """
        return np.array_equal(values, self.snap(values)) and not len(self.violated_rows(values, strict))


def floats(numbers: list[float]) -> Array:
    """As `np.array`, which is slower on a long list."""
    return np.fromiter(numbers, float, len(numbers))


def homogeneous(sides: Array) -> Array:
    """The sides of the recession cone: zero wherever the side is finite."""
    return np.where(np.isfinite(sides), 0.0, sides)


def stack_rows(matrices: Sequence[sparse.sparray]) -> sparse.csr_array:
    """As SciPy's `vstack`, whose checks take longer than the copying when the matrices are small."""
    parts = [matrix.tocsr() for matrix in matrices]
    ends = np.cumsum([part.indptr[-1] for part in parts], dtype=np.int64)
    if len(parts) > 20 or ends[-1] >= 2**31 or len({part.shape[1] for part in parts}) > 1:
        return sparse.vstack(parts, format="csr")
    starts = [parts[0].indptr, *(part.indptr[1:] + end for part, end in zip(parts[1:], ends.tolist(), strict=False))]
    entries = np.concatenate([part.data for part in parts]), np.concatenate([part.indices for part in parts])
    return from_rows(*entries, np.concatenate(starts), parts[0].shape[1])


def row_of_entries(matrix: sparse.csr_array) -> Array:
    """The row of each entry of `matrix.data`."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_maxima(matrix: sparse.csr_array, entries: Array) -> Array:
    """The largest of each row's non-negative `entries`, which are laid out as `matrix.data`."""
    maxima = np.zeros(matrix.shape[0])
    filled = np.flatnonzero(np.diff(matrix.indptr))
    if len(filled):
        maxima[filled] = np.maximum.reduceat(entries, matrix.indptr[filled])
    return maxima


def row_signs(program: Program) -> tuple[Array, Array]:
    """Whether each row has a positive entry, and whether it has a negative one."""
    matrix = program.matrix
    return row_maxima(matrix, 1.0 * (matrix.data > 0)) > 0, row_maxima(matrix, 1.0 * (matrix.data < 0)) > 0


def has_big_m(program: Program, ratio: float = tolerances.BADLY_SCALED) -> bool:
    """Whether in some row a coefficient is so many times that of a continuous variable, or of any if it has none."""
    matrix, sizes = program.matrix, np.abs(program.matrix.data)
    inverses = 1 / np.where(sizes > 0, sizes, np.inf)
    continuous = row_maxima(matrix, np.where(program.integer[matrix.indices], 0.0, inverses))
    spread = row_maxima(matrix, sizes) * np.where(continuous > 0, continuous, row_maxima(matrix, inverses))
    return bool(spread.max(initial=0.0) >= ratio)


def row_room(matrix: sparse.csr_array, values: Array) -> Array:
    """By how much each row may be off through the limited digits of its terms.

    A whole number is exact, so a big-M term such as 1e7·z earns its row no room beyond rounding error.
    """
    share = np.where(values == np.round(values), tolerances.LAST_DIGITS, tolerances.SOLVER_DIGITS)
    return row_maxima(matrix, np.abs(matrix.data * (share * values)[matrix.indices]))


def least_terms(coefficients: Array, lower: Array, upper: Array) -> Array:
    """The least value of each coefficient times a variable between its bounds; 0 for a zero coefficient."""
    return coefficients * np.where(coefficients > 0, lower, np.where(coefficients < 0, upper, 0.0))


def cheapest_values(cost: Array, lower: Array, upper: Array) -> Array:
    """Where its cost sends a column that is in no row: to a bound, which may be infinite, or else nearest to zero."""
    return np.where(cost > 0, lower, np.where(cost < 0, upper, np.clip(0.0, lower, upper)))


def scale_rows(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    """The matrix with each row multiplied by its factor."""
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return from_rows(entries, matrix.indices, matrix.indptr, matrix.shape[1])


def signed(multipliers: Array, lower: Array, upper: Array) -> Array:
    """The multipliers of rows with these sides, with zero for any that leans on a side that its row does not have."""
    return np.where(np.isinf(np.where(multipliers > 0, lower, upper)), 0.0, multipliers)


def rank_within(groups: Array) -> Array:
    """Each element's position within its run of equal values, from 0."""
    positions = np.arange(len(groups))
    first = np.ones(len(groups), bool)
    first[1:] = groups[1:] != groups[:-1]
    return positions - np.maximum.accumulate(np.where(first, positions, 0))


def cost_unit(cost: Array) -> float:
    """A power of two to divide costs by, so that a solver's absolute tolerances suit them.

    Small costs become about 1 and the smallest at least 0.01, however many penalties stand beside them, unless that
    would lift the largest above 1e9.
    """
    sizes = np.abs(cost[cost != 0])
    if not len(sizes):
        return 1.0
    return float(2.0 ** np.round(np.log2(max(min(np.quantile(sizes, 0.1), 100 * sizes.min()), sizes.max() / 1e9))))
