"""A matplotlib figure of a solve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from pyomo_benders.errors import printable
from pyomo_benders.reporting.curves import NO_BOUNDS, bound_curves, window
from pyomo_benders.reporting.fans import CAPTION, MOST_FANS, Fan
from pyomo_benders.reporting.sketch import COLOURS, Sketch
from pyomo_benders.reporting.summary import Summary, summary_of

# For text from a model, in which neither mathtext nor TeX is to find commands.
VERBATIM = {"parse_math": False, "usetex": False}
# The most characters of a name, and the least share of the height between two names.
_NAME, _LINE = 32, 1 / 26


def plot(results: Any) -> Any:
    """Draw a solve's bounds over time and its matrix's block structure, and return the matplotlib figure.

    `results` is what `solve` returned. Results that hold no matrix, as those of `solve_agents`, get only the bounds.
    So does a policy of `sddp`. Its simulation also gets fan charts of the cost, the states and their marginal values.
    """
    summary = summary_of(results)
    if summary.fans:
        figure = plot_fans(summary.fans, summary)
        figure.suptitle(summary.title, **VERBATIM)
        return figure
    sketch = summary.sketch if summary.sketch is not None and min(summary.sketch.shape) else None
    figure = pyplot().figure(figsize=(6.4 if sketch is None else 12, 4.8), layout="constrained")
    figure.suptitle(_shortened(summary.title, 2 * _NAME), **VERBATIM)
    _draw_bounds(figure.add_subplot(1, 1 if sketch is None else 2, 1), summary)
    if sketch is not None:
        _draw_structure(figure.add_subplot(1, 2, 2), sketch)
    return figure


def plot_fans(fans: Sequence[Fan], summary: Summary | None = None) -> Any:
    """A grid of fan charts, after the bounds of the summary if there is one."""
    drawings: list[Any] = [
        *([partial(_draw_bounds, summary=summary)] if summary else []),
        *(fan.draw for fan in fans[:MOST_FANS]),
    ]
    columns = math.ceil(math.sqrt(len(drawings)))
    rows = math.ceil(len(drawings) / columns)
    figure = pyplot().figure(figsize=(2 + 4 * columns, 1 + 3 * rows), layout="constrained")
    for place, draw in enumerate(drawings, 1):
        draw(figure.add_subplot(rows, columns, place))
    figure.supxlabel(CAPTION + f" These are the first {MOST_FANS} charts." * (len(fans) > MOST_FANS), fontsize="small")
    return figure


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Run `pip install matplotlib`.") from None
    return matplotlib.pyplot


def _draw_bounds(axes: Any, summary: Summary) -> None:
    axes.set(title="Bounds over time", xlabel="seconds", ylabel="objective")
    curves = bound_curves(summary)
    if not curves:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, NO_BOUNDS, ha="center", transform=axes.transAxes)
        return
    for curve in curves:
        style = {"color": curve.colour, "label": curve.label, "marker": "o", "markevery": [-1]}
        axes.step(curve.seconds, curve.values, where="post", **style)
    axes.set(xlim=(0, 1.03 * max(summary.seconds, 1e-3)), ylim=window(curves))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.locator_params(axis="x", nbins=6)
    axes.grid(alpha=0.3)
    axes.legend()


def _draw_structure(axes: Any, sketch: Sketch) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch, Rectangle

    height, width = sketch.shape
    colours = ListedColormap(["none", *COLOURS.values()])
    style = {"vmin": 0, "vmax": len(COLOURS), "aspect": "auto", "interpolation": "nearest"}
    axes.imshow(sketch.cells(), colours, extent=(0, width, height, 0), **style)
    axes.set(title="Block structure", xlabel=sketch.caption(), xticks=[], yticks=[])
    free = 0.0
    for part in sketch.parts:
        rows, columns = part.row_cells, part.column_cells
        axes.add_patch(Rectangle((columns.start, rows.start), len(columns), len(rows), fill=False, ec="0.7", lw=0.6))
        middle = rows.start + len(rows) / 2
        if len(rows) and middle >= free:
            beside = {"xytext": (4, 0), "textcoords": "offset points", "va": "center", "annotation_clip": False}
            axes.annotate(_shortened(part.name, _NAME), (width, middle), fontsize="small", **beside, **VERBATIM)
            free = middle + _LINE * height
    keys = [Patch(color=COLOURS[kind], label=label) for kind, label in sketch.legend().items()]
    axes.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, -0.06), ncols=len(COLOURS), frameon=False)


def _shortened(text: str, most: int) -> str:
    """Names often differ only at their ends, so the middle goes."""
    return printable(text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}")
