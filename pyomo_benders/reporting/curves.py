"""The bounds over time, as both the figure and the report draw them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_benders.problem.program import Array
from pyomo_benders.reporting.summary import Summary

NO_BOUNDS = "No finite bound was found."
_SOLUTION, _BOUND, _GAP = "#d55e00", "#0072b2", "#009e73"
# Of a curve with more steps than this, only the last in each such share of the time is drawn.
_STEPS = 1000


@dataclass(frozen=True)
class Curve:
    """Each value holds from its time until the next."""

    label: str
    colour: str
    seconds: Array
    values: Array


def bound_curves(summary: Summary) -> list[Curve]:
    """The upper and the lower bound, each only if it was ever finite."""
    seconds, objective, bound = _steps(summary)
    curves = [_curve("best solution", _SOLUTION, seconds, objective), _curve("proved bound", _BOUND, seconds, bound)]
    return [curve for curve in curves[:: -1 if summary.maximize else 1] if len(curve.values)]


def gap_curve(summary: Summary) -> Curve:
    """The relative gap, for as long as it is finite. What is within rounding error is 0."""
    seconds, objective, bound = _steps(summary)
    with np.errstate(all="ignore"):
        gap = np.abs(objective - bound) / np.abs(objective)
    gap[(gap <= 1e-12) | ((objective == 0) & (bound == 0))] = 0.0
    return _curve("gap", _GAP, seconds, gap)


def window(curves: list[Curve]) -> tuple[float, float]:
    """The values that the axis spans. The first bounds can be so far out that they would flatten all the others."""
    values, last = np.concatenate([curve.values for curve in curves]), [curve.values[-1] for curve in curves]
    distance = np.maximum(values - max(last), min(last) - values)
    typical = np.median(distance[distance > 0]) if (distance > 0).any() else 0.0
    near = values[distance <= max(np.abs(last).max(), 4 * typical)]
    return with_margins(float(near.min()), float(near.max()))


def with_margins(low: float, high: float) -> tuple[float, float]:
    """The ends of an axis that shows these values with room to spare, even if they are equal."""
    margin = 0.06 * (high - low) if high - low > 1e-9 * abs(high) else 0.01 * abs(high) or 1.0
    return low - margin, high + margin


def _steps(summary: Summary) -> Array:
    """Rows of the time, the best solution's objective and the bound, after each iteration and at the end."""
    keys = ("lower_bound", "upper_bound") if summary.maximize else ("upper_bound", "lower_bound")
    steps = [(record["seconds"], record[keys[0]], record[keys[1]]) for record in summary.history]
    end = max(summary.seconds, steps[-1][0] if steps else 0.0)
    return np.array([*steps, (end, summary.objective, summary.bound)], float).T


def _curve(label: str, colour: str, seconds: Array, values: Array) -> Curve:
    finite = np.isfinite(values)
    seconds, values = seconds[finite], values[finite]
    keep = np.ones(len(values), bool)
    keep[1:-1] = values[1:-1] != values[:-2]
    seconds, values = seconds[keep], values[keep]
    if len(values) > _STEPS:
        keep = np.diff(np.floor(seconds / seconds[-1] * _STEPS), append=np.inf) > 0
        seconds, values = seconds[keep], values[keep]
    return Curve(label, colour, seconds, values)
