"""Notice that decomposition does not suit a model, which the MIP solver should finish whole.

An unmarked integer model is handed over for good. Any other only has to lose a race against the whole model first.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.blas import cores
from pyomo_benders.backends.clock import Stop
from pyomo_benders.backends.highs import Highs
from pyomo_benders.backends.root_cuts import expected_work
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.search.second_process import can_start
from pyomo_benders.search.session import Session
from pyomo_benders.search.settings import Settings
from pyomo_benders.search.whole import Whole, may_solve_whole

# The first look comes after this much work, and this for each recourse row and column: about what a MIP solver needs
# to load and presolve the model. Each further look comes after twice the work.
_GRACE, _GRACE_EACH = 0.5, 2e-5
# The search goes on while its gap falls to this share from one look to the next...
_FALLING = 0.4
# ...or to this share, if the gap is at most this and there are so many recourse variables for each of the master's.
_CREEPING, _SMALL_GAP, _LOPSIDED = 0.9, 0.02, 50
# Subproblems are many if none has more than this share of the recourse variables, and one if it has that share.
_ONE_OF_MANY, _NEARLY_ALL = 0.05, 0.9
# An integer master that the user chose is in doubt only with fewer recourse variables than this for each of its own.
_EVEN = 5
# A linear one is beyond doubt with this many.
_BEYOND_DOUBT = 500
# A linear search is slow if, at its present pace, it still needs the work of so many evaluations. Its pace is known
# after so many rounds.
_SLOW, _PACE_KNOWN = 200, 8
# The whole model's time grows faster than its size, so beyond so many rows and columns more evaluations are allowed.
_MODEST = 100_000
# While it is slow, the whole model gets so many times its seconds, in turns of at least this length.
_WHOLE_SHARE, _SHORTEST_TURN = 3.0, 0.02
# After a race that the whole model has not won, the next waits until so many times the work is done.
_RESPITE = 4
# With one large subproblem under an integer master, no race comes before this much work, and it gets this share.
_PATIENCE, _TRIAL_SHARE = 3.0, 0.2
# A second process starts after this much work besides that for the model's size, if it needs this share of the memory.
_BEFORE_PROCESS, _MEMORY_SHARE = 1.5, 0.25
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
    """Whether it is an integer model without marks, whose user has chosen nothing about the search."""
    return not problem.subproblems.marked and bool(problem.master.integer.any()) and _left_to_us(problem, settings)


def may_race(problem: TwoStage, settings: Settings) -> bool:
    """Whether the shape leaves a doubt. Many subproblems under a small master leave none."""
    sizes, master = np.diff(problem.subproblems.column_start), problem.master
    if master.integer.any():
        doubtful = sizes.sum() < _EVEN * master.columns or sizes.max() >= _NEARLY_ALL * sizes.sum()
    else:
        doubtful = sizes.sum() < _BEYOND_DOUBT * master.columns or sizes.max() > _ONE_OF_MANY * sizes.sum()
    return bool(doubtful) and _left_to_us(problem, settings)


def may_race_beside(session: Session) -> bool:
    """Whether HiGHS may have the whole of an integer model on a second core. That costs the search little, so it
    suits the shapes that leave little doubt. The others lose too soon to wait for a new process.
    """
    problem, settings, plan = session.problem, session.settings, session.plan
    if not plan.integer or plan.mixed or problem.subproblems.column_start[-1] < _EVEN * problem.master.columns:
        return False
    by_highs = settings.mip_solver in ("auto", "highs") and not settings.mip_solver_options
    has_room = min(plan.recipe.threads, cores()) > 1 and may_solve_whole(problem, settings, _MEMORY_SHARE)
    return by_highs and has_room and can_start() and _left_to_us(problem, settings)


def takes_turns(session: Session) -> bool:
    """Whether the whole model's solve can wait between turns. HiGHS looks at the clock at every step of an LP."""
    return not session.plan.integer and isinstance(session.plan.mip, Highs)


def _left_to_us(problem: TwoStage, settings: Settings) -> bool:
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


