"""Subproblems that fall into many pieces without their capacity rows, as a network's flow does into commodities.

Each piece's cost gets a θ of its own. The piece alone, free of the capacities, gives cuts for that θ, and these teach
the master far more than one cut on the total. The subproblems as they are need solving only at points where the pieces
together exceed a capacity. Their cut there is a joint one, on the sum of all θ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.problem.cuts import JOINT_CUT, Cuts
from pyomo_benders.problem.partition import independent_parts
from pyomo_benders.problem.program import Array, Program, least_terms, row_maxima, row_of_entries
from pyomo_benders.problem.two_stage import Slices, TwoStage
from pyomo_benders.recourse.base import Evaluation, Recourse
from pyomo_benders.recourse.linear import LinearRecourse
from pyomo_benders.recourse.oracle import Query

# The subproblems share one joint cut, so there may be only a few, and each must fall into several pieces.
_MOST_SUBPROBLEMS, _FEWEST_PIECES_EACH = 10, 4
# The pieces' cuts will do if their total exceeds the master's hopes by this share.
_CLEAR = 2e-3


@dataclass(frozen=True)
class Commodities:
    """`piece` is each recourse variable's number among `pieces`, and `owner` each piece's subproblem.

    `capacities` has those rows, over the recourse variables, with their costs, and then the master's variables.
    """

    pieces: Slices
    capacities: Program
    piece: Array
    owner: Array


def find_commodities(problem: TwoStage, whole: LinearRecourse) -> Commodities | None:
    """Only flows qualify. Customers who choose a site or a pair of hubs are solved faster together."""
    if not 0 < len(problem.subproblems) <= _MOST_SUBPROBLEMS or whole.has_twins:
        return None
    fewest = _FEWEST_PIECES_EACH * len(problem.subproblems)
    signs = zip(*(_signs(oracle.bundle.program.matrix) for oracle in whole.oracles), strict=True)
    positive, negative = map(np.concatenate, signs)
    if (positive & negative).sum() < fewest or not (positive | negative).all():
        return None
    program, technology = whole.stacked()
    if not np.isfinite(least_terms(program.cost, program.lower, program.upper)).all():
        return None
    capacity = (~negative & np.isinf(program.row_lower)) | (~positive & np.isinf(program.row_upper))
    matrix = program.matrix[np.flatnonzero(~capacity)]
    piece = independent_parts(row_of_entries(matrix), matrix.indices, np.ones(program.columns, int)) - 1
    if (np.bincount(piece) > 1).sum() < fewest:
        return None
    found = _commodities(problem, program, technology, piece)
    return found if found.capacities.rows and found.pieces.technology.nnz >= len(found.pieces) else None


def _signs(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """Which rows have a positive entry, and which a negative one. A balance of flow has both."""
    return row_maxima(matrix, 1.0 * (matrix.data > 0)) > 0, row_maxima(matrix, 1.0 * (matrix.data < 0)) > 0


def _commodities(problem: TwoStage, program: Program, technology: sparse.csr_array, piece: Array) -> Commodities:
    subproblems, master, matrix = problem.subproblems, problem.master, program.matrix
    entry_piece, first = piece[matrix.indices], matrix.indptr[:-1]
    spanning = np.minimum.reduceat(entry_piece, first) != np.maximum.reduceat(entry_piece, first)
    ties, rows = np.flatnonzero(spanning), np.flatnonzero(~spanning)
    row_piece, columns = entry_piece[first[rows]], np.argsort(piece, kind="stable")
    rows, every = rows[np.argsort(row_piece, kind="stable")], np.arange(piece.max() + 2)
    starts = np.searchsorted(np.sort(row_piece), every), np.searchsorted(piece[columns], every)
    owner = np.searchsorted(subproblems.column_start, columns[starts[1][:-1]], side="right") - 1
    pieces = Slices(
        program.select(rows, columns), technology[rows], *starts, lambda k: f"a part of {subproblems.name(owner[k])}"
    )
    capacities = program.select(ties, slice(None))
    capacities = capacities.with_columns(0 * master.cost, technology[ties], master.lower, master.upper)
    return Commodities(pieces, capacities, piece, owner)


class CommodityRecourse(Recourse):
    """`pieces` solves the commodities' pieces, and its groups are the θ."""

    joint = True

    def __init__(self, commodities: Commodities, whole: LinearRecourse, pieces: LinearRecourse) -> None:
        super().__init__(np.zeros_like(whole.group), whole.columns)
        whole.regroup(np.zeros(whole.groups, int))
        self._whole, self._pieces = whole, pieces
        self._capacities, self._owner = commodities.capacities, commodities.owner
        self._column_group = pieces.group[commodities.piece]
        self._place = np.argsort(np.argsort(commodities.piece, kind="stable"))
        self.groups, self.threads = pieces.groups, pieces.threads
        self.unit = whole.unit * len(self._owner) / len(whole.group)
        self.method = f"linear, in {len(self._owner):,} pieces that share capacities"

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
        if apart.costs is None or apart.values is None:
            self.suspects = np.unique(self._owner[self._pieces.suspects]).tolist()
            return apart
        values = apart.values()[self._place]
        if not len(self._capacities.violated_rows(np.append(values, query.point), strict=True)):
            return replace(apart, values=lambda: values)
        total = float(apart.costs.sum())
        if total >= query.enough or total - query.hoped > _CLEAR * abs(total):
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
