"""The same answer in any units, and all that comes back is in the model's own."""

from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_benders as benders
from benchmarks import fuzz
from benchmarks.fuzzing import general, hard_numbers, structures
from benchmarks.fuzzing.judge import FAMILIES, judge
from benchmarks.fuzzing.units import Units
from tests.support import assert_optimal, case, ended, objective, solve

MODELS = [general.linear, general.integer_recourse, general.risk, structures.location, hard_numbers.switches]


@pytest.mark.parametrize("family", MODELS)
@settings(max_examples=settings().max_examples // 2)
@given(seed=st.integers(0, 10**6), change=st.integers(0, 10**6))
def test_a_change_of_units_changes_neither_status_nor_optimum(family, seed, change):
    units, options = Units(change), {"threads": 1, "rel_gap": 1e-7, "load_solutions": False}
    plain, other = solve(family(seed), **options), solve(units.apply(family(seed)), **options)
    assert ended(other) == ended(plain) in ("optimal", "infeasible", "unbounded")
    assert other.problem.upper_bound / units.objective == pytest.approx(plain.problem.upper_bound, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_slice_of_the_fuzzer(family):
    for seed in range(2 if family == "convex" else 4):
        verdict = fuzz.trial((family, seed), {})[0]
        assert not verdict.fault, seed
        assert verdict.status == "optimal" or not verdict.highs_solves, seed


def test_the_fuzzer_catches_an_early_stop():
    assert any(judge("shared", seed, rel_gap=0.9).fault.startswith("false optimal") for seed in range(5))


def projects(budget=1e8):
    """Two projects of 0.8 budgets each, worth 10 and 8."""
    m = pyo.ConcreteModel()
    m.spent, m.done = pyo.Var([0, 1], domain=pyo.NonNegativeReals), pyo.Var([0, 1], bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.spent.values()) <= budget)
    m.pay = pyo.Constraint([0, 1], rule=lambda m, j: 0.8 * budget * m.done[j] <= m.spent[j])
    m.staff = pyo.Constraint(expr=sum(m.done.values()) <= 1.5)
    m.total = pyo.Objective(expr=10 * m.done[0] + 8 * m.done[1], sense=pyo.maximize)
    benders.master(m.spent)
    return m


@pytest.mark.parametrize("budget", [1e-7, 1e8, 1e13])
def test_values_duals_and_the_log(budget, capsys):
    m = projects(budget)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, tee=True)
    assert_optimal(m, results, 12)
    assert [v.value / budget for v in m.spent.values()] == pytest.approx([0.8, 0.2])
    assert [m.dual[row] * budget for row in (m.budget, m.pay[0], m.pay[1])] == pytest.approx([10, 10, 10])
    assert m.rc[m.done[0]] == pytest.approx(2)
    assert results.solver.history[-1]["lower_bound"] == pytest.approx(12)
    assert "Objective 12," in capsys.readouterr().out


def test_a_warm_start():
    m = projects()
    m.spent[0].value, m.spent[1].value = 6e7, 4e7
    solve(m, warmstart=True, iteration_limit=0)
    assert objective(m) == pytest.approx(11.5)


def test_exported_cuts():
    master = benders.export_master(projects())
    master = master.clone()
    variables = [v for v in master.component_data_objects(pyo.Var) if "spent" in v.name]
    variables[0].fix(8e7), variables[1].fix(2e7)
    pyo.SolverFactory("highs").solve(master)
    assert objective(master) == pytest.approx(12)


def test_a_users_normalization_sees_the_models_units():
    seen = []

    def norm(coefficients):
        seen.append(np.abs(coefficients[:-1]).max())
        return 1e8 * np.abs(coefficients[:-1]).sum() + abs(coefficients[-1])

    m = projects()
    m.spent.setub(1e8)
    assert_optimal(m, solve(m, cuts=norm, separation="direct"), 12)
    assert seen[0] < 1e-5  # a coefficient of about 1 on the scaled variable


