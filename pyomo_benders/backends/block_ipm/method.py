"""Mehrotra's predictor-corrector method on a block-angular LP.

The linear algebra is that of Castro, Nasini and Saldanha-da-Gama, "A cutting-plane approach for large-scale
capacitated multi-period facility location using a specialized interior-point method", section 3.1.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Verdict
from pyomo_benders.backends.block_ipm.normal import Mapper, Schur
from pyomo_benders.backends.block_ipm.shard import Reading, Shard
from pyomo_benders.backends.block_ipm.standard import StandardForm
from pyomo_benders.backends.block_ipm.structure import Structure
from pyomo_benders.backends.clock import Clock
from pyomo_benders.executor import Executor
from pyomo_benders.problem.program import Array, Program

_MOST_ITERATIONS = 300
# The method gives up after this many iterations without progress, and after the second number once it is all but done.
_PATIENCE, _LAST_PATIENCE = 20, 3
# It aims at a tenth of the engine's smallest gap, and settles for this many times that if rounding error stops it.
_GAP, _SETTLES_FOR = tolerances.SMALLEST_GAP / 10, 1000
_REFINEMENTS, _CLEAN, _HOLD = 6, 1e-3, 1e-3


@dataclass(frozen=True)
class Goal:
    """When to stop early: once the values and duals are feasible, and their gap is within either of these.

    Without `feasible`, the values may still miss their rows, by as much as the gap is worth.
    """

    absolute: float = 0.0
    relative: float = 0.0
    feasible: bool = True


def solve_blocks(
    program: Program, structure: Structure, clock: Clock, goal: Goal, threads: int = 1, schur: str = "auto"
) -> Answer:
    """OPTIMAL means that the goal is met, and NO_OPTIMUM that the duals prove the LP infeasible.

    An unbounded LP is left UNFINISHED. The bound is that of the duals, not the cost of the values.
    """
    form = StandardForm(program, structure)
    if form.infeasible:
        return Answer(Verdict.NO_OPTIMUM)
    parts = form.parts(threads)
    with closing(Executor(min(threads, len(parts)))) as executor:
        shards = executor.map(lambda part: Shard(part, form.room), parts)
        return _Path(form, shards, executor.map, schur).follow(goal, clock)


class _Path:
    def __init__(self, form: StandardForm, shards: list[Shard], mapper: Mapper, schur: str) -> None:
        self._form, self._shards, self._map = form, shards, mapper
        self._schur = Schur([shard.blocks for shard in shards], len(form.linking_side), schur, mapper)
        self._pairs = max(1, sum(len(shard.part.cost) + len(shard.part.upper) for shard in shards))
        self._reach = 1 + sum(np.abs(shard.part.side).sum() for shard in shards) + np.abs(form.linking_side).sum()

    def _each(self, work: Callable[..., Any], *arguments: Any) -> list[Any]:
        def guarded(shard: Shard) -> Any:
            with np.errstate(over="raise", invalid="raise", divide="raise"):  # a thread has its own error state
                return work(shard, *arguments)

        return list(self._map(guarded, self._shards))

    def follow(self, goal: Goal, clock: Clock) -> Answer:
        best, kept, lowest, idle, iteration = np.inf, None, np.inf, 0, 0
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                readings = self._start()
                while True:
                    self._take(readings)
                    if self._proves_infeasibility():
                        return Answer(Verdict.NO_OPTIMUM)
                    error = self._error(goal)
                    if error < best:
                        best, kept = error, self._point()
                    merit = max(self._infeasibility, self._complementarity / _GAP) if best > _SETTLES_FOR else error
                    lowest, idle = (merit, 0) if merit < 0.9 * lowest else (lowest, idle + 1)
                    patience = _PATIENCE if best > _SETTLES_FOR else _LAST_PATIENCE
                    if best <= 1 or idle >= patience or iteration >= _MOST_ITERATIONS or not clock.remaining:
                        break
                    readings, iteration = self._iterate(), iteration + 1
        except FloatingPointError:
            pass  # the best point so far may do
        detail = f"{iteration} iterations, {self._schur.steps} conjugate-gradient steps"
        if kept is None or best > _SETTLES_FOR:
            return Answer(Verdict.UNFINISHED, detail=f"no convergence in {detail}")
        values, own, linking, bound = kept
        form, parts = self._form, [shard.part for shard in self._shards]
        duals = form.duals(parts, own, linking)
        return Answer(
            Verdict.OPTIMAL, form.values(parts, values), bound * form.unit + form.offset, duals, detail=detail
        )

    def _start(self) -> list[Reading]:
        sides = self._each(Shard.begin)
        self._schur.factor()
        sides = self._each(Shard.fit_values, self._schur.solve(sum(sides, self._form.linking_side)))
        sizes = np.sum(self._each(Shard.fit_duals, self._schur.solve(np.sum(sides, axis=0))), axis=0) / self._pairs
        self._each(Shard.move_inside, sizes[0] or 1.0, max(sizes[1], 1.0))
        return self._each(Shard.read)

    def _take(self, readings: list[Reading]) -> None:
        form, first = self._form, self._shards[0]
        self._linking = first.duals[len(first.own_duals) :]
        self._residual = form.linking_side - sum(reading.activity for reading in readings)
        sums = np.sum([reading.sums for reading in readings], axis=0)
        self._cost, self._terms, self._bound, self._worth, self._complementarity, self._gain = sums
        self._infeasibility, self._dual_infeasibility, self._leak = np.max([r.maxima for r in readings], axis=0)
        sides = form.linking_side @ self._linking
        self._bound, self._gain = self._bound + sides, self._gain + sides
        self._worth += np.abs(self._residual) @ np.abs(self._linking)
        self._infeasibility = max(self._infeasibility, (np.abs(self._residual) / form.linking_room).max(initial=0.0))

    def _error(self, goal: Goal) -> float:
        """At most 1 if the goal is met. Only what rounding error may prevent is allowed `_SETTLES_FOR` times more."""
        form = self._form
        asked = max(goal.absolute / form.unit, goal.relative * abs(self._cost + form.offset / form.unit))
        gap = abs(self._cost - self._bound) + self._worth
        errors = [0.0 if gap <= asked else gap / (_GAP * (self._terms + 1)), self._dual_infeasibility / _GAP]
        if goal.feasible and self._infeasibility > 1:
            errors.append(self._infeasibility * _SETTLES_FOR / 5)
        return float(max(errors))

    def _proves_infeasibility(self) -> bool:
        """Whether the duals, as a ray, show that any feasible point is absurdly far away."""
        largest = max(np.abs(shard.duals).max(initial=0.0) for shard in self._shards)
        return bool(self._gain > self._reach * max(self._leak * 1e9, largest * tolerances.NOISE))

    def _point(self) -> tuple[list[Array], list[Array], Array, float]:
        shards = self._shards
        return [shard.values for shard in shards], [shard.own_duals for shard in shards], self._linking, self._bound

    def _iterate(self) -> list[Reading]:
        sides = self._each(Shard.predict)
        self._schur.factor()
        linking = self._schur.solve(sum(sides, self._residual))
        primal, dual, products = self._lengths(self._each(lambda shard: shard.extend(linking) or shard.finish()), 1.0)
        reached = self._complementarity + products @ [primal, dual, primal * dual]
        centering = min(1.0, max(reached, 0.0) / self._complementarity) ** 3
        # The second-order term is that of a full step. After a short one it misleads.
        share = min(1.0, 10 * min(primal, dual))
        # Complementarity must not vanish long before the residuals do, or the steps could no longer remove those.
        target = max(centering * self._complementarity, min(self._complementarity, self._worth) * _HOLD)
        sides = self._each(Shard.correct, target / self._pairs, share)
        self._refine(self._schur.solve(sum(sides, self._residual)))
        primal, dual, _ = self._lengths(self._each(Shard.finish), max(0.9, 1 - max(centering, 1e-3)))
        return self._each(Shard.step, primal, dual)

    def _refine(self, linking: Array) -> None:
        """Extend the direction, and remove what rounding error leaves of its rows by conjugate gradients.

        The Schur complement is a small difference of huge terms where the linking rows have no room to spare.
        """
        checks, last = self._each(lambda shard: shard.extend(linking) or shard.check()), np.inf
        for _ in range(_REFINEMENTS):
            sides, missed, worst = zip(*checks, strict=True)
            off = np.abs(sum(missed, self._residual)) / self._form.linking_room
            if max(*worst, off.max(initial=0.0)) <= max(_CLEAN, self._infeasibility / 1000):
                return
            linking = self._schur.solve(sum(sides, self._residual))
            product = sum(self._each(Shard.propose, linking), self._residual @ linking)
            square = sum(self._each(Shard.conjugate, product / last))
            if not (product > 0 and square > 0):
                return
            checks = self._each(lambda shard, length: shard.advance(length) or shard.check(), product / square)
            last = product

    @staticmethod
    def _lengths(found: list[Array], share: float) -> tuple[float, float, Array]:
        """The primal and dual steps that go this share of the way to the boundary."""
        primal, dual = share / np.maximum(np.max(found, axis=0)[:2], share)
        return primal, dual, np.sum(found, axis=0)[2:]
