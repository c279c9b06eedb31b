"""The joint distribution of a stochastic program's random numbers: enumerate it, or sample it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pyomo_benders.errors import ModelError
from pyomo_benders.problem.program import Array

MAX_SCENARIOS = 10**7
# Scenarios times random numbers in each: 800 MB.
MAX_VALUES = 10**8

SAMPLE_ADVICE = "draw a sample with --sample N (in Python, sample=N)"


class Kind(IntEnum):
    ENTRY = 0
    COST = 1
    RHS = 2
    RANGE = 3
    LOWER = 4
    UPPER = 5
    OBJECTIVE_RHS = 6


class Element(NamedTuple):
    """A number of the core file that is random. A row or column that does not apply is -1."""

    kind: Kind
    row: int = -1
    column: int = -1


@dataclass(frozen=True)
class Outcomes:
    """In outcome k, the elements numbered `elements` take `values[k]`.

    Two outcomes cannot be told apart in period t + 1 if they have the same `nodes[:, t]`. In the last
    period all differ, so `nodes` has no column for it, and none at all in a two-stage program.
    """

    elements: Array
    values: Array
    probability: Array
    nodes: Array
    labels: Sequence[str] | None = None

    def __len__(self) -> int:
        return len(self.probability)


@dataclass(frozen=True)
class Discrete:
    """Elements that take one of several outcomes together. `period` is None for a scenario tree."""

    outcomes: Outcomes
    period: int | None

    @property
    def elements(self) -> Array:
        return self.outcomes.elements

    @property
    def mass(self) -> float:
        return float(self.outcomes.probability.sum())

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.outcomes.values[rng.choice(len(self.outcomes), size, p=self.outcomes.probability / self.mass)]


@dataclass(frozen=True)
class Continuous:
    """Elements that are `shift + scale·v` for one draw v of `law`, a method of NumPy's Generator."""

    elements: Array
    period: int
    law: str
    parameters: tuple[float, float]
    shift: Array
    scale: Array
    mass = 1.0

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.shift + self.scale * getattr(rng, self.law)(*self.parameters, size)[:, None]


@dataclass(frozen=True)
class Distribution:
    """Independent factors, each of which sets elements of its own."""

    elements: list[Element]
    factors: list[Discrete | Continuous]
    periods: int

    @property
    def size(self) -> int | None:
        """The number of scenarios; None if some law is continuous."""
        sizes = [len(factor.outcomes) for factor in self.factors if isinstance(factor, Discrete)]
        return math.prod(sizes) if len(sizes) == len(self.factors) else None

    def enumerate(self) -> Outcomes:
        """Every scenario; the last factor varies fastest."""
        if self.size is None:
            raise ModelError(f"a continuous law has no list of scenarios; {SAMPLE_ADVICE}")
        self._check_size(self.size, SAMPLE_ADVICE)
        return self._product([factor.outcomes for factor in self.factors if isinstance(factor, Discrete)])

    def sample(self, size: int, rng: np.random.Generator) -> Outcomes:
        """`size` equally likely draws for each period that has random data, in all combinations.

        From a scenario tree, the draws are second-stage nodes, each with all that follows it.
        The probabilities add up to what the file's do, so that both give the same expectation.
        """
        by_period = {factor.period for factor in self.factors}
        self._check_size(max(size, 0) ** len(by_period), "draw a smaller sample")
        drawn = self.drawn(size, rng)
        self._check_size(drawn.size or 0, "draw a smaller sample")
        return drawn.enumerate()

    def drawn(self, size: int, rng: np.random.Generator) -> Distribution:
        """The distribution whose scenarios are those of `sample`, without listing them."""
        if size < 1:
            raise ModelError(f"the sample size is {size}; it must be at least 1")
        by_period = defaultdict(list)
        for factor in self.factors:
            by_period[factor.period].append(factor)
        self._check_size(size, "draw a smaller sample")
        parts = [
            self._subtrees(factors[0].outcomes, size, rng)
            if period is None and isinstance(factors[0], Discrete)
            else self._draws(factors, size, rng)
            for period, factors in by_period.items()
        ]
        return Distribution(self.elements, [Discrete(*own) for own in zip(parts, by_period, strict=True)], self.periods)

    def _check_size(self, scenarios: int, advice: str) -> None:
        limit = min(MAX_SCENARIOS, MAX_VALUES // max(len(self.elements), self.periods))
        if scenarios > limit:
            raise ModelError(f"{amount(scenarios)} scenarios are over this model's limit of {limit:,}; {advice}")

    def _draws(self, factors: list[Discrete | Continuous], size: int, rng: np.random.Generator) -> Outcomes:
        return Outcomes(
            np.concatenate([factor.elements for factor in factors]),
            np.hstack([factor.draw(size, rng) for factor in factors]),
            np.full(size, math.prod(factor.mass for factor in factors) / size),
            branching(size, factors[0].period or 1, self.periods),
        )

    def _subtrees(self, tree: Outcomes, size: int, rng: np.random.Generator) -> Outcomes:
        _, node, counts = np.unique(tree.nodes[:, 0], return_inverse=True, return_counts=True)
        weight = np.bincount(node, tree.probability)
        drawn = rng.choice(len(weight), size, p=weight / weight.sum())
        self._check_size(int(counts[drawn].sum()), "draw a smaller sample")
        members = np.split(np.argsort(node, kind="stable"), np.cumsum(counts)[:-1])
        paths = np.concatenate([members[k] for k in drawn])
        draw = np.repeat(np.arange(size), counts[drawn])
        probability = tree.probability[paths] / weight[node[paths]] * weight.sum() / size
        nodes = draw[:, None] * (tree.nodes.max() + 1) + tree.nodes[paths]
        return Outcomes(tree.elements, tree.values[paths], probability, nodes)

    def _product(self, parts: list[Outcomes]) -> Outcomes:
        count = stride = math.prod(map(len, parts))
        values = np.empty((count, len(self.elements)))
        probability = np.ones(count)
        nodes = np.zeros((count, self.periods - 2), np.int64)
        for part in parts:
            stride //= len(part)
            chosen = np.arange(count) // stride % len(part)
            values[:, part.elements] = part.values[chosen]
            probability *= part.probability[chosen]
            nodes = nodes * (part.nodes.max(axis=0) + 1) + part.nodes[chosen]
        labels = parts[0].labels if len(parts) == 1 else None
        return Outcomes(np.arange(len(self.elements)), values, probability, nodes, labels)


def branching(count: int, period: int, periods: int) -> Array:
    """The nodes of `count` outcomes that become known in the given period."""
    return np.arange(count)[:, None] * (np.arange(1, periods - 1) >= period)


def amount(count: int) -> str:
    return f"{count:,}" if count < 10**12 else f"{Decimal(count):.1e}".replace("e+", "e")
