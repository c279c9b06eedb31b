"""Time benders.frontier against two dichotomic searches: one that restarts Benders, and one on the whole model.

    python -m benchmarks.frontier [families] [scenarios] [--limit SECONDS] [--only TEXT] [--cpu]

The instances are generated. Every time starts from the Pyomo model, which each method reads once. Exits with 1
if two frontiers differ.
"""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler

import pyomo_benders as benders
from benchmarks.timing import LIMIT, header, ratio_cell, row, seconds_cell
from examples import farmer, knapsack_frontier, portfolio_frontier, transportation_frontier
from pyomo_benders.backends.clock import Clock
from pyomo_benders.methods.frontier import frontier
from pyomo_benders.methods.frontier.objectives import read_objectives
from pyomo_benders.modeling.risk import cvar
from pyomo_benders.search.settings import Observer, Settings
from pyomo_benders.search.solve import solve

# From a weight on the first objective to the two minimized objectives of an optimal solution.
Solver = Callable[[float], np.ndarray]


def dichotomic(
    minimize: Solver, tolerance: float, limit: float = math.inf, now: Callable[[], float] = time.perf_counter
) -> np.ndarray | None:
    """The extreme points by the search of Aneja and Nair, or None after `limit` seconds."""
    deadline = now() + limit

    def below(point: np.ndarray, left: np.ndarray, right: np.ndarray) -> bool:
        normal = np.array([left[1] - right[1], right[0] - left[0]])
        return normal @ (left - point) > tolerance * (np.abs(normal) @ (1 + np.abs(point)))

    def better(one: np.ndarray, other: np.ndarray, k: int) -> bool:
        return one[k] < other[k] - tolerance * (1 + abs(other[k]))

    waiting, points = [minimize(0.0)], [minimize(1.0)]
    while waiting:
        if now() > deadline:
            return None
        left, right = points[-1], waiting[-1]
        if better(left, right, 0) and better(right, left, 1):
            new = minimize((left[1] - right[1]) / (left[1] - right[1] + right[0] - left[0]))
            if below(new, left, right):
                waiting.append(new)
                continue
        if better(waiting.pop(), left, 1):
            if not better(left, right, 0) or (len(points) > 1 and not below(left, points[-2], right)):
                points.pop()
            points.append(right)
    return np.array(points)


def whole_model(model: Any, **options: Any) -> Solver:
    """HiGHS on the whole model, which has two active objectives. Each solve starts from the last basis."""
    form = LinearStandardFormCompiler().write(model)
    costs, matrix, side = form.c.toarray(), form.A.tocsr(), np.array(form.rhs, float)
    bounds = np.nan_to_num(np.array([variable.bounds for variable in form.columns], float), nan=np.inf)
    lower, every = np.where(np.isinf(bounds[:, 0]), -np.inf, bounds[:, 0]), np.arange(len(bounds), dtype=np.int32)
    highs = highspy.Highs()
    # Strategy 0 takes primal steps after a change of costs, which is the faster way.
    for name, value in {"output_flag": False, "mip_rel_gap": 0.0, "simplex_strategy": 0, **options}.items():
        highs.setOptionValue(name, value)
    highs.addVars(len(every), lower, bounds[:, 1].copy())
    highs.changeColsIntegrality(len(every), every, np.array([v.is_integer() for v in form.columns], np.uint8))
    highs.addRows(len(side), side - np.inf, side, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)

    def minimize(weight: float) -> np.ndarray:
        highs.changeColsCost(len(every), every, weight * costs[0] + (1 - weight) * costs[1])
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"HiGHS ended as {highs.getModelStatus()} at weight {weight}.")
        return costs @ highs.getSolution().col_value + form.c_offset

    return minimize


def restarted_benders(model: Any) -> Solver:
    """This package's own Benders, from scratch at each weight. Its gap must be small enough to tell points apart."""
    problem = read_objectives(model, *model.component_data_objects(pyo.Objective)).problem
    settings = replace(Settings(), rel_gap=1e-9)

    def minimize(weight: float) -> np.ndarray:
        held = weight * problem.units[0] / (weight * problem.units[0] + (1 - weight) * problem.units[1])
        values = solve(problem.weighted(held), settings, Clock(), Observer()).values
        return problem.given_point(problem.costs @ values)

    return minimize


def risky_farmer(scenarios: int = 1000, seed: int = 0) -> Any:
    """The farmer's expected profit against its CVaR, with one random factor on all yields."""
    m = farmer.build(dict(enumerate(np.random.default_rng(seed).uniform(0.6, 1.4, scenarios).tolist())))
    planting = sum(cost * m.acres[crop] for crop, cost in farmer.PLANTING.items())
    m.bad_years = pyo.Objective(expr=cvar(m.year, 0.9) - planting, sense=pyo.maximize)
    return m


