"""Split a program into a master and independent subproblems, from marks on its columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_benders.errors import DecompositionError
from pyomo_benders.problem.program import Array, Program, rank_within, row_of_entries
from pyomo_benders.problem.rows import from_rows
from pyomo_benders.problem.two_stage import Slices, TwoStage

UNMARKED, MASTER = -1, 0


@dataclass(frozen=True)
class Names:
    """What messages call a row, a column and the subproblem marked k."""

    row: Callable[[int], str]
    column: Callable[[int], str]
    mark: Callable[[int], str] = "subproblem {}".format
    kind: Callable[[int], str] = lambda _: "Constraint"  # noqa: E731


@dataclass(frozen=True)
class Partition:
    """A two-stage problem. Row i of its extensive form is row `rows[i]` of the program; likewise columns."""

    problem: TwoStage
    rows: Array
    columns: Array
    # How the program was rewritten for this, for the log.
    note: str = field(default="", kw_only=True)

    def values(self, values: Array) -> Array:
        """The program's values for those of the extensive form."""
        return _unpermuted(values, self.columns)

    def duals(self, duals: Array) -> Array:
        """The program's duals for those of the extensive form, both as of a minimum."""
        return _unpermuted(duals, self.rows)


def _unpermuted(values: Array, places: Array) -> Array:
    result = np.empty(len(places))
    result[places] = values
    return result + 0.0


def partition(program: Program, marks: Array | None, names: Names) -> Partition:
    """Split by `marks`: per column UNMARKED, MASTER, or k > 0 for subproblem k. None marks nothing."""
    marked = marks is not None and bool((marks != UNMARKED).any())
    given = marks if marks is not None else np.full(program.columns, UNMARKED)
    stage = stages(given, program.integer)
    row, column = row_of_entries(program.matrix), program.matrix.indices
    recourse = stage[column] != MASTER
    row, column = row[recourse], column[recourse]
    refuse_ties(row, column, given, names)

    column_part = independent_parts(row, column, stage)
    if not (column_part == MASTER).any() and (not marked or column_part.max(initial=0) <= 1):
        column_part = np.zeros_like(column_part)  # nothing to decompose: the master takes it all
    return split_into(program, column_part, given, stage, names)


def unsplit(program: Program) -> Partition:
    """All in the master, and in its own order."""
    return partition(program, np.full(program.columns, MASTER), Names(str, str))


def split_into(program: Program, column_part: Array, given: Array, stage: Array, names: Names) -> Partition:
    """`column_part` is MASTER or a subproblem's number. The marks that were given, and the stages, name the parts."""
    row_part = np.zeros(program.rows, int)
    entry_part = column_part[program.matrix.indices]
    row_part[row_of_entries(program.matrix)[entry_part != MASTER]] = entry_part[entry_part != MASTER]

    rows, columns = np.argsort(row_part, kind="stable"), np.argsort(column_part, kind="stable")
    parts = int(column_part.max(initial=0))
    row_end = np.cumsum(np.bincount(row_part, minlength=parts + 1))
    column_end = np.cumsum(np.bincount(column_part, minlength=parts + 1))
    master_columns, recourse_rows = columns[: column_end[0]], rows[row_end[0] :]
    first_columns = columns[column_end[:-1]]
    parts_of_mark = np.bincount(stage[first_columns], minlength=1)

    def name(k: int) -> str:
        first = int(first_columns[k])
        if given[first] == UNMARKED:
            return f"the subproblem of {names.column(first)}"
        block = names.mark(int(given[first]))
        if parts_of_mark[stage[first]] == 1:
            return block
        return f"{block} (the part with {names.column(first).removeprefix(f'{block}.')})"

    subproblems = Slices(
        program.select(recourse_rows, columns[column_end[0] :]),
        program.matrix[recourse_rows][:, master_columns],
        row_end - row_end[0],
        column_end - column_end[0],
        name,
    )
    subproblems.marked = bool((given != UNMARKED).any())
    master = replace(program.select(rows[: row_end[0]], master_columns), offset=program.offset)
    return Partition(TwoStage(master, subproblems), rows, columns)


def stages(marks: Array, integer: Array) -> Array:
    """Give every column a stage: 0 for the master, and 1, 2, ... in the order of the subproblems' marks."""
    if (marks > MASTER).any():
        return np.searchsorted(np.unique(np.append(marks[marks > MASTER], MASTER)), np.maximum(marks, MASTER))
    if (marks == MASTER).any():
        return (marks != MASTER).astype(int)
    return (~integer).astype(int)


def refuse_ties(row: Array, column: Array, marks: Array, names: Names) -> None:
    """Raise a DecompositionError if a row has columns of two marks. The entries are sorted by `row`."""
    ties = np.flatnonzero((row[1:] == row[:-1]) & (marks[column[1:]] != marks[column[:-1]]))
    if len(ties):
        one, other = (int(j) for j in column[ties[0] : ties[0] + 2])
        tie = int(row[ties[0]])
        raise DecompositionError(
            f"{names.kind(tie)} {names.row(tie)} ties two subproblems: it has {names.column(one)} of "
            f"{names.mark(int(marks[one]))} and {names.column(other)} of {names.mark(int(marks[other]))}. "
            "Subproblems may share only master variables. Move one of the two variables to the master, or "
            "mark both blocks as one subproblem. SolverFactory('benders') unties a linear model by itself, unless "
            "linking='refuse'."
        )


def connected_parts(matrix: sparse.csr_array) -> tuple[int, Array]:
    """The number of parts that the entries hold together, and the part of each row and then of each column."""
    rows, columns = matrix.shape
    starts = np.append(matrix.indptr, np.full(columns, matrix.nnz))
    graph = from_rows(np.ones(matrix.nnz), matrix.indices + rows, starts, rows + columns)
    return connected_components(graph, directed=False)


def independent_parts(row: Array, column: Array, stage: Array) -> Array:
    """Number the connected groups of recourse columns from 1, by stage and then by first column."""
    neighbours = np.flatnonzero(row[1:] == row[:-1])
    size = len(stage)
    part = np.zeros(size, int)
    recourse = np.flatnonzero(stage != MASTER)
    if not len(recourse):
        return part
    links = (np.ones(len(neighbours), bool), (column[neighbours], column[neighbours + 1]))
    _, component = connected_components(sparse.csr_array(links, shape=(size, size)), directed=False)
    recourse = recourse[np.lexsort((component[recourse], stage[recourse]))]
    part[recourse] = np.cumsum(rank_within(component[recourse]) == 0)
    return part
