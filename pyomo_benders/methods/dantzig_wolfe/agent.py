"""One block's side of the consensus method. Until the end, it answers only with prices and scalars."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.clock import Clock
from pyomo_benders.methods.dantzig_wolfe.blocks import Block
from pyomo_benders.methods.dantzig_wolfe.hull import Hull
from pyomo_benders.methods.dantzig_wolfe.pricing import Column, Pricer
from pyomo_benders.problem.program import Array, Program, cost_unit
from pyomo_benders.search.settings import Settings


class Opening(NamedTuple):
    """The least cost at prices of zero, the size of the costs, and the power of two that a typical one is near."""

    bound: float
    size: float
    unit: float


class Report(NamedTuple):
    """The least priced cost; the mixture's cost and whether it meets the block's rows; the number of new columns."""

    bound: float
    cost: float
    sound: bool
    added: int


class Agent:
    """Stands for all copies of its block, which take equal shares."""

    def __init__(self, block: Block, settings: Settings, clock: Clock) -> None:
        self._block, self._settings, self._clock, self._copies = block, settings, clock, block.copies
        self._pricer = Pricer(block, settings, clock)
        self._own_prices = np.zeros(block.linking.shape[0])
        self._weight = 1.0
        self._kept: Array | None = None
        self._whole: tuple[Pricer, Hull] | None = None

    def begin(self) -> Opening | None:
        """Find the first columns. None if the block has no solution."""
        offer, program = self._pricer.first(), self._pricer.block.program
        if offer is None:
            return None
        self._hull = Hull(offer.columns[0])
        for column in offer.columns[1:] + self._loose_rays(program):
            self._hull.add(column)
        self._whole = self._whole or (self._pricer, self._hull)
        unit = cost_unit(program.cost)
        size = float(np.abs(program.cost) @ np.abs(offer.columns[0].values))
        return Opening(self._copies * offer.bound, self._copies * max(size, unit), unit)

    def _loose_rays(self, program: Program) -> list[Column]:
        """Those of variables that are in no row of the block, such as slacks of the linking rows."""
        loose = np.bincount(program.matrix.indices, minlength=program.columns) == 0
        return [
            self._pricer.column(sign * np.eye(1, program.columns, j)[0], ray=True)
            for sign, ends in ((-1.0, program.lower), (1.0, program.upper))
            for j in np.flatnonzero(loose & np.isinf(ends)).tolist()
        ]

    def step(self, centre: Array, penalty: Array) -> Array:
        """The prices that are best for the block's columns, less a penalty on their distance from the centre."""
        hull = self._hull
        usage = hull.mix(self._weight * hull.costs - hull.usages @ centre, penalty / self._copies)
        self._own_prices = centre - self._copies * usage / penalty
        return self._own_prices

    def generate(self, prices: Array, doubt: Array) -> Report:
        """Price the block, and accept a column if it gains more than prices that are off by `doubt` could explain."""
        hull, weight = self._hull, self._weight
        cost, sound = float(hull.weights @ hull.costs), self._pricer.block.program.relaxed().admits(self._values())
        least = (weight * hull.costs - hull.usages @ self._own_prices)[hull.points > 0].min()
        threshold = np.linalg.norm(hull.usages * doubt, axis=1).max()

        def accept(columns: list[Column], prices: Array) -> int:
            return sum(
                hull.add(column)
                for column in columns
                if column.ray or weight * column.cost - prices @ column.usage - least < -threshold
            )

        offer = self._pricer.price(prices, weight)
        added = accept(offer.columns, prices)
        if offer.bound == -np.inf and not added:  # a known ray hides all else, but not at the block's own prices
            added = accept(self._pricer.price(self._own_prices, weight).columns, self._own_prices)
        return Report(self._copies * offer.bound, self._copies * weight * cost, sound, added)

    def refute(self, direction: Array) -> tuple[float, int]:
        """The least of −direction·usage, for a proof of infeasibility, and the number of columns gained on the way."""
        offer = self._pricer.price(direction, 0.0)
        return self._copies * offer.bound, sum(map(self._hull.add, offer.columns[:1]))

    def keep(self) -> None:
        """The current mixture is the best solution so far."""
        self._kept = self._values()

    def _values(self) -> Array:
        return self._pricer.block.program.relaxed().snap(self._hull.values())

    def turn_to(self, task: str) -> None:
        """Work on the block's "directions", on any "point" of it whatever the cost, or on the "model" again."""
        assert self._whole is not None
        self._pricer, self._hull = self._whole
        self._weight = 0.0 if task == "point" else 1.0
        if task == "directions":
            self._restrict(self._block.program.directions())

    def _restrict(self, program: Program) -> None:
        self._pricer = Pricer(replace(self._block, program=program, starts=()), self._settings, self._clock)

    # A dive fixes the integer variables of one block after another, at values from its columns or its rounded mixture.

    def certainty(self) -> float | None:
        """1 if the mixture's integers are whole, else the weight of their heaviest pattern. None if none is free."""
        integer = self._pricer.block.program.integer
        if not integer.any():
            return None
        points = np.flatnonzero(self._hull.points)
        integers = np.array([self._hull.columns[i].values[integer] for i in points])
        patterns, pattern = np.unique(integers, axis=0, return_inverse=True)
        weights = np.bincount(pattern.ravel(), self._hull.weights[points])
        mixed = self._values()[integer]
        order = np.lexsort((np.abs(patterns - mixed).sum(axis=1), -weights))
        whole = np.abs(mixed - mixed.round()).max() < tolerances.INTEGER_GAP
        candidates = [mixed.round()] * bool(whole) + [
            *patterns[order[:2]],
            mixed.round(),
            np.ceil(mixed),
            np.floor(mixed),
        ]
        self._patterns = [np.array(pattern) for pattern in dict.fromkeys(map(tuple, candidates))]
        return 1.0 if whole else min(float(weights.max()), 0.99)

    def fix(self, rank: int | None) -> bool:
        """Fix the integers at the pattern of this rank. False if there is none, or it fails. None changes nothing."""
        if rank is None:
            return True
        if rank >= len(self._patterns):
            return False
        assert self._whole is not None
        program, pattern = self._block.program, self._patterns[rank]
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[program.integer] = upper[program.integer] = pattern
        self._restrict(replace(program.relaxed(), lower=lower, upper=upper))
        if self.begin() is None:
            return False
        for column in self._whole[1].columns:
            if np.array_equal(column.values[program.integer], 0 * pattern if column.ray else pattern):
                self._hull.add(column)
        return True


class OpenAgent(Agent):
    """An agent for a block of a model that the coordinator holds anyway, and so may show it all."""

    def solution(self) -> Array | None:
        return self._kept

    def columns(self) -> list[Column]:
        return [] if self._whole is None else self._whole[1].columns

    def row_duals(self, prices: Array) -> Array | None:
        return self._pricer.row_duals(prices)
