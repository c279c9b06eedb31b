"""Solving again after a change gives the whole model's answer, and keeps what still holds."""

import io
import math
import random
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import pyomo_benders as benders
from benchmarks import sweep
from benchmarks.models import capacity_expansion
from examples import facility_location
from pyomo_benders.backends import backend, highs
from pyomo_benders.backends.base import Request
from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.lp.sifting import Sides, open_lp
from pyomo_benders.plugin.compile import compile_model
from pyomo_benders.plugin.linear_terms import LinearTerms
from pyomo_benders.plugin.rows import RowReader
from pyomo_benders.problem.program import Program
from tests.support import EXACT, assert_optimal, ended, objective, whole_optimum


def plants(domain, cases=6):
    r, m, kinds, cases = random.Random(0), pyo.ConcreteModel(), range(4), range(cases)
    m.price = pyo.Param(kinds, initialize=lambda m, j: 8 - 2 * j + r.random(), mutable=True)
    m.fuel = pyo.Param(kinds, initialize=lambda m, j: 1 + 3 * j, mutable=True)
    m.demand = pyo.Param(cases, initialize=lambda m, s: r.uniform(5, 30), mutable=True)
    m.share, m.cap = pyo.Param(initialize=0.9, mutable=True), pyo.Param(initialize=60, mutable=True)
    m.size, m.case = pyo.Var(kinds, domain=domain, bounds=(0, 20)), pyo.Block(cases)
    m.limit, m.more = pyo.Constraint(expr=sum(m.size.values()) <= m.cap), pyo.ConstraintList()
    for s, b in m.case.items():
        b.made = pyo.Var(kinds, domain=pyo.NonNegativeReals)
        b.fits = pyo.Constraint(kinds, rule=lambda b, j: b.made[j] <= m.share * m.size[j])
        b.supply = pyo.Expression(expr=sum(b.made.values()))
        b.meets = pyo.Constraint(expr=b.supply >= m.demand[s])
    benders.scenarios(m.case, cost=lambda b: sum(m.fuel[j] * b.made[j] for j in kinds))
    m.total = pyo.Objective(expr=sum(m.price[j] * m.size[j] for j in kinds) + benders.expectation(m.case))
    return m


def change(m, r):
    j, parameters = r.randrange(4), [*m.price.values(), *m.fuel.values(), *m.demand.values(), m.share, m.cap]
    kind = r.choice(["number", "number", "costs", "bound", "row", "fix", "drop", "domain", "replace", "named"])
    b, factor = m.case[j], r.choice([0.3, 0.9, 1.1, 3])
    if kind == "number":
        r.choice(parameters).value *= factor
    elif kind == "costs":
        for parameter in r.sample(list(m.fuel.values()), r.choice([2, 4])):
            parameter.value *= factor
    elif kind == "domain":
        m.size[j].domain = pyo.Reals if m.size[j].is_integer() else pyo.Integers
    elif kind == "replace":
        b.fits[j].set_value(factor * b.made[j] <= m.size[r.randrange(4)])
    elif kind == "named":
        b.supply.expr = sum(b.made.values()) + (factor - 1) * b.made[j]
    elif kind == "bound":
        r.choice([m.size[j], m.case[j].made[j]]).setub(r.choice([3, 10, 40]))
    elif kind == "row":
        m.more.add(m.size[j] >= m.size[j - 1 if j else 3] + 1)
    elif kind == "fix":
        variable = r.choice([m.size[j], b.made[j]])
        variable.unfix() if variable.fixed else variable.fix(r.choice([1, 3]))
    else:
        row = r.choice([m.limit, m.case[j].meets])
        row.deactivate() if row.active else row.activate()


