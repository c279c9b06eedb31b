"""Settle, without the solver, all pairs of a state and an outcome for which an optimal basis stays feasible."""

from __future__ import annotations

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


class Bunching:
    """Bases are tried only as long as they save more solves than they cost. `settled` counts the solves saved."""

    def __init__(self, lp: StageLP) -> None:
        self._lp, self.features, self.settled, self._credit = lp, Features(lp.stage), 0, _VENTURE

    @staticmethod
    def suits(lp: StageLP) -> bool:
        small = len(lp.row_lower) * len(lp.cost) <= _MOST_CELLS
        return small and lp.stage.shares_duals and not lp.stage.integer and isinstance(lp.live, EditableHighs)

    def is_due(self) -> bool:
        """Called once for each solve."""
        self._credit += _ALLOWANCE
        return self._credit > 0

    def settle(self, solution: Solution, outcome: int, states: Array, outcomes: Array) -> tuple[Array, Array]:
        """The pairs for which the basis of the LP's last solve is optimal, and their values."""
        values, fits = self._values(solution, outcome, states, outcomes)
        fits[fits] = ~self._lp.violating(values[fits])
        found = np.flatnonzero(fits)
        self._credit += len(found) - _ATTEMPT - len(states) / _PAIRS_PER_SOLVE
        self.settled += len(found)
        return found, values[found]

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
