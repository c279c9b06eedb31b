"""Blocks that are found in the matrix, and partitions that are cleaned up."""

import io
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_benders as benders
from benchmarks.fuzzing import judge, structures
from benchmarks.fuzzing.oracle import Dense
from benchmarks.fuzzing.units import Units
from benchmarks.models import classics
from examples import capacity_expansion
from pyomo_benders.reductions import arrangement, detection
from tests.support import assert_optimal, ended, objective, solve, whole_optimum

MARKS = st.sampled_from(["none", "master", "periods"])


def take_any_blocks(patch):
    for name, value in {"_SMALL": 0, "_LOPSIDED": 0, "_LARGEST_SHARE": 0.8}.items():
        patch.setattr(arrangement, name, value)
    for name, value in {"_DENSE": 5, "_DENSER": 1, "_FEWEST_BLOCKS": 3}.items():
        patch.setattr(detection, name, value)


def unmarked(weeks):
    return capacity_expansion.build(weeks, marked=False)


@given(seed=st.integers(0, 10**6), marks=MARKS, other_units=st.booleans())
def test_random_plans_in_any_units(seed, marks, other_units):
    with pytest.MonkeyPatch.context() as patch:
        take_any_blocks(patch)
        patch.setitem(judge.FAMILIES, "accounts", partial(structures.accounts, marks=marks))
        verdict = judge.judge("accounts", seed, Units(seed) if other_units else None)
    assert not verdict.fault and (other_units or verdict.status in ("optimal", "infeasible", "unbounded"))


@given(seed=st.integers(0, 10**6), marks=MARKS)
def test_the_duals_prove_the_optimum_in_the_models_own_rows(seed, marks):
    m = structures.accounts(seed, marks)
    m.new.domain, m.dual = pyo.Reals, pyo.Suffix(direction=pyo.Suffix.IMPORT)
    dense, sense = Dense.of(m, list(m.component_data_objects(pyo.Var))), int(m.total.sense)
    with pytest.MonkeyPatch.context() as patch:
        take_any_blocks(patch)
        results = solve(m, fallback=False)
    if ended(results) != "optimal":
        assert ended(results) in ("infeasible", "unbounded")
        return
    duals = sense * np.array([m.dual[row] for row in m.rows.values()])
    weights = np.append(duals, dense.matrix[0] - duals @ dense.matrix[1:])
    lower, upper = np.append(dense.row_lower[1:], dense.lower), np.append(dense.row_upper[1:], dense.upper)
    sides, used = np.where(weights > 0, lower, upper), np.abs(weights) > 1e-9
    assert weights[used] @ sides[used] + dense.constant[0] == pytest.approx(sense * objective(m), rel=1e-5, abs=1e-5)


def test_the_random_plans_are_cut(monkeypatch):
    take_any_blocks(monkeypatch)
    found = ["Found in the matrix" in str(benders.decompose(structures.accounts(seed, "none"))) for seed in range(10)]
    assert sum(found) >= 7


@pytest.mark.parametrize("capacities_marked", [False, True])
def test_a_flat_plan_is_cut_along_its_hours(monkeypatch, capacities_marked):
    monkeypatch.setattr(arrangement, "_SMALL", 10_000)
    m, log = unmarked(3), io.StringIO()
    if capacities_marked:
        benders.master(m.capacity)
    split = benders.decompose(m)
    master = [variable.parent_component().name for variable in split.master.variables]
    assert sorted(set(master)) == ["capacity", "energy", "level", "power"]
    assert master.count("level") == len(split.subproblems) >= 4
    assert_optimal(m, solve(m, tee=[log], fallback=False), whole_optimum(m), rel=2e-6)
    assert "Found in the matrix" in log.getvalue()


def test_small_models_and_tangled_ones_stay_whole():
    assert not benders.decompose(unmarked(1)).subproblems
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.x = pyo.Var(range(3000), bounds=(0, 1))
    m.rows = pyo.Constraint(range(3000), rule=lambda m, _: sum(m.x[j] for j in rng.choice(3000, 8).tolist()) >= 1)
    assert not benders.decompose(m).subproblems


def test_dense_continuous_columns_join_a_binary_master(monkeypatch):
    monkeypatch.setattr(arrangement, "_SMALL", 0)
    m = pyo.ConcreteModel()
    m.open, m.size, m.sold = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 50)), pyo.Var(range(60), range(2))
    m.rows = pyo.ConstraintList()
    m.rows.add(m.size <= 50 * m.open)
    for s in range(60):
        m.sold[s, 0].bounds = m.sold[s, 1].bounds = (0, s)
        m.rows.add(m.sold[s, 0] + m.sold[s, 1] <= m.size)
    m.total = pyo.Objective(expr=100 * m.open + 30 * m.size - sum(m.sold.values()))
    results = solve(m, fallback=False)
    assert_optimal(m, results, whole_optimum(m))
    assert results.solver.subproblems == 60


