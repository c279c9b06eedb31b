"""Three classic families on which nothing in the search has been tuned. Each returns a marked model."""

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders

POSITIVE = pyo.NonNegativeReals


def partial_covering(sites=100, points=20_000, radius=4.5, share=0.6, seed=0):
    """Open the cheapest sites that cover a share of all demand."""
    rng = np.random.default_rng(seed)
    near = np.linalg.norm(rng.uniform(0, 30, (points, 1, 2)) - rng.uniform(0, 30, (1, sites, 2)), axis=2) <= radius
    near = [np.flatnonzero(row).tolist() for row in near if row.any()]
    demand, cost = rng.integers(1, 101, len(near)).tolist(), rng.integers(10, 101, sites).tolist()
    m = pyo.ConcreteModel()
    m.open, m.covered = pyo.Var(range(sites), domain=pyo.Binary), pyo.Var(range(len(near)), bounds=(0, 1))
    m.cover = pyo.Constraint(range(len(near)), rule=lambda m, j: m.covered[j] <= sum(m.open[i] for i in near[j]))
    m.enough = pyo.Constraint(expr=sum(d * m.covered[j] for j, d in enumerate(demand)) >= share * sum(demand))
    m.total = pyo.Objective(expr=sum(cost[i] * m.open[i] for i in range(sites)))
    benders.master(m.open)
    return m


def fixed_charge_transport(sources=8, sinks=12, scenarios=60, seed=0):
    """Contract routes at a fixed charge, then ship a random demand over them or fall short at a price."""
    rng, origins, ends = np.random.default_rng(seed), range(sources), range(sinks)
    mean = rng.uniform(20, 60, sinks)
    supply = (rng.dirichlet(np.full(sources, 8)) * 1.4 * mean.sum()).tolist()
    demand = (mean * rng.lognormal(0, 0.25, (scenarios, sinks))).tolist()
    unit, charge = rng.uniform(2, 8, (sources, sinks)).tolist(), rng.uniform(50, 200, (sources, sinks)).tolist()
    m = pyo.ConcreteModel()
    m.route = pyo.Var(origins, ends, domain=pyo.Binary)

    @m.Block(range(scenarios))
    def scenario(b, s):
        b.ship, b.short = pyo.Var(origins, ends, domain=POSITIVE), pyo.Var(ends, domain=POSITIVE)
        b.out = pyo.Constraint(origins, rule=lambda b, i: sum(b.ship[i, j] for j in ends) <= supply[i])
        b.into = pyo.Constraint(ends, rule=lambda b, j: sum(b.ship[i, j] for i in origins) + b.short[j] == demand[s][j])
        b.used = pyo.Constraint(
            origins, ends, rule=lambda b, i, j: b.ship[i, j] <= min(supply[i], demand[s][j]) * m.route[i, j]
        )

    benders.scenarios(
        m.scenario, cost=lambda b: sum(unit[i][j] * v for (i, j), v in b.ship.items()) + 40 * sum(b.short.values())
    )
    m.total = pyo.Objective(
        expr=sum(charge[i][j] * v for (i, j), v in m.route.items()) + benders.expectation(m.scenario)
    )
    return m


def staffing(skills=4, hours=24, scenarios=300, seed=0):
    """Hire whole numbers of agents for shifts, each trained for two kinds of call, then route a random load."""
    rng, kinds, day = np.random.default_rng(seed), range(skills), range(hours)
    shifts = [(start, length) for start in range(0, hours, 2) for length in (6, 8)]
    wage = {(k, *shift): shift[1] * rng.uniform(0.9, 1.2) + 1 for k in kinds for shift in shifts}
    shape = 4 + 3 * np.sin(2 * np.pi * (np.arange(hours) - 8 + rng.uniform(-2, 2, (skills, 1))) / hours)
    load = (
        shape * rng.lognormal(0, 0.2, (scenarios, skills, 1)) * rng.gamma(25, 0.04, (scenarios, skills, hours))
    ).tolist()
    m = pyo.ConcreteModel()
    m.hired = pyo.Var(list(wage), domain=pyo.NonNegativeIntegers, bounds=(0, 20))
    on_duty = {(k, t): sum(m.hired[k, a, n] for a, n in shifts if (t - a) % hours < n) for k in kinds for t in day}

    @m.Block(range(scenarios))
    def scenario(b, s):
        b.own, b.other, b.lost = (pyo.Var(kinds, day, domain=POSITIVE) for _ in range(3))
        b.busy = pyo.Constraint(kinds, day, rule=lambda b, k, t: b.own[k, t] + b.other[k, t] <= on_duty[k, t])

        @b.Constraint(kinds, day)
        def served(b, k, t):
            return b.own[k, t] + 0.8 * b.other[(k + 1) % skills, t] + b.lost[k, t] >= load[s][k][t]

    benders.scenarios(m.scenario, cost=lambda b: 4 * sum(b.lost.values()))
    m.total = pyo.Objective(expr=sum(wage[key] * m.hired[key] for key in wage) + benders.expectation(m.scenario))
    return m
