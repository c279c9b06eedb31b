"""One HTML page about a solve. It has no script, and loads nothing."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

from pyomo_benders.atomic import PathLike, atomic_text
from pyomo_benders.errors import counted
from pyomo_benders.reporting.curves import NO_BOUNDS, bound_curves, gap_curve, window
from pyomo_benders.reporting.fans import CAPTION, MOST_FANS, Fan
from pyomo_benders.reporting.sketch import COLOURS, Sketch
from pyomo_benders.reporting.summary import Summary, Values, summary_of
from pyomo_benders.reporting.svg import bounds_chart, escaped, fan_chart, gap_chart, structure_picture

_STYLE = """
:root { color-scheme: light dark; --faint: #8884; --soft: #8882; }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; margin-bottom: .2rem; }
h2 { font-size: 1.15rem; margin: 2rem 0 .6rem; }
h1, p, td { overflow-wrap: anywhere; }
dl { display: flex; flex-wrap: wrap; gap: .5rem; }
dl div { background: var(--soft); border-radius: 6px; padding: .5rem .8rem; }
dt, figcaption { font-size: .85rem; opacity: .8; }
dd { margin: 0; font-size: 1.1rem; font-weight: 600; }
.row { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)); gap: 1rem 2rem;
  align-items: start; }
figure { margin: 0; }
figure > svg { width: 100%; }
svg text { font-size: 12px; fill: currentColor; }
.grid { stroke: var(--soft); }
.frame { fill: none; stroke: #888; }
.curve { fill: none; stroke-width: 2; }
.part { fill: #8881; stroke: var(--faint); vector-effect: non-scaling-stroke; }
.part:hover { fill: var(--faint); }
.key { white-space: nowrap; margin-right: 1em; }
.key i { display: inline-block; width: .8em; height: .8em; margin-right: .35em; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; width: 100%; }
th, td { border-bottom: 1px solid var(--faint); padding: .12rem .5rem; text-align: left; }
th + th, td + td { text-align: right; white-space: nowrap; }
pre { background: var(--soft); border-radius: 6px; padding: .8rem; overflow-x: auto; font-size: .82rem; }
"""


def report(results: Any, path: PathLike) -> None:
    """Write one self-contained HTML page about a solve: its result, bounds over time, block structure and log.

    `results` is what `solve` returned, or a policy of `sddp`, or its simulation, which adds fan charts.
    The file is replaced whole or not at all. No extra is needed.
    """
    write_page(summary_of(results), path)


def write_page(summary: Summary, path: PathLike) -> None:
    sections = [
        _result(summary),
        _progress(summary),
        "" if summary.sketch is None else _structure(summary.sketch),
        _simulation(summary.fans) if summary.fans else "",
        "" if summary.values is None else _solution(summary.values),
        f"<h2>Log</h2>\n<pre>{escaped(summary.log)}</pre>" if summary.log else "",
    ]
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">""",
        f"<title>{escaped(summary.title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        *filter(None, sections),
        "</body>\n</html>\n",
    ]
    with atomic_text(path) as stream:
        stream.write("\n".join(lines))


def _result(summary: Summary) -> str:
    facts = {
        "objective": _number(summary.objective, ",.10g"),
        "bound": _number(summary.bound, ",.10g"),
        "gap": _number(summary.gap, ".4%"),
        "seconds": f"{summary.seconds:,.2f}",
    }
    for name, number in summary.counts.items():
        if number or name in ("subproblems", "iterations"):
            facts[name.replace("_", " ").replace("admm", "ADMM")] = f"{number:,}"
    about = f"A {'maximization' if summary.maximize else 'minimization'}, given to the {summary.solver} solver."
    if summary.counts.get("subproblems") == 0 and summary.history:
        about += " It was solved whole."
    cause = summary.message.partition(".")[2]
    tiles = "".join(f"<div><dt>{escaped(name)}</dt><dd>{value}</dd></div>" for name, value in facts.items())
    return f"<h1>{escaped(summary.title)}</h1>\n<p>{escaped(about + cause)}</p>\n<dl>{tiles}</dl>"


def _number(value: float | None, style: str) -> str:
    return "none" if value is None or not math.isfinite(value) else format(value, style)


def _progress(summary: Summary) -> str:
    curves, gap = bound_curves(summary), gap_curve(summary)
    if not curves:
        return f"<h2>Bounds over time</h2>\n<p>{NO_BOUNDS}</p>"
    low, high = window(curves)
    caption = _keys((curve.colour, curve.label) for curve in curves)
    if any(curve.values.min() < low or curve.values.max() > high for curve in curves):
        caption += "The first values lie beyond the axis."
    figures = _figure(bounds_chart(curves, summary.seconds), caption)
    if len(set(gap.values)) > 1:
        figures += _figure(gap_chart(gap, summary.seconds), _keys([(gap.colour, "relative gap")]))
    return f'<h2>Bounds over time</h2>\n<div class="row">{figures}</div>'


def _structure(sketch: Sketch) -> str:
    rows = [(part.name, part.columns, part.rows) for part in sketch.parts]
    if hidden := sketch.blocks + 1 - len(rows):
        columns, constraints = (sum(getattr(part, size) for part in sketch.parts) for size in ("columns", "rows"))
        rows.append((f"{hidden:,} more", sketch.columns - columns, sketch.rows - constraints))
    table = _table(("part", "variables", "constraints"), [(name, f"{n:,}", f"{m:,}") for name, n, m in rows])
    figure = ""
    if min(sketch.shape):
        keys = _keys((COLOURS[kind], label) for kind, label in sketch.legend().items())
        figure = _figure(structure_picture(sketch), f"{keys}<br>Rows are constraints. {escaped(sketch.caption())}")
    return f'<h2>Structure</h2>\n<div class="row">{figure}{table}</div>'


def _simulation(fans: Sequence[Fan]) -> str:
    figures = "".join(_figure(fan_chart(fan), escaped(fan.name)) for fan in fans[:MOST_FANS])
    text = CAPTION + f" These are the first {MOST_FANS} charts of {len(fans):,}." * (len(fans) > MOST_FANS)
    return f'<h2>Simulation</h2>\n<p>{text}</p>\n<div class="row">{figures}</div>'


def _solution(values: Values) -> str:
    text = f"{counted(values.nonzero, values.noun)} {'is' if values.nonzero == 1 else 'are'} not zero."
    if len(values.listed) < values.nonzero:
        text += f" These are the first {len(values.listed)}."
    rows = [(name, f"{value:,.10g}") for name, value in values.listed]
    half = max(10, (len(rows) + 1) // 2)
    tables = "".join(_table(("variable", "value"), own) for own in (rows[:half], rows[half:]) if own)
    return f'<h2>Solution</h2>\n<p>{text}</p>\n<div class="row">{tables}</div>'


def _figure(picture: str, caption: str) -> str:
    return f"<figure>{picture}<figcaption>{caption}</figcaption></figure>\n"


def _keys(entries: Iterable[tuple[str, str]]) -> str:
    return "".join(
        f'<span class="key"><i style="background:{colour}"></i>{escaped(label)}</span> ' for colour, label in entries
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escaped(cell)}</{tag}>' for cell in cells)}</tr>\n"

    return f"<table>\n{line('th', header)}{''.join(line('td', row) for row in rows)}</table>\n"
