"""A master and its independent subproblems."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from pyomo_benders.errors import ModelError
from pyomo_benders.problem.program import Array, Program, row_maxima
from pyomo_benders.problem.rows import from_rows, without_zeros
from pyomo_benders.problem.terms import Terms

# Rows and columns in one chunk.
_CHUNK = 500_000
# An LP is large from so many matrix entries on.
_LARGE = 10_000


@dataclass(frozen=True)
class Bundle:
    """Consecutive subproblems side by side, as one block-diagonal program in y.

    At a master point x its rows read  row_lower ≤ matrix·y + technology·x ≤ row_upper.
    `row_part` and `column_part` say which subproblem each row and column is from, counting from 0.
    """

    name: str
    program: Program
    technology: sparse.csr_array
    row_part: Array
    column_part: Array
    parts: int

    def select(self, rows: Array, columns: Array) -> Bundle:
        program, technology = self.program.select(rows, columns), self.technology[rows]
        return Bundle(self.name, program, technology, self.row_part[rows], self.column_part[columns], self.parts)

    @staticmethod
    def side_by_side(bundles: Sequence[Bundle]) -> Bundle:
        if len(bundles) == 1:
            return bundles[0]
        first = np.cumsum([0] + [bundle.parts for bundle in bundles])
        return Bundle(
            "the subproblems",
            Program.side_by_side([bundle.program for bundle in bundles]),
            sparse.vstack([bundle.technology for bundle in bundles], format="csr"),
            np.concatenate([start + bundle.row_part for start, bundle in zip(first, bundles, strict=False)]),
            np.concatenate([start + bundle.column_part for start, bundle in zip(first, bundles, strict=False)]),
            int(first[-1]),
        )


class Subproblems(ABC):
    """All subproblems of a model. Their costs include their probabilities.

    Rows and columns are numbered through all subproblems in order: subproblem k has the rows from
    `row_start[k]` up to `row_start[k + 1]`, and likewise the columns.
    """

    row_start: Array
    column_start: Array
    # Whether the model said how to split it. If not, it was split by its integers.
    marked = True

    def __len__(self) -> int:
        return len(self.row_start) - 1

    @abstractmethod
    def name(self, k: int) -> str:
        """What messages call subproblem k."""

    @abstractmethod
    def arrays(self, start: int, stop: int) -> tuple[Program, sparse.csr_array]:
        """The block-diagonal program and the technology matrix of subproblems start to stop - 1."""

    @property
    def has_integers(self) -> bool:
        return any(self.arrays(*chunk)[0].integer.any() for chunk in self.chunks())

    def linked(self, columns: int) -> Array:
        """A mask of those of the master's columns on which some subproblem depends."""
        mask = np.zeros(columns, bool)
        for chunk in self.chunks():
            mask[self.arrays(*chunk)[1].indices] = True
        return mask

    def changed(self, change: Callable[[Program], Program]) -> Subproblems:
        """The same rows and columns, with other costs, bounds or integers."""
        return _Changed(self, change)

    def chunks(self) -> list[tuple[int, int]]:
        """Ranges of subproblems, for going through them all without holding them all."""
        load = (self.row_start + self.column_start)[:-1] // _CHUNK
        return list(pairwise([*np.unique(load, return_index=True)[1].tolist(), len(self)]))

    def part(self, start: int, stop: int) -> Subproblems:
        """Subproblems start to stop - 1 by themselves, in a form that can be pickled."""
        rows, columns = (starts[start : stop + 1] - starts[start] for starts in (self.row_start, self.column_start))
        return Slices(*self.arrays(start, stop), rows, columns, [self.name(k) for k in range(start, stop)].__getitem__)

    def admit(self, point: Array, values: Array) -> bool:
        """Whether recourse values meet the rows, bounds and integrality, as they were given, at a master point."""
        for start, stop in self.chunks():
            program, technology = self.arrays(start, stop)
            own = values[self.column_start[start] : self.column_start[stop]]
            if not program.with_columns(point, technology, point, point).admits(np.append(own, point)):
                return False
        return True

    def largest_costs(self) -> Array | None:
        """The size of each subproblem's largest cost, if that is known without building them."""
        return None

    def cost_of(self, values: Array) -> float:
        ends = self.column_start
        return float(sum(self.arrays(a, b)[0].cost @ values[ends[a] : ends[b]] for a, b in self.chunks()))

    def bundle(self, start: int, stop: int) -> Bundle:
        parts = np.arange(stop - start)
        name = self.name(start) if len(parts) == 1 else f"{self.name(start)} to {self.name(stop - 1)}"
        row_part = np.repeat(parts, np.diff(self.row_start[start : stop + 1]))
        column_part = np.repeat(parts, np.diff(self.column_start[start : stop + 1]))
        program, technology = self.arrays(start, stop)
        program = replace(program, matrix=without_zeros(program.matrix))
        return Bundle(name, program, without_zeros(technology), row_part, column_part, len(parts))


