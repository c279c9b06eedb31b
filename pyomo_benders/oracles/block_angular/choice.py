"""Where the interior-point method is measured to beat the simplex method, so that lp_solver="auto" picks it.

The measurements are in doc/benchmarks.md.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_benders.oracles.block_angular.batches import Border, DenseBatch, batches_of
from pyomo_benders.oracles.block_angular.source import Source
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.two_stage import TwoStage

# The blocks, and the blocks for each linking row, from which it wins under an integer master...
_MANY_BLOCKS, _MANY_PER_ROW = 3000, 100
# ...and from which it wins if there are so many columns, or costs so many times the usual, as those of shortage are.
_SOME_BLOCKS, _SOME_PER_ROW, _MANY_COLUMNS, _STEEP = 1000, 10, 500_000, 1000.0
# Small subproblems are faster in a warm simplex, so the large ones must have this share of all columns.
_LARGE_SHARE = 0.8


def sifting_wins(source: Source, master: Program, batches: Sequence[DenseBatch], times: float = 1.0) -> bool:
    """The subproblem is `times` as large as these batches of it."""
    blocks, rows = times * sum(len(batch.size) for batch in batches), len(source.row_lower)
    return _suits(master, blocks, rows, source.columns, [batch.cost for batch in batches])


def _suits(master: Program, blocks: float, rows: int, columns: int, batch_costs: Sequence[Array]) -> bool:
    if blocks < max(_SOME_BLOCKS, _SOME_PER_ROW * rows):
        return False
    if (master.integer.any() and blocks >= max(_MANY_BLOCKS, _MANY_PER_ROW * rows)) or columns >= _MANY_COLUMNS:
        return True
    costs = np.abs(np.concatenate([cost[cost != 0] for cost in batch_costs]))
    return bool(len(costs) and (costs > _STEEP * np.median(costs)).any())


def block_ipm_wins(problem: TwoStage) -> bool:
    """The subproblem with the most rows stands for all large ones."""
    subproblems = problem.subproblems
    rows, columns = np.diff(subproblems.row_start), np.diff(subproblems.column_start)
    if columns[rows >= _SOME_BLOCKS].sum() <= _LARGE_SHARE * columns.sum():
        return False
    if problem.convex or subproblems.has_integers:
        return False
    largest = int(rows.argmax())
    own = subproblems.arrays(largest, largest + 1)[0]
    # Finding the blocks takes time. There are at most as many as rows that are no bounds.
    if not _suits(problem.master, int((np.diff(own.matrix.indptr) > 1).sum()), 0, own.columns, [own.cost]):
        return False
    source = Source.of(subproblems, largest)
    if source is None or (batches := batches_of(source.make(0), Border(source, problem.master))) is None:
        return False
    return sifting_wins(source, problem.master, batches)
