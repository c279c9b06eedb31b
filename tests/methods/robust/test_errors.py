"""Bad input gets an error that names the cause, and the model stays as it was."""

import gc
import io
import math
import re

import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from tests.methods.robust import models

PAIRS = benders.ZeroOne(4, at_most=2)
NONE_OUT = [(0, 0, 0, 0)]


def printed(m):
    text = io.StringIO()
    m.pprint(text)
    return text.getvalue()


def refused(message, m, *arguments, kind=benders.ModelError, **options):
    before = printed(m)
    with pytest.raises(kind, match=re.escape(message)):
        benders.distributionally_robust(m, *arguments, **options)
    assert printed(m) == before


@pytest.mark.parametrize("radius", [-0.1, math.nan, "1", None, True])
def test_radius(radius):
    refused("radius is", *models.newsvendor(), [1], [1, 2], radius)


@pytest.mark.parametrize(
    ("samples", "support", "message"),
    [
        ([1, 3], [1, 2], "Sample 1, 3, is outside the support"),
        ([(1, 5)], benders.Grid([1, 2], [3, 4]), "Sample 0, (1, 5), is outside"),
        ([(1,)], benders.Grid([1, 2], [3, 4]), "Sample 0, (1,), is outside"),
        ([(1, 1, 1, 0)], PAIRS, "outside the support. A point of ZeroOne(4, at_most=2) has 4"),
        ([(0, 0.5, 0, 0)], PAIRS, "outside the support"),
        ([(0, 0)], PAIRS, "outside the support"),
        ([], [1, 2], "samples is empty"),
        ([1], [], "support is empty"),
    ],
)
def test_samples_and_support(samples, support, message):
    refused(message, *models.newsvendor(), samples, support, 0.1)


@pytest.mark.parametrize("support", [PAIRS, list(PAIRS)], ids=["zero-one", "list"])
@pytest.mark.parametrize(
    ("distance", "message"),
    [
        ("l3", "distance cannot be 'l3'"),
        (2, "distance cannot be 2"),
        (lambda a, b: -models.l1(a, b), "must be a number that is not negative"),
        (lambda a, b: math.nan, "must be a number that is not negative"),
        (lambda a, b: None, "is None"),
        (lambda a, b: 1, "to itself is 1"),
        (lambda a: 0, "raised TypeError"),
    ],
)
def test_distance(distance, message, support):
    refused(message, *models.plants(), NONE_OUT, support, 0.1, distance)


@pytest.mark.parametrize("support", [["dry", "wet"], [(1, 2), (1,)], [{"a": 1}, {"b": 1}], [1, math.inf]], ids=str)
def test_a_norm_needs_numbers_in_the_same_places(support):
    refused("pass distance=function", *models.newsvendor(), support[:1], support, 0.1)


def test_zero_one_needs_a_distance_that_a_mixed_integer_problem_can_hold():
    arguments = *models.plants(), NONE_OUT, PAIRS, 0.1
    refused("fits neither", *arguments, lambda a, b: models.l1(a, b) + b[0] * b[1])
    refused("is infinite", *arguments, lambda a, b: math.inf if b[0] else models.l1(a, b))


def with_extra(n, extra):
    m, plain = models.plants(n)
    return m, lambda b, xi: plain(b, xi) + extra(b, xi)


def row(b, expression):
    b.extra = pyo.Constraint(expr=expression)
    return 0


@pytest.mark.parametrize(
    ("support", "extra", "message"),
    [
        (benders.ZeroOne(4), lambda b, xi: xi[0] * xi[1], "the cost differs"),
        (benders.ZeroOne(4), lambda b, xi: row(b, b.short >= max(xi)), "extra differs"),
        (benders.ZeroOne(4), lambda b, xi: row(b, b.short >= 1) if xi[2] else 0, "other variables, constraints"),
        (benders.ZeroOne(5), lambda b, xi: 5 * (xi == (1, 0, 1, 0, 0)), "at (1, 0, 1, 0, 0), the cost differs"),
        (benders.ZeroOne(30), lambda b, xi: 5 * (sum(xi) == 3), "the cost differs"),
        (benders.ZeroOne(30, at_most=4), lambda b, xi: math.prod(xi[3:7]), "multiplies components of ξ"),
        (benders.ZeroOne(30, at_most=4), lambda b, xi: 5 * all(xi[3:7]), "cannot be shown to be affine"),
    ],
)
def test_recourse_that_is_not_affine(support, extra, message):
    refused(message, *with_extra(support.n, extra), [(0,) * support.n], support, 0.1)


