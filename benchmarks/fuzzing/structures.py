"""Random models that have one of the structures that the engine exploits, or miss it by one detail."""

import pyomo.environ as pyo

import pyomo_benders as benders
from benchmarks.fuzzing.dice import Dice


def location(seed):
    """Facility location: knapsack blocks, variable upper bounds, capacity rows, overflow at a price."""
    r, m = Dice("location", seed), pyo.ConcreteModel()
    sites, customers = range(r.randint(2, 5)), range(r.randint(2, 7))
    capacity = r.pick("capacity", None, "hard", "hard", "overflow")
    miss = r.pick("miss", None, "sign", "lower", "free", "leak", "two switches", "shared", "capped", "gain", "minimum")
    m.z = pyo.Var(sites, domain=r.pick("z", pyo.Binary, pyo.Binary, pyo.Integers, pyo.Reals), bounds=(0, 2))
    m.s = b = pyo.Block()
    b.y = pyo.Var(sites, customers, bounds=(0, r.pick("upper", None, 1)))
    b.over = pyo.Var(sites, bounds=(0, 3 if miss == "capped" else None))
    if r.flag("marked", 0.7) or m.z[0].is_continuous():
        benders.subproblem(b)
    demand, cover = [r.num(2, 30) for _ in customers], r.flag("cover", 0.4)
    total = sum(r.num(20, 300) * z for z in m.z.values())
    total += sum(r.num(-20 if miss == "gain" else 1, 60) * y for y in b.y.values())
    total += sum(r.num(1, 9) * over for over in b.over.values())
    if miss in ("lower", "free"):
        b.y[0, 0].setlb(0.1 if miss == "lower" else -0.5)
    for i in customers:
        r.row(b, 1, sum(b.y[:, i]), None if cover else 1)
    for j in sites:
        switch = m.z[j] + (m.z[1] if miss == "two switches" and not j else 0)
        leak = 0.2 * (miss == "leak" and not j)
        if capacity is None or (capacity == "hard" and r.random() < 0.4):
            for i in customers:
                r.row(b, None, b.y[j, i] - switch, leak)
        load = sum((-1 if miss == "sign" and not i + j else 1) * demand[i] * b.y[j, i] for i in customers)
        if capacity is not None:
            over = b.over[0 if miss == "shared" else j] if capacity == "overflow" else 0
            r.row(b, None, load - r.num(8, 20) * len(customers) * switch - over, 10 * leak)
        if miss == "minimum":
            r.row(b, 0, load - r.num(1, 12) * switch, None)
    return r.finish(m, total)


def network(seed):
    """Network design: commodities that only the arcs' capacities tie together."""
    r, m = Dice("network", seed), pyo.ConcreteModel()
    nodes, goods = range(r.randint(3, 4)), range(r.randint(2, 5))
    arcs = [(i, j) for i in nodes for j in nodes if j == (i + 1) % len(nodes) or (i != j and r.random() < 0.4)]
    miss = r.pick("miss", None, None, "tie", "loss", "gain", "lower", "minimum", "sign")
    m.z = pyo.Var(arcs, domain=pyo.Binary)
    m.s = b = pyo.Block()
    benders.subproblem(b)
    b.flow = pyo.Var(arcs, goods, domain=pyo.NonNegativeReals)
    demand, strong = [r.num(2, 15) for _ in goods], r.flag("strong", 0.4)
    total = sum(r.num(20, 200) * z for z in m.z.values())
    if r.flag("flow costs", 0.8):
        total += sum(r.num(-3 if miss == "gain" else 1, 9) * flow for flow in b.flow.values())
    for k in goods:
        source, sink = r.sample(nodes, 2)
        for i in nodes:
            arriving = (0.9 if miss == "loss" else 1) * sum(b.flow[a, k] for a in arcs if a[1] == i)
            net = demand[k] * ((i == sink) - (i == source))
            if miss != "loss" or i != source:
                r.row(b, net, arriving - sum(b.flow[a, k] for a in arcs if a[0] == i), net)
    for a in arcs:
        load = sum((-0.5 if miss == "sign" and not k else 1) * b.flow[a, k] for k in goods)
        r.row(b, None, load - r.num(5, 14) * len(goods) * m.z[a], 0)
        for k in goods if strong else ():
            r.row(b, None, b.flow[a, k] - 2 * demand[k] * m.z[a], 0)
        if miss == "minimum":
            r.row(b, 0, load - r.num(1, 4) * m.z[a], None)
    if miss == "tie":
        r.row(b, r.num(1, 9), b.flow[arcs[0], 0] + b.flow[arcs[-1], 1], None)
    if miss == "lower":
        b.flow[arcs[0], 0].setlb(1)
    return r.finish(m, total)