def operations():
    """Two seasons, whose capacity is the sum of two marked variables, with a total cost and a few side accounts."""
    m = pyo.ConcreteModel()
    m.new, m.size, m.cost = pyo.Var(range(2), bounds=(0, 90)), pyo.Var(bounds=(0, 150)), pyo.Var()
    m.made, m.fee = pyo.Var(range(2), range(60), bounds=(0, 5)), pyo.Var(range(3), bounds=(0, None))
    m.sized = pyo.Constraint(expr=m.size == m.new[0] + m.new[1])
    m.limit = pyo.Constraint(range(2), rule=lambda m, s: sum(m.made[s, :]) <= m.size)
    m.charged = pyo.Constraint(range(3), rule=lambda m, k: m.fee[k] >= m.new[0] - 20 * k)
    m.account = pyo.Constraint(expr=m.cost == sum(m.fee.values()) - sum((h % 7) * m.made[s, h] for s, h in m.made))
    m.total = pyo.Objective(expr=m.cost + m.new[0] + 3 * m.new[1])
    return m


def test_marked_capacities_get_a_clean_partition():
    m = operations()
    benders.master(m.new)
    split = benders.decompose(m)
    assert [len(part.variables) for part in split.subproblems] == [60, 60]
    assert {variable.parent_component().name for variable in split.master.variables} == {"new", "size", "fee"}
    for words in ("Substituted out: 1 variable", "determines them: 1 variable", "to the master: 3 tiny subproblems"):
        assert words in str(split)
    assert_optimal(m, solve(m), whole_optimum(m))


def test_an_account_over_marked_subproblems_needs_no_allocation():
    m = operations()
    m.benders = pyo.Suffix()
    m.benders.update([(v, 1 + s) for (s, _), v in m.made.items()])
    assert "allocation" not in str(benders.decompose(m))
    assert_optimal(m, solve(m), whole_optimum(m))


@given(seed=st.integers(0, 10**6), other_units=st.booleans())
def test_random_models_whose_subproblems_book_their_costs(seed, other_units):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrangement, "_WORTH_SUBSTITUTING", 0)
        patch.setattr(arrangement, "ACCOUNT", 3)
        assert not judge.judge("sites", seed, Units(seed) if other_units else None).fault


def booked(in_master):
    """Scenarios whose costs reach the objective through a variable each, and then through a total."""
    m, costs = classics.sized_location(6, 12, 16), []
    for s, b in m.scenario.items():
        costs.append(pyo.Var(domain=pyo.NonNegativeReals))
        (m if in_master else b).add_component(f"cost{s}", costs[-1])
        shipping = sum((1 + i * j % 7) * v for (i, j), v in b.ship.items())
        b.book = pyo.Constraint(expr=costs[-1] == shipping + 20 * sum(b.short.values()))
    m.first, m.all, m.books = pyo.Var(), pyo.Var(), pyo.ConstraintList()
    m.books.add(m.first == 200 * sum(m.open.values()) + sum(m.size.values()))
    m.books.add(m.all == m.first + sum(costs) / len(costs))
    m.total.expr = m.all
    return m


@pytest.mark.parametrize("in_master", [False, True])
def test_accounts_leave_the_subproblems_and_keep_their_values_and_duals(in_master):
    m, log = booked(in_master), io.StringIO()
    results = solve(m, tee=[log])
    assert_optimal(m, results, whole_optimum(m), rel=1e-4)
    assert "Substituted out: 18 variables" in log.getvalue() and results.solver.iterations < 40
    m.open.domain, m.dual = pyo.UnitInterval, pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert_optimal(m, solve(m, fallback=False), whole_optimum(m))
    assert [m.dual[b.book] for b in m.scenario.values()] == pytest.approx([1 / 16] * 16)


def test_a_checkpoint_that_was_written_with_the_accounts_still_resumes(monkeypatch, tmp_path):
    m, log = booked(in_master=True), io.StringIO()
    with monkeypatch.context() as patch:
        patch.setattr(arrangement, "_without_accounts", lambda *_: None)
        solve(m, checkpoint=tmp_path / "run", iteration_limit=2, load_solutions=False)
    solve(m, checkpoint=tmp_path / "run", iteration_limit=4, tee=[log], load_solutions=False)
    assert "Resuming from the checkpoint" in log.getvalue()