def capacity_planning(scenarios: int = 1000, plants: int = 4, markets: int = 5, seed: int = 0) -> Any:
    """Build capacity and then serve a random demand: expected cost against CVaR."""
    rng = np.random.default_rng(seed)
    building, shipping = rng.uniform(8, 12, plants).tolist(), rng.uniform(1, 10, (plants, markets)).tolist()
    demand = (rng.uniform(20, 60, markets) * rng.lognormal(0, 0.4, (scenarios, markets))).tolist()
    m = pyo.ConcreteModel("capacity planning")
    m.capacity = pyo.Var(range(plants), domain=pyo.NonNegativeReals)

    @m.Block(range(scenarios))
    def future(b: Any, s: int) -> None:
        b.sent = pyo.Var(range(plants), range(markets), domain=pyo.NonNegativeReals)
        b.unmet = pyo.Var(range(markets), domain=pyo.NonNegativeReals)
        b.made = pyo.Constraint(range(plants), rule=lambda b, i: sum(b.sent[i, :]) <= m.capacity[i])
        b.served = pyo.Constraint(range(markets), rule=lambda b, j: sum(b.sent[:, j]) + b.unmet[j] >= demand[s][j])
        b.cost = pyo.Expression(expr=sum(shipping[i][j] * b.sent[i, j] for i, j in b.sent) + 30 * sum(b.unmet.values()))

    benders.scenarios(m.future, cost=lambda b: b.cost)
    investment = pyo.sum_product(building, m.capacity)
    m.mean = pyo.Objective(expr=investment + benders.expectation(m.future))
    m.tail = pyo.Objective(expr=investment + cvar(m.future, 0.9))
    return m


SUITES: dict[str, tuple[str, Callable[[Any], Solver], dict[str, Callable[[], Any]]]] = {
    "families": (
        "restarted Benders",
        restarted_benders,
        {
            "transportation, 15 × 15": partial(transportation_frontier.build, 15, 15),
            "portfolio, 20 assets × 200 scenarios": portfolio_frontier.build,
            "knapsacks, 3 × 120 items": knapsack_frontier.build,
        },
    ),
    "scenarios": ("whole model", whole_model, {"farmer": risky_farmer, "capacity planning": capacity_planning}),
}


def distance(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The largest relative difference between two frontiers' optima, over a grid of weights."""
    weights = np.linspace([0, 1], [1, 0], 10_001)
    one, other = ((points @ weights.T).min(axis=0) for points in (ours, theirs))
    return float(np.abs(one - other).max() / np.abs(other).max())


def compare(name: str, model: Any, peer: Callable[[Any], Solver], limit: float, now: Callable[[], float]) -> None:
    """Print one row. Its ratio is the peer's time as a multiple of the default method's."""
    objectives, seconds, curves = list(model.component_data_objects(pyo.Objective)), {}, {}
    for method in ("bbsa", "dichotomic"):
        start = now()
        points = frontier(model, *objectives, method=method).points
        seconds[method] = now() - start
        curves[method] = np.array(points) * [int(objective.sense) for objective in objectives]
    default = frontier(model, *objectives, iteration_limit=0).method
    start = now()
    theirs = dichotomic(peer(model), 1e-9, limit, now)
    finished = theirs is not None
    spent = now() - start if finished else limit
    others = [curves["dichotomic"], *[theirs] * finished]
    if (difference := max(distance(curves["bbsa"], other) for other in others)) > 1e-6:
        raise SystemExit(f"{name}: the frontiers differ by {difference:.0e}.")
    times = [seconds_cell(each) + " (default)" * (method == default) for method, each in seconds.items()]
    row(
        name,
        len(curves[default]),
        *times,
        seconds_cell(spent, finished),
        ratio_cell(spent / seconds[default], finished),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Time benders.frontier against two dichotomic searches.")
    parser.add_argument("suites", nargs="*", default=list(SUITES), help=" or ".join(SUITES))
    parser.add_argument("--limit", type=float, default=LIMIT, help="Seconds after which a peer is stopped.")
    parser.add_argument("--only", default="", help="Run only the instances whose name has this text.")
    parser.add_argument("--cpu", action="store_true", help="Report CPU time, for a machine that is not idle.")
    arguments = parser.parse_args()
    now = time.process_time if arguments.cpu else time.perf_counter
    for suite in arguments.suites:
        title, peer, instances = SUITES[suite]
        if chosen := {name: build for name, build in instances.items() if arguments.only in name}:
            header("instance", "points", '`"bbsa"`', '`"dichotomic"`', title, "ratio")
        for name, build in chosen.items():
            compare(name, build(), peer, arguments.limit, now)


if __name__ == "__main__":
    main()
