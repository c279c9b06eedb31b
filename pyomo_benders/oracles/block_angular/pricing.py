"""What prices on the linking rows are worth to the blocks of a batch.

With reduced costs r = cost − Σ price·weight, any number λ for a block bounds its share of the Lagrangian by

    size·(λ + Σ min(0, r − λ)·limit·x[gate])

at every master point x. So any prices give a valid cut, however rough they are. The best λ is the reduced cost of the
last column that the block needs, cheapest first.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_benders.oracles.block_angular.batches import Border, DenseBatch
from pyomo_benders.problem.program import Array

# A block may also give its amount up, at this many times the penalty of a linking row.
_CEILING = 10.0
# Columns that can take all but this share of their block count as enough: no cut could move the master by less.
HAIR = 1e-8


@dataclass(frozen=True)
class Task:
    """A subproblem at a point, in which a unit of a block's size may overstep the linking rows at a penalty.

    `weight` is that of the costs: 1, or 0 to look for feasibility.
    """

    border: Border
    point: Array
    weight: float
    penalty: float

    @cached_property
    def levels(self) -> Array:
        return np.append(self.point, 1.0)

    @cached_property
    def closed(self) -> Array:
        """A mask over the linking rows."""
        return self.levels[self.border.switch] == 0

    @property
    def ceiling(self) -> float:
        return _CEILING * self.penalty


@dataclass(frozen=True)
class Terms:
    """A batch's share of a cut: a coefficient for each gate, and how much more each closed row must charge."""

    by_gate: Array
    charges: Array


class Priced:
    """`plain` takes each block's cheapest open column for λ, which spares a sort and may weaken the cut."""

    def __init__(self, batch: DenseBatch, task: Task, prices: Array, plain: bool = False) -> None:
        self.batch, self.task = batch, task
        charge = sum(prices[row] * weight for row, weight in zip(batch.rows, batch.weights, strict=True))
        self.reduced = (batch.cost if task.weight else np.zeros(batch.cost.shape)) - charge
        self._gated = self.room = batch.limit * task.levels[batch.gate]
        for row in batch.rows:
            self.room = np.where(task.closed[row], 0.0, self.room)
        shut = self.room == 0
        self.offers = self.reduced + np.where(shut, np.inf, 0.0) if shut.any() else self.reduced
        if plain or (shut | (self.room >= 1)).all():
            self._order, level = None, self.offers.min(axis=1)
        else:
            self._order = order = np.argsort(self.offers, axis=1)
            filled = np.cumsum(np.take_along_axis(batch.full(self.room), order, axis=1), axis=1)
            self._last = last = (filled < 1 - HAIR).sum(axis=1)
            lines, width = np.arange(len(last)), order.shape[1]
            level = np.where(last < width, self.offers[lines, order[lines, np.minimum(last, width - 1)]], np.inf)
        self.level = np.minimum(level, task.ceiling)[:, None]

    def terms(self) -> Terms:
        batch, border = self.batch, self.task.border
        deficit = self.reduced - self.level
        np.minimum(deficit, 0.0, out=deficit)
        charges = np.zeros(border.rows + 1)
        # Where a row has closed a column whose gate is open, the row's price must make up for the deficit.
        orphan = (self._gated > 0) & (self.room == 0)
        if orphan.any():
            for row, weight in zip(batch.rows, batch.weights, strict=True):
                per_unit = np.where(orphan & self.task.closed[row], -1 / np.where(weight != 0, abs(weight), 1.0), 0.0)
                needed = deficit * per_unit
                needed = needed.max(axis=0, keepdims=True) if len(row) == 1 else needed
                np.maximum.at(charges, np.broadcast_to(row, needed.shape).ravel(), needed.ravel())
            deficit *= ~orphan
        if len(batch.gate) == len(batch.limit) == 1:
            worth = (batch.size @ deficit) * batch.limit
        else:
            worth = deficit * batch.limit * batch.size[:, None]
        by_gate = np.bincount(np.broadcast_to(batch.gate, worth.shape).ravel(), worth.ravel(), border.always + 1)
        by_gate[border.always] += batch.size @ self.level[:, 0]
        return Terms(by_gate, charges)

    def wishes(self, layer: int) -> tuple[Array, Array, Array]:
        """The columns that would gain if their row in this layer opened: the row, the gain per unit, and the load."""
        batch = self.batch
        row, weight = batch.rows[layer], np.abs(batch.weights[layer])
        wishing = (self.reduced < self.level) & (self.task.closed[row] & (self._gated == 0) & (batch.limit > 0))
        load = batch.full(weight * batch.limit * batch.size[:, None])
        return (
            batch.full(row)[wishing],
            (self.level - self.reduced)[wishing] / batch.full(weight)[wishing],
            load[wishing],
        )

    def runners_up(self) -> Array:
        """For each block, how much dearer than λ its next column is."""
        return np.where(self.offers > self.level, self.offers - self.level, np.inf).min(axis=1)

    def promising(self, margin: float, tie: float, most: int, rng: np.random.Generator, greedy: bool) -> Array:
        """A mask of up to `most` columns of each block within `margin` of λ, and of those that it needs.

        Columns within `tie` are drawn at random, or blocks with the same costs would all crowd onto the same rows.
        Only if `greedy` is the very cheapest sure to be among them.
        """
        distance = np.abs(self.offers - self.level)
        chosen = distance <= margin
        crowded = np.flatnonzero(chosen.sum(axis=1) > most)
        if len(crowded):
            score = np.maximum(distance[crowded], tie)
            score *= 1 + rng.random(score.shape)
            chosen[crowded] = score <= np.partition(score, most - 1, axis=1)[:, most - 1, None]
        if self._order is not None:
            lines, places = np.nonzero(np.arange(chosen.shape[1]) <= self._last[:, None])
            chosen[lines, self._order[lines, places]] = True
        elif greedy:
            chosen[np.arange(len(chosen)), self.offers.argmin(axis=1)] = True
        return chosen & (self.room > 0)