def test_zero_one_needs_continuous_recourse():
    def extra(b, xi):
        b.crew = pyo.Var(domain=pyo.Binary)
        return b.crew

    refused("crew is integer", *with_extra(4, extra), NONE_OUT, PAIRS, 0.1)


@pytest.mark.parametrize(
    ("support", "method"),
    [(list(PAIRS), "ccg"), (list(PAIRS), "benders"), (PAIRS, "ccg"), (PAIRS, "benders"), (PAIRS, "lift_and_project")],
    ids=["list-ccg", "list-benders", "ccg", "benders", "lifted"],
)
def test_recourse_that_no_decision_makes_feasible(support, method):
    m, recourse = with_extra(4, lambda b, xi: row(b, b.make[0] + b.make[1] >= 1))
    refused(
        "infeasible for ξ = (1, 1, 0, 0), whatever the first stage", m, recourse, NONE_OUT, support, 0.1, method=method
    )


def test_outcomes_that_no_decision_serves_together():
    m, _ = models.newsvendor()
    refused("no decision serves ξ = 2", m, lambda b, xi: row(b, m.order == xi), [1], [1, 2], 0.1)


@pytest.mark.parametrize("support", [[(0,), (1,)], benders.ZeroOne(1)], ids=str)
def test_unbounded_recourse(support):
    def recourse(b, xi):
        b.y = pyo.Var(bounds=(0, None))
        return -b.y

    refused("The recourse for ξ = (0,) is unbounded", models.newsvendor()[0], recourse, [(0,)], support, 0.1)


def test_mistakes_in_the_recourse_function():
    m, plain = models.newsvendor()
    m.rows, other = pyo.ConstraintList(), models.newsvendor()[0]
    m.rows.add(m.order <= 9)

    def on_the_model(b, xi):
        m.extra = pyo.Var()
        return m.extra

    def in_the_models_list(b, xi):
        m.rows.add(m.order >= xi)
        return 0

    for recourse, message in (
        (lambda b, xi: None, "It must end with `return cost`"),
        (lambda b, xi: plain(b, xi) >= 0, "It must end with `return cost`"),
        (lambda b, xi: [plain(b, xi), 1], "not one cost"),
        (on_the_model, "recourse added extra to the model"),
        (in_the_models_list, "recourse added a row of rows to the model"),
        (lambda b, xi: other.order, "recourse uses order, which is neither in its block nor in the model"),
        (lambda b, xi: plain(b, xi) + pyo.exp(b.short), "no second-order cone"),
        (lambda b, xi: plain(b, xi) - b.short**2, "In the recourse for ξ = 1"),
    ):
        refused(message, m, recourse, [1], [1, 2], 0.1)
    refused("recourse must be a function", m, 3, [1], [1, 2], 0.1, kind=TypeError)
    refused("division by zero", m, lambda b, xi: plain(b, 1 / (xi - 2)), [1], [1, 2], 0.1, kind=ZeroDivisionError)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "cgg"}, "ccg"),
        ({"level": 2}, "0 or 1"),
        ({"reformulaton": "penalty"}, "reformulation"),
        ({"cuts": "l1"}, "It belongs to the benders solver"),
        ({"penalty": 0}, "a number > 0"),
        ({"dual_bounds": 1, "penalty": 1}, "but not both"),
        ({"dual_bounds": {"met": 1}}, "dual_bounds has none for up[0]"),
        ({"verify": False}, "takes dual_bounds on trust"),
    ],
    ids=str,
)
def test_options(options, message):
    refused(message, *models.plants(), NONE_OUT, PAIRS, 0.1, kind=ValueError, **options)


def test_names_outlive_a_garbage_collection():
    m, recourse = with_extra(2, lambda b, xi: 0 * gc.collect())
    refused("has none for up[0],", m, recourse, [(0, 0)], benders.ZeroOne(2), 0.1, dual_bounds={"met": 1})


def test_lift_and_project_needs_zero_one():
    refused("needs a benders.ZeroOne", *models.newsvendor(), [1], [1, 2], 1, kind=ValueError, method="lift_and_project")
