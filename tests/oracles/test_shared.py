"""The scenario fast path against the extensive form."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from examples import farmer, newsvendor
from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.backends.highs import LiveHighs
from pyomo_benders.oracles.base import Infeasible, Query
from pyomo_benders.oracles.scenarios import known_duals, worker
from pyomo_benders.oracles.scenarios.oracle import ScenarioOracle
from pyomo_benders.problem.program import Program
from pyomo_benders.problem.scenarios import Changes, Scenarios
from pyomo_benders.problem.sharing import as_scenarios
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.search import cutting_planes
from pyomo_benders.search.settings import Observer, Settings
from pyomo_benders.search.solve import solve
from tests import support
from tests.arrays import HIGHS, arrays, optimum, recourse_cost


def random_scenarios(seed, count, integer=False):
    """Random sides, bounds and technology entries. Some have slack columns, so that recourse is complete."""
    rng = np.random.default_rng(seed)
    first, rows, columns = rng.integers(2, 6), rng.integers(1, 5), rng.integers(2, 7)
    matrix = rng.integers(-3, 4, (rows, columns)).astype(float)
    cost, upper = rng.integers(-3, 8, columns).astype(float), rng.choice([4.0, 9.0, 9.0, np.inf], columns)
    if rng.random() < 0.7:
        matrix = np.hstack([matrix, np.eye(rows), -np.eye(rows)])
        cost, upper = np.append(cost, np.full(2 * rows, 12.0)), np.append(upper, np.full(2 * rows, np.inf))
    kind, sides = rng.integers(0, 3, rows), rng.integers(-2, 3, (count, rows)).astype(float)
    row_lower, row_upper = np.where(kind == 1, -np.inf, 0.0), np.where(kind == 2, np.inf, 0.0)
    base = Program(cost, sparse.csr_array(matrix), row_lower, row_upper, 0 * cost, upper, cost > 99)
    technology = sparse.csr_array(rng.choice([-2.0, -1, 1, 2], (rows, first)))
    probability = rng.random(count) * (rng.random(count) < 0.9)
    changes = {
        "row_lower": Changes(np.flatnonzero(kind != 1), sides[:, kind != 1]),
        "row_upper": Changes(np.flatnonzero(kind != 2), sides[:, kind != 2]),
    }
    if rng.random() < 0.4:
        changes["upper"] = Changes(np.array([0]), rng.integers(0, 5, (count, 1)).astype(float))
    if rng.random() < 0.4:
        changes["technology_entries"] = Changes(np.array([0, 1]), rng.integers(-2, 3, (count, 2)).astype(float))
    top = rng.choice([5.0, 5.0, 5.0, 5.0 if integer else np.inf], first)
    none, zeros = np.zeros(0), np.zeros(first)
    master = Program(rng.normal(size=first), sparse.csr_array((0, first)), none, none, zeros, top, zeros < integer)
    return TwoStage(master, Scenarios(base, technology, probability / probability.sum(), **changes))


@given(seed=st.integers(0, 2**32), count=st.sampled_from([16, 40, 150]), integer=st.booleans())
def test_against_the_extensive_form(seed, count, integer):
    problem = random_scenarios(seed, count, integer)
    whole = problem.extensive_form()
    feasible = optimum(whole.costless()) < np.inf
    truth = optimum(whole) if feasible and optimum(whole.relaxed()) > -np.inf else None
    for options in ({"threads": 1}, {"threads": 2, "stabilization": "level"}):
        outcome = solve(problem, Settings(rel_gap=1e-6, **options), Clock(), Observer())
        if truth is None:
            assert outcome.status is (Status.UNBOUNDED if feasible else Status.INFEASIBLE)
        else:
            assert outcome.status is Status.OPTIMAL and whole.admits(outcome.values)
            assert [outcome.objective, whole.cost @ outcome.values] == pytest.approx([truth] * 2, rel=1e-5, abs=1e-5)


@given(seed=st.integers(0, 2**32))
def test_bunched_scenarios_have_their_true_costs(seed):
    """Many copies of a few scenarios, so that bunching pays."""
    few = random_scenarios(seed, 20)
    scenarios, point = few.subproblems, np.random.default_rng(seed).random(few.master.columns)
    truth = recourse_cost(few, point)
    if truth == -np.inf or optimum(scenarios.base.directions()) < 0:
        return
    tiled = {
        name: Changes(c.positions, np.tile(c.values, (500, 1)))
        for name, c in vars(scenarios).items()
        if isinstance(c, Changes) and c
    }
    many = replace(scenarios, probability=np.tile(scenarios.probability, 500) / 500, **tiled)
    recourse = ScenarioOracle(TwoStage(few.master, many), many, np.arange(10_000) // 2500, HIGHS, Clock(), 1)
    for _ in range(2):
        found = recourse.evaluate(Query(point))
        if truth == np.inf:
            assert isinstance(found, Infeasible) and found.cuts.at(point).max() > 0
        else:
            assert [found.costs.sum(), found.cuts.at(point).sum()] == pytest.approx([truth] * 2, abs=1e-6)
            assert many.admit(point, found.values()) and recourse._workers[0]._bases


def test_pyomo_blocks_are_recognized_as_scenarios_of_one_lp():
    weather = {k: 0.7 + k / 50 for k in range(30)}
    found = as_scenarios(arrays(farmer.build(weather)).subproblems)
    assert (len(found), found.base.rows, len(found.technology_entries.positions)) == (30, 3, 3)
    m = farmer.build(weather)
    support.assert_optimal(m, support.solve(m), support.whole_optimum(m))
    m.profit.expr += m.year[4].dumped
    assert as_scenarios(arrays(m).subproblems) is None


def test_most_evaluations_end_early(monkeypatch):
    real, solves = LiveHighs.solve, []
    monkeypatch.setattr("pyomo_benders.oracles.scenarios.worker._TINY", 0)
    monkeypatch.setattr("pyomo_benders.oracles.scenarios.worker._CREDIT_SHARE", 0)
    monkeypatch.setattr(LiveHighs, "solve", lambda *arguments: solves.append(1) or real(*arguments))
    results = support.solve(newsvendor.build(400))
    assert support.ended(results) == "optimal"
    assert len(solves) < 400 * results.solver.iterations / 3


def test_groups_merge_when_the_master_grows(monkeypatch):
    monkeypatch.setattr(cutting_planes, "_BUDGET", 500)
    m = newsvendor.build(100)
    outcome = solve(arrays(m), Settings(maximize=True), Clock(), Observer())
    assert outcome.groups.max() < 10
    assert outcome.objective == pytest.approx(support.whole_optimum(m), rel=2e-6)


@given(seed=st.integers(0, 2**32))
def test_a_scenario_keeps_its_own_duals_when_few_are_shared(seed):
    """After the oracle has been elsewhere, it proves the cost at an earlier point without a solve."""
    problem, rng = random_scenarios(seed, 150), np.random.default_rng(seed)
    points = rng.random((3, problem.master.columns))
    costs = [recourse_cost(problem, point) for point in points]
    if not np.isfinite(costs).all():
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(known_duals, "_PAIRS", 0)
        patch.setattr(known_duals, "_FEWEST_DUALS", 1)
        patch.setattr(worker, "_TINY", 0)
        oracle = ScenarioOracle(
            problem, problem.subproblems, np.arange(150) // 50, HIGHS, Clock(), threads=1 + seed % 2
        )
        assert [oracle.evaluate(Query(point)).costs.sum() for point in points] == pytest.approx(costs, abs=1e-6)
        patch.setattr(worker.ScenarioWorker, "solve", None)
        again = oracle.evaluate(Query(points[0], cutoff=costs[0] - 1e-6))
        oracle.close()
    assert again.cuts.at(points[0]).sum() == pytest.approx(costs[0], abs=1e-6)
