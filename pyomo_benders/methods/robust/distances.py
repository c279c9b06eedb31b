"""The distance from each sample to the points of a support."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_benders.errors import ModelError
from pyomo_benders.methods.robust.supports import Grid, ZeroOne, leaves, shown
from pyomo_benders.problem.program import Array

_NORMS = {"l1": 1.0, "l2": 2.0, "linf": math.inf}
# A function of zero-one points is tried at all of them up to this many, and otherwise at this many.
_TRIALS = 1024
# The table of distances to a finite support holds at most this many numbers.
_LARGEST_TABLE = 200_000_000


def _order(distance: Any) -> float | None:
    """The p of an ℓp norm, or None for a function."""
    if callable(distance):
        return None
    if distance is None or (isinstance(distance, str) and distance in _NORMS):
        return _NORMS[distance or "l1"]
    raise ModelError(
        f"distance cannot be {shown(distance)}. It must be 'l1', 'l2', 'linf', or a function of two outcomes."
    )


def _checked(distance: Callable[[Any, Any], Any], sample: Any, point: Any) -> float:
    try:
        length = distance(sample, point)
    except Exception as error:
        raise ModelError(
            f"distance({shown(sample)}, {shown(point)}) raised {type(error).__name__}: {error}. It must take two "
            "points of the support."
        ) from error
    if isinstance(length, np.ndarray | np.generic) and length.size == 1:
        length = length.item()
    if not isinstance(length, numbers.Real) or not float(length) >= 0:
        raise ModelError(
            f"distance({shown(sample)}, {shown(point)}) is {shown(length)}. A distance must be a number that is "
            "not negative."
        )
    return float(length)


def _refuse_moving_in_place(distance: Callable[[Any, Any], Any], sample: Any) -> None:
    if length := _checked(distance, sample, sample):
        raise ModelError(f"The distance from {shown(sample)} to itself is {length:g}. It must be 0.")


def table(grid: Grid, samples: Sequence[int], distance: Any) -> Array:
    """A row for each sample, and a column for each point. Infinity forbids a move."""
    if math.prod(grid.shape) * len(samples) > _LARGEST_TABLE:
        raise ModelError(
            f"The support has {math.prod(grid.shape):,} points, too many to keep their distances from "
            f"{len(samples)} distinct samples. Use a coarser Grid, or benders.ZeroOne for components that are 0 or 1."
        )
    order = _order(distance)
    if order is None:
        points = list(grid)
        for sample in samples:
            _refuse_moving_in_place(distance, points[sample])
        return np.array([[_checked(distance, points[sample], point) for point in points] for sample in samples])
    coordinates = [_coordinates(values) for values in grid.components]
    rows = []
    for sample in samples:
        places = np.unravel_index(sample, grid.shape)
        parts = [np.linalg.norm(own - own[k], order, axis=1) for own, k in zip(coordinates, places, strict=True)]
        combine = {1.0: np.add, 2.0: np.hypot, math.inf: np.maximum}[order]
        rows.append(functools.reduce(combine.outer, parts).ravel())
    return np.array(rows)


def _coordinates(values: list[Any]) -> Array:
    entries = [leaves(value) for value in values]
    names = [set(value) if isinstance(value, Mapping) else None for value in values]
    for k, (value, own) in enumerate(zip(values, entries, strict=True)):
        alike = len(own) == len(entries[0]) and names[k] == names[0]
        if not alike or not all(isinstance(entry, numbers.Real) and math.isfinite(entry) for entry in own):
            raise ModelError(
                "The distance between outcomes is a norm unless you give one, which needs finite numbers, in the same "
                f"places in each outcome. The support has {shown(value)}: correct it, or pass distance=function."
            )
    return np.array(entries, float)


def trial_points(support: ZeroOne, most: int) -> Iterator[tuple[int, ...]]:
    """All points if there are at most `most`, and otherwise that many of all sizes, the same on each call."""
    if support.size <= most:
        yield from support
        return
    rng = np.random.default_rng(0)
    for trial in range(most):
        ones = support.at_most - trial * max(1, support.at_most // most) % support.at_most
        yield tuple((rng.permutation(support.n) < ones).astype(int).tolist())


class Flips:
    """The distance of zero-one points from one sample, in a form that a mixed-integer problem can hold.

    It is  weights·flips + steps[number of flips],  where a flip is a component that differs from the sample's.
    `steps` is None if the weights say it all.
    """

    def __init__(self, support: ZeroOne, sample: tuple[int, ...], distance: Any) -> None:
        self.sample, self._function = np.array(sample), distance if callable(distance) else None
        self._point = sample
        self.most = min(support.n, support.at_most + sum(sample))
        self.weights, self.steps = np.zeros(support.n), None
        order = _order(distance)
        if order is None:
            self._fit(support)
        elif order == 1:
            self.weights = np.ones(support.n)
        else:
            self.steps = np.append(0.0, np.arange(1, self.most + 1) ** (1 / order))

    def _flipped(self, components: Any) -> float:
        point = self.sample.copy()
        point[components] = 1 - point[components]
        return self._given(tuple(point.tolist()))

    def _given(self, point: tuple[int, ...]) -> float:
        assert self._function is not None
        length = _checked(self._function, self._point, point)
        if length == math.inf:
            raise ModelError(f"distance({shown(self._point)}, {shown(point)}) is infinite. ZeroOne needs it finite.")
        return length

    def _fit(self, support: ZeroOne) -> None:
        assert self._function is not None
        _refuse_moving_in_place(self._function, self._point)
        self.weights = np.array([self._flipped(j) for j in range(support.n)])
        trials = list(trial_points(support, _TRIALS))
        if not all(map(self._fits, trials)):
            ones_first = np.argsort(-self.sample, kind="stable")
            self.steps = np.array([self._flipped(ones_first[:count]) for count in range(self.most + 1)])
            self.weights = np.zeros(support.n)
            for point in trials:
                self(point)

    def _modelled(self, point: tuple[int, ...]) -> float:
        flips = self.sample != point
        return float(self.weights @ flips + (0.0 if self.steps is None else self.steps[flips.sum()]))

    def _fits(self, point: tuple[int, ...]) -> bool:
        return self._function is None or math.isclose(self._modelled(point), self._given(point), rel_tol=1e-9)

    def __call__(self, point: tuple[int, ...]) -> float:
        if not self._fits(point):
            raise ModelError(
                "Over ZeroOne, a distance must be a sum over the components that differ, or depend only on how many "
                f"differ. distance({shown(self._point)}, {shown(point)}) fits neither. Use such a distance, or give "
                "the support as a list."
            )
        return self._modelled(point)

    @property
    def extremes(self) -> Array:
        """Numbers among which are the least distance to another point, and a bound on the largest."""
        return np.append(self.weights, self.weights.sum()) if self.steps is None else self.steps[1:]
