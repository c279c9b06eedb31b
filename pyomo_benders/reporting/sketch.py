"""A picture of the matrix's block structure, small enough to keep with every result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from pyomo_benders.errors import counted
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.two_stage import TwoStage

# More blocks than this cannot be told apart, so the picture ends after them.
SHOWN = 20
# About so many cells span an axis. The master gets at least _MASTER_CELLS of them, or one for each row or column.
_CELLS, _MASTER_CELLS = 120, 20

EMPTY, MASTER, LINKING, BLOCK = range(4)
COLOURS = {MASTER: "#0072b2", LINKING: "#d55e00", BLOCK: "#009e73"}


@dataclass(frozen=True)
class Part:
    """The master or a block: its true size, and the cells that it spans in the picture."""

    name: str
    rows: int
    columns: int
    row_cells: range
    column_cells: range


@dataclass(frozen=True)
class Sketch:
    """`parts` are the master and the first of all `blocks`, each of which is called a `noun`.

    `rows` and `columns` count the whole matrix. A bit of `filled` says whether a cell holds a nonzero.
    """

    noun: str
    blocks: int
    rows: int
    columns: int
    parts: tuple[Part, ...]
    filled: bytes

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[-1].row_cells.stop, self.parts[-1].column_cells.stop

    def cells(self) -> Array:
        """EMPTY, MASTER, LINKING or BLOCK for each cell."""
        height, width = self.shape
        filled = np.unpackbits(np.frombuffer(self.filled, np.uint8), count=height * width).reshape(height, width)
        row, column = np.ogrid[:height, :width]
        outside = (row >= self.parts[0].row_cells.stop).astype(int) + (column >= self.parts[0].column_cells.stop)
        return filled * (MASTER + outside)

    def legend(self) -> dict[int, str]:
        """Of the kinds of cell that the picture has."""
        labels, cells = {MASTER: "master", LINKING: "linking", BLOCK: f"{self.noun}s"}, self.cells()
        return {kind: label for kind, label in labels.items() if (cells == kind).any()}

    def caption(self) -> str:
        if not self.blocks:
            return "The whole matrix: none of it is in a subproblem."
        shown = len(self.parts) - 1
        text = f"The master and {f'the first {shown} of ' if shown < self.blocks else ''}"
        text += f"{counted(self.blocks, self.noun)}."
        exact = self.shape == (sum(part.rows for part in self.parts), sum(part.columns for part in self.parts))
        return text if exact else f"{text} Not to scale."


def sketch_stages(problem: TwoStage, most: int = SHOWN) -> Sketch:
    """The extensive form, of which no more than `most` subproblems are ever written out."""
    master, subproblems = problem.master, problem.subproblems
    shown = min(len(subproblems), most)
    pieces = [(master.matrix, 0, 0)]
    if shown:
        recourse, technology = subproblems.arrays(0, shown)
        pieces += [(technology, master.rows, 0), (recourse.matrix, master.rows, master.columns)]
    rows = [master.rows, *np.diff(subproblems.row_start[: shown + 1]).tolist()]
    columns = [master.columns, *np.diff(subproblems.column_start[: shown + 1]).tolist()]
    whole = master.rows + int(subproblems.row_start[-1]), master.columns + int(subproblems.column_start[-1])
    return sketch(pieces, rows, columns, subproblems.name, "subproblem", len(subproblems), whole)


def sketch(
    pieces: Sequence[tuple[sparse.csr_array, int, int]],
    rows: Sequence[int],
    columns: Sequence[int],
    name: Callable[[int], str],
    noun: str,
    blocks: int,
    whole: tuple[int, int],
) -> Sketch:
    """Each piece is a matrix with its first row and column. `rows` and `columns` size the master, then each block."""
    (row_cell, row_spans), (column_cell, column_spans) = _axis(rows), _axis(columns)
    filled = np.zeros((row_spans[-1].stop, column_spans[-1].stop), bool)
    for matrix, top, left in pieces:
        nonzero = matrix.data != 0
        down = np.repeat(row_cell[top : top + matrix.shape[0]], np.diff(matrix.indptr))
        filled[down[nonzero], column_cell[left:][matrix.indices[nonzero]]] = True
    names = ["master", *map(name, range(len(rows) - 1))]
    parts = tuple(map(Part, names, rows, columns, row_spans, column_spans))
    return Sketch(noun, blocks, *whole, parts, np.packbits(filled).tobytes())


def _axis(sizes: Sequence[int]) -> tuple[Array, list[range]]:
    """The cell of each row, and the cells of each part. No cell is shared between parts."""
    size = np.array(sizes)
    cells = np.ceil(size * _CELLS / max(1, size.sum())).astype(int)
    cells[0] = max(cells[0], _MASTER_CELLS)
    cells = np.minimum(cells, size)
    edges = np.append(0, np.cumsum(cells))
    within = np.arange(size.sum()) - np.repeat(np.cumsum(size) - size, size)
    cell = np.repeat(edges[:-1], size) + within * np.repeat(cells, size) // np.repeat(size, size)
    return cell.astype(np.int16), [range(*span) for span in pairwise(edges.tolist())]
