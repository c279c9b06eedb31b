"""Classic families with an integer master and linear subproblems, beside HiGHS on the whole model.

python -m benchmarks.integer_masters [--limit SECONDS] [--seeds N] [NAME...]
"""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.models import families, public, stochastic_uc, untuned
from benchmarks.timing import check, header, mean, row, run_apart

GENERATED = {
    "maximal covering": partial(families.max_covering, points=20_000),
    "p-median": families.p_median,
    "two echelons": families.two_echelon,
    "stochastic location": partial(families.stochastic_location, scenarios=50),
    "stochastic network": families.stochastic_network,
    "interdiction": families.interdiction,
    "lot sizing": partial(families.lot_sizing, 3, 10, 20),
    "unit commitment": partial(stochastic_uc.build, 10, 20),
    "partial covering (untuned)": untuned.partial_covering,
    "fixed-charge transport (untuned)": untuned.fixed_charge_transport,
    "staffing (untuned)": untuned.staffing,
}


def published_models(instances):
    models = {f"Canad {path.stem}": partial(public.canad, path) for path in sorted(instances.glob("canad/*.dow"))}
    for path in sorted(instances.glob("scflp/*.json")):
        models[f"stochastic facility {path.stem}"] = partial(public.stochastic_facility, path)
    for path in sorted(instances.glob("avella/*.txt")):
        models[f"Avella-Boccia {path.stem}"] = partial(public.avella, path)
    if (instances / "snip").is_dir():
        models["Pan-Morton"] = partial(public.snip, instances / "snip", 0, 0.1, 30)
    return models


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""], help="run the models whose names contain one of these")
    parser.add_argument("--limit", type=float, default=300)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--instances", type=Path, default=Path("../shared/instances"))
    arguments = parser.parse_args()
    seeds = range(arguments.seeds)
    models = {f"{name}, seed {k}": partial(build, seed=k) for name, build in GENERATED.items() for k in seeds}
    ratios = []
    header("model", "benders", "HiGHS", "ratio", "solved whole")
    for name, build in (models | published_models(arguments.instances)).items():
        if any(part in name for part in arguments.names):
            ours, theirs = (run_apart(build, (), solver, arguments.limit) for solver in ("benders", "highs"))
            if theirs.optimal:
                check(ours, theirs.objective, name, 2e-4)
            ratios.append(theirs.seconds / ours.seconds)
            row(name, ours, theirs, ratios[-1], "yes" if ours.solved_whole else "no")
    row("geometric mean, with unfinished runs at their limit", "", "", mean(ratios), "")


if __name__ == "__main__":
    main()
