"""Results, limits, options and out_of_sample."""

import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from tests.methods.robust import models
from tests.methods.robust.models import assert_solved, objective_of, optimum
from tests.support import BACK_ENDS, ended

SAMPLES, PAIRS = [(0, 0, 0, 0), (0, 0, 0, 0), (1, 0, 0, 0)], benders.ZeroOne(4, at_most=2)
BOTH = pytest.mark.parametrize("support", [PAIRS, list(PAIRS)], ids=["zero-one", "list"])


@pytest.fixture(scope="module")
def expected():
    return optimum(*models.plants(), SAMPLES, PAIRS, 0.3)


def solve(support=PAIRS, **options):
    m, recourse = models.plants()
    return m, recourse, benders.distributionally_robust(m, recourse, SAMPLES, support, 0.3, **options)


def test_the_worst_distribution_of_a_newsvendor():
    """Moving a tenth of the probability from 2 to 10 uses up the radius, and leaves 8 short at 4 each."""
    m, recourse = models.newsvendor()
    results = benders.distributionally_robust(m, recourse, [2], [0, 2, 5, 10], 0.8)
    assert m.order.value == pytest.approx(2) and objective_of(results) == pytest.approx(2 + 0.1 * 8 * 4)
    m.order.fix(4)
    results = benders.distributionally_robust(m, recourse, [2], [0, 2, 5, 10], 0.8)
    assert results.solver.worst_case == [(2, pytest.approx(0.9)), (10, pytest.approx(0.1))]


@BOTH
def test_results_and_log(support, expected, capsys, tmp_path):
    m, _, results = solve(support, tee=True)
    assert "Status: optimal" in capsys.readouterr().out
    assert [own.name for own in m.component_objects()] == ["size", "cost"]
    assert len(results.solver.history) == results.solver.iterations > 1
    assert all(own["lower_bound"] - 1e-6 <= expected <= own["upper_bound"] + 1e-6 for own in results.solver.history)
    results.write()
    results.write(filename=str(tmp_path / "results.json"), format="json")
    assert json.loads((tmp_path / "results.json").read_text())["Solver"][0]["Termination condition"] == "optimal"


def test_a_solution_can_be_loaded_later(expected):
    m, recourse, results = solve(load_solutions=False)
    assert m.size[0].value is None
    m.solutions.load_from(results)
    assert_solved(m, recourse, SAMPLES, 0.3, results, expected)


@pytest.mark.parametrize("options", BACK_ENDS[1:5])
def test_back_ends(options, expected):
    m, recourse, results = solve(method="benders", threads=1, **options)
    assert_solved(m, recourse, SAMPLES, 0.3, results, expected)


@BOTH
@pytest.mark.parametrize(
    ("options", "ending"),
    [
        ({"iteration_limit": 1}, "maxIterations"),
        ({"callback": lambda record: True}, "userInterrupt"),
        ({"time_limit": 0}, "maxTimeLimit"),
    ],
)
def test_limits_leave_true_bounds(support, options, ending, expected):
    m, recourse, results = solve(support, **options)
    assert ended(results) == ending
    assert results.problem.lower_bound < expected < results.problem.upper_bound
    if "time_limit" in options:
        assert m.size[0].value is None and results.solver.worst_case == []
    else:
        m.size.fix()
        assert optimum(m, recourse, SAMPLES, PAIRS, 0.3) <= results.problem.upper_bound + 1e-6 < math.inf


def test_a_warm_start_is_the_first_incumbent(expected):
    m, recourse, _ = solve()
    results = benders.distributionally_robust(m, recourse, SAMPLES, PAIRS, 0.3, warmstart=True, iteration_limit=1)
    assert results.problem.upper_bound == pytest.approx(expected)


@pytest.mark.parametrize("method", ["ccg", "benders", "lift_and_project"])
def test_an_infeasible_or_unbounded_first_stage_is_a_status(method):
    m, recourse = models.plants()
    m.free = pyo.Var()
    m.cost.expr += m.free
    assert ended(benders.distributionally_robust(m, recourse, SAMPLES, PAIRS, 0.3, method=method)) == "unbounded"
    m.impossible = pyo.Constraint(expr=m.size[0] + m.size[1] >= 21)
    assert ended(benders.distributionally_robust(m, recourse, SAMPLES, PAIRS, 0.3, method=method)) == "infeasible"
    assert m.size[0].value is None


