"""Solve the master, search for scenarios that it overlooks at its point, add them, and repeat."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Verdict
from pyomo_benders.backends.clock import Status, Stop
from pyomo_benders.errors import ModelError
from pyomo_benders.methods.robust.conic import Conic
from pyomo_benders.methods.robust.master import Master, alone
from pyomo_benders.methods.robust.options import Choices
from pyomo_benders.methods.robust.solvers import Solvers
from pyomo_benders.methods.robust.transport import tolls
from pyomo_benders.methods.robust.visit import Ball, Scenarios, Visit
from pyomo_benders.problem.program import Array
from pyomo_benders.search.progress import Incumbent, Progress

# An integer master is solved to this relative gap at first, and later to this share of the gap that remains.
_FIRST_GAP, _GAP_SHARE = 0.1, 0.1
# How many of the scenarios solved at earlier points are tried before a search, for each that may enter the master.
_RECALLED = 4
# A search is due once the known scenarios explain less than this share of the gap.
_TAIL = 0.01
# The share of the way to the master's point that the trailing point goes in each round.
_STEP = 0.2
# While the master is unbounded, its point is held in a box that grows by this factor, up to this many times.
_BOX_GROWTH, _BOXES = 100.0, 4


class Search(Protocol):
    """The adversary's side. Both methods add scenarios to the visit, and `prove` also bounds its worst case."""

    ball: Ball

    def describe(self) -> str: ...

    def search(self, visit: Visit) -> None: ...

    def prove(self, visit: Visit) -> None: ...


@dataclass(frozen=True)
class Study:
    """What every method works with."""

    first: Conic
    search: Search
    scenarios: Scenarios
    solvers: Solvers
    settings: Choices
    progress: Progress

    def visit(self, point: Array) -> Visit:
        return Visit(point, self.scenarios, self.search.ball, lambda cost: self.allowance(self.total(point, cost)))

    def total(self, point: Array, recourse: float) -> float:
        """Without the first stage's constant, as the bounds are."""
        return float(self.first.program.cost @ point + recourse)

    def offer(self, point: Array, ceiling: float) -> None:
        if ceiling < math.inf:
            self.progress.offer(Incumbent(point, np.array([ceiling]), lambda: np.zeros(0)))

    def allowance(self, total: float) -> float:
        """The gap that would count as closed at this cost."""
        return self.progress.rule.allowance(total)


