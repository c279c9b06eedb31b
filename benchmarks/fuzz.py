"""Solve seeded random models, and compare each answer with an independent oracle's.

    python -m benchmarks.fuzz --models 20000 --jobs 2
    python -m benchmarks.fuzz --family switches --seed 18 --models 1 --option tee=true

The families take turns. Every odd seed is solved in other units: rows, continuous variables and the objective times
powers of ten up to 1e±8. Each false answer, crash and unfinished solve is printed to standard error with its family and
seed. The exit code is 1 if any answer was false or any solve crashed.
"""

import argparse
import faulthandler
import json
import logging
import sys
import time
import traceback
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial

from benchmarks.fuzzing.judge import FAMILIES, Verdict, judge
from benchmarks.fuzzing.units import Units

_COLUMNS = ("models", "false", "crashed", "HiGHS solves", "of those optimal", "solved whole", "seconds")


def trial(case, options):
    family, seed = case
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    start = time.process_time()
    try:
        verdict = judge(family, seed, Units(seed) if seed % 2 else None, **options)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        verdict = Verdict("crashed", f"{error!r:.300} in {place.name}, line {place.lineno}")
    return verdict, time.process_time() - start


def trials(chosen, options, jobs):
    """In order. If a solver takes its process down, the next cases are run one by one, to find which it was."""
    done = alone = 0
    while done < len(chosen):
        batch = chosen[done : done + 1] if alone else chosen[done:]
        try:
            with ProcessPoolExecutor(1 if alone else jobs, initializer=faulthandler.enable) as pool:
                for result in pool.map(partial(trial, options=options), batch):
                    done, alone = done + 1, max(0, alone - 1)
                    yield result
        except BrokenProcessPool:
            if alone:
                done, alone = done + 1, 0
                yield Verdict("crashed", "its process died"), 0.0
            else:
                alone = 2 * jobs


def cases(families, first_seed, count):
    return [(families[k % len(families)], first_seed + k // len(families)) for k in range(count)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", type=int, default=1300)
    parser.add_argument("--seed", type=int, default=0, help="the first seed of each family")
    parser.add_argument("--family", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--option", nargs="+", default=[], help="name=value for the solver, with the value as JSON")
    arguments = parser.parse_args()
    options = {name: json.loads(value) for name, value in (text.split("=", 1) for text in arguments.option)}
    chosen, tally = cases(arguments.family, arguments.seed, arguments.models), defaultdict(Counter)
    verdicts = trials(chosen, options, arguments.jobs)
    for (family, seed), (verdict, seconds) in zip(chosen, verdicts, strict=True):
        crashed, optimal = verdict.status == "crashed", verdict.highs_solves and verdict.status == "optimal"
        counts = (1, bool(verdict.fault) - crashed, crashed, verdict.highs_solves, optimal, verdict.solved_whole)
        for row in (family, "all"):
            tally[row].update(dict(zip(_COLUMNS, (*counts, seconds), strict=True)))
        if verdict.fault or verdict.solved_whole or verdict.status not in ("optimal", "infeasible", "unbounded"):
            whole = ", whole" * verdict.solved_whole
            print(f"{family} {seed}: {verdict.status}{whole}. {verdict.fault}", file=sys.stderr, flush=True)
    print("| family | " + " | ".join(_COLUMNS) + " |\n" + "|---" * (1 + len(_COLUMNS)) + "|")
    for row in [*arguments.family, "all"]:
        print(f"| {row} | " + " | ".join(f"{tally[row][column]:,.0f}" for column in _COLUMNS) + " |")
    return int(tally["all"]["false"] + tally["all"]["crashed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
