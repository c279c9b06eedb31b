"""Subproblems of one shape, stored as one base and what differs from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.two_stage import Subproblems


@dataclass(frozen=True)
class Changes:
    """In scenario k, a vector has `values[k]` at `positions` and the base's numbers elsewhere."""

    positions: Array
    values: Array

    def __bool__(self) -> bool:
        return len(self.positions) > 0

    def applied(self, base: Array, start: int, stop: int) -> Array:
        """The whole vector in each of the scenarios start to stop - 1, one to a row."""
        vectors = np.tile(np.asarray(base, float), (stop - start, 1))
        if self:
            vectors[:, self.positions] = self.values[start:stop]
        return vectors


UNCHANGED = Changes(np.zeros(0, int), np.zeros((0, 0)))


@dataclass
class Scenarios(Subproblems):
    """Scenario k is `base` and `technology` with row k of each of the changes put in.

    The costs here are a scenario's own; `arrays` weighs them by `probability`. The positions of
    `matrix_entries` and `technology_entries` index the `data` of `base.matrix` and of `technology`,
    which store every entry that is nonzero in some scenario. Without `labels`, scenarios count from 1.
    """

    base: Program
    technology: sparse.csr_array
    probability: Array
    row_lower: Changes = UNCHANGED
    row_upper: Changes = UNCHANGED
    cost: Changes = UNCHANGED
    lower: Changes = UNCHANGED
    upper: Changes = UNCHANGED
    matrix_entries: Changes = UNCHANGED
    technology_entries: Changes = UNCHANGED
    labels: Sequence[str] | None = None

    def __post_init__(self) -> None:
        steps = np.arange(len(self.probability) + 1)
        self.row_start = steps * self.base.rows
        self.column_start = steps * self.base.columns

    def label(self, k: int) -> str:
        return str(k + 1) if self.labels is None else self.labels[k]

    def name(self, k: int) -> str:
        return f"scenario {self.label(k)}"

    @property
    def has_integers(self) -> bool:
        return bool(self.base.integer.any())

    @property
    def entries(self) -> int:
        return len(self) * (self.base.matrix.nnz + self.technology.nnz)

    @property
    def contradictory(self) -> bool:
        """Whether in some scenario the two sides of a row or column leave no value between them."""
        for names in (("lower", "upper"), ("row_lower", "row_upper")):
            changes = [getattr(self, name) for name in names]
            places = np.union1d(changes[0].positions, changes[1].positions).astype(int)
            sides = [getattr(self.base, name) for name in names]
            lower, upper = (
                Changes(np.searchsorted(places, own.positions), own.values).applied(side[places], 0, len(self))
                for own, side in zip(changes, sides, strict=True)
            )
            if (lower > upper).any() or np.delete(sides[0] > sides[1], places).any():
                return True
        return False

    def changes(self) -> dict[str, Changes]:
        """Those that change anything, by the names of their fields."""
        return {name: own for name, own in vars(self).items() if isinstance(own, Changes) and own}

    def largest_costs(self) -> Array:
        return self.probability * np.abs(np.append(self.base.cost, self.cost.values)).max(initial=0.0)

    def part(self, start: int, stop: int) -> Scenarios:
        changes = self.changes()
        sliced: dict[str, Any] = {name: Changes(own.positions, own.values[start:stop]) for name, own in changes.items()}
        labels = [self.label(k) for k in range(start, stop)]
        return replace(self, probability=self.probability[start:stop], labels=labels, **sliced)

    def arrays(self, start: int, stop: int) -> tuple[Program, sparse.csr_array]:
        base, technology = self.base, self.technology
        cost = self.cost.applied(base.cost, start, stop) * self.probability[start:stop, None]
        program = Program(
            cost.ravel(),
            _stacked(base.matrix, self.matrix_entries.applied(base.matrix.data, start, stop), diagonal=True),
            self.row_lower.applied(base.row_lower, start, stop).ravel(),
            self.row_upper.applied(base.row_upper, start, stop).ravel(),
            self.lower.applied(base.lower, start, stop).ravel(),
            self.upper.applied(base.upper, start, stop).ravel(),
            np.tile(base.integer, stop - start),
        )
        entries = self.technology_entries.applied(technology.data, start, stop)
        return program, _stacked(technology, entries, diagonal=False)


def _stacked(pattern: sparse.csr_array, entries: Array, diagonal: bool) -> sparse.csr_array:
    """A copy of the pattern for each row of `entries`: along the diagonal, or one below the other."""
    count, (rows, columns) = len(entries), pattern.shape
    width = count * columns if diagonal else columns
    index = np.int32 if max(entries.size, width, count * rows) < 2**31 else np.int64
    copies = np.arange(count, dtype=index)[:, None]
    indices = pattern.indices.astype(index) + copies * (columns if diagonal else 0)
    indptr = np.append(pattern.indptr[:-1].astype(index) + copies * pattern.nnz, index(entries.size))
    matrix = sparse.csr_array((entries.ravel(), indices.ravel(), indptr), shape=(count * rows, width))
    matrix.eliminate_zeros()
    return matrix
