"""Integer recourse, beside HiGHS on the whole model. Both have default options, but for the gap of the first part.

python -m benchmarks.integer_recourse INSTANCES [--parts mixed servers commitment schedules] [--limit 600] [--quick]
"""

import argparse
import time

import pyomo.environ as pyo

import pyomo_benders as benders
from benchmarks.models import families, stochastic_uc
from benchmarks.models.integer_recourse import capacity_assignment, with_cvar
from benchmarks.timing import apart, header, mean, published, row


def _run(build, arguments, solver, limit, gap):
    """The seconds, which are at most the limit, the relative gap reached, the two bounds, and how it ended."""
    model, options = build(*arguments), {}
    if gap is not None:
        options = {"rel_gap" if solver == "benders" else "mip_rel_gap": gap}
    start = time.perf_counter()
    results = pyo.SolverFactory(solver).solve(model, timelimit=limit, load_solutions=False, options=options)
    seconds, lower, upper = time.perf_counter() - start, results.problem.lower_bound, results.problem.upper_bound
    lower, upper = -float("inf") if lower is None else lower, float("inf") if upper is None else upper
    optimal = pyo.check_optimal_termination(results)
    ending = "limit" if not optimal else "whole" if solver == "benders" and results.solver.solved_whole else "optimal"
    reached = (upper - lower) / abs(upper) if upper < float("inf") else upper
    return seconds if optimal else min(seconds, limit), reached, lower, upper, ending


def compare(name, build, arguments, limit, gap=None):
    """Print one line, and return our seconds and HiGHS's."""
    ours, peer = (apart(_run, build, arguments, solver, limit, gap) for solver in ("benders", "highs"))
    if max(ours[2], peer[2]) > min(ours[3], peer[3]) + 1e-6 * abs(min(ours[3], peer[3])):
        raise SystemExit(f"{name}: our bounds {ours[2:4]} contradict HiGHS's {peer[2:4]}")
    cells = [cell for run in (ours, peer) for cell in (run[0], f"{run[1]:.3%}", run[4])]
    row(name, f"{ours[3]:.8g}", *cells, peer[0] / ours[0])
    return ours[0], peer[0]


def mixed(optima, limit, quick):
    names = ["dcap/dcap233-200", "sizes/sizes-3", "smkp/smkp_1"][: 2 if quick else 3]
    times = [compare(name, benders.read, optima[name][0], limit, 1e-3) for name in names]
    for count in (50,) if quick else (500, 2000):
        times.append(compare(f"dcap-like, {count:,} scenarios", capacity_assignment, (2, 3, 3, count), limit, 1e-3))
    print(f"geometric mean of the ratios: {mean(peer / ours for ours, peer in times):.1f}")


def servers(optima, limit, quick):
    name = "sslp_5_25-50" if quick else "sslp_10_50-1000"
    files = [file.with_stem(name) for file in optima["sslp/sslp_5_25-50"][0]]
    plain = compare(name, with_cvar, (files, None), limit)[0]
    averse = compare(f"{name}, half CVaR", with_cvar, (files, 0.9), limit)[0]
    print(f"with the CVaR, {averse / plain:.1f} times our own time")


def commitment(optima, limit, quick):
    for seconds in (5,) if quick else (10, 30, 120):
        compare(f"unit commitment, {seconds} s", stochastic_uc.build, (20, 5 if quick else 50, 24, 3), seconds)


def schedules(optima, limit, quick):
    for size in [(3, 12, 0)] if quick else [(4, 24, 0), (6, 40, 0), (6, 40, 1), (6, 40, 2)]:
        compare(f"plan and schedule {size}", families.plan_and_schedule, size, limit)


PARTS = {part.__name__: part for part in (mixed, servers, commitment, schedules)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--limit", type=float, default=600, help="seconds for each solve")
    parser.add_argument("--quick", action="store_true", help="small models, and 5 seconds for each solve")
    arguments = parser.parse_args()
    for name in arguments.parts:
        header(name, "objective", "benders, s", "gap", "ending", "HiGHS, s", "gap", "ending", "ratio")
        PARTS[name](published(arguments.instances), 5 if arguments.quick else arguments.limit, arguments.quick)


if __name__ == "__main__":
    main()
