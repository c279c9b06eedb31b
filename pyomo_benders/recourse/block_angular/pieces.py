"""Subproblems that are made on demand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array, Program, row_room
from pyomo_benders.problem.two_stage import Subproblems
from pyomo_benders.recourse.block_angular.source import Source
from pyomo_benders.recourse.block_angular.table import Table


class Pieces(Subproblems):
    """A subproblem with a table is never assembled. Unless `resident`, the others are, one at a time, whenever needed.

    If `packed`, the recourse values are not one number for each column, but the positions of those that are not zero,
    in order, followed by their amounts.
    """

    def __init__(
        self, sources: Sequence[Source], rows: Sequence[int], tables: Sequence[Table | None], resident: bool
    ) -> None:
        self._sources, self.tables, self.resident = sources, tables, resident
        self.row_start = np.cumsum([0, *rows])
        self.column_start = np.cumsum([0, *(source.columns for source in sources)])
        self.packed = not resident or any(tables)

    def name(self, k: int) -> str:
        return f"subproblem {k}"

    @property
    def has_integers(self) -> bool:
        return False

    def arrays(self, start: int, stop: int) -> tuple[Program, sparse.csr_array]:
        programs, technologies = zip(*(source.assembled() for source in self._sources[start:stop]), strict=True)
        if len(programs) == 1:
            return programs[0], technologies[0]
        return Program.side_by_side(programs), sparse.vstack(technologies, format="csr")

    def unpacked(self, values: Array) -> list[sparse.coo_array]:
        """Each subproblem's values, as a sparse vector."""
        positions, amounts = np.split(values, 2) if self.packed else (np.flatnonzero(values), values[values != 0])
        edges = np.searchsorted(positions, self.column_start)
        return [
            sparse.coo_array((amounts[start:stop], (positions[start:stop].astype(int) - first,)), (source.columns,))
            for source, first, start, stop in zip(self._sources, self.column_start, edges, edges[1:], strict=False)
        ]

    def admit(self, point: Array, values: Array) -> bool:
        return all(
            _admits(source, point, own) for source, own in zip(self._sources, self.unpacked(values), strict=True)
        )


def _admits(source: Source, point: Array, values: sparse.coo_array) -> bool:
    """Check the values against every piece as it is made anew, and then against the linking rows."""
    activity, room, first = source.technology @ point, row_room(source.technology, point), 0
    for k in range(source.pieces):
        piece = source.make(k)
        program, own = piece.program, np.zeros(piece.program.columns)
        start, stop = np.searchsorted(values.coords[0], np.array([first, first + len(own)], values.coords[0].dtype))
        own[values.coords[0][start:stop] - first] = values.data[start:stop]
        shift, extra = piece.technology @ point, row_room(piece.technology, point)
        moved = replace(
            program, row_lower=program.row_lower - shift - extra, row_upper=program.row_upper - shift + extra
        )
        if (own < program.lower).any() or (own > program.upper).any() or len(moved.violated_rows(own)):
            return False
        activity += piece.linking @ own
        if len(used := np.flatnonzero(own != 0)) and len(room):
            room = np.maximum(room, row_room(piece.linking[:, used], own[used]))
        first += len(own)
    excess = np.maximum(source.row_lower - activity, activity - source.row_upper)
    return bool((excess <= np.maximum(room, tolerances.FEASIBILITY)).all())
