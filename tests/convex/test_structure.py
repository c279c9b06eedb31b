"""What is derived from the rows and the cones holds at every point that the model allows."""

import itertools
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from benchmarks.models import families
from pyomo_benders.oracles.convex.tangents import Tangents
from pyomo_benders.oracles.lp.bundle import BundleSolver
from pyomo_benders.plugin.compile import compile_model
from pyomo_benders.problem.program import Program
from pyomo_benders.problem.ranges import implied_bounds, switched_off
from pyomo_benders.problem.terms import EXPONENTIAL, Terms, least_a
from pyomo_benders.problem.two_stage import Bundle
from tests.convex.models import FREE, POSITIVE, model
from tests.support import assert_optimal, solve


@given(st.integers(0, 10**6))
def test_implied_bounds_and_switches_hold(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-2, 4, (5, 6)) * (rng.random((5, 6)) < 0.4)
    matrix[:, :2] = rng.integers(-3, 2, (5, 2)) * (rng.random((5, 2)) < 0.5)
    side = np.where(rng.random(5) < 0.4, np.maximum(matrix[:, 0], 0), 0.0)
    lower, upper = np.append([0, 0], rng.choice([0.0, 0.0, -5.0], 4)), np.array([1, 1, 5, 5, 5, 5.0])
    row_lower, integer = np.where(rng.random(5) < 0.2, 0.0, -np.inf), np.arange(6) < 2
    program = Program(np.zeros(6), sparse.csr_array(1.0 * matrix), row_lower, side, lower, upper, integer)

    def most(cost, lower, upper):
        found = milp(-cost, constraints=LinearConstraint(matrix, row_lower, side), bounds=Bounds(lower, upper))
        return -found.fun if found.success else -np.inf

    low, high = implied_bounds(program)
    unit = np.eye(6)[rng.integers(6)]
    assert most(unit, lower, upper) <= high @ unit + 1e-7 and most(-unit, lower, upper) <= 1e-7 - low @ unit
    for value in (0, 1):
        for column, switch in zip(*switched_off(program, value).nonzero(), strict=True):
            bounds = [np.where(np.arange(6) == switch, value, own) for own in (lower, upper)]
            assert column == switch or max(most(sign * np.eye(6)[column], *bounds) for sign in (1, -1)) <= 1e-7


@given(st.sampled_from([EXPONENTIAL, 1.05, 1.5, 2.0, 7.0]), st.integers(0, 10**6))
def test_every_tangent_holds_on_the_cone(power, seed):
    rng, free, none = np.random.default_rng(seed), np.full(3, np.inf), np.zeros(0)
    terms = Terms(
        sparse.eye_array(3, format="csr"), np.zeros(3), np.array([power]), np.zeros(1, bool), np.zeros(1, int)
    )
    program = Program(np.zeros(3), sparse.csr_array((0, 3)), none, none, -free, free, np.zeros(3, bool))
    tangents = Tangents(terms, Bundle("", program, sparse.csr_array((0, 0)), np.zeros(0, int), np.zeros(3, int), 1))
    tangents.around(rng.normal(size=1) * 10.0 ** rng.integers(-4, 5))
    tangents.cut_off(rng.normal(size=3) * rng.integers(0, 2, 3), np.ones(1, bool), direction=False)
    rows = tangents.relaxation(patience=9).program
    b, c = rng.uniform(0.1, 3, 200), rng.normal(size=200)
    points = np.array([least_a(np.full(200, power), b, c), b, c])
    assert rows.rows >= 2 and (rows.matrix @ points >= -1e-12 * (abs(rows.matrix) @ np.abs(points))).all()


# The rows, the cost of v, and the optimum with a charge of 3 for y = 1.
SWITCHED = {
    "through a sum": (lambda y, v, w: [w <= 9 * y, v == 2 * w], lambda v: v**2 - 4 * v, -1),
    "on both sides": (lambda y, v, w: [v <= 9 * y, -v <= 9 * y], lambda v: v**2 + 2 * v, 0),
    "about a target": (lambda y, v, w: [v <= 9 * y, v >= 0], lambda v: (v - 1.5) ** 2, 2.25),
    "by a complement": (lambda y, v, w: [v <= 9 * (1 - y), v >= 0], lambda v: (v - 2) ** 2 + 1, 1),
    "exp": (lambda y, v, w: [v <= 9 * y, v >= 0], lambda v: pyo.exp(v) - 9 * v, 12 - 9 * np.log(9)),
    "log": (lambda y, v, w: [v <= 9 * y, v >= 0], lambda v: v - 2 * pyo.log(v + 0.5), 2 * np.log(2)),
}


@pytest.mark.parametrize("name", SWITCHED)
def test_the_perspective_keeps_the_optimum(name):
    rows, cost, optimum = SWITCHED[name]
    m = model([(0, 1), FREE, POSITIVE], lambda y, v, w: 3 * y + cost(v), rows, integer=[0])
    assert compile_model(m, convex=True).convex.perspectives == 1
    assert_optimal(m, solve(m, rel_gap=1e-6), optimum, rel=3e-6)


@pytest.mark.parametrize("rows", [lambda y, v: [v <= 9 * y], lambda y, v: [v <= 9 * y + 1, v >= 0]])
def test_no_perspective_where_the_variable_stays_free(rows):
    m = model([(0, 1), FREE], lambda y, v: y + v**2, rows, integer=[0])
    assert compile_model(m, convex=True).convex.perspectives == 0


def test_the_tangent_lp_keeps_its_basis_when_tangents_come_and_go(monkeypatch):
    def pivots():
        counted = []
        with mock.patch("pyomo_benders.backends.highs.simplex_work", lambda own, *_: counted.append(own) or 0.0):
            results = solve(families.sparse_portfolio(25, 4, 4), threads=1, iteration_limit=12)
        return sum(counted), results.problem.lower_bound

    warm = pivots()
    monkeypatch.setattr(BundleSolver, "follow", lambda *_: None)
    cold = pivots()
    assert warm[0] < 0.7 * cold[0] and warm[1] == pytest.approx(cold[1], rel=0.1)


def test_a_sparse_portfolio_is_the_best_of_all_choices():
    m = families.sparse_portfolio(7, 3, 2)
    results = solve(m)
    best = np.inf
    for pair in itertools.combinations(range(7), 2):
        values = []
        for share in (0.0, 0.5, 1.0):  # the cost is a parabola in the first asset's share
            m.weight.set_values(dict.fromkeys(m.weight, 0.0) | {pair[0]: share, pair[1]: 1 - share})
            m.exposure.set_values(dict.fromkeys(m.exposure, 0.0))
            m.exposure.set_values({f: -pyo.value(m.exposed[f].body) for f in m.exposure})
            values.append(pyo.value(m.total))
        parabola = np.polyfit([0.0, 0.5, 1.0], values, 2)
        best = min(best, np.polyval(parabola, np.clip(-parabola[1] / parabola[0] / 2, 0, 1)))
    assert results.problem.upper_bound == pytest.approx(best, rel=2e-4)
