"""Dual solutions shared by all scenarios of one LP.

With the same matrix and costs, multipliers found for one scenario give a valid cut for every other. Its value is
linear in the scenario's features: the numbers in which the scenario differs from the base.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array, cost_unit, least_terms, row_of_entries
from pyomo_benders.problem.scenarios import Scenarios

# Products of scenarios and duals are formed in blocks of this many numbers, which stay in the cache.
_BLOCK = 200_000


@dataclass(frozen=True)
class Duals:
    """Row k gives the cut  constant[k] + slope[k]·x + gain[k]·(features * scale(x))  on any scenario's cost.

    `multipliers` has the rows' multipliers themselves, or no columns where those are not kept.
    """

    constant: Array
    slope: Array
    gain: Array
    multipliers: Array

    def __len__(self) -> int:
        return len(self.constant)

    def take(self, chosen: Array | slice) -> Duals:
        return Duals(self.constant[chosen], self.slope[chosen], self.gain[chosen], self.multipliers[chosen])

    @staticmethod
    def join(batches: list[Duals]) -> Duals:
        return Duals(*(np.concatenate([getattr(own, field.name) for own in batches]) for field in fields(Duals)))


class Family:
    """Scenarios in the form  matrix·y − r = 0,  lower ≤ (y, r) ≤ upper,  with only the bounds differing.

    A scenario's bounds at x are  base(x) + (features * scale(x)) · moves.  Costs are in multiples of `unit`.
    """

    def __init__(self, scenarios: Scenarios, multipliers: bool = False) -> None:
        base = scenarios.base
        self._kept = slice(base.columns, None) if multipliers else slice(0)
        self.scenarios, self.unit = scenarios, cost_unit(base.cost)
        self.program = replace(base, cost=base.cost / self.unit)
        self._base = [np.append(base.lower, base.row_lower), np.append(base.upper, base.row_upper)]
        entries = scenarios.technology_entries
        self._technology = technology = scenarios.technology.copy()
        self._entry_columns = technology.indices[entries.positions]

        # Each feature: its values, the bounds it moves, and by how much on the lower and on the upper side.
        shift = base.columns
        kinds = [
            (scenarios.lower, scenarios.lower.positions, 1.0, 0.0),
            (scenarios.upper, scenarios.upper.positions, 0.0, 1.0),
            (scenarios.row_lower, shift + scenarios.row_lower.positions, 1.0, 0.0),
            (scenarios.row_upper, shift + scenarios.row_upper.positions, 0.0, 1.0),
            (entries, shift + row_of_entries(technology)[entries.positions], -1.0, -1.0),
        ]
        for _, places, *sides in kinds[:4]:
            self._base[sides.index(1.0)][places] = 0.0
        technology.data[entries.positions] = 0.0
        if np.array_equal(kinds[2][1], kinds[3][1]) and np.array_equal(kinds[2][0].values, kinds[3][0].values):
            kinds[2:4] = [(*kinds[2][:2], 1.0, 1.0)]  # equations: one number moves both sides
        self.features = np.hstack([np.zeros((len(scenarios), 0)), *(kind[0].values for kind in kinds if kind[0])])
        self.places = np.concatenate([kind[1] for kind in kinds]).astype(int)
        self._moves = [np.concatenate([np.full(len(kind[1]), kind[side]) for kind in kinds]) for side in (2, 3)]
        shape, every = (len(self.places), base.columns + base.rows), np.arange(len(self.places))
        self.moves = [sparse.csr_array((moves, (every, self.places)), shape=shape) for moves in self._moves]
        self.whole = sparse.hstack([base.matrix, -sparse.eye_array(base.rows)], format="csc")
        self._sizes = abs(base.matrix)

    def scale(self, point: Array) -> Array:
        """A technology entry counts times its master variable; any other feature once."""
        return np.append(np.ones(len(self.places) - len(self._entry_columns)), point[self._entry_columns])

    def base_bounds(self, point: Array) -> list[Array]:
        shift = np.append(np.zeros(self.program.columns), self._technology @ point)
        return [side - shift for side in self._base]

    def bounds(self, point: Array, chosen: Array) -> list[Array]:
        """The lower and the upper bounds of (y, r), with a row for each chosen scenario."""
        features = self.features[chosen] * self.scale(point)
        return [side + features @ moves for side, moves in zip(self.base_bounds(point), self.moves, strict=True)]

    def prices(self, multipliers: Array, weight: float = 1.0) -> Array:
        """The reduced costs of (y, r) for each row of multipliers, with noise against an absent bound removed."""
        program, (lower, upper) = self.program, self._base
        rows = slice(program.columns, None)
        signed = np.clip(
            multipliers, np.where(np.isinf(upper[rows]), 0, -np.inf), np.where(np.isinf(lower[rows]), 0, np.inf)
        )
        prices = np.hstack([weight * program.cost - signed @ program.matrix, signed])
        reduced, columns = prices[:, : program.columns], slice(program.columns)
        far = 1 / tolerances.FEASIBILITY
        size = np.maximum(weight * np.maximum(np.abs(program.cost), 0.2), np.abs(signed) @ self._sizes)
        wrong = ((reduced < 0) & (upper[columns] > far)) | ((reduced > 0) & (lower[columns] < -far))
        room = np.where(
            np.isinf(np.where(reduced < 0, upper[columns], lower[columns])), tolerances.TIGHTEST_DUAL, tolerances.NOISE
        )
        reduced[wrong & (np.abs(reduced) <= room * size)] = 0.0
        return prices

    def duals(self, prices: Array) -> Duals:
        """The formula of `lagrangian`, for all scenarios at once. A constant is -inf if the prices prove nothing."""
        moved = prices[:, self.places]
        gain = np.maximum(moved, 0.0) * self._moves[0] + np.minimum(moved, 0.0) * self._moves[1]
        slope = -(prices[:, self.program.columns :] @ self._technology)
        return Duals(least_terms(prices, *self._base).sum(axis=1), slope, gain, prices[:, self._kept])

    def best(self, duals: Duals, point: Array, chosen: Array | slice) -> tuple[Array, Array]:
        """For each chosen scenario, the highest of the duals' cuts at the point, and which one it is."""
        features = self.features[chosen]
        offset, gain = duals.constant + duals.slope @ point, (duals.gain * self.scale(point)).T
        value, which = np.empty(len(features)), np.empty(len(features), int)
        step = max(64, _BLOCK // len(duals))
        for start in range(0, len(features), step):
            block = features[start : start + step] @ gain
            block += offset
            which[start : start + step] = top = block.argmax(axis=1)
            value[start : start + step] = block[np.arange(len(top)), top]
        return value, which

    def at(self, duals: Duals, point: Array, chosen: Array) -> Array:
        """The value at the point of each chosen scenario's own row of the duals."""
        gained = np.einsum("sf,sf,f->s", duals.gain, self.features[chosen], self.scale(point))
        return duals.constant + duals.slope @ point + gained

    def cuts(self, duals: Duals, which: Array, chosen: Array | slice, weights: Array, group: Array) -> Cuts:
        """Per group, the weighted sum of the chosen scenarios' cuts, each from its own dual."""
        groups, count = int(group[-1]) + 1, len(which)
        sums = sparse.csr_array(
            (weights, np.arange(count), np.searchsorted(group, np.arange(groups + 1))), (groups, count)
        )
        by_dual = sparse.csr_array((weights, which, sums.indptr), shape=(groups, len(duals)))
        gained = sums @ (duals.gain[which] * self.features[chosen])
        plain = len(self.places) - len(self._entry_columns)
        slope = by_dual @ duals.slope
        np.add.at(slope.T, self._entry_columns, gained[:, plain:].T)
        constant = by_dual @ duals.constant + gained[:, :plain].sum(axis=1)
        return Cuts(np.arange(groups), constant, sparse.csr_array(slope))
