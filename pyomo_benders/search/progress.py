"""The bounds, the incumbent and the history of one solve."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.gap import GapRule
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.search.settings import Observer, Record, Settings, relative_gap


@dataclass(frozen=True)
class Incumbent:
    """A master point, each group's cost there, and a way to get the recourse values."""

    point: Array
    costs: Array
    values: Callable[[], Array]


class Progress:
    """`lower` and `upper` bound the minimized objective without its constant."""

    def __init__(self, master: Program, settings: Settings, clock: Clock, observer: Observer) -> None:
        self._master, self._settings, self._clock, self._observer = master, settings, clock, observer
        self.rule = GapRule.of(settings.rel_gap, settings.abs_gap, bool(master.integer.any()), master.offset)
        self.lower, self.upper = -math.inf, math.inf
        self.incumbent: Incumbent | None = None
        self.optimality_cuts = self.feasibility_cuts = 0
        self.history: list[Record] = []
        self.solved_whole = False
        # Whether the incumbent's costs may not be those of the present groups.
        self._spread = False
        self._time_left = clock.remaining
        # A cut is known again by its value at this arbitrary point.
        self._probe = np.random.default_rng(0).random(master.columns)
        self._counted: set[float] = set()
        self.after_iteration: Callable[[], None] = lambda: None
        self.before_bound: Callable[[float], None] = lambda _: None
        self.at_true_prices: Callable[[Incumbent, float], Incumbent | None] = lambda candidate, _: candidate
        self.after_bound: Callable[[], None] = lambda: None

    def raise_bound(self, bound: float) -> None:
        self.before_bound(bound)
        self.lower = max(self.lower, bound)
        self.after_bound()

    def offer(self, candidate: Incumbent) -> None:
        """Consider a point of the problem that is being searched."""
        if (value := self._value(candidate)) < self.upper and self._master.admits(candidate.point):
            self.take(self.at_true_prices(candidate, value))
        if self._spread and self.incumbent is not None and np.array_equal(candidate.point, self.incumbent.point):
            costs = candidate.costs + (self.incumbent.costs.sum() - candidate.costs.sum()) / len(candidate.costs)
            self.incumbent, self._spread = replace(self.incumbent, costs=costs), False

    def take(self, feasible: Incumbent | None) -> None:
        if feasible is not None and (value := self._value(feasible)) < self.upper:
            self.upper, self.incumbent = value, feasible
            self.rule.terms = float(np.abs(self._master.cost * feasible.point).sum() + np.abs(feasible.costs).sum())

    def _value(self, candidate: Incumbent) -> float:
        return float(self._master.cost @ candidate.point + candidate.costs.sum())

    def fetch_values(self) -> None:
        """Take hold of the incumbent's values, which workers keep only as long as their search is open."""
        if self.incumbent is not None:
            values = self.incumbent.values()
            self.incumbent = replace(self.incumbent, values=lambda: values)

    def regroup(self, new_group: Array) -> None:
        if self.incumbent is not None:
            self.incumbent = replace(self.incumbent, costs=np.bincount(new_group, self.incumbent.costs))

    def spread_costs(self, groups: int) -> None:
        """Share the incumbent's recourse cost evenly among so many groups, if it has been found for others.

        Those shares violate the groups' cuts, so a MIP solver rejects the point until it has been offered again.
        """
        if self.incumbent is not None and len(self.incumbent.costs) != groups:
            self.incumbent = replace(self.incumbent, costs=np.full(groups, self.incumbent.costs.sum() / groups))
        self._spread = self.incumbent is not None and groups > 0

    def count(self, cuts: Cuts) -> None:
        """Count the cuts that enter the master for the first time."""
        keys = cuts.constant * np.pi + cuts.slope @ self._probe + cuts.group * math.sqrt(2)
        for group, key in zip(cuts.group.tolist(), keys.tolist(), strict=True):
            if key not in self._counted:
                self._counted.add(key)
                self.feasibility_cuts += group == FEASIBILITY_CUT
                self.optimality_cuts += group != FEASIBILITY_CUT

    def allowance(self, rel_gap: float | None = None) -> float:
        """The gap at which the incumbent counts as optimal."""
        return 0.0 if self.incumbent is None else self.rule.allowance(self.upper, rel_gap)

    @property
    def closed(self) -> bool:
        return self.upper - self.lower <= self.allowance()

    @property
    def crossed(self) -> bool:
        """Whether the bound has passed the incumbent by more than solvers' tolerances explain."""
        noise = 10 * tolerances.FEASIBILITY * (self.rule.terms + self.rule.typical_cost)
        return self.incumbent is not None and self.lower - self.upper > max(self.allowance(), noise)

    def in_model_terms(self, value: float) -> float:
        value += self._master.offset
        return float(-value if self._settings.maximize else value) + 0.0

    @property
    def bound(self) -> float:
        return self.in_model_terms(min(self.lower, self.upper))

    def check_limits(self) -> None:
        """Called before an iteration begins."""
        self._clock.check()
        limit = self._settings.iteration_limit
        if limit is not None and len(self.history) >= limit:
            raise Stop(Status.ITERATION_LIMIT)

    def nears_limit(self) -> bool:
        """True before the last iteration allowed, and once each time that the time left has halved."""
        left = self._clock.remaining
        if left < self._time_left / 2:
            self._time_left = left
            return True
        return len(self.history) + 1 == self._settings.iteration_limit

    def end_iteration(self, phase: str) -> None:
        record = {"iteration": len(self.history) + 1, "phase": phase} | self.snapshot()
        self.history.append(record)
        self._observer.iteration(record)
        self.after_iteration()
        if self._settings.callback is not None and self._settings.callback(dict(record)) is True:
            self._clock.interrupted = True

    def snapshot(self) -> Record:
        objective = self.in_model_terms(self.upper)
        lower, upper = sorted((self.bound, objective))
        return {
            "lower_bound": lower,
            "upper_bound": upper,
            "gap": relative_gap(objective, self.bound) if self.incumbent else math.inf,
            "optimality_cuts": self.optimality_cuts,
            "feasibility_cuts": self.feasibility_cuts,
            "seconds": self._clock.elapsed,
        }
