"""The interior level method, with elastic subproblems, for a small master over large subproblems."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy import sparse

from pyomo_benders.backends.base import Request
from pyomo_benders.backends.highs import Highs
from pyomo_benders.oracles.base import Bounded, Infeasible
from pyomo_benders.oracles.lp.oracle import LinearOracle
from pyomo_benders.problem.cuts import least_theta
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.search.generators import Trial
from pyomo_benders.search.master import Master
from pyomo_benders.search.session import Session
from pyomo_benders.search.stabilization import Kelley

# The level lies this share of the gap above the bound, and the point moves this share of the way to the best one.
_LEVEL, _TOWARDS_BEST = 0.3, 0.3
# The method takes over when the last few rounds have each left more than this share of the gap...
_FALLING, _WATCHED = 0.7, 5
# ...if the subproblems have so many rows for each of the master's variables.
_HEAVY = 100
_INTERIOR = {"solver": "ipx", "presolve": "off", "run_crossover": "off"}
# The work of that solve, for each row and matrix entry.
_INTERIOR_WORK = 3e-6
# Subproblems become elastic after so many infeasible points. The first price is this multiple of the largest cost. It
# rises by that factor at most so many times, whenever the best point pays more in penalties than this many gaps.
_INFEASIBLE_POINTS, _DEARER, _MOST_RISES, _GAPS_PAID = 3, 10, 4, 3
# So many elastic points in a row may be of no use, before the subproblems become rigid for good.
_MOST_IDLE = 3


class InteriorLevel(Kelley):
    """Separates a point deep inside the set where the master promises most of the gap, once another rule is slow.

    An interior-point method finds it, with no objective and no crossover. Such a point builds some of everything, so
    the subproblems are mostly feasible there, and their duals are prices rather than penalties.

    Where they are often infeasible all the same, they may miss their rows at a price. That is a relaxation, so its
    cuts hold at any price. Every point then has a value, which steers the level, and only exact points are incumbents.
    A price above all optimal duals leaves the optimum where it is. Then a point within a gap of that optimum pays about
    that gap in penalties at most, so one that pays much more shows that the price is too low.
    """

    def __init__(self, first: Kelley | None) -> None:
        """`first` is the rule to begin with. None is for a search whose first point already has the right scale."""
        self._first = first
        self._gaps: deque[float] = deque(maxlen=_WATCHED)
        self._best: Array | None = None
        self._idle = self._infeasible = self._rises = 0
        # The price for missing a row, which is 0 while that is not allowed, and what the best point pays.
        self._price = self._penalty = 0.0

    @property
    def active(self) -> bool:
        """Whether it has taken over."""
        return self._first is None

    @property
    def patience(self) -> int:
        """Cuts that are slack at the master's vertex still shape its interior."""
        return 3 if self.active else 1

    def trial(self, session: Session, master: Master, solution: Trial) -> Trial:
        layout = master.layout
        bound = layout.master.cost @ solution.point + solution.theta.sum()
        if self._first is not None:
            if not self._is_slow(session.evaluator.best_relaxed - bound, bound):
                return self._first.trial(session, master, solution)
            session.observer.note("The gap falls slowly: going on with the interior level method.")
            self._first, self.value = None, session.evaluator.best_relaxed
        self._correct_guess(session, master, bound)
        self._set_price(session, bound)
        gap = self.value - bound
        found = None if self._idle or not 0 < gap < np.inf else _inside(session, master, bound + _LEVEL * gap)
        if found is None:
            return Trial(solution.point, solution.theta, price=self._price) if self._price else solution
        if self._best is not None:
            found = found + _TOWARDS_BEST * (self._best - found)
        point = session.master.tidy(found)
        theta = _theta_at(master, point)
        return Trial(point, theta, (point, theta), price=self._price)

    def _is_slow(self, gap: float, bound: float) -> bool:
        self._gaps.append(gap)
        rounds = len(self._gaps) - 1
        if self._infeasible >= _INFEASIBLE_POINTS:
            return True
        return rounds >= (1 if gap > abs(bound) else 2) and _FALLING**rounds * self._gaps[0] < gap < np.inf

    def _correct_guess(self, session: Session, master: Master, bound: float) -> None:
        """The best point's value may be a guess. Later cuts can show that it was too low."""
        if self._best is not None:
            proved = master.layout.value(self._best, _theta_at(master, self._best))
            if proved - self.value > _LEVEL * (self.value - bound):
                self._best = None
        if self.value <= bound:
            self._best, self.value = None, session.evaluator.best_relaxed

    def _set_price(self, session: Session, bound: float) -> None:
        if not self._price:
            if self._infeasible >= _INFEASIBLE_POINTS and not self._rises:
                self._price = _DEARER * _largest_cost(session)
                if self._price:
                    session.observer.note("Subproblems are often infeasible: they may now miss their rows, at a price.")
        elif self._idle >= _MOST_IDLE or self._penalty > _GAPS_PAID * (self.value - bound):
            self._rises += 1
            rigid = self._idle >= _MOST_IDLE or self._rises > _MOST_RISES
            self._price, self._penalty, self._idle = 0.0 if rigid else _DEARER * self._price, 0.0, 0
            self._best, self.value = None, session.evaluator.best_relaxed

    def learn(self, session: Session, point: Array, cut_off: bool) -> None:
        evaluator = session.evaluator
        if self._first is not None:
            self._first.learn(session, point, cut_off)
            self.value = self._first.value
        found = evaluator.latest(point)
        if isinstance(found, Infeasible):  # without any value there is no level, and so no waiting for more points
            self._infeasible += _INFEASIBLE_POINTS if self.active and self.value == np.inf else 1
        if self._first is not None:
            return
        value = np.inf if found is None else evaluator.guess(point)
        self._idle = 0 if cut_off or value < self.value else self._idle + 1
        if value < self.value:
            self._best, self.value = point, value
            self._penalty = found.penalty if isinstance(found, Bounded) else 0.0


