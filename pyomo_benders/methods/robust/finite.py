"""Search a finite support for the scenarios that the worst case would use, solving as few as possible.

A scenario matters only if its cost exceeds its bar, the least over the samples n of  γ[n] + α·distance[n].  It is open
while it is unsolved and no ceiling on its cost, from a monotone or a concave component, rules that out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.errors import ModelError
from pyomo_benders.methods.robust.distances import table
from pyomo_benders.methods.robust.supports import Grid, shown
from pyomo_benders.methods.robust.transport import tolls
from pyomo_benders.methods.robust.visit import Ball, Visit, typical
from pyomo_benders.problem.program import Array

# The most scenarios that are solved before the bars are raised again.
_WAVE = 512


def fibonacci(count: int, height: Callable[[int], float]) -> Generator[list[int], None, int]:
    """Find the peak of a concave sequence. It yields the positions whose height it is about to ask for."""
    small, large = 1, 1
    while small + large < count + 1:
        small, large = large, small + large
    start = -1  # the peak is strictly between start and start + small + large
    while large > small:
        left, right = start + small, start + large
        if right < count:
            yield [left, right]
            if height(left) < height(right):
                start = left
        small, large = large - small, small
    yield [start + 1]
    return start + 1


def _drop_dominated(distances: Array, grid: Grid) -> None:
    """Forbid each move to a scenario whose next along a monotone component costs no less and is no farther."""
    dominated = np.zeros((len(distances), *grid.shape), bool)
    for axis in grid.monotone:
        along = np.moveaxis(distances.reshape(dominated.shape), axis + 1, 0)
        np.moveaxis(dominated, axis + 1, 0)[:-1] |= (along[1:] <= along[:-1]) & (along[:-1] > 0)
    distances[dominated.reshape(distances.shape)] = np.inf


class FiniteSearch:
    """With `trusting`, concavity is taken as true. Otherwise it only guides, and a proof does without it."""

    def __init__(
        self, grid: Grid, samples: list[int], weights: Array, radius: float, distance: Any, trusting: bool
    ) -> None:
        self._grid, self._trusting = grid, trusting
        self._distances = distances = table(grid, samples, distance)
        _drop_dominated(distances, grid)
        if not radius:
            distances[distances > 0] = np.inf
        radius = min(radius, float(distances[np.isfinite(distances)].max()))
        self.ball = Ball(samples, weights, radius, lambda scenarios: distances[:, scenarios], typical(distances))
        # Scenarios are of one family if they differ only in monotone components, and of one line if in the concave.
        self._family = self._numbered_without(grid.monotone)
        self._line = self._numbered_without([] if grid.concave is None else [grid.concave])

    def _numbered_without(self, axes: Sequence[int]) -> Array:
        shape = [1 if axis in axes else length for axis, length in enumerate(self._grid.shape)]
        return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), self._grid.shape).ravel()

    def describe(self) -> str:
        dropped = int(np.isinf(self._distances).all(axis=0).sum())
        way = "enumeration" if self._grid.concave is None else "Fibonacci search"
        return f"Support: {len(self._grid):,} scenarios, of which no sample moves to {dropped:,}. Search: {way}."

    def search(self, visit: Visit) -> None:
        if self._grid.concave is None:
            self.prove(visit)
            return
        before = -math.inf
        while not visit.infeasible and visit.worst.expectation > before + visit.noise:
            before = visit.worst.expectation
            self._climb(visit)

    def prove(self, visit: Visit) -> None:
        """The exact pass: solve open scenarios, in each family from the top down, until none is left."""
        while not visit.infeasible:
            ceilings = self._ceilings(visit, concave=self._trusting)
            bars, _ = self._bars(visit)
            candidates = self._open(visit, ceilings, bars)
            if not len(candidates):
                reached = np.isfinite(bars)
                visit.ceiling = visit.worst.expectation + max(0.0, float((ceilings[reached] - bars[reached]).max()))
                return
            visit.evaluate(self._tops(candidates)[:_WAVE].tolist())

    def _climb(self, visit: Visit) -> None:
        """A Fibonacci search on each stretch of a line whose bars are set by one sample, all side by side."""
        searches: dict[int, tuple[Array, Generator[list[int], None, int]]] = {}
        done: set[tuple[int, int]] = set()
        while not visit.infeasible:
            ceilings = self._ceilings(visit, concave=True)
            bars, owners = self._bars(visit)
            candidates = self._open(visit, ceilings, bars)
            unsolved = self._tops(candidates[np.isinf(ceilings[candidates])]) if self._grid.monotone else candidates[:0]
            if len(unsolved):  # one solve may close a whole family
                visit.evaluate(unsolved[:_WAVE].tolist())
                continue
            still_open = np.zeros(len(bars), bool)
            still_open[candidates] = True
            searches = {family: own for family, own in searches.items() if still_open[own[0]].any()}
            stretches = self._line[candidates] * len(self._distances) + owners[candidates]
            finished = [line * len(self._distances) + owner for line, owner in done]
            waiting = candidates[~np.isin(stretches, finished) & ~np.isin(self._family[candidates], list(searches))]
            for top in self._tops(waiting)[:_WAVE].tolist():
                stretch = candidates[stretches == self._line[top] * len(self._distances) + owners[top]]
                done.add((self._line[top], owners[top]))
                searches[self._family[top]] = stretch, self._search_along(stretch, bars[stretch], visit)
            if not searches:
                return
            wave = []
            for family, (stretch, search) in list(searches.items()):
                wanted = next(search, None)
                if wanted is None:
                    del searches[family]
                wave += stretch[wanted or []].tolist()
            visit.evaluate(wave)

    @staticmethod
    def _search_along(stretch: Array, bars: Array, visit: Visit) -> Generator[list[int], None, int]:
        return fibonacci(len(stretch), lambda k: visit.costs[int(stretch[k])] - bars[k])

    def _bars(self, visit: Visit) -> tuple[Array, Array]:
        """Each scenario's bar, and the sample that sets it."""
        bars = visit.worst.levels[:, None] + tolls(visit.worst.price, self._distances)
        return bars.min(axis=0), bars.argmin(axis=0)

    def _open(self, visit: Visit, ceilings: Array, bars: Array) -> Array:
        still_open = ceilings > bars + visit.noise
        still_open[list(visit.costs)] = False
        return np.flatnonzero(still_open)

    def _tops(self, scenarios: Array) -> Array:
        """The last of each family, which no other of the scenarios lies above."""
        backwards = scenarios[::-1]
        return backwards[np.unique(self._family[backwards], return_index=True)[1]]

    def _ceilings(self, visit: Visit, concave: bool) -> Array:
        grid, solved = self._grid, list(visit.costs)
        costs, floors = np.full(len(grid), np.inf), np.full(len(grid), -np.inf)
        costs[solved], floors[solved] = list(visit.costs.values()), list(visit.bounds.values())
        ceilings = self._downwards(costs)
        self._refuse_excess(floors, ceilings, "monotone", "at a point above it")
        if concave and grid.concave is not None:
            ceilings = self._downwards(np.minimum(ceilings, self._beyond_chords(costs, floors, grid.concave)))
            if self._trusting:
                self._refuse_excess(floors, ceilings, "concave", "that its neighbours allow")
            ceilings[solved] = costs[solved]
        return ceilings

    def _downwards(self, ceilings: Array) -> Array:
        ceilings = ceilings.reshape(self._grid.shape)
        for axis in self._grid.monotone:
            ceilings = np.flip(np.minimum.accumulate(np.flip(ceilings, axis), axis), axis)
        return ceilings.flatten()

    def _beyond_chords(self, costs: Array, floors: Array, axis: int) -> Array:
        """A concave function lies below each of its chords, outside the chord's ends."""
        places = np.array(self._grid.components[axis], float)
        indices = np.moveaxis(np.arange(len(costs)).reshape(self._grid.shape), axis, -1).reshape(-1, len(places))
        ceilings, steps = np.full(len(costs), np.inf), np.arange(len(places))
        for lines, at in ((indices, places), (indices[:, ::-1], places[::-1])):
            latest = np.maximum.accumulate(np.where(np.isfinite(costs[lines]), steps, -1), axis=1)
            near = np.column_stack([np.full(len(lines), -1), latest[:, :-1]])
            far = np.take_along_axis(near, np.maximum(near, 0), axis=1)
            line, step = np.nonzero(far >= 0)
            near, far = near[line, step], far[line, step]
            slope = (costs[lines[line, near]] - floors[lines[line, far]]) / (at[near] - at[far])
            own = lines[line, step]
            ceilings[own] = np.minimum(ceilings[own], costs[lines[line, near]] + slope * (at[step] - at[near]))
        return ceilings

    def _refuse_excess(self, floors: Array, ceilings: Array, claim: str, whose: str) -> None:
        room = 10 * tolerances.FEASIBILITY * np.abs(floors[np.isfinite(floors)]).max(initial=0.0)
        for scenario in np.flatnonzero(floors > ceilings + room + tolerances.ABSOLUTE_GAP)[:1].tolist():
            raise ModelError(
                f"The Grid is declared {claim}, but the recourse for ξ = {shown(self._grid[scenario])} costs "
                f"{floors[scenario]:.8g}, more than the {ceilings[scenario]:.8g} {whose}. Correct the order of the "
                f"component's values, or leave out {claim}."
            )
