"""Evaluations and time for each cut rule beside the default, after Hosseini, "Accelerating Benders Decomposition".

python -m benchmarks.cut_rules INSTANCES [--limit SECONDS] [--plot FILE] [--families] [--classical]
"""

import argparse
from functools import partial
from unittest import mock

from benchmarks.models import families as generators
from benchmarks.timing import LIMIT, header, mean, or_library, row, run_here, seconds_cell
from examples import facility_location, hub_location, network_design, newsvendor, p_hub_median
from pyomo_benders.search.evaluator import Evaluator

SMALL_RULES = ["auto", "mis", "mwp", "cw", "relaxed_l1", "l1", "linf", "l2", 4]
LARGE_RULES = ["auto", "l1", "linf", "l2"]
FAMILY_RULES = ["auto", "mis", "cw", "relaxed_l1", "l1", "linf", "l2"]


def generated(*size):
    return facility_location.build(facility_location.generate(*size))


def counted_run(model, limit, rule, separation):
    """The run, and the number of points at which it solved the subproblems."""
    options = {"fallback": False} if rule == "auto" else {"cuts": rule, "separation": separation}
    with mock.patch.object(Evaluator, "ask", autospec=True, side_effect=Evaluator.ask) as asked:
        return run_here(model, "benders", limit, **options), asked.call_count


def table(models, rules, limit, separation="auto"):
    """Print each model's evaluations / seconds under each rule, and return the geometric means by rule."""
    header("instance" if separation == "auto" else f'instance, `separation="{separation}"`', *rules)
    runs = []
    for name, build in models.items():
        model = build()
        runs.append([counted_run(model, limit, rule, separation) for rule in rules])
        optima = [run.objective for run, _ in runs[-1] if run.optimal]
        if optima and max(optima) - min(optima) > 2e-4 * abs(optima[0]):
            raise SystemExit(f"The rules disagree on {name}: {optima}")
        row(name, *(f"{count} / {run}" for run, count in runs[-1]))
    means = [(mean(count for _, count in own), mean(run.seconds for run, _ in own)) for own in zip(*runs, strict=True)]
    signs = ["" if all(run.optimal for run, _ in own) else "> " for own in zip(*runs, strict=True)]
    row("geometric mean", *(f"{n:.0f} / {sign}{seconds_cell(s)}" for (n, s), sign in zip(means, signs, strict=True)))
    return dict(zip(rules, means, strict=True))


def against_classical(limit):
    """Both have the same stabilization at the root. They differ in the tree, where the default is Pareto-optimal."""
    for name, build, instances in (
        (
            "network without flow costs",
            generators.network_without_flow_costs,
            [(15, 60, 20), (15, 50, 25), (20, 70, 10)],
        ),
        (
            "partial covering",
            generators.partial_covering,
            [(100, 20_000, 4.5, 0.6), (200, 5000, 3.0, 0.8), (300, 10_000, 2.5, 0.9)],
        ),
        ("two echelons", generators.two_echelon, [(8, 20, 60, 3), (10, 25, 80, 3), (10, 25, 60, 5)]),
    ):
        models = {f"{name} {size}": partial(build, *size, seed=11 + k) for k, size in enumerate(instances)}
        table(models, ["auto", "classical"], limit)


def plot(tables, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, (title, means) in zip(figure.subplots(1, 2, width_ratios=[2, 1]), tables.items(), strict=True):
        for k, label in enumerate(("evaluations", "time")):
            ratios = [own[k] / means["auto"][k] for own in means.values()]
            axes.bar([place + 0.4 * k - 0.2 for place in range(len(means))], ratios, 0.4, label=label)
        axes.set_xticks(range(len(means)), [str(rule) for rule in means], rotation=30)
        axes.axhline(1, color="black", linewidth=0.5)
        axes.set(title=title, ylabel="relative to the default")
        axes.legend()
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances")
    parser.add_argument("--limit", type=float, default=LIMIT, help="seconds for each run")
    parser.add_argument("--plot")
    parser.add_argument("--families", action="store_true", help="compare the defaults across kinds of model instead")
    parser.add_argument("--classical", action="store_true", help="compare the default with classical cuts instead")
    arguments = parser.parse_args()
    if arguments.classical:
        against_classical(arguments.limit)
        return

    def public(*names):
        return {name: lambda name=name: or_library(arguments.instances, name) for name in names}

    def random(*sizes):
        return {f"CST {size}": lambda size=size: generated(*size) for size in sizes}

    small = public("cap61", "cap64", "cap81", "cap84", "cap121", "cap124") | random((50, 50, 10), (50, 50, 20))
    large = public("capa_10000", "capb_5000", "capb_8000") | random((100, 500, 10), (100, 500, 20))
    if not arguments.families:
        tables = {
            "Small, direct separation": table(small, SMALL_RULES, arguments.limit, "direct"),
            "Large, projections": table(large, LARGE_RULES, arguments.limit, "projections"),
        }
        if arguments.plot:
            plot(tables, arguments.plot)
        return
    families = {
        "facility": lambda: generated(70, 150, 10),
        "hub": lambda: p_hub_median.build(hub_location.generate(15)),
        "network design": lambda: network_design.build(12, 45, 12),
        "scenarios": lambda: newsvendor.build(1000),
    }
    table(families, FAMILY_RULES, arguments.limit)

    variants = {"default": {}, "equal weights": {"lifting": "equal_weights"}, "no lifting": {"lifting": "none"}}
    variants |= {"blurring": {"blurring": True}, "two restarts": {"restarts": 2}}
    header("instance", *variants)
    models = public("capa_12000") | {name: families[name] for name in ("facility", "hub", "network design")}
    for name, build in models.items():
        model = build()
        row(name, *(run_here(model, "benders", arguments.limit, **options) for options in variants.values()))


if __name__ == "__main__":
    main()
