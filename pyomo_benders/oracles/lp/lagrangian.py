"""Turn row multipliers into cuts. The validity of the cuts rests on this formula, not on a solver.

For any multipliers π, with reduced costs d = weight·cost − Wᵀπ, and at every master point x,

    weight·Q(x) ≥ Σ min(π·row_lower, π·row_upper) + Σ min(d·lower, d·upper) − πᵀT·x.

Weight 1 gives an optimality cut and weight 0 a feasibility cut.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.partition import connected_parts
from pyomo_benders.problem.program import Array, cost_unit, least_terms, row_of_entries, signed
from pyomo_benders.problem.ranges import implied_bounds
from pyomo_benders.problem.rows import from_rows, take_rows
from pyomo_benders.problem.two_stage import Bundle

# Up to this many slopes are summed in a dense array, which is faster than SciPy's product.
_DENSE = 5000


class Lagrangian:
    """The formula above for one bundle, with one cut for each of its subproblems."""

    def __init__(self, bundle: Bundle) -> None:
        self.bundle = bundle
        self.unit = cost_unit(bundle.program.cost)
        self._transposed = bundle.program.matrix.T.tocsr()
        self._shifted = bundle.program.lower != 0

    def reduced_costs(self, multipliers: Array, weight: float) -> Array:
        charges, cost = self._transposed @ multipliers, self.bundle.program.cost
        return np.subtract(cost if weight == 1 else weight * cost, charges, out=charges)

    def signed(self, multipliers: Array) -> Array:
        return signed(multipliers, self.bundle.program.row_lower, self.bundle.program.row_upper)

    @cached_property
    def _sizes(self) -> sparse.csr_array:
        return abs(self._transposed)

    @cached_property
    def _link_sizes(self) -> sparse.csr_array:
        return abs(self.bundle.technology)

    def split(self, multipliers: Array, point: Array) -> tuple[Cuts, Array]:
        """A feasibility cut for each set of the multiplied rows that shares no column with the others, and the
        violation at the point that rounding and the rows' tolerance could explain.

        A solver's proof of infeasibility is often a sum of several, and each is stronger by itself.
        """
        program, rows = self.bundle.program, np.flatnonzero(multipliers)
        label = connected_parts(take_rows(program.matrix, rows))[1]  # numbered by their first node, so rows come first
        count = int(label[: len(rows)].max(initial=0)) + 1
        row_part = np.zeros(program.rows, int)
        row_part[rows] = label[: len(rows)]
        # Each set is judged on its own scale. Beside the others, one of rounding errors could seem to prove anything.
        sizes = np.full(count, np.finfo(float).tiny)
        np.maximum.at(sizes, row_part[rows], np.abs(multipliers[rows]))
        multipliers = multipliers / sizes[row_part]
        cuts, size = self._cuts(multipliers, 0.0, False, count, row_part, np.minimum(label[len(rows) :], count - 1))
        terms = tolerances.VISIBLE_VIOLATION * (self._link_sizes @ np.abs(point))[rows]
        by_row = np.abs(multipliers[rows]) * (terms + tolerances.FEASIBILITY)
        return cuts, tolerances.VISIBLE_VIOLATION * size + np.bincount(row_part[rows], by_row, count)

    def cuts(self, multipliers: Array, weight: float, forgiving: bool = False) -> tuple[Cuts, Array]:
        """One cut per part, and the size of the terms in each one's constant. The multipliers must be `signed`.

        A constant is -inf if the multipliers prove nothing. A reduced cost is judged by `_worth` where the column
        has no bound to meet it; if `forgiving`, also where it has one.
        """
        bundle = self.bundle
        return self._cuts(multipliers, weight, forgiving, bundle.parts, bundle.row_part, bundle.column_part)

    def _cuts(
        self, multipliers: Array, weight: float, forgiving: bool, parts: int, row_part: Array, column_part: Array
    ) -> tuple[Cuts, Array]:
        bundle, program = self.bundle, self.bundle.program
        reduced = self.reduced_costs(multipliers, weight)
        columns = np.flatnonzero((reduced < 0) | self._shifted)  # the others rest at zero
        reduced = reduced[columns]
        column_terms = least_terms(reduced, program.lower[columns], program.upper[columns])
        doubtful = np.flatnonzero(column_terms if forgiving else np.isinf(column_terms))
        if len(doubtful):
            column_terms[doubtful] = self._worth(columns[doubtful], reduced[doubtful], multipliers, weight)

        rows = np.flatnonzero(multipliers != 0)
        rows = rows[np.argsort(row_part[rows], kind="stable")] if parts > 1 else rows
        used, row_part = multipliers[rows], row_part[rows]
        part = np.concatenate([row_part, column_part[columns]])
        terms = np.concatenate([least_terms(used, program.row_lower[rows], program.row_upper[rows]), column_terms])
        starts = np.searchsorted(row_part, np.arange(parts + 1))
        weights = from_rows(used, rows.astype(bundle.technology.indices.dtype), starts, program.rows)
        cuts = Cuts(np.arange(parts), np.bincount(part, terms, parts).astype(float), self._slopes(weights), weights)
        return cuts, np.bincount(part, np.abs(terms), parts)

    def _slopes(self, weights: sparse.csr_array) -> sparse.csr_array:
        technology = self.bundle.technology
        parts, width = weights.shape[0], technology.shape[1]
        if parts * width > _DENSE or technology.nnz > 3 * technology.shape[0] or weights.nnz > _DENSE:
            return -(weights @ technology)
        links = take_rows(technology, weights.indices)
        link = row_of_entries(links)
        place = row_of_entries(weights)[link] * width + links.indices
        sums = np.bincount(place, weights.data[link] * links.data, parts * width)
        filled = np.flatnonzero(sums)
        return from_rows(
            -sums[filled] + 0.0, filled % width, np.searchsorted(filled, np.arange(parts + 1) * width), width
        )

    @cached_property
    def _ranges(self) -> tuple[Array, Array]:
        """Bounds that the rows imply whatever the master does."""
        program, free = self.bundle.program, np.full(self.bundle.technology.shape[1], np.inf)
        lower, upper = implied_bounds(program.with_columns(np.zeros(len(free)), self.bundle.technology, -free, free))
        return lower[: program.columns], upper[: program.columns]

    def _worth(self, columns: Array, reduced: Array, multipliers: Array, weight: float) -> Array:
        """The least that reduced costs come to. Small ones count over the ranges that the rows imply, if at all."""
        least = weight * self.unit / 5 if weight else np.abs(multipliers).max(initial=0.0) * 1e-3
        size = np.maximum(weight * np.abs(self.bundle.program.cost[columns]), least)
        if (np.abs(reduced) > tolerances.TIGHTEST_DUAL * size).any():
            size += (self._sizes @ np.abs(multipliers))[columns]
        program, share = self.bundle.program, np.abs(reduced) / np.maximum(size, np.finfo(float).tiny)
        terms = least_terms(reduced, program.lower[columns], program.upper[columns])
        terms[share <= tolerances.TIGHTEST_DUAL] = 0.0
        if len(small := np.flatnonzero((share > tolerances.TIGHTEST_DUAL) & (share <= tolerances.DUAL))):
            worth = least_terms(reduced[small], *(side[columns[small]] for side in self._ranges))
            terms[small] = np.where(np.isfinite(worth), worth, 0.0)
        return terms
