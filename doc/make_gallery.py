"""Run the examples, and write gallery.md with the picture and the output of each.

python doc/make_gallery.py [NAME ...]     all examples, or only those named, such as farmer
"""

import ast
import contextlib
import io
import re
import sys
import tempfile
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pyomo.environ as pyo
from PIL import Image

import pyomo_benders as benders
from pyomo_benders.cli import main as command

DOC = Path(__file__).resolve().parent
EXAMPLES, PAGE, PICTURES = DOC.parent / "examples", DOC / "gallery.md", DOC / "gallery"
_PIXELS, _COLOURS, _LINES = 840, 32, 10
INTRODUCTION = """# Gallery of examples

The examples are short scripts and model files in the folder `examples`. They need no further data. Run one in the
top folder of a clone, as in `python examples/farmer.py`. The output here leaves out the solver's log. The machine
assignment needs `pip install ortools`, and the network whose nodes fail needs `pip install matplotlib`.

Most pictures come from [`benders.plot`](reports.md), and show the bounds during the solve and the blocks of the matrix.
Their times are not [benchmarks](benchmarks.md). This page is written by `make gallery`.
"""


# A picture is made from the global variables that the script has left.
def solve(script):
    return benders.plot(script["results"])


def solve_again(script):
    instance = script["Instance"](locations=20, customers=2000, periods=3)
    return benders.plot(script["solve"](instance, lp_solver="block_ipm"))


def fans(script):
    return benders.plot(script["simulation"])


def frontier(script):
    return script["curve"].plot()


def saved(script):
    return next(Path().glob("*.png"))


def worst_case(script):
    outcomes, probabilities = zip(*script["results"].solver.worst_case, strict=True)
    figure, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
    axes.barh([", ".join(f"{x:g}" for x in outcome) for outcome in outcomes], probabilities)
    axes.set(title="The worst distribution for the decision", xlabel="probability", ylabel="outcome")
    return figure


def replications(script):
    found, (figure, axes) = script["found"], plt.subplots(figsize=(8, 3.2), layout="constrained")
    axes.axhspan(*found.interval, alpha=0.15, label="confidence interval")
    axes.axhline(script["OPTIMUM"], color="black", label="true optimum")
    axes.plot(range(1, len(found.optima) + 1), found.optima, "o", label="optimum of a sample")
    axes.set(xlabel="replication", ylabel="expected profit")
    figure.legend(loc="outside right center")
    return figure


# For each group: its guide, and for each of its examples a title and a picture.
GROUPS = {
    ("Location and network design", "marking.md"): {
        "facility_location": ("Facility location", solve),
        "network_design": ("Network design", solve),
        "p_hub_median": ("The p-hub median", solve),
        "hub_location": ("Hub location for profit", solve),
    },
    ("Planning", "planning.md"): {"capacity_expansion": ("Capacity expansion", solve)},
    ("Scenarios and risk", "scenarios.md"): {
        "farmer": ("The farmer", solve),
        "newsvendor": ("A newsvendor with many scenarios", solve),
        "sampled_newsvendor": ("A sampled newsvendor", replications),
        "robust_hub": ("Hubs under uncertain revenues", solve),
    },
    ("Many stages", "many-stages.md"): {"hydro_thermal": ("Hydro-thermal scheduling", fans)},
    ("Convex models", "convex.md"): {"congested_facility": ("Congested facilities", solve)},
    ("Subproblems of your own", "external.md"): {"machine_assignment": ("Machine assignment", solve)},
    ("Huge subproblems", "huge.md"): {"multi_period_facility": ("Multi-period facility location", solve_again)},
    ("Distributionally robust models", "robust.md"): {
        "disaster_relief": ("Disaster relief", worst_case),
        "failing_network": ("A network whose nodes fail", saved),
        "power_flow": ("Power flow with outages", worst_case),
    },
    ("Two objectives", "frontier.md"): {
        "transportation_frontier": ("Cost against time", frontier),
        "portfolio_frontier": ("Fees against emissions", frontier),
        "knapsack_frontier": ("Price against effort", frontier),
    },
    ("Dantzig-Wolfe", "dantzig-wolfe.md"): {
        "cutting_stock": ("Cutting stock", solve),
        "linked_blocks": ("Linked blocks", solve),
    },
    ("Model files", "command-line.md"): {
        "depots": ("Depots in AMPL", solve),
        "smps_newsvendor": ("A newsvendor in SMPS", solve),
    },
}
# The examples that are model files: the file, the number of scenarios to draw, and what the model is.
FILES = {
    "depots": ("ampl/depots.run", None, "Choose which depots to open before the demand is known."),
    "smps_newsvendor": ("smps/newsvendor.smps", 50, "Order before the demand is known, on a sample of scenarios."),
}


