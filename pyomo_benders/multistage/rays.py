"""Lower bounds on the cost-to-go that are derived from dual solutions, and the proof that there are none.

Whether duals are feasible does not depend on the sides or the state. So the duals of a stage's recession problem,
in which all sides are 0 and the state is a direction, give a valid cut that has the right slope along that direction.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Verdict
from pyomo_benders.errors import NumericalError
from pyomo_benders.multistage.stage_lp import Solution, StageLP
from pyomo_benders.problem.program import Array, homogeneous

if TYPE_CHECKING:
    from pyomo_benders.multistage.engine import Engine


class Unbounded(Exception):
    """A stage's cost, with all that follows it, has no lower bound if it is feasible. The argument is its label."""


class Rays:
    """Finds the cuts that keep an engine's stages bounded where the variables' bounds do not."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._graph, self._request = engine, engine.graph, replace(engine.request, tight=True)

    def bound_below(self, f: int) -> None:
        """Give a future its first cut: from the best of all states, or if there is none, from the direction 0."""
        origin, solutions = np.zeros(self._graph.width(f)), []
        for s, k in self._graph.outcomes(f):
            lp = self._engine.lp(s)
            if k == 0 or not _alike(lp):
                answer = lp.run(lp.lower[: len(origin)], lp.upper[: len(origin)], k, self._engine.request)
            lp.load(k)
            if answer.verdict is not Verdict.OPTIMAL or (solution := lp.certified(answer, origin)) is None:
                self._cut_along(f, origin, -np.inf)
                return
            solutions.append(solution)
        self._add(f, solutions, np.array([own.value for own in solutions]))

    def cut_off(self, s: int, outcome: int) -> bool:
        """Cut off an improving ray of a stage's LP. False if it has none; raises Unbounded if the ray is real."""
        lp = self._engine.lp(s)
        cone = lp.program(outcome, np.zeros(lp.stage.incoming)).directions()
        answer = self._engine.solvers.lp.solve(cone, self._request)
        self._request.clock.check()
        if answer.values is None or answer.bound >= -tolerances.DESCENT * max(
            np.abs(cone.cost * answer.values).sum(), 0.1
        ):
            return False
        if not self._cut_exits(lp, answer.values):
            raise Unbounded(lp.stage.labels[outcome])
        return True

    def _cut_exits(self, lp: StageLP, direction: Array) -> bool:
        """Whether a cut was added that makes the direction infeasible or dearer."""
        added = False
        for (f, columns, _), theta in zip(lp.stage.exits, direction[lp.stage.program.columns :], strict=True):
            pool, size = self._engine.pools[f].optimality, np.abs(direction[columns]).max(initial=0.0)
            if size > tolerances.NOISE:
                added |= self._cut_along(f, direction[columns] / size, theta * pool.unit / size)
            elif pool.lower_bound == -np.inf and not len(pool):
                added |= self._cut_along(f, 0 * direction[columns], -np.inf)
        return added

    def _cut_along(self, f: int, direction: Array, rate: float) -> bool:
        """Add a cut, here or further on, unless the future is feasible along the direction and grows at this rate."""
        engine, origin = self._engine, 0 * direction
        solutions, rates, followed = [], [], []
        for s, k in self._graph.outcomes(f):
            lp = engine.lp(s)
            if k == 0 or not _alike(lp):
                while (answer := self._recede(lp, k, direction)).values is None:
                    miss = self._recede(engine.phase_one(s), k, direction)
                    if miss.bound > tolerances.TIGHTEST:
                        engine.exclude(f, s, k, self._certified(engine.phase_one(s), k, miss), origin)
                        return True
                    if not self.cut_off(s, k):
                        raise self._failure(lp, k)
                followed.append((lp, answer.values))
            solutions.append(self._certified(lp, k, answer))
            rates.append(answer.bound * lp.unit)
        weights = self._graph.risk.weights(self._graph.futures[f].probability, np.array(rates))
        if weights @ rates - rate > tolerances.VIOLATION * (weights @ np.abs(rates) + engine.pools[f].optimality.unit):
            self._add(f, solutions, np.array(rates))
            return True
        return any(self._cut_exits(lp, values) for lp, values in followed)

    def _recede(self, lp: StageLP, outcome: int, direction: Array) -> Answer:
        own = lp.program(outcome, direction).relaxed()
        lower, upper = (np.append(direction, homogeneous(side[len(direction) :])) for side in (own.lower, own.upper))
        own = replace(own, row_lower=homogeneous(own.row_lower), row_upper=homogeneous(own.row_upper))
        answer = self._engine.solvers.lp.solve(replace(own, lower=lower, upper=upper), self._request)
        self._request.clock.check()
        return answer if answer.verdict is Verdict.OPTIMAL else Answer(answer.verdict)

    def _certified(self, lp: StageLP, outcome: int, answer: Answer) -> Solution:
        lp.load(outcome)
        # The values are a direction, and no point at which a negligible reduced cost could be charged.
        at_origin = replace(answer, values=np.clip(0.0, lp.lower, lp.upper))
        if (solution := lp.certified(at_origin, np.zeros(lp.stage.incoming))) is None:
            raise self._failure(lp, outcome)
        return solution

    def _add(self, f: int, solutions: list[Solution], ranks: Array) -> None:
        """Add the cut of these solutions at the state 0. The risk weighs them as if they cost their `ranks`."""
        weights = self._graph.risk.weights(self._graph.futures[f].probability, ranks)
        value, slope = weights @ [own.value for own in solutions], weights @ [own.slope for own in solutions]
        origin = (weights, [own.duals for own in solutions]) if self._engine.keep_origins else None
        self._engine.pools[f].optimality.add(float(value), slope, 0 * slope, origin)

    def _failure(self, lp: StageLP, outcome: int) -> NumericalError:
        return NumericalError(
            f"{lp.backend.name} cannot tell whether {lp.stage.labels[outcome]} is bounded. Give its variables bounds."
        )


def _alike(lp: StageLP) -> bool:
    """Whether the outcomes differ in finite sides only, and so have one recession problem."""
    return lp.stage.shares_duals and "entries" not in lp.stage.changes
