"""The points are those of a dichotomic search with HiGHS on the whole model."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pyomo_benders as benders
from benchmarks.frontier import capacity_planning, dichotomic, distance, risky_farmer
from examples import knapsack_frontier, portfolio_frontier, transportation_frontier
from pyomo_benders.methods.frontier import frontier, master, recourse, search
from pyomo_benders.methods.frontier.parametric import Unproved
from tests.methods.frontier.models import (
    METHODS,
    assert_points,
    check,
    check_random,
    corner,
    objectives,
    periods,
    true_points,
)
from tests.support import case

seeds = st.integers(0, 10**6)
fewer = settings(max_examples=max(1, settings().max_examples // 5))


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@given(seeds, st.sampled_from(METHODS))
def test_random_linear_models(seed, method):
    check_random(seed, integer=False, method=method)


@fewer
@given(seeds)
@example(170)  # costs that cancel at a chord's weight
def test_random_integer_models(seed):
    check_random(seed, integer=True)


@fewer
@given(seeds, st.sampled_from(METHODS), st.sampled_from(["auto", "single", 4]), st.booleans())
def test_many_subproblems_whose_objectives_conflict(seed, method, aggregation, shortage):
    check(periods(seed, shortage=shortage), method=method, aggregation=aggregation)


@pytest.mark.parametrize(
    "build",
    [
        lambda: transportation_frontier.build(6, 6),
        lambda: portfolio_frontier.build(8, 30, shortfall=1.2),
        lambda: knapsack_frontier.build(12, 5, 2),
        lambda: risky_farmer(30),
        lambda: capacity_planning(52, 2, 2),
    ],
    ids=["transportation", "portfolio", "knapsacks", "farmer CVaR", "capacity CVaR"],
)
def test_the_families(build, method):
    assert len(check(build(), method=method)) >= 8


@pytest.mark.parametrize(("seed", "kinds"), [(0, 1), (2, 2), (3, 1)])
def test_subproblems_that_are_merged_at_both_ends_but_not_between(seed, kinds):
    check(periods(seed, count=6, integer=True, kinds=kinds), 1e-5, fallback=False)


def test_one_cut_per_objective_would_give_a_false_point(method):
    m = corner()
    # Each objective's own optimum has x = 0, and so cuts for each alone would let x = 0 reach (0, 0).
    for own, other in itertools.permutations([m.cost, m.time]):
        own.activate(), other.deactivate()
        pyo.SolverFactory("benders").solve(m)
        assert (m.x.value, pyo.value(own)) == (0, 0)
    curve = frontier(m, m.cost, m.time, method=method)
    assert_points(curve.points, [(0, 4), (1, 1), (4, 0)])
    assert_points(curve.weights, [(0.75, 1), (0.25, 0.75), (0, 0.25)])


@pytest.mark.parametrize("options", [case(method="bbsa"), case(method="dichotomic"), case(lp_solver="scip_direct")])
@pytest.mark.parametrize("order", [1, -1])
def test_collinear_and_weakly_dominated_points_are_left_out(options, order):
    corners = [(0, 9), (0, 6), (1, 4), (2, 2), (3, 1.5), (4, 1), (6, 0), (9, 0), (2, 2), (5, 5)][::order]
    m = pyo.ConcreteModel()
    m.share = pyo.Var(range(len(corners)), bounds=(0, 1))
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    benders.master(m.share[k] for k in range(0, len(corners), 2))
    first, second = (pyo.sum_product(values, m.share) for values in zip(*corners, strict=True))
    assert_points(frontier(m, first, second, **options).points, [(0, 6), (2, 2), (6, 0)])


def test_objectives_that_agree_give_one_point(method):
    m = periods(0)
    for second in (m.cost, 3 * m.cost + 1, 0 * m.size[0] + 7):
        curve = frontier(m, m.cost, second, method=method)
        assert curve.weights == [(0, 1)]
        assert curve.points[0][0] == pytest.approx(true_points(m)[0, 0])


def test_opposite_objectives_give_two_points(method):
    m = corner()
    assert_points(frontier(m, m.x, -m.x, method=method).points, [(0, 0), (1, -1)])


@pytest.mark.parametrize("scales", [(1e-6, 1e6), (1e7, 1.0), (1e-5, 1e-5)])
def test_the_objectives_scales_do_not_matter(scales, method):
    m = periods(3)
    curve = frontier(m, scales[0] * m.cost, scales[1] * m.emissions, method=method)
    assert_points(np.divide(curve.points, scales), true_points(m))
    (low, _), step = curve.weights[0], np.subtract(*curve.points[:2])
    assert low == pytest.approx(step[1] / (step[1] - step[0]), rel=1e-6)


def test_a_model_with_nothing_to_decompose(method):
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(3), bounds=(0, 1))
    curve = frontier(m, m.v[0] + 2 * m.v[1] + m.v[2], -3 * m.v[0] - m.v[1], method=method)
    assert_points(curve.points, [(0, 0), (1, -3), (3, -4)])
    m.row = pyo.Constraint(expr=m.v[0] + m.v[1] <= 1.5)
    assert_points(frontier(m, m.v[0] + 2 * m.v[1], -3 * m.v[0] - m.v[1]).points, [(0, 0), (1, -3), (2, -3.5)])
    m.v.fix(0.5)
    assert frontier(m, m.v[0], -m.v[1], method=method).points == [(0.5, -0.5)]


def test_integer_models_give_the_supported_points_of_an_enumeration():
    m = periods(5, count=3, integer=True)
    m.size.setub(2)
    found = []
    for sizes in itertools.product(range(3), repeat=3):
        for variable, size in zip(m.size.values(), sizes, strict=True):
            variable.bounds = size, size
        found.extend(true_points(m))
    found = np.array(found)
    for variable in m.size.values():
        variable.bounds = 0, 2
    curve = frontier(m, m.cost, m.emissions)
    assert_points(curve.points, dichotomic(lambda weight: found[np.argmin(found @ [weight, 1 - weight])], 1e-9))
    assert curve.supported_only and "supported extreme points" in curve.message and curve.method == "dichotomic"


@pytest.mark.parametrize("options", [case(aggregation=2), case(mip_solver="highs")])
def test_integer_models_share_valid_cuts(options):
    check(periods(2, count=4, integer=True, shortage=False), **options)


@pytest.mark.parametrize("options", [case(lp_solver="scip_direct"), case(mip_solver="glpk", lp_solver="glpk")])
def test_other_solvers(options):
    assert check(periods(1, count=2), rel=1e-6, **options).method == "dichotomic"


def test_the_engine_takes_over_a_weight_that_the_sweep_cannot_prove(monkeypatch):
    calls, basis = itertools.count(), recourse.ParametricLp.basis

    def failing(lp, values):
        if next(calls) % 7 == 0:
            raise Unproved
        return basis(lp, values)

    monkeypatch.setattr(recourse.ParametricLp, "basis", failing)
    check(periods(4, count=5))


def test_the_sweep_itself_proves_the_weights_between_the_ends(monkeypatch, method):
    monkeypatch.delattr(search.WeightedSums, "solve")
    monkeypatch.setattr(master, "_PERIOD", 1)  # and purging cuts loses nothing
    check(periods(6, shortage=False), method=method)


def test_solutions_beyond_the_memory_limit_are_solved_again(monkeypatch):
    monkeypatch.setattr(search, "_MEMORY", 0)
    check(periods(7, count=4))


@pytest.mark.parametrize("gap", [{"rel_gap": 1e-2}, {"abs_gap": 2.0}])
def test_a_gap_gives_fewer_points_that_come_that_near(gap):
    m = knapsack_frontier.build(12, 5, 2)
    curve, every = frontier(m, *objectives(m), **gap), true_points(m)
    assert 2 < len(curve) < len(every) and curve.message.startswith("Complete within the gap")
    assert 0 < distance(np.array(curve.points), every) <= gap.get("rel_gap", 2.0 / every.min())
    assert all(np.abs(every - point).sum(axis=1).min() < 1e-6 for point in curve.points)
    assert_points([curve.points[0], curve.points[-1]], every[[0, -1]])
