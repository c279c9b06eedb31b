"""Where a stage's outcomes share their duals, each solve bounds the cost of every outcome at every state."""

from __future__ import annotations

import numpy as np

from pyomo_benders.multistage.graph import SIDES, Stage
from pyomo_benders.multistage.stage_lp import Solution
from pyomo_benders.problem.program import Array, row_of_entries

# The table keeps so many dual solutions. The one that has gone unused for longest makes room.
_KEPT = 400


class Features:
    """A dual solution's bound on outcome k at state x is  offset[k] + coefficients·features(x, k).

    The features are 1, the state, the sides and bounds that vary, and each varying entry times its state variable.
    """

    def __init__(self, stage: Stage) -> None:
        self.stage, changes, none = stage, stage.changes, np.zeros((len(stage), 0))
        self._positions = [changes[name].positions if name in changes else np.zeros(0, int) for name in SIDES]
        self._sides = np.hstack([none, *(changes[name].values for name in SIDES if name in changes)])
        entries = changes["entries"].positions if "entries" in changes else np.zeros(0, int)
        self.rows, self.columns = row_of_entries(stage.program.matrix)[entries], stage.program.matrix.indices[entries]
        self.entries = changes["entries"].values if "entries" in changes else none
        self.count = 1 + stage.incoming + self._sides.shape[1] + len(entries)
        self._signs = np.repeat([1.0, -1.0, 1.0, -1.0], [len(own) for own in self._positions])
        self._places = np.concatenate([own + stage.program.rows * (i > 1) for i, own in enumerate(self._positions)])

    def of(self, states: Array, outcomes: Array) -> Array:
        """One row for each pair of a state and an outcome."""
        products = self.entries[outcomes] * states[:, self.columns]
        return np.hstack([np.ones((len(states), 1)), states, self._sides[outcomes], products])

    def coefficients(self, solution: Solution, outcome: int, features: Array) -> Array:
        """Those of a solution, given the outcome and the features at which it was found."""
        duals = solution.duals
        prices = np.concatenate([duals.rows, duals.reduced])[self._places]
        gains, slope = -duals.rows[self.rows], solution.slope
        if len(gains):
            slope = slope - np.bincount(self.columns, gains * self.entries[outcome], len(slope))
        found = np.concatenate([[0.0], slope, prices * (prices * self._signs > 0), gains])
        found[0] = solution.value - self.stage.offsets[outcome] - found @ features
        return found

    def slopes(self, coefficients: Array, outcomes: Array) -> Array:
        """The slope in the state of each row of coefficients, at its outcome."""
        slopes = coefficients[:, 1 : 1 + self.stage.incoming].copy()
        if len(self.columns):
            np.add.at(slopes.T, self.columns, (coefficients[:, -len(self.columns) :] * self.entries[outcomes]).T)
        return slopes


class DualTable:
    """The dual solutions of one stage. They stay valid as cuts are added, since cuts only raise its cost."""

    def __init__(self, stage: Stage) -> None:
        self.features, self._outcomes = Features(stage), np.arange(len(stage))
        self.coefficients, self.duals = np.zeros((_KEPT, self.features.count)), np.empty(_KEPT, object)
        self._used, self._count, self._time = np.full(_KEPT, -1), 0, 0

    def at(self, state: Array) -> Array:
        """The features of all outcomes at one state."""
        return self.features.of(np.repeat(state[None], len(self._outcomes), axis=0), self._outcomes)

    def bounds(self, features: Array) -> tuple[Array, Array, Array]:
        """For all outcomes at one state: the best bound on the cost, its slope, and the duals that give it."""
        bounds, entries = self.best(features)
        slopes = self.features.slopes(self.coefficients[entries], self._outcomes)
        return bounds + self.features.stage.offsets, slopes, self.duals[entries]

    def best(self, features: Array) -> tuple[Array, Array]:
        """For each row of features, the highest bound without the offset, and the entry that gives it."""
        self._time += 1
        if not self._count:
            return np.full(len(features), -np.inf), np.zeros(len(features), int)
        bounds = features @ self.coefficients[: self._count].T
        entries = bounds.argmax(axis=1)
        self._used[entries] = self._time
        return bounds[np.arange(len(features)), entries], entries

    def add(self, solution: Solution, outcome: int, features: Array) -> Array:
        """Keep a solution's duals, and give their coefficients."""
        entry = int(self._used.argmin())
        self._count, self._used[entry] = max(self._count, entry + 1), self._time
        self.coefficients[entry], self.duals[entry] = (
            self.features.coefficients(solution, outcome, features),
            solution.duals,
        )
        return self.coefficients[entry]