def run_script(name):
    """Its file, what it is about, the command that runs it, and the variables that it leaves."""
    path = EXAMPLES / f"{name}.py"
    source, script = path.read_text(encoding="utf-8"), {"__name__": "__main__", "__package__": None}
    sys.argv = [str(path)]
    try:
        exec(compile(source, path, "exec"), script)
    except SystemExit as ending:
        if ending.code:
            raise
    about = ast.get_docstring(ast.parse(source)).partition("\n\n")[0]
    return path.name, about, f"python examples/{path.name}", script


def run_files(name):
    file, sample, about = FILES[name]
    flags = ["--sample", str(sample)] if sample else []
    if command(["solve", str(EXAMPLES / file), *flags, "--quiet"]):
        raise SystemExit(f"{file} was not solved.")
    results = pyo.SolverFactory("benders").solve(benders.read(EXAMPLES / file, sample=sample))
    return file, about, " ".join(["pyomo-benders solve", f"examples/{file}", *flags]), {"results": results}


def without_log(output):
    """The log's line with the status, and what the example prints after the log."""
    lines = output.splitlines()
    if ends := [k for k, line in enumerate(lines) if line.startswith("Time:") or " weighted sums, " in line]:
        lines = [line for line in lines if line.startswith("Status:")][-1:] + lines[ends[-1] + 1 :]
    lines = [part for line in lines for part in (textwrap.wrap(line, 110) if len(line) > 110 else [line.rstrip()])]
    return "\n".join(lines if len(lines) <= _LINES + 1 else [*lines[:_LINES], "..."])


def save_small(picture, path):
    """`picture` is a figure, or the path of an image."""
    if not isinstance(picture, Path):
        picture.savefig(buffer := io.BytesIO(), dpi=min(90, _PIXELS / picture.get_figwidth()))
        plt.close(picture)
    image = Image.open(picture if isinstance(picture, Path) else buffer).convert("RGB")
    image.thumbnail((_PIXELS, _PIXELS))
    image.quantize(_COLOURS, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(path, optimize=True)


def section(name, title, draw):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            file, about, call, script = (run_files if name in FILES else run_script)(name)
        save_small(draw(script), PICTURES / f"{name}.png")
    text = textwrap.fill(f"[`{file}`](../examples/{file}): {about}", 120, break_on_hyphens=False)
    listing = f"```text\n$ {call}\n{without_log(output.getvalue())}\n```"
    return f"### {title}\n\n{text}\n\n![{title}](gallery/{name}.png)\n\n{listing}\n"


def main(names):
    if unknown := set(names) - {name for examples in GROUPS.values() for name in examples}:
        raise SystemExit(f"There is no example {min(unknown)!r}.")
    plt.switch_backend("agg")
    sys.path.insert(0, str(EXAMPLES))
    PICTURES.mkdir(exist_ok=True)
    page = PAGE.read_text(encoding="utf-8") if names else ""
    before = {match[1]: match[0] for match in re.finditer(r"^### ([^\n]*).*?\n```\n", page, re.MULTILINE | re.DOTALL)}
    parts = [INTRODUCTION]
    for (group, guide), examples in GROUPS.items():
        parts.append(f"## {group}\n\n[This guide]({guide}) explains such models.\n")
        for name, (title, draw) in examples.items():
            parts.append(before[title] if title in before and name not in names else section(name, title, draw))
    PAGE.write_text("\n".join(parts), encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
