"""The report's pictures as inline SVG, which needs no plotting library."""

from __future__ import annotations

import html
import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pyomo_benders.errors import counted, printable
from pyomo_benders.problem.program import Array
from pyomo_benders.reporting.curves import Curve, window, with_margins
from pyomo_benders.reporting.fans import COLOUR, Fan
from pyomo_benders.reporting.sketch import COLOURS, Sketch

_WIDTH, _HEIGHT = 520, 300
_TOP, _RIGHT, _BOTTOM = 10, _WIDTH - 16, _HEIGHT - 40
# The width of a digit, and the side of the matrix's picture.
_DIGIT, _SIDE = 7.5, 440


def escaped(text: str) -> str:
    """Text that stays text in HTML and SVG, in an element or in a quoted attribute."""
    return html.escape("\n".join(map(printable, text.split("\n"))))


def bounds_chart(curves: list[Curve], seconds: float) -> str:
    low, high = window(curves)
    return _chart("Bounds over time", curves, seconds, low, high, _ticks(low, high), lambda values: values)


def gap_chart(curve: Curve, seconds: float) -> str:
    """On a logarithmic axis, with a line for 0 below it if the gap closes. Some of the values must be positive."""
    powers = np.log10(curve.values[curve.values > 0])
    low, high = math.floor(powers.min()), math.floor(powers.max()) + 1
    ticks = [(float(power), _percent(power)) for power in range(low, high + 1, 1 + (high - low) // 8)]
    zero = low - 0.15 * (high - low)
    if not curve.values.all():
        ticks.insert(0, (zero, "0"))
    bottom = ticks[0][0] - 0.04 * (high - low)
    return _chart("Gap over time", [curve], seconds, bottom, high, ticks, lambda gap: np.log10(gap.clip(10.0**zero)))


def _percent(power: int) -> str:
    return f"{10.0 ** (power + 2):,.{max(0, -power - 2)}f}%" if abs(power) <= 8 else f"1e{power + 2}%"


def _ticks(low: float, high: float) -> list[tuple[float, str]]:
    """Round values between two others, each with as many digits as tell it from the next."""
    power = math.floor(math.log10((high - low) / 6))
    step = next(size * 10.0**power for size in (1, 2, 5, 10) if (high - low) / (size * 10.0**power) <= 6.001)
    values = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    plain = power >= -6 and max(abs(low), abs(high)) < 1e12
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    return [(value, f"{value:,.{decimals}f}" if plain else f"{value:.12g}") for value in values]


def _chart(
    title: str,
    curves: list[Curve],
    seconds: float,
    low: float,
    high: float,
    ticks: list[tuple[float, str]],
    scale: Callable[[Array], Array],
) -> str:
    end = 1.02 * max(seconds, 1e-3, *(curve.seconds[-1] for curve in curves))
    left, parts = _axes("seconds", end, _ticks(0.0, end), low, high, ticks)
    width, height = _RIGHT - left, _BOTTOM - _TOP
    # An inner svg element cuts off what lies outside it.
    parts.append(f'<svg x="{left}" y="{_TOP}" width="{width}" height="{height}">')
    for curve in curves:
        xs = width * curve.seconds / end
        ys = height * np.clip((high - scale(curve.values)) / (high - low), -0.1, 1.1)
        steps = "".join(f"H{x:.1f}V{y:.1f}" for x, y in zip(xs[1:], ys[1:], strict=True))
        parts.append(f'<path class="curve" stroke="{curve.colour}" d="M{xs[0]:.1f} {ys[0]:.1f}{steps}"/>')
        parts.append(f'<circle cx="{xs[-1]:.1f}" cy="{ys[-1]:.1f}" r="3.5" fill="{curve.colour}"/>')
    return _picture(title, _WIDTH, _HEIGHT, [*parts, "</svg>"])


def _axes(
    name: str, end: float, x_ticks: list[tuple[float, str]], low: float, high: float, ticks: list[tuple[float, str]]
) -> tuple[int, list[str]]:
    """Where the frame begins on the left, and the frame with its grid and labels. The x-axis runs from 0 to `end`."""
    left = round(14 + _DIGIT * max(len(label) for _, label in ticks))
    width, height = _RIGHT - left, _BOTTOM - _TOP
    parts = []
    for value, label in ticks:
        y = _BOTTOM - height * (value - low) / (high - low)
        parts.append(f'<path class="grid" d="M{left} {y:.1f}H{_RIGHT}"/>')
        parts.append(f'<text x="{left - 6}" y="{y + 4:.1f}" text-anchor="end">{label}</text>')
    for value, label in x_ticks:
        x = left + width * value / end
        parts.append(f'<path class="grid" d="M{x:.1f} {_TOP}V{_BOTTOM}"/>')
        parts.append(f'<text x="{x:.1f}" y="{_BOTTOM + 16}" text-anchor="middle">{label}</text>')
    parts.append(f'<text x="{left + width / 2}" y="{_HEIGHT - 5}" text-anchor="middle">{name}</text>')
    parts.append(f'<rect class="frame" x="{left}" y="{_TOP}" width="{width}" height="{height}"/>')
    return left, parts


def fan_chart(fan: Fan) -> str:
    end = max(1, int(fan.stages[-1]))
    low, high = with_margins(fan.quantiles.min(), fan.quantiles.max())
    stages = [(value, f"{value:.0f}") for value, _ in _ticks(0.0, end) if float(round(value, 9)).is_integer()]
    left, parts = _axes("stage", end, stages, low, high, _ticks(low, high))

    def points(values: Array) -> list[str]:
        xs, ys = left + (_RIGHT - left) * fan.stages / end, _BOTTOM - (_BOTTOM - _TOP) * (values - low) / (high - low)
        return [f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True)]

    for below, above in fan.bands:
        parts.append(
            f'<polygon fill="{COLOUR}" opacity=".2" points="{" ".join(points(below) + points(above)[::-1])}"/>'
        )
    parts.append(f'<polyline class="curve" stroke="{COLOUR}" points="{" ".join(points(fan.quantiles[2]))}"/>')
    return _picture(fan.name, _WIDTH, _HEIGHT, parts)


def structure_picture(sketch: Sketch) -> str:
    """Of a matrix that has rows and columns. A block shows its name when the pointer rests on it."""
    cells = sketch.cells()
    height, width = cells.shape
    parts = [f'<g transform="translate(1 1) scale({_SIDE / width:.6g} {_SIDE / height:.6g})">']
    for kind, colour in COLOURS.items():
        runs = []
        for y, line in enumerate(cells == kind):
            edges = np.flatnonzero(np.diff(line, prepend=False, append=False)).tolist()
            runs += [f"M{start} {y}H{stop}v1H{start}z" for start, stop in list(pairwise(edges))[::2]]
        parts.append(f'<path fill="{colour}" shape-rendering="crispEdges" d="{"".join(runs)}"/>')
    for part in sketch.parts:
        rows, columns = part.row_cells, part.column_cells
        about = f"{part.name}: {counted(part.columns, 'variable')}, {counted(part.rows, 'constraint')}"
        parts.append(
            f'<rect class="part" x="{columns.start}" y="{rows.start}" width="{len(columns)}" height="{len(rows)}">'
            f"<title>{escaped(about)}</title></rect>"
        )
    parts += ["</g>", f'<rect class="frame" x="1" y="1" width="{_SIDE}" height="{_SIDE}"/>']
    return _picture("The matrix's block structure", _SIDE + 2, _SIDE + 2, parts)


def _picture(title: str, width: int, height: int, parts: list[str]) -> str:
    return f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{escaped(title)}">{"".join(parts)}</svg>'
