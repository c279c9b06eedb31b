"""Congested facility location: open p facilities, whose cost per unit grows with their load.

The model is that of Fischetti, Ljubić and Sinnl, "Benders decomposition without separability", section 3.2.

python congested_facility.py                                  30 facilities and 60 customers
python congested_facility.py --facilities 50 --customers 100
python congested_facility.py --perspective                    with the rotated cones written out
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders


@dataclass
class Instance:
    capacity: np.ndarray
    fixed_cost: np.ndarray
    demand: np.ndarray
    cost: np.ndarray  # [facility, customer]: the cost of serving all of the customer's demand
    opened: int
    # A load v costs congestion·v + handling for each unit.
    congestion: float = 0.75
    handling: float = 0.75


def generate(facilities, customers, ratio=5.0, share=0.4, seed=0):
    """Sites and customers in the unit square. Capacity is `ratio` times demand, and a `share` of the sites opens."""
    rng = np.random.default_rng(seed)
    sites, homes = rng.random((facilities, 1, 2)), rng.random((customers, 2))
    demand, size = rng.uniform(5, 35, customers), rng.uniform(10, 160, facilities)
    return Instance(
        capacity=size * (ratio * demand.sum() / size.sum()),
        fixed_cost=rng.uniform(0, 90, facilities) + rng.uniform(100, 110, facilities) * np.sqrt(size),
        demand=demand,
        cost=10 * demand * np.linalg.norm(sites - homes, axis=2),
        opened=int(share * facilities),
    )


def build(instance, perspective=False):
    """The solver finds the perspective form by itself. Other solvers need it written out to be fast."""
    m = pyo.ConcreteModel("congested facility location")
    m.sites = pyo.RangeSet(0, len(instance.capacity) - 1)
    m.customers = pyo.RangeSet(0, len(instance.demand) - 1)
    m.open = pyo.Var(m.sites, domain=pyo.Binary)
    m.share = pyo.Var(m.sites, m.customers, domain=pyo.NonNegativeReals)
    m.served = pyo.Var(m.sites, domain=pyo.NonNegativeReals)
    demand, capacity = instance.demand.tolist(), instance.capacity.tolist()

    m.count = pyo.Constraint(expr=sum(m.open.values()) == instance.opened)
    m.assigned = pyo.Constraint(m.customers, rule=lambda m, j: sum(m.share[i, j] for i in m.sites) == 1)
    m.if_open = pyo.Constraint(m.sites, m.customers, rule=lambda m, i, j: m.share[i, j] <= m.open[i])
    m.fits = pyo.Constraint(m.sites, rule=lambda m, i: m.served[i] <= capacity[i] * m.open[i])
    m.adds_up = pyo.Constraint(
        m.sites, rule=lambda m, i: m.served[i] == sum(demand[j] * m.share[i, j] for j in m.customers)
    )
    if perspective:
        m.square = pyo.Var(m.sites, domain=pyo.NonNegativeReals)
        m.cone = pyo.Constraint(m.sites, rule=lambda m, i: m.served[i] ** 2 <= m.square[i] * m.open[i])
    squares = sum(m.square[i] if perspective else m.served[i] ** 2 for i in m.sites)

    m.total = pyo.Objective(
        expr=sum(float(instance.fixed_cost[i]) * m.open[i] + instance.handling * m.served[i] for i in m.sites)
        + sum(float(instance.cost[i, j]) * m.share[i, j] for i, j in m.share)
        + instance.congestion * squares
    )
    benders.master(m.open)
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--facilities", type=int, default=30)
    parser.add_argument("--customers", type=int, default=60)
    parser.add_argument("--perspective", action="store_true")
    arguments = parser.parse_args()
    m = build(generate(arguments.facilities, arguments.customers), arguments.perspective)
    results = pyo.SolverFactory("benders").solve(m, tee=True)
    pyo.assert_optimal_termination(results)
    print("loads:", {i: round(m.served[i].value, 1) for i in m.sites if m.open[i].value > 0.5})
    print("cost:", pyo.value(m.total))
    return results


if __name__ == "__main__":
    results = main()
