"""A subproblem that falls into many pieces without its capacity rows, as a network's flow does into commodities.

Each piece's cost gets a θ of its own. The piece alone, free of the capacities, gives cuts for that θ, and these teach
the master far more than one cut on the total. The subproblem as it is needs solving only at points where the pieces
together exceed a capacity. Its cut there is a joint one, on the sum of all θ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.backends.base import Rows
from pyomo_benders.oracles.base import Bounded, Evaluation, Feasible, Infeasible, Oracle, Query
from pyomo_benders.oracles.lp.oracle import LinearOracle
from pyomo_benders.problem.cuts import JOINT_CUT, Aggregation, Cuts
from pyomo_benders.problem.partition import independent_parts
from pyomo_benders.problem.program import Array, Program, least_terms, row_maxima, row_of_entries, scale_rows
from pyomo_benders.problem.two_stage import Bundle, Slices

_FEWEST_PIECES = 4
# The pieces' cuts will do if their total exceeds the master's estimate by this share.
_CLEAR = 2e-3
# Where the capacities add more than this share to the cost, the pieces tell little, and are solved ever more rarely.
_CONGESTED = 0.1


@dataclass(frozen=True)
class Commodities:
    """`piece` is each recourse variable's number among `pieces`.

    `capacities` has those rows, over the recourse variables, with their costs, and then the master's variables.
    """

    pieces: Slices
    capacities: Program
    piece: Array


def find_commodities(whole: LinearOracle, master: Program) -> Commodities | None:
    """Only the flows of a single subproblem qualify.

    Several subproblems gain more from a θ each, and customers who choose a site or hubs are solved faster together.
    """
    if len(whole.group) != 1 or whole.has_overflow_columns:
        return None
    bundle = whole.solvers[0].bundle
    program, matrix = bundle.program, bundle.program.matrix
    positive, negative = (row_maxima(matrix, 1.0 * (sign * matrix.data > 0)) > 0 for sign in (1, -1))
    balances = (positive & negative).sum()
    if balances < _FEWEST_PIECES or not (positive | negative).all():
        return None
    if not np.isfinite(least_terms(program.cost, program.lower, program.upper)).all():
        return None
    capacity = (~negative & np.isinf(program.row_lower)) | (~positive & np.isinf(program.row_upper))
    rest = matrix[np.flatnonzero(~capacity)]
    piece = independent_parts(row_of_entries(rest), rest.indices, np.ones(program.columns, int)) - 1
    if (np.bincount(piece) > 1).sum() < _FEWEST_PIECES:
        return None

    entry_piece, first = piece[matrix.indices], matrix.indptr[:-1]
    shared = np.minimum.reduceat(entry_piece, first) != np.maximum.reduceat(entry_piece, first)
    pieces = _pieces(bundle, np.flatnonzero(~shared), piece)
    if not shared.any() or pieces.technology.nnz < len(pieces):
        return None
    return Commodities(pieces, _capacities(bundle, np.flatnonzero(shared), master), piece)


def _pieces(bundle: Bundle, rows: Array, piece: Array) -> Slices:
    matrix, every = bundle.program.matrix, np.arange(piece.max() + 2)
    row_piece = piece[matrix.indices[matrix.indptr[rows]]]
    own = bundle.select(rows[np.argsort(row_piece, kind="stable")], np.argsort(piece, kind="stable"))
    row_start, column_start = (np.searchsorted(np.sort(numbers), every) for numbers in (row_piece, piece))
    return Slices(own.program, own.technology, row_start, column_start, lambda _: f"a part of {bundle.name}")


def _capacities(bundle: Bundle, rows: Array, master: Program) -> Program:
    """Rows with small entries are scaled up, lest a real excess pass within the tolerance."""
    own = bundle.program.select(rows, slice(None))
    factors = 1 / np.minimum(row_maxima(own.matrix, np.abs(own.matrix.data)), 1.0)
    own = own.with_columns(0 * master.cost, bundle.technology[rows], master.lower, master.upper)
    matrix = scale_rows(own.matrix, factors)
    return replace(own, matrix=matrix, row_lower=factors * own.row_lower, row_upper=factors * own.row_upper)


class CommodityOracle(Oracle):
    """`pieces` solves the commodities' pieces, and its groups are the θ."""

    takes_rows = True

    def __init__(self, commodities: Commodities, whole: LinearOracle, pieces: LinearOracle) -> None:
        super().__init__(Aggregation(whole.group, pieces.groups, by_commodity=True), whole.columns)
        self._whole, self._pieces, self._capacities = whole, pieces, commodities.capacities
        self._own_capacities = commodities.capacities
        self._column_group = pieces.group[commodities.piece]
        self._place = np.argsort(np.argsort(commodities.piece, kind="stable"))
        # Congested points in a row, and for how many more the pieces are left alone.
        self._congested = self._rest = 0
        self.executor, self.unit = pieces.executor, whole.unit * len(pieces.group)
        self.method = f"linear, in {len(pieces.group):,} pieces that share capacities"

    @property
    def relaxation(self) -> Oracle:
        return self._whole

    def lower_bounds(self) -> Cuts:
        return self._pieces.lower_bounds()

    def implied(self) -> Cuts:
        return self._whole.implied()

    def shrink(self, fixed: Array) -> bool:
        return self._whole.shrink(fixed) | self._pieces.shrink(fixed)

    def set_valid_rows(self, rows: Sequence[Rows] | None) -> None:
        """They tie the pieces as the capacities do."""
        self._whole.set_valid_rows(rows)
        self._capacities = self._own_capacities
        for own in rows or ():
            matrix = sparse.hstack([own.matrix[:, self.columns :], own.matrix[:, : self.columns]], format="csr")
            self._capacities = self._capacities.with_rows(matrix, own.lower, own.lower + np.inf)

    def close(self) -> None:
        self._whole.close()
        self._pieces.close()

    def evaluate(self, query: Query) -> Evaluation:
        self._rest -= 1
        if query.direction or self._rest >= 0:
            return self._together(query)
        apart = self._pieces.evaluate(query)
        if not isinstance(apart, Feasible):
            return Infeasible(apart.cuts, [0])
        values, total = apart.values()[self._place], float(apart.costs.sum())
        if not len(self._capacities.violated_rows(np.append(values, query.point), strict=True)):
            return replace(apart, values=lambda: values)
        if total >= query.cutoff or total - query.estimate > _CLEAR * abs(total):
            return Bounded(apart.cuts, total)
        together = self._together(query)
        if isinstance(together, Feasible):
            congested = together.costs.sum() - total > _CONGESTED * abs(total)
            self._rest = self._congested = self._congested + 1 if congested else 0
        return replace(together, cuts=Cuts.join([together.cuts, apart.cuts]))

    def _together(self, query: Query) -> Evaluation:
        found = self._whole.evaluate(query)
        if not isinstance(found, Feasible):
            return found
        values = found.values()
        costs = np.bincount(self._column_group, self._capacities.cost[: len(values)] * values, self.groups)
        return Feasible(found.cuts.relabelled(JOINT_CUT), costs, lambda: values)
