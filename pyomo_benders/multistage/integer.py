"""Stages with integer variables: their solutions, and the cuts of Zou, Ahmed and Sun (SDDiP).

For any slope π, the cost at state x is at least  L(π) + π·x,  where L(π) is the least of  cost − π·z  over the stage
with its incoming state z set free. The LP's slope gives the strengthened Benders cut, and the best slope the Lagrangian
cut. At a binary state the cut can always be made to meet the cost. At any other state a gap may remain.

The search is over all slopes, since the cut is to reach a known cost, and a feasibility cut has no LP slope to start
from. `oracles.integer.lagrangian` only has to separate a fractional point, and keeps to the span of its recent slopes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, Request, Verdict
from pyomo_benders.errors import NumericalError
from pyomo_benders.multistage.stage_lp import Solution, StageLP
from pyomo_benders.problem.program import Array, Program

# The most slopes that are tried for one Lagrangian cut, and the share of the remaining gap that each aims to close.
_STEPS, _LEVEL = 12, 0.9
# At a binary state fewer slopes are tried, since the cut is lifted the rest of the way.
_BINARY_STEPS = 3
# So many integer solutions are remembered.
_REMEMBERED = 2000
_GAP = 1e-8


class IntegerStage:
    """Solves one stage with its integers, and improves the cuts of its relaxation `lp`."""

    def __init__(self, lp: StageLP, mip: Backend, request: Request) -> None:
        self._lp, self._mip, self._request = lp, mip, replace(request, rel_gap=_GAP, abs_gap=tolerances.TIGHTEST)
        self._known: dict[tuple[bytes, int], Solution] = {}
        own, width = lp.stage.program, lp.stage.incoming
        self._binary = bool((own.integer & (own.lower >= 0) & (own.upper <= 1))[:width].all())

    def solve(self, state: Array, outcome: int, relaxed: Solution) -> Solution | None:
        """The relaxation's solution with the values, cost and bound of an integer optimum. None if there is none."""
        known = self._known.get(key := (state.tobytes(), outcome))
        if known is None or self._lp.violating(known.values[None])[0]:
            if (known := self._solved(state, outcome, relaxed)) is None:
                return None
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            self._known[key] = known
        return relaxed._replace(values=known.values, cost=known.cost, bound=max(known.bound, relaxed.value))

    def _solved(self, state: Array, outcome: int, relaxed: Solution) -> Solution | None:
        lp, program = self._lp, self._lp.program(outcome, state)
        if np.abs(relaxed.values - np.round(relaxed.values))[program.integer].max() <= tolerances.NOISE:
            return relaxed._replace(values=program.snap(relaxed.values))
        answer = self._solve(program)
        if answer.verdict is Verdict.NO_OPTIMUM:
            return None
        # A binary variable that is 0 only within tolerance can hold a big-M open, so the rest is solved again.
        whole = None if answer.values is None else program.with_integers_at(np.round(answer.values))
        values = None if whole is None else lp.backend.solve(whole, self._request).values
        self._request.clock.check()
        if values is None or answer.verdict is not Verdict.OPTIMAL:
            if not self._request.tight:
                return IntegerStage(lp, self._mip, replace(self._request, tight=True)).solve(state, outcome, relaxed)
            raise NumericalError(f"{self._mip.name} fails on {lp.stage.labels[outcome]}. Make its big-Ms smaller.")
        bound = min(answer.bound, float(program.cost @ values)) * lp.unit + lp.stage.offsets[outcome]
        return relaxed._replace(values=program.snap(values), cost=lp.own_cost(values), bound=max(bound, relaxed.value))

    def exclusion(self, state: Array, outcome: int, relaxed: Solution) -> Solution | None:
        """A feasibility cut for a state at which only the relaxation is feasible. None if none is found.

        That of a binary state excludes it alone. Otherwise it is a Lagrangian cut of the stage without costs.
        """
        if self._binary:
            return relaxed._replace(value=1.0, slope=2 * np.round(state) - 1)
        program = self._lp.program(outcome, None).costless()
        value, slope = self._ascend(program, state, 0 * state, 1.0, _STEPS)
        size = np.abs(slope).max(initial=0.0)
        return (
            relaxed._replace(value=value / size, slope=slope / size)
            if value > tolerances.FEASIBILITY * size > 0
            else None
        )

    def cut(
        self, state: Array, outcome: int, value: float, slope: Array, cost: float, best: bool
    ) -> tuple[float, Array]:
        """Improve the relaxation's cut, given as its value and slope at a state where the stage's bound is `cost`.

        The result is the strengthened cut, or with `best` the Lagrangian cut.
        """
        lp, offset = self._lp, self._lp.stage.offsets[outcome]
        if cost - value <= _GAP * abs(cost):
            return value, slope
        program, steps = lp.program(outcome, None), 1 if not best else _BINARY_STEPS if self._binary else _STEPS
        found, steeper = self._ascend(program, state, slope / lp.unit, (cost - offset) / lp.unit, steps)
        if found * lp.unit + offset > value:
            value, slope = found * lp.unit + offset, steeper * lp.unit
        if best and self._binary and cost > value:  # this lifts the cut at the state, and at no other binary one
            return cost, slope + (cost - value) * (2 * np.round(state) - 1)
        return value, slope

    def _ascend(self, program: Program, state: Array, slope: Array, most: float, steps: int) -> tuple[float, Array]:
        """The level method on  L(π) + π·state,  which is concave in π. It starts from the slope and aims at `most`."""
        width, best, first = len(state), (-np.inf, slope), slope
        costs, moves = list[float](), list[Array]()
        for step in range(steps):
            answer = self._solve(replace(program, cost=program.cost - np.pad(slope, (0, program.columns - width))))
            if answer.verdict is not Verdict.OPTIMAL or answer.values is None:
                break
            best = max(best, (answer.bound + slope @ state, slope), key=lambda pair: pair[0])
            costs.append(float(program.cost @ answer.values))
            moves.append(state - answer.values[:width])
            if step + 1 == steps:
                break
            # No slope reaches more than  cost + π·move  for any point met.
            planes = np.array(costs) + np.array(moves) @ first, np.array(moves)
            most = min(most, self._highest(*planes, most))
            if most - best[0] <= 100 * _GAP * (abs(most) + 1):
                break
            if (change := self._nearest(*planes, best[0] + _LEVEL * (most - best[0]))) is None:
                break
            slope = first + change
        return best

    def _highest(self, heights: Array, moves: Array, most: float) -> float:
        """The most, up to a limit, that all of  height + move·d  reach for some d."""
        matrix, free = np.column_stack([moves, -np.ones(len(moves))]), np.full(moves.shape[1] + 1, np.inf)
        values = self._small_lp(np.append(0 * moves[0], -1.0), matrix, -heights, -free, np.append(free[1:], most))
        return most if values is None else values[-1]

    def _nearest(self, heights: Array, moves: Array, level: float) -> Array | None:
        """The least d, in the ℓ1 norm, with which all of  height + move·d  reach the level."""
        ones = np.ones(2 * moves.shape[1])
        values = self._small_lp(ones, np.hstack([moves, -moves]), level - heights, 0 * ones, np.inf * ones)
        return None if values is None else np.subtract(*np.split(values, 2))

    def _small_lp(self, cost: Array, matrix: Array, sides: Array, lower: Array, upper: Array) -> Array | None:
        matrix = np.where(np.abs(matrix) > tolerances.TIGHTEST, matrix, 0.0)
        rows = sparse.csr_array(matrix), sides, np.full(len(sides), np.inf)
        return self._lp.backend.solve(
            Program(cost, *rows, lower, upper, np.zeros(len(cost), bool)), self._request
        ).values

    def _solve(self, program: Program) -> Answer:
        self._lp.solves += 1
        answer = self._mip.solve(program, self._request)
        self._request.clock.check()
        return answer
