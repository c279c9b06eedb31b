"""Where the interior-point method is measured to beat the simplex method, so that lp_solver="auto" picks it."""

from __future__ import annotations

import numpy as np

from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.recourse.block_angular.sheets import Border, sheets_of
from pyomo_benders.recourse.block_angular.source import Source

# From this many blocks in a subproblem on. See doc/huge.md.
WINNING_BLOCKS = 3000


def block_ipm_wins(problem: TwoStage) -> bool:
    """Whether the subproblem with the most rows is a great many blocks of one row each."""
    subproblems = problem.subproblems
    rows = np.diff(subproblems.row_start)
    if rows.max(initial=0) < WINNING_BLOCKS or problem.convex or subproblems.has_integers:
        return False
    largest = int(rows.argmax())
    if (np.diff(subproblems.arrays(largest, largest + 1)[0].matrix.indptr) > 1).sum() < WINNING_BLOCKS:
        return False
    source = Source.of(subproblems, largest)
    return source is not None and sheets_of(source.make(0), Border(source, problem.master)) is not None
