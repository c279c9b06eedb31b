"""Two-stage models with integer variables in their scenarios."""

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders
from pyomo_benders.formats.smps import read_smps


def capacity_assignment(resources=2, tasks=3, periods=3, scenarios=200, overflow=False, seed=0):
    """Acquire capacity over time, then assign each task to one resource or drop it (Ahmed and Garcia's DCAP).

    With `overflow`, a resource may exceed its capacity at a price.
    """
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    sites, jobs, times = range(resources), range(tasks), range(periods)
    price, charge = rng.uniform(5, 10, (resources, periods)), rng.uniform(10, 50, (resources, periods))
    cost, penalty = rng.uniform(5, 10, (resources, tasks, periods)), rng.uniform(500, 1000, (tasks, periods))
    size = rng.uniform(0.5, 1.5, (scenarios, tasks, periods))
    m.added, m.opened = pyo.Var(sites, times, domain=pyo.NonNegativeReals), pyo.Var(sites, times, domain=pyo.Binary)
    m.charged = pyo.Constraint(sites, times, rule=lambda m, i, t: m.added[i, t] <= m.opened[i, t])

    @m.Block(range(scenarios))
    def scenario(b, s):
        b.runs, b.dropped = pyo.Var(sites, jobs, times, domain=pyo.Binary), pyo.Var(jobs, times, domain=pyo.Binary)
        b.over = pyo.Var(sites if overflow else [], times, domain=pyo.NonNegativeReals)
        b.once = pyo.Constraint(jobs, times, rule=lambda b, j, t: sum(b.runs[:, j, t]) + b.dropped[j, t] == 1)

        @b.Constraint(sites, times)
        def capacity(b, i, t):
            load = sum(size[s, j, t] * b.runs[i, j, t] for j in jobs)
            return load <= sum(m.added[i, u] for u in range(t + 1)) + (b.over[i, t] if overflow else 0)

        running = sum(cost[index] * b.runs[index] for index in b.runs) + 1500 * sum(b.over.values())
        b.cost = pyo.Expression(expr=running + sum(penalty[index] * b.dropped[index] for index in b.dropped))

    benders.scenarios(m.scenario, cost=lambda b: b.cost)
    first = sum(price[index] * m.added[index] + charge[index] * m.opened[index] for index in m.added)
    m.total = pyo.Objective(expr=first + benders.expectation(m.scenario))
    return m


def with_cvar(files, alpha):
    """An SMPS instance as blocks, with half of its expected cost replaced by the CVaR, unless `alpha` is None."""
    problem, m = read_smps(files).problem, pyo.ConcreteModel()
    first = _fill(m, problem.master)
    m.scenario, costs, probabilities = pyo.Block(range(len(problem.subproblems))), {}, problem.subproblems.probability
    for s, block in m.scenario.items():
        costs[s] = _fill(block, *problem.subproblems.arrays(s, s + 1), m.v) / probabilities[s]
    benders.scenarios(m.scenario, cost=lambda b: costs[b.index()], probability=probabilities.tolist())
    mean = benders.expectation(m.scenario)
    m.total = pyo.Objective(expr=first + (mean if alpha is None else (mean + benders.cvar(m.scenario, alpha)) / 2))
    return m


def _fill(block, program, technology=None, linked=None):
    """Give the block a program's variables and rows, and return its cost."""

    def terms(matrix, i, variables):
        span = slice(*matrix.indptr[i : i + 2])
        return sum(a * variables[j] for a, j in zip(matrix.data[span].tolist(), matrix.indices[span], strict=True))

    def row(_, i):
        body = terms(program.matrix, i, block.v) + (0 if technology is None else terms(technology, i, linked))
        return float(program.row_lower[i]), body, float(program.row_upper[i])

    block.v = pyo.Var(
        range(program.columns),
        domain=lambda _, j: pyo.Integers if program.integer[j] else pyo.Reals,
        bounds=lambda _, j: (float(program.lower[j]), float(program.upper[j])),
    )
    block.rows = pyo.Constraint(range(program.rows), rule=row)
    return sum(cost * block.v[j] for j, cost in enumerate(program.cost.tolist()) if cost)
