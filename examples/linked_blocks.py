"""Dense random LPs tied by a few rows: the synthetic family of El Tonbari and Ahmed's consensus-based Dantzig-Wolfe.

    min Σ cost_n·x_n   with   Σ linking_n·x_n ≥ targets,   rows_n·x_n ≤ limits_n,   0 ≤ x_n ≤ 30

It is solved three ways: by a central master, by consensus, and by agents that each build only their own block.
"""

from functools import partial

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders

LARGEST = 30


def sides(rng, sums):
    """Between two and three times each row's sum."""
    return rng.integers(np.minimum(2 * sums, 3 * sums), np.maximum(2 * sums, 3 * sums), endpoint=True)


def block_data(n, variables, rows, links, seed):
    """The cost, linking matrix, rows and limits of block n."""
    rng = np.random.default_rng([seed, n + 1])
    cost = rng.integers(-10, 30, variables, endpoint=True)
    linking, own = (rng.integers(-10, 20, (count, variables), endpoint=True) for count in (links, rows))
    return cost, linking, own, sides(rng, own.sum(axis=1))


def targets(blocks, variables, rows, links, seed):
    sums = sum(block_data(n, variables, rows, links, seed)[1].sum(axis=1) for n in range(blocks))
    return sides(np.random.default_rng([seed, 0]), sums).tolist()


def fill(b, n, variables, rows, links, seed):
    cost, linking, own, limits = (part.tolist() for part in block_data(n, variables, rows, links, seed))
    b.x = pyo.Var(range(variables), bounds=(0, LARGEST))

    def times_x(row):
        return pyo.quicksum(a * x for a, x in zip(row, b.x.values(), strict=True))

    b.rows = pyo.Constraint(range(rows), rule=lambda b, i: times_x(own[i]) <= limits[i])
    b.linking = pyo.Expression(range(links), rule=lambda b, i: times_x(linking[i]))
    b.cost = pyo.Expression(expr=times_x(cost))


def build(blocks=4, variables=40, rows=10, links=3, seed=0):
    m = pyo.ConcreteModel("linked blocks")
    m.part = pyo.Block(range(blocks), rule=lambda b, n: fill(b, n, variables, rows, links, seed))
    wanted = targets(blocks, variables, rows, links, seed)
    m.link = pyo.Constraint(range(links), rule=lambda m, i: sum(b.linking[i] for b in m.part.values()) >= wanted[i])
    m.total = pyo.Objective(expr=sum(b.cost for b in m.part.values()))
    benders.subproblem(m.part)
    return m


def build_agent(n, variables, rows, links, seed):
    m = pyo.ConcreteModel()
    fill(m, n, variables, rows, links, seed)
    m.total = pyo.Objective(expr=m.cost)
    return m


def agents(blocks=4, variables=40, rows=10, links=3, seed=0):
    """The same problem as the first two arguments of `solve_agents`."""
    builders = {n: partial(build_agent, n, variables, rows, links, seed) for n in range(blocks)}
    return builders, {i: (target, None) for i, target in enumerate(targets(blocks, variables, rows, links, seed))}


if __name__ == "__main__":
    for master in ("central", "consensus"):
        results = pyo.SolverFactory("dantzig_wolfe").solve(build(), master=master)
        pyo.assert_optimal_termination(results)
        print(f"{master}: {results.problem.upper_bound:.2f}, violation {results.solver.violation:.0e}")
    # With client=distributed.Client(...), each block is built on a worker and stays there.
    private = benders.solve_agents(*agents())
    pyo.assert_optimal_termination(private)
    print(f"private agents: {private.problem.upper_bound:.2f}, violation {private.solver.violation:.0e}")
