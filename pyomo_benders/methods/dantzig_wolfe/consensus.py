"""Column generation without a master: the agents agree on prices by ADMM, and each keeps its own columns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.clock import Status, Stop
from pyomo_benders.executor import Team
from pyomo_benders.methods.dantzig_wolfe.admm import Admm
from pyomo_benders.methods.dantzig_wolfe.agent import Opening, Report
from pyomo_benders.methods.dantzig_wolfe.progress import Progress
from pyomo_benders.problem.program import Array, homogeneous, least_terms, signed

# ADMM need not converge, so the iterations always have a limit.
_ITERATION_LIMIT = 2000
# ADMM's tolerance starts here, and falls tenfold whenever it brings no new column, as far as arithmetic allows.
_LOOSE, _TIGHTEST = 0.1, 1e-13
# After this many iterations without a finite bound, the model is tested for a ray.
_PATIENCE = 8
# A step of a dive gets this many iterations to come within this gap, and a block tries this many patterns.
_DIVE_ITERATIONS, _DIVE_GAP, _DIVE_PATTERNS = 60, 1e-2, 5


@dataclass(frozen=True)
class _Point:
    """Mixtures that meet the linking rows within the limit."""

    cost: float
    excess: Array
    violation: float


class _Descent:
    """The iterations on one problem: the model, its directions, or a part of it that a dive has fixed."""

    def __init__(self, team: Team, lower: Array, upper: Array, size: float, progress: Progress, limit: float) -> None:
        self._team, self._sides, self._progress, self._limit = team, (lower, upper), progress, limit
        self.admm = Admm(team, lower, upper, size, progress.clock)
        self.bound, self.best_prices = -math.inf, self.admm.prices
        self.point: _Point | None = None
        self.cost, self.terms, self.iterations = math.inf, 0.0, 0
        self._tolerance, self._target = _LOOSE, min(limit, progress.rule.relative / 100)

    def doubt(self, point: _Point) -> float:
        """What meeting the linking rows exactly might add to a point's cost."""
        return max(float(np.abs(self.admm.prices) @ point.excess), 2 * (self.bound - point.cost))

    def within(self, rel_gap: float | None = None) -> bool:
        point = self.point
        if point is None:
            return False
        return point.cost + self.doubt(point) - self.bound <= self._progress.rule.allowance(point.cost, rel_gap)

    def iterate(self, keep: bool) -> None:
        """Settle the prices, and let the agents price their blocks. With `keep`, they remember the best point."""
        admm, progress, before, violation = self.admm, self._progress, self.admm.steps, self.admm.violation
        try:
            with progress.clock.charge("ADMM"):
                settled = admm.settle(self._tolerance)
        finally:
            progress.admm_steps += admm.steps - before
        with progress.clock.charge("pricing"):
            reports: list[Report] = self._team.ask("generate", admm.prices, admm.price_doubt(self._target))
            added = sum(report.added for report in reports)
            stuck = not settled and admm.violation > max(self._limit, 0.9 * violation)
            if stuck and not added and self.point is None:
                added += self._try_refuting()
        self.iterations += 1
        progress.columns += added

        bound = float(least_terms(admm.prices, *self._sides).sum()) + sum(report.bound for report in reports)
        if bound > self.bound:
            self.bound, self.best_prices = bound, admm.prices
        self.cost, self.terms = sum(report.cost for report in reports), sum(abs(report.cost) for report in reports)
        point, old = _Point(self.cost, admm.excess, admm.violation), self.point
        feasible = point.violation <= self._limit and all(report.sound for report in reports)
        if feasible and (old is None or point.cost + self.doubt(point) < old.cost + self.doubt(old)):
            self.point = point
            if keep:
                self._team.ask("keep")
        if settled and not added:
            self._tolerance = max(self._tolerance / 10, _TIGHTEST)
            self._target = min(self._target, self._tolerance)

    def _try_refuting(self) -> int:
        """If the rows cannot be met, the prices drift off along a direction that proves it."""
        direction = signed(self.admm.drift, *self._sides)
        if not direction.any():
            return 0
        direction /= np.abs(direction).max()
        replies = self._team.ask("refute", direction)
        terms = np.append(least_terms(direction, *self._sides), [bound for bound, _ in replies])
        if terms.sum() > tolerances.FEASIBILITY / 10 + tolerances.SMALLEST_GAP * np.abs(terms).sum():
            raise Stop(Status.INFEASIBLE)
        return sum(added for _, added in replies)


