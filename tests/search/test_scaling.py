"""Badly scaled models, on which tolerances that follow the largest number would accept a wrong answer."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from tests.support import SEARCHES, assert_optimal, solve, two_stage, whole_optimum

pytestmark = pytest.mark.parametrize("options", SEARCHES[:2])


@pytest.mark.parametrize("big", [1e6, 1e7, 1e9])
@pytest.mark.parametrize("in_master", [False, True])
def test_a_big_m_that_is_switched_on_earns_its_row_no_room(options, big, in_master):
    m = two_stage(
        {"domain": pyo.Binary},
        [(0, 5), (0, None), (0, 1)],
        lambda z, x, y, w: [x + w <= big * (1 - z), y <= x],
        lambda z, x, y, w: -3 * z - y,
    )
    if in_master:
        benders.master(m.y[0], m.y[2])
    assert_optimal(m, solve(m, **options), -5)


@pytest.mark.parametrize(("revenue", "penalty", "slacks"), [(0.5, 1e6, 12), (5, 1e9, 12), (5e-4, 1e9, 1)])
@pytest.mark.parametrize("copies", [1, 20])
def test_small_costs_beside_many_penalties(options, revenue, penalty, slacks, copies):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1000))

    @m.Block(range(copies))
    def case(b, k):
        b.y, b.slack = pyo.Var(bounds=(0, None)), pyo.Var(range(slacks), bounds=(0, None))
        b.limit = pyo.Constraint(expr=b.y <= m.x + sum(b.slack.values()))

    benders.scenarios(m.case, cost=lambda b: penalty * sum(b.slack.values()) - revenue * b.y)
    m.total = pyo.Objective(expr=revenue / 10 * m.x + benders.expectation(m.case))
    assert_optimal(m, solve(m, **options), -900 * revenue)


def test_bounds_that_cross_by_rounding(options):
    m = two_stage({"bounds": (0.1 + 0.2, 0.3)}, [(0.1 + 0.2, 0.3)], lambda x, y: [y <= x + 1], lambda x, y: x + y)
    assert_optimal(m, solve(m, **options), 0.6)


def test_a_big_m_in_integer_recourse(options):
    m = two_stage(
        {"domain": pyo.Binary},
        [(0, None), (0, 1)],
        lambda x, y, z: [y <= 1e9 * z, y >= 0.5 - x],
        lambda x, y, z: 20 * x + y + 10 * z,
    )
    m.y[1].domain = pyo.Integers
    assert_optimal(m, solve(m, **options), 10.5)


@pytest.mark.parametrize("seed", [102, 318, 321, 349])
def test_big_m_with_huge_penalties_never_gives_a_false_bound(options, seed):
    """Lot sizing on which MIP and LP solvers prove false bounds for the master. A small M gives the truth."""

    def build(big):
        rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
        demand = (rng.integers(0, 30, (2, 6)) * rng.choice([0.1, 1])).tolist()
        penalty = max(1e6, float(rng.choice([0, 50, 1e6, 1e9])))
        m.set_up, m.made = pyo.Var(range(6), domain=pyo.Binary), pyo.Var(range(6), bounds=(0, None))
        m.stock, m.short = (pyo.Var(range(2), range(6), bounds=(0, None)) for _ in range(2))
        m.rows = pyo.ConstraintList()
        for t in range(6):
            m.rows.add(m.made[t] <= big * m.set_up[t])
            for k in range(2):
                m.rows.add((m.stock[k, t - 1] if t else 0) + m.made[t] + m.short[k, t] - m.stock[k, t] == demand[k][t])
        making = sum(int(rng.integers(20, 90)) * m.set_up[t] + m.made[t] for t in range(6))
        m.total = pyo.Objective(expr=making + sum(m.stock.values()) + penalty * sum(m.short.values()))
        benders.master(m.set_up, m.made)
        return m

    truth, results = whole_optimum(build(500)), solve(build(10.0 ** (6 + seed % 4)), iteration_limit=80, **options)
    assert results.problem.lower_bound <= truth * (1 + 1e-5) <= results.problem.upper_bound * (1 + 1e-4)
