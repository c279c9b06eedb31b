"""More classic Benders families, written as their papers state them. Each function returns a marked model."""

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

import pyomo_benders as benders

POSITIVE = pyo.NonNegativeReals


def _near_pairs(place, each):
    """Each place with its nearest others, and a ring through all of them."""
    distance = np.linalg.norm(place[:, None] - place[None], axis=2)
    around = np.argsort(np.arctan2(*(place - place.mean(axis=0)).T)).tolist()
    pairs = {(i, j) for i in range(len(place)) for j in np.argsort(distance[i])[1 : 1 + each].tolist()}
    pairs |= set(zip(around, around[1:] + around[:1], strict=True))
    return sorted({(min(pair), max(pair)) for pair in pairs}), distance


def transmission_expansion(buses=24, candidates=24, cases=60, seed=0):
    """Build lines, then dispatch each load case under the DC power flow (Binato, Pereira and Granville 2001)."""
    rng = np.random.default_rng(seed)
    old, distance = _near_pairs(rng.random((buses, 2)), 2)
    new = [old[k] for k in rng.permutation(len(old))[:candidates]]
    load = (
        rng.uniform(40, 120, buses) * rng.uniform(0.6, 1.2, (cases, 1)) * rng.normal(1, 0.1, (cases, buses))
    ).tolist()
    plants = rng.permutation(buses)[: buses // 3].tolist()
    size = (rng.uniform(300, 600, len(plants)) * rng.uniform(0.6, 1, (cases, len(plants)))).tolist()
    fuel, limit = rng.uniform(10, 60, len(plants)).tolist(), rng.uniform(60, 140, len(old)).tolist()
    reactance = {pair: 2e-4 + 2e-3 * float(distance[pair]) for pair in old}
    m = pyo.ConcreteModel()
    m.build = pyo.Var(new, domain=pyo.Binary)

    @m.Block(range(cases))
    def case(b, s):
        b.angle, b.shed = pyo.Var(range(buses), bounds=(-0.6, 0.6)), pyo.Var(range(buses), domain=POSITIVE)
        b.made = pyo.Var(plants, bounds=lambda b, i: (0, size[s][plants.index(i)]))
        b.flow = pyo.Var(old, bounds=lambda b, *pair: (-limit[old.index(pair)], limit[old.index(pair)]))
        b.added, b.rows = pyo.Var(new), pyo.ConstraintList()
        for i, j in old:
            b.rows.add(reactance[i, j] * b.flow[i, j] == b.angle[i] - b.angle[j])
        for i, j in new:
            slack = 2 * limit[old.index((i, j))] * (1 - m.build[i, j])  # the old line bounds the angles' difference
            for sign in (1, -1):
                b.rows.add(sign * b.added[i, j] <= 150 * m.build[i, j])
                b.rows.add(sign * (b.added[i, j] - (b.angle[i] - b.angle[j]) / reactance[i, j]) <= slack)
        for n in range(buses):
            net = sum(
                ((j == n) - (i == n)) * v for own in (b.flow, b.added) for (i, j), v in own.items() if n in (i, j)
            )
            b.rows.add((b.made[n] if n in plants else 0) + net + b.shed[n] == load[s][n])

    benders.scenarios(
        m.case,
        cost=lambda b: sum(c * b.made[i] for c, i in zip(fuel, plants, strict=True)) + 500 * sum(b.shed.values()),
    )
    lines = sum((300 + 3000 * float(distance[pair])) * m.build[pair] for pair in new)
    m.total = pyo.Objective(expr=lines + benders.expectation(m.case))
    return m


def relief_stock(towns=30, goods=3, storms=50, seed=0):
    """Open stores of three sizes and stock them, then ship over what roads are left (Rawls and Turnquist 2010)."""
    rng, N, K, sizes = np.random.default_rng(seed), range(towns), range(goods), range(3)
    place = rng.random((towns, 2))
    roads, distance = _near_pairs(place, 3)
    arcs = roads + [(j, i) for i, j in roads]
    hit = np.exp(-((np.linalg.norm(place - rng.random((storms, 1, 2)), axis=2) / 0.2) ** 2))
    demand = (hit[:, :, None] * rng.uniform(50, 400, (storms, 1, 1)) * rng.uniform(0.5, 1.5, (towns, goods))).tolist()
    left = (1 - 0.8 * hit).tolist()
    price, volume = rng.uniform(2, 8, goods).tolist(), rng.uniform(0.5, 2, goods).tolist()
    m = pyo.ConcreteModel()
    m.open, m.stock = pyo.Var(N, sizes, domain=pyo.Binary), pyo.Var(N, K, domain=POSITIVE)
    m.one = pyo.Constraint(N, rule=lambda m, i: sum(m.open[i, :]) <= 1)

    @m.Constraint(N)
    def room(m, i):
        return sum(volume[k] * m.stock[i, k] for k in K) <= sum(300 * 3**size * m.open[i, size] for size in sizes)

    @m.Block(range(storms))
    def storm(b, s):
        b.ship, b.short = pyo.Var(arcs, K, domain=POSITIVE), pyo.Var(N, K, domain=POSITIVE)
        b.road = pyo.Constraint(
            arcs, rule=lambda b, i, j: sum(volume[k] * b.ship[i, j, k] for k in K) <= 900 * min(left[s][i], left[s][j])
        )

        @b.Constraint(N, K)
        def balance(b, n, k):
            net = sum(((j == n) - (i == n)) * b.ship[i, j, k] for i, j in arcs if n in (i, j))
            return left[s][n] * m.stock[n, k] + net + b.short[n, k] >= demand[s][n][k]

    def cost(b):
        shipping = sum(6 * float(distance[i, j]) * v for (i, j, _), v in b.ship.items())
        return shipping + sum(10 * price[k] * v for (_, k), v in b.short.items())

    benders.scenarios(m.storm, cost=cost)
    stores = sum(float(rng.uniform(0.9, 1.1)) * 500 * 2**size * v for (_, size), v in m.open.items())
    m.total = pyo.Objective(
        expr=stores + sum(price[k] * v for (_, k), v in m.stock.items()) + benders.expectation(m.storm)
    )
    return m


def influence(people=400, seeds=5, samples=100, seed=0):
    """Choose whom to win first, so that most people are reached in random cascades (Wu and Küçükyavuz 2018)."""
    rng, N = np.random.default_rng(seed), range(people)
    fame = rng.pareto(2.0, people) + 1
    tails, heads = rng.choice(people, 6 * people, p=fame / fame.sum()), rng.integers(people, size=6 * people)
    m = pyo.ConcreteModel()
    m.won = pyo.Var(N, domain=pyo.Binary)
    m.few = pyo.Constraint(expr=sum(m.won.values()) <= seeds)

    @m.Block(range(samples))
    def sample(b, _):
        live = rng.random(len(tails)) < 0.14
        graph = sparse.csr_array((np.ones(live.sum()), (heads[live], tails[live])), shape=(people, people))
        sources = np.isfinite(shortest_path(graph, unweighted=True))
        b.reached = pyo.Var(N, bounds=(0, 1))
        b.by = pyo.Constraint(
            N, rule=lambda b, j: b.reached[j] <= sum(m.won[i] for i in np.flatnonzero(sources[j]).tolist())
        )

    benders.scenarios(m.sample, cost=lambda b: -sum(b.reached.values()))
    m.total = pyo.Objective(expr=benders.expectation(m.sample))
    return m


def operating_rooms(rooms=5, surgeries=15, scenarios=500, seed=0):
    """Open rooms and assign surgeries of random length to them, then pay for overtime (Denton and others 2010)."""
    rng, R, J = np.random.default_rng(seed), range(rooms), range(surgeries)
    length = (rng.uniform(60, 200, surgeries) * rng.lognormal(-0.05, 0.3, (scenarios, surgeries))).tolist()
    hours, fixed = rng.uniform(420, 540, rooms).tolist(), rng.uniform(900, 1100, rooms).tolist()
    m = pyo.ConcreteModel()
    m.open, m.assign = pyo.Var(R, domain=pyo.Binary), pyo.Var(R, J, domain=pyo.Binary)
    m.once = pyo.Constraint(J, rule=lambda m, j: sum(m.assign[:, j]) == 1)
    m.only_if_open = pyo.Constraint(R, J, rule=lambda m, r, j: m.assign[r, j] <= m.open[r])

    @m.Block(range(scenarios))
    def day(b, s):
        b.overtime = pyo.Var(R, domain=POSITIVE)
        b.fits = pyo.Constraint(
            R, rule=lambda b, r: sum(length[s][j] * m.assign[r, j] for j in J) <= hours[r] * m.open[r] + b.overtime[r]
        )

    benders.scenarios(m.day, cost=lambda b: 8 * sum(b.overtime.values()))
    m.total = pyo.Objective(expr=sum(fixed[r] * m.open[r] for r in R) + benders.expectation(m.day))
    return m


def dynamic_location(sites=25, customers=100, periods=8, seed=0):
    """Open sites over the years, never to close them, while demand grows and moves (Van Roy and Erlenkotter 1982)."""
    rng, F, C, T = np.random.default_rng(seed), range(sites), range(customers), range(periods)
    cost = (10 * np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((1, customers, 2)), axis=2)).tolist()
    demand = rng.uniform(5, 35, (customers, 1)) * rng.uniform(0.95, 1.3, (customers, 1)) ** np.arange(periods)
    size = rng.uniform(0.5, 1.5, sites) * 2.5 * demand[:, -1].sum() / sites
    upkeep, demand, size = (rng.uniform(25, 40, sites) * size**0.5).tolist(), demand.tolist(), size.tolist()
    m = pyo.ConcreteModel()
    m.open, m.ship = pyo.Var(F, T, domain=pyo.Binary), pyo.Var(F, C, T, domain=POSITIVE)
    m.stays = pyo.Constraint(F, T[1:], rule=lambda m, i, t: m.open[i, t] >= m.open[i, t - 1])
    m.served = pyo.Constraint(C, T, rule=lambda m, j, t: sum(m.ship[i, j, t] for i in F) >= demand[j][t])
    m.limit = pyo.Constraint(F, T, rule=lambda m, i, t: sum(m.ship[i, j, t] for j in C) <= size[i] * m.open[i, t])
    m.total = pyo.Objective(
        expr=sum(upkeep[i] * v for (i, _), v in m.open.items()) + sum(cost[i][j] * v for (i, j, _), v in m.ship.items())
    )
    benders.master(m.open)
    return m