def test_convex_terms_the_frontier_and_dantzig_wolfe():
    m = projects()
    curve = benders.frontier(m, m.total, m.done[0])
    assert curve.points == pytest.approx(np.array([(8, 0), (10.5, 0.25), (12, 1)]))
    assert curve.solution(2)[m.spent[0]] == pytest.approx(8e7)
    m.total.expr -= m.done[0] ** 2
    assert ended(solve(m)) == "optimal" and objective(m) == pytest.approx(11, rel=1e-5)

    m = pyo.ConcreteModel()
    m.project, m.dual = pyo.Block(range(3)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for b in m.project.values():
        b.spent, b.done = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var(bounds=(0, 1))
        b.pay = pyo.Constraint(expr=8e11 * b.done <= b.spent)
    m.budget = pyo.Constraint(expr=sum(m.project[:].spent) <= 1e12)
    m.total = pyo.Objective(expr=sum(w * done for w, done in zip((10, 8, 8), m.project[:].done, strict=True)), sense=-1)
    benders.subproblem(m.project)
    assert_optimal(m, pyo.SolverFactory("dantzig_wolfe").solve(m), 12)
    assert (m.project[0].spent.value, m.dual[m.budget] * 1e12) == pytest.approx((8e11, 10))


def plants(unit=1e7):
    """Capacity against four demands. The optimum builds 6 units, and costs 18.75."""
    m = pyo.ConcreteModel()
    m.size, m.case = pyo.Var(bounds=(0, 20 * unit)), pyo.Block([2, 4, 6, 9])
    for demand, b in m.case.items():
        b.short = pyo.Var(domain=pyo.NonNegativeReals)
        b.need = pyo.Constraint(expr=b.short + m.size >= demand * unit)
    benders.scenarios(m.case, cost=lambda b: 7 / unit * b.short)
    m.total = pyo.Objective(expr=2.25 / unit * m.size + benders.expectation(m.case))
    return m


def test_scenarios_that_workers_build(client):
    m = pyo.ConcreteModel()
    m.spent = pyo.Var(bounds=(0, 1e11))
    m.total = pyo.Objective(expr=0, sense=pyo.maximize)

    def benefit(block, price):
        block.done = pyo.Var(bounds=(0, 1))
        block.pay = pyo.Constraint(expr=price * block.done <= block.model().spent)
        return 10 * block.done

    results = benders.solve_distributed(m, benefit, [2e11, 4e11], client)
    assert (ended(results), results.problem.lower_bound, m.spent.value) == ("optimal", pytest.approx(3.75), 1e11)


def test_checkpoints_are_in_the_models_units(tmp_path, capsys):
    """The stored file was written by the first release, which did not scale."""
    old, new = tmp_path / "old.npz", tmp_path / "new.npz"
    old.write_bytes((Path(__file__).parent / "plants-version-1.npz").read_bytes())
    solve(plants(), checkpoint=new)
    assert np.load(old)["fingerprint"] == np.load(new)["fingerprint"]
    for path in (old, new):
        with np.load(path) as saved:
            cuts = len(saved["cut_group"])
            assert saved["slope_data"] == pytest.approx(-1.75e-7) and saved["points"] == pytest.approx(6e7)
        m = plants()
        results = solve(m, checkpoint=path, tee=True)
        assert_optimal(m, results, 18.75)
        assert results.solver.iterations == 0 and f"with {cuts} cuts" in capsys.readouterr().out


@pytest.mark.parametrize(
    "options",
    [
        case(mip_solver="highs", mip_solver_options={"objective_bound": 5}),
        case(mip_solver="scip_direct", mip_solver_options={"limits/primal": 5}),
        case(mip_solver="gurobi_direct", mip_solver_options={"Cutoff": 5}),
        case(mip_solver="cplex_direct", mip_solver_options={"mip_tolerances_uppercutoff": 5}),
        case(lp_solver_options={"objective_target": 5}),
    ],
)
def test_a_cutoff_is_refused_by_name(options):
    (name,) = options.get("mip_solver_options") or options["lp_solver_options"]
    with pytest.raises(ValueError, match=f"_solver_options: {name} is an amount of the objective"):
        solve(projects(), **options)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_solvers_absolute_gap_is_in_the_models_units(factor):
    def gap(allowed):
        m = structures.network(0)
        m.total.expr *= factor
        problem = solve(m, mip_solver="highs", mip_solver_options={"mip_abs_gap": allowed * factor}).problem
        return (problem.upper_bound - problem.lower_bound) / factor

    assert gap(0.5) <= 0.5 < gap(500) <= 500
