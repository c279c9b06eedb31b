"""Benders cuts, and the groups of subproblems whose costs they bound."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from pyomo_benders.problem.program import Array, Program, rank_within, stack_rows
from pyomo_benders.problem.rows import from_rows, take_rows, with_width

FEASIBILITY_CUT, JOINT_CUT = -1, -2


def left_sides(theta: Array) -> Array:
    """What a cut bounds, if indexed by its group."""
    return np.concatenate([theta, [theta.sum(), 0.0]])


def least_theta(group: Array, values: Array, theta_lower: Array) -> Array:
    """A θ of the least sum that meets its lower bounds, and the optimality cuts that have these values."""
    least = left_sides(theta_lower)
    np.maximum.at(least, group, values)
    theta = least[:JOINT_CUT]
    if least[JOINT_CUT] > theta.sum():
        theta += (least[JOINT_CUT] - theta.sum()) / len(theta)
    return theta


@dataclass(frozen=True)
class Cuts:
    """A batch of cuts, in any order. Cut i reads  θ[group[i]] ≥ constant[i] + slope[i]·x,  with 0 for θ if its group
    is FEASIBILITY_CUT, and with the sum of all θ if it is JOINT_CUT.

    A cut holds wherever x is within the master's bounds, is integral where it must be, and meets the rows by which
    binaries allow a capacity (`switches.allowed_by`). One that is marked in `conditional` was made after variables
    were fixed or big-Ms were tightened, and rests on the master's costs and all its rows as well.

    `multipliers`, kept on request, has each cut's weights on the subproblems' rows. Columns beyond those rows are the
    oracle's own, and `Oracle.row_multipliers` turns them into weights on the rows.
    """

    group: Array
    constant: Array
    slope: sparse.csr_array
    multipliers: sparse.csr_array | None = None
    conditional: Array | None = None

    def __len__(self) -> int:
        return len(self.group)

    @staticmethod
    @lru_cache
    def none(columns: int) -> Cuts:
        return Cuts(np.zeros(0, int), np.zeros(0), sparse.csr_array((0, columns)))

    @staticmethod
    def join(batches: Sequence[Cuts]) -> Cuts:
        """One batch of them all. Beside cuts with multipliers, a cut without any gets an empty row of them."""
        filled = [batch for batch in batches if len(batch)]
        if len(filled) <= 1:
            return (filled or batches)[0]
        multipliers = conditional = None
        if widths := [batch.multipliers.shape[1] for batch in filled if batch.multipliers is not None]:
            multipliers = stack_rows([batch._multipliers(max(widths)) for batch in filled])
        if any(batch.conditional is not None for batch in filled):
            conditional = np.concatenate([batch.are_conditional for batch in filled])
        return Cuts(
            np.concatenate([batch.group for batch in filled]),
            np.concatenate([batch.constant for batch in filled]),
            stack_rows([batch.slope for batch in filled]),
            multipliers,
            conditional,
        )

    @staticmethod
    def join_without_multipliers(batches: Sequence[Cuts]) -> Cuts:
        """For batches whose multipliers are on different rows."""
        return Cuts.join([replace(batch, multipliers=None) for batch in batches])

    def _multipliers(self, width: int) -> sparse.csr_array:
        own = self.multipliers
        return sparse.csr_array((len(self), width)) if own is None else with_width(own, width)

    @property
    def are_conditional(self) -> Array:
        return np.zeros(len(self), bool) if self.conditional is None else self.conditional

    def take(self, chosen: Array) -> Cuts:
        """The cuts at the given positions."""
        if len(chosen) == len(self) and np.array_equal(chosen, np.arange(len(self))):
            return self
        if not len(chosen):
            return Cuts.none(self.slope.shape[1])
        return Cuts(
            self.group[chosen],
            self.constant[chosen],
            take_rows(self.slope, chosen),
            None if self.multipliers is None else take_rows(self.multipliers, chosen),
            None if self.conditional is None else self.conditional[chosen],
        )

    def where(self, mask: Array) -> Cuts:
        return self.take(np.flatnonzero(mask))

    def feasibility(self) -> Cuts:
        return self.where(self.group == FEASIBILITY_CUT)

    def optimality(self) -> Cuts:
        return self.where(self.group != FEASIBILITY_CUT)

    def relabelled(self, group: int) -> Cuts:
        return replace(self, group=np.full(len(self), group))

    def as_joint(self) -> Cuts:
        """With each optimality cut read as one on the sum of all θ."""
        return replace(self, group=np.where(self.group == FEASIBILITY_CUT, FEASIBILITY_CUT, JOINT_CUT))

    def combine(self, weights: Array, target: Array, group: Array) -> Cuts:
        """Add each cut, times its weight, into the new cut numbered `target`; `group` is for the new cuts."""
        order = np.argsort(target, kind="stable")
        starts = np.searchsorted(target[order], np.arange(len(group) + 1))
        return self._product(from_rows(weights[order], order, starts, len(self)), group)

    def _product(self, sums: sparse.csr_array, group: Array) -> Cuts:
        multipliers = None if self.multipliers is None else sums @ self.multipliers
        conditional = None if self.conditional is None else sums @ (1.0 * self.conditional) > 0
        return Cuts(group, sums @ self.constant, sums @ self.slope, multipliers, conditional)

    def summed(self, new_group: Array) -> Cuts:
        """The cuts for coarser groups, where what was group g is part of `new_group[g]`.

        Any sum of one cut for each part of a new group is valid. The k-th sum takes each part's k-th cut, or its
        last if it has fewer, so cuts that were made together are added together. A new group gets no cut if one of its
        parts has none. Joint cuts and feasibility cuts stay as they are.
        """
        own = np.flatnonzero(self.group >= 0)
        own = own[np.argsort(self.group[own], kind="stable")]
        counts = np.bincount(self.group[own], minlength=len(new_group))
        sums = np.zeros(int(new_group.max(initial=-1)) + 1, int)
        np.maximum.at(sums, new_group, counts)
        sums[new_group[counts == 0]] = 0
        part = np.repeat(np.arange(len(new_group)), sums[new_group])
        rank = rank_within(part)
        term = own[(np.cumsum(counts) - counts)[part] + np.minimum(rank, counts[part] - 1)]
        keys, target = np.unique(rank * len(sums) + new_group[part], return_inverse=True)
        matrix = sparse.csr_array((np.ones(len(term)), (target, term)), shape=(len(keys), len(self)))
        joined = Cuts.join([self._product(matrix, keys % max(len(sums), 1)), self.where(self.group < 0)])
        return joined.where(np.isfinite(joined.constant))

    def restricting(self, master: Program) -> Program:
        """The master with the feasibility cuts among these as further rows."""
        limits = self.feasibility()
        return master.with_rows(-limits.slope, limits.constant, limits.constant + np.inf)

    def at(self, point: Array) -> Array:
        return self.constant + self.slope @ point

    def violation(self, point: Array, theta: Array) -> Array:
        return self.at(point) - left_sides(theta)[self.group]


@dataclass(frozen=True)
class Aggregation:
    """What the master's `count` variables θ stand for.

    Each is the total cost of a group of consecutive subproblems, and subproblem k is in `group[k]`. If they are
    `by_commodity`, the subproblems are one group, and each θ is the cost of some of their pieces. Which those are can
    depend on the master's bounds, so `pieces` is a checksum of each column's θ. Older checkpoints have none.
    """

    group: Array
    count: int
    by_commodity: bool = False
    pieces: int | None = None

    @staticmethod
    def of(group: Array) -> Aggregation:
        return Aggregation(group, int(group.max(initial=-1)) + 1)

    def same_as(self, other: Aggregation) -> bool:
        alike = (self.count, self.by_commodity) == (other.count, other.by_commodity)
        alike = alike and (self.pieces is None or other.pieces in (None, self.pieces))
        return alike and np.array_equal(self.group, other.group)

    def totals(self, batches: Sequence[Cuts]) -> Cuts:
        """One cut for each group, without multipliers, from batches that hold one for each subproblem in turn."""
        cuts = Cuts.join_without_multipliers(batches)
        return cuts.combine(np.ones(len(cuts)), self.group, np.arange(self.count))

    def adopt(self, cuts: Cuts, source: Aggregation) -> Cuts:
        """Cuts that were made for the θ of `source`, as cuts for these.

        They are summed by group where each of the source's groups lies within one of these, and else into joint cuts.
        """
        if self.same_as(source):
            return cuts.where(np.isfinite(cuts.constant))
        if not (self.by_commodity or source.by_commodity):
            new_group = np.zeros(source.count, int)
            new_group[source.group] = self.group
            if np.array_equal(new_group[source.group], self.group):
                return cuts.summed(new_group)
        total, label = cuts.summed(np.zeros(source.count, int)), JOINT_CUT if self.count > 1 else 0
        return replace(total, group=np.where(total.group == FEASIBILITY_CUT, FEASIBILITY_CUT, label))
