"""Weighted sums solved by the engine, each starting from the cuts and the solutions of earlier ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.methods.frontier.problem import BiObjective, Certificate
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.program import Array, rank_within
from pyomo_benders.search.settings import Observer, Outcome, Settings
from pyomo_benders.search.solve import solve

# So many of the latest feasibility cuts are passed on.
_FEASIBILITY_CUTS = 2000
# Optimality cuts are passed on for so many of the latest solutions.
_PROBES = 20


class WeightedSums:
    """This works with any solver, and with integer variables.

    Feasibility cuts hold at every weight. A group's cost is concave in the weight, so the right mean of a cut
    from a lower weight and one from a higher weight holds at a weight between them.
    """

    def __init__(self, problem: BiObjective, settings: Settings, clock: Clock) -> None:
        self._problem, self._clock = problem, clock
        # Cuts made after variables are fixed by their reduced costs hold only at that weight.
        self._settings = replace(settings, callback=None, iteration_limit=None, fixing=False)
        self._feasibility = Cuts.none(problem.master.columns)
        self._optimality: dict[float, Cuts] = {}
        self._group = np.arange(len(problem.subproblems))
        self._points: list[Array] = []
        self.optimality_cuts = self.feasibility_cuts = 0

    def outcome(self, weight: float, start: Array | None) -> Outcome:
        abs_gap = self._settings.abs_gap
        settings = replace(
            self._settings,
            abs_gap=None if abs_gap is None else abs_gap / self._problem.unit(weight),
            start=start,
            known_cuts=self._known(weight),
            known_groups=self._group,
        )
        outcome = solve(self._problem.weighted(weight), settings, self._clock, Observer())
        self.optimality_cuts += outcome.optimality_cuts
        self.feasibility_cuts += outcome.feasibility_cuts
        if outcome.status is Status.OPTIMAL:
            self._remember(weight, outcome)
        return outcome

    def solve(self, weight: float, start: Array) -> Certificate:
        outcome = self.outcome(weight, start)
        if outcome.status is not Status.OPTIMAL or outcome.values is None:
            # Both objectives have an optimum, so only a solver's error makes their sum infeasible or unbounded.
            wrong = outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED)
            raise Stop(Status.STALLED if wrong else outcome.status)
        return self._problem.certificate(outcome.values, weight, weight)

    def _remember(self, weight: float, outcome: Outcome) -> None:
        cuts = outcome.cuts
        if cuts is None or outcome.values is None or outcome.groups is None or not len(outcome.groups):
            return
        if not np.array_equal(outcome.groups, self._group):
            self._group, self._optimality = outcome.groups, {}
        self._points = [*self._points, outcome.values[: self._problem.master.columns].copy()][-_PROBES:]
        # The outcome's cuts include those that it was given, and repeat some. A value at an odd point tells them apart.
        feasibility = np.flatnonzero(cuts.group == FEASIBILITY_CUT)
        odd = np.sqrt(np.pi + np.arange(self._problem.master.columns))
        distinct = np.sort(np.unique(cuts.at(odd)[feasibility], return_index=True)[1])
        self._feasibility = cuts.take(feasibility[distinct[-_FEASIBILITY_CUTS:]])
        self._optimality[weight] = cuts.where(cuts.group >= 0)

    def _known(self, weight: float) -> Cuts | None:
        low = max((other for other in self._optimality if other < weight), default=None)
        high = min((other for other in self._optimality if other > weight), default=None)
        if low is None or high is None:
            return self._feasibility if len(self._feasibility) else None
        # The walk goes down the weights, and never comes back above `high`.
        self._optimality = {other: cuts for other, cuts in self._optimality.items() if other <= high}
        share = (weight - low) / (high - low)
        blends = (self._blend(self._optimality[low], self._optimality[high], share, x) for x in self._points)
        return Cuts.join([self._feasibility, *(cuts for cuts in blends if cuts is not None)])

    def _blend(self, low: Cuts, high: Cuts, share: float, point: Array) -> Cuts | None:
        """A cut for each group."""
        best = Cuts.join([_highest(low, point), _highest(high, point)])
        count = int(self._group.max()) + 1
        if len(best) != 2 * count:
            return None
        return best.combine(np.repeat([1 - share, share], count), best.group, np.arange(count))


def _highest(cuts: Cuts, point: Array) -> Cuts:
    """Of each group, the cut that is highest at the point."""
    order = np.lexsort((-cuts.at(point), cuts.group))
    return cuts.take(order[rank_within(cuts.group[order]) == 0])
