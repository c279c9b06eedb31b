"""Work cuts out again from their multipliers, after the subproblems' numbers have changed.

The formula in `lagrangian` gives a valid cut for any multipliers at all, from the subproblems as they are now. So a
reworked cut can be weak, but never wrong.
"""

from __future__ import annotations

import numpy as np

from pyomo_benders.oracles.lp.oracle import LinearOracle
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array, rank_within
from pyomo_benders.problem.rows import with_width


def reworked(oracle: LinearOracle, stale: Cuts, row_start: Array, point: Array) -> Cuts:
    """`stale` has multipliers on the subproblems' own rows, and the oracle's groups. `row_start` is the subproblems'.

    After a change of costs, the old multipliers may leave a column with a negative reduced cost, and prove nothing.
    And rows that the oracle derives have lost theirs. In both cases the multipliers of capacity rows are also chosen
    anew, and the cut that is higher at `point` is kept.
    """
    found = [Cuts.none(oracle.columns)]
    if stale.multipliers is None:
        return found[0]
    stale = stale.where(np.diff(stale.multipliers.indptr) > 0)
    optimality, feasibility = stale.optimality(), stale.feasibility()
    for multipliers, groups in _passes(optimality, optimality.group, oracle.rows):
        cuts = oracle.cuts_from(multipliers, 1.0).take(groups)
        if oracle.rows > row_start[-1] or np.isinf(cuts.constant).any():
            both = Cuts.join([cuts, oracle.cuts_from(multipliers, 1.0, lifted=True).take(groups)])
            cuts = both.take(both.at(point).reshape(2, -1).argmax(axis=0) * len(groups) + np.arange(len(groups)))
        found.append(cuts)
    if feasibility.multipliers is not None:
        first_rows = feasibility.multipliers.indices[feasibility.multipliers.indptr[:-1]]
        owners = np.searchsorted(row_start, first_rows, side="right") - 1
        for multipliers, subproblems in _passes(feasibility, owners, oracle.rows):
            cuts = oracle.cuts_from(multipliers, 0.0, lifted=True).take(subproblems)
            found.append(cuts.where(np.diff(cuts.slope.indptr) > 0))  # whether no point is left is for a solve to say
    cuts = Cuts.join(found)
    return cuts.where(np.isfinite(cuts.constant))


def _passes(cuts: Cuts, owner: Array, rows: int) -> list[tuple[Array, Array]]:
    """Vectors of multipliers for all rows, each from at most one cut of every owner, and those owners."""
    if cuts.multipliers is None:
        return []
    multipliers, order = with_width(cuts.multipliers, rows), np.argsort(owner, kind="stable")
    rank = rank_within(owner[order])
    return [(multipliers[order[rank == k]].sum(axis=0), owner[order[rank == k]]) for k in np.unique(rank)]
