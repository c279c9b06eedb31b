"""Notice that decomposition does not suit an unmarked model, which the MIP solver should finish whole."""

from __future__ import annotations

import math

from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.search.session import Session
from pyomo_benders.search.settings import Settings
from pyomo_benders.search.whole import may_solve_whole

# The first look comes after this much work, and this for each recourse row and column: about what a MIP solver needs
# to load and presolve the model. Each further look comes after twice the work.
_GRACE, _GRACE_EACH = 0.5, 2e-5
# The search goes on while its gap falls to this share from one look to the next...
_FALLING = 0.4
# ...or to this share, if the gap is at most this and there are so many recourse variables for each of the master's.
_CREEPING, _SMALL_GAP, _LOPSIDED = 0.9, 0.02, 50
# Whoever sets one of these wants the decomposition.
_CHOICES = (
    "lp_solver",
    "separation",
    "search",
    "stabilization",
    "aggregation",
    "lifting",
    "blurring",
    "restarts",
)


class PoorFit(Exception):
    """Ends the decomposed search."""


def may_hand_over(problem: TwoStage, settings: Settings) -> bool:
    if problem.subproblems.marked or not problem.master.integer.any():
        return False
    if settings.checkpoint is not None or settings.client is not None or not settings.fixing:
        return False
    if not may_solve_whole(problem, settings):
        return False
    return all(isinstance(value := getattr(settings, name), str) and value == "auto" for name in _CHOICES)


class Watch:
    """Called whenever the bound may have moved."""

    def __init__(self, session: Session) -> None:
        subproblems = session.problem.subproblems
        self._session, self._start = session, session.clock.work
        self._wait = (_GRACE + _GRACE_EACH * int(subproblems.row_start[-1] + subproblems.column_start[-1])) / 2
        self._lopsided = subproblems.column_start[-1] >= _LOPSIDED * session.problem.master.columns
        self._gap: float | None = None

    def __call__(self) -> None:
        progress, waited = self._session.progress, self._session.clock.work - self._start
        if waited < self._wait or progress.closed:
            return
        upper = progress.upper if progress.incumbent else self._session.evaluator.best_relaxed
        before, self._gap, self._wait = self._gap, upper - progress.lower, 2 * waited
        if before is None:
            return
        if not progress.incumbent:  # a relaxation that is being solved says little about the tree to come
            promising = self._lopsided and self._gap < _FALLING * before
        elif self._lopsided and self._gap <= _SMALL_GAP * abs(upper):
            promising = self._gap < _CREEPING * before or self._gap <= _FALLING * _SMALL_GAP * abs(upper)
        else:
            promising = before < math.inf and self._gap < _FALLING * before
        if not promising:
            raise PoorFit
