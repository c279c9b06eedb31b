"""Sweeps of ten steps of 5% with the persistent solver, beside a new solver for each step.

python -m benchmarks.sweep [--steps N] [NAME...]
"""

import argparse
import time
from functools import partial

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders
from benchmarks.models import capacity_expansion
from benchmarks.timing import header, row
from examples import facility_location


def facilities(most=12.0):
    """Without a cap on their number, seven of the sites open."""
    data = facility_location.generate(50, 300)
    sites, customers = range(50), range(300)
    m = pyo.ConcreteModel()
    m.most, m.fuel, m.demand = (pyo.Param(initialize=value, mutable=True) for value in (most, 1.0, 1.0))
    m.open, m.ship = pyo.Var(sites, domain=pyo.Binary), pyo.Var(sites, customers, domain=pyo.NonNegativeReals)
    demand, capacity, rate = data.demand.tolist(), data.capacity.tolist(), (data.cost / data.demand).tolist()
    m.cap = pyo.Constraint(expr=sum(m.open.values()) <= m.most)
    m.served = pyo.Constraint(customers, rule=lambda m, j: sum(m.ship[i, j] for i in sites) == m.demand * demand[j])
    m.fits = pyo.Constraint(sites, rule=lambda m, i: sum(m.ship[i, j] for j in customers) <= capacity[i] * m.open[i])
    transport = sum(rate[i][j] * shipped for (i, j), shipped in m.ship.items())
    m.total = pyo.Objective(expr=sum(data.fixed_cost[i] * m.open[i] for i in sites) + m.fuel * transport)
    benders.master(m.open)
    return m


def planning():
    return capacity_expansion.build(1, 4)


def times(name, factor):
    def change(m):
        m.component(name).value *= factor

    return change


def more_load(m):
    for week in m.week.values():
        for balance in week.balance.values():
            balance.set_value(balance.body == 1.05 * balance.ub)


SWEEPS = {
    "facilities, slack cap": (facilities, times("most", 0.95)),
    "facilities, binding cap": (partial(facilities, 7.0), times("most", 0.95)),
    "facilities, fuel": (facilities, times("fuel", 1.05)),
    "facilities, demand": (facilities, times("demand", 1.05)),
    "planning, cap": (planning, times("co2_limit", 0.95)),
    "planning, fuel": (planning, times("gas_factor", 1.05)),
    "planning, demand": (planning, more_load),
}


def timed(solver, model):
    """The CPU seconds on one thread, the iterations and the optimum."""
    start = time.process_time()
    results = solver.solve(model, threads=1)
    pyo.assert_optimal_termination(results)
    return time.process_time() - start, results.solver.iterations, results.problem.upper_bound


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--steps", type=int, default=10)
    arguments = parser.parse_args()
    header("sweep", "first solve", "later solves", "their share", "a new solver", "iterations: first / later / new")
    for name, (build, change) in SWEEPS.items():
        if not any(part in name for part in arguments.names):
            continue
        model, solver, runs = build(), pyo.SolverFactory("benders_persistent"), []
        timed(pyo.SolverFactory("benders"), model)  # so that the first solve does not pay for imports
        first = timed(solver, model)
        for _ in range(arguments.steps):
            change(model)
            runs.append((timed(solver, model), timed(pyo.SolverFactory("benders"), model)))
            if not np.isclose(runs[-1][0][2], runs[-1][1][2], rtol=2e-4):
                raise SystemExit(f"{name}: the persistent solver and a new one disagree: {runs[-1]}")
        later, afresh = np.mean(runs, axis=0).tolist()
        row(name, first[0], later[0], later[0] / first[0], afresh[0], f"{first[1]} / {later[1]:.0f} / {afresh[1]:.0f}")


if __name__ == "__main__":
    main()
