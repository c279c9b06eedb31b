"""Models with two objectives, and the check of a frontier against HiGHS on the whole model."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from benchmarks.frontier import dichotomic, whole_model
from pyomo_benders.methods.frontier import frontier
from tests.support import RandomModel, worst_violation

METHODS = ["bbsa", "dichotomic"]


def objectives(model):
    return list(model.component_data_objects(pyo.Objective, active=True))


def true_points(model):
    senses = np.array([int(objective.sense) for objective in objectives(model)])
    minimize = whole_model(model, presolve="off", mip_feasibility_tolerance=1e-9)
    integer = any(variable.is_integer() for variable in model.component_data_objects(pyo.Var))
    return (senses * dichotomic(minimize, 1e-7 if integer else 1e-9))[:: senses[0]]


def assert_points(found, expected, rel=1e-7):
    expected = np.array(expected, float)
    assert len(found) == len(expected)
    for ours, theirs in zip(np.transpose(found), expected.T, strict=True):
        assert ours == pytest.approx(theirs, abs=rel * (1 + np.abs(theirs).max()))


def assert_loads(model, curve, k):
    curve.load(k)
    assert worst_violation(model) <= 1e-5
    assert [pyo.value(objective) for objective in objectives(model)] == pytest.approx(curve.points[k], abs=1e-7)


def assert_weights(model, curve):
    """The intervals tile [0, 1], and each point is the best at both ends of its own."""
    edges = np.ravel(sorted(curve.weights))
    assert (edges[0], edges[-1]) == (0, 1)
    assert np.array_equal(edges[1:-1:2], edges[2::2])
    costs = np.array(curve.points) * [int(objective.sense) for objective in objectives(model)]
    for own, (low, high) in zip(costs, curve.weights, strict=True):
        assert low < high
        for weight in (low, high):
            assert own @ [weight, 1 - weight] == pytest.approx((costs @ [weight, 1 - weight]).min(), abs=1e-7)


def check(model, rel=1e-7, **options):
    curve = frontier(model, *objectives(model), **options)
    assert (curve.status, curve.complete) == ("optimal", True)
    assert_points(curve.points, true_points(model), rel)
    assert_weights(model, curve)
    for k in range(0, len(curve), 1 + len(curve) // 8):
        assert_loads(model, curve, k)
    return curve


def check_random(seed, integer, **options):
    """Small whole numbers, with many zeros among the second costs, make ties and degenerate vertices common."""
    random, rng = RandomModel(seed, integer), np.random.default_rng(seed)
    second = rng.integers(-4, 7, len(random.cost)) * (rng.random(len(random.cost)) < rng.choice([0.4, 1.0]))
    second = second - random.cost * rng.integers(2)
    model, sense = random.pyomo(), int(rng.choice([1, -1]))
    model.other = pyo.Objective(expr=sense * pyo.sum_product(second.tolist(), model.v) + 5, sense=sense)
    statuses = {"total": random.truth()[0]}
    random.cost = second
    statuses["other"] = random.truth()[0]
    if set(statuses.values()) == {"optimal"}:
        return check(model, 1e-5 if integer else 1e-7, **options)
    curve = frontier(model, model.total, model.other, **options)
    assert curve.unbounded == [name for name, status in statuses.items() if status == "unbounded"]
    assert (curve.status, curve.points) == ("unbounded" if curve.unbounded else "infeasible", [])
    return curve


def periods(seed, count=8, integer=False, shortage=True, kinds=None):
    """Capacity for several periods, in each of which the cheap plants are not the clean ones.

    If there are only so many `kinds` of periods, those of a kind differ by a factor on their emissions.
    """
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.size = pyo.Var(range(3), domain=pyo.NonNegativeIntegers if integer else pyo.NonNegativeReals, bounds=(0, 9))
    m.period = pyo.Block(range(count))
    totals = [pyo.sum_product(rng.integers(1, 6 * count, 3).tolist(), m.size) for _ in range(2)]
    for t, b in m.period.items():
        rng, factor = (np.random.default_rng([seed, t % kinds]), 1 + t // kinds) if kinds else (rng, 1)
        b.made = pyo.Var(range(4), domain=pyo.NonNegativeReals)
        b.made[3].setub(None if shortage else 0)
        rates = [int(rng.integers(1, 4)) for _ in range(3)]
        b.capacity = pyo.Constraint(range(3), rule={i: b.made[i] <= rates[i] * m.size[i] for i in range(3)})
        b.demand = pyo.Constraint(expr=sum(b.made.values()) == int(rng.integers(3, 16)))
        for k in range(2):
            totals[k] += factor**k * pyo.sum_product([*rng.integers(0, 6, 3).tolist(), 12], b.made)
    m.cost, m.emissions = (pyo.Objective(expr=total) for total in totals)
    benders.subproblem(m.period)
    return m


def corner():
    """With x = 0 the recourse can zero either objective, but not both: (0, 4) or (4, 0). With x = 1, it is (1, 1)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.y = pyo.Var([1, 2], domain=pyo.NonNegativeReals)
    m.cover = pyo.Constraint(expr=m.y[1] + m.y[2] >= 4 * (1 - m.x))
    m.cost = pyo.Objective(expr=m.x + m.y[1])
    m.time = pyo.Objective(expr=m.x + m.y[2])
    benders.master(m.x)
    return m
