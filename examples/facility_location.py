"""Capacitated facility location: which facilities to open, and whom each one serves.

python facility_location.py                           a generated instance
python facility_location.py cap41.txt                 an OR-Library file
python facility_location.py capa.txt --capacity 8000  one that leaves the capacity open
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders


@dataclass
class Instance:
    capacity: np.ndarray | None
    fixed_cost: np.ndarray
    demand: np.ndarray
    cost: np.ndarray  # [facility, customer]: the cost of serving all of the customer's demand


def read(path, capacity=None):
    """An instance in the format of Beasley's OR-Library, or of Klose and Görtz's generator."""
    words = Path(path).read_text().split()
    if "[DEPOTS]" in words:
        return _read_sections(words)
    if "capacity" in words and capacity is None:
        raise ValueError(f"{path} leaves the capacity open: give one with --capacity.")
    numbers = np.array([capacity if word == "capacity" else word for word in words], float)
    facilities, customers = int(numbers[0]), int(numbers[1])
    sites = numbers[2 : 2 + 2 * facilities].reshape(facilities, 2)
    clients = numbers[2 + 2 * facilities :].reshape(customers, facilities + 1)
    capacities = sites[:, 0] if sites[:, 0].any() else None  # UflLib writes zeros
    return Instance(capacities, sites[:, 1], clients[:, 0], clients[:, 1:].T)


def _read_sections(words):
    def table(section, width, rows):
        start = words.index(section) + 1 + width
        return np.array(words[start : start + width * rows]).reshape(rows, width)[:, :-1].astype(float)

    start = words.index("Dim") + 1
    facilities, customers = int(words[start]), int(words[start + 1])
    sites, clients = table("[DEPOTS]", 6, facilities), table("[CUSTOMERS]", 4, customers)
    cost = np.array(words[start + 2 :], float).reshape(facilities, customers)
    return Instance(sites[:, 0], sites[:, 1], clients[:, 0], cost + np.outer(sites[:, 2], clients[:, 0]))


def generate(facilities, customers, ratio=10.0, seed=0):
    """A random instance by the recipe of Cornuéjols, Sridharan and Thizy. Capacity is `ratio` times demand."""
    rng = np.random.default_rng(seed)
    demand, capacity = rng.uniform(5, 35, customers), rng.uniform(10, 160, facilities)
    fixed_cost = rng.uniform(0, 90, facilities) + rng.uniform(100, 110, facilities) * np.sqrt(capacity)
    distance = np.linalg.norm(rng.random((facilities, 1, 2)) - rng.random((1, customers, 2)), axis=2)
    return Instance(capacity * ratio * demand.sum() / capacity.sum(), fixed_cost, demand, 10 * distance * demand)


def build(instance):
    fixed_cost, demand, cost = instance.fixed_cost.tolist(), instance.demand.tolist(), instance.cost.tolist()
    m = pyo.ConcreteModel("facility location")
    m.facilities = pyo.RangeSet(0, len(fixed_cost) - 1)
    m.customers = pyo.RangeSet(0, len(demand) - 1)
    m.open = pyo.Var(m.facilities, domain=pyo.Binary)
    m.share = pyo.Var(m.facilities, m.customers, domain=pyo.NonNegativeReals)

    @m.Constraint(m.customers)
    def served(m, j):
        return sum(m.share[i, j] for i in m.facilities) == 1

    @m.Constraint(m.facilities)
    def within_capacity(m, i):
        if instance.capacity is None:
            return pyo.Constraint.Skip
        return sum(demand[j] * m.share[i, j] for j in m.customers) <= float(instance.capacity[i]) * m.open[i]

    @m.Constraint(m.facilities, m.customers)
    def only_if_open(m, i, j):
        return m.share[i, j] <= m.open[i]

    m.total = pyo.Objective(
        expr=sum(fixed_cost[i] * m.open[i] for i in m.facilities)
        + sum(cost[i][j] * m.share[i, j] for i in m.facilities for j in m.customers)
    )
    benders.master(m.open)
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--capacity", type=float)
    arguments = parser.parse_args()
    try:
        instance = read(arguments.file, arguments.capacity) if arguments.file else generate(40, 200)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    m = build(instance)
    results = pyo.SolverFactory("benders").solve(m, tee=True)
    pyo.assert_optimal_termination(results)
    print("open:", [i for i in m.facilities if m.open[i].value > 0.5])
    print("cost:", pyo.value(m.total))
    return results


if __name__ == "__main__":
    results = main()
