"""Every family of models, with default options, beside every peer: a table and a performance profile.

python -m benchmarks.suite INSTANCES [--families capa hub] [--results runs.json] [--plot profile.png]

Runs are saved to --results as they end, and an instance that is not run keeps its saved runs.
pyomo.contrib.benders needs `pip install mpi4py mpich`, and CPLEX needs the extra `cplex`.
"""

import argparse
import gc
import json
import math
import multiprocessing
import os
import threading
import time
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from pyomo.common import dependencies

from benchmarks.peers import PEERS, Case, benders, highs
from benchmarks.timing import header, mean, or_library, published, row
from examples import facility_location, hub_location, network_design, p_hub_median
from pyomo_benders.formats.smps import read_smps
from pyomo_benders.plugin.compile import compile_model
from pyomo_benders.plugin.decomposition import split_model

# A peer is stopped at this multiple of our time, unless its family says otherwise, but never before these seconds.
_PATIENCE, _LEAST = 3.0, 3.0


@dataclass(frozen=True)
class Family:
    """`patience` has the peers that a target names. Nobody runs longer than `limit`."""

    instances: dict
    patience: dict = field(default_factory=dict)
    limit: float = 100.0


@dataclass(frozen=True)
class Run:
    seconds: float
    status: str  # optimal, stopped, failed or wrong
    objective: float | None = None
    gap: float | None = None

    def __str__(self):
        if self.status == "optimal":
            return f"{self.seconds:.2f}"
        gap = f" ({100 * self.gap:.2g}%)" if self.gap is not None and self.gap < 0.995 else ""
        return f"> {self.seconds:.0f}{gap}" if self.status == "stopped" else self.status


def families(instances):
    optima = published(instances)

    def library(*names):
        return {name: partial(or_library, instances, name) for name in names}

    def located(path):
        return facility_location.build(facility_location.read(instances / "orlib" / path))

    def uncapacitated(size):
        return facility_location.build(replace(facility_location.generate(size, size), capacity=None))

    def kratica(size):
        """In the style of UflLib's M instances: the better a site serves all customers, the dearer it is."""
        rng = np.random.default_rng(0)
        demand = rng.integers(1, 6, size)
        cost = rng.uniform(2, 10, (size, size)) * demand
        total = cost.sum(axis=1)
        fixed_cost = 600 - 500 * (total - total.min()) / np.ptp(total)
        return facility_location.build(facility_location.Instance(None, fixed_cost, demand, cost))

    def hub(name, hubs):
        return p_hub_median.build(hub_location.read(optima[name][0][0]), hubs)

    def smps(*names):
        return {name: partial(list, optima[name][0]) for name in names}

    capa = [f"capa_{k}" for k in (8000, 10000, 12000, 14000)] + [f"capb_{k}" for k in (5000, 6000, 7000, 8000)]
    tight = ["T100x100_10", "T200x100_5", "T200x100_10", "T500x100_10", "T300x300_10"]
    hubs = {(name := f"UMApHMP_n25_p{p}"): partial(hub, name, p) for p in (2, 3, 4, 5)}
    networks = [(10, 35, 10), (12, 45, 12), (15, 60, 15), (15, 60, 100), (20, 100, 40)]
    both = {"HiGHS": 6, "SCIP's Benders": 6}
    return {
        "capa": Family(library(*capa), {"HiGHS": math.inf}),
        "cap": Family(library("cap41", "cap84", "cap124")),
        "tight": Family({name: partial(located, f"klose_goertz/{name}_1.cfl") for name in tight}, limit=30),
        "uncapacitated": Family(
            {f"CST {n} × {n}": partial(uncapacitated, n) for n in (200, 300, 500)}
            | {"Kratica 200 × 200": partial(kratica, 200)},
            {"HiGHS": 15},
        ),
        "MO1": Family({"MO1": partial(located, "ufllib_M/MO1")}, {"HiGHS": 15}),
        "hub": Family(hubs, {"HiGHS": 20}),
        "network": Family({f"network {size}": partial(network_design.build, *size) for size in networks}, limit=30),
        "smps": Family(smps("stormg2/stormg2-1000", "4node/4node-1024", "rand/rand1-2000"), both),
        "sslp": Family(smps("sslp/sslp_5_25-50", "sslp/sslp_10_50-100"), both),
    }


def _child(solver, case, limit, pipe):
    # Pyomo shares this lock between forks, and a run that was killed may have died holding it.
    dependencies.capture_output_lock = threading.Lock()
    call = solver(case, limit)
    pipe.send(call is not None)
    if call is not None:
        start = time.perf_counter()
        objective, bound, optimal = call()
        seconds = time.perf_counter() - start
        known = objective is not None and bound is not None and math.isfinite(objective - bound)
        gap = (objective - bound) / max(abs(objective), 1e-10) if known else None
        pipe.send(Run(seconds, "optimal", objective) if optimal else Run(min(seconds, limit), "stopped", None, gap))


def timed(solver, case, limit):
    """None if the solver cannot take the case. A run that hangs idle must not pass for a slow one."""
    before = os.times()
    run = _forked(solver, case, limit)
    after = os.times()
    busy = after.children_user + after.children_system - before.children_user - before.children_system
    if run is not None and run.status == "stopped" and busy < run.seconds / 2:
        raise SystemExit(f"{solver.__name__} worked for {busy:.1f} of its {run.seconds:.1f} s. Is the machine busy?")
    return run