def test_the_log_names_a_subproblem_that_holds_nearly_everything():
    m = operations()
    m.account.deactivate()
    benders.subproblem(m.fee, m.made)
    m.joined = pyo.Constraint(expr=m.made[0, 0] <= m.made[1, 0])
    assert "One subproblem holds nearly everything: made has 120 of the 123" in str(benders.decompose(m))


def shortages(penalty, sources=1):
    """Demand that is not served has a penalty, which substitution would turn into terms that cancel."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.new, m.size, m.rows = pyo.Var(range(6), bounds=(0, None)), pyo.Var(range(6)), pyo.ConstraintList()
    m.made, m.shed = pyo.Var(range(8), range(6), bounds=(0, None)), pyo.Var(range(8), bounds=(0, None))
    m.served = pyo.Var(range(8), range(sources), bounds=(0, 1000))
    for j in range(6):
        m.rows.add(m.size[j] == m.new[j] + 1)
    for s in range(8):
        for j in range(6):
            m.rows.add(m.made[s, j] <= rng.random() * m.size[j])
        m.rows.add(sum(m.made[s, :]) >= sum(m.served[s, :]))
        m.rows.add(sum(m.served[s, :]) + m.shed[s] == 1000 * sources)
    paid = sum((0.5 + rng.random()) * v for v in [*m.new.values(), *m.made.values()])
    m.total = pyo.Objective(expr=paid + penalty * sum(m.shed.values()))
    benders.master(m.new)
    return m


def test_a_penalized_shortage_is_not_substituted_out():
    m = shortages(1e9)
    assert sum(v.parent_component() is m.shed for part in benders.decompose(m).subproblems for v in part.variables) == 8
    assert_optimal(m, solve(m), whole_optimum(m))


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_gap_that_substitution_has_loosened_is_closed(sense):
    m, log = shortages(1e9, sources=2), io.StringIO()
    m.shed.setlb(None)
    m.total.expr, m.total.sense = int(sense) * m.total.expr, sense
    assert_optimal(m, solve(m, tee=[log]), whole_optimum(m))
    assert "without substitution" in log.getvalue()
    m.total.expr += 1e11  # a constant never loosens the gap
    assert solve(m) and objective(m) == pytest.approx(whole_optimum(m), rel=0, abs=1)
    m, log = operations(), io.StringIO()
    m.total.expr, m.total.sense = int(sense) * (m.total.expr + 7), sense
    benders.master(m.new)
    assert_optimal(m, solve(m, tee=[log]), whole_optimum(m))
    assert "Substituted out" in log.getvalue() and "without substitution" not in log.getvalue()


@pytest.mark.parametrize(("third", "status"), [(0.333333333333, "optimal"), (0.333, "infeasible")])
def test_rounded_data_that_substitution_lays_bare_is_not_infeasible(third, status):
    m = operations()
    m.share = pyo.Var(range(3), bounds=(0, 1))
    m.given = pyo.Constraint(range(3), rule=lambda m, k: m.share[k] == third)
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    benders.master(m.new)
    assert ended(solve(m, load_solutions=False)) == status


def test_an_account_that_an_external_subproblem_reads_stays_in_the_master():
    m = operations()
    m.benders = pyo.Suffix()
    m.benders.update([(v, 1 + s) for (s, _), v in m.made.items()])
    benders.external([m.cost], lambda own: benders.Reply(feasible=own[0] >= -500 - 1e-6, cuts=[m.cost >= -500]))
    results = solve(m)
    assert ended(results) == "optimal" and m.cost.value == pytest.approx(-500)


@pytest.mark.parametrize("marked", [False, True])
def test_a_checkpoint_of_the_plain_partition_still_resumes(monkeypatch, tmp_path, marked):
    take_any_blocks(monkeypatch)
    m = operations() if marked else structures.accounts(1, "none")
    if marked:
        benders.master(m.new)
    assert "Substituted out" in str(benders.decompose(m))
    with monkeypatch.context() as patch:
        patch.setattr(arrangement, "_searched", lambda *_: None)
        solve(m, checkpoint=tmp_path / "plain", iteration_limit=2, load_solutions=False)
    solve(m, checkpoint=tmp_path / "found", iteration_limit=2, load_solutions=False)
    for name in ("plain", "found"):
        log = io.StringIO()
        assert_optimal(m, solve(m, checkpoint=tmp_path / name, tee=[log]), whole_optimum(m), rel=1e-4)
        assert "checkpoint" in log.getvalue() and ("Substituted out" in log.getvalue()) == (name == "found")


def test_a_warm_start_needs_only_the_marked_variables():
    m = operations()
    benders.master(m.new)
    m.new.set_values({0: 60, 1: 90})
    assert solve(m, warmstart=True, iteration_limit=1).problem.upper_bound == pytest.approx(whole_optimum(m))
