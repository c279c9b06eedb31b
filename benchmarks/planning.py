"""Time the capacity expansion example, marked and unmarked, beside HiGHS's simplex and interior-point methods.

python -m benchmarks.planning --weeks 8 52
python -m benchmarks.planning --quick
"""

import argparse
import time

import pyomo.environ as pyo

from examples import capacity_expansion

_PEERS = {"HiGHS simplex": {"solver": "simplex"}, "HiGHS interior point": {"solver": "ipm"}}


def timed(model, solver, **keywords):
    """The seconds, the status, the objective and the price of CO2."""
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    start = time.perf_counter()
    results = pyo.SolverFactory(solver).solve(model, load_solutions=False, **keywords)
    seconds, status = time.perf_counter() - start, str(results.solver.termination_condition)
    if status != "optimal":
        return f"{seconds:.1f} | {status} | |"
    model.solutions.load_from(results)
    whole = ", whole" * (getattr(results.solver, "solved_whole", False) is True)
    return f"{seconds:.1f} | {status}{whole} | {pyo.value(model.total):,.0f} | {-model.dual[model.co2]:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--weeks", type=int, nargs="+", default=[8, 52])
    parser.add_argument("--limit", type=float, default=600.0, help="seconds for each solve")
    parser.add_argument("--quick", action="store_true", help="two weeks only")
    arguments = parser.parse_args()
    print("| weeks | solver | seconds | status | objective | price of CO2 |\n" + "|---" * 6 + "|")
    for weeks in [2] if arguments.quick else arguments.weeks:
        for name, marked in (("benders", True), ("benders, unmarked", False)):
            line = timed(capacity_expansion.build(weeks, marked=marked), "benders", time_limit=arguments.limit)
            print(f"| {weeks} | {name} | {line} |", flush=True)
        for name, options in _PEERS.items():
            line = timed(capacity_expansion.build(weeks), "highs", options=options | {"time_limit": arguments.limit})
            print(f"| {weeks} | {name} | {line} |", flush=True)


if __name__ == "__main__":
    main()
