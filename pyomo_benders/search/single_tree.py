"""Branch-and-Benders-cut: one tree, whose solver asks for cuts as it goes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Rows
from pyomo_benders.backends.clock import Status, Stop
from pyomo_benders.oracles.base import Feasible
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.search.effort import FractionalEffort
from pyomo_benders.search.generators import Trial
from pyomo_benders.search.neighbourhoods import TreeHeuristic
from pyomo_benders.search.progress import Incumbent
from pyomo_benders.search.rounding import promises, try_rounding
from pyomo_benders.search.session import Session
from pyomo_benders.search.substitutes import substitutes

# Evaluations of fractional points at one node. A deep cut is made only once.
_ROUNDS = 5
# Rounds of pooled cuts at one node: they are cheap, but each costs the solver an LP.
_POOL_ROUNDS = 30
# After a run of fractional points without a cut, 2**run // _PATIENCE are passed over, but at most so many.
_PATIENCE, _LONGEST_REST = 8, 200
# Above the tolerance within which solvers call a row satisfied; a cut violated by less would not move them.
_LAZY_VIOLATION = 2 * tolerances.FEASIBILITY
_FRACTIONAL_VIOLATION = 1e-5
# At a fractional point, a group's pooled cut is taken if its violation is at least this share of the mean.
_SHARE_OF_MEAN = 0.5
# After an infeasible point, another is evaluated this share of the way to the incumbent.
_INWARDS = 0.3
# An evaluation that takes less work than this, which is that of a few nodes, is always worth a try.
_DEAR = 0.03
# The points of the solver's own heuristics get this share of the tree's work, while none of them is a better one.
_CHECKING_SHARE = 0.05
# Strong branching does not pay if the master's LP takes this much work, and this share of an evaluation's.
_HEAVY, _HEAVY_SHARE = 0.012, 0.3


def single_tree(
    session: Session, cuts: Cuts, root_only: bool = False, until: Callable[[], bool] = lambda: False
) -> None:
    """Search until the gap closes, the tree ends or `until` says so.

    From its first badly scaled cut on, its bound does not count.
    """
    callbacks = _Callbacks(session, root_only, session.layout.needs_confirming(cuts), until)
    try:
        with session.clock.charge("master"):
            heavy = session.master.last_work > max(_HEAVY, _HEAVY_SHARE * session.evaluator.work_each)
            sums = [] if root_only else substitutes(session.layout.master, session.store.pool.cuts)
            request = replace(session.master.request(start=callbacks.news()), little_strong_branching=heavy, sums=sums)
            bound = session.plan.mip.branch_and_cut(session.layout.program(cuts), callbacks, request)
        callbacks.report(bound)
    except _TreeDone:
        pass
    if callbacks.doubted:
        session.observer.note("The tree has met huge coefficients: its bound is confirmed by two more solves.")


def _most_violated(cuts: Cuts, point: Array, theta: Array) -> Cuts:
    """Without the groups' cuts that are violated far less than the others. Each would slow the LP as much as those."""
    own, violation = cuts.group >= 0, cuts.violation(point, theta)
    return cuts.where(~own | (violation >= _SHARE_OF_MEAN * violation[own].mean())) if own.any() else cuts


class _TreeDone(Exception):
    """Ends a tree that is to be restarted or confirmed."""


