"""Random models without a story: any signs, sides and bounds, so that some are infeasible and some unbounded."""

import itertools
from contextlib import suppress

import pyomo.environ as pyo

import pyomo_benders as benders
from benchmarks.fuzzing.dice import Dice


def _variables(r, block, count, domains, open_ended):
    """Add `block.v`, and give each a value within its bounds. Rows are drawn around that point."""
    block.v = pyo.Var(range(count))
    for v in block.v.values():
        v.domain = r.choice(domains)
        lower = 0 if v.is_binary() else r.choice([0, 0, 0, -r.randint(1, 9), 2])
        upper = 1 if v.is_binary() else lower + r.randint(1, 20 if v.is_continuous() else 4)
        v.value = r.choice([lower, r.uniform(lower, upper) if v.is_continuous() else r.randint(lower, upper)])
        if v.is_continuous() and r.random() < open_ended:
            lower, upper = r.choice([(lower, None), (lower, None), (None, upper), (None, None)])
        v.bounds = (lower, upper)
    return list(block.v.values())


def _sum(r, variables, most=4):
    return sum(r.num(-9, 9) * v for v in r.sample(variables, r.randint(1, min(most, len(variables)))))


def _rows(r, block, count, own, linked, astray):
    for _ in range(count):
        body = _sum(r, own) + (_sum(r, linked, 2) if linked and r.random() < 0.7 else 0)
        at = pyo.value(body) + (r.num(-30, 30) if r.random() < astray else 0)
        lower, upper = round(at - r.uniform(0.01, 9), 2), round(at + r.uniform(0.01, 9), 2)
        sides = r.choice([(lower, None), (None, upper), (lower, None), (None, upper), (lower, upper), (at, at)])
        r.row(block, sides[0], body, sides[1])


def _two_stages(r, first_domains, second_domains, open_ended):
    m, astray = pyo.ConcreteModel(), r.pick("astray", 0, 0, 0, 0.2)
    first = _variables(r, m, r.randint(1, 5), first_domains, open_ended)
    _rows(r, m, r.randint(0, 2), first, [], astray)
    m.s, costs = pyo.Block(range(r.randint(1, 4))), {}
    for s, b in m.s.items():
        own = _variables(r, b, r.randint(1, 5), second_domains, open_ended)
        _rows(r, b, r.randint(1, 4), own, first, astray)
        costs[s] = _sum(r, own, 5)
    benders.scenarios(m.s, cost=lambda b: costs[b.index()])
    return m, _sum(r, first, 5), costs


def _first_domains(r):
    return r.pick("first", [pyo.Reals], [pyo.Binary], [pyo.Reals, pyo.Binary, pyo.Integers])


def linear(seed):
    r = Dice("linear", seed)
    m, first, _ = _two_stages(r, _first_domains(r), [pyo.Reals], r.pick("open", 0, 0.2, 0.6))
    return r.finish(m, first + benders.expectation(m.s))


def integer_recourse(seed):
    r = Dice("integer_recourse", seed)
    domains = [pyo.Binary] if r.flag("binary", 0.8) else _first_domains(r)
    m, first, _ = _two_stages(r, domains, [pyo.Reals, pyo.Binary, pyo.Integers], r.pick("open", 0, 0.2))
    return r.finish(m, first + benders.expectation(m.s))


def risk(seed):
    r = Dice("risk", seed)
    m, first, _ = _two_stages(r, _first_domains(r), [pyo.Reals], r.pick("open", 0, 0.2))
    term = _measure(r, m, r.pick("measure", "cvar", "worst_case", "wasserstein"))
    return r.finish(m, first + term + r.pick("mean", 0, 1) * benders.expectation(m.s))


def _measure(r, m, name):
    if name == "cvar":
        return benders.cvar(m.s, r.choice([0.3, 0.9, 0.99]))
    if name == "worst_case":
        return benders.worst_case(m.s)
    return benders.wasserstein(m.s, r.uniform(0, 1), lambda i, j: abs(i - j))


def mixed_linking(seed):
    """Integer recourse under continuous and general integer variables. Without continuous recourse it is tabulated."""
    r = Dice("mixed_linking", seed)
    first_domains = r.pick("first", [pyo.Reals], [pyo.Integers], [pyo.Reals, pyo.Binary, pyo.Integers])
    second_domains = r.pick("second", [pyo.Binary, pyo.Integers], [pyo.Reals, pyo.Binary, pyo.Integers])
    m, first, _ = _two_stages(r, first_domains, second_domains, r.pick("open", 0, 0, 0.3))
    return r.finish(m, first + benders.expectation(m.s))


