"""The tuned subproblem path against a plain LP solve."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_benders as benders
from examples import facility_location, hub_location, network_design
from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.base import Infeasible, Query
from pyomo_benders.oracles.lp.oracle import LinearOracle
from pyomo_benders.oracles.lp.sifting import SiftedLp
from tests.arrays import HIGHS, arrays, recourse_cost
from tests.support import assert_optimal, solve, two_stage

DATA = facility_location.generate(6, 12, ratio=2.5)


def rewritten(style):
    """One facility location model, with its rows written in different ways."""
    rng, m = np.random.default_rng(1), facility_location.build(DATA)
    for i in m.facilities:
        load = sum(float(DATA.demand[j]) * m.share[i, j] for j in m.customers)
        capacity, factor = float(DATA.capacity[i]), float(rng.uniform(0.01, 100))
        if style == "scaled and turned":
            m.within_capacity[i].set_value(factor * capacity * m.open[i] - factor * load >= 0)
            for j in m.customers:
                m.only_if_open[i, j].set_value(3 + factor * m.open[i] >= factor * m.share[i, j] + 3)
        elif style == "plain capacity":
            m.within_capacity[i].set_value(load <= capacity)
    if style == "no single links":
        m.only_if_open.deactivate()
    return m


def opened(model, lifting="knapsacks"):
    return LinearOracle(arrays(model), 1, HIGHS, Clock(), lifting=lifting)


@pytest.mark.parametrize("style", ["scaled and turned", "plain capacity", "no single links"])
def test_the_structure_is_found_however_it_is_written(style):
    usual, other, point = opened(rewritten("usual")), opened(rewritten(style)), np.array([0.9, 0, 0.7, 0.8, 0, 0.95])
    expected, found = usual.evaluate(Query(point)), other.evaluate(Query(point))
    assert found.costs == pytest.approx(expected.costs)
    assert found.cuts.slope.toarray() == pytest.approx(expected.cuts.slope.toarray(), rel=1e-6)
    total = other.implied()
    assert -total.slope.toarray()[0] / total.constant == pytest.approx(DATA.capacity / DATA.demand.sum())


@pytest.mark.parametrize(
    "model", [rewritten("usual"), hub_location.build(hub_location.generate(5))], ids=["facility", "hub"]
)
def test_lifted_cuts_are_valid_tight_and_stronger(model):
    problem = arrays(model)
    points = np.array(list(itertools.product([0.0, 1.0], repeat=problem.master.columns)))
    truth = np.array([recourse_cost(problem, point) for point in points])
    strength = {}
    for lifting in ("knapsacks", "equal_weights", "none"):
        recourse, strength[lifting] = opened(model, lifting), 0.0
        for point, cost in zip(points, truth, strict=True):
            evaluation = recourse.evaluate(Query(point))
            values = evaluation.cuts.constant[:, None] + evaluation.cuts.slope @ points.T
            if cost == np.inf:
                assert evaluation.cuts.at(point).max() > 0 and values[:, truth < np.inf].max() <= 1e-7
            else:
                assert [evaluation.costs[0], evaluation.cuts.at(point)[0]] == pytest.approx([cost, cost])
                assert (values[0] <= truth + 1e-6).all()
                strength[lifting] += values.sum()
    assert min(strength["knapsacks"], strength["equal_weights"]) > strength["none"]


# With more facilities than customers, the customers' rows are too few to be solved as knapsacks.
LARGE = facility_location.build(facility_location.generate(70, 50, ratio=4))
LARGE_PROBLEM, SIFTED = arrays(LARGE), opened(LARGE)


@given(st.integers(0, 2**32))
def test_sifting_gives_the_optimum_of_the_whole_lp(seed):
    rng = np.random.default_rng(seed)
    point = rng.random(70) * (rng.random(70) < rng.uniform(0.4, 1))
    evaluation, cost = SIFTED.evaluate(Query(point)), recourse_cost(LARGE_PROBLEM, point)
    assert isinstance(SIFTED.solvers[0]._lps[False], SiftedLp)
    assert (np.inf if isinstance(evaluation, Infeasible) else evaluation.costs[0]) == pytest.approx(cost)


@pytest.mark.parametrize("speck", [1e-7, -1e-7])
def test_a_master_value_just_off_an_integer(speck):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 1))
    m.link = pyo.Constraint(expr=m.y <= 1e6 * m.x)
    m.total = pyo.Objective(expr=5 * m.x - m.y)
    benders.master(m.x)
    point = arrays(m).master.snap(np.array([speck]))
    assert opened(m).evaluate(Query(point)).costs == [0]


def test_a_general_integer_does_not_multiply_a_plain_capacity():
    m = two_stage(
        {"domain": pyo.NonNegativeIntegers, "bounds": (0, 5)},
        [(0, None)] * 2,
        lambda x, y, z: [y <= x, z <= x, y + z <= 5],
        lambda x, y, z: x - 2 * y - 2 * z,
    )
    assert_optimal(m, solve(m), -7)


NETWORK = arrays(network_design.build(4, 7, 4))
DESIGNS = np.array(list(itertools.product([0.0, 1.0], repeat=7)))


@pytest.mark.parametrize("by_phase_one", [False, True])
def test_a_proof_of_infeasibility_falls_into_valid_cuts_for_each_commodity(by_phase_one, monkeypatch):
    monkeypatch.setattr("pyomo_benders.oracles.lp.bundle._FEW_PARTS", 0 if by_phase_one else 1)
    feasible = DESIGNS[[recourse_cost(NETWORK, design) < np.inf for design in DESIGNS]]
    recourse, rng = LinearOracle(NETWORK, 1, HIGHS, Clock()), np.random.default_rng(0)
    assert len(recourse.evaluate(Query(np.zeros(7))).cuts) > 2 * by_phase_one
    for point in [*DESIGNS[::3], *(rng.random((20, 7)) * DESIGNS[-20:] / 2)]:
        evaluation = recourse.evaluate(Query(point))
        if isinstance(evaluation, Infeasible):
            assert evaluation.cuts.at(point).min() > 0
            assert (evaluation.cuts.constant[:, None] + evaluation.cuts.slope @ feasible.T).max() <= 1e-7


def test_a_point_that_lacks_a_hair_of_capacity_needs_no_phase_one():
    oracle = opened(LARGE)
    total = oracle.implied()
    enough = np.full(70, total.constant[0] / -total.slope.sum())
    found = oracle.evaluate(Query(enough * (1 - 1e-10)))
    assert found.costs[0] == pytest.approx(recourse_cost(LARGE_PROBLEM, enough))
    assert list(oracle.solvers[0]._lps) == [False]
    assert isinstance(oracle.evaluate(Query(enough * (1 - 1e-3))), Infeasible)
