"""Stochastic programs: many Pyomo blocks, threads, a million scenarios, integer recourse. Reading is not timed.

python -m benchmarks.stochastic INSTANCES [--parts blocks threads alone]
"""

import argparse
import resource
import statistics

from benchmarks.timing import Run, apart, check, header, published, row, run_apart
from examples import newsvendor
from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.formats.smps import read_smps
from pyomo_benders.search.settings import Observer, Settings
from pyomo_benders.search.solve import solve


def by_benders(files, limit, threads=None, sample=None):
    problem = read_smps(files, sample, 0).problem
    clock = Clock(limit)
    outcome = solve(problem, Settings(threads=threads), clock, Observer())
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return Run(clock.elapsed, outcome.status is Status.OPTIMAL, outcome.objective, megabytes, 0), outcome.bound


def blocks(optima):
    ours, peer = (run_apart(newsvendor.build, (5000,), solver, 300) for solver in ("benders", "highs"))
    check(ours, peer.objective, "newsvendor", 2e-6)
    print(f"5,000 Pyomo blocks: benders {ours} s, HiGHS {peer} s, ratio {peer.seconds / ours.seconds:.1f}")


def threads(optima):
    """Five pairs of runs, since the ratio of one pair varies by a tenth."""
    files, optimum = optima["rand/rand1-2000"]
    ratios = []
    for _ in range(5):
        one, two = (apart(by_benders, files, 120, count)[0] for count in (1, 2))
        for run in (one, two):
            check(run, optimum, "rand1-2000", 1e-5)
        ratios.append(one.seconds / two.seconds)
        print(f"rand1-2000: {one} s on one thread, {two} s on two, ratio {ratios[-1]:.2f}")
    print(f"median ratio {statistics.median(ratios):.2f}")


def alone(optima):
    header("instance", "objective", "bound", "published", "seconds", "MB")
    others = ["gbd/gbd", "lands_1e6/lands", "sslp/sslp_10_50-50", "sslp/sslp_15_45-5", "sslp/sslp_15_45-10"]
    limited = ["sizes/sizes-3", "dcap/dcap233-200", "smkp/smkp_1"]
    for name, sample in [("lands_1e6/lands", 100_000), *((name, None) for name in others + limited)]:
        run, bound = apart(by_benders, optima[name][0], 20 if name in limited else 60, None, sample)
        label = name + (f", {sample:,} drawn" if sample else "")
        row(label, f"{run.objective or float('inf'):.8g}", f"{bound:.8g}", optima[name][1], run, round(run.megabytes))


PARTS = {"blocks": blocks, "threads": threads, "alone": alone}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    for name in arguments.parts:
        PARTS[name](published(arguments.instances))


if __name__ == "__main__":
    main()
