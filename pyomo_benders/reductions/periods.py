"""A small model that resembles a planning model: a few of its subproblems, or periods, weighted to stand for all.

Its solution has capacities of about the right size, and proves nothing. What is carried into a period from one that is
left out is set to zero, as if stores began empty. A cap over all periods is shared among those that are taken.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.problem.partition import MASTER, Names, partition
from pyomo_benders.problem.program import Array, Program, row_of_entries
from pyomo_benders.problem.two_stage import TwoStage

# A master variable that is in more than so many periods belongs to none of them.
_NEIGHBOURS = 2


@dataclass(frozen=True)
class Sample:
    """The `problem`'s master begins with the `shared` variables of the model's master, which belong to no period."""

    problem: TwoStage
    shared: Array


def sampled_periods(problem: TwoStage, one_in: int) -> Sample | None:
    """With one in so many periods, evenly spaced. None if they share no variable."""
    whole, masters, count = problem.extensive_form(), problem.master.columns, len(problem.subproblems)
    taken = np.zeros(count, bool)
    taken[np.linspace(0, count, 2 * (count // one_in) + 1).astype(int)[1::2]] = True
    periods = _periods_of_master(problem)
    met = np.diff(periods.indptr)
    own = (met > 0) & (met <= _NEIGHBOURS)
    if own.all():
        return None
    sizes = np.diff(problem.subproblems.column_start)
    local = np.append(own, np.ones(sizes.sum(), bool))
    kept = np.append(~own | (periods @ (1.0 * ~taken) == 0), np.repeat(taken, sizes))
    weighted = replace(whole, cost=np.where(local, sizes.sum() / sizes[taken].sum(), 1.0) * whole.cost)
    sums = np.zeros(whole.rows, bool)
    sums[: problem.master.rows] = (problem.master.matrix != 0) @ (1.0 * own) >= count / 2
    columns = np.append(np.flatnonzero(~local), np.flatnonzero(kept & local))
    marks = np.repeat(np.append(MASTER, 1 + np.arange(count)), np.append(masters, sizes))
    program = _restricted(weighted, local, kept, sums).select(slice(None), columns)
    return Sample(partition(program, marks[columns], Names(str, str)).problem, np.flatnonzero(~own))


def _periods_of_master(problem: TwoStage) -> sparse.csr_array:
    """A row for each master variable, with an entry for each subproblem that it is in."""
    subproblems = problem.subproblems
    technology = subproblems.arrays(0, len(subproblems))[1]
    period = np.searchsorted(subproblems.row_start, row_of_entries(technology), "right") - 1
    shape = (problem.master.columns, len(subproblems))
    return sparse.csr_array((np.ones(len(period)), (technology.indices, period)), shape)


def _restricted(program: Program, local: Array, kept: Array, sums: Array) -> Program:
    """The rows that still mean something once the `local` columns that are not `kept` rest as near zero as they can.

    Those are the rows without such columns, and the balances that are mostly about kept ones. In the `sums` over many
    periods, the kept entries grow to make up for the others instead.
    """
    matrix = program.matrix
    row, column, size = row_of_entries(matrix), matrix.indices, np.abs(matrix.data)
    inside, outside = local[column] & kept[column], ~kept[column]
    count_in, count_out = (np.bincount(row, mask, program.rows) for mask in (inside, outside))
    size_in, size_out = (np.bincount(row, size * mask, program.rows) for mask in (inside, outside))
    sums = sums & (size_in > 0)
    growth = 1 + np.divide(size_out, size_in, out=np.zeros(program.rows), where=sums)
    grown = sparse.csr_array((np.where(inside, growth[row], 1.0) * matrix.data, column, matrix.indptr), matrix.shape)
    shift = np.where(sums, 0.0, matrix @ (~kept * np.clip(0.0, program.lower, program.upper)))
    changed = replace(program, matrix=grown, row_lower=program.row_lower - shift, row_upper=program.row_upper - shift)
    balances = (program.row_lower == program.row_upper) & (count_in >= count_out)
    return changed.select(np.flatnonzero(sums | balances | (count_out == 0)), slice(None))
