"""Split a program into blocks and the rows that link them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice, pairwise

import numpy as np
from scipy import sparse

from pyomo_benders.errors import DecompositionError, counted
from pyomo_benders.problem.partition import MASTER, Names
from pyomo_benders.problem.program import Array, Program, row_of_entries
from pyomo_benders.reductions.scaling import Scaling, scaled_matrix
from pyomo_benders.reporting.sketch import SHOWN, Sketch, sketch

# The block of a linking row, and of a variable outside every block.
NO_BLOCK = 0


@dataclass(frozen=True)
class Block:
    """`copies` identical blocks. A solution x of `program` adds `linking @ x` to the linking rows: its usage.

    `starts` are solutions to begin with.
    """

    name: str
    program: Program
    linking: sparse.csr_array
    copies: int = 1
    starts: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Structure:
    """`master` has the linking rows and the variables outside the blocks.

    `rows[k]` and `columns[k]` place block k in the whole program, with one line for each of its copies.
    """

    whole: Program
    master: Program
    linking_rows: Array
    master_columns: Array
    blocks: list[Block]
    rows: list[Array]
    columns: list[Array]

    def __len__(self) -> int:
        return sum(block.copies for block in self.blocks)

    def assemble(self, outside: Array, inside: list[Array]) -> Array:
        """The whole program's values. A block's are one line for all its copies, or one for each."""
        values = np.empty(self.whole.columns)
        values[self.master_columns] = outside
        for columns, part in zip(self.columns, inside, strict=True):
            values[columns] = part
        return self.whole.snap(values)

    def starting_at(self, values: Array) -> Structure:
        """With each block's part of the values as a start, where that part is feasible."""
        blocks = [
            replace(block, starts=tuple(filter(block.program.admits, np.unique(values[columns], axis=0))))
            for block, columns in zip(self.blocks, self.columns, strict=True)
        ]
        return replace(self, blocks=blocks)

    def scaled(self) -> tuple[Structure, Scaling]:
        """In units that suit solvers, and the factors for the whole program. Identical blocks stay identical."""
        found = Scaling.of(self.whole)
        rows, columns, blocks = found.rows.copy(), found.columns.copy(), []
        if not found:
            return self, found
        for block, own_rows, own_columns in zip(self.blocks, self.rows, self.columns, strict=True):
            own = Scaling(rows[own_rows[0]], columns[own_columns[0]])
            rows[own_rows], columns[own_columns] = own.rows, own.columns
            linking = scaled_matrix(block.linking, rows[self.linking_rows], own.columns)
            starts = tuple(start / own.columns for start in block.starts)
            blocks.append(replace(block, program=own.apply(block.program), linking=linking, starts=starts))
        scaling, outside = Scaling(rows, columns), Scaling(rows[self.linking_rows], columns[self.master_columns])
        return replace(self, whole=scaling.apply(self.whole), master=outside.apply(self.master), blocks=blocks), scaling

    def sketch(self) -> Sketch:
        """Only the first of identical blocks has kept its name."""
        copies = ((k, copy) for k, block in enumerate(self.blocks) for copy in range(block.copies))
        shown = list(islice(copies, SHOWN))
        rows = [self.linking_rows, *(self.rows[k][copy] for k, copy in shown)]
        columns = [self.master_columns, *(self.columns[k][copy] for k, copy in shown)]
        names = [("the same as " if copy else "") + self.blocks[k].name for k, copy in shown]
        matrix = self.whole.matrix[np.concatenate(rows)][:, np.concatenate(columns)]
        sizes = [len(own) for own in rows], [len(own) for own in columns]
        return sketch([(matrix, 0, 0)], *sizes, names.__getitem__, "block", len(self), self.whole.matrix.shape)

    def describe(self) -> str:
        kinds = f" ({len(self.blocks):,} distinct)" if len(self.blocks) < len(self) else ""
        integers = sum(int(block.program.integer.sum()) * block.copies for block in self.blocks)
        return (
            f"Master: {counted(self.master.rows, 'linking constraint')}, {counted(self.master.columns, 'variable')}\n"
            f"{counted(len(self), 'block')}{kinds}: {counted(self.whole.columns - self.master.columns, 'variable')} "
            f"({integers:,} integer), {counted(self.whole.rows - self.master.rows, 'constraint')}"
        )


