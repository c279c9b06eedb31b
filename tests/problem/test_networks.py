"""Bounds and capacity rows from flow networks, against HiGHS on the rows as they were written."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.repn import generate_standard_repn

from benchmarks.fuzzing.flows import supply_chain
from benchmarks.fuzzing.units import Units
from benchmarks.models import families
from examples import network_design
from pyomo_benders.backends.clock import Clock
from pyomo_benders.cuts.conditioning import undominated
from pyomo_benders.oracles.lp.oracle import LinearOracle
from pyomo_benders.problem.links import tighten
from pyomo_benders.problem.networks import flow_bounds
from tests.arrays import HIGHS, arrays, optimum


def everything(problem):
    return problem.subproblems.bundle(0, len(problem.subproblems))


def implied(problem):
    return undominated(LinearOracle(problem, 1, HIGHS, Clock()).implied())


@given(seed=st.integers(0, 10**6))
def test_flow_bounds_keep_the_cost_of_any_point(seed):
    problem = arrays(supply_chain(seed))
    bundle, point = everything(problem), 1.0 * (np.random.default_rng(seed).random(problem.master.columns) < 0.9)
    bounded = replace(bundle.program, upper=np.minimum(bundle.program.upper, flow_bounds(bundle)))
    shift = bundle.technology @ point
    assert optimum(bounded, shift) == pytest.approx(optimum(bundle.program, shift), rel=1e-6)


def test_many_of_those_models_have_networks_in_any_units():
    found = 0
    for seed in range(20):
        plain, scaled = supply_chain(seed), supply_chain(seed)
        Units(seed).apply(scaled)
        counts = [np.isfinite(flow_bounds(everything(arrays(m)))).sum() for m in (plain, scaled)]
        assert counts[0] == counts[1]
        found += counts[0] > 0
    assert 6 <= found < 20


@pytest.mark.parametrize(
    "model", [lambda: families.stochastic_location(6, 10, 2), lambda: families.stochastic_network(6, 18, 5, 2)]
)
def test_they_make_a_weak_relaxation_stronger(model):
    problem = arrays(model())
    bundle, best = everything(problem), optimum(problem.extensive_form())
    weak, strong = (
        optimum(problem.master.joined(own.program, own.technology).relaxed())
        for own in (tighten(bundle, problem.master), tighten(bundle, problem.master, bundle))
    )
    assert best >= strong - 1e-6 > weak + 0.2 * (best - weak)


def test_each_echelon_gets_a_capacity_row():
    m = families.two_echelon(3, 5, 8, 2)
    cuts = implied(arrays(m))
    demand = sum(row.ub for row in m.demand.values())
    for switches, rows, first in ((m.plant, m.plant_limit, 0), (m.depot, m.depot_limit, 3)):
        shares = np.zeros(8)
        for k in switches:
            terms = generate_standard_repn(rows[k].body)
            shares[first + k] = -min(terms.linear_coefs) / demand
        assert np.isclose(-cuts.slope.toarray() / cuts.constant[:, None], shares).all(axis=1).any()


def test_a_node_gets_the_row_of_its_cut_set():
    m = network_design.build(6, 16, 12)
    cuts, arcs = implied(arrays(m)), list(m.arcs)
    sets = {frozenset(arcs[j] for j in cuts.slope[[k]].indices) for k in range(len(cuts))}
    sinks = {sink for _, sink in m.trips}
    entering = [frozenset(arc for arc in arcs if arc[1] == node) for node in sinks]
    assert all(own in sets for own in entering if len(own) > 1)


@given(seed=st.integers(0, 10**6))
def test_capacity_rows_cut_off_no_feasible_point(seed):
    problem = arrays(supply_chain(seed))
    bundle, point = everything(problem), 1.0 * (np.random.default_rng(seed).random(problem.master.columns) < 0.6)
    if implied(problem).at(point).max(initial=0.0) > 1e-6:
        assert optimum(bundle.program, bundle.technology @ point) == np.inf
