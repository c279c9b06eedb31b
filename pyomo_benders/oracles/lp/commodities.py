"""Subproblems that fall into pieces without their coupling rows, as a network's flow does into commodities.

Each kind of piece gets a θ of its own. The pieces alone, free of the coupling, give cuts for those θ, and these teach
the master far more than cuts on totals. The subproblems as they are need solving only at points where the pieces
together violate a coupling row. Their cut there is a joint one, on the sum of all θ.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders.backends.base import Rows
from pyomo_benders.oracles.base import Bounded, Evaluation, Feasible, Infeasible, Oracle, Query
from pyomo_benders.oracles.lp.oracle import LinearOracle
from pyomo_benders.problem.cuts import Aggregation, Cuts
from pyomo_benders.problem.pieces import FEWEST_PIECES, Pieces
from pyomo_benders.problem.program import Array, Program, row_maxima, row_signs, scale_rows
from pyomo_benders.problem.two_stage import Bundle

# The pieces' cuts will do if their total exceeds the master's estimate by this share.
_CLEAR = 2e-3
# Where the coupling adds more than this share to the cost, the pieces tell little, and are solved ever more rarely.
_CONGESTED = 0.1


def is_flow(bundle: Bundle) -> bool:
    """Whether it is one subproblem with rows that balance what comes in and what goes out.

    Its commodities have their own θ from the start. Customers who choose a site or hubs are solved faster together.
    """
    positive, negative = row_signs(bundle.program)
    return bundle.parts == 1 and bool((positive & negative).sum() >= FEWEST_PIECES)


def _coupling(bundle: Bundle, rows: Array, master: Program) -> Program:
    """Those rows, over the recourse variables, with their costs, and then the master's variables.

    Rows with small entries are scaled up, lest a real excess pass within the tolerance.
    """
    own = bundle.program.select(rows, slice(None))
    factors = 1 / np.minimum(row_maxima(own.matrix, np.abs(own.matrix.data)), 1.0)
    own = own.with_columns(0 * master.cost, bundle.technology[rows], master.lower, master.upper)
    matrix = scale_rows(own.matrix, factors)
    return replace(own, matrix=matrix, row_lower=factors * own.row_lower, row_upper=factors * own.row_upper)


class CommodityOracle(Oracle):
    """`whole` solves the subproblems, in one group. `apart` solves their pieces, and its groups are the θ."""

    takes_rows = True

    def __init__(self, bundle: Bundle, pieces: Pieces, master: Program, whole: LinearOracle, apart: Oracle) -> None:
        """`bundle` has all of `whole`'s rows and columns."""
        self._column_group = apart.group[pieces.of_column]
        checksum = zlib.crc32(self._column_group.astype("<i8").tobytes())
        super().__init__(Aggregation(whole.group, apart.groups, by_commodity=True, pieces=checksum), whole.columns)
        self._whole, self._apart, self._part = whole, apart, pieces.part
        self._coupling = self._own_coupling = _coupling(bundle, pieces.coupling, master)
        self._place = np.argsort(np.argsort(pieces.of_column, kind="stable"))
        # Congested points in a row, and for how many more the pieces are left alone.
        self._congested = self._rest = 0
        self.executor, self.unit = apart.executor, whole.unit * len(apart.group) / len(whole.group)
        self.method = f"linear, in {len(apart.group):,} pieces" + " that share capacities" * bool(len(pieces.coupling))

    @property
    def relaxation(self) -> Oracle:
        return self._whole

    def lower_bounds(self) -> Cuts:
        return self._apart.lower_bounds()

    def implied(self) -> Cuts:
        return self._whole.implied()

    def shrink(self, fixed: Array) -> bool:
        return self._whole.shrink(fixed) | self._apart.shrink(fixed)

    def set_valid_rows(self, rows: Sequence[Rows] | None) -> None:
        """They couple the pieces as the capacities do."""
        self._whole.set_valid_rows(rows)
        self._coupling = self._own_coupling
        if rows is not None:
            recourse = sparse.block_diag([own.matrix[:, self.columns :] for own in rows], format="csr")
            links = sparse.vstack([own.matrix[:, : self.columns] for own in rows], format="csr")
            matrix, lower = sparse.hstack([recourse, links], format="csr"), np.concatenate([own.lower for own in rows])
            self._coupling = self._coupling.with_rows(matrix, lower, lower + np.inf)

    def close(self) -> None:
        self._whole.close()
        self._apart.close()

    def cost_apart(self, point: Array) -> float:
        """The pieces' total cost at a point; infinite if one of them is infeasible."""
        found = self._apart.evaluate(Query(point))
        return float(found.costs.sum()) if isinstance(found, Feasible) else np.inf

    def evaluate(self, query: Query) -> Evaluation:
        self._rest -= 1
        if query.direction or self._rest >= 0:
            return self._together(query)
        apart = self._apart.evaluate(replace(query, cutoff=np.inf, estimate=np.inf))
        if isinstance(apart, Infeasible):
            return Infeasible(apart.cuts, self._part[list(apart.subproblems)].tolist() or [0])
        if isinstance(apart, Bounded):  # the pieces have missed rows at a price
            return apart
        values, total = apart.values()[self._place], float(apart.costs.sum())
        if not len(self._coupling.violated_rows(np.append(values, query.point), strict=True)):
            return replace(apart, values=lambda: values)
        if total >= query.cutoff or total - query.estimate > _CLEAR * abs(total):
            return Bounded(apart.cuts, total)
        together = self._together(query)
        if isinstance(together, Feasible):
            congested = together.costs.sum() - total > _CONGESTED * abs(total)
            self._rest = self._congested = self._congested + 1 if congested else 0
        return replace(together, cuts=Cuts.join([together.cuts, apart.cuts]))

    def _together(self, query: Query) -> Evaluation:
        """Whatever the answer, its optimality cuts are on the total cost, and so on the sum of all θ."""
        found = self._whole.evaluate(query)
        cuts = found.cuts.as_joint()
        if not isinstance(found, Feasible):
            return replace(found, cuts=cuts)
        values = found.values()
        costs = np.bincount(self._column_group, self._coupling.cost[: len(values)] * values, self.groups)
        return Feasible(cuts, costs, lambda: values)
