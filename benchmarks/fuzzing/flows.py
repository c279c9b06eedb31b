"""Random models with flows, pieces and repeated scenarios, or that miss those structures by one detail."""

import random

import pyomo.environ as pyo

import pyomo_benders as benders
from benchmarks.fuzzing.dice import Dice


def supply_chain(seed):
    """Plants ship through depots, which may also ship to each other. Only capacities link the flows to the binaries."""
    r, m = Dice("supply chain", seed), pyo.ConcreteModel()
    plants, depots, customers, goods = (range(r.randint(low, 3)) for low in (2, 2, 2, 1))
    miss = r.pick("miss", None, None, "yield", "gain", "lower", "minimum", "ratio", "stock", "bought", "returns")
    sense, supplies = r.pick("demand", "equal", "least", "range"), r.pick("supplies", None, "most", "least")
    m.plant = pyo.Var(plants, domain=r.pick("plant", pyo.Binary, pyo.Binary, pyo.Integers), bounds=(0, 2))
    m.depot = pyo.Var(depots, domain=pyo.Binary)
    m.s = b = pyo.Block()
    benders.subproblem(b)
    across = [(d, e) for d in depots for e in depots if d != e and r.random() < 0.6]
    b.inbound, b.across, b.outbound = (
        pyo.Var(*sets, goods, domain=pyo.NonNegativeReals)
        for sets in ((plants, depots), (across,), (depots, customers))
    )
    b.scrap = pyo.Var(depots, goods, bounds=(0, None if r.flag("scrap", 0.4) else 0))
    flows = [v for own in (b.inbound, b.across, b.outbound, b.scrap) for v in own.values()]
    total = sum(r.num(20, 200) * z for own in (m.plant, m.depot) for z in own.values())
    total += sum(r.num(-6 if miss == "gain" and r.random() < 0.2 else 0.5, 9) * v for v in flows)
    if miss == "lower":
        r.choice(flows[: -len(b.scrap)]).setlb(r.choice([-2, 25]))
    for k in goods:
        for c in customers:
            demand = r.num(2, 12) * (-1 if miss == "returns" and not c else 1)
            arrives = sum(b.outbound[:, c, k]) + (3 * m.plant[0] if miss == "bought" and not c else 0)
            r.row(b, demand, arrives, {"equal": demand, "least": None, "range": demand + 20}[sense])
        for d in depots:
            entering = sum((r.choice([0.5, 1]) if miss == "yield" else 1) * v for v in b.inbound[:, d, k])
            entering += sum(
                (r.choice([0.3, 1]) if miss == "yield" else 1) * b.across[a, k] for a in across if a[1] == d
            )
            leaving = sum(b.outbound[d, :, k]) + sum(b.across[a, k] for a in across if a[0] == d) + b.scrap[d, k]
            stock = r.num(-40, 40) if miss == "stock" else 0
            r.row(b, stock, entering - leaving, r.choice([stock, stock, None]))
        for p in plants if supplies else ():
            r.row(b, r.num(1, 25) if supplies == "least" and not p else None, sum(b.inbound[p, :, k]), r.num(25, 60))
    if miss == "ratio":
        r.row(b, 0, b.inbound[0, 0, 0] - 6 * b.outbound[1, 0, 0] - 6 * b.outbound[0, 0, 0], None)
    weight = [r.choice([1, 1, 2.5]) for _ in goods]
    for switches, shipped in ((m.plant, b.inbound), (m.depot, b.outbound)):
        for i, switch in switches.items():
            load = sum(weight[k] * v for (j, _, k), v in shipped.items() if j == i)
            r.row(b, None, load - r.choice([15, 40, 300]) * len(goods) * switch, 0)
            if miss == "minimum":
                r.row(b, 0, load - r.num(5, 60) * switch, None)
    for d, e in across:
        r.row(b, None, sum(b.across[d, e, :]) - 200 * m.depot[e], 0)
    return r.finish(m, total)


def dispatch(seed):
    """Commit units for each hour, then dispatch them within ramp limits. Scenarios may repeat, or all but repeat."""
    r, m = Dice("dispatch", seed), pyo.ConcreteModel()
    units, hours, scenarios = range(2), range(r.randint(4, 5)), range(r.randint(2, 6))
    ramp, shedding = r.pick("ramp", None, 12, 25, 40), r.flag("shedding", 0.7)
    twins, near = r.pick("distinct", 1, 2, 99), r.pick("near", None, None, "side", "cost", "entry", "bound")
    m.on = pyo.Var(units, hours, domain=pyo.Binary if r.flag("integer", 0.8) else pyo.UnitInterval)
    top, price = [r.num(25, 50) for _ in units], [r.num(1, 9) for _ in units]
    total = sum(r.num(20, 120) * on for on in m.on.values())
    m.s = pyo.Block(scenarios)
    benders.subproblem(m.s)
    for s, b in m.s.items():
        loads, off = random.Random(f"{seed} {s % twins}"), 1.3 if s == len(scenarios) - 1 else 1
        b.made = pyo.Var(units, hours, domain=pyo.NonNegativeReals)
        b.shed = pyo.Var(hours, bounds=(0, 30 / (off if near == "bound" else 1) if shedding else 0))
        b.rows = pyo.ConstraintList()
        for t in hours:
            b.rows.add(sum(b.made[:, t]) + b.shed[t] == loads.randint(5, 45) * (off if near == "side" else 1))
            for g in units:
                b.rows.add(b.made[g, t] <= top[g] / (off if near == "entry" else 1) * m.on[g, t])
                if ramp and t:
                    b.rows.add(b.made[g, t] - b.made[g, t - 1] <= ramp * m.on[g, t])
        shed = 12 / (off if near == "cost" else 1) ** 4 * sum(b.shed.values())
        total += r.choice([0, 0.1, 0.3, 0.7]) * (shed + sum(price[g] * v for (g, _), v in b.made.items()))
    return r.finish(m, total)


