"""Congested facility location: the whole solve(model) call, beside SCIP on the perspective model.

python -m benchmarks.convex [--facilities 50] [--customers 100] [--limit 60] [--instances 3] [--gap 1e-4]

Benders gets the plain model and finds the perspective itself. Both stop at the same relative gap.
"""

import argparse
import time

from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks.timing import apart, header, mean, row
from examples.congested_facility import build, generate

# Capacity over demand, and the share of the sites that opens.
KINDS = [(5, 0.4), (10, 0.6), (15, 0.8)]


def timed(solver, instance, limit, gap):
    """The seconds, the lower bound and the best cost."""
    m = build(instance, perspective=solver != "benders")
    start = time.perf_counter()
    results = SolverFactory(solver).solve(
        m, rel_gap=gap, time_limit=limit, load_solutions=False, raise_exception_on_nonoptimal_result=False
    )
    best = results.incumbent_objective
    return min(time.perf_counter() - start, limit), results.objective_bound, float("inf") if best is None else best


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--facilities", type=int, default=50)
    parser.add_argument("--customers", type=int, default=100)
    parser.add_argument("--limit", type=float, default=60, help="seconds for each solve")
    parser.add_argument("--instances", type=int, default=len(KINDS))
    parser.add_argument("--gap", type=float, default=1e-4)
    arguments = parser.parse_args()
    header("capacity / demand", "open", "cost", "benders, s", "SCIP, s", "SCIP's gap", "ratio")
    ratios = []
    for seed in range(arguments.instances):
        ratio, share = KINDS[seed % len(KINDS)]
        instance = generate(arguments.facilities, arguments.customers, ratio, share, seed)
        seconds, lower, upper = apart(timed, "benders", instance, arguments.limit, arguments.gap)
        peer, peer_lower, peer_upper = apart(timed, "scip_direct", instance, arguments.limit, arguments.gap)
        if upper - lower > 1.001 * arguments.gap * upper or max(lower, peer_lower) > min(upper, peer_upper) * (
            1 + 1e-6
        ):
            raise SystemExit(f"Benders has {lower} to {upper}, and SCIP {peer_lower} to {peer_upper}.")
        ratios.append(peer / seconds)
        more, gap = "> " * (peer >= arguments.limit), f"{1 - peer_lower / peer_upper:.2%}"
        row(ratio, instance.opened, f"{upper:.0f}", seconds, f"{more}{peer:.1f}", gap, f"{more}{ratios[-1]:.1f}")
    print(f"\nGeometric mean of the ratios: {mean(ratios):.1f}")


if __name__ == "__main__":
    main()
