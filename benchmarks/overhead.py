"""What the package itself costs: its share of a solve, and compiling at ten times the size.

python -m benchmarks.overhead INSTANCES
"""

import argparse
import time
import tracemalloc
from pathlib import Path

import highspy

from benchmarks.suite import as_case, families
from benchmarks.timing import apart, header, row
from examples import facility_location
from pyomo_benders.backends import callbacks, scip
from pyomo_benders.backends.clock import Clock
from pyomo_benders.plugin.compile import compile_model
from pyomo_benders.plugin.decomposition import split_model
from pyomo_benders.search.settings import Observer, Settings
from pyomo_benders.search.solve import solve

SAMPLE = {
    "capa": "capb_6000",
    "tight": "T200x100_5",
    "MO1": "MO1",
    "hub": "UMApHMP_n25_p3",
    "smps": "stormg2/stormg2-1000",
    "sslp": "sslp/sslp_5_25-50",
}


def compiled(model):
    return split_model(model, compile_model(model)).problem


def shares(instances, family, name):
    """The time inside HiGHS, inside SCIP less its calls back to us, and elsewhere. One thread, so that they add up."""
    problem, clock = as_case(families(instances)[family].instances[name]).problem, Clock()

    def book(owner, method, account):
        plain = getattr(owner, method)

        def booked(*arguments, **keywords):
            with clock.charge(account):
                return plain(*arguments, **keywords)

        setattr(owner, method, booked)

    book(highspy.Highs, "run", "HiGHS")
    book(scip.Tree, "run", "SCIP")
    book(callbacks.Guard, "run", "own")
    with clock.charge("own"):
        solve(problem, Settings(threads=1), Clock(), Observer())
    return [clock.spent[account] for account in ("HiGHS", "SCIP", "own")]


def compiling(customers):
    model = facility_location.build(facility_location.generate(100, customers))
    start = time.perf_counter()
    compiled(model)
    seconds = time.perf_counter() - start
    tracemalloc.start()
    compiled(model)
    return seconds, tracemalloc.get_traced_memory()[1] / 2**20


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", type=Path)
    instances = parser.parse_args().instances
    header("instance", "seconds", "in HiGHS", "in SCIP", "own Python, NumPy and SciPy")
    for family, name in SAMPLE.items():
        spent = apart(shares, instances, family, name)
        row(name.rpartition("/")[2], sum(spent), *(f"{part / sum(spent):.0%}" for part in spent))
    header("variables", "compiling, s", "peak memory of compiling, MB")
    for customers in (300, 3000):
        seconds, megabytes = apart(compiling, customers)
        row(f"{100 * customers:,}", seconds, round(megabytes))


if __name__ == "__main__":
    main()
