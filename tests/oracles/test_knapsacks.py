"""LPs of one-row blocks, against SciPy on the same LP."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from examples import facility_location, hub_location, p_hub_median
from pyomo_benders.backends.base import Request, Verdict
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.proof import proved
from pyomo_benders.oracles.base import Infeasible, Query
from pyomo_benders.oracles.lp import knapsacks
from pyomo_benders.oracles.lp.knapsacks import KnapsackLp, block_rows
from pyomo_benders.oracles.lp.oracle import LinearOracle, are_knapsacks
from pyomo_benders.oracles.lp.sifting import Sides
from pyomo_benders.problem.program import Program, scale_rows
from tests.arrays import HIGHS, arrays, optimum, recourse_cost
from tests.support import assert_optimal, solve, whole_optimum


def random_lp(rng, blocks, ties):
    """Ragged blocks with equalities, ranges and upper sides, turned and scaled; ties of every kind; loose columns."""
    block = np.repeat(np.arange(blocks), rng.integers(2, 7, blocks))
    columns = len(block) + ties
    own = sparse.csr_array((rng.uniform(0.5, 2, len(block)), (block, np.arange(len(block)))), shape=(blocks, columns))
    upper = rng.uniform(0.2, 1, blocks)
    lower = upper - rng.choice([0, 0.1, np.inf], blocks)
    tied = np.zeros((ties, columns))
    for _ in range(2 if ties else 0):
        tied[rng.integers(0, ties, columns), np.arange(columns)] = rng.choice([1, 2, 3, -1], columns)
    matrix = sparse.vstack([own, sparse.csr_array(tied)], format="csr")
    middle = tied @ np.append((upper / own.sum(axis=1))[block], np.zeros(ties))
    lower = np.append(lower, middle - rng.choice([0, 1, np.inf], ties))
    upper = np.append(upper, middle + rng.choice([0, 1, np.inf], ties))
    factor = rng.choice([-100, -1, 0.01, 1], blocks + ties)
    sides = np.sort([factor * lower, factor * upper], axis=0)
    cost = np.append(rng.integers(-5, 20, len(block)), rng.integers(1, 50, ties)).astype(float)
    zeros = np.zeros(columns)
    return Program(cost, scale_rows(matrix, factor), *sides, zeros, zeros + np.inf, zeros > 0)


@given(st.integers(0, 2**32), st.integers(0, 4), st.sampled_from([1, 100]))
def test_values_and_duals_prove_the_optimum(seed, ties, exchanges):
    rng = np.random.default_rng(seed)
    program = random_lp(rng, 30, ties)
    lp = KnapsackLp(HIGHS, program, np.arange(30), plain=lambda: pytest.fail("the exchanges gave up"))
    for _ in range(3):
        upper = rng.choice([0, 0.3, 1, np.inf], program.columns, p=[0.02, 0.1, 0.48, 0.4])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(knapsacks, "_EXCHANGES", exchanges)
            patch.setattr(knapsacks, "_ROUNDS", 50)
            answer = lp.solve(Sides(program.row_lower, program.row_upper, program.lower, upper), Request(Clock()))
        now = replace(program, upper=upper)
        expected = optimum(now)
        if expected == np.inf:
            assert answer.verdict is Verdict.NO_OPTIMUM
        else:
            assert not len(now.violated_rows(answer.values)) and (answer.values <= upper + 1e-9).all()
            assert [now.cost @ answer.values, proved(now, answer).bound] == pytest.approx([expected] * 2, abs=1e-6)


def test_blocks_are_found_however_rows_are_ordered_and_turned():
    program = random_lp(np.random.default_rng(0), 900, 5)
    order = np.random.default_rng(1).permutation(program.rows)
    found = block_rows(program.select(order, slice(None)), np.ones(program.columns, bool), order >= 900)
    assert sorted(order[found]) == list(range(900))
    assert block_rows(program, np.zeros(program.columns, bool), order >= 900) is None


PROBLEM = arrays(facility_location.build(facility_location.generate(35, 90, ratio=4)))
RECOURSE = LinearOracle(PROBLEM, 1, HIGHS, Clock())


@given(st.integers(0, 2**32), st.booleans())
def test_facility_location_at_any_point(seed, integral):
    rng = np.random.default_rng(seed)
    point = (1.0 if integral else rng.random(35)) * (rng.random(35) < rng.uniform(0.3, 1))
    evaluation, cost = RECOURSE.evaluate(Query(point)), recourse_cost(PROBLEM, point)
    assert isinstance(RECOURSE.solvers[0]._lps[False], KnapsackLp)
    assert (np.inf if isinstance(evaluation, Infeasible) else evaluation.costs[0]) == pytest.approx(cost)


@pytest.mark.parametrize("reward", [0, 1000])
def test_blocks_without_an_upper_side(reward):
    """With a reward, serving a customer many times over pays, which the knapsacks alone would miss."""
    instance = facility_location.generate(6, 8)
    model = facility_location.build(replace(instance, capacity=None, cost=instance.cost - reward))
    for row in model.served.values():
        row.set_value(row.body >= 1)
    assert_optimal(model, solve(model, rel_gap=1e-8), whole_optimum(model))


def test_dear_shortages_send_the_prices_too_far_for_small_lps(monkeypatch):
    monkeypatch.setattr("pyomo_benders.oracles.lp.knapsacks._EXCHANGES", 2)
    model = facility_location.build(facility_location.generate(10, 320, ratio=1.5))
    model.short = pyo.Var(model.customers, domain=pyo.NonNegativeReals)
    for j, row in model.served.items():
        row.set_value(row.body + model.short[j] == 1)
    model.total.expr += 1e5 * sum(model.short.values())
    problem = arrays(model)
    recourse = LinearOracle(problem, 1, HIGHS, Clock())
    for point in np.random.default_rng(0).random((6, 10)):
        assert recourse.evaluate(Query(point)).costs[0] == pytest.approx(recourse_cost(problem, point))
    assert recourse.solvers[0]._lps[False]._failures > 0


def test_one_simple_subproblem_does_not_stand_for_all():
    hubs = arrays(p_hub_median.build(hub_location.generate(8))).subproblems
    assert (np.diff(hubs.arrays(0, 1)[0].matrix.indptr) > 1).sum() == 1
    assert not are_knapsacks(hubs)
    sites = facility_location.build(replace(facility_location.generate(5, 12), capacity=None))
    assert are_knapsacks(arrays(sites).subproblems)
