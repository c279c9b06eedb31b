"""The user's arrays, and their checked form."""

from __future__ import annotations

import numbers
import threading
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_benders.backends.clock import Clock
from pyomo_benders.errors import ModelError
from pyomo_benders.oracles.block_angular.source import Piece, Source
from pyomo_benders.problem.program import Array, Program


@dataclass(frozen=True, eq=False)
class Arrays:
    """Variables y between `lower` and `upper`, with a `cost` each, and rows

        row_lower ≤ matrix·y + technology·x ≤ row_upper,

    where x is the master's variables. A matrix is a SciPy sparse matrix or a NumPy array, and a number stands for a
    vector of it. Only the master may have `integer` variables. Only a piece of `Blocks` has `linking`, its columns'
    entries in the linking rows.
    """

    cost: Any
    matrix: Any = None
    _: KW_ONLY
    row_lower: Any = -np.inf
    row_upper: Any = np.inf
    lower: Any = 0.0
    upper: Any = np.inf
    integer: Any = False
    technology: Any = None
    linking: Any = None


@dataclass(frozen=True, eq=False)
class Blocks:
    """A subproblem that is made on demand. It has `columns` variables in all, in `pieces` pieces.

    `make(k)` returns piece k as `Arrays`, the same each time. Only the linking rows tie the pieces together:

        row_lower ≤ Σ linking·y + technology·x ≤ row_upper.
    """

    make: Callable[[int], Arrays]
    _: KW_ONLY
    pieces: int
    columns: int
    row_lower: Any = -np.inf
    row_upper: Any = np.inf
    technology: Any = None


def _vector(given: Any, length: int, what: str) -> Array:
    try:
        vector = np.broadcast_to(np.asarray(given, float), (length,))
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a number, or a vector of {length:,} numbers.") from None
    if np.isnan(vector).any():
        raise ModelError(f"{what} has NaN or None in it. Write an absent side as -inf or inf.")
    return np.array(vector)


