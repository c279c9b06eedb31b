"""The outcomes that can happen, and the place of each sample among them."""

from __future__ import annotations

import itertools
import math
import numbers
import pickle
import reprlib
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from pyomo_benders.errors import ModelError
from pyomo_benders.problem.program import Array

_BRIEF = reprlib.Repr()
_BRIEF.maxtuple = _BRIEF.maxlist = 64
_BRIEF.maxother = 200


def shown(point: Any) -> str:
    return _BRIEF.repr(plain(point))


def plain(point: Any) -> Any:
    """The point with NumPy's arrays as tuples, and its numbers as Python's."""
    if isinstance(point, np.ndarray | np.generic):
        point = point.tolist()
        return tuple(map(plain, point)) if isinstance(point, list) else point
    return tuple(map(plain, point)) if type(point) is tuple else point


def leaves(point: Any) -> list[Any]:
    """The entries of a point, however it is nested. A scalar has one, and a dict's are in the order of its keys."""
    if hasattr(point, "tolist"):
        point = point.tolist()
    if isinstance(point, Mapping):
        point = [point[name] for name in sorted(point, key=str)]
    if isinstance(point, str | bytes) or not isinstance(point, Sequence):
        return [point]
    return [leaf for part in point for leaf in leaves(part)]


def key(point: Any) -> Hashable:
    """Equal for points that differ only in the types of their containers, or in the last digits of their numbers."""
    if isinstance(point, float) and not point.is_integer():
        return float(f"{point:.12g}")
    if isinstance(point, int | float | str | bytes):
        return point
    if hasattr(point, "tolist"):
        return key(point.tolist())
    if isinstance(point, Mapping):
        return Mapping, frozenset((name, key(part)) for name, part in point.items())
    if isinstance(point, Sequence):
        return tuple(map(key, point))
    if isinstance(point, Set):
        return frozenset(point)
    if isinstance(point, Hashable):
        return point
    if is_dataclass(point):
        return id(type(point)), tuple(key(getattr(point, own.name)) for own in fields(point))
    try:
        return id(type(point)), pickle.dumps(point)  # a repr may leave out where two differ
    except Exception:
        return id(type(point)), id(point)


def listed(points: Any, what: str) -> list[Any]:
    if hasattr(points, "to_numpy"):  # a data frame, whose own iterator gives the columns' names
        points = points.to_numpy()
    if isinstance(points, str | bytes | Mapping) or not isinstance(points, Iterable):
        raise TypeError(f"{what} must be a list of outcomes, not {type(points).__name__}.")
    points = list(points)
    if not points:
        raise ModelError(f"{what} is empty. Give at least one outcome.")
    return points


class Point(tuple):
    """A point of a Grid with named components: `xi[0]`, `xi.size` and `xi["size"]` all work."""

    def __new__(cls, values: Iterable[Any], names: Sequence[str] = ()) -> Point:
        point = super().__new__(cls, values)
        point.__dict__.update(zip(names, point, strict=False))
        return point

    def __getitem__(self, index: Any) -> Any:
        return self.__dict__[index] if isinstance(index, str) else super().__getitem__(index)


