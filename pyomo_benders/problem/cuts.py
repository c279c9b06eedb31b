"""A batch of Benders cuts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from pyomo_benders.problem.program import Array, stack_rows
from pyomo_benders.problem.rows import from_rows, take_rows

FEASIBILITY_CUT, JOINT_CUT = -1, -2


def left_sides(theta: Array) -> Array:
    """What a cut bounds, if indexed by its group."""
    return np.concatenate([theta, [theta.sum(), 0.0]])


def least_theta(group: Array, values: Array, floors: Array) -> Array:
    """A θ of the least sum that meets the floors, and optimality cuts with these values."""
    least = left_sides(floors)
    np.maximum.at(least, group, values)
    theta = least[:JOINT_CUT]
    if least[JOINT_CUT] > theta.sum():
        theta += (least[JOINT_CUT] - theta.sum()) / len(theta)
    return theta


@dataclass(frozen=True)
class Cuts:
    """Cut i reads  θ[group[i]] ≥ constant[i] + slope[i]·x,  with 0 for θ if its group is FEASIBILITY_CUT,
    and with the sum of all θ if it is JOINT_CUT.

    `multipliers`, kept when the model's duals are wanted, holds the weights of the subproblems' rows in each cut.
    """

    group: Array
    constant: Array
    slope: sparse.csr_array
    multipliers: sparse.csr_array | None = None

    def __len__(self) -> int:
        return len(self.group)

    @staticmethod
    @lru_cache
    def none(columns: int) -> Cuts:
        return Cuts(np.zeros(0, int), np.zeros(0), sparse.csr_array((0, columns)))

    @staticmethod
    def join(batches: Sequence[Cuts]) -> Cuts:
        filled = [batch for batch in batches if len(batch)]
        if len(filled) <= 1:
            return (filled or batches)[0]
        multipliers = [batch.multipliers for batch in filled if batch.multipliers is not None]
        return Cuts(
            np.concatenate([batch.group for batch in filled]),
            np.concatenate([batch.constant for batch in filled]),
            stack_rows([batch.slope for batch in filled]),
            stack_rows(multipliers) if len(multipliers) == len(filled) else None,
        )

    def take(self, chosen: Array) -> Cuts:
        """The cuts at the given positions."""
        if len(chosen) == len(self) and np.array_equal(chosen, np.arange(len(self))):
            return self
        if not len(chosen):
            return Cuts.none(self.slope.shape[1])
        multipliers = None if self.multipliers is None else take_rows(self.multipliers, chosen)
        return Cuts(self.group[chosen], self.constant[chosen], take_rows(self.slope, chosen), multipliers)

    def combine(self, weights: Array, target: Array, group: Array) -> Cuts:
        """Add each cut, times its weight, into the new cut numbered `target`; `group` is for the new cuts."""
        order = np.argsort(target, kind="stable")
        sums = from_rows(weights[order], order, np.searchsorted(target[order], np.arange(len(group) + 1)), len(self))
        multipliers = None if self.multipliers is None else sums @ self.multipliers
        return Cuts(group, sums @ self.constant, sums @ self.slope, multipliers)

    def feasibility(self) -> Cuts:
        return self.take(np.flatnonzero(self.group == FEASIBILITY_CUT))

    def merged(self, new_group: Array) -> Cuts:
        """With the optimality cuts, which come in runs of one for each group, summed into coarser groups."""
        optimality, groups = self.take(np.flatnonzero(self.group != FEASIBILITY_CUT)), int(new_group.max()) + 1
        runs = len(optimality) // len(new_group)
        target = np.repeat(np.arange(runs), len(new_group)) * groups + new_group[optimality.group]
        summed = optimality.combine(np.ones(len(optimality)), target, np.tile(np.arange(groups), runs))
        joined = Cuts.join([summed, self.feasibility()])
        return joined.take(np.flatnonzero(np.isfinite(joined.constant)))

    def at(self, point: Array) -> Array:
        return self.constant + self.slope @ point

    def violation(self, point: Array, theta: Array) -> Array:
        return self.at(point) - left_sides(theta)[self.group]
