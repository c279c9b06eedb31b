"""The convex terms of a model, as arrays beside its linear rows.

Every term that can be verified is a cone in three affine arguments (a, b, c), with a ≥ 0 and b ≥ 0:

    a ≥ b·f(c / b),  where f(r) = |r|^power for a power above 1, or f(r) = exp(r).

For power 2 that is the rotated cone c² ≤ a·b. Larger cones are split into these, which tangents approximate far
better: see Vielma, Dunning, Huchette and Lubin, "Extended formulations in mixed integer conic quadratic
programming". Any other term is a function that is taken to be convex: t ≥ g(u), with affine t and u.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array

# The `power` of an exponential cone.
EXPONENTIAL = 0.0
# A descent that tangents wear down to within this factor of the tolerance is like that of −log x: it never ends.
FADING = 1000.0
# Mending an inner term can break the one around it, up to about this depth.
_NESTING = 8


class Function(Protocol):
    """A function that is convex between `lower` and `upper`, and finite at `anchor`. It prints as its formula."""

    lower: Array
    upper: Array
    anchor: Array

    def value(self, point: Array) -> float:
        """Infinite outside its domain."""

    def gradient(self, point: Array) -> Array:
        """NaN where it has none."""

    def formula(self, arguments: Sequence[Any]) -> Any:
        """The function of a modelling language's expressions."""


class _AlongRays:
    """How fast a function grows is not known, so only a ray that leaves its arguments alone is certain."""

    def __init__(self, function: Function) -> None:
        self.lower = self.upper = self.anchor = 0 * function.anchor
        self.gradient, self.formula = function.gradient, function.formula

    def value(self, point: Array) -> float:
        return np.inf if np.abs(point).max() > tolerances.TIGHTEST else 0.0


@dataclass(frozen=True)
class Terms:
    """The arguments are matrix·x + constant: a, b and c of each cone, then t and u of each function.

    Each term has an output: an argument that holds a column which was made for it, and no other term's output.
    That is a or t, but c in a cone that is `concave`. A term comes after those whose outputs it takes.
    """

    matrix: sparse.csr_array
    constant: Array
    power: Array
    concave: Array
    output: Array
    functions: tuple[Function, ...] = ()

    def __len__(self) -> int:
        return len(self.output)

    @property
    def cones(self) -> int:
        return len(self.power)

    @cached_property
    def start(self) -> Array:
        """Each term's first argument, and then the number of arguments."""
        return np.cumsum([0, *[3] * self.cones, *(1 + len(function.anchor) for function in self.functions)])

    @cached_property
    def term_of_argument(self) -> Array:
        return np.repeat(np.arange(len(self)), np.diff(self.start))

    @cached_property
    def output_argument(self) -> Array:
        return self.start[:-1] + 2 * np.append(self.concave, np.zeros(len(self.functions), bool))

    @cached_property
    def output_weight(self) -> Array:
        """The coefficient of each term's own column in its output."""
        return np.asarray(self.matrix[self.output_argument, self.output]).ravel() if len(self) else np.zeros(0)

    def select(self, chosen: Array, columns: Array) -> Terms:
        """The terms in a mask, over the given columns, which include their outputs."""
        rows, cones = np.flatnonzero(chosen[self.term_of_argument]), chosen[: self.cones]
        place = np.zeros(self.matrix.shape[1], int)
        place[columns] = np.arange(len(columns))
        return Terms(
            self.matrix[rows][:, columns],
            self.constant[rows],
            self.power[cones],
            self.concave[cones],
            place[self.output[chosen]],
            tuple(function for function, kept in zip(self.functions, chosen[self.cones :], strict=True) if kept),
        )

    def at(self, point: Array) -> Terms:
        """With the last columns replaced by the numbers in `point`."""
        own = self.matrix.shape[1] - len(point)
        return replace(self, matrix=self.matrix[:, :own], constant=self.constant + self.matrix[:, own:] @ point)

    def directions(self) -> Terms:
        """The terms that a ray must meet."""
        return replace(self, constant=0 * self.constant, functions=tuple(map(_AlongRays, self.functions)))

    def arguments(self, values: Array) -> Array:
        return self.matrix @ values + self.constant

    def triples(self, arguments: Array) -> Array:
        """The cones' a, b and c, as three rows."""
        return arguments[: 3 * self.cones].reshape(-1, 3).T

    def shortfall(self, values: Array) -> Array:
        """By how much each term's own column would have to move for it to hold; infinite if that cannot help."""
        arguments, hair = self.arguments(values), tolerances.TIGHTEST
        a, b, c = self.triples(arguments)
        exponential = self.power == EXPONENTIAL
        excess = np.where(exponential, c, np.abs(c)) - reach(self.power, a, b)
        with np.errstate(invalid="ignore"):
            gaps = np.where(self.concave, excess, least_a(self.power, b, c) - a)
        # Beside the boundary b = 0, a rounding error in c would pass for a huge error in a.
        gaps[(excess <= hair) & (b <= tolerances.FEASIBILITY) & ~self.concave] = 0.0
        gaps[(b < -tolerances.FEASIBILITY) | (self.concave & (a < -tolerances.FEASIBILITY))] = np.inf
        starts = self.start[self.cones :]
        others = [
            function.value(arguments[first + 1 : stop]) - arguments[first]
            for function, first, stop in zip(self.functions, starts, starts[1:], strict=False)
        ]
        return np.maximum(np.append(gaps, others), 0.0) / np.abs(self.output_weight)

    def mended(self, values: Array) -> Array:
        """The values with each term's own column moved just so far that the term holds, where that is possible."""
        values, sign = values.copy(), np.sign(self.output_weight)
        sign[: self.cones] *= np.where(self.concave, -1.0, 1.0)
        for _ in range(_NESTING):
            gaps = self.shortfall(values)
            moved = np.isfinite(gaps) & (gaps > tolerances.LAST_DIGITS * np.abs(values[self.output]))
            if not moved.any():
                break
            values[self.output[moved]] += (sign * gaps)[moved]
        return values

    def violated(self, values: Array) -> Array:
        """A mask of the terms that do not hold. Their errors add up in a row, so they get less room than it does."""
        return ~(self.shortfall(values) <= 10 * tolerances.TIGHTEST * np.maximum(1.0, np.abs(values[self.output])))


def least_a(power: Array, b: Array, c: Array) -> Array:
    """b·f(c / b), with its limit at b = 0."""
    exponential = power == EXPONENTIAL
    with np.errstate(all="ignore"):
        inside = b * np.where(exponential, np.exp(c / b), np.abs(c / b) ** power)
    return np.where(b > 0, inside, np.where(np.where(exponential, c > 0, c != 0), np.inf, 0.0))


def reach(power: Array, a: Array, b: Array) -> Array:
    """The largest c that a and b allow."""
    with np.errstate(all="ignore"):
        ratio = np.maximum(a, 0.0) / b
        inside = b * np.where(power == EXPONENTIAL, np.log(ratio), ratio ** (1 / power))
    return np.where(b > 0, inside, 0.0)
