"""Linear programs on trees, marked in each of the ways that nested Benders takes."""

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders
from pyomo_benders.plugin.compile import compile_model


def random_tree(seed, units=1.0, price=1.0):
    """Marked blocks in a ragged tree. Rows reach back to any ancestor, and some trees are infeasible or unbounded."""
    rng = np.random.default_rng(seed)
    wild, slack, sign = rng.choice([0.0, 0.1, 0.3]), rng.choice([1.0, 0.9, 0.5]), int(rng.choice([1, -1]))
    parents = [-1, 0, 1, 1]
    parents += [int(rng.integers(0, n)) for n in range(4, rng.integers(5, 14))]
    m = pyo.ConcreteModel()
    m.node = pyo.Block(range(len(parents)))
    costs, lines = [], {-1: []}
    for n, b in m.node.items():
        lines[n] = [*lines[parents[n]], b]
        b.x, b.missed, b.rows = pyo.Var(range(3)), pyo.VarList(bounds=(0, None)), pyo.ConstraintList()
        for x in b.x.values():
            x.lower = None if rng.random() < wild / 2 else int(rng.integers(-2, 1)) * units
            x.upper = None if rng.random() < wild else int(rng.integers(2, 9)) * units
        for _ in range(rng.integers(1, 4)):
            used = [*lines[n][-2:], *(own for own in lines[n][:-2] if rng.random() < 0.2)]
            body = sum(int(rng.choice([-3, -1, 1, 2])) * own.x[j] for own in used for j in rng.choice(3, 2, False))
            if rng.random() < slack:
                body += b.missed.add() - b.missed.add()
            side = int(rng.integers(-4, 5)) * units
            b.rows.add([body == side, body <= side, body >= side][rng.integers(3)])
        costs += [(int(rng.integers(-4, 8)) or 1) * x for x in b.x.values()] + [20 * x for x in b.missed.values()]
    m.total = pyo.Objective(expr=sign * price * (sum(costs) / units + 5), sense=sign)
    benders.subproblem([m.node[n] for n in range(1, len(parents))])
    return m


def reservoir(b, before, rain):
    """Fills a node and gives its cost."""
    b.volume, b.hydro, b.spill = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 60)), pyo.Var(bounds=(0, None))
    b.thermal = pyo.Var(range(3), bounds=(0, 25))
    b.water = pyo.Constraint(expr=b.volume + b.hydro + b.spill == before + rain)
    b.power = pyo.Constraint(expr=b.hydro + sum(b.thermal.values()) == 70)
    return sum(3**k * b.thermal[k] for k in range(3))


def nested_scenarios(stages, rains=(10, 35, 70)):
    """Scenarios inside scenarios, whose rain is independent between the stages."""

    def grow(b, t, before, rain):
        cost = reservoir(b, before, rain)
        if t + 1 == stages:
            return cost
        b.next = pyo.Block(range(len(rains)))
        costs = {id(child): grow(child, t + 1, b.volume, rains[k] + t) for k, child in b.next.items()}
        benders.scenarios(b.next, cost=lambda child: costs[id(child)])
        return cost + benders.expectation(b.next)

    m = pyo.ConcreteModel()
    m.total = pyo.Objective(expr=grow(m, 0, 50, 20))
    return m


def assert_duals_prove(model, optimum, tolerance=1e-5):
    """The loaded duals have the right signs, and their Lagrangian bound is the optimum."""
    compiled = compile_model(model)
    program, sign = compiled.program, -1 if compiled.maximize else 1
    duals = sign * np.array([model.dual[row] for row in compiled.constraints])
    reduced = program.cost - program.matrix.T @ duals
    reduced[np.abs(reduced) <= 1e-7 * (np.abs(program.cost) + abs(program.matrix).T @ np.abs(duals))] = 0.0
    bound = program.offset
    for prices, lower, upper in (
        (duals, program.row_lower, program.row_upper),
        (reduced, program.lower, program.upper),
    ):
        prices = np.where(np.abs(prices) <= 1e-15 * np.abs(program.cost).max(), 0.0, prices)
        bound += prices[prices > 0] @ lower[prices > 0] + prices[prices < 0] @ upper[prices < 0]
    assert abs(sign * bound - optimum) <= tolerance * max(abs(optimum), abs(program.offset)), (bound, optimum)
