"""Rewrite the rows that tie subproblems, so that the subproblems share only master variables.

A row between two subproblems, as of a stock that is carried over, stays in the one that has more of it. The other's
few variables move to the master. In any other row, such as a cap, each subproblem's sum is replaced by an allocation:
a new master variable, which a new row of that subproblem ties to the sum. The row keeps its number and its dual.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.errors import DecompositionError, counted
from pyomo_benders.problem.partition import MASTER, Names, stages
from pyomo_benders.problem.program import Array, Program, row_of_entries
from pyomo_benders.problem.ranges import ranges

# So many variables of one subproblem in one row move to the master. For more, one allocation is cheaper.
_MOST_MOVED = 1
# The master may grow by this many variables, or by this share of the model's.
_MOST_ADDED, _LARGEST_SHARE = 2000, 0.05
# If so few rows would make it grow more, consecutive subproblems are joined into at most this many groups.
_FEW_ROWS, _GROUPS = 10, 100
_LISTED = 3


@dataclass(frozen=True)
class Untied:
    """The given program's rows and columns come first. Allocation k, and its row, are for the given row `origin[k]`."""

    program: Program
    marks: Array
    origin: Array
    tying_rows: int
    moved: int
    # Into so many groups the subproblems were joined first; 0 if they were not.
    groups: int = 0


def untied(program: Program, marks: Array, names: Names) -> Untied | None:
    """`marks` are as in `partition`. None if no row ties two subproblems."""
    stage = stages(marks, program.integer)
    row, count, pair = _shares(program, stage)
    tying = np.bincount(row, minlength=program.rows) > 1
    if not tying.any():
        return None
    if _grows_too_much(program, tied := np.bincount(row[tying[row]])):
        # A few sums over very many subproblems, such as a limit on a risk measure, need only an allocation per group.
        if tying.sum() > _FEW_ROWS or stage.max() <= _GROUPS:
            raise _refusal(tied, names)
        first = np.unique(marks[stage != MASTER])[:: math.ceil(stage.max() / _GROUPS)]
        joined = np.where(stage == MASTER, marks, first[np.searchsorted(first, marks, "right") - 1])
        found = untied(program, joined, names) or Untied(program, joined, np.zeros(0, int), 0, 0)
        return replace(found, tying_rows=int(tying.sum()), groups=len(first))

    few = (np.bincount(row)[row] == 2) & ~_largest_of_two(row, count) & (count <= _MOST_MOVED)
    moved = np.unique(program.matrix.indices[(pair >= 0) & few[pair]])
    marks, stage = marks.copy(), stage.copy()
    marks[moved] = stage[moved] = MASTER

    row, count, pair = _shares(program, stage)
    allotted = (np.bincount(row, minlength=program.rows)[row] > 1) & ~_largest_of_two(row, count)
    allocation = np.append(np.where(allotted, np.cumsum(allotted) - 1, -1), -1)
    rewritten = _with_allocations(program, row[allotted], allocation[pair])
    return Untied(
        rewritten, np.append(marks, np.full(allotted.sum(), MASTER)), row[allotted], int(tying.sum()), len(moved)
    )


def tying_rows(program: Program, stage: Array) -> Array:
    """A mask of the rows that have columns of two subproblems."""
    own = stage[program.matrix.indices]
    row, own = row_of_entries(program.matrix)[own != MASTER], own[own != MASTER]
    return np.bincount(row[1:], (row[1:] == row[:-1]) & (own[1:] != own[:-1]), program.rows) > 0


def _shares(program: Program, stage: Array) -> tuple[Array, Array, Array]:
    """For each pair of a row and a subproblem in it: the row, and the number of entries.

    Also the pair of each entry of the matrix, which is −1 for those of the master.
    """
    own, width = stage[program.matrix.indices], int(stage.max(initial=0)) + 1
    keys = (row_of_entries(program.matrix) * width + own)[own != MASTER]
    keys, inverse, count = np.unique(keys, return_inverse=True, return_counts=True)
    pair = np.full(len(own), -1)
    pair[own != MASTER] = inverse
    return keys // width, count, pair


def _largest_of_two(row: Array, count: Array) -> Array:
    """A mask of the pairs that have most entries, or are the later, in rows of just two subproblems."""
    first = np.flatnonzero((row[:-1] == row[1:]) & (np.bincount(row)[row[:-1]] == 2)) if len(row) else row
    largest = np.zeros(len(row), bool)
    largest[first + (count[first + 1] >= count[first])] = True
    return largest


def _with_allocations(program: Program, origin: Array, allocation: Array) -> Program:
    """`allocation` has, for each entry of the matrix, the one that replaces it, or −1."""
    matrix, count, taken = program.matrix, len(origin), allocation >= 0
    row = row_of_entries(matrix)
    sums = sparse.csr_array((matrix.data[taken], (allocation[taken], matrix.indices[taken])), (count, program.columns))
    rest = sparse.csr_array((matrix.data[~taken], (row[~taken], matrix.indices[~taken])), matrix.shape)
    placed = sparse.csr_array((np.ones(count), (origin, np.arange(count))), (program.rows, count))
    wider = replace(program, matrix=rest).with_columns(
        np.zeros(count), placed, *ranges(sums, program.lower, program.upper)
    )
    # Under a cap, a subproblem may use less than its allocation.
    lower, upper = (np.where(np.isinf(side), side, 0.0)[origin] for side in (program.row_lower, program.row_upper))
    return wider.with_rows(sparse.hstack([sums, -sparse.eye_array(count)], format="csr"), lower, upper)


def _added(tied: Array) -> int:
    """The variables that the master would gain. `tied` has the number of subproblems in each tying row."""
    return int(np.where(tied == 2, 1, tied).sum())


def _grows_too_much(program: Program, tied: Array) -> bool:
    return _added(tied) > max(_MOST_ADDED, _LARGEST_SHARE * program.columns)


def _refusal(tied: Array, names: Names) -> DecompositionError:
    count = int(np.count_nonzero(tied))
    worst = np.argsort(-tied, kind="stable")[: min(_LISTED, count)]
    listed = ", ".join(f"{names.row(int(i))} ({tied[i]:,} subproblems)" for i in worst)
    return DecompositionError(
        f"{counted(count, 'constraint')} {'ties' if count == 1 else 'tie'} subproblems, such as {listed}. To untie "
        f"them, the master would need {_added(tied):,} more variables. Mark fewer and larger subproblems, or other "
        "ones."
    )
