"""Distributionally robust models: disaster relief beside its extensive reformulation, and a network that can fail.

    python -m benchmarks.robust [relief [extensive]] [network] [--limit SECONDS]

Exits with 1 if the optima or bounds of two runs contradict each other.
"""

import argparse
import math
import time

import pyomo.environ as pyo

import pyomo_benders as benders
from benchmarks import timing
from examples import disaster_relief, failing_network

OBSERVATIONS, RELIEF_RADIUS = 10, 0.05
MONOTONE = [("reach", "intensity"), ("reach",)]
# The Grid's concave component, and options.
SEARCHES = {
    "enumeration": (None, {}),
    "Fibonacci": ("intensity", {}),
    "Fibonacci, `verify=False`": ("intensity", {"verify": False}),
}
METHODS = {
    "`ccg`, penalty (default)": {},
    "`ccg`, McCormick": {"reformulation": "mccormick"},
    "`benders`": {"method": "benders"},
    "`lift_and_project`, level 0": {"method": "lift_and_project"},
    "`lift_and_project`, level 1": {"method": "lift_and_project", "level": 1},
}


def relief(**declared):
    region = disaster_relief.generate()
    support = disaster_relief.storms(region, **declared)
    samples = disaster_relief.history(support, OBSERVATIONS)
    return *disaster_relief.build(region), samples, support, RELIEF_RADIUS, region.distance


def network(radius):
    data = failing_network.generate(nodes=30)
    return *failing_network.build(data), failing_network.failures(data, OBSERVATIONS), benders.ZeroOne(30), radius


def extensive(m, recourse, samples, support, radius, distance):
    """The model with a copy of the recourse for each scenario, and a row for each pair of a sample and a scenario."""
    points, seen = list(support), range(len(samples))
    m.copies, m.paid = pyo.Block(range(len(points))), pyo.Var(range(len(points)))
    m.price, m.level, m.moves = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var(seen), pyo.ConstraintList()
    for s, point in enumerate(points):
        m.moves.add(m.paid[s] >= recourse(m.copies[s], point))
        for n in seen:
            m.moves.add(m.level[n] >= m.paid[s] - distance(samples[n], point) * m.price)
    m.cost.expr += radius * m.price + sum(m.level.values()) / len(samples)
    return m


def whole_relief():
    return extensive(*relief())


def robust(problem, keywords, options):
    """The seconds of the whole call, its bounds and its statistics."""
    arguments, start = problem(**keywords), time.perf_counter()
    results = benders.distributionally_robust(*arguments, **options)
    seconds, solver = time.perf_counter() - start, results.solver
    finished = solver.termination_message in ("optimal", "upper bound")
    return {
        "seconds": seconds,
        "time": timing.seconds_cell(seconds, finished),
        "lower": results.problem.lower_bound,
        "upper": results.problem.upper_bound,
        "counts": (solver.scenarios_built, solver.recourse_solves),
    }


def agree(runs):
    if max(run["lower"] for run in runs) > min(run["upper"] for run in runs) * (1 + 1e-6):
        raise SystemExit(f"The bounds contradict each other: {runs}")


def relief_table(limit, whole):
    timing.header("declared monotone", "search", "seconds", "scenarios built", "recourse solves")
    runs = {}
    for monotone in MONOTONE:
        for name, (concave, options) in SEARCHES.items():
            declared = {"monotone": monotone, "concave": concave}
            run = runs[monotone, name] = timing.apart(robust, relief, declared, options | {"time_limit": limit})
            timing.row(", ".join(monotone), name, run["time"], *(f"{count:,}" for count in run["counts"]))
    agree(runs.values())
    if whole:
        compare_with_whole(runs[MONOTONE[0], "Fibonacci"], limit)


def compare_with_whole(ours, limit):
    whole = timing.run_apart(whole_relief, (), "highs", limit)
    timing.check(whole, ours["upper"], "the extensive reformulation", 2e-4)
    excess = "none found" if whole.objective is None else f"{max(0.0, whole.objective / ours['upper'] - 1):.2%}"
    timing.header("extensive reformulation in HiGHS, s", "MB", "best point above the optimum", "ratio")
    ratio = timing.ratio_cell(whole.seconds / ours["seconds"], whole.optimal)
    timing.row(whole, f"{whole.megabytes:,.0f}", excess, ratio)


def network_table(limit, radii):
    timing.header("radius", "method", "seconds", "above the optimum")
    for radius in radii:
        runs = []
        for name, options in METHODS.items():
            runs.append(run := timing.apart(robust, network, {"radius": radius}, options | {"time_limit": limit}))
            excess = max(0.0, run["upper"] / runs[0]["upper"] - 1)
            timing.row(f"{radius:g}", name, run["time"], f"{excess:.3%}" if excess < math.inf else "-")
        agree(runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", nargs="*", default=["relief", "extensive", "network"])
    parser.add_argument("--limit", type=float, default=timing.LIMIT, help="seconds for each run")
    parser.add_argument("--radii", type=float, nargs="+", default=[0.05, 0.5], help="for the network")
    arguments = parser.parse_args()
    if "relief" in arguments.tables:
        relief_table(arguments.limit, "extensive" in arguments.tables)
    if "network" in arguments.tables:
        network_table(arguments.limit, arguments.radii)


if __name__ == "__main__":
    main()
