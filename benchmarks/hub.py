"""The p-hub median on the Australia Post data: the published optima up to 40 nodes.

python -m benchmarks.hub INSTANCES [--limit 300]
"""

import argparse

from benchmarks.timing import check, header, published, row, run_apart
from examples import hub_location, p_hub_median

HUBS = (2, 3, 4, 5)


def build(path, hubs):
    return p_hub_median.build(hub_location.read(path), hubs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances")
    parser.add_argument("--limit", type=float, default=300)
    arguments = parser.parse_args()
    optima = published(arguments.instances)
    header("nodes", *(f"{hubs} hubs, s" for hubs in HUBS))
    for nodes in (20, 40):
        runs = []
        for hubs in HUBS:
            name = f"UMApHMP_n{nodes}_p{hubs}"
            (path,), optimum = optima[name]
            runs.append(run_apart(build, (path, hubs), "benders", arguments.limit))
            check(runs[-1], optimum, name)
        row(nodes, *runs)


if __name__ == "__main__":
    main()