def test_only_an_unseen_outcome_bounds_the_first_stage():
    m, _ = models.newsvendor()
    m.cost.expr = -m.order

    def recourse(b, xi):
        b.over = pyo.Var(bounds=(0, None))
        b.row = pyo.Constraint(expr=b.over >= xi * (b.model().order - 5000))
        return 20 * b.over

    assert_solved(m, recourse, [0], 0.1, benders.distributionally_robust(m, recourse, [0], [0, 1], 0.1), -5000)


@pytest.mark.parametrize(("sign", "label"), [(1, "upper bound"), (-1, "lower bound")])
def test_lift_and_project_is_never_optimal(sign, label, capsys):
    """Not even at the radius 0, where it is tight."""
    m, recourse = models.plants()
    m.cost.expr, m.cost.sense = sign * m.cost.expr, sign
    results = benders.distributionally_robust(m, recourse, SAMPLES, PAIRS, 0, method="lift_and_project", tee=True)
    assert (ended(results), results.solver.termination_message) == ("feasible", label)
    assert objective_of(results) == pytest.approx(optimum(m, recourse, SAMPLES, SAMPLES, 0))
    assert results.problem.upper_bound - results.problem.lower_bound == math.inf
    log = capsys.readouterr().out
    assert label in log and "optimal" not in log


@pytest.mark.parametrize("distance", ["l1", "l2"])
def test_a_support_of_one_point(distance):
    m, recourse = models.plants()
    results = benders.distributionally_robust(m, recourse, SAMPLES[:1], benders.ZeroOne(4, at_most=0), 1, distance)
    assert_solved(m, recourse, SAMPLES[:1], 1, results, optimum(m, recourse, SAMPLES[:1], SAMPLES[:1], 0))


def test_an_infinite_distance_forbids_a_move():
    def distance(a, b):
        return math.inf if b > a + 3 else abs(a - b)

    m, recourse = models.newsvendor()
    results = benders.distributionally_robust(m, recourse, [2], range(11), math.inf, distance)
    assert_solved(m, recourse, [2], math.inf, results, 5, distance)


def test_a_model_needs_no_objective_and_no_variables():
    results = benders.distributionally_robust(pyo.ConcreteModel(), lambda b, xi: xi**2, [1], [0, 1, 3], 1)
    assert ended(results) == "optimal" and objective_of(results) == pytest.approx(5)


@pytest.mark.parametrize("sign", [1, -1])
def test_out_of_sample(sign):
    m, recourse = models.newsvendor()
    m.cost.expr, m.cost.sense, m.order.value = sign * m.cost.expr, sign, 3
    demands = np.array([1, 4.5, 7, 4.5])
    costs, found = 3 + 4 * np.maximum(demands - 3, 0), benders.out_of_sample(m, recourse, demands)
    assert found.values == pytest.approx(sign * costs) and m.order.value == 3
    assert (found.mean, found.standard_error) == pytest.approx((sign * costs.mean(), costs.std(ddof=1) / 2))
    assert str(found) == f"{sign * 10} ± 3.3 over 4 samples"


def test_out_of_sample_gives_a_grids_own_points_and_counts_infeasibility_as_infinite():
    m, plain = models.newsvendor()

    def recourse(b, xi):
        cost = plain(b, xi.demand)
        b.short.setub(2)
        return cost

    arguments = m, recourse, [{"demand": 4}, 9], benders.Grid(demand=range(10))
    with pytest.raises(benders.ModelError, match="Variable order has no value"):
        benders.out_of_sample(*arguments)
    m.order.value = 3
    assert benders.out_of_sample(*arguments).values.tolist() == [7, math.inf]
    with pytest.raises(TimeoutError, match="time_limit"):
        benders.out_of_sample(*arguments, time_limit=0)
