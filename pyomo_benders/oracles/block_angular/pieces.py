"""Subproblems that are made on demand."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.oracles.block_angular.source import Piece, Source
from pyomo_benders.oracles.block_angular.table import Table
from pyomo_benders.problem.program import Array, Program, row_room
from pyomo_benders.problem.two_stage import Subproblems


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


def _with_values(source: Source, values: sparse.coo_array) -> Iterator[tuple[Piece, Array]]:
    positions, first = values.coords[0].astype(int), 0
    for k in range(source.pieces):
        piece = source.make(k)
        own = np.zeros(piece.program.columns)
        start, stop = np.searchsorted(positions, [first, first + len(own)])
        own[positions[start:stop] - first] = values.data[start:stop]
        yield piece, own
        first += len(own)


def _admits(source: Source, point: Array, values: sparse.coo_array) -> bool:
    """Check the values against every piece as it is made anew, and then against the linking rows."""
    activity = source.technology @ point
    for piece, own in _with_values(source, values):
        program, shift, room = piece.program, piece.technology @ point, row_room(piece.technology, point)
        moved = replace(program, row_lower=program.row_lower - shift - room, row_upper=program.row_upper - shift + room)
        if not ((own >= program.lower) & (own <= program.upper)).all() or len(moved.violated_rows(own)):
            return False
        activity += piece.linking @ own
    excess = np.maximum(source.row_lower - activity, activity - source.row_upper)
    unmet = ~(excess <= np.maximum(row_room(source.technology, point), tolerances.FEASIBILITY))
    for piece, own in _with_values(source, values) if unmet.any() else ():
        unmet &= ~(excess <= row_room(piece.linking, own))
    return not unmet.any()