class Race:
    """Called whenever the bound may have moved. While the gap falls slowly, `run` is called now and then with the work
    done so far, which the whole model may take in its turn; or with twice that, if the recourse is undivided.

    A large, undivided recourse under an integer master is in less doubt. It waits for as long as the whole model's root
    is expected to take, and then gives a share of its work, ever more rarely.
    """

    def __init__(self, session: Session, run: Callable[[float], None]) -> None:
        subproblems = session.problem.subproblems
        sizes = np.diff(subproblems.column_start)
        self._session, self._run, self._start = session, run, session.clock.work
        self._wait = (_GRACE + _GRACE_EACH * int(subproblems.row_start[-1] + sizes.sum())) / 4
        self._undivided = sizes.max() >= _NEARLY_ALL * sizes.sum()
        self._gap: float | None = None
        self._next_race, self._respite, self._share = 0.0, _RESPITE, 2.0 if self._undivided else 1.0
        self._in_little_doubt = session.plan.integer and sizes.sum() >= _EVEN * session.problem.master.columns
        if self._in_little_doubt:
            self._wait = max(_PATIENCE, expected_work(subproblems.arrays(0, len(subproblems))[0])) / 2
            self._share = _TRIAL_SHARE

    def __call__(self) -> None:
        session = self._session
        progress, waited = session.progress, session.clock.work - self._start
        if waited < self._wait or progress.closed:
            return
        before, self._gap, self._wait = self._gap, progress.upper - progress.lower, 2 * waited
        if before is None or waited < self._next_race:
            return
        # Each round on one subproblem costs a good part of what the whole model does, so the end must be near.
        near = not self._undivided or self._gap <= _SMALL_GAP * abs(progress.lower)
        if not (near and self._gap < _FALLING * before):
            self._next_race, spent = self._respite * waited, session.clock.work
            self._respite *= 2 if self._in_little_doubt else 1
            self._run(self._share * waited)
            self._start += session.clock.work - spent


class RaceBeside:
    """Called whenever the bound may have moved. Once the gap falls slowly, the whole model is solved in a second
    process, and whichever finishes first ends the solve.
    """

    def __init__(self, session: Session, whole: Whole, exact: TwoStage) -> None:
        """`exact` is the problem at its true prices."""
        subproblems = session.problem.subproblems
        self._session, self._whole, self._exact = session, whole, exact
        size = int(subproblems.row_start[-1] + subproblems.column_start[-1])
        self._next_look = session.clock.work + (_BEFORE_PROCESS + _GRACE_EACH * size) / 2
        self._start = session.clock.work
        self._gap: float | None = None

    def __call__(self) -> None:
        progress, work = self._session.progress, self._session.clock.work
        if progress.closed:
            return
        if (status := self._whole.result_beside()) is not None:
            raise Stop(status)
        if not self._whole.runs_beside and work >= self._next_look:
            before, self._gap, self._next_look = self._gap, progress.upper - progress.lower, 2 * work - self._start
            if before is not None and not self._gap < _FALLING * before:
                self._whole.start_beside(self._exact)


class SharedRace:
    """Called whenever the bound may have moved. While the search is slow, `run` is called with the seconds that the
    whole model's next turn may take. No progress is lost between turns, so the two share the time in a fixed ratio.
    """

    def __init__(self, session: Session, run: Callable[[float], None]) -> None:
        subproblems, clock = session.problem.subproblems, session.clock
        sizes = np.diff(subproblems.column_start)
        self._session, self._run, self._start = session, run, clock.work
        self._wait = (_GRACE + _GRACE_EACH * int(subproblems.row_start[-1] + sizes.sum())) / 4
        self._undivided = sizes.max() >= _NEARLY_ALL * sizes.sum()
        self._evaluations = _SLOW * max(1.0, int(subproblems.row_start[-1] + sizes.sum()) / _MODEST)
        # The work and the gap at each call so far.
        self._works, self._gaps = list[float](), list[float]()
        # When the search last had the processor back, and the seconds that the whole model is owed.
        self._since, self._owed = clock.elapsed, 0.0

    def __call__(self) -> None:
        clock, progress, evaluator = self._session.clock, self._session.progress, self._session.evaluator
        guess = evaluator.best_guess if evaluator.best_guess > progress.lower else math.inf
        self._works.append(clock.work - self._start)
        self._gaps.append(min(progress.upper, guess) - progress.lower)
        if self._works[-1] < self._wait or progress.closed:
            return
        if self._is_slow():
            self._owed += _WHOLE_SHARE * (clock.elapsed - self._since)
            if self._owed >= _SHORTEST_TURN:
                began = clock.elapsed
                self._run(self._owed)
                self._owed -= clock.elapsed - began
        self._since = clock.elapsed

    def _is_slow(self) -> bool:
        progress, work, gap = self._session.progress, self._works[-1], self._gaps[-1]
        # Each round on one subproblem costs a good part of what the whole model does, so the end must be near.
        if self._undivided and not gap <= _SMALL_GAP * abs(progress.lower):
            return True
        if len(self._gaps) < _PACE_KNOWN:
            return False
        half = min(bisect.bisect_left(self._works, work / 2), len(self._works) // 2)
        if not 0 < gap < self._gaps[half]:
            return True
        goal = progress.allowance() or tolerances.LINEAR_GAP * gap
        pace = math.log(self._gaps[half] / gap) / (work - self._works[half])
        affordable = work if self._undivided else self._evaluations * self._session.evaluator.work_each
        return math.log(gap / goal) > pace * affordable
