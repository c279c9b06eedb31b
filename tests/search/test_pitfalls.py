"""Small models of the kinds that break Benders codes, under every back end, cut rule and search."""

import itertools
from functools import cache

import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from examples import facility_location
from tests.support import CONFIGURATIONS, assert_optimal, ended, objective, solve, two_stage, whole_optimum

pytestmark = pytest.mark.parametrize("options", CONFIGURATIONS)
either_domain = pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers], ids=str)
OPEN = (0, None)


@either_domain
def test_master_unbounded_before_it_has_cuts(options, domain):
    m = two_stage({"domain": domain}, [OPEN], lambda x, y: [y >= x - 1], lambda x, y: -x + 2 * y)
    assert_optimal(m, solve(m, **options), -1)


@either_domain
def test_recourse_earns_money(options, domain):
    m = two_stage({"domain": domain}, [OPEN], lambda x, y: [y <= x, x <= 1], lambda x, y: x - 2 * y)
    assert_optimal(m, solve(m, **options), -1)


@either_domain
def test_feasibility_cut_needs_the_bounds(options, domain):
    m = two_stage({"domain": domain}, [(1, None)] * 2, lambda x, y, z: [y + z <= x], lambda x, y, z: x)
    results = solve(m, **options)
    assert_optimal(m, results, 2)
    assert results.solver.feasibility_cuts >= 1


@either_domain
def test_infeasibility_that_presolve_would_find(options, domain):
    m = two_stage({"domain": domain}, [OPEN], lambda x, y: [y <= x, y >= 1], lambda x, y: x + y)
    assert_optimal(m, solve(m, **options), 2)


def birge_louveaux(master_constant=0, block_constant=0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], domain=pyo.NonNegativeReals)

    @m.Block(list(itertools.product([4, 6], [4, 8])))
    def demand(b, *d):
        b.y = pyo.Var([1, 2], bounds=lambda b, k: (0.8 * d[k - 1], d[k - 1]))
        b.first = pyo.Constraint(expr=3 * b.y[1] + 2 * b.y[2] <= m.x[1])
        b.second = pyo.Constraint(expr=2 * b.y[1] + 5 * b.y[2] <= m.x[2])

    benders.scenarios(m.demand, cost=lambda b: block_constant - 15 * b.y[1] - 12 * b.y[2])
    m.total = pyo.Objective(expr=master_constant + 3 * m.x[1] + 2 * m.x[2] + benders.expectation(m.demand))
    return m


def test_only_some_scenarios_infeasible(options):
    m = birge_louveaux()
    assert_optimal(m, solve(m, **options), 30.94)
    assert (m.x[1].value, m.x[2].value) == pytest.approx((27.2, 41.6))


def test_constants(options):
    m = birge_louveaux(3, 1e6)
    results = solve(m, **options)
    assert ended(results) == "optimal"
    for value in objective(m), results.problem.lower_bound, results.problem.upper_bound:
        assert value - 1_000_003 == pytest.approx(30.94, abs=1e-4)


def small_facility_location():
    return facility_location.build(facility_location.generate(5, 8, ratio=2))


@cache
def least_cost():
    return whole_optimum(small_facility_location())


@pytest.mark.parametrize("limit", [None, 1, 3])
def test_maximizing(options, limit):
    m, optimum = small_facility_location(), -least_cost()
    m.total.set_value(-m.total.expr)
    m.total.sense = pyo.maximize
    results = solve(m, iteration_limit=limit, rel_gap=1e-6, **options)
    assert results.problem.lower_bound - 1e-3 <= optimum <= results.problem.upper_bound + 1e-3
    if limit is None:
        assert_optimal(m, results, optimum)
    else:
        assert results.solver.iterations <= limit


@pytest.mark.parametrize("domain", [pyo.Binary, pyo.NonNegativeIntegers], ids=str)
def test_no_free_capacity_from_a_nearly_zero_integer(options, domain):
    needed = two_stage({"domain": domain}, [OPEN], lambda x, y: [y <= 1e6 * x, y >= 0.1], lambda x, y: 5 * x + y)
    assert_optimal(needed, solve(needed, **options), 5.1)
    optional = two_stage(
        {"domain": domain},
        [OPEN] * 2,
        lambda x, y, z: [y <= 1e6 * x, y + z >= 0.1],
        lambda x, y, z: 5 * x + 30 * z,
    )
    assert_optimal(optional, solve(optional, **options), 3)
    assert optional.x.value == 0


def test_master_without_rows(options):
    m = two_stage(
        {"domain": pyo.Binary},
        [OPEN] * 2,
        lambda x, y, z: [y <= x, z <= 1 - x],
        lambda x, y, z: y + z,
        pyo.maximize,
    )
    assert_optimal(m, solve(m, **options), 1)
    assert (m.y[0].value, m.y[1].value) == (m.x.value, 1 - m.x.value)


def test_expressions_parameters_fixed_variables_and_inactive_blocks(options):
    m = pyo.ConcreteModel()
    m.price = pyo.Param(mutable=True, initialize=2.0)
    m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 10))
    m.rate = pyo.Var(initialize=3.0)
    m.rate.fix()

    @m.Block([1, 2, 3])
    def site(b, k):
        b.y = pyo.Var(bounds=(0, None))
        b.need = pyo.Constraint(expr=m.rate * m.x + b.y >= 7 * k - m.price)
        b.cost = pyo.Expression(expr=m.price * b.y / 2 + m.rate)

    m.site[3].deactivate()
    m.operating = pyo.Expression(expr=m.site[1].cost + m.site[2].cost)
    m.total = pyo.Objective(expr=m.rate * m.x * 1.5 + m.operating)
    benders.subproblem(m.site)
    optima = []
    for m.price in (2.0, 5.0):
        optima.append(whole_optimum(m))
        assert_optimal(m, solve(m, **options), optima[-1])
    assert optima[0] != optima[1]
    assert m.site[3].y.value is None


@either_domain
def test_infeasible_and_unbounded_are_told_apart(options, domain):
    def status(rows, cost):
        return ended(solve(two_stage({"domain": domain}, [OPEN] * 2, rows, cost), **options))

    assert status(lambda x, y, z: [y + z <= x], lambda x, y, z: x - 2 * y) == "unbounded"
    assert status(lambda x, y, z: [y - z <= x], lambda x, y, z: x - y) == "unbounded"
    assert status(lambda x, y, z: [y + z <= -1 - x], lambda x, y, z: -x) == "infeasible"
    # A ray lowers the cost, but no point is feasible.
    assert status(lambda x, y, z: [y >= x, z + x <= -1], lambda x, y, z: -y) == "infeasible"


def test_integer_recourse_is_not_relaxed(options):
    m = two_stage({"domain": pyo.Binary}, [OPEN], lambda x, y: [2 * y >= 1 + x], lambda x, y: y)
    m.y[0].domain = pyo.Integers
    results = solve(m, **options)
    assert_optimal(m, results, 1)
    assert results.solver.subproblems == 1


def test_recourse_infeasible_but_not_its_relaxation(options):
    m = two_stage({"domain": pyo.Binary}, [OPEN], lambda x, y: [2 * y == x], lambda x, y: -x)
    m.y[0].domain = pyo.Integers
    assert_optimal(m, solve(m, **options), 0)