class Generation:
    """With `cuts`, a scenario with continuous recourse enters the master as cuts, and otherwise whole."""

    def __init__(self, study: Study, cuts: bool) -> None:
        self._study, self._cuts, self._ball = study, cuts, study.search.ball
        self.master = Master(study.first, self._ball, study.scenarios)
        # The visit with the least cost as far as known, and the one that the upper bound is from.
        self._best: Visit | None = None
        self._proved: Visit | None = None
        self._gap, self._tight, self._boxes = _FIRST_GAP, False, 0
        # The least cost that a search has left at a point: a guess at the upper bound, until one is proved.
        self._searched = math.inf
        self._in_box: dict[int, float] = {}
        self._blamed: list[Any] = []
        self._core: Array | None = None

    def run(self) -> None:
        study, progress = self._study, self._study.progress
        if study.settings.start is not None:
            progress.check_limits()
            self._examine(study.visit(study.settings.start), last_chance=False)
            progress.end_iteration("start")
        while not progress.closed:
            progress.check_limits()
            point, tight = self._propose()
            added = progress.closed or self._examine(study.visit(point), last_chance=tight)
            progress.end_iteration("exact" if self._proved is not None and self._proved.point is point else "search")
            if not added and not progress.closed:
                self._tighten(tight)

    def _examine(self, visit: Visit, last_chance: bool) -> bool:
        """Search with the cheapest means first, until the master learns something. False if it does not."""
        search = self._study.search
        visit.evaluate(self.master.scenarios)
        added = False
        for means in (self._recall, search.search, search.prove):
            if not visit.settled:
                if means == search.prove and not (last_chance or self._would_close(visit)):
                    break
                with self._study.solvers.clock.charge("search"):
                    means(visit)
            self._note(visit)
            if means == search.search:
                self._searched = min(self._searched, self._estimate(visit))
            if self._study.progress.closed:
                break
            if means == self._recall and self._tailing(visit):
                continue
            if not self._would_close(visit) or means == search.prove:
                added = self._learn(visit)
                if added:
                    break
        return added

    def _estimate(self, visit: Visit) -> float:
        return math.inf if visit.infeasible else self._study.total(visit.point, visit.worst.expectation)

    def _would_close(self, visit: Visit) -> bool:
        estimate = self._estimate(visit)
        return estimate < math.inf and estimate - self._study.progress.lower <= self._study.allowance(estimate)

    def _tailing(self, visit: Visit) -> bool:
        """Whether what is known here explains too little of the gap to be worth another round."""
        progress = self._study.progress
        gap = min(progress.upper, self._searched) - progress.lower
        return self._estimate(visit) - progress.lower < _TAIL * gap < math.inf

    def _note(self, visit: Visit) -> None:
        if visit.infeasible:
            return
        if self._best is None or self._estimate(visit) < self._estimate(self._best):
            self._best = visit
        self._study.offer(visit.point, visit.ceiling)
        incumbent = self._study.progress.incumbent
        if incumbent is not None and incumbent.point is visit.point:
            self._proved = visit

    def _recall(self, visit: Visit) -> None:
        """Lazy enumeration: try the scenarios whose costs at earlier points come closest to mattering here."""
        last = {own: cost for own, cost in self._study.scenarios.last.items() if own not in visit.costs}
        if last:
            scenarios, worst = list(last), visit.worst
            bars = (worst.levels[:, None] + tolls(worst.price, self._ball.distances(scenarios))).min(axis=0)
            order = np.argsort(bars - np.nan_to_num(list(last.values()), posinf=1e300), kind="stable")
            visit.evaluate(scenarios[k] for k in order[: _RECALLED * self._study.settings.scenarios_per_round])

    def _learn(self, visit: Visit) -> bool:
        master, progress, cap = self.master, self._study.progress, self._study.settings.scenarios_per_round
        if visit.infeasible:
            self._blamed = [own for own in visit.infeasible if own not in master.exact][:cap]
            for scenario in self._blamed:
                master.add_copy(scenario)
            progress.feasibility_cuts += len(self._blamed)
            return bool(self._blamed)
        overlooked = self._overlooked(visit)
        new = [own for own in overlooked if own not in master.scenarios][:cap]
        chosen = [own for own in overlooked if own in master.scenarios] + new
        for scenario, solution in zip(chosen, self._study.scenarios.solve(chosen, visit.point), strict=True):
            loose = solution.cost - solution.bound > visit.tolerance / 2
            if self._cuts and solution.slope is not None and not loose:
                master.add_cut(scenario, visit.point, solution)
            else:
                master.add_copy(scenario)
        progress.optimality_cuts += len(chosen)
        self._cut_inside(visit.point, [own for own in chosen if own not in master.copies])
        return bool(chosen)

    def _cut_inside(self, point: Array, scenarios: list[Any]) -> None:
        """The master's points are degenerate, and give poor cuts. These are from a point that trails them."""
        if not scenarios:
            return
        if self._core is None:
            program, reach = self._study.first.program, np.abs(point).max(initial=1.0)
            self._core = (np.maximum(program.lower, point - reach) + np.minimum(program.upper, point + reach)) / 2
        self._core = core = (1 - _STEP) * self._core + _STEP * point
        for scenario, solution in zip(scenarios, self._study.scenarios.solve(scenarios, core, True), strict=True):
            if solution.slope is not None:
                self.master.add_cut(scenario, core, solution)
                self._study.progress.optimality_cuts += 1

    def _overlooked(self, visit: Visit) -> list[Any]:
        """The scenarios that cost more than the master allows for, with those of the worst case first."""
        master, scenarios = self.master, list(visit.costs)
        believed = self._ball.worst(master.scenarios, master.estimates(visit))
        costs = np.array(list(visit.costs.values()))
        excess = costs - tolls(believed.price, self._ball.distances(scenarios)) - believed.levels[:, None]
        largest = excess.max(axis=0)
        wanted = (visit.worst.probabilities > 0) | np.array([own in master.scenarios for own in scenarios])
        wanted[excess.argmax(axis=1)] = True
        order = np.lexsort((-largest, visit.worst.probabilities == 0))
        return [scenarios[k] for k in order[(wanted & (largest > visit.tolerance))[order]]]

    def _tighten(self, tight: bool) -> None:
        if self._boxes:
            self._boxes += 1
            if self._boxes > _BOXES:
                raise Stop(Status.UNBOUNDED if self._falling() else Status.STALLED)
        elif not tight:
            self._gap = 0.0
        elif not self._tight:
            self._tight = True
        else:
            raise Stop(Status.STALLED)

    def _falling(self) -> bool:
        """Whether the largest box paid more than the one before, as it must if the master truly is unbounded."""
        before, last = (self._in_box[self._boxes - back] for back in (2, 1))
        return last < before - max(abs(before), self._study.progress.rule.typical_cost) * tolerances.INTEGER_GAP

    def _propose(self) -> tuple[Array, bool]:
        """The master's point, and whether it was solved to the final gap."""
        study, progress, conic = self._study, self._study.progress, self.master.conic()
        request: dict[str, Any] = {"tight": self._tight}
        if conic.program.integer.any():
            request |= self._gaps()
        else:
            self._gap = 0.0
        with study.solvers.clock.charge("master"):
            answer = study.solvers.solve(conic.changed(offset=0.0), **request)
            progress.raise_bound(answer.bound)
            if answer.verdict is Verdict.NO_OPTIMUM:
                answer, self._gap = self._without_optimum(conic), 0.0
            else:
                self._boxes = 0
        study.solvers.clock.check()
        if answer.values is None:
            raise Stop(Status.STALLED)
        return study.first.program.snap(answer.values[: study.first.program.columns]), not self._gap

    def _gaps(self) -> dict[str, Any]:
        """The gap tightens as the bounds near each other, and the best point so far is the start."""
        study, progress, best = self._study, self._study.progress, self._best
        start, estimate = None, math.inf
        if best is not None:
            best.evaluate(self.master.scenarios)
            estimate = self._estimate(best)
            start = None if best.infeasible else self.master.start(best)
        if math.isfinite(estimate - progress.lower) and estimate:
            self._gap = min(self._gap, _GAP_SHARE * (estimate - progress.lower) / abs(estimate))
        if self._gap <= progress.rule.relative:
            self._gap = 0.0
        if self._gap:
            return {"rel_gap": self._gap, "start": start}
        # A constant can make the objective small beside the master's, so the final gap is absolute if that is known.
        sizes = [study.allowance(bound) for bound in (estimate, progress.lower) if math.isfinite(bound)]
        if sizes and not self._tight:
            return {"abs_gap": min(sizes) / 2, "start": start}
        return {"rel_gap": 0.0 if self._tight else progress.rule.relative / 2, "start": start}

    def _without_optimum(self, conic: Conic) -> Answer:
        """Raise if the master is infeasible. If it is unbounded, give a point far out, which scenarios may rule out."""
        study, solvers, first = self._study, self._study.solvers, self._study.first.program.columns
        anywhere = solvers.any_point(conic, "the master")
        if anywhere is None:
            raise infeasibility(study, self._blamed or self._ball.samples)
        study.visit(study.first.program.snap(anywhere[:first])).evaluate(self.master.copies)  # raises if unbounded
        self._boxes = max(self._boxes, 1)
        reach = np.full(conic.program.columns, np.inf)
        reach[:first] = np.ceil(max(1.0, np.abs(anywhere[:first]).max(initial=0.0))) * _BOX_GROWTH**self._boxes
        lower, upper = np.maximum(conic.program.lower, -reach), np.minimum(conic.program.upper, reach)
        answer = solvers.finished(
            conic.changed(lower=lower, upper=upper), "the master", rel_gap=study.progress.rule.relative
        )
        self._in_box[self._boxes] = answer.bound
        return answer

    def decision(self) -> Visit | None:
        """Where the upper bound is from, or else the best point as far as known."""
        visit = self._proved or self._best
        return None if visit is None or visit.infeasible else visit


def infeasibility(study: Study, suspects: list[Any]) -> Exception:
    """Why no point serves the scenarios: a status if the first stage is to blame, and else an error."""
    if study.solvers.any_point(study.first, "the first stage") is None:
        return Stop(Status.INFEASIBLE)
    remedy = "Add slack variables with a penalty to the recourse, or take such outcomes out of the support."
    for scenario in suspects:
        if study.solvers.any_point(alone(study.first, study.scenarios.recourse(scenario)), "the master") is None:
            name = study.scenarios.name(scenario)
            return ModelError(f"The recourse is infeasible for {name}, whatever the first stage. {remedy}")
    names = ", ".join(map(study.scenarios.name, suspects[:5]))
    return ModelError(
        f"Whatever the first stage, the recourse is infeasible for some outcome: no decision serves {names} as well "
        f"as the others. {remedy}"
    )
