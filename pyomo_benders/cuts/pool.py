"""The cuts found so far, which spare a subproblem solve whenever one of them cuts a point off."""

from __future__ import annotations

import numpy as np

from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts, least_theta, left_sides
from pyomo_benders.problem.program import Array, rank_within

# Beyond this many coefficients, scanning the pool costs about as much as a subproblem.
_CAPACITY = 1_000_000


class Pool:
    """When full, it purges the half of its cuts that was of use longest ago. A purged cut can be found again."""

    def __init__(self, columns: int, capacity: int = _CAPACITY) -> None:
        self._capacity = capacity
        # Few batches of doubling size: adding stays cheap, and so does a scan.
        self._batches = [Cuts.none(columns)]
        self._last_used = np.zeros(0, int)
        self._scans = 0

    def __len__(self) -> int:
        return len(self._last_used)

    @property
    def entries(self) -> int:
        return sum(batch.slope.nnz + len(batch) for batch in self._batches)

    @property
    def cuts(self) -> Cuts:
        self._batches = [Cuts.join(self._batches)]
        return self._batches[0]

    def add(self, cuts: Cuts) -> None:
        if self.entries > self._capacity:
            self.keep(np.sort(np.argsort(self._last_used, kind="stable")[len(self) // 2 :]))
        self._batches.append(cuts)
        self._last_used = np.append(self._last_used, np.full(len(cuts), self._scans))
        while len(self._batches) > 1 and len(self._batches[-2]) <= 8 * len(self._batches[-1]):
            self._batches[-2:] = [Cuts.join(self._batches[-2:])]

    def keep(self, kept: Array) -> None:
        """Drop all but the cuts at these positions."""
        self._batches, self._last_used = [self.cuts.take(kept)], self._last_used[kept]

    def _scan(self, points: Array) -> tuple[Array, Array]:
        """Each cut's group, and its value at a point, or a row of values at each row of points."""
        self._scans += 1
        groups = np.concatenate([batch.group for batch in self._batches])
        return groups, np.concatenate([batch.constant + (batch.slope @ points.T).T for batch in self._batches], -1)

    def estimates(self, points: Array, theta_lower: Array, room: float) -> Array:
        """The least total cost that the cuts allow at each row of points; inf if one is violated by over `room`."""
        group, values = self._scan(points)
        infeasible = values[:, group == FEASIBILITY_CUT].max(axis=1, initial=0.0) > room
        return np.array(
            [
                np.inf if no else least_theta(group, own, theta_lower).sum()
                for no, own in zip(infeasible, values, strict=True)
            ]
        )

    def tightest(self, points: Array, each: int, feasibility_cuts: int = 50) -> Cuts:
        """For each row of points, so many of each group's cuts, and of the feasibility cuts, that are highest there."""
        group, values = self._scan(points)
        kept = np.zeros(len(group), bool)
        for value in values:
            order = np.lexsort((-value, group))
            kept[order[rank_within(group[order]) < np.where(group[order] >= 0, each, feasibility_cuts)]] = True
        return self.cuts.where(kept)

    def most_violated(self, point: Array, theta: Array, feasibility_cuts: int = 20) -> Cuts:
        """Each group's most violated cut, and the most violated feasibility cuts."""
        group, value = self._scan(point)
        violation = value - left_sides(theta)[group]
        chosen = np.flatnonzero(violation > 0)
        chosen = chosen[np.lexsort((-violation[chosen], group[chosen]))]
        chosen = chosen[rank_within(group[chosen]) < np.where(group[chosen] == FEASIBILITY_CUT, feasibility_cuts, 1)]
        self._last_used[chosen] = self._scans
        found, start = [Cuts.none(len(point))], 0
        for batch in self._batches:
            own = chosen[(chosen >= start) & (chosen < start + len(batch))]
            if len(own):
                found.append(batch.take(own - start))
            start += len(batch)
        return Cuts.join(found)
