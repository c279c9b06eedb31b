"""Expressions in the variables, as a constant plus multiples of terms.

Terms stay symbolic until a whole row is known, because how a piecewise-linear term is best written
depends on the sign that it ends up with.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_benders.formats.ampl.source import Place
from pyomo_benders.formats.ampl.values import EvaluationError, as_text


@dataclass(eq=False, slots=True)
class Column:
    """One Pyomo variable, and its `benders` suffix."""

    variable: Any
    part: int = 0


@dataclass(eq=False)
class Smooth:
    """A function, or one of the operators * / ^, applied to arguments that hold variables."""

    function: str
    arguments: Sequence["Quantity"]


@dataclass(eq=False)
class Piecewise:
    """A continuous function of `argument` that is 0 at `origin`, with one more slope than breakpoints."""

    breakpoints: Sequence[float]
    slopes: Sequence[float]
    argument: "Form"
    origin: float
    place: Place

    def at(self, point: float) -> float:
        return _integral(self.breakpoints, self.slopes, self.origin, point)


@dataclass(eq=False)
class Maximum:
    arguments: Sequence["Form"]
    place: Place


Term = Column | Smooth | Piecewise | Maximum


class Form:
    """Never changed once made, so rows may share one."""

    __slots__ = ("constant", "terms")

    def __init__(self, terms: dict[Term, float], constant: float = 0) -> None:
        self.terms = terms
        self.constant = constant

    def __add__(self, other: "Quantity") -> "Quantity":
        return total((self, other))

    __radd__ = __add__

    def __neg__(self) -> "Form":
        return self.scaled(-1)

    def __sub__(self, other: "Quantity") -> "Quantity":
        return total((self, -other))

    def __rsub__(self, other: float) -> "Quantity":
        return total((other, -self))

    def __mul__(self, other: "Quantity") -> "Quantity":
        if isinstance(other, Form):
            return smooth("*", self, other)
        return self.scaled(other) if other else 0

    __rmul__ = __mul__

    def __truediv__(self, other: "Quantity") -> "Quantity":
        if isinstance(other, Form):
            return smooth("/", self, other)
        return Form({term: weight / other for term, weight in self.terms.items()}, self.constant / other)

    def __rtruediv__(self, other: float) -> "Quantity":
        return smooth("/", other, self)

    def scaled(self, factor: float) -> "Form":
        factor = float(factor)
        terms = {term: weight * factor for term, weight in self.terms.items()}
        return Form(terms, self.constant and self.constant * factor)


Quantity = float | Form
# A constraint: a form without a constant, between two limits that may be infinite.
Bounded = tuple[float, Form, float]


def as_form(quantity: Quantity) -> Form:
    return quantity if isinstance(quantity, Form) else Form({}, quantity)


def without_zeros(terms: dict[Term, float]) -> dict[Term, float]:
    return terms if all(terms.values()) else {term: weight for term, weight in terms.items() if weight}


def total(quantities: Iterable[Quantity]) -> Quantity:
    terms: dict[Term, float] = {}
    constant = 0.0
    for quantity in quantities:
        if isinstance(quantity, Form):
            constant += quantity.constant
            for term, weight in quantity.terms.items():
                terms[term] = terms.get(term, 0) + weight
        else:
            constant += quantity
    terms = without_zeros(terms)
    return Form(terms, constant) if terms else constant


def smooth(function: str, *arguments: Quantity) -> Form:
    return Form({Smooth(function, arguments): 1})


def power(base: Quantity, exponent: Quantity) -> Quantity:
    if not isinstance(base, Form) and not isinstance(exponent, Form):
        return math.pow(base, exponent)
    if exponent == 0:
        return 1
    return base if exponent == 1 else smooth("^", base, exponent)


def extremum(name: str, quantities: Sequence[Quantity], place: Place) -> Quantity:
    """The "min" or the "max"."""
    sign = 1 if name == "max" else -1
    forms = [quantity.scaled(sign) for quantity in quantities if isinstance(quantity, Form)]
    floor = max((sign * each for each in quantities if not isinstance(each, Form)), default=-math.inf)
    if not forms or floor == math.inf:
        return sign * floor
    if floor > -math.inf:
        forms.append(as_form(floor))
    return forms[0].scaled(sign) if len(forms) == 1 else Form({Maximum(forms, place): sign})


def piecewise(
    breakpoints: Sequence[float], slopes: Sequence[float], argument: Quantity, origin: float, place: Place
) -> Quantity:
    if len(slopes) != len(breakpoints) + 1:
        raise EvaluationError(f"expected one more slope than breakpoints, found {len(slopes)} and {len(breakpoints)}")
    kept_points: list[float] = []
    kept_slopes: list[float] = []
    for start, end, slope in zip([-math.inf, *breakpoints], [*breakpoints, math.inf], slopes, strict=True):
        if not start <= end:
            raise EvaluationError(f"breakpoints must not fall, but {as_text(end)} follows {as_text(start)}")
        if start < end and kept_slopes[-1:] != [slope]:
            kept_points.append(start)
            kept_slopes.append(slope)
    del kept_points[0]
    if not all(map(math.isfinite, [origin, *kept_slopes])):
        raise EvaluationError("the slopes and the zero of a piecewise-linear term must be finite")
    if not isinstance(argument, Form):
        return _integral(kept_points, kept_slopes, origin, argument)
    if not kept_points:
        return (argument - origin) * kept_slopes[0]
    return Form({Piecewise(kept_points, kept_slopes, argument, origin, place): 1})


def _integral(breakpoints: Sequence[float], slopes: Sequence[float], start: float, end: float) -> float:
    pieces = zip([-math.inf, *breakpoints], [*breakpoints, math.inf], slopes, strict=True)
    return sum(slope * (min(max(end, low), high) - min(max(start, low), high)) for low, high, slope in pieces if slope)