@settings(max_examples=settings().max_examples // 2)
@given(
    seed=st.integers(0, 10**6),
    domain=st.sampled_from([pyo.Reals, pyo.Reals, pyo.Integers]),
    cases=st.sampled_from([6, 16]),
)
def test_random_changes(seed, domain, cases):
    m, r, solver = plants(domain, cases), random.Random(seed), pyo.SolverFactory("benders_persistent")
    for _ in range(6):
        whole, results = m.clone(), solver.solve(m, fallback=False)
        expected = pyo.SolverFactory("highs").solve(whole, options=EXACT, load_solutions=False)
        assert ended(results) == ended(expected)
        if ended(results) == "optimal":
            assert objective(m) == pytest.approx(expected.problem.upper_bound, rel=1e-4)
        change(m, r)


def shapes(m):
    """More rows, in each of which something can change while the row keeps its expression."""
    x, (first, second) = m.size, (m.case[0], m.case[1])
    m.more.add(x[0] + x[1] <= m.cap)
    m.more.add(m.cap / 100 <= x[0] + x[1])
    m.more.add(x[0] + m.share <= 2 * x[1])
    m.more.add(m.share * x[0] <= x[2])
    m.more.add(pyo.inequality(m.share, x[0] + x[3], m.cap))
    m.more.add(m.share * (x[0] + 2 * x[1]) <= 30)
    m.more.add((x[0] + x[1]) / m.share <= 30)
    m.more.add(first.supply <= second.supply)
    m.switch = pyo.Var()
    m.switch.fix(2)
    m.more.add(m.switch * x[2] <= 50)
    m.more.add(pyo.inequality(m.switch, x[1], 60))
    m.more.add(x[1] + m.switch <= 60)
    return m


def numbers(compiled):
    program = compiled.program
    arrays = (
        program.cost,
        program.matrix.toarray(),
        program.row_lower,
        program.row_upper,
        program.lower,
        program.upper,
    )
    return [own.tolist() for own in (*arrays, program.integer)], program.offset, list(map(id, compiled.variables))


@given(seed=st.integers(0, 10**6))
def test_rows_that_are_not_read_again_are_as_if_they_were(seed):
    m, r, reader = shapes(plants(pyo.Reals, 4)), random.Random(seed), RowReader()
    for _ in range(6):
        assert numbers(compile_model(m, reader=reader)) == numbers(compile_model(m))
        change(m, r)
        r.choice([m.share, m.cap, m.switch]).value *= r.choice([1, 1.1])


def test_only_rows_that_may_have_changed_are_read_again(monkeypatch):
    m, reader, read, add = sweep.facilities(), RowReader(), [], LinearTerms.add
    compile_model(m, reader=reader)
    m.fits[3].set_value(sum(m.ship[3, j] for j in range(300)) <= 7 * m.open[3])
    monkeypatch.setattr(LinearTerms, "add", lambda terms, node, *rest: read.append(node) or add(terms, node, *rest))
    compile_model(m, reader=reader)
    assert [i for i, row in m.fits.items() if any(node is row.expr.args[0] for node in read)] == [3]


def solved_again(solver, m):
    """The iterations, and how many cuts were kept as they were and how many were worked out again."""
    log = io.StringIO()
    results = solver.solve(m, tee=[log])
    assert_optimal(m, results, whole_optimum(m), rel=1e-4)
    found = re.search(r"last solve, with ([0-9]+) cuts(?:, ([0-9]+) of them worked out again)?", log.getvalue())
    total, reworked = (int(count or 0) for count in found.groups()) if found else (0, 0)
    return results.solver.iterations, total - reworked, reworked


@pytest.mark.parametrize("cases", [6, 20])  # the second are enough to share their duals
def test_cuts_stay_or_are_worked_out_again(cases):
    m, solver = plants(pyo.Reals, cases), pyo.SolverFactory("benders_persistent")
    first, kept, reworked = solved_again(solver, m)
    assert kept == reworked == 0

    m.price[0], m.cap = 1.02 * m.price[0].value, 55
    iterations, kept, reworked = solved_again(solver, m)
    assert kept and not reworked and 2 * iterations <= first

    for parameter in (m.share, m.fuel[1]):
        parameter.value *= 1.02
        iterations, kept, reworked = solved_again(solver, m)
        assert reworked and not kept and 2 * iterations <= first

    m.case[0].meets.deactivate()
    assert solved_again(solver, m)[1:] == (0, 0)


def test_the_cuts_of_unchanged_subproblems_stay():
    m, solver = plants(pyo.Reals), pyo.SolverFactory("benders_persistent")
    solved_again(solver, m)
    m.demand[0] = 0.7 * m.demand[0].value
    _, kept, reworked = solved_again(solver, m)
    assert kept > reworked > 0


LOOSENINGS = {
    "upper bound": lambda m, b: b.made[0].setub(None),
    "lower bound": lambda m, b: b.made[3].setlb(0),
    "bound in the master": lambda m, b: m.size[1].setub(40),
    "domain in the master": lambda m, b: setattr(m.size[1], "domain", pyo.Reals),
}


@pytest.mark.parametrize("loosening", LOOSENINGS)
def test_no_cut_stays_as_it_is_when_the_model_gains_points(loosening):
    m, solver = plants(pyo.Integers), pyo.SolverFactory("benders_persistent")
    for b in m.case.values():
        b.made[0].setub(2)
        b.made[3].setlb(1)
    solved_again(solver, m)
    for b in m.case.values():
        LOOSENINGS[loosening](m, b)
    _, kept, reworked = solved_again(solver, m)
    assert reworked and not kept


def test_a_limit_that_the_last_solution_meets_needs_no_search():
    m, solver = plants(pyo.Integers), pyo.SolverFactory("benders_persistent")
    assert solved_again(solver, m)[0] > 0
    m.cap = sum(size.value for size in m.size.values())
    assert solved_again(solver, m)[0] == 0
    m.more.add(m.size[0] >= 0)
    for least in (m.size[0].value + 2, 0):  # the bound under the first must not outlast it
        m.more[1].set_value(m.size[0] >= least)
        solved_again(solver, m)


def test_a_change_in_a_convex_term_is_noticed():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("benders_persistent")
    m.rate, m.x, m.y = pyo.Param(initialize=4.0, mutable=True), pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 5))
    m.meets = pyo.Constraint(expr=m.x + m.y >= 3)
    m.total = pyo.Objective(expr=2 * m.x + pyo.cosh(m.rate * m.y))
    benders.master(m.x)
    for rate in (4.0, 1.0):
        m.rate = rate
        solver.solve(m, assume_convex=True, fallback=False)
        assert m.y.value == pytest.approx(math.asinh(2 / rate) / rate, abs=0.02)


