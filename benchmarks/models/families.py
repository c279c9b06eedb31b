"""Seeded generators for the classic Benders families, written as a researcher would write them in Pyomo.

Each function takes size arguments and a seed, and returns a marked model with one active objective, `total`.
The data follow the spirit of the cited papers; they are not the papers' instances.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

import pyomo_benders as benders
from examples import network_design

POSITIVE = pyo.NonNegativeReals


def _distances(a, b):
    return np.linalg.norm(a[:, None] - b[None], axis=2)


def _covering(sites, points, radius, seed):
    rng = np.random.default_rng(seed)
    near = _distances(rng.uniform(0, 30, (points, 2)), rng.uniform(0, 30, (sites, 2))) <= radius
    near = near[near.any(axis=1)]
    m = pyo.ConcreteModel()
    m.open = pyo.Var(range(sites), domain=pyo.Binary)
    m.covered = pyo.Var(range(len(near)), bounds=(0, 1))
    m.cover = pyo.Constraint(
        range(len(near)), rule=lambda m, j: m.covered[j] <= sum(m.open[i] for i in np.flatnonzero(near[j]).tolist())
    )
    benders.master(m.open)
    return m, rng.integers(1, 101, len(near)).tolist(), rng.integers(10, 101, sites).tolist()


def max_covering(sites=100, points=50_000, radius=4.0, budget=15, seed=0):
    """Maximal covering location (Cordeau, Furini and Ljubic 2019)."""
    m, demand, _ = _covering(sites, points, radius, seed)
    m.budget = pyo.Constraint(expr=sum(m.open.values()) <= budget)
    m.total = pyo.Objective(expr=sum(d * m.covered[j] for j, d in enumerate(demand)), sense=pyo.maximize)
    return m


def p_median(points=500, p=20, seed=0):
    """Euclidean p-median, every point a candidate (Duran-Mateluna, Ales and Elloumi 2023)."""
    xy = np.random.default_rng(seed).uniform(0, 1000, (points, 2))
    distance, N = _distances(xy, xy).round().tolist(), range(points)
    m = pyo.ConcreteModel()
    m.open = pyo.Var(N, domain=pyo.Binary)
    m.assign = pyo.Var(N, N, domain=POSITIVE)
    m.count = pyo.Constraint(expr=sum(m.open.values()) == p)
    m.served = pyo.Constraint(N, rule=lambda m, j: sum(m.assign[i, j] for i in N) == 1)
    m.link = pyo.Constraint(N, N, rule=lambda m, i, j: m.assign[i, j] <= m.open[i])
    m.total = pyo.Objective(expr=sum(distance[i][j] * m.assign[i, j] for i in N for j in N))
    benders.master(m.open)
    return m


def two_echelon(plants=15, depots=40, customers=150, products=5, seed=0):
    """Multi-product supply-chain design: open plants and depots, then ship (Geoffrion and Graves 1974)."""
    rng = np.random.default_rng(seed)
    P, D, C, K = range(plants), range(depots), range(customers), range(products)
    at_plant, at_depot, at_customer = (rng.random((n, 2)) for n in (plants, depots, customers))
    demand = rng.integers(5, 36, (customers, products))
    plant_size = rng.uniform(0.5, 1.5, plants) * 3 * demand.sum() / plants
    depot_size = rng.uniform(0.5, 1.5, depots) * 4 * demand.sum() / depots
    plant_cost = (rng.uniform(90, 130, plants) * plant_size**0.5).tolist()
    depot_cost = (rng.uniform(50, 70, depots) * depot_size**0.5).tolist()
    weight = rng.uniform(0.5, 1.5, products)
    make = rng.uniform(1, 4, (plants, 1, products))
    trunk = (5 * _distances(at_plant, at_depot)[:, :, None] * weight + make).tolist()
    last = (10 * _distances(at_depot, at_customer)[:, :, None] * weight).tolist()
    demand, plant_size, depot_size = demand.tolist(), plant_size.tolist(), depot_size.tolist()
    m = pyo.ConcreteModel()
    m.plant, m.depot = pyo.Var(P, domain=pyo.Binary), pyo.Var(D, domain=pyo.Binary)
    m.inbound, m.outbound = pyo.Var(P, D, K, domain=POSITIVE), pyo.Var(D, C, K, domain=POSITIVE)
    m.demand = pyo.Constraint(C, K, rule=lambda m, c, k: sum(m.outbound[d, c, k] for d in D) == demand[c][k])
    m.balance = pyo.Constraint(
        D, K, rule=lambda m, d, k: sum(m.inbound[p, d, k] for p in P) == sum(m.outbound[d, c, k] for c in C)
    )
    m.plant_limit = pyo.Constraint(
        P, rule=lambda m, p: sum(m.inbound[p, d, k] for d in D for k in K) <= plant_size[p] * m.plant[p]
    )
    m.depot_limit = pyo.Constraint(
        D, rule=lambda m, d: sum(m.outbound[d, c, k] for c in C for k in K) <= depot_size[d] * m.depot[d]
    )
    m.total = pyo.Objective(
        expr=sum(plant_cost[p] * m.plant[p] for p in P)
        + sum(depot_cost[d] * m.depot[d] for d in D)
        + sum(trunk[p][d][k] * v for (p, d, k), v in m.inbound.items())
        + sum(last[d][c][k] * v for (d, c, k), v in m.outbound.items())
    )
    benders.master(m.plant, m.depot)
    return m


def stochastic_location(sites=25, customers=50, scenarios=100, alpha=None, seed=0):
    """Capacitated location under random demand (Bodur et al. 2017). With `alpha`, half mean and half CVaR."""
    rng = np.random.default_rng(seed)
    F, C = range(sites), range(customers)
    cost = (10 * _distances(rng.random((sites, 2)), rng.random((customers, 2)))).tolist()
    mean = rng.uniform(5, 35, customers)
    size = rng.uniform(10, 160, sites)
    size *= 3 * mean.sum() / size.sum()
    fixed = (rng.uniform(0, 90, sites) + rng.uniform(20, 25, sites) * size**0.5).tolist()
    demand = np.maximum(0, mean * rng.normal(1, 0.25, (scenarios, customers)) * rng.normal(1, 0.1, (scenarios, 1)))
    most, demand, size = float(demand.sum(axis=1).max()), demand.tolist(), size.tolist()
    m = pyo.ConcreteModel()
    m.open = pyo.Var(F, domain=pyo.Binary)
    m.enough = pyo.Constraint(expr=sum(size[i] * m.open[i] for i in F) >= most)

    def scenario(b, s):
        b.ship = pyo.Var(F, C, domain=POSITIVE)
        b.demand = pyo.Constraint(C, rule=lambda b, j: sum(b.ship[i, j] for i in F) >= demand[s][j])
        b.limit = pyo.Constraint(F, rule=lambda b, i: sum(b.ship[i, j] for j in C) <= size[i] * m.open[i])

    m.scenario = pyo.Block(range(scenarios), rule=scenario)
    benders.scenarios(m.scenario, cost=lambda b: sum(cost[i][j] * v for (i, j), v in b.ship.items()))
    recourse = benders.expectation(m.scenario)
    if alpha is not None:
        recourse = 0.5 * recourse + 0.5 * benders.cvar(m.scenario, alpha)
    m.total = pyo.Objective(expr=sum(fixed[i] * m.open[i] for i in F) + recourse)
    return m


def stochastic_network(nodes=10, arcs=60, commodities=10, scenarios=32, seed=0):
    """Fixed-charge multicommodity design under random demand, like the R instances of Crainic et al."""
    rng = np.random.default_rng(seed)
    pairs = [(i, j) for i in range(nodes) for j in range(nodes) if i != j]
    ring = [(i, (i + 1) % nodes) for i in range(nodes)]
    others = [pair for pair in pairs if pair not in ring]
    ends = ring + [others[k] for k in rng.permutation(len(others))[: arcs - nodes]]
    trips = [pairs[k] for k in rng.permutation(len(pairs))[:commodities]]
    A, K, V = range(arcs), range(commodities), range(nodes)
    mean = rng.uniform(20, 80, commodities)
    demand = (mean * rng.triangular(0, 1, 2, (scenarios, commodities))).tolist()
    unit = rng.uniform(20, 100, arcs).tolist()
    size = (rng.uniform(0.15, 0.45, arcs) * mean.sum()).tolist()
    fixed = (rng.uniform(2, 8, arcs) * mean.sum()).tolist()
    leaving = [[a for a in A if ends[a][0] == v] for v in V]
    entering = [[a for a in A if ends[a][1] == v] for v in V]
    m = pyo.ConcreteModel()
    m.build = pyo.Var(A, domain=pyo.Binary)

    def scenario(b, s):
        b.flow, b.outsourced = pyo.Var(A, K, domain=POSITIVE), pyo.Var(K, domain=POSITIVE)

        def balance(b, v, k):
            sign = (v == trips[k][0]) - (v == trips[k][1])
            net = sum(b.flow[a, k] for a in leaving[v]) - sum(b.flow[a, k] for a in entering[v])
            return net == sign * (demand[s][k] - b.outsourced[k])

        b.balance = pyo.Constraint(V, K, rule=balance)
        b.limit = pyo.Constraint(A, rule=lambda b, a: sum(b.flow[a, k] for k in K) <= size[a] * m.build[a])

    m.scenario = pyo.Block(range(scenarios), rule=scenario)
    benders.scenarios(
        m.scenario, cost=lambda b: sum(unit[a] * v for (a, _), v in b.flow.items()) + 1000 * sum(b.outsourced.values())
    )
    m.total = pyo.Objective(expr=sum(fixed[a] * m.build[a] for a in A) + benders.expectation(m.scenario))
    return m


def network_without_flow_costs(nodes=15, arcs=60, commodities=15, seed=0):
    """Fixed-charge network design in which only the arcs cost anything, so that all cuts are feasibility cuts."""
    m = network_design.build(nodes, arcs, commodities, seed)
    terms = generate_standard_repn(m.total.expr)
    m.total.set_value(sum(c * v for c, v in zip(terms.linear_coefs, terms.linear_vars, strict=True) if v.is_binary()))
    return m


def interdiction(side=12, sensors=120, scenarios=100, budget=20, seed=0):
    """SNIP (Pan and Morton 2008): place sensors on a grid against a smuggler who takes the most reliable path."""
    rng = np.random.default_rng(seed)
    V = [(r, c) for r in range(side) for c in range(side)]
    ends = [((r, c), (r + i, c + j)) for r, c in V for i, j in ((0, 1), (1, 0), (-1, 0)) if (r + i, c + j) in V]
    ends = [(V.index(u), V.index(v)) for u, v in ends]
    guarded = sorted(rng.permutation(len(ends))[:sensors].tolist())
    free = rng.uniform(0.9, 1, len(ends))
    free[guarded] = rng.uniform(0.85, 1, sensors)
    free, watched = free.tolist(), (0.1 * free).tolist()
    trips = [(side * int(rng.integers(side)), side * int(rng.integers(side)) + side - 1) for _ in range(scenarios)]
    best = {}
    for target in {target for _, target in trips}:
        best[target] = reach = [float(v == target) for v in range(len(V))]
        for _ in range(3 * side):
            for (u, v), chance in zip(ends, free, strict=True):
                reach[u] = max(reach[u], chance * reach[v])
    m = pyo.ConcreteModel()
    m.sensor = pyo.Var(guarded, domain=pyo.Binary)
    m.budget = pyo.Constraint(expr=sum(m.sensor.values()) <= budget)

    def scenario(b, s):
        source, target = trips[s]
        b.evade = pyo.Var(range(len(V)), domain=POSITIVE)
        b.arrive = pyo.Constraint(expr=b.evade[target] == 1)
        b.arcs = pyo.ConstraintList()
        for a, (u, v) in enumerate(ends):
            if a in m.sensor:
                b.arcs.add(b.evade[u] >= watched[a] * b.evade[v])
                b.arcs.add(b.evade[u] >= free[a] * b.evade[v] - (free[a] - watched[a]) * best[target][v] * m.sensor[a])
            else:
                b.arcs.add(b.evade[u] >= free[a] * b.evade[v])
        b.loss = pyo.Expression(expr=100 * b.evade[source])

    m.scenario = pyo.Block(range(scenarios), rule=scenario)
    benders.scenarios(m.scenario, cost=lambda b: b.loss, probability=rng.dirichlet(np.full(scenarios, 3)).tolist())
    m.total = pyo.Objective(expr=benders.expectation(m.scenario))
    return m


def lot_sizing(items=5, periods=10, scenarios=50, seed=0):
    """Capacitated lot sizing: set-ups first, then production, stock and lost sales (Adulyasak et al. 2015)."""
    rng = np.random.default_rng(seed)
    K, T = range(items), range(periods)
    demand = rng.uniform(40, 160, (items, periods)) * rng.uniform(0.6, 1.4, (scenarios, items, periods))
    size = 1.6 * 100 * items
    most = np.minimum(size, demand[:, :, ::-1].cumsum(axis=2)[:, :, ::-1]).tolist()
    setup, hold, demand = rng.uniform(200, 600, items).tolist(), rng.uniform(1, 2, items).tolist(), demand.tolist()
    m = pyo.ConcreteModel()
    m.setup = pyo.Var(K, T, domain=pyo.Binary)

    def scenario(b, s):
        b.make, b.stock, b.lost = (pyo.Var(K, T, domain=POSITIVE) for _ in range(3))
        b.balance = pyo.Constraint(
            K,
            T,
            rule=lambda b, k, t: (
                (b.stock[k, t - 1] if t else 0) + b.make[k, t] + b.lost[k, t] == demand[s][k][t] + b.stock[k, t]
            ),
        )
        b.switch = pyo.Constraint(K, T, rule=lambda b, k, t: b.make[k, t] <= most[s][k][t] * m.setup[k, t])
        b.limit = pyo.Constraint(T, rule=lambda b, t: sum(b.make[k, t] for k in K) <= size)

    m.scenario = pyo.Block(range(scenarios), rule=scenario)
    benders.scenarios(m.scenario, cost=lambda b: sum(hold[k] * b.stock[k, t] + 20 * b.lost[k, t] for k in K for t in T))
    m.total = pyo.Objective(expr=sum(setup[k] * m.setup[k, t] for k in K for t in T) + benders.expectation(m.scenario))
    return m


def sparse_portfolio(assets=200, factors=10, held=10, seed=0):
    """Mean-variance portfolio of few assets under a factor model (Bertsimas and Cory-Wright 2022)."""
    rng = np.random.default_rng(seed)
    N, F = range(assets), range(factors)
    loading = rng.normal(0.3, 1, (factors, assets)).tolist()
    own, gain = rng.uniform(4, 16, assets).tolist(), rng.uniform(0, 2, assets).tolist()
    m = pyo.ConcreteModel()
    m.held, m.weight, m.exposure = pyo.Var(N, domain=pyo.Binary), pyo.Var(N, domain=POSITIVE), pyo.Var(F)
    m.few = pyo.Constraint(expr=sum(m.held.values()) <= held)
    m.invested = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.switch = pyo.Constraint(N, rule=lambda m, i: m.weight[i] <= m.held[i])
    m.exposed = pyo.Constraint(F, rule=lambda m, f: m.exposure[f] == sum(loading[f][i] * m.weight[i] for i in N))
    m.total = pyo.Objective(
        expr=sum(m.exposure[f] ** 2 for f in F) + sum(own[i] * m.weight[i] ** 2 - gain[i] * m.weight[i] for i in N)
    )
    benders.master(m.held)
    return m


def plan_and_schedule(machines=4, jobs=24, seed=0):
    """Assign jobs at least cost, then schedule each machine in time windows (Jain and Grossmann 2001, Hooker 2007)."""
    rng = np.random.default_rng(seed)
    M, J = range(machines), range(jobs)
    length = np.ceil(rng.uniform(2, 10, (machines, jobs)) * np.linspace(1, 1.8, machines)[:, None]).astype(int)
    cost = (rng.uniform(20, 40, (machines, jobs)) / np.linspace(1, 2.5, machines)[:, None]).round().tolist()
    horizon = int(1.05 * length.mean() * jobs / machines)
    release = rng.integers(0, horizon // 2, jobs)
    due = np.minimum(horizon, release + length.max(axis=0) + rng.integers(horizon // 8, horizon // 2, jobs)).tolist()
    length, release = length.tolist(), release.tolist()
    m = pyo.ConcreteModel()
    m.assign = pyo.Var(M, J, domain=pyo.Binary)
    m.once = pyo.Constraint(J, rule=lambda m, j: sum(m.assign[i, j] for i in M) == 1)
    m.total = pyo.Objective(expr=sum(cost[i][j] * m.assign[i, j] for i in M for j in J))

    def machine(b, i):
        starts = [range(release[j], due[j] - length[i][j] + 1) for j in J]
        b.start = pyo.Var([(j, t) for j in J for t in starts[j]], domain=pyo.Binary)
        b.runs = pyo.Constraint(J, rule=lambda b, j: sum(b.start[j, t] for t in starts[j]) == m.assign[i, j])
        b.alone = pyo.ConstraintList()
        for now in range(horizon):
            if busy := [b.start[j, t] for j in J for t in starts[j] if t <= now < t + length[i][j]]:
                b.alone.add(sum(busy) <= 1)

    m.machine = pyo.Block(M, rule=machine)
    benders.subproblem(m.machine)
    return m


def random_recourse(plants=20, markets=30, scenarios=500, fixed_matrix=False, seed=0):
    """Linear capacity planning in which demands, costs and yields are all random; or, for contrast, only demands."""
    rng = np.random.default_rng(seed)
    P, C = range(plants), range(markets)
    base = 1 + 10 * _distances(rng.random((plants, 2)), rng.random((markets, 2)))
    links = [(i, j) for j in C for i in np.argsort(base[:, j])[:8].tolist()]
    demand = (rng.uniform(20, 100, markets) * rng.lognormal(0, 0.3, (scenarios, markets))).tolist()
    price, spread = rng.uniform(3, 6, plants).tolist(), 0 if fixed_matrix else 0.2
    cost = (base * rng.uniform(1 - spread, 1 + spread, (scenarios, plants, markets))).tolist()
    need = rng.uniform(1 - spread, 1 + spread, (scenarios, plants, markets)).tolist()
    sources = [[i for i, k in links if k == j] for j in C]
    outlets = [[j for k, j in links if k == i] for i in P]
    m = pyo.ConcreteModel()
    m.size = pyo.Var(P, domain=POSITIVE)

    def scenario(b, s):
        b.ship, b.short = pyo.Var(links, domain=POSITIVE), pyo.Var(C, domain=POSITIVE)
        b.meet = pyo.Constraint(C, rule=lambda b, j: sum(b.ship[i, j] for i in sources[j]) + b.short[j] >= demand[s][j])
        b.limit = pyo.Constraint(
            P, rule=lambda b, i: sum(need[s][i][j] * b.ship[i, j] for j in outlets[i]) <= m.size[i]
        )
        b.cost = pyo.Expression(expr=sum(cost[s][i][j] * b.ship[i, j] for i, j in links) + 30 * sum(b.short.values()))

    m.scenario = pyo.Block(range(scenarios), rule=scenario)
    benders.scenarios(m.scenario, cost=lambda b: b.cost)
    m.total = pyo.Objective(expr=sum(price[i] * m.size[i] for i in P) + benders.expectation(m.scenario))
    return m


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
