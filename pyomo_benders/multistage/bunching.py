"""Settle, without the solver, all pairs of a state and an outcome for which an optimal basis stays feasible."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.editable import EditableHighs
from pyomo_benders.multistage.shared_duals import Features
from pyomo_benders.multistage.stage_lp import Solution, StageLP
from pyomo_benders.problem.program import Array

# The basis is factorized as a dense matrix, so the stage may have at most so many rows times columns.
_MOST_CELLS = 200_000
# Trying a basis costs about as much as so many solves, and one more for each so many pairs that it is tried on.
_ATTEMPT, _PAIRS_PER_SOLVE = 2.0, 50
# So many solves' worth of work is ventured before anything has been gained, and so much more with each solve.
_VENTURE, _ALLOWANCE = 10.0, 0.1
# A basis is tried on at most so many of the next so many pairs.
_BUNCH, _LOOK_AHEAD = 500, 10_000


class Settled(NamedTuple):
    """Some pairs, by their numbers, with the fields of their solutions."""

    pairs: Array
    values: Array
    cost: Array
    bound: Array
    slope: Array


class Bunching:
    """Bases are tried only as long as they save more solves than they cost."""

    def __init__(self, lp: StageLP) -> None:
        self._lp, self.features, self._credit = lp, Features(lp.stage), _VENTURE

    @staticmethod
    def suits(lp: StageLP) -> bool:
        small = len(lp.row_lower) * len(lp.cost) <= _MOST_CELLS
        return small and lp.stage.shares_duals and not lp.stage.integer and isinstance(lp.live, EditableHighs)

    def begin(self, states: Array, outcomes: Array) -> None:
        """Take on these pairs, which will be solved in their order."""
        self._states, self._outcomes, self._features = states, outcomes, self.features.of(states, outcomes)
        self._known = np.full(len(states), -np.inf)

    def settle(self, solution: Solution, i: int, waiting: Array) -> Settled | None:
        """The waiting pairs for which the basis of the LP's last solve, which was of pair i, is optimal."""
        self._credit += _ALLOWANCE
        if self._credit <= 0:
            return None
        lp, outcome = self._lp, int(self._outcomes[i])
        coefficients = self.features.coefficients(solution, outcome, self._features[i])
        # A basis can be optimal only where its duals give at least the best bound known.
        ahead = slice(i, i + _LOOK_AHEAD)
        bounds, known = self._features[ahead] @ coefficients, self._known[ahead]
        hopeful = waiting[ahead] & (bounds >= known - tolerances.VIOLATION * (np.abs(bounds) + lp.unit))
        np.maximum(known, bounds, out=known)
        if not len(tried := i + np.flatnonzero(hopeful)[:_BUNCH]):
            return None
        values, fits = self._values(solution, outcome, self._states[tried], self._outcomes[tried])
        fits[fits] = ~lp.violating(values[fits])
        pairs, values, own = tried[fits], values[fits], lp.stage.program
        self._credit += len(pairs) - _ATTEMPT - len(tried) / _PAIRS_PER_SOLVE
        offsets = lp.stage.offsets[self._outcomes[pairs]]
        slopes = self.features.slopes(np.tile(coefficients, (len(pairs), 1)), self._outcomes[pairs])
        return Settled(
            pairs, values, values[:, : own.columns] @ own.cost + offsets, bounds[pairs - i] + offsets, slopes
        )

    def _values(self, solution: Solution, outcome: int, states: Array, outcomes: Array) -> tuple[Array, Array]:
        """Nonbasic columns and rows move with their bounds, and the basic columns make up for that."""
        lp, stage, features = self._lp, self._lp.stage, self.features
        assert isinstance(lp.live, EditableHighs)
        columns, rows, own = len(lp.cost), len(lp.row_lower), stage.program.columns
        matrix = np.zeros((rows + len(lp.cut_sides), columns))
        matrix[:rows], matrix[rows:, lp.linked] = lp.matrix.toarray(), lp.cut_rows
        basic = np.zeros(columns + len(matrix), bool)
        basic[lp.live.basic_positions()] = True

        lower, upper, row_lower, row_upper = (
            stage.numbers(name, outcomes) for name in ("lower", "upper", "row_lower", "row_upper")
        )
        lower[:, : stage.incoming] = upper[:, : stage.incoming] = states
        start = solution.values
        values = np.tile(start, (len(states), 1))
        values[:, :own] = _resting(
            start[:own], solution.duals.reduced[:own], lp.lower[:own], lp.upper[:own], lower, upper
        )
        values[:, : stage.incoming] = states
        values[:, basic[:columns]] = 0.0
        sides = np.tile(matrix @ start, (len(states), 1))
        sides[:, :rows] = _resting(
            sides[0, :rows], solution.duals.rows, lp.row_lower, lp.row_upper, row_lower, row_upper
        )
        shift = np.zeros(sides.shape)
        if len(features.rows):
            products = (features.entries[outcomes] - features.entries[outcome]) * states[:, features.columns]
            np.add.at(shift.T, features.rows, products.T)
        tight = matrix[~basic[columns:]]
        try:
            missing = (sides - shift)[:, ~basic[columns:]] - values @ tight.T
            values[:, basic[:columns]] = np.linalg.solve(tight[:, basic[:columns]], missing.T).T
        except np.linalg.LinAlgError:
            return values, np.zeros(len(states), bool)

        activity, room = values @ matrix[:rows].T + shift[:, :rows], tolerances.TIGHTEST
        fits = ((activity >= row_lower - room) & (activity <= row_upper + room)).all(axis=1)
        fits &= ((values[:, :own] >= lower - room) & (values[:, :own] <= upper + room)).all(axis=1)
        return values, fits & (values[:, own:] >= lp.lower[own:] - room).all(axis=1)


def _resting(at: Array, prices: Array, lower: Array, upper: Array, new_lower: Array, new_upper: Array) -> Array:
    """Where nonbasic values rest under new bounds. Between equal bounds, the price tells which of them binds."""
    at_upper = np.where(lower == upper, prices < 0, np.abs(upper - at) < np.abs(at - lower))
    resting = np.where(at_upper, new_upper, new_lower)
    return np.where(np.isfinite(resting), resting, at)
