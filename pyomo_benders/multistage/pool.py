"""All the cuts of a cost-to-go. A stage's LP holds only those that it has needed lately."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_benders.multistage.graph import Graph
from pyomo_benders.problem.program import Array, least_terms


class Pool:
    """Cuts  θ ≥ constant + slope·state,  and θ ≥ `lower_bound`. For feasibility cuts, θ is 0.

    `unit` is a typical coefficient. `sizes` has the size of each cut's terms at the state where it was made, and
    `origins` what it was made of, if that is kept.
    """

    def __init__(self, width: int, lower_bound: float = 0.0, unit: float = 1.0) -> None:
        self.lower_bound, self.unit = lower_bound, unit
        self.origins: list[Any] = []
        self._numbers = np.empty((4, width + 2))
        self._resize(0)

    def __len__(self) -> int:
        return len(self.origins)

    def _resize(self, count: int) -> None:
        if count > len(self._numbers):
            self._numbers = np.resize(self._numbers, (2 * count, self._numbers.shape[1]))
        self.numbers = self._numbers[:count]
        self.sizes, self.constants, self.slopes = self.numbers[:, 0], self.numbers[:, 1], self.numbers[:, 2:]

    def add(self, value: float, slope: Array, state: Array, origin: Any = None) -> None:
        """Add the cut  θ ≥ value + slope·(x − state)."""
        self._resize(len(self) + 1)
        self.sizes[-1] = abs(value) + np.abs(slope) @ np.abs(state)
        self.constants[-1], self.slopes[-1] = value - slope @ state, slope
        self.origins.append(origin)

    def extend(self, numbers: Array) -> None:
        """Add cuts that are given as rows of another pool's `numbers`."""
        self._resize(len(self) + len(numbers))
        self.numbers[len(self) :] = numbers
        self.origins += [None] * len(numbers)

    def at(self, states: Array) -> Any:
        """The highest cut at a state, or at each row of states."""
        if states.ndim == 2 and len(states) > 1 and len(states) * len(self) > 2**20:
            return np.concatenate([self.at(half) for half in np.array_split(states, 2)])
        return (states @ self.slopes.T + self.constants).max(axis=-1, initial=self.lower_bound)


@dataclass(frozen=True)
class Pools:
    """The cuts of one future."""

    optimality: Pool
    feasibility: Pool


def each_pool(pools: Sequence[Pools]) -> list[Pool]:
    return [pool for own in pools for pool in (own.optimality, own.feasibility)]


def empty_pools(graph: Graph) -> list[Pools]:
    """Those of each future. Its lower bound follows from the variables' bounds, and is −inf if they give none.

    Its unit is the geometric mean of the cost coefficients on the way to the last stage.
    """
    pools: dict[int, Pools] = {}
    # For each future: how many costs lie on a path, and the sum of their logarithms.
    logs = np.zeros((len(graph.futures), 2))
    for f, future in reversed(list(enumerate(graph.futures))):
        lower_bounds, sums = [], []
        for stage in (graph.stages[s] for s in future.stages):
            cost = stage.numbers("cost")
            own = least_terms(cost, stage.numbers("lower"), stage.numbers("upper")).sum(axis=1) + stage.offsets
            lower_bounds.append(
                own + sum(weight * pools[later].optimality.lower_bound for later, _, weight in stage.exits)
            )
            sizes = np.abs(cost).max(axis=0)
            total = np.array([np.count_nonzero(sizes), np.log2(sizes[sizes > 0]).sum()])
            for later, _, weight in stage.exits:
                total += logs[later] + [0.0, logs[later, 0] * math.log2(weight)]
            sums.append(total)
        logs[f] = np.mean(sums, axis=0)
        least = np.concatenate(lower_bounds)
        lower_bound = (
            float(graph.risk.weights(future.probability, least) @ least) if np.isfinite(least).all() else -math.inf
        )
        unit = 2.0 ** round(logs[f, 1] / logs[f, 0]) if logs[f, 0] else 1.0
        pools[f] = Pools(Pool(graph.width(f), lower_bound, unit), Pool(graph.width(f)))
    return [pools[f] for f in range(len(pools))]
