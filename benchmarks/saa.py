"""Check the intervals of sample average approximation, and time the reuse between replications.

    python -m benchmarks.saa published INSTANCES [NAME ...]   against the published intervals
    python -m benchmarks.saa reuse INSTANCES [NAME ...]       replications with and without reuse
    python -m benchmarks.saa coverage [--runs 200]            on the newsvendor, whose optimum is known

INSTANCES is a folder with an optima.csv whose columns `instance`, `files` and `optimum` list the instances.
"""

import argparse
import csv
import re
import time
from pathlib import Path

import numpy as np

from benchmarks.timing import header, row, seconds_cell
from examples import sampled_newsvendor as newsvendor
from pyomo_benders.methods.saa import saa
from pyomo_benders.methods.saa.procedure import Design, approximate
from pyomo_benders.methods.saa.smps import smps_samples
from pyomo_benders.plugin.options import BendersConfig


def instances(arguments):
    with open(arguments.instances / "optima.csv", encoding="utf-8", newline="") as file:
        listed = {line["instance"]: line for line in csv.DictReader(file)}
    for name in arguments.names:
        draw = smps_samples([arguments.instances / path for path in listed[name]["files"].split(";")])
        yield name, draw, listed[name]["optimum"]


def published(arguments):
    design = Design(arguments.size, arguments.replications, arguments.evaluation)
    header("instance", "`lower`", "`upper`", "published lower", "published upper", "overlap", "seconds")
    for name, draw, optimum in instances(arguments):
        lower, below, upper, above = map(float, re.findall(r"[\d.]+", optimum))
        start = time.perf_counter()
        found = approximate(draw, design, BendersConfig())
        seconds, (low, high) = time.perf_counter() - start, found.interval
        pairs = (found.lower, found.lower - low), (found.upper, high - found.upper), (lower, below), (upper, above)
        overlap = "yes" if low <= upper + above and lower - below <= high else "no"
        row(name, *(f"{middle:,.2f} ± {width:,.2f}" for middle, width in pairs), overlap, seconds_cell(seconds))


def reuse(arguments):
    design = Design(arguments.size, arguments.replications, evaluation=2)
    header("instance", "without reuse, s", "with reuse, s")
    for name, draw, _ in instances(arguments):
        seconds = []
        for reusing in (False, True):
            start = time.perf_counter()
            approximate(draw, design, BendersConfig(), reusing)
            seconds.append(time.perf_counter() - start)
        row(name, *map(seconds_cell, seconds))


def coverage(arguments):
    hits = []
    for seed in range(arguments.runs):
        found = saa(newsvendor.build, newsvendor.sample, size=50, replications=5, evaluation=300, seed=seed)
        worth = newsvendor.expected_profit(found.decision["order"])
        truths = newsvendor.OPTIMUM, worth, newsvendor.OPTIMUM - worth
        intervals = found.interval, found.lower_interval, found.gap_interval
        hits.append([low <= truth <= high for truth, (low, high) in zip(truths, intervals, strict=True)])
    header("true value", f"share of {arguments.runs} runs in which its 95% interval holds it")
    for name, share in zip(("optimum", "value of the decision", "gap"), np.mean(hits, axis=0), strict=True):
        row(name, f"{share:.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for run in (published, reuse, coverage):
        command = commands.add_parser(run.__name__)
        command.set_defaults(run=run)
        if run is coverage:
            command.add_argument("--runs", type=int, default=200)
            continue
        command.add_argument("instances", type=Path)
        command.add_argument("names", nargs="*", default=["20term/20", "ssn/ssn", "storm/storm"])
        for name in ("size", "replications", "evaluation"):
            command.add_argument(f"--{name}", type=int, default=getattr(Design, name))
    arguments = parser.parse_args()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
