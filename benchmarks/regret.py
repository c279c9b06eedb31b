"""The scenario optima of the regret hub model on the Australia Post data, with and without shared cuts and starts.

python -m benchmarks.regret INSTANCES [--nodes 10] [--kinds LL TT]
"""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks.timing import header, row
from examples import hub_location, robust_hub

KINDS = ["LL", "LT", "TL", "TT"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", type=Path)
    parser.add_argument("--nodes", type=int, default=10)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    arguments = parser.parse_args()
    header("instance", "shared: iterations", "seconds", "cold: iterations", "seconds")
    for kind in arguments.kinds:
        network, terms = hub_location.australia_post(arguments.instances / "hub" / "ap" / f"{arguments.nodes}.3", kind)
        market, rng = robust_hub.Market(network, terms=terms), np.random.default_rng(0)
        outcomes, cases = [market.amounts(rng) for _ in range(3)], [market.discounts(rng, 0.25) for _ in range(4)]
        cells, found = [], []
        for solver in ("benders_persistent", "benders"):
            start = time.process_time()
            profits, iterations = robust_hub.foreseen_profits(market, outcomes, cases, solver)
            cells += [iterations, time.process_time() - start]
            found.append(profits)
        np.testing.assert_allclose(*found, rtol=1e-6)
        row(f"{arguments.nodes}{kind}", *cells)


if __name__ == "__main__":
    main()
