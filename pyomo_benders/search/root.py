"""The cutting-plane loop: it solves a linear model, and the relaxation at the root of an integer one."""

from __future__ import annotations

import copy
from collections import deque
from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Verdict
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.search.convex import Inward
from pyomo_benders.search.diving import dive
from pyomo_benders.search.fixing import fix_variables
from pyomo_benders.search.generators import Trial
from pyomo_benders.search.interior_level import InteriorLevel, suits_interior_level
from pyomo_benders.search.local_search import descend, improve
from pyomo_benders.search.master import Master
from pyomo_benders.search.rounding import try_rounding
from pyomo_benders.search.session import Session
from pyomo_benders.search.stabilization import (
    STABILIZERS,
    InOut,
    Kelley,
    inner_points,
)
from pyomo_benders.search.trust_region import TrustRegion
from pyomo_benders.search.unbounded import explain_failure

# The root ends when its relaxation is solved to this gap, or gains less than this share of it in so many rounds.
_ROOT_GAP = 2e-3
# From this gap on, and whenever it has fallen to a third, the root looks for an incumbent and fixes variables.
_FIRST_CHECK = 0.01
# If rounding leaves a wider gap than this, a dive and a local search follow.
_DIVING_GAP = 0.035
_TAILING_ROUNDS, _TAILING_GAIN = 30, 0.02
# With deep cuts it also ends when so many rounds gain less than half of that gap.
_DEEP_ROUNDS = 4
# A cut leaves the master after it has been slack for this many rounds.
_IDLE_ROUNDS, _IDLE_ROUNDS_MANY_GROUPS = 20, 15
# A master with more cut coefficients than this has its groups merged, so many into one, down to so few.
_BUDGET, _MERGED, _FEWEST_GROUPS = 300_000, 4, 4
# Under an integer master, they are merged when its LP takes this much work, and so many times an evaluation's.
_NOTICEABLE, _OUTWEIGHS = 0.02, 3
# After its gap closes, a linear model goes on to end on an exact vertex: for one round if it has at most this
# many recourse variables, and for this many if its duals are wanted at no loose gap.
_MOST_TO_POLISH, _POLISH_ROUNDS_FOR_DUALS = 100_000, 50


