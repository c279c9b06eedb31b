"""Walk the weights from 1 down to 0, until the certificates leave no room for another point."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.methods.frontier.problem import Certificate, mix

# A sweep steps past a breakpoint by this share of the weights that recent points took up. While the point stays
# the same, as it does through the many bases of a degenerate vertex, the step grows by the factor.
_FIRST_STEP, _GROWTH = 0.1, 6.0
# What a point is taken to take up before there are any.
_FIRST_STRIDE = 1e-3


@dataclass(frozen=True)
class Vertex:
    """An extreme point, which is optimal for the weights from `low` to `high`."""

    certificate: Certificate
    low: float
    high: float


def crossing(left: Certificate, right: Certificate) -> float:
    """The weight at which two points cost the same: the left one is better above it."""
    loss, gain = right.point[0] - left.point[0], left.point[1] - right.point[1]
    if gain <= 0:
        return 0.0
    return 1.0 if loss <= 0 else float(gain / (gain + loss))


def walk(
    first: Certificate,
    last: Certificate,
    solve: Callable[[float, Certificate], Certificate],
    allowance: Callable[[float, Certificate, Certificate], float],
    sweep: bool,
) -> Iterator[Certificate]:
    """Yield certificates by falling weight. Together they cover all weights from the latest one's `low` up.

    The optimum is concave in the weight. Between two certificates it therefore lies above the line that joins
    their ends, and below each one's own cost. While those differ by more than the allowance, a weight between
    them is solved: the one just past the left one's breakpoint in a sweep, and otherwise that of their chord.
    """
    left, waiting = first, [last]
    step, stride, previous = _FIRST_STEP, _FIRST_STRIDE, first.low
    yield left
    while waiting:
        right = waiting[-1]
        weight = crossing(left, right)
        if right.high < weight < left.low and _room(left, right, weight) > allowance(weight, left, right):
            if sweep and weight < (near := left.low - step * stride) < left.low:
                weight = near
            waiting.append(solve(weight, left))
            step = min(step * _GROWTH, 1 / stride)
            continue
        if not coincide(left, right, tolerances.TIGHTEST):
            stride = max(0.8 * stride + 0.2 * (previous - left.low), tolerances.TIGHTEST)
            step, previous = _FIRST_STEP, left.low
        left = waiting.pop()
        yield left


def _room(left: Certificate, right: Certificate, weight: float) -> float:
    """By how much an unknown point could beat both at the weight where they cost the same."""
    share = (weight - right.high) / (left.low - right.high)
    return left.at(weight) - share * left.at(left.low) - (1 - share) * right.at(right.high)


def coincide(one: Certificate, other: Certificate, resolution: float) -> bool:
    return bool((np.abs(one.point - other.point) <= resolution * one.size).all())


def vertices(found: list[Certificate], resolution: float) -> list[Vertex]:
    """The extreme points of the lower left hull, by rising first cost: none dominated, none on a line of others."""
    hull: list[Certificate] = []
    for new in sorted(found, key=lambda certificate: tuple(certificate.point)):
        if hull and new.point[1] >= hull[-1].point[1] - resolution * new.size[1]:
            continue
        while hull and hull[-1].point[0] >= new.point[0] - resolution * new.size[0]:
            hull.pop()
        while len(hull) > 1:
            weight = crossing(hull[-2], new)
            if hull[-1].at(weight) < new.at(weight) - resolution * mix(weight, hull[-1].size):
                break
            hull.pop()
        hull.append(new)
    breakpoints = [1.0, *map(crossing, hull, hull[1:]), 0.0]
    return [Vertex(each, breakpoints[k + 1], breakpoints[k]) for k, each in enumerate(hull)]
