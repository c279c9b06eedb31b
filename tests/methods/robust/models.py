"""Models, and the extensive reformulation solved whole as their oracle."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import settings
from hypothesis import strategies as st

import pyomo_benders as benders
from tests.support import EXACT

SEEDS = st.integers(0, 10**6)


def share(parts):
    """For a slow property: one part in so many of the usual number of examples."""
    return settings(max_examples=max(1, settings().max_examples // parts))


def l1(one, other):
    return float(np.abs(np.subtract(one, other)).sum())


def extensive(m, recourse, samples, points, radius, distance=l1):
    """A clone with a copy of the recourse for each point, which must reach the first stage by block.model()."""
    whole, points = m.clone(), list(points)
    objective = next(whole.component_data_objects(pyo.Objective, active=True), None)
    whole.copies = pyo.Block(range(len(points)))
    whole.price, whole.level = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var(range(len(samples)))
    whole.paid, whole.moves = pyo.Var(range(len(points))), pyo.ConstraintList()
    for s, point in enumerate(points):
        whole.moves.add(whole.paid[s] >= recourse(whole.copies[s], point))
        for n, sample in enumerate(samples):
            if (length := distance(sample, point)) < math.inf:
                whole.moves.add(whole.level[n] >= whole.paid[s] - length * whole.price)
    worst = radius * whole.price + sum(whole.level.values()) / len(samples)
    if objective is None:
        whole.total = pyo.Objective(expr=worst)
    else:
        objective.expr = objective.expr + int(objective.sense) * worst
    return whole


def optimum(*arguments, solver="highs"):
    """Of the extensive reformulation; None if it has none."""
    whole = extensive(*arguments)
    options = EXACT if solver == "highs" else {"limits/gap": 1e-7, "numerics/feastol": 1e-8}
    results = pyo.SolverFactory(solver).solve(whole, options=options, load_solutions=False)
    if not pyo.check_optimal_termination(results):
        return None
    whole.solutions.load_from(results)
    return pyo.value(next(whole.component_data_objects(pyo.Objective, active=True)))


def objective_of(results):
    problem = results.problem
    return problem.lower_bound if problem.sense == pyo.maximize else problem.upper_bound


def moved(samples, distribution, distance=l1):
    """The Wasserstein distance from the samples to a list of points with their probabilities."""
    from scipy.optimize import linprog

    lengths = np.array([[min(distance(sample, point), 1e9) for point, _ in distribution] for sample in samples])
    rows, columns = lengths.shape
    margins = np.vstack([np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))])
    return linprog(lengths.ravel(), A_eq=margins, b_eq=[1 / rows] * rows + [p for _, p in distribution]).fun


def assert_solved(m, recourse, samples, radius, results, expected, distance=l1, rel=3e-6, unit=1.0):
    """The bounds meet at the optimum, and the loaded decision costs that under a distribution in the ball."""
    close = pytest.approx(expected, rel=rel, abs=1e-6 * unit)
    assert pyo.check_optimal_termination(results), results.solver.message
    assert results.problem.lower_bound == close and results.problem.upper_bound == close
    points, probabilities = zip(*results.solver.worst_case, strict=True)
    assert min(probabilities) > 0 and sum(probabilities) == pytest.approx(1)
    assert moved(samples, results.solver.worst_case, distance) <= radius * (1 + 1e-6) + 1e-9
    assert benders.out_of_sample(m, recourse, points).values @ probabilities == close


def newsvendor(most=None):
    """Ordering costs 1 and a shortage 4."""
    m = pyo.ConcreteModel()
    m.order = pyo.Var(bounds=(0, most))
    m.cost = pyo.Objective(expr=m.order)

    def recourse(b, demand):
        b.short = pyo.Var(domain=pyo.NonNegativeReals)
        b.met = pyo.Constraint(expr=b.model().order + b.short >= float(np.sum(demand)))
        return 4 * b.short

    return m, recourse


def plants(n=4, scale=1.0):
    """Plant j is out if xi[j] is 1. It is a network flow."""
    m = pyo.ConcreteModel()
    m.size = pyo.Var(range(n), bounds=(0, 10))
    m.cost = pyo.Objective(expr=scale * sum((1 + j / 4) * m.size[j] for j in range(n)))

    def recourse(b, xi):
        b.make, b.short = pyo.Var(range(n), domain=pyo.NonNegativeReals), pyo.Var(domain=pyo.NonNegativeReals)
        b.up = pyo.Constraint(range(n), rule=lambda b, j: b.make[j] <= b.model().size[j] * (1 - xi[j]))
        b.met = pyo.Constraint(expr=sum(b.make.values()) + b.short >= 12)
        return scale * (sum(b.make.values()) + 20 * b.short)

    return m, recourse


def random_model(seed, n, integer_first=False, integer_recourse=False, maximize=False, scale=1.0, slack=True):
    """ξ, of n numbers, enters some of the costs, sides, bounds and both matrices. Rows are scaled at random."""
    rng = np.random.default_rng(seed)
    first, own, rows = 3, 4, 4

    def data(low, high, *shape, density=0.7, uncertain=0.0):
        base = rng.integers(low, high + 1, shape) * (rng.random(shape) < density)
        slopes = rng.integers(-2, 4, (*shape, n)) * (rng.random((*shape, n)) < uncertain * (rng.random() < 0.5))

        def at(xi, *index):
            return int(base[index]) + sum(int(slope) * xi[j] for j, slope in enumerate(slopes[index]) if slope)

        return at

    cost, side = data(-2, 5, own, uncertain=0.3), data(-3, 9, rows, uncertain=0.6)
    matrix, technology = data(-2, 3, rows, own, uncertain=0.08), data(-1, 3, rows, first, uncertain=0.1)
    equal, factors = rng.random(rows) < 0.25, 10.0 ** rng.integers(-2, 3, rows)
    switch, off = rng.integers(0, 2 * n, own).tolist(), rng.integers(0, 2, own).tolist()
    soft = (rng.random(rows) < 0.6) | slack
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(first), bounds=(0, 4), domain=pyo.Integers if integer_first else pyo.Reals)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 7)
    total = scale * (sum(int(c) * m.x[k] for k, c in enumerate(rng.integers(-1, 6, first))) + 3)
    m.cost = pyo.Objective(expr=-total if maximize else total, sense=pyo.maximize if maximize else pyo.minimize)

    def recourse(b, xi):
        x = b.model().x

        def bounds(b, k):
            return 0, 5 if switch[k] >= n else 5 * (1 - xi[switch[k]] if off[k] else xi[switch[k]])

        b.y = pyo.Var(
            range(own), bounds=bounds, domain=lambda b, k: pyo.Integers if integer_recourse and k % 2 else pyo.Reals
        )
        b.miss = pyo.Var(range(rows), range(2), bounds=lambda b, i, _: (0, None if soft[i] else 0))
        b.rows = pyo.ConstraintList()
        for i in range(rows):
            body = sum(matrix(xi, i, k) * b.y[k] for k in range(own)) + b.miss[i, 0] - b.miss[i, 1]
            body = float(factors[i]) * (body + sum(technology(xi, i, k) * x[k] for k in range(first)) - side(xi, i))
            b.rows.add(body == 0 if equal[i] else body >= 0)
        return scale * (sum(cost(xi, k) * b.y[k] for k in range(own)) + 9 * sum(b.miss.values()) + xi[0] + x[0] - 2)

    return m, recourse


def random_flows(seed, n):
    """Two commodities on a small network. Capacities fail in several ways, and some data spoil the network."""
    rng = np.random.default_rng(seed)
    arcs = [(i, j) for i in range(4) for j in range(4) if i != j and rng.random() < 0.7] or [(0, 1)]
    lengths, failing = rng.integers(0, 6, len(arcs)).tolist(), rng.integers(0, n, len(arcs)).tolist()
    prices, gain = rng.integers(10, 90, 2).tolist(), 0.5 if rng.random() < 0.3 else 1.0
    least, undirected = int(rng.random() < 0.2), rng.random() < 0.3
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(arcs)), bounds=(0, 8))
    m.cost = pyo.Objective(expr=sum(m.x.values()))

    def recourse(b, xi):
        b.flow = pyo.Var(range(len(arcs)), range(2), bounds=(None if undirected else 0, None))
        b.short = pyo.Var(range(4), range(2), domain=pyo.NonNegativeReals)
        b.rows = pyo.ConstraintList()
        for a in range(len(arcs)):
            room = b.model().x[a] * (1 - xi[failing[a]]) if a % 2 else 4 - 2 * xi[failing[a]] - 2 * xi[0]
            for k in range(2) if undirected else ():
                b.rows.add(b.flow[a, k] <= room)
                b.rows.add(b.flow[a, k] >= -room)
            if not undirected:
                b.rows.add(b.flow[a, 0] + 0.25 * b.flow[a, 1] <= room)
        for k in range(2):
            for i in range(1, 4):
                net = sum(((j == i) * gain - (own == i)) * b.flow[a, k] for a, (own, j) in enumerate(arcs))
                b.rows.add(net + b.short[i, k] >= i + k + least * b.model().x[0])
        routing = sum(lengths[a] * flow for (a, _), flow in b.flow.items())
        return routing + sum((prices[k] + 5 * xi[1]) * short for (_, k), short in b.short.items())

    return m, recourse


def lines(form="square"):
    """Three lines carry real and reactive power within a circle, unless they are out.

    The oracle takes the form "norm", since a tolerance on squares lets a line that is out carry its root.
    """
    m = pyo.ConcreteModel()
    m.rating = pyo.Var(range(3), bounds=(0, 3))
    m.cost = pyo.Objective(expr=sum((1 + j / 2) * m.rating[j] for j in range(3)) + 0.1 * m.rating[0] ** 2)

    def recourse(b, xi):
        b.p, b.q, b.limit = pyo.Var(range(3)), pyo.Var(range(3)), pyo.Var(range(3), domain=pyo.NonNegativeReals)
        b.short, b.rows = pyo.Var(range(2), domain=pyo.NonNegativeReals), pyo.ConstraintList()
        for j in range(3):
            rating = b.model().rating[j]
            square = b.p[j] ** 2 + b.q[j] ** 2
            b.rows.add(pyo.sqrt(square) <= b.limit[j] if form == "norm" else square <= b.limit[j] ** 2)
            b.rows.add(b.limit[j] <= (rating if form == "square" else rating * (1 - xi[j])))
            if form == "square":
                b.rows.add(b.p[j] ** 2 + b.q[j] ** 2 <= (3 * (1 - xi[j])) ** 2)
        b.rows.add(sum(b.p.values()) + b.short[0] >= 2)
        b.rows.add(sum((1 + j) * b.q[j] for j in range(3)) + b.short[1] >= 2)
        return 9 * b.short[0] + 5 * b.short[1]

    return m, recourse


def random_cones(seed, n, scale=1.0):
    """A random model with two cones more, whose radius and centre depend on ξ and on the first stage."""
    m, linear = random_model(seed, n, maximize=seed % 2, scale=scale)
    centres = np.random.default_rng(seed).integers(0, 4, 3).tolist()

    def recourse(b, xi):
        cost, x = linear(b, xi), b.model().x
        b.off, b.reach = pyo.Var(range(3)), pyo.Var(range(2), bounds=(0, None))
        b.centred = pyo.Constraint(range(3), rule=lambda b, k: b.off[k] == b.y[k] - centres[k] * xi[k % n])
        b.cone = pyo.Constraint(range(2), rule=lambda b, k: pyo.sqrt(b.off[k] ** 2 + b.off[2] ** 2) <= b.reach[k])
        b.within = pyo.Constraint(expr=b.reach[0] <= 2 + x[1] - xi[1])
        return cost + 3 * scale * b.reach[1]

    return m, recourse
