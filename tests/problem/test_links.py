"""Tighter links, however the model switches its capacities, against HiGHS on the rows as they were written."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_benders as benders
from benchmarks.fuzzing.flows import sites
from pyomo_benders.problem.links import tighten
from tests.arrays import arrays, optimum
from tests.support import assert_optimal, whole_optimum

SITES, TOWNS = range(5), range(12)
FORMS = [
    "opened",
    "closed",
    "sizes",
    "amount",
    "added amount",
    "copy",
    "throughput",
    "throughput turned round",
    "extension",
    "sales",
]


def as_written_and_tightened(model):
    problem = arrays(model)
    bundle = problem.subproblems.bundle(0, len(problem.subproblems))
    return [
        problem.master.joined(own.program, own.technology) for own in (bundle, tighten(bundle, problem.master, bundle))
    ]


def relaxation(program):
    return optimum(program.relaxed()) + program.offset


def location(form):
    """One model without binding capacities, in several forms that all have the same optimum."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    cost, demand = rng.uniform(1, 9, (len(SITES), len(TOWNS))).tolist(), rng.uniform(5, 20, len(TOWNS)).tolist()
    m.old = pyo.Param(initialize=0, mutable=True)
    m.x, m.amount = pyo.Var(SITES, range(2), domain=pyo.Binary), pyo.Var(SITES, domain=pyo.NonNegativeReals)
    is_open = {j: {"closed": 1 - m.x[j, 0], "sizes": m.x[j, 0] + m.x[j, 1]}.get(form, m.x[j, 0]) for j in SITES}
    m.allowed = pyo.Constraint(SITES, rule=lambda m, j: m.amount[j] <= 1000 * is_open[j] + m.old)
    m.added = pyo.Var(SITES, domain=pyo.NonNegativeReals)
    m.sum = pyo.Constraint(SITES, rule=lambda m, j: m.added[j] == m.amount[j])
    m.s = b = pyo.Block()
    b.ship, b.made = pyo.Var(SITES, TOWNS, domain=pyo.NonNegativeReals), pyo.Var(SITES, domain=pyo.NonNegativeReals)
    b.sold, b.rows = pyo.Var(TOWNS, bounds=lambda _, i: (0, demand[i])), pyo.ConstraintList()
    for j in SITES:
        load = sum(b.ship[j, :])
        if form.startswith("throughput"):
            b.rows.add((1 if form == "throughput" else -1) * (load - b.made[j]) == 0)
            load = b.made[j]
        if form == "extension":
            b.rows.add(b.made[j] <= 500 * is_open[j])
            load -= b.made[j]
        if form == "copy":
            b.rows.add(b.made[j] == is_open[j])
        limits = {"amount": m.amount[j], "added amount": m.added[j], "copy": 1000 * b.made[j]}
        b.rows.add(load <= limits.get(form, 1000 * is_open[j]))
    for i in TOWNS:
        b.rows.add(sum(b.ship[:, i]) == b.sold[i] if form == "sales" else sum(b.ship[:, i]) >= demand[i])
    lost = sum(100 * (demand[i] - b.sold[i]) for i in TOWNS) if form == "sales" else 0
    m.total = pyo.Objective(expr=90 * sum(is_open.values()) + sum(cost[j][i] * b.ship[j, i] for j, i in b.ship) + lost)
    benders.subproblem(b)
    return m


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gets_the_relaxation_of_the_plain_one(form):
    weak, strong = map(relaxation, as_written_and_tightened(location(form)))
    assert strong == pytest.approx(relaxation(as_written_and_tightened(location("opened"))[1]))
    assert weak < 0.9 * strong


@given(seed=st.integers(0, 10**6))
def test_links_keep_the_optimum(seed):
    given, tightened = as_written_and_tightened(sites(seed))
    assert optimum(tightened) == pytest.approx(optimum(given), rel=1e-4, abs=1e-4)


def test_most_of_those_models_get_links():
    pairs = [as_written_and_tightened(sites(seed)) for seed in range(30)]
    assert 15 <= sum(tightened.rows > given.rows for given, tightened in pairs) < 30


def test_a_persistent_solver_notices_that_a_binary_no_longer_switches_a_capacity():
    m, solver = location("amount"), pyo.SolverFactory("benders_persistent")
    solver.solve(m, fallback=False)
    first, m.old = pyo.value(m.total), 30
    assert whole_optimum(m) < 0.9 * first
    assert_optimal(m, solver.solve(m, fallback=False), whole_optimum(m))