def shared(seed):
    """Scenarios that differ only in their sides and so share their duals, but for one scenario's one number."""
    r, m = Dice("shared", seed), pyo.ConcreteModel()
    plants, markets = range(r.randint(1, 3)), range(r.randint(1, 2))
    miss = r.pick("miss", None, None, "cost", "entry", "bound", "technology", "side", "probability")
    m.x = pyo.Var(plants, domain=r.pick("x", pyo.Reals, pyo.Reals, pyo.Integers), bounds=(0, r.pick("most", None, 40)))
    m.s, costs, complete = pyo.Block(range(r.randint(16, 20))), {}, r.flag("complete", 0.6)
    price, odd = [[r.num(1, 12) for _ in markets] for _ in plants], r.randrange(len(m.s))
    off, r.spread = r.pick("off", 1 + 1e-3, 0.5, 3), 0
    for s, b in m.s.items():
        by = {name: off if s == odd and miss == name else 1 for name in ("cost", "entry", "bound", "technology")}
        b.y = pyo.Var(plants, markets, bounds=(0, 25 * by["bound"]))
        b.short = pyo.Var(markets, bounds=(0, None if complete else 5))
        costs[s] = by["cost"] * sum(price[j][i] * b.y[j, i] for j, i in b.y) + 40 * sum(b.short.values())
        b.rows = pyo.ConstraintList()
        for j in plants:
            b.rows.add(sum(b.y[j, :]) <= by["technology"] * m.x[j])
        for i in markets:
            need = r.num(2, 28)
            supply = by["entry"] * sum(b.y[:, i]) + b.short[i]
            b.rows.add((need, supply, need + 1 if s == odd and miss == "side" else None))
    weights = [0 if s == odd and miss == "probability" else r.randint(1, 3) for s in m.s]
    benders.scenarios(m.s, cost=lambda b: costs[b.index()], probability=[w / sum(weights) for w in weights])
    return r.finish(m, sum(r.num(2, 15) * x for x in m.x.values()) + benders.expectation(m.s))