def _matrix(given: Any, rows: int | None, columns: int, what: str) -> sparse.csr_array:
    if given is None:
        return sparse.csr_array((rows or 0, columns))
    try:
        matrix = sparse.csr_array(given, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a SciPy sparse matrix or a two-dimensional array of numbers.") from None
    if matrix.shape != (matrix.shape[0] if rows is None else rows, columns):
        wanted = f"{columns:,} columns" if rows is None else f"the shape {rows, columns}"
        raise ModelError(f"{what} has the shape {matrix.shape}, but must have {wanted}.")
    if not np.isfinite(matrix.data).all():
        raise ModelError(f"{what} has an entry that is infinite or NaN. Every entry must be a finite number.")
    if not (matrix.has_canonical_format and matrix.data.all()):
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrix


def _program(given: Arrays, name: str, sign: float) -> Program:
    if not isinstance(given, Arrays):
        raise ModelError(f"Expected benders.Arrays for {name}, but got {type(given).__name__}.")
    if np.ndim(given.cost) != 1 or not len(given.cost):
        raise ModelError(f"The cost of {name} must be a vector with a number for each variable, and at least one.")
    columns = len(given.cost)
    matrix = _matrix(given.matrix, None, columns, f"The matrix of {name}")

    def vector(field: str, length: int) -> Array:
        return _vector(getattr(given, field), length, f"The {field} of {name}")

    cost, sides = vector("cost", columns), [vector(field, matrix.shape[0]) for field in ("row_lower", "row_upper")]
    if not np.isfinite(cost).all():
        raise ModelError(f"The cost of {name} has an infinite entry. To forbid a variable, give it upper=0.")
    integer = vector("integer", columns) != 0 if np.any(given.integer) else np.zeros(columns, bool)
    cost *= sign
    return Program(cost, matrix, sides[0], sides[1], vector("lower", columns), vector("upper", columns), integer)


def checked_master(given: Arrays, sign: float) -> Program:
    """`sign` multiplies the costs."""
    program = _program(given, "the master", sign)
    if given.technology is not None or given.linking is not None:
        raise ModelError("The master has technology or linking, which are for subproblems. Put its rows in matrix.")
    return program


def _piece(given: Arrays, name: str, sign: float, masters: int, links: int) -> Piece:
    program = _program(given, name, sign)
    if program.integer.any():
        raise ModelError(f"There are integer variables in {name}. Move them to the master, or write a Pyomo model.")
    if given.linking is not None and not links and np.shape(given.linking)[:1] != (0,):
        raise ModelError(
            f"The linking of {name} has no rows to go in. Give Blocks a technology matrix, or a vector for row_lower "
            "or row_upper."
        )
    technology = _matrix(given.technology, program.rows, masters, f"The technology of {name}")
    return Piece(program, technology, _matrix(given.linking, links, program.columns, f"The linking of {name}"))


def declared_size(given: Arrays | Blocks, name: str) -> tuple[int, int]:
    """The pieces and columns of a subproblem, without making or copying anything."""
    if isinstance(given, Arrays):
        return 1, int(np.size(given.cost))
    if not isinstance(given, Blocks):
        raise ModelError(f"Expected benders.Arrays or benders.Blocks for {name}, but got {type(given).__name__}.")
    whole = all(isinstance(count, numbers.Integral) for count in (given.pieces, given.columns))
    if not (whole and 1 <= given.pieces <= given.columns and callable(given.make)):
        raise ModelError(f"The Blocks of {name} need a function make, and whole numbers with 1 ≤ pieces ≤ columns.")
    return int(given.pieces), int(given.columns)


class Maker:
    """Makes and checks the pieces of one subproblem. The user's function is never called by two threads at once."""

    def __init__(self, given: Arrays | Blocks, name: str, sign: float, masters: int) -> None:
        self._given, self._name, self._sign, self._masters = given, name, sign, masters
        self._lock = threading.Lock()
        # The columns, rows, entries and a checksum of each piece that has been made.
        self.seen: dict[int, tuple[int, int, int, int]] = {}
        pieces, columns = declared_size(given, name)
        blocks = given if isinstance(given, Blocks) else Blocks(lambda _: given, pieces=1, columns=columns)
        self._make = blocks.make
        lengths = [
            np.shape(part)[0] for part in (blocks.technology, blocks.row_lower, blocks.row_upper) if np.shape(part)
        ]
        self._links = links = lengths[0] if lengths else 0
        lower, upper = (
            _vector(getattr(blocks, side), links, f"The {side} of {name}") for side in ("row_lower", "row_upper")
        )
        technology = _matrix(blocks.technology, links, masters, f"The technology of {name}")
        self.source = Source(self, pieces, columns, lower, upper, technology)

    def __call__(self, k: int) -> Piece:
        with self._lock:
            made = self._make(k)
        name = f"piece {k} of {self._name}" if isinstance(self._given, Blocks) else self._name
        piece = _piece(made, name, self._sign, self._masters, self._links)
        program = piece.program
        numbers = [program.cost, program.lower, program.upper, program.row_lower, program.row_upper]
        numbers += [matrix.data for matrix in (program.matrix, piece.technology, piece.linking)]
        checksum = sum(int(array.view(np.uint64).sum()) for array in map(np.ascontiguousarray, numbers))
        found = (program.columns, program.rows, program.matrix.nnz + piece.linking.nnz, checksum)
        if self.seen.setdefault(k, found) != found:
            raise ModelError(f"make returned other data for {name} than before. Seed any random numbers by the piece.")
        return piece

    def totals(self, clock: Clock) -> tuple[int, int]:
        """The rows and the matrix entries. This makes the pieces that have not been made yet."""
        for k in range(self.source.pieces):
            if k not in self.seen:
                clock.check()
                self(k)
        columns, rows, entries = (sum(found[place] for found in self.seen.values()) for place in range(3))
        if columns != self.source.columns:
            raise ModelError(
                f"The pieces of {self._name} have {columns:,} variables, but its Blocks say columns="
                f"{self.source.columns:,}. Make the two agree."
            )
        return rows + self._links, entries
