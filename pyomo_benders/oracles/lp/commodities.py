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
from pyomo_benders.problem.program import Array, Program, least_terms, rank_within, row_maxima, row_of_entries, scale_rows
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
    kind: Array


def find_commodities(whole: LinearOracle, master: Program) -> Commodities | None:
    """The flows of a single subproblem. Customers who choose a site or hubs are solved faster together."""
    if len(whole.group) != 1:
        return None
    positive, negative = _signs(whole.solvers[0].bundle.program)
    return find_pieces(whole, master) if (positive & negative).sum() >= _FEWEST_PIECES else None


def find_pieces(whole: LinearOracle, master: Program) -> Commodities | None:
    """Drop the rows that only limit a sum, as capacities do. If that is not enough, also drop the other inequalities
    that ask for nothing, as ramp limits do.
    """
    if whole.has_overflow_columns:
        return None
    bundle = Bundle.side_by_side([solver.bundle for solver in whole.solvers])
    program, matrix = bundle.program, bundle.program.matrix
    positive, negative = _signs(program)
    if not (positive | negative).all():
        return None
    if not np.isfinite(least_terms(program.cost, program.lower, program.upper)).all():
        return None
    only_upper, only_lower = np.isinf(program.row_lower), np.isinf(program.row_upper)
    capacity = (~negative & only_upper) | (~positive & only_lower)
    idle = (only_upper & (program.row_upper >= 0)) | (only_lower & (program.row_lower <= 0))
    for dropped in (capacity, capacity | idle):
        rest = matrix[np.flatnonzero(~dropped)]
        piece = independent_parts(row_of_entries(rest), rest.indices, np.ones(program.columns, int)) - 1
        if (np.bincount(piece) > 1).sum() >= _FEWEST_PIECES * (1 if len(whole.group) == 1 else bundle.parts / 2):
            break
    else:
        return None
    entry_piece, first = piece[matrix.indices], matrix.indptr[:-1]
    shared = np.minimum.reduceat(entry_piece, first) != np.maximum.reduceat(entry_piece, first)
    pieces = _pieces(bundle, np.flatnonzero(~shared), piece)
    if not shared.any() or pieces.technology.nnz < len(pieces):
        return None
    part = np.zeros(len(pieces), int)
    part[piece] = bundle.column_part
    return Commodities(pieces, _capacities(bundle, np.flatnonzero(shared), master), piece, _kinds(pieces, part))


def _signs(program: Program) -> tuple[Array, Array]:
    """Whether each row has a positive entry, and whether it has a negative one."""
    matrix = program.matrix
    return row_maxima(matrix, 1.0 * (matrix.data > 0)) > 0, row_maxima(matrix, 1.0 * (matrix.data < 0)) > 0


def _kinds(pieces: Slices, part: Array) -> Array:
    """Pieces are of one kind if they are from different subproblems, and depend on the same master variables."""
    technology = pieces.technology
    links = sparse.csr_array(
        (np.ones(technology.nnz), technology.indices.copy(), technology.indptr[pieces.row_start]),
        shape=(len(pieces), technology.shape[1]),
    )
    links.sum_duplicates()
    signature = links.sign() @ np.random.default_rng(0).random(links.shape[1])
    signature = np.unique(signature, return_inverse=True)[1]
    order = np.lexsort((part, signature))
    repeat = np.empty(len(pieces), int)
    repeat[order] = rank_within((signature * (part.max() + 1) + part)[order])
    _, first, kind = np.unique(signature * len(pieces) + repeat, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[kind]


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
        if rows is not None:
            recourse = sparse.block_diag([own.matrix[:, self.columns :] for own in rows], format="csr")
            links = sparse.vstack([own.matrix[:, : self.columns] for own in rows], format="csr")
            lower = np.concatenate([own.lower for own in rows])
            matrix = sparse.hstack([recourse, links], format="csr")
            self._capacities = self._capacities.with_rows(matrix, lower, lower + np.inf)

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
