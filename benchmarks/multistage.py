"""`pyomo-benders solve` on SMPS files of many periods, beside HiGHS on the extensive form and the two-stage search.

    python -m benchmarks.multistage INSTANCES [--quick] [--limit SECONDS]

Each run has a process of its own. Ours include reading the files, and that of HiGHS does not.
A run that reaches the limit counts with the time that it took.
"""

import argparse
import contextlib
import io
import json
import resource
import time
from pathlib import Path

from benchmarks.timing import Run, apart, header, mean, row
from pyomo_benders.backends import backend
from pyomo_benders.backends.base import Request, Verdict
from pyomo_benders.backends.clock import Clock
from pyomo_benders.cli import main as command
from pyomo_benders.errors import ModelError
from pyomo_benders.formats.smps import read_smps

# The name of the stoch file, that of the two others, and whether the extensive form has 100,000 columns or more.
INSTANCES = [
    ("pltexpa-4-6", "pltexpa-4", False),
    ("stocfor3", "stocfor3", False),
    ("pltexpa-5-6", "pltexpa-5", True),
    ("sgpf5y-5", "sgpf5y-5", False),
    ("wati-10-128", "wati-10", False),
    ("pltexpa-4-16", "pltexpa-4", True),
    ("pltexpa-7-6", "pltexpa-7", True),
]


def files(folder, stoch, core):
    return [str(folder / "multistage" / name) for name in (f"{core}.cor", f"{core}.tim", f"{stoch}.sto")]


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def by_command(*words):
    """The run and the command's result, or None if the files are refused."""
    start, output = time.perf_counter(), io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(io.StringIO()):
        code = command([*words, "--json", "--quiet"])
    if code == 2:
        return None, None
    result = json.loads(output.getvalue())
    return Run(time.perf_counter() - start, code == 0, result["objective"], megabytes(), 0), result


def by_highs(paths, limit):
    try:
        program = read_smps(paths).extensive_form().program
    except ModelError:
        return None
    start = time.perf_counter()
    answer = backend("highs", "lp_solver", {}).solve(program, Request(Clock(limit)))
    optimal = answer.verdict is Verdict.OPTIMAL
    return Run(time.perf_counter() - start, optimal, answer.bound + program.offset, megabytes(), 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("instances", type=Path)
    parser.add_argument("--quick", action="store_true", help="three instances, and 10 seconds for each run")
    parser.add_argument("--limit", type=float, default=300.0)
    arguments = parser.parse_args()
    limit, ratios = 10.0 if arguments.quick else arguments.limit, []

    header("instance", "optimum", "nested, s", "MB", "two-stage, s", "MB", "HiGHS, s", "MB", "its optimum")
    for stoch, core, large in INSTANCES[:3] if arguments.quick else INSTANCES:
        paths = files(arguments.instances, stoch, core)
        solve = ["solve", *paths, "--time-limit", str(limit)]
        ours = apart(by_command, *solve)[0]
        # An option of the two-stage search selects that search. This one has no other effect, and warns of that.
        peers = apart(by_command, *solve, "--restarts", "0")[0], apart(by_highs, paths, limit)
        cells = [cell for run in (ours, *peers) for cell in ((run, round(run.megabytes)) if run else ("too large", ""))]
        row(
            stoch, f"{ours.objective:.8g}", *cells, f"{peers[1].objective:.8g}" if peers[1] and peers[1].optimal else ""
        )
        if large and all(peers):
            ratios.append([run.seconds / ours.seconds for run in peers])
    two_stage, highs = (mean(own) for own in zip(*ratios, strict=True))
    print(f"\nFrom 100,000 columns on: {two_stage:.0f}× the two-stage search, {highs:.0f}× HiGHS.")

    run, result = apart(by_command, "sddp", *files(arguments.instances, "pltexpa-7-16", "pltexpa-7"))
    print(f"pltexpa-7-16 by sddp: {result['status']}, bound {result['bound']:.8g}, interval {result['interval']}")
    print(f"in {run.seconds:.1f} s and {run.megabytes:.0f} MB")


if __name__ == "__main__":
    main()
