"""Make the subproblems' LPs stronger with a MIP solver's own cuts, when the tree is slow and those would help.

Benders cuts can never prove more than the relaxation of the whole model, while a MIP solver tightens that relaxation
with covers, rounding cuts and the like. Such cuts, found on one subproblem together with the master, hold for the
whole model, and stay as rows of that subproblem. See Bodur, Dash, Günlük and Luedtke, "Strengthened Benders Cuts for
Stochastic Integer Programs with Continuous Recourse".
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_benders.backends.base import Rows
from pyomo_benders.backends.proof import has_big_m
from pyomo_benders.backends.root_cuts import RootCuts, expected_work, root_cuts
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.packing import tighten
from pyomo_benders.problem.program import Program, cost_unit
from pyomo_benders.search.cutting_planes import CuttingPlanes
from pyomo_benders.search.root import continue_root
from pyomo_benders.search.session import Session

# The tree is looked at when it has taken this much work, or as much as the root, and again whenever that has doubled.
_FIRST_LOOK = 0.3
# It is left alone while the gap falls to this share from one look to the next.
_FALLING = 0.5
# The cuts are tried on so many subproblems. They are made for all if they promise this share of the gap...
_SAMPLE, _WORTH = 2, 0.15
# ...and stay in the LPs if they close at least this share of it for each time that they double the LPs' work.
_SHARE_PER_DOUBLING = 0.15


class Strengthening:
    """It happens at most once. Until then, it takes no more work than the search itself has."""

    def __init__(self, session: Session) -> None:
        self._session, work = session, session.clock.work
        self._start, self._wait, self._gap = work, max(_FIRST_LOOK, work), self._current_gap()
        self._found: dict[int, RootCuts] = {}
        self._work_each = 0.0
        self._possible = session.oracle.takes_rows and not session.layout.needs_confirming(session.store.permanent)
        self.due = False

    def is_due(self) -> bool:
        """Whether the trees should stop for it. To be asked often."""
        session, waited = self._session, self._session.clock.work - self._start
        if not self._possible or waited < self._wait or session.progress.closed:
            return False
        before, self._gap, self._wait = self._gap, self._current_gap(), 2 * waited
        if not self._gap or self._gap < _FALLING * before < math.inf or not (self._found or self._probe()):
            return False
        count = len(session.problem.subproblems)
        share = min(1.0, count * float(np.mean([own.gain for own in self._found.values()])) / self._gap)
        self.due = share >= _WORTH and _WORTH * count * self._work_each <= share * session.clock.work
        return self.due

    def apply(self, root: CuttingPlanes) -> None:
        """Add the rows, and solve the root again."""
        session, subproblems = self._session, self._session.problem.subproblems
        self._possible = self.due = False
        session.observer.note("The tree is slow: the subproblems get cutting planes of their own, and it starts again.")
        session.store.conditional = True  # the cuts rest on the master's rows
        rows = [self._rows(k) for k in range(len(subproblems))]
        bound, gap, plain = root.bound, self._current_gap(root.bound), session.evaluator.work_each
        session.add_rows(rows)
        continue_root(root)
        doublings = math.log2(max(2.0, session.evaluator.work_each / plain))
        if root.bound - bound < _SHARE_PER_DOUBLING * doublings * gap:
            session.observer.note("They gain too little for their cost, and leave the subproblems again.")
            session.add_rows(None)

    def _current_gap(self, bound: float | None = None) -> float:
        """Without an incumbent, the bound's own size stands in."""
        progress = self._session.progress
        bound = progress.lower if bound is None else bound
        return progress.upper - bound if progress.incumbent else abs(bound)

    def _probe(self) -> bool:
        session, subproblems = self._session, self._session.problem.subproblems
        sample = np.unique(np.linspace(0, len(subproblems) - 1, _SAMPLE).astype(int)).tolist()
        if len(sample) * expected_work(self._with_master(0)) > (before := session.clock.work):
            return False
        self._found = {k: self._cuts(k) for k in sample}
        self._work_each = (session.clock.work - before) / len(sample)
        return True

    def _with_master(self, k: int) -> Program:
        """Subproblem k with the master, which has an equal share of its costs. The master's columns come first."""
        session, subproblems = self._session, self._session.problem.subproblems
        given = subproblems.bundle(k, k + 1)
        bundle = tighten(given, session.problem.master, given)
        master = session.store.permanent.restricting(session.problem.master)
        return replace(master, cost=master.cost / len(subproblems)).joined(bundle.program, bundle.technology)

    def _cuts(self, k: int) -> RootCuts:
        session, both = self._session, self._with_master(k)
        session.clock.check()
        if has_big_m(both):  # a solver's tolerances make its cuts unsafe there
            return RootCuts(Rows(both.matrix[:0], np.zeros(0)), 0.0)
        unit = cost_unit(both.cost)
        with session.clock.charge("separation"):
            found = root_cuts(replace(both, cost=both.cost / unit), session.clock)
        return replace(found, gain=found.gain * unit)

    def _rows(self, k: int) -> Rows:
        """Those with variables of the subproblem. The others are feasibility cuts as they are."""
        session, columns = self._session, self._session.oracle.columns
        rows = (self._found.get(k) or self._cuts(k)).rows
        own = np.diff(rows.matrix[:, columns:].indptr) > 0
        cuts = Cuts(np.full(len(rows), FEASIBILITY_CUT), rows.lower, -rows.matrix[:, :columns]).where(~own)
        session.store.add(cuts)
        return Rows(rows.matrix[np.flatnonzero(own)], rows.lower[own])
