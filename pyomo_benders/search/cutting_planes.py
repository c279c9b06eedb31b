"""The cutting-plane loop: it solves a linear model, and the relaxation at the root of an integer one."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Verdict
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.search.batching import Batching
from pyomo_benders.search.generators import Trial
from pyomo_benders.search.interior_level import InteriorLevel
from pyomo_benders.search.master import Master
from pyomo_benders.search.session import Session
from pyomo_benders.search.stabilization import (
    InOut,
    Kelley,
    inner_points,
)
from pyomo_benders.search.unbounded import explain_failure

# The relaxation of an integer model is solved to this gap.
ROOT_GAP = 2e-3
# A cut leaves the master after it has been slack for this many rounds.
IDLE_ROUNDS, _IDLE_ROUNDS_MANY_GROUPS = 20, 15
# A master with more cut coefficients than this has its groups merged, so many into one, down to so few.
_BUDGET, _MERGED, _FEWEST_GROUPS = 300_000, 4, 4
# Under an integer master, they are merged when its LP takes this much work, and so many times an evaluation's.
_NOTICEABLE, _OUTWEIGHS = 0.02, 3


class CuttingPlanes:
    """Each round separates one point and solves the master's LP again."""

    def __init__(self, session: Session, master: Master, stabilizer: Kelley, phase: str) -> None:
        self.session, self.master, self.stabilizer, self.phase = session, master, stabilizer, phase
        self._pooled_at = self._last_trial = np.zeros(0)
        self.answer = Answer(Verdict.UNFINISHED)
        self._batching = Batching(session)
        # Whether the subproblems have ever been allowed to miss their rows.
        self._priced = False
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
        in_full = replace(trial, against=trial.against or (raw, theta), tolerance=tolerance, estimate=np.inf)
        self._priced |= trial.price > 0
        rough = self._roughened(in_full, trial.estimate)
        cuts = session.separator.separate(rough)
        if not cuts and (trial is solution or rough.batch is not None):
            cuts = session.separator.separate(in_full)
        before = self.stabilizer.value
        self.stabilizer.learn(session, trial.point, cut_off=len(cuts) > 0)
        if self.stabilizer.value < before or before == np.inf:
            self.favourite = trial.point
        if len(cuts):
            idle = IDLE_ROUNDS if len(theta) < 50 else _IDLE_ROUNDS_MANY_GROUPS
            self.master.purge(self.stabilizer.patience * idle, least=max(20, len(self.master.cuts) // 4))
            self.add(cuts)
            self._lighten()
        return len(cuts) > 0 or trial is not solution

    def _roughened(self, trial: Trial, estimate: float) -> Trial:
        """The trial, with leave to end its evaluation early or to solve a batch. `estimate` is the stabilizer's."""
        session = self.session
        repeated, self._last_trial = np.array_equal(trial.point, self._last_trial), trial.point
        if repeated or session.evaluator.best_relaxed == np.inf:
            return trial
        goal = ROOT_GAP * abs(self.bound) if session.plan.integer else session.progress.allowance()
        best = min(self.stabilizer.value, session.evaluator.best_relaxed)
        if session.oracle.ends_early:
            estimate = (self.bound if estimate == np.inf else estimate) + goal
            return replace(trial, cutoff=max(best, self.bound + 2 * goal), estimate=estimate)
        if not self.stabilizer.takes_guesses or session.plan.normalization is not None:
            return trial
        return replace(
            trial, batch=self._batching.choose(self.master, trial.point, self.bound, best - self.bound, goal)
        )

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

    def drop_elastic_cuts(self) -> None:
        """Take out the cuts whose slopes are as steep as a price for missed rows, and would mislead a MIP solver.

        They stand in for feasibility cuts, which a tree finds for itself.
        """
        if self._priced:
            session, cuts = self.session, self.master.cuts
            session.store.pool.keep(np.flatnonzero(~self._is_steep(session.store.pool.cuts)))
            later = np.arange(len(cuts)) >= len(session.store.permanent)
            self.master = session.master.open_relaxation(session.store.permanent)
            self.master.add(cuts.where(later & ~self._is_steep(cuts)))
            self.require_optimum()

    def _is_steep(self, cuts: Cuts) -> Array:
        return self.master.layout.badly_scaled(cuts) & (cuts.group != FEASIBILITY_CUT)

    def add(self, cuts: Cuts) -> None:
        self.master.add(cuts)
        self.session.progress.count(cuts)

    def start(self) -> None:
        """Try the user's point, find a first center for the stabilizer, and solve the master."""
        session = self.session
        points = [session.layout.master.snap(point) for point in session.starts]
        given = len(points)
        if session.plan.groups and (session.plan.stabilization != "none" or session.plan.normalization is not None):
            points += [] if session.center is None else [session.master.tidy(session.center)]
            points += inner_points(session) if self.stabilizer.needs_inner_point else []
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