@dataclass
class Slices(Subproblems):
    """Subproblems stored as the diagonal blocks of one program."""

    program: Program
    technology: sparse.csr_array
    row_start: Array
    column_start: Array
    namer: Callable[[int], str]

    def name(self, k: int) -> str:
        return self.namer(k)

    @property
    def has_integers(self) -> bool:
        return bool(self.program.integer.any())

    @property
    def entries(self) -> int:
        return self.program.matrix.nnz + self.technology.nnz

    def largest_costs(self) -> Array:
        costs = np.abs(self.program.cost)
        return row_maxima(from_rows(costs, np.arange(len(costs)), self.column_start, len(costs)), costs)

    def with_arrays(self, program: Program, technology: sparse.csr_array) -> Slices:
        """The same subproblems with other numbers."""
        changed = copy.copy(self)
        changed.program, changed.technology = program, technology
        return changed

    def arrays(self, start: int, stop: int) -> tuple[Program, sparse.csr_array]:
        if stop - start == len(self):
            return self.program, self.technology
        rows = slice(self.row_start[start], self.row_start[stop])
        columns = slice(self.column_start[start], self.column_start[stop])
        return self.program.select(rows, columns), self.technology[rows]


@dataclass
class ConvexSlices(Slices):
    """Subproblems with convex terms, over their own columns and then the master's. `arrays` is only a relaxation."""

    terms: Terms

    @staticmethod
    def of(linear: Subproblems, terms: Terms) -> ConvexSlices:
        assert isinstance(linear, Slices)
        return ConvexSlices(
            linear.program, linear.technology, linear.row_start, linear.column_start, linear.namer, terms
        )

    def terms_of(self, start: int, stop: int) -> Terms:
        first, last, own = self.column_start[start], self.column_start[stop], self.program.columns
        columns = np.append(np.arange(first, last), np.arange(own, self.terms.matrix.shape[1]))
        return self.terms.select((self.terms.output >= first) & (self.terms.output < last), columns)

    def changed(self, change: Callable[[Program], Program]) -> Subproblems:
        return replace(self, program=change(self.program))

    def part(self, start: int, stop: int) -> Subproblems:
        return ConvexSlices.of(super().part(start, stop), self.terms_of(start, stop))

    def admit(self, point: Array, values: Array) -> bool:
        return super().admit(point, values) and not self.terms.violated(np.append(values, point)).any()


class _Changed(Subproblems):
    def __init__(self, original: Subproblems, change: Callable[[Program], Program]) -> None:
        self._original, self._change = original, change
        self.row_start, self.column_start = original.row_start, original.column_start

    def name(self, k: int) -> str:
        return self._original.name(k)

    def arrays(self, start: int, stop: int) -> tuple[Program, sparse.csr_array]:
        program, technology = self._original.arrays(start, stop)
        return self._change(program), technology


@dataclass(frozen=True)
class TwoStage:
    """min master.cost·x + master.offset + Σ Q_k(x) over the master's rows; Q_k is subproblem k's optimum."""

    master: Program
    subproblems: Subproblems

    @property
    def convex(self) -> bool:
        """Whether there are nonlinear terms, which the subproblems' arrays leave out."""
        return isinstance(self.subproblems, ConvexSlices)

    @property
    def is_one_large_lp(self) -> bool:
        """Whether it is a large LP without subproblems, for which each new start costs as much as the first."""
        return not len(self.subproblems) and self.master.matrix.nnz >= _LARGE and not self.master.integer.any()

    def costless(self) -> TwoStage:
        """The problem of finding any feasible point."""
        return TwoStage(self.master.costless(), self.subproblems.changed(Program.costless))

    def relaxed_recourse(self) -> TwoStage:
        return TwoStage(self.master, self.subproblems.changed(Program.relaxed))

    def extensive_form(self) -> Program:
        """The whole model: the master's rows and columns first, then each subproblem's."""
        if self.convex:
            raise ModelError("The model has nonlinear terms, and this method takes only linear models.")
        return self.linear_part()

    def linear_part(self) -> Program:
        """The extensive form without any nonlinear terms."""
        count = len(self.subproblems)
        return self.master.joined(*self.subproblems.arrays(0, count)) if count else self.master