@pytest.fixture
def pivots(monkeypatch):
    """Those of each solve of an LP in HiGHS."""
    counts, work = [], highs.simplex_work
    monkeypatch.setattr(highs, "simplex_work", lambda made, *rest: counts.append(made) or work(made, *rest))
    return counts


def test_planning_sweep(pivots):
    """The bases, the box around the last solution and the repriced multipliers each leave little to do."""
    m, solver = capacity_expansion.build(1, 2), pyo.SolverFactory("benders_persistent", threads=1)
    first = solver.solve(m).solver.iterations
    cold = pivots[:]
    pivots.clear()
    m.gas_factor = 1.05
    assert 8 * solver.solve(m).solver.iterations <= first
    assert 10 * sum(pivots) <= sum(cold)
    m.co2_limit = 0.95 * m.co2_limit.value
    assert 1.5 * solved_again(solver, m)[0] <= first


@pytest.mark.parametrize("columns", [40, 4000])  # the second is sifted
def test_an_lp_starts_from_the_basis_of_another(columns, pivots):
    rng, lp, request = np.random.default_rng(0), backend("highs", "lp_solver", {}), Request(Clock())
    matrix, zeros = sparse.csr_array(rng.random((12, columns))), np.zeros(columns)
    program = Program(1 + rng.random(columns), matrix, np.ones(12), np.full(12, np.inf), zeros, zeros + 9, zeros > 0)
    narrower, start, bounds = program.select(slice(None), slice(1, None)), None, []
    for own in (program, program, narrower):
        pivots.clear()
        live = open_lp(lp, own, own.lower == 0, np.zeros(12, bool), start)
        bounds.append(live.solve(Sides(own.row_lower, own.row_upper, own.lower, own.upper), request).bound)
        assert (sum(pivots) == 0) == (len(bounds) == 2)
        start = live.basis()
    assert bounds[0] == pytest.approx(bounds[1])


