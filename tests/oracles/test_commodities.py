"""A θ for each commodity, against HiGHS on the whole model."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_benders as benders
from examples import facility_location, network_design
from pyomo_benders.oracles.lp.commodities import _coupling
from pyomo_benders.problem.links import tighten
from pyomo_benders.problem.pieces import find_pieces
from tests.arrays import arrays
from tests.support import EXACT, assert_optimal, case, ended, objective, solve, whole_optimum

APART = "pieces that share capacities"


def network(seed, row_scale=1):
    """Modules of capacity on arcs, some of them there already. It may be infeasible."""
    rng = np.random.default_rng(seed)
    nodes, trips, sense = int(rng.integers(3, 6)), int(rng.integers(4, 7)), int(rng.choice([1, -1]))
    arcs = [
        (i, j) for i in range(nodes) for j in range(nodes) if i != j and (j == (i + 1) % nodes or rng.random() < 0.6)
    ]
    scale, most, tight = float(rng.choice([1, 1e-3, 1e4])), rng.choice([1, 1, 3, None]), rng.choice([12, 25, 60])
    capacity = {arc: int(rng.integers(8, tight + 8)) for arc in arcs}
    m = pyo.ConcreteModel()
    m.built = pyo.Var(arcs, domain=pyo.NonNegativeIntegers, bounds=(0, most))
    m.routing = b = pyo.Block()
    m.spare = pyo.Var(domain=pyo.NonNegativeReals)
    cost = 9 * m.spare + sum(int(rng.integers(5, 60)) * built for built in m.built.values())
    b.flow = pyo.Var(arcs, range(trips), domain=pyo.NonNegativeReals)
    b.rows = pyo.ConstraintList()
    for k in range(trips):
        (source, sink), demand = rng.permutation(nodes)[:2], int(rng.integers(1, 8))
        for node in range(nodes):
            net = sum(((i == node) - (j == node)) * b.flow[i, j, k] for i, j in arcs if node in (i, j))
            b.rows.add(net == demand * (int(node == source) - int(node == sink)))
        for arc in arcs:
            b.flow[arc, k].setub(demand)
            cost += float(rng.uniform(-0.3, 4)) * b.flow[arc, k]
    b.rented = pyo.Var(bounds=(0, 3))  # capacity that is let to others, which is in no commodity's rows
    cost -= b.rented
    for arc in arcs:
        load = sum(b.flow[arc, :]) + (b.rented if arc == arcs[0] else 0)
        spare = [0, 4, m.spare][rng.choice(3, p=[0.8, 0.1, 0.1])]
        b.rows.add(row_scale * (load - capacity[arc] * m.built[arc] - spare) <= 0)
    if rng.random() < 0.3:  # a row that makes one piece of two commodities
        b.rows.add(b.flow[arcs[0], 0] + b.flow[arcs[0], 1] <= 5)
    benders.subproblem(b)
    m.total = pyo.Objective(expr=sense * scale * cost, sense=pyo.minimize if sense > 0 else pyo.maximize)
    return m


def logged(model, **options):
    log = io.StringIO()
    return solve(model, tee=log, **options), log.getvalue()


@pytest.mark.parametrize(
    "options",
    [
        case(),
        case(search="multi_tree"),
        case(stabilization="level", lifting="none", restarts=1),
        case(mip_solver="cplex_direct", lifting="equal_weights"),
        case(mip_solver="gurobi_direct", stabilization="none"),
    ],
)
@settings(max_examples=settings().max_examples // 4)
@given(seed=st.integers(0, 2**32))
def test_random_networks(options, seed):
    m, whole = network(seed), network(seed)
    truth = pyo.SolverFactory("highs").solve(whole, options=EXACT | {"mip_abs_gap": 0}, load_solutions=False)
    results = solve(m, rel_gap=1e-7, **options)
    if ended(truth) == "optimal":
        whole.solutions.load_from(truth)
        assert_optimal(m, results, objective(whole), rel=1e-5)
    else:
        assert ended(results) == "infeasible"


def test_most_of_those_networks_fall_into_pieces():
    assert sum(APART in logged(network(seed), iteration_limit=1)[1] for seed in range(10)) >= 6


@pytest.mark.parametrize("seed", [0, 2, 4, 7, 10])
def test_rows_may_be_missed_at_a_price(seed, monkeypatch):
    monkeypatch.setattr("pyomo_benders.search.interior_level.has_heavy_subproblems", lambda *_: True)
    monkeypatch.setattr("pyomo_benders.search.interior_level._INFEASIBLE_POINTS", 0)
    m = network(seed)
    results, log = logged(m, fallback=False)
    assert APART in log and "at a price" in log
    assert_optimal(m, results, whole_optimum(m), rel=1e-4)


def test_it_takes_fewer_rounds_than_one_cut_on_the_total():
    apart, log = logged(network_design.build(8, 25, 40))
    together, plain_log = logged(network_design.build(8, 25, 40), aggregation="single")
    assert APART in log
    assert APART not in plain_log
    assert apart.problem.upper_bound == pytest.approx(together.problem.upper_bound, rel=1e-4)
    assert apart.solver.iterations < together.solver.iterations


def test_customers_stay_together():
    assert APART not in logged(facility_location.build(facility_location.generate(6, 12)))[1]


@pytest.mark.parametrize("sense", [1, -1])
def test_the_exported_master_has_the_same_optimum(sense):
    m = network_design.build(12, 45, 12)
    m.total.expr, m.total.sense = sense * m.total.expr, pyo.minimize if sense > 0 else pyo.maximize
    master = benders.export_master(m, rel_gap=1e-7)
    assert len(master.recourse) == 12
    assert whole_optimum(master) == pytest.approx(whole_optimum(m), rel=1e-6)


def test_a_checkpoint_resumes(tmp_path):
    m, path = network_design.build(6, 14, 8), tmp_path / "run.npz"
    assert ended(solve(m, checkpoint=path, iteration_limit=2)) == "maxIterations"
    assert_optimal(m, solve(m, checkpoint=path, rel_gap=1e-7), whole_optimum(m))


def test_an_infeasible_one_is_named():
    m = network_design.build(6, 14, 8)
    for arc in m.arcs:
        m.built[arc].setub(int(arc[1] != 0 and arc[0] != 0))
    results = solve(m)
    assert ended(results) == "infeasible"
    assert "routing" in str(results.solver.message)


@pytest.mark.parametrize("seed", range(4))
def test_capacities_with_tiny_coefficients_still_count(seed):
    whole = arrays(network(seed, row_scale=1e-9))
    bundle = tighten(whole.subproblems.bundle(0, 1), whole.master)
    capacities = _coupling(bundle, find_pieces(bundle).coupling, whole.master)
    one_unit_everywhere = np.append(np.ones(bundle.program.columns), np.zeros(whole.master.columns))
    assert len(capacities.violated_rows(5 * one_unit_everywhere, strict=True)) == capacities.rows > 0
