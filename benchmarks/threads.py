"""What a second thread gains on rand1-2000, over five pairs of runs. Reading is not timed.

python -m benchmarks.threads INSTANCES
"""

import argparse
import statistics

from benchmarks.timing import LIMIT, Run, apart, check, header, published, row
from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.formats.smps import read_smps
from pyomo_benders.search.settings import Observer, Settings
from pyomo_benders.search.solve import solve


def timed(files, threads):
    problem, clock = read_smps(files).problem, Clock(LIMIT)
    outcome = solve(problem, Settings(threads=threads), clock, Observer())
    return Run(clock.elapsed, outcome.status is Status.OPTIMAL, outcome.objective, 0, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances")
    files, optimum = published(parser.parse_args().instances)["rand/rand1-2000"]
    ratios = []
    header("pair", "one thread, s", "two threads, s", "ratio")
    for pair in range(1, 6):
        one, two = (apart(timed, files, count) for count in (1, 2))
        for run in (one, two):
            check(run, optimum, "rand1-2000", 1e-5)
        ratios.append(one.seconds / two.seconds)
        row(pair, one, two, ratios[-1])
    row("median", "", "", statistics.median(ratios))


if __name__ == "__main__":
    main()