def _theta_at(master: Master, point: Array) -> Array:
    return least_theta(master.cuts.group, master.cuts.at(point), master.layout.theta_lower)


def _inside(session: Session, master: Master, level: float) -> Array | None:
    """A point deep inside the set where the master's objective is at most `level`."""
    layout = master.layout
    model = layout.program(master.cuts)
    below = model.with_rows(sparse.csr_array(model.cost[None, :]), np.array([-np.inf]), np.array([level / layout.unit]))
    with session.clock.charge("master"):
        found = central_point(below, session.master.request())
    return None if found is None else found[: layout.master.columns]


def central_point(program: Program, request: Request) -> Array | None:
    """A point deep inside the program's rows and bounds, if the interior-point method finds one."""
    request.clock.count(_INTERIOR_WORK * (program.matrix.nnz + program.rows))
    return Highs("highs", "lp_solver", _INTERIOR).solve(program.costless(), request).values


def _largest_cost(session: Session) -> float:
    recourse = session.problem.subproblems.largest_costs()
    largest = session.oracle.unit if recourse is None else recourse.max(initial=0.0)
    return float(max(largest, np.abs(session.problem.master.cost).max(initial=0.0)))


def suits_interior_level(session: Session) -> bool:
    """Whether the subproblems are so much work that a second, interior solve of the master does not count."""
    problem, oracle = session.problem, session.oracle
    if session.settings.stabilization != "auto" or session.plan.stabilization == "none" or problem.convex:
        return False
    linear = isinstance(oracle.relaxation, LinearOracle) and not oracle.ends_early
    return linear and has_heavy_subproblems(problem, oracle.groups)


def has_heavy_subproblems(problem: TwoStage, groups: int) -> bool:
    """Whether they are large beside a master with so many variables θ, and no binaries."""
    if problem.master.binary.any():
        return False  # a trace of each binary would keep all its columns in the subproblems
    return bool(problem.subproblems.row_start[-1] >= _HEAVY * (problem.master.columns + groups))
