"""Time the SMPS reader against SCIP's.

    python -m benchmarks.read_smps INSTANCES [NAME ...]

INSTANCES is a folder with an optima.csv whose columns `instance` and `files` list the instances.
"""

import argparse
import csv
import time
from collections.abc import Callable
from pathlib import Path

import pyscipopt

from pyomo_benders.formats.smps import read_smps


def read_written_out(files: list[Path]) -> None:
    """SCIP's reader builds the extensive form, so this is the same work."""
    read_smps(files).extensive_form()


def read_by_scip(files: list[Path]) -> pyscipopt.Model:
    model = pyscipopt.Model()
    model.hideOutput()
    for path in files:
        model.readProblem(str(path))
    return model


def seconds(read: Callable[[list[Path]], object], files: list[Path]) -> float:
    start = time.perf_counter()
    result = read(files)
    elapsed = time.perf_counter() - start
    del result
    return elapsed


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the SMPS reader against SCIP's.")
    parser.add_argument("instances", type=Path)
    parser.add_argument("names", nargs="*", default=["stormg2/stormg2-125", "stormg2/stormg2-1000"])
    arguments = parser.parse_args()
    with open(arguments.instances / "optima.csv", encoding="utf-8", newline="") as file:
        listed = {row["instance"]: row["files"].split(";") for row in csv.DictReader(file)}
    print("| instance | read | read, and build the extensive form | SCIP's reader |\n|---|---|---|---|")
    for name in arguments.names:
        files = [arguments.instances / path for path in listed[name]]
        times = [f"{seconds(read, files):.2f} s" for read in (read_smps, read_written_out, read_by_scip)]
        print(f"| {name} | {' | '.join(times)} |", flush=True)


if __name__ == "__main__":
    main()