class Consensus:
    """The coordinator. It knows the sides of the linking rows, and of the agents only what they answer."""

    def __init__(self, team: Team, lower: Array, upper: Array, progress: Progress) -> None:
        self._team, self._lower, self._upper, self._progress = team, lower, upper, progress
        limit = progress.settings.violation_limit
        self._limit = tolerances.FEASIBILITY if limit is None else limit
        if progress.iteration_limit is None:
            progress.iteration_limit = _ITERATION_LIMIT
        self._size = 1.0
        self.prices: Array | None = None

    def run(self) -> Status:
        """Solve the master over all columns. OPTIMAL and UNBOUNDED speak of that LP, not of the integers."""
        progress = self._progress
        with progress.clock.charge("pricing"):
            openings: list[Opening] = self._team.ask("begin")
        for name, opening in zip(self._team.names, openings, strict=True):
            if opening is None:
                progress.observer.note(f"{name} has no solution of its own.")
                return Status.INFEASIBLE
        self._size = float(np.mean([opening.size for opening in openings]))
        progress.rule.typical_cost, progress.columns = min(opening.unit for opening in openings), len(openings)
        descent = self._descent()
        descent.bound = progress.lower = sum(opening.bound for opening in openings)
        while not descent.within():
            progress.check_limits()
            descent.iterate(keep=not progress.integer)
            progress.lower, self.prices = descent.bound, descent.best_prices
            progress.mixture, progress.violation, progress.rule.terms = (
                descent.cost,
                descent.admm.violation,
                descent.terms,
            )
            if not progress.integer:
                self._take(descent)
            progress.end_iteration("agree")
            if descent.bound == -math.inf and descent.iterations == _PATIENCE and self._has_ray():
                return Status.UNBOUNDED if descent.point is not None else self._find_point()
        assert descent.point is not None
        progress.mixture, progress.violation = descent.point.cost, descent.point.violation
        return Status.OPTIMAL

    def _descent(self) -> _Descent:
        return _Descent(self._team, self._lower, self._upper, self._size, self._progress, self._limit)

    def _take(self, descent: _Descent) -> None:
        if descent.point is not None:
            self._progress.upper, self._progress.accepted_violation = descent.point.cost, descent.point.violation
            self._progress.doubt = descent.doubt(descent.point)

    def _until(self, done: Callable[[], bool], descent: _Descent, phase: str, keep: bool = False) -> None:
        while not done():
            self._progress.check_limits()
            descent.iterate(keep)
            self._progress.end_iteration(phase)

    def _has_ray(self) -> bool:
        """The same method, on the directions within the unit box: one of negative cost is a ray of the model."""
        self._team.ask("turn_to", "directions")
        size = float(np.mean([opening.size for opening in self._team.ask("begin")]))
        sides = homogeneous(self._lower), homogeneous(self._upper)
        descent = _Descent(self._team, *sides, size, self._progress, tolerances.TIGHTEST)
        least = -tolerances.DUAL * self._progress.rule.typical_cost

        def found() -> bool:
            return descent.point is not None and descent.point.cost + descent.doubt(descent.point) < least

        self._until(lambda: found() or descent.bound >= 2 * least, descent, "rays")
        self._team.ask("turn_to", "model")
        return found()

    def _find_point(self) -> Status:
        """A model with a ray is unbounded if it has a point, and this raises Stop if it has none."""
        self._team.ask("turn_to", "point")
        descent = self._descent()
        self._until(lambda: descent.point is not None, descent, "point")
        return Status.UNBOUNDED

    def dive(self, any_point: bool = False) -> None:
        """Seek whole values without pooling columns: fix the surest agents' integers, and let the rest agree anew."""
        team = self._team
        self._progress.reserve = 0.0
        team.ask("turn_to", "point" if any_point else "model")
        while free := {k: weight for k, weight in enumerate(team.ask("certainty")) if weight is not None}:
            unsure = [k for k, weight in free.items() if weight < 1]
            chosen = max(unsure or free, key=free.__getitem__)
            # Those that are sure stay free as long as others are not, so that they can make room.
            ranks: list[int | None] = [0 if k in free and not unsure else None for k in range(len(team.names))]
            for rank in range(_DIVE_PATTERNS):
                ranks[chosen] = rank
                last = len(free) == 1 or not unsure
                if all(team.ask_each("fix", [(rank,) for rank in ranks])) and self._holds(last, any_point):
                    break
            else:
                return

    def _holds(self, last: bool, any_point: bool) -> bool:
        """Whether the agents can still meet the linking rows. After the last fixing, their point is a solution."""
        descent = self._descent()

        def done() -> bool:
            if descent.iterations >= _DIVE_ITERATIONS or (any_point and descent.point is not None):
                return True
            return descent.within(self._progress.rule.relative / 10 if last else _DIVE_GAP)

        try:
            self._until(done, descent, "dive", keep=last)
        except Stop as stop:
            if stop.status is not Status.INFEASIBLE:
                raise
        finally:
            if last:
                self._take(descent)
        return descent.point is not None