def accounts(seed, marks=None):
    """A flat plan over periods, with a stock, a cap, and variables that only keep accounts or repeat others.

    `marks` is "master" for the capacities alone, "periods" for a split by those, or "none".
    """
    r, m = Dice("accounts", seed), pyo.ConcreteModel()
    m.periods, plants = pyo.RangeSet(0, r.randint(3, 8)), range(r.randint(1, 2))
    m.new = pyo.Var(plants, domain=r.pick("new", pyo.Reals, pyo.Reals, pyo.Integers), bounds=(0, r.pick("most", 9, 30)))
    m.made, m.used = pyo.Var(plants, m.periods), pyo.Var(plants, m.periods, bounds=r.pick("used", (0, None), (1, 25)))
    m.stock = pyo.Var(m.periods, bounds=(0, r.pick("stock", 0, 6, None)))
    m.short = pyo.Var(m.periods, bounds=(0, r.pick("short", None, None, 2)))
    m.size = pyo.Var(plants, bounds=r.pick("size", (None, None), (0, None), (4, 14)))
    m.spent = pyo.Var(range(3), bounds=lambda *_: r.choice([(None, None), (0, None), (0, None), (30, 900)]))
    m.emitted = pyo.Var(bounds=r.pick("emitted", (None, None), (0, None)))
    for p in plants:
        old, ratio = r.num(0, 4), r.num(1, 3)
        r.row(m, old, m.size[p] - m.new[p], old)
        for t in m.periods:
            r.row(m, 0, m.made[p, t], r.choice([None] * 8 + [0, 7]))
            r.row(m, None, m.made[p, t] - r.num(0.3, 1) * m.size[p], 0)
            r.row(m, 0, m.used[p, t] - ratio * m.made[p, t], 0) if r.random() < 0.8 else None
    for t in m.periods:
        need, before = r.num(1, 9), m.stock[m.periods.prevw(t)]
        r.row(m, need, sum(m.made[:, t]) + m.short[t] + 0.9 * before - m.stock[t], r.choice([need, need, None]))
    r.row(m, 0, m.emitted - sum(r.num(0.1, 1) * m.used[0, t] for t in m.periods), 0)
    r.row(m, None, m.emitted, r.num(2, 9) * len(m.periods))
    r.row(m, 0, m.spent[0] - sum(r.num(5, 30) * new for new in m.new.values()), 0)
    running = sum(r.num(-1, 5) * used for used in m.used.values()) + 40 * sum(m.short.values())
    r.row(m, 0, m.spent[1] - running, 0)
    r.row(m, 0, m.spent[2] - m.spent[0] - m.spent[1], 0)
    marks = marks or r.pick("marks", "master", "periods")
    if marks == "master":
        benders.master(m.new)
    elif marks == "periods":
        benders.subproblem(m, by=m.periods, groups=r.randint(2, 4))
    return r.finish(m, m.spent[2])


def assignment(seed):
    """Capacities bought at a fixed charge, and tasks that each go to one of them: tables on a few tenders."""
    r, m = Dice("assignment", seed), pyo.ConcreteModel()
    sites, tasks, times = range(r.randint(1, 2)), range(r.randint(1, 3)), range(r.randint(1, 2))
    miss = r.pick("miss", None, None, "overflow", "capped", "shared", "minimum", "yield", "must", "some overflow")
    m.x = pyo.Var(sites, times, domain=r.pick("x", pyo.Reals, pyo.Reals, pyo.Integers), bounds=(0, None))
    m.z, most = pyo.Var(sites, times, domain=pyo.Binary), r.pick("M", 6, 12, 1e7)
    for index in m.x:
        r.row(m, None, m.x[index] - most * m.z[index], 0)
    m.s, costs = pyo.Block(range(r.randint(1, 4))), {}
    dropped = r.pick("dropped", pyo.Binary, pyo.NonNegativeReals, pyo.UnitInterval)
    for s, b in m.s.items():
        b.y, b.dropped = pyo.Var(sites, tasks, times, domain=pyo.Binary), pyo.Var(tasks, times, domain=dropped)
        soft = miss in ("overflow", "capped", "shared") or (miss == "some overflow" and s % 2)
        b.over = pyo.Var(sites if soft else [], times, bounds=(0, 2 if miss == "capped" else None))
        costs[s] = sum(r.num(1, 9) * y for y in b.y.values()) + sum(r.num(5, 40) * v for v in b.over.values())
        costs[s] += sum(r.num(20, 200) * v for v in b.dropped.values())
        for t in times:
            for j in tasks:
                r.row(b, 1, sum(b.y[:, j, t]) + (0 if miss == "must" and not j else b.dropped[j, t]), 1)
            for i in sites:
                load = sum(r.num(1, 6) * b.y[i, j, t] for j in tasks)
                load -= b.over[0 if miss == "shared" else i, t] if soft else 0
                built = sum((r.uniform(0.5, 1) if miss == "yield" else 1) * m.x[i, u] for u in range(t + 1))
                r.row(b, -4 if miss == "minimum" else None, load - built, 0)
    benders.scenarios(m.s, cost=lambda b: costs[b.index()])
    first = sum(r.num(1, 9) * m.x[index] + r.num(5, 40) * m.z[index] for index in m.x)
    return r.finish(m, first + benders.expectation(m.s))
