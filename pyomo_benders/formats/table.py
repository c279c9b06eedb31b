"""A program with the names that a file gives it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyomo_benders.problem.partition import MASTER, UNMARKED, Names
from pyomo_benders.problem.program import Array, Program

# In place of a row's number.
OBJECTIVE = -1


@dataclass
class OrderedSet:
    """`members` are pairs of a weight and a column. `line` is the set's place in its file, here and below."""

    name: str
    level: int
    line: int
    members: list[tuple[float, int]] = field(default_factory=list)


@dataclass(frozen=True)
class Indicator:
    """A row holds only where this column has this value."""

    column: int
    value: int
    line: int


@dataclass
class Discrete:
    """What a file states beyond rows and bounds, and binary variables can express."""

    sets: list[OrderedSet] = field(default_factory=list)
    indicators: dict[int, Indicator] = field(default_factory=dict)  # by row
    semicontinuous: dict[int, int] = field(default_factory=dict)  # each column's line

    def __bool__(self) -> bool:
        return bool(self.sets or self.indicators or self.semicontinuous)


@dataclass
class Table:
    """`program` always minimizes: where `maximize` is set, its costs and offset are the file's, negated.

    `marks` has a number for each column: 0 for the master, k > 0 for subproblem k, -1 for no mark.
    It is None if there is no annotation.

    `quadratic` has, for a row or the OBJECTIVE, the terms (a, i, j) that add a·xᵢ·xⱼ to it, with the file's signs.
    `discrete` is not yet part of the program. Once it is, the last `switches` columns are its binaries.
    """

    program: Program
    maximize: bool
    row_names: list[str]
    column_names: list[str]
    objective_name: str
    marks: Array | None = None
    quadratic: dict[int, list[tuple[float, int, int]]] = field(default_factory=dict)
    discrete: Discrete = field(default_factory=Discrete)
    switches: int = 0

    @property
    def own_column_names(self) -> list[str]:
        return self.column_names[: len(self.column_names) - self.switches]

    @property
    def names(self) -> Names:
        return Names(self.row_names.__getitem__, self.column_names.__getitem__)

    @property
    def sign(self) -> float:
        """The factor that turns the program's costs into the file's, and back."""
        return -1.0 if self.maximize else 1.0

    def column_marks(self) -> Array:
        """`marks`, or UNMARKED for every column if there is no annotation."""
        return np.full(self.program.columns, UNMARKED) if self.marks is None else self.marks

    def extended_marks(self, count: int) -> Array | None:
        """`marks` with `count` more columns, which are the master's if any column is marked."""
        if self.marks is None:
            return None
        return np.append(self.marks, np.full(count, MASTER if (self.marks != UNMARKED).any() else UNMARKED))