class _Callbacks:
    """What the MIP solver asks during its tree: see `backends.base.Separator`."""

    def __init__(self, session: Session, root_only: bool, doubted: bool, until: Callable[[], bool]) -> None:
        self._root_only, self.doubted, self._until = root_only, doubted, until
        self.session, self.layout, self.progress = session, session.layout, session.progress
        # The least objective that the solver was allowed to take for feasible. It prunes by that.
        self.accepted = np.inf
        self._given: Incumbent | None = None
        self._node = self._rounds = self._pool_rounds = -1
        # Fractional points in a row that gave no cut, and how many to pass over because of that.
        self._misses = self._rest = 0
        # The work at the tree's start, and that spent on the solver's proposals since one was a better point.
        self._start, self._checking = session.clock.work, 0.0
        self._effort = FractionalEffort(session.clock.work)
        self._heuristic = TreeHeuristic(session)

    def report(self, bound: float) -> None:
        bound = min(bound * self.layout.unit, self.accepted)
        if self.doubted:
            self.progress.raise_bound(-np.inf)
            if self.progress.upper - bound <= self.progress.allowance():
                raise _TreeDone
        elif bound < np.inf:  # a tree that finds no point has proved nothing
            self.progress.raise_bound(bound)
        if self.progress.closed:
            raise Stop(Status.OPTIMAL)
        self.session.clock.check()
        if self._until():
            raise _TreeDone

    def news(self) -> Array | None:
        incumbent = self.progress.incumbent
        if incumbent is None or incumbent is self._given:
            return None
        self._given = incumbent
        return self.layout.join(incumbent.point, incumbent.costs)

    def lazy(self, values: Array) -> Rows | None:
        raw, theta = self.layout.split(values)
        cuts = self.session.separator.pooled(raw, theta, _LAZY_VIOLATION)
        if not len(cuts):
            cuts = self._fresh(self.layout.master.snap(raw), raw, theta, _LAZY_VIOLATION)
        if len(cuts):
            return self._rows(cuts, raw, theta, _LAZY_VIOLATION)
        self.accepted = min(self.accepted, self.layout.value(raw, theta))
        return None

    def accepts(self, values: Array) -> bool:
        raw, theta = self.layout.split(values)
        point = self.layout.master.snap(raw)
        if self.session.oracle.integer and not self._is_given(point):
            return False  # the tree comes to it by itself, once the relaxation's cuts have had their turn
        if not self.session.evaluator.knows(point):
            if not (self._is_given(point) or self._is_worth_checking(point)):
                return False
            self.progress.check_limits()
            clock, upper = self.session.clock, self.progress.upper
            before = clock.work
            hopeless = not isinstance(self.session.evaluator.evaluate(point, upper), Feasible)
            self._checking = 0.0 if self.progress.upper < upper else self._checking + clock.work - before
            self.progress.end_iteration("tree")
            if hopeless:
                return False
        found = self.session.evaluator.settle(point)
        if not isinstance(found, Feasible):
            return False
        if (found.costs - theta - _LAZY_VIOLATION * np.maximum(self.layout.unit, np.abs(found.costs))).sum() > 0:
            return False
        self.accepted = min(self.accepted, self.layout.value(raw, theta))
        return True

    def _is_given(self, point: Array) -> bool:
        return self._given is not None and np.array_equal(point, self._given.point)

    def _is_worth_checking(self, point: Array) -> bool:
        """Whether a point that the solver's own heuristics propose is to be evaluated."""
        spent = self._checking > _CHECKING_SHARE * (self.session.clock.work - self._start)
        if spent and self.progress.incumbent is not None:
            return False
        return bool(promises(self.session, point[None])[0] < self.progress.upper)

    def fractional(self, values: Array, node: int) -> Rows | None:
        if node and self._root_only:
            raise _TreeDone
        raw, theta = self.layout.split(values)
        if node != self._node:
            self._node, self._rounds, self._pool_rounds = node, 0, 0
            self._heuristic.see(raw)
        clock, value = self.session.clock, self.layout.value(raw, theta)
        self._effort.see(node, value)
        if not node:
            self.session.root_node_bound = value
        self._pool_rounds += 1
        if self._pool_rounds > _POOL_ROUNDS + self._rounds or self._effort.tails_off(self.progress.upper):
            return None
        cuts = _most_violated(self.session.separator.pooled(raw, theta, _FRACTIONAL_VIOLATION), raw, theta)
        if not len(cuts) and self._rounds < _ROUNDS:
            self._rounds += 1
            if self._rest > 0:
                self._rest -= 1
                return None
            if self.session.evaluator.work_each > _DEAR and not self._effort.allows(clock.work):
                return None
            point, before = self.session.master.tidy(raw), clock.work
            cuts = self._fresh(point, raw, theta, _FRACTIONAL_VIOLATION)
            self._effort.spent(clock.work - before, value, self.progress.upper, found=len(cuts) > 0)
            self._misses = 0 if len(cuts) else self._misses + 1
            self._rest = min(2**self._misses // _PATIENCE, _LONGEST_REST)
            if self.session.separator.deep or (node and not self._could_prune(point)):
                self._rounds = _ROUNDS
            try_rounding(self.session, point, tries=1)
        if not self.doubted and self.layout.badly_scaled(cuts).any():
            # The tree can do without a cut at a fractional point, and one badly scaled cut would cost it its bound.
            cuts = self.session.separator.capped(cuts)
            cuts = self.layout.violated(cuts.where(~self.layout.badly_scaled(cuts)), raw, theta, _FRACTIONAL_VIOLATION)
        return self._rows(cuts, raw, theta, _FRACTIONAL_VIOLATION) if len(cuts) else None

    def _rows(self, cuts: Cuts, raw: Array, theta: Array, tolerance: float) -> Rows:
        if self.layout.badly_scaled(cuts).any():
            point = self.session.master.tidy(raw, tolerances.INTEGRALITY)
            cuts = self.session.separator.capped(cuts, Trial(point, theta, (raw, theta), tolerance))
            self.doubted |= bool(self.layout.badly_scaled(cuts).any())
        return self.layout.rows(cuts)

    def _could_prune(self, point: Array) -> bool:
        """No cut can lift a node's bound above the true value of its point. Below the incumbent, it must branch."""
        session = self.session
        return (
            session.evaluator.knows(point)
            and session.evaluator.value(point, session.evaluator.evaluate(point)) >= self.progress.upper
        )

    def _fresh(self, point: Array, raw: Array, theta: Array, tolerance: float) -> Cuts:
        self.progress.check_limits()
        trial = Trial(
            point, theta, (raw, theta), tolerance, self.progress.upper, self.layout.value(raw, theta), branched=True
        )
        cuts = self.session.separator.separate(trial)
        if len(cuts) and (cuts.group == FEASIBILITY_CUT).all():
            cuts = Cuts.join([cuts, self.layout.violated(self._further_in(point), raw, theta, tolerance)])
            self.progress.count(cuts)
        self.progress.end_iteration("tree")
        return cuts

    def _further_in(self, point: Array) -> Cuts:
        """An infeasible point says nothing about costs. One nearer the incumbent does, or finds a deeper obstacle."""
        session, incumbent = self.session, self.progress.incumbent
        if incumbent is None:
            return Cuts.none(len(point))
        return session.evaluator.evaluate(session.master.tidy(point + _INWARDS * (incumbent.point - point))).cuts
