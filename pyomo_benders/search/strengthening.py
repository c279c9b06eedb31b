"""Make the subproblems' LPs stronger with a MIP solver's own cuts, when the tree is slow and those would help.

Benders cuts can never prove more than the relaxation of the whole model, while a MIP solver tightens that relaxation
with covers, rounding cuts and the like. Such cuts, found on one subproblem together with the master, hold for the
whole model, and stay as rows of that subproblem. See Bodur, Dash, Günlük and Luedtke, "Strengthened Benders Cuts for
Stochastic Integer Programs with Continuous Recourse".

The cuts rest on no costs, so scenarios that differ only in their costs share them. Scenarios that share their duals
must have one matrix, so they give that up for the cuts.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders.backends.base import Rows, Verdict
from pyomo_benders.backends.root_cuts import RootCuts, expected_work, root_cuts
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.links import tighten
from pyomo_benders.problem.program import Program, cost_unit, has_big_m
from pyomo_benders.search.cutting_planes import CuttingPlanes
from pyomo_benders.search.reordering import Reordered
from pyomo_benders.search.root import continue_root
from pyomo_benders.search.session import Session

# Before the tree, the cuts are tried if the gap is this wide and that takes this share of the work so far. They are
# made at once if they promise this share of the gap.
_WIDE, _EARLY_SHARE, _WORTH_AT_ONCE = 0.02, 0.15, 0.4
# The tree is looked at when it has taken this much work, or as much as the root, and again whenever that has doubled.
_FIRST_LOOK = 0.3
# It is left alone while the gap falls to this share from one look to the next.
_FALLING = 0.5
# The cuts are tried on so many subproblems. They are made for all if they promise this share of the gap, and take
# no more than the work so far, times that share, times the last number.
_SAMPLE, _WORTH, _WORK_PER_SHARE = 2, 0.15, 3
# Of the subproblems with the same constraints, so many get cuts of their own, and the others get all of those.
# So many are compared to tell in advance whether that saves work.
_ALIKE, _COMPARED = 2, 7
# They stay in the LPs if they close at least this share of it for each time that they double the LPs' work.
_SHARE_PER_DOUBLING = 0.15


class Strengthening:
    """It happens at most once. Until then, it takes no more work than the search itself has."""

    def __init__(self, session: Session) -> None:
        self._session, work = session, session.clock.work
        self._start, self._wait, self._gap = work, max(_FIRST_LOOK, work), self._current_gap()
        self._found: dict[int, RootCuts] = {}
        # The cuts made so far, by the digest of the constraints for which they hold.
        self._made: dict[bytes, list[RootCuts]] = {}
        # The work of the cuts for all subproblems, and the most for one.
        self._work, self._most_each, self._root_bound = 0.0, 0.0, session.progress.lower
        able = session.oracle.takes_rows or session.oracle.shares_duals
        self._possible = able and not session.layout.needs_confirming(session.store.permanent)
        self.due = False

    def pays_at_once(self, solve_root_node: Callable[[], None]) -> bool:
        """Whether the relaxation is so weak that no tree should be tried without the cuts. The test must be cheap.

        If they look promising, the master's root node is solved, to see how much of that the MIP solver gains alone.
        """
        progress = self._session.progress
        if not self._possible or progress.closed:
            return False
        if self._session.parts.order.for_rows:  # the search before this one has found that they pay
            self.due = self._probe(self._session.clock.work)
        elif self._gap <= _WIDE * abs(progress.lower):
            return False
        elif self._probe(_EARLY_SHARE * self._session.clock.work) and self._pays(_WORTH_AT_ONCE, 1.0):
            solve_root_node()
            self._gap = self._current_gap()
            self.due = not progress.closed and self._gap > 0 and self._pays(_WORTH_AT_ONCE, 1.0)
        return self.due

    def is_due(self) -> bool:
        """Whether the trees should stop for it. To be asked often."""
        session, waited = self._session, self._session.clock.work - self._start
        if not self._possible or waited < self._wait or session.progress.closed:
            return False
        before, self._gap, self._wait = self._gap, self._current_gap(), 2 * waited
        if not self._gap or self._gap < _FALLING * before < math.inf:
            return False
        if self._found or self._probe(session.clock.work / 2):
            # At its present pace, the tree may end before the cuts are made and the root is solved again.
            new_start = self._work + self._start
            lasts = waited * self._gap > (before - self._gap) * new_start
            self.due = lasts and self._pays(_WORTH, _WORK_PER_SHARE)
        return self.due

    def _pays(self, worth: float, work_per_share: float) -> bool:
        """What the MIP solver's cuts on the master alone have gained at its root node is no gain of these.

        Shared duals are given up for good, so for them the cuts must promise more than the tree has reached too.
        """
        session, count = self._session, len(self._session.problem.subproblems)
        promised = self._root_bound + count * float(np.mean([own.gain for own in self._found.values()]))
        reached = session.root_node_bound if session.oracle.takes_rows else session.progress.lower
        share = min(1.0, (promised - max(self._root_bound, reached)) / self._gap)
        return share >= worth and self._work <= work_per_share * share * session.clock.work

    def apply(self, root: CuttingPlanes) -> None:
        """Add the rows, and solve the root again."""
        session, subproblems = self._session, self._session.problem.subproblems
        self._possible = self.due = False
        if not session.oracle.takes_rows:
            raise Reordered(
                "The relaxation is weak, and cutting planes are worth more than shared duals", for_rows=True
            )
        session.observer.note("The relaxation is weak: the subproblems get cutting planes of their own.")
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

    def _probe(self, work: float) -> bool:
        """Find the cuts of a few subproblems, unless that would take more than about so much work."""
        session, subproblems = self._session, self._session.problem.subproblems
        sample = np.unique(np.linspace(0, len(subproblems) - 1, _SAMPLE).astype(int)).tolist()
        if len(sample) * expected_work(self._with_master(0)) > work:
            return False
        before, self._most_each = session.clock.work, 2 * work / len(sample)
        found = {k: self._cuts(k) for k in sample}
        solves = len(sample) if len(subproblems) > len(sample) and self._seem_alike() else len(subproblems)
        self._work = solves * (session.clock.work - before) / len(sample)
        self._found = {k: replace(own, gain=min(own.gain, self._at_root(k, own))) for k, own in found.items()}
        return True

    def _seem_alike(self) -> bool:
        """Whether all subproblems have the same constraints, to judge by a few."""
        few = np.linspace(0, len(self._session.problem.subproblems) - 1, _COMPARED).astype(int).tolist()
        return len(self._made) == 1 and all(self._with_master(k).costless().digest() in self._made for k in few)

    def _at_root(self, k: int, found: RootCuts) -> float:
        """By how much the cuts raise subproblem k's cost at the root's point. Among many, they can gain no more."""
        session, rows = self._session, found.rows
        if session.center is None or len(session.problem.subproblems) == 1 or not found.gain:
            return math.inf
        both, own = self._with_master(k).relaxed(), slice(len(session.center))
        lower, upper, unit = both.lower.copy(), both.upper.copy(), cost_unit(both.cost)
        lower[own] = upper[own] = session.center
        with session.clock.charge("separation"):
            live = session.plan.relaxation.open(replace(both, cost=both.cost / unit, lower=lower, upper=upper))
            without = live.solve(session.master.request())
            live.add_rows(rows.matrix, rows.lower, rows.lower + np.inf)
            with_them = live.solve(session.master.request())
        solved = without.verdict is with_them.verdict is Verdict.OPTIMAL
        return unit * (with_them.bound - without.bound) if solved else math.inf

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
        made = self._made.setdefault(both.costless().digest(), [])
        if len(made) >= _ALIKE:
            return RootCuts(_united([own.rows for own in made]), made[0].gain)
        unit = cost_unit(both.cost)
        with session.clock.charge("separation"):
            found = root_cuts(replace(both, cost=both.cost / unit), session.clock, self._most_each)
        made.append(replace(found, gain=found.gain * unit))
        return made[-1]

    def _rows(self, k: int) -> Rows:
        """Those with variables of the subproblem. The others are feasibility cuts as they are."""
        session, columns = self._session, self._session.oracle.columns
        rows = (self._found.get(k) or self._cuts(k)).rows
        own = np.diff(rows.matrix[:, columns:].indptr) > 0
        cuts = Cuts(np.full(len(rows), FEASIBILITY_CUT), rows.lower, -rows.matrix[:, :columns]).where(~own)
        session.store.add(cuts)
        return Rows(rows.matrix[np.flatnonzero(own)], rows.lower[own])


def _united(batches: list[Rows]) -> Rows:
    """All their rows, each once."""
    matrix = sparse.vstack([own.matrix for own in batches], format="csr")
    lower = np.concatenate([own.lower for own in batches])
    kept = np.sort(np.unique(matrix @ np.random.default_rng(0).random(matrix.shape[1]) - lower, return_index=True)[1])
    return Rows(matrix[kept], lower[kept])