def survivable_network(nodes=11, demands=25, seed=0):
    """Install modules of capacity, so that all demand is routed when any one link fails (Dahl and Stoer 1998)."""
    rng, N, K = np.random.default_rng(seed), range(nodes), range(demands)
    links, distance = _near_pairs(rng.random((nodes, 2)), 3)
    arcs = links + [(j, i) for i, j in links]
    need = np.zeros((nodes, nodes))
    for _ in K:
        source, sink = rng.permutation(nodes)[:2]
        need[source, [source, sink]] += rng.uniform(5, 30) * np.array([1, -1])
    sources, need = np.flatnonzero(need.diagonal()).tolist(), need.tolist()
    m = pyo.ConcreteModel()
    m.modules = pyo.Var(links, domain=pyo.NonNegativeIntegers, bounds=(0, 20))

    @m.Block(links)
    def failure(b, *failed):
        up = [(i, j) for i, j in arcs if {i, j} != set(failed)]
        b.flow, b.rows = pyo.Var(up, sources, domain=POSITIVE), pyo.ConstraintList()
        for k in sources:
            for n in N:
                b.rows.add(sum(((i == n) - (j == n)) * b.flow[i, j, k] for i, j in up if n in (i, j)) == need[k][n])
        for i, j in [link for link in links if link != failed]:
            b.rows.add(sum(b.flow[i, j, k] + b.flow[j, i, k] for k in sources) <= 40 * m.modules[i, j])

    benders.subproblem(m.failure)
    m.total = pyo.Objective(expr=sum((20 + 100 * float(distance[link])) * v for link, v in m.modules.items()))
    return m