def _forked(solver, case, limit):
    """Run in a copy of this process, which is killed if it overstays."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=_child, args=(solver, case, limit, theirs))
    gc.freeze()  # or the copy would spend its time collecting what it inherits
    process.start()
    gc.unfreeze()
    theirs.close()
    try:
        # Setting up is not timed, but a peer that takes longer over that than its limit has lost already.
        if not ours.poll(None if solver in (benders, highs) else max(limit, 10.0)):
            return Run(limit, "stopped")
        if not ours.recv():
            return None
        return ours.recv() if ours.poll(1.05 * limit + 1) else Run(limit, "stopped")
    except EOFError:
        return Run(limit, "failed")
    finally:
        process.kill()
        process.join()


def as_case(build):
    source = build()
    if isinstance(source, list):
        return Case(read_smps(source).problem, files=source)
    return Case(split_model(source, compile_model(source)).problem, build)


def measure(name, case, family, optimum):
    runs = {"benders": (ours := timed(benders, case, family.limit))}
    for peer, solver in PEERS.items():
        limit = min(family.limit, max(_LEAST, family.patience.get(peer, _PATIENCE) * ours.seconds))
        if run := timed(solver, case, limit):
            runs[peer] = run
    whole = [runs[peer].objective for peer in ("HiGHS", "SCIP", "benders") if runs[peer].status == "optimal"]
    optimum = float(optimum) if optimum else next(iter(whole), None)
    for solver, run in runs.items():
        if run.status == "optimal" and optimum is not None and abs(run.objective - optimum) > 2e-4 * abs(optimum):
            runs[solver] = replace(run, status="wrong")
    if runs["benders"].status in ("wrong", "failed"):
        raise SystemExit(f"{name}: {runs['benders']!r}, but the optimum is {optimum}")
    return runs


def tabulate(results):
    header("instance", "benders", *PEERS, "ratio to HiGHS")
    for family, table in results.items():
        ratios = {}
        for name, runs in table.items():
            ours, peer = runs["benders"], runs["HiGHS"]
            if ours.status == "optimal":
                ratios[name] = (peer.seconds / ours.seconds, peer.status != "optimal")
            row(name.rpartition("/")[2], ours, *(runs.get(peer, "") for peer in PEERS), _ratio(*ratios.get(name, ())))
        if len(ratios) == len(table) > 1:
            values, censored = zip(*ratios.values(), strict=True)
            row(f"**{family}**, geometric mean", *[""] * (1 + len(PEERS)), f"**{_ratio(mean(values), any(censored))}**")


def _ratio(value=None, censored=False):
    return "" if value is None else f"{'> ' * censored}{value:.{1 if value > 1 else 2}f}"


def plot(results, path):
    """A stopped run may have ended at any later time, so each solver's profile is a band."""
    from matplotlib.figure import Figure

    tables = [runs for table in results.values() for runs in table.values()]
    solved = [{solver: run.seconds for solver, run in runs.items() if run.status == "optimal"} for runs in tables]
    tables = [(runs, min(times.values())) for runs, times in zip(tables, solved, strict=True) if times]
    factors, figure = np.geomspace(1, 40, 300), Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    for solver in ["benders", *PEERS]:
        own = [(runs[solver].status, runs[solver].seconds / best) for runs, best in tables if solver in runs]
        least, most = (
            (np.array([ratio for status, ratio in own if status in counted])[:, None] <= factors).sum(0) / len(tables)
            for counted in (["optimal"], ["optimal", "stopped"])
        )
        (line,) = axes.step(factors, least, where="post", label=solver, linewidth=2.5 if solver == "benders" else 1.3)
        axes.fill_between(factors, least, most, step="post", color=line.get_color(), alpha=0.07, linewidth=0)
    axes.set(xscale="log", xlim=(1, 40), ylim=(0, 1), ylabel=f"share of {len(tables)} instances")
    axes.set_xticks([1, 2, 3, 5, 10, 20, 40], [1, 2, 3, 5, 10, 20, 40])
    axes.set_xlabel("solved within this multiple of the best time")
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("instances", type=Path)
    parser.add_argument("--families", nargs="*", help="all by default")
    parser.add_argument("--match", default="", help="only instances with this in their name")
    parser.add_argument("--results", type=Path, default=Path("suite.json"))
    parser.add_argument("--plot", default="profile.png")
    arguments = parser.parse_args()
    every, optima = families(arguments.instances), published(arguments.instances)
    chosen = list(every) if arguments.families is None else arguments.families
    if unknown := set(chosen) - set(every):
        parser.error(f"unknown families {sorted(unknown)}: choose from {list(every)}")
    saved = json.loads(arguments.results.read_text()) if arguments.results.exists() else {}
    for title in chosen:
        saved.setdefault(title, {})
        for name, build in every[title].instances.items():
            if arguments.match not in name:
                continue
            runs = measure(name, as_case(build), every[title], optima.get(name, (None, None))[1])
            print(name, *(f"{solver}: {run};" for solver, run in runs.items()), flush=True)
            saved[title][name] = {solver: asdict(run) for solver, run in runs.items()}
            arguments.results.write_text(json.dumps(saved))
    results = {
        title: {name: {solver: Run(**run) for solver, run in runs.items()} for name, runs in saved[title].items()}
        for title in every
        if title in saved
    }
    tabulate(results)
    plot(results, arguments.plot)


if __name__ == "__main__":
    main()
