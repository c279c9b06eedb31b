"""Work cuts out again from their multipliers, after the subproblems' numbers have changed.

The formula in `lagrangian` gives a valid cut for any multipliers at all, from the subproblems as they are now. So a
reworked cut can be weak, but never wrong.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.oracles.lp.oracle import LinearOracle
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array, rank_within
from pyomo_benders.problem.rows import take_rows
from pyomo_benders.problem.two_stage import Slices

# The share of the new duals in a mixture lies between these. With more, little would be left of the old cuts.
_LEAST_SHARE, _MOST_SHARE = 0.01, 0.5


@dataclass(frozen=True)
class Repricing:
    """Multipliers π that suited the old costs q become  scale·π + shift  for the new costs q'.

    If q' = αq, then απ is as good as π was. Any further change Δ = q' − αq is carried on to the costs αq + Δ/t, and
    the subproblems are solved once with those, which gives duals ρ. Since q' = (1 − t)·αq + t·(αq + Δ/t), the mixture
    (1 − t)·απ + tρ is dual feasible for q'. Near the point of that solve, its cut is exact to first order in Δ.
    """

    scale: Array | float = 1.0
    shift: Array | float = 0.0

    @staticmethod
    def after(change: Array, subproblems: Slices, duals_under: Callable[[Array], Array | None]) -> Repricing:
        """`change` is q' − q. Each subproblem gets its own α, the median factor of its costs, and its own t."""
        cost, count = subproblems.program.cost, len(subproblems)
        old, rows = cost - change, np.diff(subproblems.row_start)
        owner = np.repeat(np.arange(count), np.diff(subproblems.column_start))
        alike = old * cost > 0
        factor = _medians(cost[alike] / old[alike], owner[alike], count, 1.0)
        rest = cost - factor[owner] * old
        moved = np.abs(rest) > tolerances.NOISE * np.abs(cost)
        # Carried on by 1/t, a typical rise doubles its cost, and a typical fall halves it.
        relative = rest[moved] / np.where(cost != 0, cost, -rest)[moved]
        share = _medians(np.maximum(relative, -2 * relative), owner[moved], count, 0.0)
        share = np.where((share > 0) & (share <= _MOST_SHARE), np.maximum(share, _LEAST_SHARE), 0.0)
        duals = duals_under(cost + rest * (1 / np.where(share > 0, share, 1.0) - 1)[owner]) if share.any() else None
        if duals is None:
            return Repricing(np.repeat(factor, rows))
        return Repricing(np.repeat((1 - share) * factor, rows), np.repeat(share, rows) * duals)


def _medians(values: Array, owner: Array, count: int, default: float) -> Array:
    """The median of each owner's values. The owners are in ascending order."""
    medians, (owners, first, sizes) = np.full(count, default), np.unique(owner, return_index=True, return_counts=True)
    medians[owners] = values[np.lexsort((values, owner))][first + sizes // 2]
    return medians


def reworked(oracle: LinearOracle, stale: Cuts, row_start: Array, point: Array, repricing: Repricing) -> Cuts:
    """`stale` has multipliers on the subproblems' own rows, and the oracle's groups. `row_start` is the subproblems'.

    After a change of costs, the old multipliers may leave a column with a negative reduced cost, and prove nothing.
    And rows that the oracle derives have lost theirs. In both cases the multipliers of capacity rows are also chosen
    anew, and the cut that is higher at `point` is kept. If the oracle derives rows, and the new choice once wins in
    every group, the other is not tried again.
    """
    found, rows = [Cuts.none(oracle.columns)], int(row_start[-1])
    if stale.multipliers is None:
        return found[0]
    stale = stale.where(np.diff(stale.multipliers.indptr) > 0)
    optimality, feasibility = stale.optimality(), stale.feasibility()
    derives, always_lift = oracle.rows > rows, False
    for multipliers, groups in _passes(optimality, optimality.group, oracle.rows):
        multipliers[:rows] = repricing.scale * multipliers[:rows] + repricing.shift
        cuts = oracle.cuts_from(multipliers, 1.0, always_lift).take(groups)
        if not always_lift and (derives or np.isinf(cuts.constant).any()):
            both = Cuts.join([cuts, oracle.cuts_from(multipliers, 1.0, lifted=True).take(groups)])
            lifted = both.at(point).reshape(2, -1).argmax(axis=0)
            cuts, always_lift = both.take(lifted * len(groups) + np.arange(len(groups))), derives and lifted.all()
        found.append(cuts)
    if feasibility.multipliers is not None:
        first_rows = feasibility.multipliers.indices[feasibility.multipliers.indptr[:-1]]
        owners = np.searchsorted(row_start, first_rows, side="right") - 1
        for multipliers, subproblems in _passes(feasibility, owners, oracle.rows):
            cuts = oracle.cuts_from(multipliers, 0.0, lifted=True).take(subproblems)
            found.append(cuts.where(np.diff(cuts.slope.indptr) > 0))  # whether no point is left is for a solve to say
    cuts = Cuts.join(found)
    return cuts.where(np.isfinite(cuts.constant))


def _passes(cuts: Cuts, owner: Array, rows: int) -> Iterator[tuple[Array, Array]]:
    """Vectors of multipliers for all rows, each from at most one cut of every owner, and those owners."""
    if cuts.multipliers is None:
        return
    order = np.argsort(owner, kind="stable")
    rank = rank_within(owner[order])
    for k in np.unique(rank):
        chosen = order[rank == k]
        weights = take_rows(cuts.multipliers, chosen)
        yield np.bincount(weights.indices, weights.data, rows).astype(float), owner[chosen]