class CuttingPlanes:
    """Each round separates one point and solves the master's LP again."""

    def __init__(self, session: Session, master: Master, stabilizer: Kelley, phase: str) -> None:
        self.session, self.master, self.stabilizer, self.phase = session, master, stabilizer, phase
        self._pooled_at = self._last_trial = np.zeros(0)
        self.answer = Answer(Verdict.UNFINISHED)
        # The trial point with the best value so far, which is a guess if its evaluation ended early.
        self.favourite: Array | None = None

    @property
    def bound(self) -> float:
        return self.answer.bound * self.master.layout.unit

    def solve(self) -> bool:
        """Solve the master; False if it has no optimum."""
        self.answer = self.session.master.solve(self.master)
        if self.session.plan.wants_duals and self.answer.verdict is Verdict.OPTIMAL and self.answer.duals is not None:
            self.session.proof = (copy.copy(self.master), self.answer.duals)
        return self.answer.verdict is Verdict.OPTIMAL

    def separate(self) -> bool:
        """Add cuts for the master's solution; False if that solution itself was tried, and nothing cuts it off."""
        session, layout = self.session, self.master.layout
        assert self.answer.values is not None
        raw, theta = layout.split(self.answer.values)
        point = session.master.tidy(np.clip(raw, layout.master.lower, layout.master.upper))
        pooled = session.separator.pooled(raw, theta, 10 * tolerances.FEASIBILITY)
        if len(pooled) and not np.array_equal(raw, self._pooled_at):
            self._pooled_at = raw
            self.add(pooled)
            return True
        solution = Trial(point, theta)
        trial = self.stabilizer.trial(session, self.master, solution)
        tolerance = tolerances.VIOLATION
        if session.evaluator.knows(
            trial.point
        ):  # then the master has met its cuts as well as the solver's tolerances let it
            tolerance = tolerances.FEASIBILITY / (100 if session.master.tight else 1)
        cutoff = estimate = np.inf
        repeated, self._last_trial = np.array_equal(trial.point, self._last_trial), trial.point
        if session.oracle.ends_early and session.evaluator.best_relaxed < np.inf and not repeated:
            goal = _ROOT_GAP * abs(self.bound) if session.plan.integer else session.progress.allowance()
            cutoff = max(min(self.stabilizer.value, session.evaluator.best_relaxed), self.bound + 2 * goal)
            estimate = (self.bound if trial.estimate == np.inf else trial.estimate) + goal
        in_full = replace(trial, against=trial.against or (raw, theta), tolerance=tolerance, estimate=np.inf)
        cuts = session.separator.separate(replace(in_full, cutoff=cutoff, estimate=estimate))
        if not cuts and trial is solution:
            cuts = session.separator.separate(in_full)
        before = self.stabilizer.value
        self.stabilizer.learn(session, trial.point, cut_off=len(cuts) > 0)
        if self.stabilizer.value < before or before == np.inf:
            self.favourite = trial.point
        if len(cuts):
            idle = _IDLE_ROUNDS if len(theta) < 50 else _IDLE_ROUNDS_MANY_GROUPS
            self.master.purge(self.stabilizer.patience * idle, least=max(20, len(self.master.cuts) // 4))
            self.add(cuts)
            self._lighten()
        return len(cuts) > 0 or trial is not solution

    def _lighten(self) -> None:
        """Merge groups once the master has outgrown its budget. Fine groups teach it most in the first rounds."""
        groups = self.session.oracle.groups
        heavy = self.master.cuts.slope.nnz > _BUDGET
        if isinstance(self.stabilizer, InteriorLevel):  # its subproblems are large, and each has much to tell
            heavy = heavy and self.session.master.last_work > self.session.evaluator.work_each
        if self.session.plan.integer:  # every node of the tree will have such an LP
            heavy = self.session.master.last_work > max(_NOTICEABLE, _OUTWEIGHS * self.session.evaluator.work_each)
        if (
            self.session.plan.adaptive
            and not self.session.oracle.aggregation.by_commodity
            and groups >= _MERGED * _FEWEST_GROUPS
            and heavy
        ):
            self.master = self.session.regroup(np.arange(groups) // _MERGED, self.master)
            if type(self.stabilizer) is Kelley and self.session.settings.stabilization == "auto":
                self.stabilizer = InOut()

    def add(self, cuts: Cuts) -> None:
        self.master.add(cuts)
        self.session.progress.count(cuts)

    def start(self) -> None:
        """Try the user's point, find a first center for the stabilizer, and solve the master."""
        session = self.session
        points = [session.layout.master.snap(point) for point in session.starts]
        given = len(points)
        if session.plan.groups and (session.plan.stabilization != "none" or session.plan.normalization is not None):
            points += inner_points(session)
        if given:
            self.add(session.store.pool.cuts)
        for number, point in enumerate(points):
            if number < given and (not session.settings.externals or session.layout.master.admits(point)):
                session.evaluator.settle(point)
            if number < given + session.plan.integer or session.evaluator.best_relaxed == np.inf:
                self.add(session.evaluator.evaluate(point).cuts)
                if session.layout.master.relaxed().admits(point):
                    self.stabilizer.learn(session, point, cut_off=True)
        self.require_optimum()

    def require_optimum(self) -> None:
        if not self.solve():
            raise explain_failure(self.session, self.answer, self.master.cuts)
        self.session.progress.raise_bound(self.bound)

    def round(self) -> bool:
        """One iteration; False if it could not move."""
        self.session.progress.check_limits()
        moved = self.separate()
        if moved:
            self.require_optimum()
        self.session.progress.end_iteration(self.phase)
        return moved


def _open(session: Session, phase: str) -> CuttingPlanes:
    stabilizer = STABILIZERS[session.plan.stabilization if session.plan.groups else "none"]()
    if session.problem.convex and not session.plan.integer:
        stabilizer = Inward(stabilizer)
    elif session.settings.near_start and session.plan.groups:
        stabilizer = TrustRegion()
    elif suits_interior_level(session):
        stabilizer = InteriorLevel(stabilizer)
    loop = CuttingPlanes(session, session.master.open_relaxation(session.store.permanent), stabilizer, phase)
    loop.start()
    return loop


def solve_linear(session: Session) -> Array | None:
    """Close the gap of a model without integers. Return the duals of all its rows, if they are wanted."""
    progress, loop = session.progress, _open(session, "linear")
    states: deque[tuple[float, ...]] = deque(maxlen=_IDLE_ROUNDS)
    while not progress.closed:
        if progress.nears_limit() and session.oracle.ends_early and loop.favourite is not None:
            session.evaluator.evaluate(loop.favourite)  # in full, so that the limit finds a good incumbent
        moved = loop.round()
        # A solver that gives few digits can return one point after another that the same cuts seem to cut off.
        states.append((progress.lower, progress.upper, progress.optimality_cuts, progress.feasibility_cuts))
        if (not moved or states.count(states[-1]) == _IDLE_ROUNDS) and not progress.closed:
            states.clear()
            session.master.tighten_tolerances()
            loop.require_optimum()
    loop.stabilizer = Kelley()
    small = session.problem.subproblems.column_start[-1] <= _MOST_TO_POLISH
    loose = progress.allowance() > progress.allowance(tolerances.LINEAR_GAP)
    for _ in range(_POLISH_ROUNDS_FOR_DUALS if session.plan.wants_duals and not loose else int(small)):
        if progress.upper - progress.lower <= progress.allowance(0.0) or not loop.round():
            break
    return session.duals_at_hand()


def solve_root(session: Session) -> CuttingPlanes:
    """Solve the relaxation about as well as pays, and leave its master with the cuts that are still of use."""
    loop = _open(session, "root")
    _converge(loop)
    session.separator.leave_root()
    return loop


def continue_root(loop: CuttingPlanes) -> None:
    """Solve the root again, after the subproblems' relaxation has become stronger."""
    session = loop.session
    loop.stabilizer = InOut() if session.plan.stabilization != "none" else Kelley()
    if session.progress.incumbent is not None:
        loop.stabilizer.learn(session, session.progress.incumbent.point, cut_off=True)
    loop.master.set_bounds(session.layout.master.lower, session.layout.master.upper)
    loop.require_optimum()
    _converge(loop)


def _converge(loop: CuttingPlanes) -> None:
    session, start = loop.session, loop.session.clock.work
    bounds = deque([loop.bound], maxlen=_TAILING_ROUNDS)
    next_check = _FIRST_CHECK
    while not session.progress.closed and loop.round():
        bounds.append(loop.bound)
        gap, gain = session.evaluator.best_relaxed - loop.bound, bounds[-1] - bounds[0]
        # The tree's points are not stabilized, so cuts near the optimum are far cheaper to come by here.
        level = isinstance(loop.stabilizer, InteriorLevel) and loop.stabilizer.active
        if gap <= (tolerances.INTEGER_GAP / 4 if level else _ROOT_GAP) * abs(loop.bound):
            break
        if len(bounds) == _TAILING_ROUNDS and gain <= _TAILING_GAIN * min(gap, abs(loop.bound)):
            break
        if session.separator.deep and _stalled(bounds):
            break
        if gap <= next_check * abs(loop.bound):
            next_check = gap / abs(loop.bound) / 3
            _round_and_fix(loop, tries=1)
    _round_and_fix(loop, tries=3)
    cheap = not session.oracle.integer or (session.evaluator.affords_integers and not session.settings.externals)
    if session.progress.upper - loop.bound > _DIVING_GAP * abs(loop.bound) and cheap:
        work = session.clock.work - start
        # In a network, the arcs that a dive rounds up make a worse start for the local search than rounding does.
        if session.progress.incumbent is None or not session.oracle.aggregation.by_commodity:
            dive(session, loop.master.cuts, work)
        improve(session, work / 2)
        _round_and_fix(loop, tries=0)
    loop.master.purge(idle=5 if loop.stabilizer.patience == 1 else loop.stabilizer.patience * _IDLE_ROUNDS)


def _stalled(bounds: deque[float]) -> bool:
    """Deep cuts bring the bound near its end long before they find a point that shows it."""
    return len(bounds) > _DEEP_ROUNDS and bounds[-1] - bounds[-1 - _DEEP_ROUNDS] <= _ROOT_GAP / 2 * abs(bounds[-1])


def restart_root(loop: CuttingPlanes) -> Cuts:
    """The cuts for a new tree: those of the root and those that the last tree found, after fixing once more."""
    loop.master.add(loop.session.store.pool.cuts)
    loop.require_optimum()
    _round_and_fix(loop, tries=1)
    return loop.master.cuts


def _round_and_fix(loop: CuttingPlanes, tries: int) -> None:
    session = loop.session
    assert loop.answer.values is not None
    try_rounding(session, session.master.tidy(session.layout.split(loop.answer.values)[0]), tries, descend)
    if session.settings.fixing and not session.progress.closed:
        fix_variables(session, loop.master, loop.answer)
