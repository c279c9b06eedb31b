"""What the package itself costs: its share of a solve, and compiling at ten times the size.

python -m benchmarks.overhead INSTANCES

The shares are sampled by py-spy, on Linux: `pip install py-spy`.
"""

import argparse
import gc
import re
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections import Counter
from pathlib import Path

from benchmarks.suite.instances import sections
from benchmarks.suite.peers import two_stage
from benchmarks.timing import apart, header, row
from examples import facility_location
from pyomo_benders.backends.clock import Clock
from pyomo_benders.plugin.compile import compile_model
from pyomo_benders.plugin.decomposition import split_model
from pyomo_benders.search.settings import Observer, Settings
from pyomo_benders.search.solve import solve

SAMPLE = {
    "capa": "capb_6000",
    "klose": "T200x100_5",
    "uncapacitated": "MO1",
    "p-hub": "25 nodes, p = 3",
    "network": "(15, 60, 15)",
    "smps": "stormg2-1000",
    "sslp": "sslp_5_25-50",
}
SOLVERS, ARRAYS, OURS = ACCOUNTS = ("HiGHS and SCIP", "NumPy and SciPy", "our Python")
# A sample pauses the process for some milliseconds, so they are few, and a solve is repeated for this many seconds.
_RATE, _SECONDS = 25, 20


def compiled(model):
    return split_model(model, compile_model(model)).problem


def solve_sampled(instances, family):
    """One thread, so that the shares add up."""
    listed = next(own for section in sections(instances).values() for own in section if own.key == family)
    problem = two_stage(next(own for own in listed.instances if own.name == SAMPLE[family]).source)
    start = time.perf_counter()
    while time.perf_counter() - start < _SECONDS:
        solve(problem, Settings(threads=1), Clock(), Observer())


def account(files):
    """A stack's time goes to the library that our innermost frame has called, or else to us."""
    called = " ".join(files[1 + max(k for k, file in enumerate(files) if "pyomo_benders/" in file) :])
    if re.search("highs|scip(?!y)", called):
        return SOLVERS
    return ARRAYS if re.search("numpy|scipy", called) else OURS


def shares(instances, family):
    with tempfile.TemporaryDirectory() as folder:
        stacks = Path(folder) / "stacks"
        record = ["py-spy", "record", "--native", "--rate", str(_RATE), "--format", "raw", "--output", stacks]
        command = [sys.executable, "-m", __spec__.name, instances, "--only", family]
        subprocess.run([*record, "--", *command], check=True, capture_output=True)
        lines = stacks.read_text().splitlines()
    samples = Counter()
    for line in lines:
        stack, _, count = line.rpartition(" ")
        if "pyomo_benders/search/solve.py" in stack and "solve_sampled" in stack:
            samples[account([frame.rpartition(" (")[2] for frame in stack.split(";")])] += int(count)
    return [samples[name] / samples.total() for name in ACCOUNTS]


def compiling(customers):
    model = facility_location.build(facility_location.generate(100, customers))
    seconds = min(timeit.repeat(lambda: compiled(model), setup=gc.enable, number=1, repeat=3))
    tracemalloc.start()
    compiled(model)
    return seconds, tracemalloc.get_traced_memory()[1] / 2**20


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("instances", type=Path)
    parser.add_argument("--only", choices=SAMPLE, help="just solve this family's instance, for a profiler to watch")
    arguments = parser.parse_args()
    if arguments.only:
        solve_sampled(arguments.instances, arguments.only)
        return
    header("instance", *ACCOUNTS)
    for family, name in SAMPLE.items():
        row(f"{family}, {name}", *(f"{share:.0%}" for share in shares(arguments.instances, family)))
    header("variables", "compiling, s", "peak memory of compiling, MB")
    for customers in (300, 3000):
        seconds, megabytes = apart(compiling, customers)
        row(f"{100 * customers:,}", seconds, round(megabytes))


if __name__ == "__main__":
    main()
