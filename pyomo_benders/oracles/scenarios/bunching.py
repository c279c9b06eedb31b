"""Settle, without a solver, all scenarios for which a known optimal basis is feasible."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import splu

from pyomo_benders import tolerances
from pyomo_benders.oracles.scenarios.dual_table import Family
from pyomo_benders.problem.program import Array


class Basis:
    """The costs are shared, so the basis is dual feasible in every scenario. Its values are linear in the features."""

    def __init__(self, family: Family, basic: Array, prices: Array, at_upper: Array) -> None:
        """`basic` lists positions in (y, r). `at_upper` says where the others rest if their price is zero."""
        self.family, self.duals, self._basic = family, family.duals(prices[None, :]), basic
        self.hits = 0
        self._whole = family.whole
        self._factor = splu(self._whole[:, basic])
        self._at_upper = np.where(np.abs(prices) > tolerances.TIGHTEST, prices < 0, at_upper)
        lower, upper = (moves.toarray() for moves in family.moves)
        self._rates = self._completed(np.where(self._at_upper, upper, lower))
        self._slack_rates = np.hstack([(self._rates - lower)[:, basic], (upper - self._rates)[:, basic]])

    def _completed(self, resting: Array) -> Array:
        """Each row of values for (y, r), with the basic ones solved for."""
        resting[:, self._basic] = 0.0
        if len(resting):
            resting[:, self._basic] = -self._factor.solve(self._whole @ resting.T).T
        return resting

    def settle(self, point: Array, features: Array, estimate: Array) -> tuple[Array, Array]:
        """Which of the scenarios with these scaled features it solves, and their values of y.

        `estimate` has lower bounds on their costs: where the basis's own cut is lower, it cannot be optimal.
        """
        own = self.duals.constant[0] + self.duals.slope[0] @ point + features @ self.duals.gain[0]
        hopeful = np.flatnonzero(own >= estimate - tolerances.VIOLATION * (1 + np.abs(estimate)))
        if not len(hopeful):
            return hopeful, np.zeros((0, self.family.program.columns))
        lower, upper = self.family.base_bounds(point)
        resting = np.where(self._at_upper, upper, lower)
        values = self._completed(np.where(np.isfinite(resting), resting, 0.0)[None, :])[0]
        slack = np.append((values - lower)[self._basic], (upper - values)[self._basic])
        limited = np.isfinite(slack)
        features = features[hopeful]
        fits = (features @ self._slack_rates[:, limited] >= -tolerances.TIGHTEST - slack[limited]).all(axis=1)
        columns = self.family.program.columns
        return hopeful[fits], values[:columns] + features[fits] @ self._rates[:, :columns]