def test_scenarios_start_from_their_own_bases(pivots):
    m, rng, solver = pyo.ConcreteModel(), np.random.default_rng(0), pyo.SolverFactory("benders_persistent", threads=1)
    yields, m.x, m.case = rng.random((40, 60)).round(2).tolist(), pyo.Var(bounds=(0, 9)), pyo.Block(range(16))
    for b in m.case.values():
        b.y, b.needs = pyo.Var(range(60), bounds=(0, None)), pyo.ConstraintList()
        for row in yields:
            b.needs.add(sum(a * b.y[j] for j, a in enumerate(row)) + m.x >= rng.uniform(10, 14))
    benders.scenarios(m.case, cost=lambda b: sum(b.y.values()))
    m.total = pyo.Objective(expr=1.8 * m.x + benders.expectation(m.case))
    solver.solve(m)
    pivots.clear()
    solver.solve(m)
    assert len(pivots) >= 16 and sum(pivots) < 16 * 10  # from another scenario's basis, each takes about 50


def test_a_uniform_change_of_costs_leaves_the_root_solved():
    m, solver = sweep.facilities(), pyo.SolverFactory("benders_persistent", threads=1)
    first = solver.solve(m).solver.iterations
    m.fuel = 1.05
    results = solver.solve(m)
    assert 3 * results.solver.iterations <= first
    assert results.problem.upper_bound == pytest.approx(pyo.SolverFactory("benders").solve(m).problem.upper_bound, 1e-4)


def test_multipliers_survive_other_units():
    m, solver = plants(pyo.Reals), pyo.SolverFactory("benders_persistent")
    for b in m.case.values():
        b.meets.set_value(1e7 * b.meets.body >= 1e7 * b.meets.lower)
    first = solved_again(solver, m)[0]
    m.demand[0] = 1.01 * m.demand[0].value
    assert 2 * solved_again(solver, m)[0] <= first


def test_cuts_that_rest_on_fixed_variables_are_not_kept():
    """The first solve closes sites for good. When those become the cheapest, its later cuts are false."""
    m, solver = facility_location.build(facility_location.generate(30, 60)), pyo.SolverFactory("benders_persistent")
    solved_again(solver, m)
    closed = [variable for variable in m.open.values() if variable.value < 0.5]
    m.total.expr -= 500 * sum(closed)
    _, kept, reworked = solved_again(solver, m)
    assert kept and reworked


def test_the_cuts_of_a_checkpoint_are_not_taken_to_hold_everywhere(tmp_path):
    m, solver = facility_location.build(facility_location.generate(20, 40)), pyo.SolverFactory("benders_persistent")
    for own in (pyo.SolverFactory("benders"), solver):
        own.solve(m, checkpoint=tmp_path / "run.npz")
    m.total.expr -= 300 * sum(variable for variable in m.open.values() if variable.value < 0.5)
    assert_optimal(m, solver.solve(m), whole_optimum(m), rel=1e-4)


def test_duals_after_solves_whose_cuts_have_no_multipliers():
    m, solver = plants(pyo.Reals), pyo.SolverFactory("benders_persistent")
    solver.solve(m, lp_solver="block_ipm")
    m.price[0] = 1.3 * m.price[0].value
    solver.solve(m)
    m.price[0], m.dual = m.price[0].value / 1.3, pyo.Suffix(direction=pyo.Suffix.IMPORT)
    totals = []
    for own in (solver, pyo.SolverFactory("highs")):
        own.solve(m)
        totals.append(sum(m.dual[b.meets] for b in m.case.values()))
    assert totals[0] == pytest.approx(totals[1])


def test_rounding_error_in_a_reworked_cut_proves_nothing():
    """After the outage, the supply of 3.3 just meets the demands of 1.1 and 2.2."""
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("benders_persistent")
    m.available, m.own = pyo.Param(initialize=1, mutable=True), pyo.Param(initialize=0.01, mutable=True)
    m.x, m.y = pyo.Var(range(2), bounds=(0, 100)), pyo.Var(range(3), bounds=(0, None))
    m.supply = pyo.Constraint(expr=m.y[0] + m.y[1] <= m.own + m.available * m.x[0])
    m.demand = pyo.Constraint(range(2), rule=lambda m, i: m.y[i] >= (1.1, 2.2)[i])
    m.other = pyo.Constraint(expr=m.y[2] + m.x[1] >= m.y[0])
    m.total = pyo.Objective(expr=sum(m.x.values()) + m.y[0] + 2 * m.y[1] + 3 * m.y[2])
    benders.master(m.x)
    solver.solve(m)
    m.available, m.own = 0, 3.3
    assert_optimal(m, solver.solve(m, fallback=False), 6.6)
