"""Take a risk measure out of the subproblems, so that it applies to their own costs.

A measure gives a scenario an excess variable, and a row that keeps it above the scenario's cost less a first-stage
level. If the scenario's objective is otherwise a multiple of that same cost, its value is

    V(x) = weight·Q(x) + constant + Σ_r price[r]·max(0, scale[r]·Q(x) + technology[r]·x − side[r]),

where Q is the least cost without those rows. V never falls as Q rises, so every cut on Q gives cuts on V, and Q does
not depend on the levels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array, Program, least_terms, row_of_entries, scale_rows
from pyomo_benders.problem.ranges import implied_bounds
from pyomo_benders.problem.two_stage import Bundle, Slices, TwoStage


@dataclass(frozen=True)
class Excesses:
    """`inner` has the subproblems Q. Row r is from subproblem `part[r]`, and its excess is recourse variable
    `column[r]`, which rises from `rest[r]` by `step[r]` for each unit that the row is exceeded.
    """

    inner: TwoStage
    weight: Array
    constant: Array
    part: Array
    price: Array
    scale: Array
    technology: sparse.csr_array
    side: Array
    column: Array
    rest: Array
    step: Array

    def __len__(self) -> int:
        return len(self.part)

    def amounts(self, costs: Array, point: Array) -> Array:
        """By how much each row is exceeded, given each subproblem's Q. It is negative where the row is slack."""
        return self.scale * costs[self.part] + self.technology @ point - self.side

    def costs(self, costs: Array, point: Array) -> Array:
        """Each subproblem's V, given its Q. An infinite Q counts only where it has a weight or is charged."""
        charges = self.price * np.maximum(self.amounts(costs, point), 0.0)
        weighted = self.weight * np.where(self.weight != 0, costs, 0.0)
        return weighted + self.constant + np.bincount(self.part, charges, len(costs))

    def cuts(self, cuts: Cuts, charged: Array) -> Cuts:
        """Cuts on V from one cut on Q for each subproblem. They count the rows in the mask as exceeded."""
        if not len(self):
            return cuts
        prices = sparse.csr_array((self.price * charged, (self.part, np.arange(len(self)))), (len(cuts), len(self)))
        factors = self.weight + prices @ self.scale
        slope = scale_rows(cuts.slope, factors) + prices @ self.technology
        constant = factors * cuts.constant + self.constant - prices @ self.side
        return Cuts(cuts.group, constant, slope, None, cuts.conditional)

    def values(self, values: Array, costs: Array, point: Array) -> Array:
        """All recourse values, given those of `inner` and their costs."""
        excess = self.rest + self.step * np.maximum(self.amounts(costs, point), 0.0)
        order = np.argsort(self.column)
        return np.insert(values, self.column[order] - np.arange(len(self)), excess[order])


def binary_columns(master: Program) -> Array:
    """A mask of the columns that can take at most two values, one apart."""
    return master.binary | (master.lower == master.upper)


def without_excesses(problem: TwoStage) -> Excesses:
    """Take the measure out of each integer subproblem whose other rows have only binary linking variables."""
    subproblems, count = problem.subproblems, len(problem.subproblems)
    none, weight, constant = np.zeros(0), np.ones(count), np.zeros(count)
    no_rows, places = sparse.csr_array((0, problem.master.columns)), np.zeros(0, int)
    unchanged = Excesses(problem, weight, constant, places, none, none, no_rows, none, places, none, none)
    if binary_columns(problem.master).all():
        return unchanged
    bundle = subproblems.bundle(0, count)
    program, (rows, signs, columns, slopes) = bundle.program, _candidates(bundle, problem.master)
    part, cost, scale = bundle.row_part[rows], program.cost.copy(), np.full(len(rows), np.nan)
    cost[columns] = 0.0
    bodies = scale_rows(program.matrix[rows], signs)
    bounds = None
    for k, first, length in zip(*np.unique(part, return_index=True, return_counts=True), strict=True):
        own, span = slice(first, first + length), slice(*subproblems.column_start[k : k + 2])
        body = bodies[own][:, span].toarray()
        body[:, columns[own] - span.start] = 0.0
        inner = cost[span] if cost[span].any() else body[0] * (program.cost[columns[first]] / -slopes[first] or 1.0)
        factors = body @ inner / (inner @ inner or 1.0)
        if (factors < 0).any() or not np.allclose(body, factors[:, None] * inner, rtol=tolerances.NOISE, atol=0):
            continue
        if not cost[span].any():  # V is then bounded even where Q is not
            bounds = bounds or _bounds(bundle, problem.master)
            if not np.isfinite(least_terms(inner, bounds[0][span], bounds[1][span])).all():
                continue
            weight[k] = 0.0
        cost[span], scale[own] = inner, factors
    taken = ~np.isnan(scale)
    if not taken.any():
        return unchanged
    cost[columns[~taken]] = program.cost[columns[~taken]]
    rows, signs, columns, slopes, part = (own[taken] for own in (rows, signs, columns, slopes, part))
    rest = program.lower[columns]
    side = np.where(signs > 0, program.row_upper[rows], -program.row_lower[rows]) - slopes * rest
    kept = np.delete(np.arange(program.rows), rows), np.delete(np.arange(program.columns), columns)
    removed = np.append(0, np.cumsum(np.bincount(part, minlength=count)))
    starts = subproblems.row_start - removed, subproblems.column_start - removed
    slices = Slices(replace(program, cost=cost).select(*kept), bundle.technology[kept[0]], *starts, subproblems.name)
    constant += np.bincount(part, program.cost[columns] * rest, count)
    technology, price = scale_rows(bundle.technology[rows], signs), program.cost[columns] / -slopes
    inner_problem = TwoStage(problem.master, slices)
    return Excesses(
        inner_problem, weight, constant, part, price, scale[taken], technology, side, columns, rest, -1 / slopes
    )


def _candidates(bundle: Bundle, master: Program) -> tuple[Array, Array, Array, Array]:
    """The rows with linking variables that are not binary, of the integer subproblems in which each has an excess.

    With them come the sign that turns each into a ≤ row, its excess, and that one's coefficient in the turned row.
    """
    program, technology = bundle.program, bundle.technology
    rows: Array = np.unique(row_of_entries(technology)[~binary_columns(master)[technology.indices]])
    rows = rows[np.isin(bundle.row_part[rows], bundle.column_part[program.integer])]
    signs = np.isfinite(program.row_upper[rows]) - 1.0 * np.isfinite(program.row_lower[rows])
    bodies = scale_rows(program.matrix[rows], signs)
    alone = np.bincount(program.matrix.indices, minlength=program.columns) == 1
    alone &= ~program.integer & (program.cost >= 0) & np.isfinite(program.lower) & np.isinf(program.upper)
    entries = np.flatnonzero(alone[bodies.indices] & (bodies.data < 0))
    columns, slopes = np.full(len(rows), -1), np.zeros(len(rows))
    columns[row_of_entries(bodies)[entries]] = bodies.indices[entries]
    slopes[row_of_entries(bodies)[entries]] = bodies.data[entries]
    complete = ~np.isin(bundle.row_part[rows], bundle.row_part[rows[columns < 0]])
    return rows[complete], signs[complete], columns[complete], slopes[complete]


def _bounds(bundle: Bundle, master: Program) -> tuple[Array, Array]:
    lower, upper = implied_bounds(master.joined(bundle.program, bundle.technology))
    return lower[master.columns :], upper[master.columns :]
