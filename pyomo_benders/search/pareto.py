"""Pareto-optimal cuts for the points of a tree, where they repay their cost.

At a point with many variables at their bounds, a subproblem has many optimal duals, and the LP solver returns any of
them. Behind a closed depot, say, it may price the goods at nothing. The cut is then exact at the point, and far too low
everywhere else. A small step towards an inner point, the core point, opens everything a little. The duals there are
those whose cut is highest at the core point, which is the choice of Magnanti and Wong. It takes no second LP, as
Sherali and Lunday showed. At an infeasible point, the same step picks a deep feasibility cut.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.oracles.base import Feasible
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.search.generators import Classical, Parts, Trial

# The step goes this share of the way to the core point.
_STEP = 0.05
# The core point follows the search. Each new point has this weight in it, and the first feasible point keeps as much.
_WEIGHT = 0.1
# Comparisons of the two kinds of cut may take this share of the work that all evaluations have taken. After the first
# few, they come at most once in so many points.
_SHARE, _FIRST_FEW, _INTERVAL = 0.08, 4, 25
# The weight of the past in each running mean, and the largest ratio of depths that one comparison counts as.
_MEMORY, _MOST_RATIO = 0.9, 10.0
# Up to this multiple of the work, the step pays without deeper cuts, since it also passes over the shallow ones.
_AFFORDABLE = 1.5


class Comparison:
    """What both kinds of cut have cost, and how deep they were at the same points.

    Cuts that are d times as deep are taken to save a factor of d² in their number.
    """

    def __init__(self) -> None:
        self.count = 0
        # Running sums: of the work and the number of evaluations without and with the step, and of log ratios of depth.
        self._work, self._evaluations = np.zeros(2), np.zeros(2)
        self._log_ratios = self._ratios = 0.0

    def note_work(self, stepped: bool, work: float) -> None:
        kind = int(stepped)
        self._work[kind] = _MEMORY * self._work[kind] + work
        self._evaluations[kind] = _MEMORY * self._evaluations[kind] + 1

    def note_depths(self, classical: float, stepped: float) -> None:
        self.count += 1
        if classical and stepped:
            ratio = min(max(stepped / classical, 1.0), _MOST_RATIO)
            self._log_ratios, self._ratios = _MEMORY * self._log_ratios + math.log(ratio), _MEMORY * self._ratios + 1

    @property
    def step_pays(self) -> bool:
        if not self._work.all():
            return False
        classical, stepped = self._work / self._evaluations
        depth = math.exp(self._log_ratios / self._ratios) if self._ratios else 1.0
        return bool(stepped / classical <= max(_AFFORDABLE, depth**2))


class ParetoOptimal(Classical):
    """The classical cuts a step away from the point, for as long as comparisons show that those are the better buy."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.comparison = Comparison()
        self._recent: Array | None = None
        # The inner point at which depth is measured, and each group's cost there.
        self._reference: tuple[Array, Array] | None = None
        self._points_since, self._compared_work = 0, 0.0

    def changed(self) -> None:
        self._reference = None

    def separate(self, trial: Trial) -> Cuts:
        parts = self.parts
        if not trial.branched or (core := self._core(trial.point)) is None:
            return super().separate(trial)
        point = parts.master.tidy(trial.point + _STEP * (core - trial.point), tolerances.INTEGRALITY)
        stepped = replace(trial, point=point, against=trial.against or (trial.point, trial.theta))
        self._points_since += 1
        if self._is_time_to_compare():
            cuts = self._compared(trial, stepped, core)
        elif self.comparison.step_pays:
            cuts = self._timed(stepped, stepped=True)
        else:
            return self._timed(trial, stepped=False)
        if not parts.is_integral(trial.point):
            return cuts
        # An integral point is evaluated itself, unless a well-scaled cut shows that it cannot be the next incumbent.
        cuts = cuts.where(~parts.master.layout.badly_scaled(cuts))
        return cuts if cuts and not self._promising(trial.point) else Cuts.join([cuts, super().separate(trial)])

    def _core(self, point: Array) -> Array | None:
        if (first := self.parts.evaluator.first_feasible) is None:
            return None
        recent = point if self._recent is None else self._recent
        self._recent = recent + _WEIGHT * (point - recent)
        return recent + _WEIGHT * (first[0] - recent)

    def _promising(self, point: Array) -> bool:
        parts, layout = self.parts, self.parts.master.layout
        least = parts.store.pool.estimates(point[None], layout.theta_lower, tolerances.FEASIBILITY)[0]
        return bool(layout.master.cost @ point + least < parts.progress.upper)

    def _timed(self, trial: Trial, stepped: bool) -> Cuts:
        evaluator = self.parts.evaluator
        before, cuts = evaluator.work, super().separate(trial)
        if evaluator.work > before:
            self.comparison.note_work(stepped, evaluator.work - before)
        return cuts

    def _is_time_to_compare(self) -> bool:
        evaluator = self.parts.evaluator
        due = self.comparison.count < _FIRST_FEW or self._points_since >= _INTERVAL
        return due and self._points_since > 1 and self._compared_work + evaluator.work_each <= _SHARE * evaluator.work

    def _compared(self, trial: Trial, stepped: Trial, core: Array) -> Cuts:
        """Make both kinds of cut, and return the deeper. The kind that is not in use comes first, and only its work
        counts, since the second solve starts from a basis that is all but optimal.
        """
        evaluator, self._points_since = self.parts.evaluator, 0
        before = evaluator.work
        if self.comparison.step_pays:
            classical, pareto = self._timed(trial, stepped=False), super().separate(stepped)
        else:
            pareto, classical = self._timed(stepped, stepped=True), super().separate(trial)
        if self._reference is None and isinstance(found := evaluator.evaluate(core), Feasible):
            self._reference = core, found.costs
        self._compared_work += (evaluator.work - before) / 2
        depths = [self._depth(cuts, trial) for cuts in (classical, pareto)]
        self.comparison.note_depths(*depths)
        return pareto if depths[1] > depths[0] else classical

    def _depth(self, cuts: Cuts, trial: Trial) -> float:
        """The sum of the cuts' violations under the normalization of Conforti and Wolsey. For each cut, that is the
        share of the way from the trial point to the reference point that it cuts off.
        """
        if self._reference is None:
            return 0.0
        violation = cuts.violation(*(trial.against or (trial.point, trial.theta)))
        return float((violation / (violation + np.maximum(-cuts.violation(*self._reference), 0.0))).sum())
