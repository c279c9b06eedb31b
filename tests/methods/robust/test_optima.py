"""The exact methods against the extensive reformulation solved whole."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import pyomo_benders as benders
from tests.methods.robust import models
from tests.methods.robust.models import SEEDS, assert_solved, l1, objective_of, optimum, share

RADII = st.sampled_from([0, 0.01, 0.2, 0.7, 50])
DISTANCES = {
    "l1": l1,
    "l2": lambda a, b: math.dist(a, b),
    "linf": lambda a, b: float(np.abs(np.subtract(a, b)).max()),
    "weighted": lambda a, b: sum((j + 1 + a[j]) * abs(a[j] - b[j]) for j in range(len(a))) / 3,
    "squared": lambda a, b: l1(a, b) ** 2,
}


def drawn(seed, points, count=3):
    return [points[k] for k in np.random.default_rng(seed).integers(0, len(points), count)]


def check(build, samples, support, radius, name="l1", scale=1.0, **options):
    """`build` takes the scale of the costs. The oracle solves the model at the scale 1."""
    distance = DISTANCES[name]
    expected, (m, recourse) = optimum(*build(1.0), samples, support, radius or 1e-9, distance), build(scale)
    arguments = m, recourse, samples, support, radius, name if name.startswith("l") else distance
    if expected is None and radius:
        with pytest.raises(benders.ModelError, match="recourse is infeasible"):
            benders.distributionally_robust(*arguments, **options)
    elif expected is not None:
        if not radius:
            expected = optimum(*build(1.0), samples, samples, 0, distance)
        results = benders.distributionally_robust(*arguments, rel_gap=1e-6, **options)
        assert_solved(m, recourse, samples, radius, results, scale * expected, distance, unit=scale)


@share(6)
@given(
    SEEDS,
    RADII,
    st.sampled_from(list(DISTANCES)),
    st.sampled_from(["ccg", "benders"]),
    st.sampled_from([1.0, 1e-6, 1e6]),
    st.tuples(*[st.booleans()] * 4),
)
def test_finite_supports(seed, radius, distance, method, scale, flags):
    integer_first, integer_recourse, maximize, slack = flags
    support = benders.Grid([0, 1], [0, 0.5, 1], [0, 1])
    support = support if seed % 2 else list(support)

    def build(scale):
        return models.random_model(seed, 3, integer_first, integer_recourse, maximize, scale, slack)

    check(build, drawn(seed, list(support)), support, radius, distance, scale, method=method, scenarios_per_round=2)


@share(6)
@given(
    SEEDS,
    RADII,
    st.sampled_from(list(DISTANCES)),
    st.sampled_from(["ccg", "benders"]),
    st.sampled_from([1.0, 1e-6, 1e6]),
    st.sampled_from([{}, {"reformulation": "mccormick"}, {"penalty": 1e-3}, {"dual_bounds": 2.0}]),
    st.tuples(*[st.booleans()] * 3),
)
def test_zero_one(seed, radius, distance, method, scale, options, flags):
    integer_first, maximize, slack = flags
    support = benders.ZeroOne(4, at_most=2) if seed % 2 else benders.ZeroOne(3)

    def build(scale):
        return models.random_model(seed, support.n, integer_first, False, maximize, scale, slack)

    options = {name: value if isinstance(value, str) else value * scale for name, value in options.items()}
    check(build, drawn(seed, list(support)), support, radius, distance, scale, method=method, **options)


@share(6)
@given(SEEDS, RADII, st.sampled_from(["penalty", "mccormick"]))
def test_flows(seed, radius, reformulation):
    support = benders.ZeroOne(3)
    samples = drawn(seed, list(support), 2)
    check(lambda _: models.random_flows(seed, 3), samples, support, radius, reformulation=reformulation)


@share(12)
@given(SEEDS, RADII.filter(bool), st.sampled_from(["l1", "l2", "weighted"]), st.tuples(*[st.booleans()] * 4))
def test_level_0_is_above_level_1_is_above_the_optimum(seed, radius, distance, flags):
    integer_first, maximize, slack, mccormick = flags
    support, sign = benders.ZeroOne(3, at_most=2 + seed % 2), -1 if maximize else 1
    m, recourse = models.random_model(seed, 3, integer_first, False, maximize, slack=slack)
    arguments = m, recourse, drawn(seed, list(support), 2), support, radius, DISTANCES[distance]
    expected = optimum(*arguments)
    options = {"method": "lift_and_project", "reformulation": "mccormick" if mccormick else "penalty", "rel_gap": 0}
    if expected is None:
        with pytest.raises(benders.ModelError, match="recourse is infeasible"):
            benders.distributionally_robust(*arguments, **options)
        return
    bounds = [objective_of(benders.distributionally_robust(*arguments, level=k, **options)) for k in (0, 1)]
    # The last is what the loaded decision of level 1 truly costs.
    m.x.fix()
    bounds += [optimum(*arguments), expected]
    for above, below in itertools.pairwise(bounds):
        assert sign * (above - below) >= -1e-5 * (1 + abs(below))


def test_level_1_can_be_strictly_between():
    m, recourse = models.plants()
    arguments = m, recourse, [(0, 0, 0, 0), (1, 0, 0, 0)], benders.ZeroOne(4), 0.3
    zero, one = (
        objective_of(benders.distributionally_robust(*arguments, method="lift_and_project", level=k)) for k in (0, 1)
    )
    assert zero - 1 > one >= optimum(*arguments) - 1e-6


@pytest.mark.parametrize(
    "support", [benders.ZeroOne(4, at_most=2), list(benders.ZeroOne(4, at_most=2))], ids=["zero-one", "list"]
)
def test_radius_0_is_saa_and_a_huge_radius_is_robust(support):
    def through_the_solver(outcomes, measure):
        m, recourse = models.plants()
        m.outcome, costs = pyo.Block(range(len(outcomes))), {}
        for k, xi in enumerate(outcomes):
            costs[k] = recourse(m.outcome[k], xi)
        benders.scenarios(m.outcome, cost=lambda b: costs[b.index()])
        m.cost.expr += measure(m.outcome)
        pyo.SolverFactory("highs").solve(m)
        return pyo.value(m.cost)

    samples = [(0, 0, 0, 0), (0, 0, 0, 0), (1, 0, 0, 0)]
    saa, robust = (
        through_the_solver(samples, benders.expectation),
        through_the_solver(list(support), benders.worst_case),
    )
    assert saa < robust - 1
    for radius, expected in ((0, saa), (1e12, robust), (math.inf, robust)):
        m, recourse = models.plants()
        results = benders.distributionally_robust(m, recourse, samples, support, radius)
        assert_solved(m, recourse, samples, radius, results, expected)


@pytest.mark.parametrize(("form", "options"), [("linear", {"method": "benders", "dual_bounds": 30}), ("square", {})])
def test_cones(form, options):
    samples, support = [(0, 1, 0)], benders.ZeroOne(3, at_most=2)
    expected = optimum(*models.lines("norm"), samples, support, 0.3, solver="scip_direct")
    m, recourse = models.lines(form)
    results = benders.distributionally_robust(m, recourse, samples, support, 0.3, **options)
    assert_solved(m, recourse, samples, 0.3, results, expected, rel=2e-5)


@share(12)
@given(
    SEEDS,
    RADII.filter(bool),
    st.sampled_from(["list", "ccg", "benders", "mccormick", "lifted"]),
    st.sampled_from([1.0, 1e-4, 1e4]),
)
@example(62946, 0.01, "list", 1e4)  # a master point at the very edge of feasibility
def test_random_cones(seed, radius, way, scale):
    support = benders.ZeroOne(3, at_most=2)
    samples, (m, recourse) = drawn(seed, list(support), 2), models.random_cones(seed, 3, scale)
    expected = scale * optimum(*models.random_cones(seed, 3), samples, support, radius, solver="scip_direct")
    options = {
        "benders": {"method": "benders"},
        "mccormick": {"reformulation": "mccormick"},
        "lifted": {"method": "lift_and_project", "level": seed // 2 % 2},
    }.get(way, {})
    points = list(support) if way == "list" else support
    results = benders.distributionally_robust(m, recourse, samples, points, radius, **options)
    if way == "lifted":
        assert results.solver.termination_condition == "feasible"
        assert int(m.cost.sense) * (objective_of(results) - expected) >= -1e-5 * (scale + abs(expected))
    else:
        assert_solved(m, recourse, samples, radius, results, expected, rel=1e-5, unit=10 * scale)


def test_cones_under_an_integer_first_stage():
    m, recourse = models.lines("norm")
    m.rating.domain = pyo.Integers
    arguments = m, recourse, [(0, 0, 0)], benders.ZeroOne(3, at_most=1), 0.3
    expected = optimum(*arguments, solver="scip_direct")
    assert_solved(m, recourse, [(0, 0, 0)], 0.3, benders.distributionally_robust(*arguments), expected, rel=2e-4)