def split_by_columns(program: Program, marks: Array, names: Names) -> Structure:
    """Rows follow their variables. A variable with no block joins the one block whose rows have it."""
    if (marks == MASTER).any() and not (marks > MASTER).any():
        raise DecompositionError(
            f"Variable {names.column(int(np.argmax(marks == MASTER)))} is marked for the master, and no block is "
            "marked. For subproblems that share master variables, use SolverFactory('benders'). For blocks that are "
            "tied by constraints, mark each with benders.subproblem."
        )
    marks = np.maximum(marks, NO_BLOCK)
    row_block = _sole_block(program.matrix, marks, ignore_outside=True)
    column_block = np.maximum(marks, _blocks_of_columns(program.matrix, row_block, names))
    return _structure(program, _sole_block(program.matrix, column_block, ignore_outside=False), column_block, names)


def split_by_rows(program: Program, row_block: Array, names: Names) -> Structure:
    """Variables follow their rows, as in a .dec file."""
    return _structure(program, row_block, _blocks_of_columns(program.matrix, row_block, names), names)


def _sole_block(matrix: sparse.csr_array, column_block: Array, ignore_outside: bool) -> Array:
    """For each row, the block that all its variables are in, if there is one."""
    row, block = row_of_entries(matrix), column_block[matrix.indices]
    if ignore_outside:
        row, block = row[block != NO_BLOCK], block[block != NO_BLOCK]
    result = np.full(matrix.shape[0], NO_BLOCK)
    result[row] = block
    result[row[result[row] != block]] = NO_BLOCK
    return result


def _blocks_of_columns(matrix: sparse.csr_array, row_block: Array, names: Names) -> Array:
    row = row_of_entries(matrix)
    inside = row_block[row] != NO_BLOCK
    row, column = row[inside], matrix.indices[inside]
    result = np.full(matrix.shape[1], NO_BLOCK)
    result[column] = row_block[row]
    for entry in np.flatnonzero(result[column] != row_block[row])[:1]:
        j = int(column[entry])
        rows = int(row[entry]), int(row[(column == j) & (row_block[row] == result[j])][0])
        one, other = (f"{names.row(i)} of {names.mark(int(row_block[i]))}" for i in rows)
        raise DecompositionError(
            f"Variable {names.column(j)} is shared between blocks: it is in constraint {one} and in {other}. "
            "That is the shape for Benders decomposition: use SolverFactory('benders'), or --method benders. "
            "Or give each block its own copy of the variable, and tie the copies by constraints."
        )
    return result


def _structure(program: Program, row_block: Array, column_block: Array, names: Names) -> Structure:
    marks = np.unique(np.append(column_block, NO_BLOCK))
    row_block = np.where(np.isin(row_block, marks), row_block, NO_BLOCK)  # a block of empty rows is none
    rows, columns = np.argsort(row_block, kind="stable"), np.argsort(column_block, kind="stable")
    row_ends = np.searchsorted(row_block[rows], marks, side="right").tolist()
    column_ends = np.searchsorted(column_block[columns], marks, side="right").tolist()
    ordered = program.select(rows, columns)
    ordered.matrix.sort_indices()
    linking = ordered.matrix[: row_ends[0]].tocsc()

    kinds: dict[bytes, tuple[Block, list[Array], list[Array]]] = {}
    for mark, row_span, column_span in zip(marks[1:].tolist(), pairwise(row_ends), pairwise(column_ends), strict=True):
        own_rows, own_columns = slice(*row_span), slice(*column_span)
        block = Block(names.mark(mark), ordered.select(own_rows, own_columns), linking[:, own_columns].tocsr())
        _, their_rows, their_columns = kinds.setdefault(block.program.digest(block.linking), (block, [], []))
        their_rows.append(rows[own_rows])
        their_columns.append(columns[own_columns])
    return Structure(
        whole=program,
        master=ordered.select(slice(row_ends[0]), slice(column_ends[0])),
        linking_rows=rows[: row_ends[0]],
        master_columns=columns[: column_ends[0]],
        blocks=[replace(block, copies=len(places)) for block, places, _ in kinds.values()],
        rows=[np.array(places) for _, places, _ in kinds.values()],
        columns=[np.array(places) for _, _, places in kinds.values()],
    )
