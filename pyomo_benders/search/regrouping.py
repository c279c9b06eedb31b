"""Give each kind of piece a θ, in place of each group of subproblems, when the root shows that this would pay.

A scenario's cut sums over all its hours, so it is dense, and says little far from where it was made. One hour's cut,
summed over the scenarios, has only that hour's variables. Such cuts keep the master's LP sparse, and a MIP solver
derives much stronger cuts of its own from them. They miss what couples the hours, so that must cost little.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np

from pyomo_benders.oracles.base import Feasible
from pyomo_benders.oracles.lp.commodities import CommodityOracle
from pyomo_benders.oracles.lp.oracle import bundle_starts
from pyomo_benders.oracles.registry import open_oracle
from pyomo_benders.problem.pieces import find_pieces
from pyomo_benders.search.cutting_planes import CuttingPlanes
from pyomo_benders.search.revision import Revised

# The cuts of the root must be so many times as dense as those of the pieces, which are at most so many.
_DENSER, _MOST_KINDS = 2, 500
# The coupling may add this share of the objective, and this share of the gap.
_OF_OBJECTIVE, _OF_GAP = 3e-3, 0.2


class IntoPieces(Revised):
    """Ends a search that is to go on with a θ for each kind of piece."""


def pieces_would_pay(root: CuttingPlanes) -> bool:
    session, order = root.session, root.session.parts.order
    progress, subproblems = session.progress, order.problem.subproblems
    if not order.may_have_pieces or session.oracle.aggregation.by_commodity or progress.closed:
        return False
    points = [] if root.favourite is None else [root.favourite]
    points += [] if progress.incumbent is None else [progress.incumbent.point]
    cuts = root.master.cuts.optimality()
    if not (points and len(cuts) and session.plan.adaptive):
        return False
    sample = find_pieces(subproblems.bundle(0, int(bundle_starts(subproblems)[1])))
    if sample is None or sample.kinds > _MOST_KINDS or cuts.slope.nnz / len(cuts) < _DENSER * sample.width.mean():
        return False
    most = min(_OF_OBJECTIVE * abs(root.bound), _OF_GAP * (progress.upper - root.bound))
    with session.clock.charge("set-up"), closing(open_oracle(replace(order, by_pieces=True))) as oracle:
        if not isinstance(oracle, CommodityOracle) or oracle.groups > _MOST_KINDS:
            return False
        for point in points:
            found = session.evaluator.evaluate(point)
            if not isinstance(found, Feasible) or not np.abs(found.costs.sum() - oracle.cost_apart(point)) <= most:
                return False
    return True
