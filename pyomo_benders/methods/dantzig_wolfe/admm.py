"""The coordinator's side of ADMM on the dual of the master.

After El Tonbari and Ahmed, "Consensus-Based Dantzig-Wolfe Decomposition". Agent n has its own copy π_n of the prices
π, and the multiplier of π_n = π is its share s_n of the linking rows. One step is

    π_n = the agent's best prices near π + s_n/ρ,    π = the mean of π_n − s_n/ρ, moved by the rows' sides,
    s_n = s_n + ρ(π − π_n).

The agent's mixture of columns then uses ρ(π + s_n/ρ − π_n) of the linking rows, so no usage need be sent.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from pyomo_benders.backends.clock import Clock
from pyomo_benders.executor import Team
from pyomo_benders.problem.program import Array

# The penalty changes when one residual is this many times the other: up by the first factor, down by the second.
_IMBALANCE, _UP, _DOWN = 10.0, 2.0, 1.5
# It stays within this factor of its first value.
_RANGE = 1e6
# The steps between two pricings are a quarter of all so far, within these limits. They are few at first, since
# ADMM cannot settle while the master lacks the columns to be feasible.
_FEWEST_STEPS, _MOST_STEPS = 20, 200
# Extrapolation draws on this many steps, with this damping.
_MEMORY, _DAMPING = 20, 1e-8


class _Extrapolation:
    """Anderson's acceleration. ADMM on an LP is piecewise affine, and by itself circles its limit for long."""

    def __init__(self) -> None:
        self._starts: deque[Array] = deque(maxlen=_MEMORY)
        self._ends: deque[Array] = deque(maxlen=_MEMORY)

    def following(self, start: Array, end: Array) -> Array:
        """Where to go on from, after a step from `start` to `end`. A guess that lengthened the step is undone."""
        move = end - start
        if len(self._ends) > 1 and np.linalg.norm(move) > np.linalg.norm(self._ends[-1] - self._starts[-1]):
            safe = self._ends[-1]
            self._starts.clear()
            self._ends.clear()
            return safe
        self._starts.append(start)
        self._ends.append(end)
        advances = np.diff(np.array(self._ends), axis=0)
        changes = advances - np.diff(np.array(self._starts), axis=0)
        damping = _DAMPING * ((changes**2).sum() + (advances**2).sum())
        if not damping:
            return end
        return end - np.linalg.solve(changes @ changes.T + damping * np.eye(len(changes)), changes @ move) @ advances


class Admm:
    """Each row has the penalty ρ = `_rho`·unit², which is one penalty for rows scaled to a usage of about 1."""

    def __init__(self, team: Team, lower: Array, upper: Array, cost_size: float, clock: Clock) -> None:
        """`cost_size` is that of one agent's costs."""
        self._team, self._lower, self._upper, self._clock = team, lower, upper, clock
        self._agents, self._cost_size = len(team.names), cost_size
        self._sides = np.maximum(*(np.where(np.isfinite(side), np.abs(side), 0.0) for side in (lower, upper)))
        self.prices, self.drift = np.zeros(len(lower)), np.zeros(len(lower))
        self._rho = self._first_rho = 1 / cost_size
        self._units, self._seen = np.ones(len(lower)), self._sides / self._agents
        self._usage = self._shares = np.zeros((self._agents, len(lower)))
        self.steps = 0
        self._rescale()
        self._usage = self._shares = -self._penalty * self._ask(self._shares)
        self._rescale()

    @property
    def _penalty(self) -> Array:
        return self._rho * self._units**2

    @property
    def excess(self) -> Array:
        """By how much the agents' mixtures miss each linking row."""
        total = self._usage.sum(axis=0)
        return np.abs(total - np.clip(total, self._lower, self._upper))

    @property
    def violation(self) -> float:
        return float((self.excess / self._row_sizes()).max(initial=0.0))

    def _row_sizes(self) -> Array:
        """The side that a row is nearest to; for a side of about zero, the largest usage."""
        total = self._usage.sum(axis=0)
        side = np.abs(np.where(total - self._lower < self._upper - total, self._lower, self._upper))
        terms = np.maximum(np.abs(self._usage).max(axis=0), np.minimum(self._units, 1.0))
        return np.where(np.isfinite(side) & (side > 1e-3 * terms), side, terms)

    def price_doubt(self, tolerance: float) -> Array:
        """How far each price may be from an agent's copy, once the steps have settled within the tolerance."""
        return tolerance * self._price_size() / self._units

    def _price_size(self) -> float:
        return max(float(np.linalg.norm(self.prices * self._units)), 1e-3 * self._cost_size)

    def settle(self, tolerance: float) -> bool:
        """Step on from where the last call ended, and tell whether both residuals came within the tolerance."""
        self._rescale()
        extrapolation, start = _Extrapolation(), self._state()
        primal, dual = self._step()
        for _ in range(min(max(_FEWEST_STEPS, self.steps // 4), _MOST_STEPS) - 1):
            if max(primal, dual) <= tolerance:
                break
            start = extrapolation.following(start, self._state())
            self._move_to(start.reshape(self._shares.shape) / self._units)
            primal, dual = self._step()
        if max(primal, dual) <= tolerance:
            return True
        factor = _UP if dual > _IMBALANCE * primal else 1 / _DOWN if primal > _IMBALANCE * dual else 1.0
        self._rho = min(max(self._rho * factor, self._first_rho / _RANGE), self._first_rho * _RANGE)
        return False

    def _state(self) -> Array:
        """Each agent's π − s_n/ρ, scaled. The prices and all shares follow from it."""
        return ((self.prices - self._shares / self._penalty) * self._units).ravel()

    def _move_to(self, state: Array) -> None:
        """The shares then sum to a usage within the rows' sides, and a row with slack has the price 0."""
        penalty = self._penalty
        wanted = -penalty * state.sum(axis=0)
        self.prices = (np.clip(wanted, self._lower, self._upper) - wanted) / (self._agents * penalty)
        self._shares = penalty * (self.prices - state)

    def _rescale(self) -> None:
        """A row's unit follows the largest usage seen, in jumps so that it soon comes to rest."""
        self._seen = np.maximum(self._seen, np.sqrt((self._usage**2).mean(axis=0)))
        far = (self._seen > 4 * self._units) | ((self._seen > 0) & (self._seen < self._units / 4))
        self._units = np.where(far, self._seen, self._units)

    def _ask(self, centres: Array) -> Array:
        penalty = self._penalty
        return np.array(self._team.ask_each("step", [(centre, penalty) for centre in centres]))

    def _step(self) -> tuple[float, float]:
        """The relative residuals: of the linking rows, and of the agreement on prices."""
        self._clock.check()
        penalty, before = self._penalty, self.prices
        centres = before + self._shares / penalty
        own = self._ask(centres)
        self._usage = penalty * (centres - own)
        self._move_to(own - self._shares / penalty)
        self.drift = self.prices - before
        self.steps += 1
        primal = np.linalg.norm(penalty * self.drift / self._units)
        dual = np.linalg.norm((own - self.prices) * self._units) / np.sqrt(self._agents) / self._price_size()
        return float(primal), float(dual)