def integer_risk(seed):
    """Each risk measure, and sums of them, over integer recourse."""
    r = Dice("integer_risk", seed)
    domains = [pyo.Binary] if r.flag("binary", 0.7) else _first_domains(r)
    m, first, _ = _two_stages(r, domains, [pyo.Reals, pyo.Binary, pyo.Integers], r.pick("open", 0, 0, 0.2))
    names = r.pick("measures", ["cvar"], ["worst_case"], ["wasserstein"], ["cvar", "worst_case"], ["regret"])
    if names == ["regret"]:
        with suppress(benders.ModelError):  # some scenario has no optimum of its own
            m.total = pyo.Objective(expr=benders.regret(m.s, first, threads=1))
            m.tags = r.tags
            return m
        names = ["worst_case"]
    terms = sum(_measure(r, m, name) for name in names)
    return r.finish(m, first + terms + r.pick("mean", 0, 1) * benders.expectation(m.s))


def convex(seed):
    """Dispatch with quadratic costs, and quadratic losses or a quadratic limit."""
    r, m = Dice("convex", seed), pyo.ConcreteModel()
    plants, r.spread = range(r.randint(2, 3)), 0
    m.z, m.size = pyo.Var(plants, domain=r.pick("z", pyo.Binary, pyo.Binary, pyo.UnitInterval)), pyo.Var(plants)
    most, rows = r.pick("M", 50, 50, 1e3, 1e6), r.pick("rows", None, "loss", "limit")
    total = sum(r.num(20, 200) * m.z[j] + r.num(1, 5) * m.size[j] for j in plants)
    for j in plants:
        m.size[j].setlb(0)
        r.row(m, None, m.size[j] - most * m.z[j], 0)
    m.s = pyo.Block(range(r.randint(1, 2)))
    for b in m.s.values():
        benders.subproblem(b)
        b.y, b.short = pyo.Var(plants, domain=pyo.NonNegativeReals), pyo.Var(domain=pyo.NonNegativeReals)
        total += sum(r.num(1, 9) * y + r.uniform(0.05, 1) * y**2 for y in b.y.values()) + r.num(40, 400) * b.short
        for j in plants:
            r.row(b, None, b.y[j] - m.size[j], 0)
        squares = sum(r.uniform(0.002, 0.01) * y**2 for y in b.y.values())
        r.row(b, r.num(5, 40), sum(b.y.values()) + b.short - (squares if rows == "loss" else 0), None)
        if rows == "limit":
            r.row(b, None, squares, r.num(1, 5))
    return r.finish(m, total)


class Robust:
    """Plants that may fail, against the worst distribution near a few samples."""

    def __init__(self, seed):
        r = Dice("robust", seed)
        self.plants = plants = range(r.randint(2, 3))
        self._most, self._penalty = r.pick("M", 40, 40, 1e6, 1e8), r.pick("penalty", 50, 50, 1e4, 1e6)
        self._domain, self._need = r.pick("z", pyo.Binary, pyo.UnitInterval), r.num(5, 30)
        self._costs = [[r.num(20, 200), r.num(1, 5), r.num(1, 9)] for _ in plants]
        self.points = [point for point in itertools.product((0, 1), repeat=len(plants)) if sum(point) <= 1]
        self.samples = [r.choice(self.points) for _ in range(r.randint(1, 3))]
        self.support = benders.ZeroOne(len(plants), at_most=1) if r.flag("zero-one", 0.5) else self.points
        self.radius, self.method = r.pick("radius", 0, 0.05, 0.3, 2), r.pick("method", "ccg", "ccg", "benders")
        self.tags = r.tags

    def first_stage(self):
        m = pyo.ConcreteModel()
        m.z, m.size = pyo.Var(self.plants, domain=self._domain), pyo.Var(self.plants, bounds=(0, 60))
        m.built = pyo.Constraint(self.plants, rule=lambda m, j: m.size[j] <= self._most * m.z[j])
        m.total = pyo.Objective(expr=sum(c[0] * m.z[j] + c[1] * m.size[j] for j, c in enumerate(self._costs)))
        return m

    def recourse(self, m, b, out):
        b.y, b.short = pyo.Var(self.plants, domain=pyo.NonNegativeReals), pyo.Var(domain=pyo.NonNegativeReals)
        b.working = pyo.Constraint(self.plants, rule=lambda b, j: b.y[j] <= m.size[j] * (1 - out[j]))
        b.demand = pyo.Constraint(expr=sum(b.y.values()) + b.short >= self._need)
        return sum(c[2] * b.y[j] for j, c in enumerate(self._costs)) + self._penalty * b.short

    def whole(self):
        """The dual of the worst expectation, with every outcome written out."""
        m = self.first_stage()
        m.outcome, m.price = pyo.Block(range(len(self.points))), pyo.Var(domain=pyo.NonNegativeReals)
        m.worst, m.moves = pyo.Var(range(len(self.samples))), pyo.ConstraintList()
        for b, point in zip(m.outcome.values(), self.points, strict=True):
            cost = self.recourse(m, b, point)
            for worst, sample in zip(m.worst.values(), self.samples, strict=True):
                m.moves.add(worst >= cost - m.price * sum(x != y for x, y in zip(sample, point, strict=True)))
        m.total.expr += self.radius * m.price + sum(m.worst.values()) / len(self.samples)
        return m
