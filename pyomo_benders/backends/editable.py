"""A program in which a few numbers change between solves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders.backends.base import Backend, LiveProgram
from pyomo_benders.backends.highs import Highs, LiveHighs
from pyomo_benders.problem.program import Array, Program


class Editable(LiveProgram):
    """Keeps arrays and solves them afresh, with any solver. Positions are sorted arrays of 32-bit integers."""

    def change_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self._change(columns, lower=lower, upper=upper)

    def change_sides(self, rows: Array, lower: Array, upper: Array) -> None:
        self._change(rows, row_lower=lower, row_upper=upper)

    def change_costs(self, columns: Array, cost: Array) -> None:
        self._change(columns, cost=cost)

    def change_entries(self, rows: Array, columns: Array, entries: Array) -> None:
        matrix = sparse.lil_array(self.program.matrix)
        matrix[rows, columns] = entries
        self.program = replace(self.program, matrix=matrix.tocsr())

    def _change(self, positions: Array, **numbers: Array) -> None:
        arrays = {name: np.array(getattr(self.program, name)) for name in numbers}
        for name, values in numbers.items():
            arrays[name][positions] = values
        self.program = replace(self.program, **arrays)  # type: ignore[arg-type]


class EditableHighs(LiveHighs, Editable):
    """Keeps the basis."""

    def change_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self._accepted(self.highs.changeColsBounds(len(columns), columns, lower, upper))

    def change_sides(self, rows: Array, lower: Array, upper: Array) -> None:
        self._accepted(self.highs.changeRowsBounds(len(rows), rows, lower, upper))

    def change_costs(self, columns: Array, cost: Array) -> None:
        self._accepted(self.highs.changeColsCost(len(columns), columns, cost))

    def change_entries(self, rows: Array, columns: Array, entries: Array) -> None:
        for row, column, entry in zip(rows.tolist(), columns.tolist(), entries.tolist(), strict=True):
            self.highs.changeCoeff(row, column, entry)


def open_editable(backend: Backend, program: Program) -> Editable:
    """A program whose costs can change between solves. It keeps its basis if the solver is HiGHS."""
    return EditableHighs(backend, program, reused=True) if type(backend) is Highs else Editable(backend, program)
