"""Capacities that can be exceeded at a price."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import pyomo_benders as benders
from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.base import Query
from pyomo_benders.oracles.lp.oracle import LinearOracle
from pyomo_benders.problem.overflow import find_overflow_columns
from tests.arrays import HIGHS, arrays, recourse_cost
from tests.support import assert_optimal, solve, whole_optimum


def servers(seed, own_bound=1.0, domain=pyo.NonNegativeReals, most_overflow=None):
    rng = np.random.default_rng(seed)
    load, cost = rng.integers(0, 6, (3, 5)).tolist(), rng.integers(-9, 9, (3, 5)).tolist()
    price, turn = rng.choice([0.5, 3, 100], 3).tolist(), rng.choice([-2.0, 0.5], 3).tolist()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 1 if domain is pyo.Binary else 2))
    m.y = pyo.Var(range(3), range(5), domain=domain, bounds=(0, own_bound))
    m.over = pyo.Var(range(3), bounds=(0, most_overflow))
    m.served = pyo.Constraint(range(5), rule=lambda m, j: sum(m.y[:, j]) == 1)

    @m.Constraint(range(3))
    def capacity(m, i):
        excess = turn[i] * (sum(load[i][j] * m.y[i, j] for j in range(5)) - 8 * m.x[i] - 2 * m.over[i])
        return excess <= 0 if turn[i] > 0 else excess >= 0

    m.total = pyo.Objective(
        expr=sum(4 * m.x[i] + price[i] * m.over[i] + sum(cost[i][j] * m.y[i, j] for j in range(5)) for i in range(3))
    )
    benders.master(m.x)
    return m


@given(st.integers(0, 2**32))
@example(3152)
def test_costs_are_the_same_at_integers_and_no_less_between(seed):
    problem, rng = arrays(servers(seed)), np.random.default_rng(seed)
    recourse = LinearOracle(problem, 1, HIGHS, Clock())
    points = rng.permutation(np.array(list(itertools.product(range(3), repeat=3)), float))[:4]
    truth = [recourse_cost(problem, point) for point in points]
    for point, cost in zip(points, truth, strict=True):
        evaluation = recourse.evaluate(Query(point))
        assert problem.subproblems.admit(point, evaluation.values())
        own = problem.subproblems.program.cost @ evaluation.values()
        assert [evaluation.costs[0], own] == pytest.approx([cost, cost], abs=1e-7)
    between = rng.random(3)
    evaluation = recourse.evaluate(Query(between))
    assert evaluation.costs[0] >= recourse_cost(problem, between) - 1e-7
    assert all(evaluation.cuts.at(point)[0] <= cost + 1e-7 for point, cost in zip(points, truth, strict=True))


def test_the_relaxation_is_stronger():
    problem, point = arrays(servers(1)), np.full(3, 0.5)
    cost = LinearOracle(problem, 1, HIGHS, Clock()).evaluate(Query(point)).costs[0]
    assert cost > recourse_cost(problem, point) + 0.1


@pytest.mark.parametrize("change", [{"own_bound": 0.6}, {"most_overflow": 3}])
def test_bounds_that_a_twin_would_escape_rule_it_out(change):
    problem = arrays(servers(1, **change))
    assert find_overflow_columns(problem.subproblems.bundle(0, 1), problem.master) is None


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.Binary])
@pytest.mark.parametrize("cuts", ["auto", "deepest", "mis"])
def test_the_whole_optimum(domain, cuts):
    model = servers(3, domain=domain)
    assert_optimal(model, solve(model, cuts=cuts, rel_gap=1e-8), whole_optimum(model))