class Grid:
    """Every combination of the components' values, as in `Grid(site=[...], intensity=[...])`. A point is a tuple.

    `monotone` names the components along whose values, in the order given, the recourse cost never falls.
    `concave` names one numeric component in which that cost is concave. Unnamed components go by their position.
    """

    def __init__(self, *components: Any, monotone: Any = (), concave: Any = None, **named: Any) -> None:
        if len(components) == 1 and not named:
            if isinstance(components[0], Mapping):
                named, components = dict(components[0]), ()
            else:
                only = listed(components[0], "The component of a Grid")
                nested = all(isinstance(part, Iterable) and not isinstance(part, str | Mapping) for part in only)
                components = tuple(only) if nested else (only,)
        if bool(components) == bool(named):
            raise TypeError("A Grid takes components either all by position or all by name: Grid(a=[1, 2], b=[3, 4]).")
        self._names: tuple[str, ...] = tuple(named)
        self._places: list[dict[Hashable, int]] = []
        self.components: list[list[Any]] = []
        for label, values in named.items() if named else enumerate(components):
            self._add(map(plain, listed(values, f"Component {label!r} of the Grid")))
        declared = () if monotone is None else [monotone] if isinstance(monotone, str | int) else monotone
        self.monotone = sorted({self._axis(label, "monotone") for label in declared})
        self.concave = None if concave is None else self._concave_axis(concave)

    def _add(self, values: Iterable[Any]) -> None:
        distinct: dict[Hashable, Any] = {}
        for value in values:
            distinct.setdefault(key(value), value)
        self._places.append({own: k for k, own in enumerate(distinct)})
        self.components.append(list(distinct.values()))

    def _axis(self, label: Any, role: str) -> int:
        if label in self._names:
            return self._names.index(label)
        if isinstance(label, int) and not isinstance(label, bool) and -len(self.shape) <= label < len(self.shape):
            return label % len(self.shape)
        known = ", ".join(map(repr, self._names or range(len(self.shape))))
        raise ModelError(f"{role}={label!r} is not a component of the Grid. Choose among {known}.")

    def _concave_axis(self, label: Any) -> int:
        axis = self._axis(label[0] if isinstance(label, list | tuple) and len(label) == 1 else label, "concave")
        values = self.components[axis]
        if not all(isinstance(value, numbers.Real) for value in values) or len(set(np.sign(np.diff(values)))) > 1:
            raise ModelError(f"concave={label!r} needs a component of numbers in rising or falling order. Sort them.")
        return axis

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.components))

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __iter__(self) -> Iterator[Any]:
        return map(self._point, itertools.product(*self.components))

    def __getitem__(self, index: int) -> Any:
        places = np.unravel_index(range(len(self))[index], self.shape)
        return self._point([values[k] for values, k in zip(self.components, places, strict=True)])

    def __contains__(self, point: Any) -> bool:
        return self._locate(point) is not None

    def __repr__(self) -> str:
        return f"<Grid of {' × '.join(map(str, self.shape))} points>"

    def _point(self, values: Sequence[Any]) -> Any:
        return Point(values, self._names) if self._names else tuple(values)

    def _parts(self, point: Any) -> Sequence[Any]:
        if isinstance(point, Mapping) and set(point) == set(self._names):
            return [point[name] for name in self._names]
        if len(self.shape) == 1:  # with or without a tuple around it
            bare = key(point) in self._places[0] or not isinstance(key(point), tuple) or isinstance(point, Mapping)
            return [point] if bare or not isinstance(point, Iterable) else list(point)
        return list(point) if isinstance(point, Iterable) else []

    def _locate(self, point: Any) -> int | None:
        parts = self._parts(point)
        if len(parts) != len(self.shape):
            return None
        index = 0
        for places, part in zip(self._places, parts, strict=True):
            place = places.get(key(part))
            if place is None:
                return None
            index = index * len(places) + place
        return index


class Listed(Grid):
    """A list of points, which reach the user's functions as they were given."""

    def __init__(self, points: Any) -> None:
        self._names, self._places, self.components, self.monotone, self.concave = (), [], [], [], None
        self._add(listed(points, "support"))

    def _point(self, values: Sequence[Any]) -> Any:
        return values[0]


class ZeroOne:
    """Every tuple of `n` zeros and ones that has `at_most` ones, or any number of them."""

    def __init__(self, n: int, at_most: int | None = None) -> None:
        for name, number, least in (("n", n, 1), ("at_most", n if at_most is None else at_most, 0)):
            if isinstance(number, bool) or not isinstance(number, numbers.Integral) or number < least:
                raise ModelError(f"ZeroOne: {name} is {number!r}. It must be a whole number ≥ {least}.")
        self.n = int(n)
        self.at_most = self.n if at_most is None else min(int(at_most), self.n)

    @property
    def size(self) -> int:
        return sum(math.comb(self.n, ones) for ones in range(self.at_most + 1))

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        for count in range(self.at_most + 1):
            for ones in itertools.combinations(range(self.n), count):
                yield tuple(int(j in ones) for j in range(self.n))

    def __contains__(self, point: Any) -> bool:
        return self._locate(point) is not None

    def __repr__(self) -> str:
        return f"ZeroOne({self.n}, at_most={self.at_most})" if self.at_most < self.n else f"ZeroOne({self.n})"

    def _locate(self, point: Any) -> tuple[int, ...] | None:
        entries = leaves(point)
        if len(entries) != self.n or any(entry not in (0, 1) for entry in entries) or sum(entries) > self.at_most:
            return None
        return tuple(map(int, entries))


def as_support(support: Any) -> Grid | ZeroOne:
    return support if isinstance(support, Grid | ZeroOne) else Listed(support)


def point_of(support: Grid | ZeroOne, scenario: Any) -> Any:
    """A scenario is an index into a Grid, or a point of a ZeroOne."""
    return support[scenario] if isinstance(support, Grid) else scenario


def located(samples: Any, support: Grid | ZeroOne) -> list[Any]:
    """The scenario of each sample."""
    scenarios = []
    for k, sample in enumerate(listed(samples, "samples")):
        scenario = support._locate(sample)
        if scenario is None:
            wanted = f" A point of {support} has {support.n} zeros and ones." if isinstance(support, ZeroOne) else ""
            raise ModelError(
                f"Sample {k}, {shown(sample)}, is outside the support.{wanted} Widen the support, or move the "
                "sample to one of its points."
            )
        scenarios.append(scenario)
    return scenarios


def empirical(samples: Any, support: Grid | ZeroOne) -> tuple[list[Any], Array]:
    """The distinct scenarios among the samples, and their shares."""
    counts = Counter(located(samples, support))
    return list(counts), np.array(list(counts.values())) / counts.total()
