"""Go on with another oracle, when the search shows that it would pay."""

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
from pyomo_benders.search.session import Session

# The cuts of the root must be so many times as dense as those of the pieces, which are at most so many.
_DENSER, _MOST_KINDS = 2, 500
# The coupling may add this share of the gap to a point's cost, and to that of the root's this share of the objective.
_OF_OBJECTIVE, _OF_GAP = 3e-3, 0.2
# Shared duals give way to lifted cuts when the tree has taken this much work, and so many times the root's.
_PATIENCE, _TIMES_ROOT = 1.0, 2


class Reordered(Revised):
    """Ends a search that is to go on with these `changes` to the oracle's `Order`."""

    def __init__(self, reason: str, **changes: bool) -> None:
        super().__init__(reason)
        self.changes = changes


class SlowWithSharedDuals:
    """Very many scenarios share their duals even if integer variables switch their columns. Their evaluations are
    then quick, but their relaxation is not tightened and their cuts are not lifted, so the tree may grow large.
    """

    def __init__(self, session: Session) -> None:
        self._clock, self._ends = session.clock, np.inf
        if session.oracle.shares_duals and session.parts.order.switched:
            self._ends = session.clock.work + max(_PATIENCE, _TIMES_ROOT * session.clock.work)

    def check(self) -> None:
        if self._clock.work > self._ends:
            raise Reordered("The tree is slow, and lifted cuts are stronger than those of shared duals", lifted=True)


class SlowWithoutPieces:
    """A poor incumbent may strain the coupling rows as no good point does. So whether pieces would pay is asked again
    whenever the work has doubled and the incumbent has changed.
    """

    def __init__(self, root: CuttingPlanes) -> None:
        self._root, self._next_look, self._upper = root, 0.0, np.nan

    def check(self) -> None:
        session = self._root.session
        if session.clock.work < self._next_look or session.progress.upper == self._upper:
            return
        if pieces_would_pay(self._root):
            raise Reordered("The subproblems nearly fall into pieces, whose cuts are sparser", by_pieces=True)
        self._next_look, self._upper = 2 * session.clock.work, session.progress.upper


def pieces_would_pay(root: CuttingPlanes) -> bool:
    """Whether each kind of piece should have a θ, in place of each group of subproblems.

    A scenario's cut sums over all its hours, so it is dense, and says little far from where it was made. One hour's
    cut, summed over the scenarios, has only that hour's variables. Such cuts keep the master's LP sparse, and a MIP
    solver derives much stronger cuts of its own from them. They miss what couples the hours, so that must cost little.
    """
    session, order = root.session, root.session.parts.order
    progress, subproblems = session.progress, order.problem.subproblems
    if not order.may_have_pieces or session.oracle.aggregation.by_commodity or progress.closed:
        return False
    # Each point comes with the most that the coupling may add to its cost.
    of_objective, of_gap = _OF_OBJECTIVE * abs(root.bound), _OF_GAP * (progress.upper - root.bound)
    points = [] if root.favourite is None else [(root.favourite, min(of_objective, of_gap))]
    points += [] if progress.incumbent is None else [(progress.incumbent.point, of_gap)]
    cuts = root.master.cuts.optimality()
    if not (points and len(cuts) and session.plan.adaptive):
        return False
    sample = find_pieces(subproblems.bundle(0, int(bundle_starts(subproblems)[1])))
    if sample is None or sample.kinds > _MOST_KINDS or cuts.slope.nnz / len(cuts) < _DENSER * sample.width.mean():
        return False
    with session.clock.charge("set-up"), closing(open_oracle(replace(order, by_pieces=True))) as oracle:
        if not isinstance(oracle, CommodityOracle) or oracle.groups > _MOST_KINDS:
            return False
        for point, most in points:
            found = session.evaluator.evaluate(point)
            if not isinstance(found, Feasible) or not np.abs(found.costs.sum() - oracle.cost_apart(point)) <= most:
                return False
    return True
