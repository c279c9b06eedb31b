"""Unmarked MIPLIB 3 models, which suit Benders poorly, beside HiGHS. The target is twice its time plus a second.

python -m benchmarks.hand_over INSTANCES [--limit 200] [--match qiu]
"""

import argparse

import pyomo_benders as benders
from benchmarks.timing import check, header, published, row, run_apart


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances")
    parser.add_argument("--limit", type=float, default=200)
    parser.add_argument("--match", default="", help="only instances with this in their name")
    arguments = parser.parse_args()
    header("instance", "benders, s", "HiGHS, s", "within the target")
    for name, (files, optimum) in published(arguments.instances).items():
        if name.startswith("miplib3/") and arguments.match in name:
            ours, peer = (run_apart(benders.read, files, solver, arguments.limit) for solver in ("benders", "highs"))
            check(ours, optimum, name, 2e-4)
            within = ours.optimal and ours.seconds <= 2 * peer.seconds + 1
            row(name.partition("/")[2], ours, peer, "yes" if within else "no")


if __name__ == "__main__":
    main()
