"""Rounds that solve only a batch of the subproblems."""

from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_benders as benders
from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.base import Bounded, Feasible, Query
from pyomo_benders.oracles.lp import oracle as linear
from pyomo_benders.oracles.lp.bundle import BundleSolver
from pyomo_benders.search import batching
from tests.arrays import HIGHS, arrays
from tests.support import RandomModel, assert_optimal, solve, whole_optimum


def plants(count, integer=False, seed=0):
    """Each scenario has its own demands, costs and yields, so they cannot share their duals."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    sites, markets = range(5), range(4)
    m.size = pyo.Var(sites, bounds=(0, 40), domain=pyo.Integers if integer else pyo.Reals)
    m.s, running = pyo.Block(range(count)), 0
    for b in m.s.values():
        demand, need, cost = (rng.uniform(*span).tolist() for span in [(5, 30, 4), (0.5, 2, (5, 4)), (1, 5, (5, 4))])
        b.ship, b.short = pyo.Var(sites, markets, bounds=(0, None)), pyo.Var(markets, bounds=(0, None))
        b.rows = pyo.ConstraintList()
        for j in markets:
            b.rows.add(sum(b.ship[i, j] for i in sites) + b.short[j] >= demand[j])
        for i in sites:
            b.rows.add(sum(need[i][j] * b.ship[i, j] for j in markets) <= m.size[i])
        running += sum(cost[i][j] * b.ship[i, j] for i, j in b.ship) + 20 * sum(b.short.values())
    m.total = pyo.Objective(expr=sum((2 + i / 9) * m.size[i] for i in sites) + running / count)
    benders.subproblem(m.s)
    return m


def counting_solves():
    return mock.patch.object(BundleSolver, "ask", autospec=True, side_effect=BundleSolver.ask)


@pytest.mark.parametrize("groups", [12, 5])
def test_skipped_groups_have_no_cuts_and_nothing_is_solved_twice(monkeypatch, groups):
    monkeypatch.setattr(linear, "_BUNDLE_ROWS", 20)
    problem, point = arrays(plants(12)), np.full(5, 9.0)
    oracle, expected = (linear.LinearOracle(problem, groups, HIGHS, Clock()) for _ in range(2))
    costs, wanted = expected.evaluate(Query(point)).costs, oracle.lots % 2 == 1
    with counting_solves() as solves:
        some = oracle.evaluate(Query(point, groups=wanted))
        assert isinstance(some, Bounded) and some.cuts.group.tolist() == np.flatnonzero(wanted).tolist()
        assert some.cuts.at(point) == pytest.approx(costs[wanted])
        rest = oracle.evaluate(Query(point))
    assert isinstance(rest, Feasible) and rest.costs == pytest.approx(costs)
    assert solves.call_count == len(oracle.solvers)
    oracle.evaluate(Query(point, groups=wanted))
    assert oracle.evaluate(Query(point + 1)).costs == pytest.approx(expected.evaluate(Query(point + 1)).costs)


@pytest.mark.parametrize("integer", [False, True])
def test_batches_spare_solves(monkeypatch, integer):
    monkeypatch.setattr(linear, "_BUNDLE_ROWS", 30)
    monkeypatch.setattr(batching, "_OUTWEIGHS", 0.01)
    m, counts = plants(60, integer), []
    optimum = whole_optimum(m)
    for largest in (0.0, batching._LARGEST):
        monkeypatch.setattr(batching, "_LARGEST", largest)
        with counting_solves() as solves:
            assert_optimal(m, solve(m, threads=1, fallback=False), optimum, rel=1e-4 if integer else 1e-6)
        counts.append(solves.call_count)
    assert counts[1] < counts[0]


@given(seed=st.integers(0, 10**6), integer=st.booleans())
def test_random_models(seed, integer):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linear, "_BUNDLE_ROWS", 1)
        patch.setattr(batching, "_FEWEST_LOTS", 1)
        patch.setattr(batching, "_OUTWEIGHS", 1e-6)
        RandomModel(seed, integer).check(threads=1, fallback=False)
