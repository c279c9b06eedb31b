"""Every cut is valid, however early its solve stopped, and every cost belongs to a feasible point."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pyomo_benders.backends import backend
from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.base import Bounded, Infeasible, Query
from pyomo_benders.oracles.block_angular import BlockAngularOracle
from pyomo_benders.oracles.block_angular.pricing import Task
from pyomo_benders.problem.cuts import FEASIBILITY_CUT
from pyomo_benders.problem.program import Program
from tests.arrays import recourse_cost
from tests.oracles.block_angular.models import assignment, general, plain_master, two_stage

SEEDS = st.integers(0, 10**6)


def opened(problem, rel_gap=1e-6):
    ipm = backend("block_ipm", "lp_solver", {})
    return BlockAngularOracle(problem, np.zeros(1, int), ipm, Clock(), "knapsacks", rel_gap)


def points(problem, seed, count):
    """Points that the master admits. Some close a variable that is not an integer."""
    rng, master = np.random.default_rng(seed), problem.master
    drawn = rng.uniform(0.3, 1.2, (count, master.columns)) * (rng.random((count, master.columns)) < 0.8)
    return [master.snap(point * master.upper) for point in drawn]


def assert_valid(cuts, truths):
    for point, cost in truths:
        if np.isfinite(cost):
            allowed = np.where(cuts.group == FEASIBILITY_CUT, 0.0, cost)
            assert (cuts.at(point) <= allowed + 1e-7 * (1 + abs(cost) + np.abs(cuts.constant))).all()


@pytest.mark.parametrize("model", [assignment, general])
@given(SEEDS)
def test_early_stopped_cuts_are_valid(model, seed):
    problem = model(seed)
    recourse, truths = opened(problem), [(point, recourse_cost(problem, point)) for point in points(problem, seed, 5)]
    assert_valid(recourse.lower_bounds(), truths)
    for (point, cost), gap in zip(truths, (10, 0.1), strict=False):
        cost = cost if np.isfinite(cost) else 0.0
        width = gap * (1 + abs(cost))
        evaluation = recourse.evaluate(Query(point, cutoff=cost + width, estimate=cost - 2 * width))
        assert_valid(evaluation.cuts, truths)
    assert_valid(recourse.evaluate(Query((truths[0][0] + truths[1][0]) / 2, cutoff=-np.inf)).cuts, truths)


@given(SEEDS)
def test_any_prices_give_a_valid_cut(seed):
    problem, rng = assignment(seed), np.random.default_rng(seed)
    stream, truths = opened(problem)._units[0], [(x, recourse_cost(problem, x)) for x in points(problem, seed, 4)]
    if hasattr(stream, "settle"):
        border = stream._border
        prices = rng.uniform(0, 20, border.rows) * (np.isfinite(border.row_lower) * 1.0 - np.isfinite(border.row_upper))
        for plain in (False, True):
            assert_valid(
                stream._sweep(Task(border, truths[0][0], 1.0, 50.0), np.append(prices, 0), plain)[0].cut, truths
            )


@pytest.mark.parametrize("model", [assignment, general])
@given(SEEDS)
def test_costs_are_those_of_a_feasible_point_and_of_the_cut(model, seed):
    problem = model(seed)
    point = points(problem, seed, 1)[0]
    evaluation, cost = opened(problem).evaluate(Query(point)), recourse_cost(problem, point)
    if cost == np.inf:
        assert isinstance(evaluation, Infeasible) and (evaluation.cuts.group == FEASIBILITY_CUT).all()
        assert evaluation.cuts.at(point).max() > 0
        return
    expected = pytest.approx(cost, abs=1e-6 * (1 + abs(cost) + abs(problem.master.cost @ point)))
    assert problem.subproblems.admit(point, evaluation.values())
    assert problem.subproblems.arrays(0, 1)[0].cost @ evaluation.values() == pytest.approx(
        evaluation.costs[0], abs=1e-6
    )
    assert evaluation.costs[0] == expected
    assert evaluation.cuts.at(point)[0] == expected


def test_most_random_assignments_are_sifted():
    assert sum("1 sampled and sifted" in opened(assignment(seed)).describe() for seed in range(20)) >= 17


def test_the_solve_tightens_as_the_gap_closes():
    problem, origin = general(7), np.zeros(3)
    cost, misses = recourse_cost(problem, origin), []
    for gap in (abs(cost), abs(cost) / 1000):
        recourse = opened(problem)
        evaluation = recourse.evaluate(Query(origin, cutoff=cost + gap / 4, estimate=cost - gap))
        assert isinstance(evaluation, Bounded)
        misses.append(cost - evaluation.cuts.at(origin)[0])
    assert 0 < misses[1] < misses[0] / 10
    assert opened(problem).evaluate(Query(origin, cutoff=cost + 1, estimate=cost)).costs[0] == pytest.approx(cost)
    # A point that repeats is solved to the end, however little is asked.
    assert recourse.evaluate(Query(origin, cutoff=-np.inf)).costs[0] == pytest.approx(cost)


def test_a_subproblem_that_costs_nothing():
    """Every block may leave its amount unserved, and does while all is closed. No relative gap can be met there."""
    rng, sites, customers = np.random.default_rng(0), 3, 24
    served, shipped = np.kron(np.eye(customers), np.ones(sites + 1)), np.tile(np.eye(sites, sites + 1), customers)
    cost = np.hstack([-rng.random((customers, sites)), rng.random((customers, 1))]).ravel()
    sides = np.append(10 ** rng.uniform(-2, 3, customers), np.zeros(sites))
    matrix = sparse.csr_array(np.vstack([served, shipped]))
    program = Program(cost, matrix, sides - np.inf, sides, 0 * cost, cost + np.inf, cost > 1)
    technology = np.vstack([np.zeros((customers, sites)), -np.eye(sites)])
    recourse = opened(
        two_stage(plain_master(np.ones(sites), np.ones(sites), np.ones(sites, bool)), program, technology)
    )
    assert "sifted" in recourse.describe()
    assert recourse.evaluate(Query(np.zeros(sites))).costs == pytest.approx([0], abs=1e-7)


def test_a_linking_row_has_the_room_of_its_largest_term():
    """The row is missed by 1e-4 in 2.4e7, which no cut could show to the master."""
    customers, demand = 24, 1e6 + 0.5
    matrix = sparse.csr_array(np.vstack([np.kron(np.eye(customers), np.ones(2)), np.ones(2 * customers)]))
    cost, lower = np.tile([1.0, 2.0], customers), np.append(np.full(customers, demand), -np.inf)
    upper = np.append(lower[:-1], customers * demand - 1e-4)
    program = Program(cost, matrix, lower, upper, 0 * cost, cost + np.inf, cost < 0)
    problem = two_stage(plain_master(np.ones(1), np.ones(1), np.ones(1, bool)), program, np.zeros((customers + 1, 1)))
    evaluation = opened(problem).evaluate(Query(np.zeros(1)))
    assert evaluation.costs == pytest.approx([customers * demand])
    assert problem.subproblems.admit(np.zeros(1), evaluation.values())


def test_rays_of_the_master():
    problem = assignment(2)
    master = replace(problem.master.relaxed(), upper=np.full(4, np.inf))
    recourse, ray = opened(replace(problem, master=master)), np.array([1000.0, 0, 0, 0])
    assert "sifted" in recourse.describe()
    assert recourse.evaluate(Query(ray, direction=True)).costs == [0]
