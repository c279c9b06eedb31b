"""Identical subproblems are solved once, and the answer comes back for each of them."""

import io
from dataclasses import replace
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_benders as benders
from benchmarks.fuzzing.flows import dispatch
from benchmarks.fuzzing.judge import judge
from benchmarks.models import families
from pyomo_benders.problem.scenarios import Changes
from pyomo_benders.problem.sharing import as_scenarios
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.reductions.merging import merged
from tests.arrays import arrays, optimum
from tests.support import assert_optimal, ended, solve, whole_optimum

MERGED = "Identical subproblems are merged"


def trucks(demands, prices=None):
    m = pyo.ConcreteModel()
    m.trucks, m.day = pyo.Var(bounds=(0, 9)), pyo.Block(range(len(demands)))
    for k, day in m.day.items():
        day.hired, day.late = pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(0, None))
        day.deliver = pyo.Constraint(expr=25 * m.trucks + day.hired + day.late >= demands[k])
        day.cost = pyo.Expression(expr=9 * day.hired + (prices[k] if prices else 14) * day.late)
    weights = np.arange(1, len(demands) + 1)
    benders.scenarios(m.day, cost=lambda day: day.cost, probability=(weights / weights.sum()).tolist())
    m.total = pyo.Objective(expr=200 * m.trucks + benders.expectation(m.day))
    return m


def test_values_and_duals_are_those_of_each_scenario():
    ours, theirs, log = *(trucks([40, 300, 40, 230, 300, 300]) for _ in range(2)), io.StringIO()
    ours.dual, theirs.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(ours, tee=log)
    pyo.SolverFactory("highs").solve(theirs)
    assert_optimal(ours, results, pyo.value(theirs.total))
    assert f"{MERGED}: 3 of the 6" in log.getvalue() and results.solver.subproblems == 6
    for k in ours.day:
        assert ours.dual[ours.day[k].deliver] == pytest.approx(theirs.dual[theirs.day[k].deliver], abs=1e-6)


def test_costs_must_be_in_proportion():
    assert merged(arrays(trucks([40] * 4, [14, 14, 14, 14 + 1e-9])).subproblems).number.tolist() == [0, 0, 0, 1]


def test_scenarios_that_are_stored_once_are_merged_too():
    problem = arrays(trucks(list(range(40, 72))))
    scenarios = as_scenarios(problem.subproblems)
    repeated = replace(scenarios, row_lower=Changes(scenarios.row_lower.positions, scenarios.row_lower.values // 8 * 8))
    fewer = merged(repeated).subproblems
    assert len(fewer) == 4
    whole, small = (TwoStage(problem.master, own).extensive_form() for own in (repeated, fewer))
    assert optimum(small) == pytest.approx(optimum(whole))


def test_points_with_the_same_sites_become_one():
    problem = arrays(families.max_covering(8, 400, 9.0, 2))
    patterns = np.unique(problem.subproblems.technology.toarray(), axis=0)
    assert len(merged(problem.subproblems).subproblems) == len(patterns)


@pytest.mark.parametrize("first", [merged, lambda _: None])
def test_a_checkpoint_resumes_whether_or_not_its_subproblems_were_merged(first, tmp_path):
    m, path, log = families.max_covering(10, 200, 8.0, 3), tmp_path / "run.npz", io.StringIO()
    with mock.patch("pyomo_benders.search.solve.merged", first):
        assert ended(solve(m, checkpoint=path, iteration_limit=1)) == "maxIterations"
    assert_optimal(m, solve(m, checkpoint=path, tee=log), whole_optimum(m), rel=1e-4)
    assert "Resuming" in log.getvalue()


@pytest.mark.parametrize(("name", "aggregation"), [("benders", "multi"), ("benders_persistent", "auto")])
def test_a_checkpoint_of_merged_subproblems_resumes_in_a_solve_that_would_not_merge(name, aggregation, tmp_path):
    m, path, log = trucks([40, 300, 40, 230, 300, 300]), tmp_path / "run.npz", io.StringIO()
    solve(m, checkpoint=path, iteration_limit=1)
    results = pyo.SolverFactory(name).solve(m, checkpoint=path, aggregation=aggregation, tee=log)
    assert_optimal(m, results, whole_optimum(m))
    assert "Resuming" in log.getvalue()


@settings(max_examples=settings().max_examples // 2)
@given(seed=st.integers(0, 10**6))
def test_random_scenarios_that_repeat_or_nearly_do(seed):
    assert judge("dispatch", seed, None, fallback=False).fault == ""


def test_many_of_those_are_merged():
    assert sum(merged(arrays(dispatch(seed)).subproblems) is not None for seed in range(20)) >= 4
