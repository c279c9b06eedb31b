"""A nonlinear term that no rule verifies, as a function that the engine can evaluate."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import ProductExpression, SumExpression, UnaryFunctionExpression
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array

# What Pyomo does not differentiate, in terms of what it does.
_SPELT_OUT: dict[str, Callable[[Any], Any]] = {
    "sinh": lambda u: (pyo.exp(u) - pyo.exp(-u)) / 2,
    "cosh": lambda u: (pyo.exp(u) + pyo.exp(-u)) / 2,
    "tanh": lambda u: 1 - 2 / (pyo.exp(2 * u) + 1),
    "asinh": lambda u: pyo.log(u + pyo.sqrt(u**2 + 1)),
    "acosh": lambda u: pyo.log(u + pyo.sqrt(u**2 - 1)),
    "atanh": lambda u: pyo.log((1 + u) / (1 - u)) / 2,
}
_UNDEFINED = (ValueError, ArithmeticError, TypeError)
# Convexity is tried at this many points, and this many for each variable.
_SAMPLES, _SAMPLES_EACH = 40, 10


class NotSmooth(Exception):
    """A function has no tangent anywhere."""


def substituted(node: Any, given: Callable[[Any], Any]) -> Any:
    """A copy of an expression, with what `given` returns for each free variable, and numbers for all that is fixed."""
    if node.__class__ in native_types:
        return node
    if node.is_variable_type():
        return node.value if node.fixed else given(node)
    if not node.is_potentially_variable():
        return pyo.value(node)
    if node.is_named_expression_type():
        return substituted(node.expr, given)
    arguments = [substituted(argument, given) for argument in node.args]
    if isinstance(node, UnaryFunctionExpression) and node.getname() in _SPELT_OUT:
        return _SPELT_OUT[node.getname()](arguments[0])
    if isinstance(node, SumExpression):
        return sum(arguments)
    if isinstance(node, ProductExpression):
        return arguments[0] * arguments[1]
    return node.create_node_with_local_data(tuple(arguments))


def number(expression: Any) -> float:
    """The value; infinite where there is none."""
    try:
        result = float(expression if expression.__class__ in native_types else expression())
    except _UNDEFINED:
        return math.inf
    return result if math.isfinite(result) else math.inf


class Smooth:
    """It has variables of its own, so that evaluating it leaves the user's alone."""

    def __init__(self, expression: Any, variables: Sequence[Any], lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper
        self._holder = pyo.ConcreteModel()
        self._holder.u = pyo.Var(range(len(variables)))
        own = {id(variable): self._holder.u[k] for k, variable in enumerate(variables)}
        self._expression = substituted(expression, lambda variable: own[id(variable)])
        self.anchor = np.clip(0.0, lower, upper)

    def __str__(self) -> str:
        return f"{self._expression} from {self.lower.tolist()} to {self.upper.tolist()}"

    def value(self, point: Array) -> float:
        for variable, level in zip(self._holder.u.values(), point.tolist(), strict=True):
            variable.set_value(level, skip_validation=True)
        return number(self._expression)

    def gradient(self, point: Array) -> Array:
        if self.value(point) < math.inf:
            try:
                wrt = list(self._holder.u.values())
                return np.array(differentiate(self._expression, wrt_list=wrt, mode="reverse_numeric"), float)
            except (*_UNDEFINED, DifferentiationException):
                pass
        return np.full(len(point), np.nan)

    def formula(self, arguments: Sequence[Any]) -> Any:
        return substituted(self._expression, lambda variable: arguments[variable.index()])

    def examine(self) -> tuple[Array, Array] | None:
        """Set the anchor. Return two points, if any are found, such that the tangent at one is too high at the other.

        Raise NotSmooth if it has a value and a gradient at none of the points tried.
        """
        points = self._samples()
        values = np.array([self.value(point) for point in points])
        slopes = np.array([self.gradient(point) for point in points])
        usable = np.flatnonzero(np.isfinite(slopes).all(axis=1) & (np.abs(values) < 1e100))
        if not len(usable):
            raise NotSmooth
        points, values, slopes = points[usable], values[usable], slopes[usable]
        self.anchor = points[np.argsort(np.abs(slopes).max(axis=1))[len(points) // 4]]
        for point, level, slope in zip(points, values, slopes, strict=True):
            size = abs(level) + np.abs(values) + (np.abs(points) + np.abs(point)) @ np.abs(slope) + 1e-3
            excess = (level + (points - point) @ slope - values) / size
            if excess.max() > tolerances.TIGHTEST:
                return point, points[excess.argmax()]
        return None

    def _samples(self) -> Array:
        """Points between the bounds: evenly spread, and at every scale around the bounds and zero."""
        rng, size = np.random.default_rng(0), len(self.lower)
        shape = (_SAMPLES + _SAMPLES_EACH * min(size, 10), size)
        nearest = np.clip(0.0, self.lower, self.upper)
        low = np.where(np.isfinite(self.lower), self.lower, nearest - 10)
        high = np.where(np.isfinite(self.upper), self.upper, nearest + 10)
        even = low + (high - low) * rng.random(shape)
        centers = np.array([low, nearest, nearest, high])[rng.integers(0, 4, shape[0])]
        near = centers + rng.normal(size=shape) * 10 ** rng.uniform(-2, 3, (shape[0], 1))
        near = np.where((near < self.lower) | (near > self.upper), 2 * centers - near, near)
        return np.vstack([even, np.where((near < self.lower) | (near > self.upper), even[::-1], near)])