def sized_location(sites=20, customers=40, scenarios=100, seed=0):
    """Open sites and choose their capacities, then ship a random demand."""
    rng, F, C = np.random.default_rng(seed), range(sites), range(customers)
    cost = (10 * np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((1, customers, 2)), axis=2)).tolist()
    demand = (rng.uniform(5, 35, customers) * rng.lognormal(0, 0.3, (scenarios, customers))).tolist()
    fixed, price = rng.uniform(150, 300, sites).tolist(), rng.uniform(1, 2, sites).tolist()
    m = pyo.ConcreteModel()
    m.open, m.size = pyo.Var(F, domain=pyo.Binary), pyo.Var(F, domain=POSITIVE)
    m.only_if_open = pyo.Constraint(F, rule=lambda m, i: m.size[i] <= 12 * customers * m.open[i])

    @m.Block(range(scenarios))
    def scenario(b, s):
        b.ship, b.short = pyo.Var(F, C, domain=POSITIVE), pyo.Var(C, domain=POSITIVE)
        b.limit = pyo.Constraint(F, rule=lambda b, i: sum(b.ship[i, j] for j in C) <= m.size[i])
        b.served = pyo.Constraint(C, rule=lambda b, j: sum(b.ship[i, j] for i in F) + b.short[j] >= demand[s][j])

    benders.scenarios(
        m.scenario, cost=lambda b: sum(cost[i][j] * v for (i, j), v in b.ship.items()) + 20 * sum(b.short.values())
    )
    first = sum(fixed[i] * m.open[i] + price[i] * m.size[i] for i in F)
    m.total = pyo.Objective(expr=first + benders.expectation(m.scenario))
    return m


