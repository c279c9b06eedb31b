"""Subproblems that fall into many pieces without their capacity rows, as a network's flow does into commodities.

Each piece's cost gets a θ of its own. The piece alone, free of the capacities, gives cuts for that θ, and these teach
the master far more than one cut on the total. The subproblems as they are need solving only at points where the pieces
together exceed a capacity. Their cut there is a joint one, on the sum of all θ.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders.backends.base import Backend
from pyomo_benders.backends.clock import Clock
from pyomo_benders.problem.cuts import JOINT_CUT, Cuts
from pyomo_benders.problem.partition import independent_parts
from pyomo_benders.problem.program import Array, Program, least_terms, row_of_entries
from pyomo_benders.problem.two_stage import Slices, TwoStage
from pyomo_benders.recourse.base import Evaluation, Recourse, even_groups
from pyomo_benders.recourse.linear import LinearRecourse
from pyomo_benders.recourse.oracle import Query

# The subproblems share one joint cut, so there may be only a few, and each must fall into several pieces.
_MOST_SUBPROBLEMS, _FEWEST_PIECES_EACH = 10, 4


def by_commodity(
    problem: TwoStage, whole: LinearRecourse, most_groups: int, backend: Backend, clock: Clock, lifting: str
) -> Recourse:
    """`whole` itself, unless it has this structure."""
    count, master = len(problem.subproblems), problem.master
    if count > _MOST_SUBPROBLEMS or whole.has_twins:
        return whole
    ties = np.concatenate(
        [start + oracle.lifting.knapsack_rows for start, oracle in zip(whole.row_start, whole.oracles, strict=False)]
    )
    if not len(ties) or whole.row_start[-1] - len(ties) < count:
        return whole
    program, technology = whole.stacked()
    lengths = np.diff(program.matrix.indptr)
    rows = np.setdiff1d(np.flatnonzero(lengths), ties, assume_unique=True)
    # Pieces of one row, such as customers, are solved faster together with their capacities.
    if np.bincount(program.matrix[rows[lengths[rows] > 1]].indices).max(initial=0) <= ONE:
        return whole
    bounded = np.isfinite(master.upper - master.lower)[technology.indices].all()
    if not (bounded and lengths.all() and np.isfinite(least_terms(program.cost, program.lower, program.upper)).all()):
        return whole
    matrix = program.matrix[rows]
    piece = independent_parts(row_of_entries(matrix), matrix.indices, np.ones(program.columns, int)) - 1
    if (np.bincount(piece) > 1).sum() < _FEWEST_PIECES_EACH * count:
        return whole

    row_piece, columns = piece[matrix.indices[matrix.indptr[:-1]]], np.argsort(piece, kind="stable")
    rows, every = rows[np.argsort(row_piece, kind="stable")], np.arange(piece.max() + 2)
    row_start, column_start = np.searchsorted(np.sort(row_piece), every), np.searchsorted(piece[columns], every)
    owner = np.searchsorted(problem.subproblems.column_start, columns[column_start[:-1]], side="right") - 1
    slices = Slices(
        program.select(rows, columns),
        technology[rows],
        row_start,
        column_start,
        lambda k: f"a part of {problem.subproblems.name(owner[k])}",
    )
    group = even_groups(len(slices), most_groups)
    pieces = LinearRecourse(TwoStage(master, slices), group, backend, clock, whole.threads, lifting=lifting)
    capacities = program.select(ties, slice(None))
    capacities = capacities.with_columns(0 * master.cost, technology[ties], master.lower, master.upper)
    return CommodityRecourse(whole, pieces, capacities, piece, owner)


ONE = 1
EARLY = 2e-3


class CommodityRecourse(Recourse):
    """`capacities` has those rows, over the recourse variables with their costs and then the master's variables.

    `piece` is each recourse variable's, and `owner` each piece's subproblem.
    """

    joint = True

    def __init__(
        self, whole: LinearRecourse, pieces: LinearRecourse, capacities: Program, piece: Array, owner: Array
    ) -> None:
        super().__init__(np.zeros_like(whole.group), whole.columns)
        whole.regroup(np.zeros(whole.groups, int))
        self._whole, self._pieces, self._capacities, self._owner = whole, pieces, capacities, owner
        self._column_group = pieces.group[piece]
        self._place = np.argsort(np.argsort(piece, kind="stable"))
        self.groups, self.threads = pieces.groups, pieces.threads
        self.unit = whole.unit * len(owner) / len(whole.group)
        self.method = f"linear, in {len(owner):,} pieces that share capacities"

    def floor(self) -> Cuts:
        return self._pieces.floor()

    def implied(self) -> Cuts:
        return self._whole.implied()

    def shrink(self, fixed: Array) -> None:
        self._whole.shrink(fixed)
        self._pieces.shrink(fixed)

    def close(self) -> None:
        self._whole.close()
        self._pieces.close()

    def evaluate(self, query: Query) -> Evaluation:
        if query.direction:
            return self._together(query)
        apart = self._pieces.evaluate(query)
        if apart.values is None:
            self.suspects = np.unique(self._owner[self._pieces.suspects]).tolist()
            return apart
        values = apart.values()[self._place]
        if not len(self._capacities.violated_rows(np.append(values, query.point), strict=True)):
            return replace(apart, values=lambda: values)
        total = apart.costs.sum()
        if EARLY and (total >= query.enough or (query.hoped < np.inf and total - query.hoped > EARLY * abs(total))):
            return Evaluation(apart.cuts, estimate=total)
        together = self._together(query)
        return replace(together, cuts=Cuts.join([together.cuts, apart.cuts]))

    def _together(self, query: Query) -> Evaluation:
        found = self._whole.evaluate(query)
        if found.values is None:
            self.suspects = self._whole.suspects
            return found
        values = found.values()
        costs = np.bincount(self._column_group, self._capacities.cost[: len(values)] * values, self.groups)
        return Evaluation(replace(found.cuts, group=np.array([JOINT_CUT])), costs, lambda: values)
