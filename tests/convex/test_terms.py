"""Which nonlinear terms are solved, to optima that are known in closed form, and which are refused."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.environ import exp, log, sqrt

import pyomo_benders as benders
from tests.convex.models import FREE, POSITIVE, model
from tests.support import assert_optimal, ended, solve


def case(optimum, *arguments, **keywords):
    return lambda **more: (model(*arguments, **keywords | more), optimum)


SOLVED = {
    "free squares": case(-3, [FREE] * 2, lambda x, v: x**2 - 2 * x + (v - x) ** 2 + 2 * v * v - 4 * v),
    "cross term": case(-1, [FREE] * 2, lambda x, v: x * x + v * v - x * v - x - v),
    "singular": case(-1, [(0, 1), FREE], lambda x, v: x**2 - 2 * x * v + v**2 - x),
    "concave maximized": case(7, [FREE] * 2, lambda x, v: 7 - (x - 3) ** 2 - (v - x) ** 2, sense=pyo.maximize),
    "disc": case(-5, [FREE] * 2, lambda x, v: 3 * x + 4 * v, lambda x, v: [x**2 + v**2 <= 1]),
    "disc turned round": case(-5, [FREE] * 2, lambda x, v: 3 * x + 4 * v, lambda x, v: [1 - x**2 >= v * v]),
    "ranged disc": case(-5, [(-2, 2)] * 2, lambda x, v: 3 * x + 4 * v, lambda x, v: [(0, x**2 + v**2, 1)]),
    "cone": case(5, [(3, 9), (4, 9), POSITIVE], lambda x, v, t: t, lambda x, v, t: [x**2 + v**2 <= t**2]),
    "cone signed by a row": case(
        5, [(3, 9), (4, 9), FREE], lambda x, v, t: t, lambda x, v, t: [x**2 + v**2 <= t * t, t >= 0]
    ),
    "cone on the negative side": case(
        5, [(3, 9), (4, 9), (None, 0)], lambda x, v, t: -t, lambda x, v, t: [x**2 + v**2 <= t**2]
    ),
    "cone signed by a difference": case(
        8, [(3, 9), (4, 9), FREE], lambda x, v, t: t, lambda x, v, t: [x**2 + v**2 <= (t - x) ** 2, t >= x]
    ),
    "norm": case(5, [(3, 9), (4, 9), FREE], lambda x, v, t: t, lambda x, v, t: [sqrt(x**2 + v**2) <= t]),
    "norm at its apex": case(0, [FREE] * 2, lambda x, v: sqrt((x - 1) ** 2 + (v - 2) ** 2) + (x + v - 3) / 2),
    "rotated": case(12, [POSITIVE, POSITIVE, (3, 9)], lambda y, z, v: 4 * y + z, lambda y, z, v: [v**2 <= z * y]),
    "rotated multiplied out": case(
        8, [POSITIVE, POSITIVE, (3, 9)], lambda y, z, v: 4 * y + z, lambda y, z, v: [v * v - z * y - z <= 0]
    ),
    "hyperbola": case(4, [POSITIVE, FREE], lambda x, v: x + v, lambda x, v: [x * v >= 4]),
    "quotient": case(12, [POSITIVE, (3, 9)], lambda y, v: 4 * y + v**2 / y),
    "geometric mean": case(
        2, [POSITIVE] * 2, lambda x, v: sqrt(x * v), lambda x, v: [x + 4 * v <= 8], sense=pyo.maximize
    ),
    "abs": case(1, [FREE] * 2, lambda x, v: abs(x - 1) + abs(v - 2) + 3 * abs(x - v)),
    "exp": case(2, [FREE] * 2, lambda x, v: exp(x) + 2 ** (v - x) - v * math.log(2) + x * (math.log(2) - 1)),
    "steep exp": case(1, [(-100, 100), FREE], lambda x, v: exp(v) - x, lambda x, v: [v >= x]),
    "log": case(
        2 * math.log(2), [POSITIVE] * 2, lambda x, v: log(x) + log(v), lambda x, v: [x + v <= 4], sense=pyo.maximize
    ),
    "log of a free master": case(1, [POSITIVE, POSITIVE], lambda x, v: x - log(v), lambda x, v: [v <= x]),
    "root": case(-1, [POSITIVE] * 2, lambda x, v: x - 2 * sqrt(v), lambda x, v: [v <= x]),
    "inverse": case(4, [POSITIVE] * 2, lambda x, v: x + 4 / v, lambda x, v: [v <= x]),
    "inverse in the master": case(4, [(0, 9), (0, 1)], lambda x, v: x + 4 / x + v),
    "powers": case(-5.5, [POSITIVE] * 3, lambda x, v, w: x**3 - 3 * x + v**1.5 - 1.5 * v + w**4 - 4 * w),
    "entropy": case(-math.log(2), [(0, 1)] * 2, lambda x, v: x * log(x) + v * log(v), lambda x, v: [x + v == 1]),
    "log sum exp": case(math.log(2), [FREE] * 2, lambda x, v: log(exp(x) + exp(v)), lambda x, v: [x + v >= 0]),
    "softplus": case(
        2 * math.log(2),
        [FREE] * 2,
        lambda x, v: log(1 + exp(x)) + log(1 + exp(-v)) + (x - v) ** 2,
        lambda x, v: [x >= v],
    ),
    "power at the edge of its domain": case(3, [FREE, (0, 4)], lambda x, v: x**2 + (3 * v - 1) ** 1.5 + 9 * v),
    "cone with small factors": case(
        5,
        [(3e4, 9e4), (4, 9), POSITIVE],
        lambda x, v, t: t / 1e5,
        lambda x, v, t: [(x / 1e4) ** 2 + v**2 <= (t / 1e5) ** 2],
    ),
    "queue": case(2, [(0, 2)] * 2, lambda x, v: x / (2 - x) + v / (2 - v), lambda x, v: [x + v == 2]),
    "travel time": case(4, [POSITIVE] * 2, lambda x, v: sum(u * (1 + u**4) for u in (x, v)), lambda x, v: [x + v == 2]),
    "nested": case(1, [FREE] * 2, lambda x, v: exp((x - 1) ** 2 + (v - x) ** 2)),
    "integer master": case(0.08, [FREE] * 2, lambda x, v: (x - v) ** 2 + (v - 2.4) ** 2, integer=[0]),
    "integer recourse": case(0.08, [FREE] * 2, lambda x, v: (x - v) ** 2 + (x - 2.4) ** 2, integer=[1]),
    "large values": case(2e12, [(0, 1e7), FREE], lambda x, v: x**2 + v**2, lambda x, v: [x + v >= 2e6]),
    "small values": case(2, [(0, 1), FREE], lambda x, v: 1e8 * (x**2 + v**2), lambda x, v: [x + v >= 2e-4]),
    "large disc": case(-5e5, [FREE] * 2, lambda x, v: 3 * x + 4 * v, lambda x, v: [x**2 + v**2 <= 1e10]),
    "small disc": case(-5, [FREE] * 2, lambda x, v: 3e3 * x + 4e3 * v, lambda x, v: [1e6 * (x**2 + v**2) <= 1]),
    "far from the origin": case(
        0.5, [FREE] * 2, lambda x, v: (x - 1e6) ** 2 + (v - 1e6) ** 2, lambda x, v: [x + v >= 2e6 + 1]
    ),
}


@pytest.mark.parametrize("name", SOLVED)
def test_known_optima(name):
    m, optimum = SOLVED[name](master=0)
    assert_optimal(m, solve(m, rel_gap=1e-6), optimum, rel=3e-6)


@pytest.mark.parametrize(
    "name",
    [
        "free squares",
        "disc",
        "steep exp",
        "log of a free master",
        "inverse in the master",
        "abs",
        "integer recourse",
        "softplus",
    ],
)
def test_known_optima_with_a_master(name):
    m, optimum = SOLVED[name](master=1)
    assert_optimal(m, solve(m, rel_gap=1e-6), optimum, rel=3e-6)


@pytest.mark.parametrize(("cost", "optimum"), [(lambda u: 1 / u, 2e-9), (lambda u: -log(u), -2 * math.log(1e9))])
def test_a_slope_below_the_tolerances_leaves_true_bounds(cost, optimum):
    m = model([POSITIVE] * 2, lambda x, v: cost(x) + cost(v), lambda x, v: [x + v <= 2e9], master=0)
    problem = solve(m).problem
    assert problem.lower_bound - 1e-6 * abs(optimum) <= optimum <= problem.upper_bound + 1e-6 * abs(optimum)


CLOSED = {
    "rotated": lambda y, v, z: [v**2 <= z * y],
    "with a second square": lambda y, v, z: [v**2 + (v / 2) ** 2 <= z * y],
    "big M": lambda y, v, z: [v**2 <= 100 * y],
    "big M on a sum": lambda y, v, z: [v**2 + z**2 <= 100 * y],
    "cone": lambda y, v, z: [v**2 + z**2 <= 100 * y**2],
}


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("name", CLOSED)
def test_a_closed_cone_leaves_exactly_nothing(name, bounded):
    """A tolerance of 1e-8 on the row would earn 0.1."""
    bounds = [(0, 1), (-10, 10) if bounded else FREE, (0, 100) if bounded else POSITIVE]
    m = model(bounds, lambda y, v, z: 1e6 * y - 1000 * v + z, CLOSED[name], integer=[0])
    assert_optimal(m, solve(m), 0)
    assert m.v[0].value == m.v[1].value == 0


def test_a_continuous_master_leaves_a_boundary_of_infinite_slope():
    m = model([(0, 1), FREE, (0, 1)], lambda y, v, z: 10 * y - v, CLOSED["rotated"])
    assert_optimal(m, solve(m), -0.025, rel=1e-5)


def test_a_continuous_master_rests_on_the_boundary():
    m = model([(0, 1), FREE, POSITIVE], lambda y, v, z: 1 + y - v + z, CLOSED["rotated"])
    assert_optimal(m, solve(m), 1)
    assert m.v[0].value == m.v[1].value == 0


ENDS = {
    "infeasible": [
        lambda: model([FREE] * 2, lambda x, v: x, lambda x, v: [x**2 + v**2 <= 1, x + v >= 1.5]),
        lambda: model([(0, 3), FREE], lambda x, v: v, lambda x, v: [(x - 1.5) ** 2 + v**2 <= 0.2], integer=[0]),
        lambda: model([FREE] * 2, lambda x, v: x, lambda x, v: [v**2 + 1 <= 0], master=0),
        lambda: model([(0, 0), (1, 2), POSITIVE], lambda y, v, z: z, CLOSED["rotated"], integer=[0]),
    ],
    "unbounded": [
        lambda: model([FREE] * 2, lambda x, v: (x - v) ** 2 - x),
        lambda: model([(0, 1), FREE, FREE], lambda x, v, w: (w - v) ** 2 - w + x),
        lambda: model([FREE, FREE, POSITIVE], lambda x, v, t: t - x - v, lambda x, v, t: [x**2 + v**2 <= t**2]),
        lambda: model([FREE, FREE], lambda x, v: exp(v) + x, lambda x, v: [v <= x], master=0),
    ],
    # The cost falls without end, but along no ray.
    "minStepLength": [
        lambda: model([(1, None), (0, 1)], lambda x, v: v - log(x)),
        lambda: model([(0, 1), (1, None)], lambda x, v: x - log(v)),
        lambda: model([POSITIVE, FREE], lambda x, v: -v, lambda x, v: [v**2 <= x]),
    ],
}


@pytest.mark.parametrize(("status", "number"), [(status, k) for status in ENDS for k in range(len(ENDS[status]))])
def test_no_optimum(status, number):
    assert ended(solve(ENDS[status][number]())) == status


BOX = [(-2, 3), (0.5, 4), (0, 5)]
NONCONVEX = {
    "product": lambda x, v, t: x * v <= t,
    "indefinite": lambda x, v, t: x**2 + v**2 - 2.001 * x * v <= t,
    "outside a disc": lambda x, v, t: x**2 + v**2 >= 1,
    "equation": lambda x, v, t: t == x**2,
    "ring": lambda x, v, t: (1, x**2 + v**2, 4),
    "double cone": lambda x, v, t: v**2 <= x**2,
    "rotated without a sign": lambda x, v, t: v**2 <= x * t,
    "odd power": lambda x, v, t: x**3 <= t,
    "pole": lambda x, v, t: 1 / x <= t,
    "even pole": lambda x, v, t: x**-2 <= t,
    "log": lambda x, v, t: log(v) <= t,
    "exp": lambda x, v, t: exp(x) >= t,
    "root": lambda x, v, t: sqrt(v) <= t,
    "sine": lambda x, v, t: pyo.sin(x) <= t,
    "wells": lambda x, v, t: (x**2 - 1) ** 2 <= t,
    "bell": lambda x, v, t: exp(-(x**2)) <= t,
    "quotient": lambda x, v, t: t / v <= 1,
    "beside a convex term": lambda x, v, t: exp(v) - x**2 <= t,
}


@pytest.mark.parametrize("name", NONCONVEX)
def test_nonconvex_rows_are_refused_whatever_is_assumed(name):
    m = model(BOX, lambda x, v, t: t, lambda *v: [NONCONVEX[name](*v)])
    with pytest.raises(benders.ModelError, match=r"Constraint rows\[1\] has a nonlinear term .*nonconvex.*v\["):
        solve(m, assume_convex=True)


def test_the_term_is_named_among_convex_ones():
    m = model(BOX, lambda x, v, t: -(x**2) + log(v) + 2 * t**2, sense=pyo.maximize)
    with pytest.raises(benders.ModelError, match=r"Objective total .* nonconvex: 2(\.0)?\*v\[2\]\*\*2\. "):
        solve(m)


UNVERIFIED = {
    "sine on an arc": case(-1, [(0, 3), (0, 3)], lambda x, v: (x - v) ** 2 - pyo.sin(v)),
    "convex only as a sum": case(1, [(0, 1), (-1, 1)], lambda x, v: exp(v) - v - v**2 / 10 + x),
    "Cobb-Douglas": case(
        1.0, [POSITIVE] * 2, lambda x, v: x**0.3 * v**0.5, lambda x, v: [3 * x + 5 * v <= 8], sense=pyo.maximize
    ),
    "without bounds": case(2, [FREE] * 2, lambda x, v: sqrt(1 + v**4) + sqrt(1 + (x - v - 3) ** 4)),
    "in a row": case(-1, [(0, 1), (1, 9)], lambda x, v: x - v, lambda x, v: [v**v <= 1 + x / 2]),
    "relative entropy": case(0, [(1, 2), (0, 9)], lambda x, v: v * log(v / x) - v + x + (x - 1.5) ** 2),
}


@pytest.mark.parametrize("name", UNVERIFIED)
def test_unverified_terms_need_the_assumption(name):
    m, optimum = UNVERIFIED[name](master=int(name == "in a row"))
    with pytest.raises(benders.ModelError, match="cannot be verified.*assume_convex=True"):
        solve(m)
    assert_optimal(m, solve(m, assume_convex=True), optimum, rel=3e-6)


def test_assumed_terms_that_share_only_the_master_stay_apart():
    """For each a, the best v makes a·x^0.3·√v − v into a²·x^0.6 / 4."""
    m = model(
        [(0, 9)] * 3, lambda x, v, w: 2 * x**0.3 * sqrt(v) + 4 * x**0.3 * sqrt(w) - v - w - 3 * x, sense=pyo.maximize
    )
    results = solve(m, assume_convex=True, rel_gap=1e-5)
    assert_optimal(m, results, 2, rel=1e-5)
    assert results.solver.subproblems == 2


@pytest.mark.parametrize("term", [pyo.floor, lambda x: pyo.Expr_if(x >= 1, x**2, x)])
def test_a_term_without_a_derivative_is_named(term):
    with pytest.raises(benders.ModelError, match=r"Objective total .* no derivative .*v\[0\]"):
        solve(model(BOX, lambda x, v, t: term(x) + v), assume_convex=True)


def test_parameters_fixed_variables_and_named_expressions():
    m = model([(0, 5), FREE, FREE], lambda *_: 0)
    m.weight = pyo.Param(mutable=True, initialize=2)
    m.miss = pyo.Expression(expr=m.v[1] - m.v[2])
    m.total.set_value(m.weight * m.v[2] * m.miss**2 + exp(m.v[2]) * 0 + (m.v[0] - m.v[1]) ** 2 + m.v[0] * m.v[2] ** 2)
    m.v[2].fix(1)
    assert_optimal(m, solve(m), 0.625)
    m.weight = -1
    with pytest.raises(benders.ModelError, match="nonconvex"):
        solve(m)
    m.weight = math.nan
    with pytest.raises(benders.ModelError, match="Objective total.*(NaN|nan)"):
        solve(m)


@pytest.mark.parametrize("rank", [3, 6])
def test_a_covariance_matrix_of_any_rank_and_scale(rank):
    rng = np.random.default_rng(rank)
    units = 10.0 ** rng.integers(-2, 3, 6)
    factor = rng.normal(size=(rank, 6)) * units
    covariance, target = factor.T @ factor, rng.normal(size=6) / units

    def cost(*v):
        pull = (2 * covariance @ target).tolist()
        return sum(float(covariance[i, j]) * v[i] * v[j] for i in range(6) for j in range(6)) - np.dot(pull, v)

    m = model([(-10 / unit, 10 / unit) for unit in units], cost, master=0)
    assert_optimal(m, solve(m), -target @ covariance @ target, rel=3e-6)