def assemble_to_order(products=12, parts=20, scenarios=500, seed=0):
    """Stock parts in boxes of ten, then assemble what a random demand asks for."""
    rng, P, K = np.random.default_rng(seed), range(products), range(parts)
    needs = (rng.random((parts, products)) < 0.25) * rng.integers(1, 4, (parts, products))
    needs[rng.integers(parts, size=products), P] = needs[K, rng.integers(products, size=parts)] = 1
    cost = rng.uniform(1, 5, parts)
    price = (cost @ needs * rng.uniform(1.3, 2, products)).tolist()
    demand = rng.poisson(rng.uniform(5, 40, products) * rng.lognormal(0, 0.3, (scenarios, products))).tolist()
    needs, cost = needs.tolist(), cost.tolist()
    m = pyo.ConcreteModel()
    m.boxes = pyo.Var(K, domain=pyo.NonNegativeIntegers)

    @m.Block(range(scenarios))
    def scenario(b, s):
        b.sold = pyo.Var(P, bounds=lambda b, j: (0, demand[s][j]))
        b.stock = pyo.Constraint(K, rule=lambda b, k: sum(needs[k][j] * b.sold[j] for j in P) <= 10 * m.boxes[k])

    benders.scenarios(m.scenario, cost=lambda b: -sum(price[j] * b.sold[j] for j in P))
    m.total = pyo.Objective(expr=sum(10 * cost[k] * m.boxes[k] for k in K) + benders.expectation(m.scenario))
    return m


def fleet_assignment(flights=25, types=3, scenarios=60, seed=0):
    """Give each flight a type of aircraft, then sell its seats to a random demand for trips of one or two flights."""
    rng, F, K = np.random.default_rng(seed), range(flights), range(types)
    seats, hours = [100 + 45 * k for k in K], rng.uniform(1, 4, flights).tolist()
    trips = [(f,) for f in F] + [tuple(rng.choice(flights, 2, replace=False).tolist()) for _ in range(2 * flights)]
    fare = [60 * sum(hours[f] for f in trip) * rng.uniform(0.7, 1.2) for trip in trips]
    mean = np.array([rng.uniform(50, 120) if len(trip) == 1 else rng.uniform(5, 30) for trip in trips])
    demand = (mean * rng.lognormal(0, 0.3, (scenarios, len(trips)))).tolist()
    cost = (rng.uniform(0.95, 1.05, (flights, types)) * np.outer(hours, 1500 + 22 * np.array(seats))).tolist()
    m = pyo.ConcreteModel()
    m.flies = pyo.Var(F, K, domain=pyo.Binary)
    m.one_type = pyo.Constraint(F, rule=lambda m, f: sum(m.flies[f, k] for k in K) == 1)
    m.fleet = pyo.Constraint(K, rule=lambda m, k: sum(hours[f] * m.flies[f, k] for f in F) <= 1.2 * sum(hours) / types)

    @m.Block(range(scenarios))
    def scenario(b, s):
        b.sold = pyo.Var(range(len(trips)), bounds=lambda b, i: (0, demand[s][i]))

        @b.Constraint(F)
        def seated(b, f):
            on_board = sum(b.sold[i] for i, trip in enumerate(trips) if f in trip)
            return on_board <= sum(seats[k] * m.flies[f, k] for k in K)

    benders.scenarios(m.scenario, cost=lambda b: -sum(fare[i] * b.sold[i] for i in b.sold))
    m.total = pyo.Objective(
        expr=sum(cost[f][k] * m.flies[f, k] for f in F for k in K) + benders.expectation(m.scenario)
    )
    return m
