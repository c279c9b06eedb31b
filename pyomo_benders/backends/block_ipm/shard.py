"""One part's share of an interior point, and the vector work of an iteration on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_benders.backends.block_ipm.normal import Blocks
from pyomo_benders.backends.block_ipm.standard import Part
from pyomo_benders.problem.program import Array

# Keeps the weights finite where the two halves of a free column grow together.
_PROXIMAL = 1e-13


class Reading(NamedTuple):
    """What a part adds to each sum, and what it offers to each maximum."""

    activity: Array
    # The cost, the size of its terms, the dual bound, the worth of the residuals, the complementarity, a ray's gain.
    sums: Array
    # The rows' residual in units of their room, the dual infeasibility, and that of the duals as a ray.
    maxima: Array


class Shard:
    """`primal` holds the values x and then the distances to the upper bounds. `dual` has the multiplier of each."""

    def __init__(self, part: Part, room: Array) -> None:
        self.part, self.blocks, self._room = part, Blocks(part), room[part.rows]
        self._transposed = part.matrix.T
        self._rows, self._columns, self._boxed = len(part.side), len(part.cost), len(part.upper)

    @property
    def values(self) -> Array:
        return self.primal[: self._columns]

    @property
    def own_duals(self) -> Array:
        return self.duals[: self._rows]

    def _padded(self, own: Array) -> Array:
        return np.append(own, np.zeros(self.part.matrix.shape[0] - self._rows))

    def begin(self) -> Array:
        """Factor with equal weights, and eliminate the sides of the least-squares problem for the values."""
        self.blocks.factor(np.ones(self._columns))
        return self.blocks.eliminate(self._padded(self.part.side))

    def fit_values(self, linking: Array) -> Array:
        """Take the least-norm values, and eliminate the sides of the least-squares problem for the duals."""
        self.primal = self._transposed @ self.blocks.recover(linking)
        return self.blocks.eliminate(self.part.matrix @ self.part.cost)

    def fit_duals(self, linking: Array) -> Array:
        """Take the duals with the least reduced costs. Returns the total sizes of the values and of those."""
        self.duals = self.blocks.recover(linking)
        self.dual = self.part.cost - self._transposed @ self.duals
        return np.array([np.abs(self.primal).sum(), np.abs(self.dual).sum()])

    def move_inside(self, value: float, price: float) -> None:
        """Move away from the bounds by a typical value and a typical reduced cost."""
        upper, values, reduced = self.part.upper, np.abs(self.primal) + value, self.dual
        values[: self._boxed] = np.minimum(values[: self._boxed], upper / 2)
        self.primal = np.append(values, upper - values[: self._boxed])
        self.dual = np.maximum(np.append(reduced, -reduced[: self._boxed]), 0.0) + price * value / self.primal

    def read(self) -> Reading:
        """Compute the residuals."""
        part, values, boxed = self.part, self.values, self._boxed
        activity, charge = part.matrix @ values, self._transposed @ self.duals
        self._residual = part.side - activity[: self._rows]
        self._reduced = reduced = part.cost - charge
        sides, off = part.side @ self.own_duals, np.abs(self._residual)
        sums = [
            part.cost @ values,
            np.abs(part.cost) @ values,
            sides + part.upper @ np.minimum(reduced[:boxed], 0.0),
            off @ np.abs(self.own_duals),
            self.primal @ self.dual,
            sides - part.upper @ np.maximum(charge[:boxed], 0.0),
        ]
        maxima = [
            (off / self._room).max(initial=0.0),
            -reduced[boxed:].min(initial=0.0),
            charge[boxed:].max(initial=0.0),
        ]
        if maxima[1]:
            sums[3] -= values[boxed:] @ np.minimum(reduced[boxed:], 0.0)
        return Reading(activity[self._rows :], np.array(sums), np.array(maxima))

    def predict(self) -> Array:
        """Factor, and eliminate the sides for the direction that aims straight at the optimum."""
        self._ratio = self.dual / self.primal
        weights = self._ratio[: self._columns] + _PROXIMAL
        weights[: self._boxed] += self._ratio[self._columns :]
        self._weights = np.reciprocal(weights, out=weights)
        self.blocks.factor(weights)
        self._aim: Array | float = 0.0
        return self._eliminate(self._reduced)

    def correct(self, target: float, share: float) -> Array:
        """Eliminate the sides for Mehrotra's direction: to the central path, less the last one's second-order term."""
        aim = self._primal_step * self._dual_step
        aim *= -share
        aim += target
        aim /= self.primal
        pull = self._reduced - aim[: self._columns]
        pull[: self._boxed] += aim[self._columns :]
        self._aim = aim
        return self._eliminate(pull)

    def _eliminate(self, pull: Array) -> Array:
        self._primal_step, self._duals_step = np.empty(len(self.primal)), np.zeros(len(self.duals))
        step = np.multiply(self._weights, pull, out=self._primal_step[: self._columns])
        np.negative(step, out=step)
        return self.blocks.eliminate(self._missed())

    def _missed(self) -> Array:
        missed = -(self.part.matrix @ self._primal_step[: self._columns])
        missed[: self._rows] += self._residual
        return missed

    def extend(self, linking: Array) -> None:
        """Add the solution of the normal equations to the direction."""
        self._conjugate = self.blocks.recover(linking)
        self._charge = self._transposed @ self._conjugate
        self.advance(1.0)

    def advance(self, length: float) -> None:
        self._duals_step += length * self._conjugate
        self._charge *= self._weights
        self._primal_step[: self._columns] += self._charge if length == 1 else length * self._charge

    def check(self) -> tuple[Array, Array, float]:
        """See by how much the direction misses the linking rows and this part's, and eliminate that."""
        self._miss = missed = self._missed()
        worst = (np.abs(missed[: self._rows]) / self._room).max(initial=0.0)
        return self.blocks.eliminate(missed), missed[self._rows :], float(worst)

    def propose(self, linking: Array) -> float:
        """Take the correction that the factors suggest. Returns its product with what this part misses."""
        self._proposal = self.blocks.recover(linking)
        return float(self._proposal @ self._miss)

    def conjugate(self, share: float) -> float:
        """Add a share of the last correction to the proposal. Returns the result's square in the normal matrix."""
        self._conjugate = self._proposal + share * self._conjugate
        self._charge = self._transposed @ self._conjugate
        return float((self._charge * self._weights) @ self._charge)

    def finish(self) -> Array:
        """Complete the direction. Returns the reciprocals of the longest primal and dual steps, and three products."""
        primal = self._primal_step
        np.negative(primal[: self._boxed], out=primal[self._columns :])
        relative = primal / self.primal
        nearest = relative.min(initial=0.0)
        relative += 1.0
        relative *= self.dual
        self._dual_step = dual = np.subtract(self._aim, relative, out=relative)
        nearest_dual = (dual / self.dual).min(initial=0.0)
        return np.array([-nearest, -nearest_dual, primal @ self.dual, self.primal @ dual, primal @ dual])

    def step(self, primal: float, dual: float) -> Reading:
        """The arrays are replaced, never changed, so that a caller can keep an earlier point."""
        self._primal_step *= primal
        self._dual_step *= dual
        self.primal = np.add(self.primal, self._primal_step, out=self._primal_step)
        self.dual = np.add(self.dual, self._dual_step, out=self._dual_step)
        self.duals = self.duals + dual * self._duals_step
        return self.read()