def sites(seed):
    """Sites whose capacity is switched in one of the ways that modellers write, or misses that by one detail."""
    r, m = Dice("sites", seed), pyo.ConcreteModel()
    places, towns, sizes = range(r.randint(2, 3)), range(r.randint(2, 4)), range(2)
    form = r.pick("form", "opened", "closed", "sizes", "amount", "units", "amount in sizes", "extended")
    miss = r.pick("miss", None, None, None, "old", "bought", "negative", "side", "stock", "forced", "two", "minimum")
    through, sales = r.flag("throughput", 0.5), r.pick("sales", "met", "covered", "chosen")
    shipped = r.pick("shipped", *[pyo.NonNegativeReals] * 3, pyo.NonNegativeIntegers)
    booked = r.pick("booked", None, None, "inside", "outside")
    m.on = pyo.Var(places, sizes, domain=pyo.Integers, bounds=(0, 2 if miss == "two" else 1))
    m.amount = pyo.Var(
        places, domain=pyo.Integers if form == "units" else pyo.Reals, bounds=(-(miss == "negative"), 60)
    )
    m.added = pyo.Var(places, domain=pyo.NonNegativeReals)
    m.bought = pyo.Var(bounds=(0, 6 * (miss == "bought")))
    total = sum(r.num(10, 90) * on for on in m.on.values()) * (-1 if form == "closed" else 1)
    total += sum(r.num(1, 3) * amount for amount in m.amount.values()) + r.num(1, 9) * m.bought
    capacity = {}
    for j in places:
        built = sum(r.num(15, 40) * m.on[j, k] for k in (sizes if "sizes" in form else [0]))
        capacity[j] = r.num(15, 40) * (1 - m.on[j, 0]) if form == "closed" else built
        capacity[j] += (4 * (miss == "old") + m.bought) if not j else 0
        if form in ("amount", "units", "amount in sizes"):
            if r.flag("added", 0.4):
                r.row(m, None, m.added[j] - capacity[j], 0)
                capacity[j] = m.added[j] + (m.amount[j - 1] if j else 0)
            r.row(m, r.choice([0, None]) if r.tags["added"] else None, m.amount[j] - capacity[j], 0)
            capacity[j] = m.amount[j]
        if "sizes" in form and r.flag("one size", 0.5):
            r.row(m, 1 if miss == "forced" else None, sum(m.on[j, :]), 1)
    m.s = pyo.Block(range(r.pick("count", 1, 1, 2, 3)))
    benders.subproblem(m.s)
    for b in m.s.values():
        b.ship, b.made = (
            pyo.Var(places, towns, domain=pyo.NonNegativeReals),
            pyo.Var(places, domain=pyo.NonNegativeReals),
        )
        b.stock, b.sold = (
            pyo.Var(bounds=(0, 5 * (miss == "stock"))),
            pyo.Var(towns, bounds=lambda *_: (0, r.num(2, 12))),
        )
        cost = sum(r.num(1, 12) * ship for ship in b.ship.values()) + sum(r.num(0, 2) * p for p in b.made.values())
        if booked:
            account = pyo.Var(bounds=r.choice([(None, None), (0, None), (0, None), (30, 150)]))
            (b if booked == "inside" else m).add_component(f"account{b.index()}", account)
            r.row(b, 0, account - cost, r.choice([0, 0, None]))
            r.row(b, None, account if r.flag("budget", 0.3) else 0, r.num(80, 400))
        total += account if booked else cost
        b.ship[0, 0].domain = b.ship[1, 1].domain = shipped
        b.extra = pyo.Var(places, domain=pyo.NonNegativeReals)
        for j in places:
            load = sum(b.ship[j, :])
            if through:
                other, side = (b.stock, 3 * (miss == "side")) if not j and miss in ("stock", "side") else (0, 0)
                r.row(b, r.choice([side, None]), load - r.choice([1, 1, 0.8]) * b.made[j] - other, side)
                load = b.made[j]
            if form == "extended":
                r.row(b, None, b.extra[j] - r.num(1, 9) * m.on[j, int(miss == "two")], 0)
            r.row(b, None, load - capacity[j] - (b.extra[j] if form == "extended" else 0), 0)
            if miss == "minimum":
                r.row(b, 0, load - 0.4 * capacity[j], None)
        for i in towns:
            need = 0 if sales == "chosen" else b.sold[i].ub
            served = sum(b.ship[:, i]) - (b.sold[i] if sales == "chosen" else 0)
            r.row(b, need, served, None if sales == "covered" else need)
            total -= r.num(10, 25) * b.sold[i]
    return r.finish(m, total)
