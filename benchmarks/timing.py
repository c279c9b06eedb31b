"""Time one `solve(model)` call in a process of its own, and print tables."""

import csv
import multiprocessing
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import pyomo.environ as pyo

import pyomo_benders  # noqa: F401 (registers the solver)
from examples import facility_location

# The seconds after which any solver is stopped, unless a flag says otherwise.
LIMIT = 300.0


@dataclass
class Run:
    """A run that did not prove its optimum counts as its time limit, if it took longer."""

    seconds: float
    optimal: bool
    objective: float
    megabytes: float
    cuts: int

    def __str__(self):
        return seconds_cell(self.seconds, self.optimal)


def seconds_cell(seconds, finished=True):
    return f"{seconds:.{2 if seconds < 10 else 1}f}" if finished else f"> {seconds:.0f}"


def ratio_cell(ratio, peer_finished=True):
    """The peer's time divided by ours. It is a lower bound if the peer was stopped."""
    return f"{'' if peer_finished else '> '}{ratio:.{2 if ratio < 1 else 1 if ratio < 10 else 0}f}"


def run_here(model, solver, limit, **options):
    optimizer = pyo.SolverFactory(solver)
    start = time.perf_counter()
    try:
        results = optimizer.solve(model, timelimit=limit, **options)
    except Exception as error:
        if "feasible solution was not found" not in str(error):  # how HiGHS's interface reports an early time-out
            raise
        results = None
    seconds = time.perf_counter() - start
    optimal = results is not None and pyo.check_optimal_termination(results)
    objective = pyo.value(next(model.component_data_objects(pyo.Objective, active=True)), exception=False)
    cuts = results.solver.optimality_cuts + results.solver.feasibility_cuts if solver == "benders" else 0
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return Run(seconds if optimal else min(seconds, limit), optimal, objective, megabytes, cuts)


def _build_and_run(build, arguments, solver, limit, options):
    return run_here(build(*arguments), solver, limit, **options)


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def run_apart(build, arguments, solver, limit, **options):
    """Peak memory is the whole process's, the Pyomo model included."""
    return apart(_build_and_run, build, arguments, solver, limit, options)


def published(instances):
    """Each instance's files and optimum, by name."""
    with open(Path(instances) / "optima.csv", newline="") as table:
        rows = [row for row in csv.DictReader(table) if row["optimum"]]
    return {row["instance"]: ([Path(instances) / f for f in row["files"].split(";")], row["optimum"]) for row in rows}


def or_library(instances, name):
    """The model of cap41, say, or of capa_8000."""
    file, _, capacity = name.partition("_")
    path = Path(instances) / "orlib" / f"{file}.txt"
    return facility_location.build(facility_location.read(path, float(capacity) if capacity else None))


def check(run, optimum, name, tolerance=1e-4):
    if run.optimal and abs(run.objective - float(optimum)) > tolerance * abs(float(optimum)):
        raise SystemExit(f"{name}: 'optimal' at {run.objective}, but the optimum is {optimum}")


def header(*titles):
    print()
    row(*titles)
    print("|---" * len(titles) + "|")


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def mean(values):
    return statistics.geometric_mean(list(values))
