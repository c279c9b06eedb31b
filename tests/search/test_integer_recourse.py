"""Integer subproblems under any first stage and any risk measure, against the whole model."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import pyomo_benders as benders
from benchmarks.fuzzing.judge import judge
from benchmarks.fuzzing.units import Units
from benchmarks.models import families
from benchmarks.models.integer_recourse import capacity_assignment
from pyomo_benders.backends.clock import Clock
from pyomo_benders.problem.absorbing import absorb
from pyomo_benders.problem.program import Program
from pyomo_benders.problem.scenarios import Changes, Scenarios
from pyomo_benders.problem.tenders import tabulate
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.search import mixed
from pyomo_benders.search.settings import Observer, Settings
from pyomo_benders.search.solve import solve as solve_arrays
from tests.arrays import arrays, optimum
from tests.instances import files, needs_instances
from tests.support import assert_optimal, ended, objective, solve, whole_optimum


@pytest.fixture
def untabulated(monkeypatch):
    monkeypatch.setattr(mixed, "tabulate", lambda _: None)


def phases(results):
    return {record["phase"] for record in results.solver.history}


@pytest.mark.parametrize("family", ["mixed_linking", "integer_risk", "assignment"])
@settings(max_examples=max(4, settings().max_examples // 6))
@given(seed=st.integers(0, 10**6), fallback=st.booleans())
def test_random_models_have_the_whole_models_status_and_optimum(family, seed, fallback):
    verdict = judge(family, seed, fallback=fallback)
    assert not verdict.fault and verdict.status in ("optimal", "infeasible", "unbounded")


@pytest.mark.parametrize("overflow", [False, True])
def test_tabulated_scenarios_are_solved_in_the_tree_on_tenders(overflow):
    m = capacity_assignment(2, 3, 2, 6, overflow)
    results = solve(m, rel_gap=1e-6)
    assert_optimal(m, results, whole_optimum(m), rel=2e-6)
    assert phases(results) == {"tree"} and results.solver.subproblems == 12


@needs_instances
def test_dcap_has_its_published_optimum_within_a_few_steps():
    m = benders.read(*files("dcap/dcap233-200"))
    results = solve(m, iteration_limit=100)
    assert ended(results) == "optimal" and results.problem.lower_bound <= 1834.57
    assert objective(m) == pytest.approx(1834.56, rel=1.1e-4)


def test_a_limit_leaves_the_tree_with_true_bounds_and_a_checkpoint(tmp_path):
    m, path = capacity_assignment(2, 3, 2, 6), tmp_path / "run.npz"
    best, results = whole_optimum(m), solve(m, iteration_limit=2, checkpoint=path)
    assert ended(results) == "maxIterations" and results.problem.lower_bound < best <= objective(m) + 1e-6
    assert_optimal(m, solve(m, checkpoint=path), best, rel=1e-4)


def test_a_need_that_differs_from_the_capacity_by_rounding_error_is_met():
    m = pyo.ConcreteModel()
    m.x, m.s = pyo.Var(bounds=(0, 0.3)), pyo.Block()
    m.s.y = pyo.Var([0, 1], domain=pyo.Binary)
    m.s.fits = pyo.Constraint(expr=0.1 * m.s.y[0] + 0.2 * m.s.y[1] <= m.x)
    benders.subproblem(m.s)
    m.total = pyo.Objective(expr=m.x - sum(m.s.y.values()))
    assert_optimal(m, solve(m), -1.7)


@pytest.mark.parametrize("limit", ["bound", "master row", "forced"])
def test_loads_with_eight_digits_fit_as_they_do_for_a_mip_solver(limit):
    m = pyo.ConcreteModel()
    m.x, m.s = pyo.Var(bounds=(0, 4 if limit == "master row" else 1)), pyo.Block()
    m.s.y = pyo.Var(range(3), domain=pyo.Binary)
    taken = sum(m.s.y.values())
    m.s.fits = pyo.Constraint(expr=0.33333334 * taken <= m.x)
    if limit == "master row":
        m.other = pyo.Var(bounds=(0, 9))
        m.budget = pyo.Constraint([1, -1], rule=lambda m, sign: m.x + sign * (m.other - 5) <= 1)
    elif limit == "forced":
        m.s.all = pyo.Constraint(expr=taken >= 3)
    benders.subproblem(m.s)
    m.total = pyo.Objective(expr=m.x - 3 * taken)
    assert_optimal(m, solve(m), -8)


def test_a_continuous_variable_in_two_rows_is_not_tabulated():
    m = capacity_assignment(2, 2, 1, 2, overflow=True)
    assert tabulate(arrays(m)) is not None
    m.scenario[0].both = pyo.Constraint(expr=sum(m.scenario[0].over.values()) <= 1)
    assert tabulate(arrays(m)) is None


@pytest.mark.parametrize("where", ["one thread", "two threads", "cluster"])
def test_lagrangian_cuts_pass_the_relaxation_before_the_subproblems_move(where, untabulated, request):
    options = {"client": request.getfixturevalue("client")} if where == "cluster" else {"threads": 1 + ("two" in where)}
    m = capacity_assignment(2, 3, 1, 4)
    best, relaxed = whole_optimum(m), optimum(arrays(m).extensive_form().relaxed())
    results = solve(m, fallback=False, **options)
    assert_optimal(m, results, best, rel=1e-4)
    roots = [record["lower_bound"] for record in results.solver.history if record["phase"] == "root"]
    assert best + 1e-6 >= max(roots) > relaxed + (best - relaxed) / 2


def test_the_whole_model_finishes_and_the_log_says_so(untabulated, capsys):
    m = capacity_assignment(2, 3, 2, 6)
    results = solve(m, tee=True)
    assert_optimal(m, results, whole_optimum(m), rel=1e-4, whole=True)
    assert results.solver.solved_whole and "the whole model goes to highs" in capsys.readouterr().out


def served(measure, first=pyo.Binary):
    """Open servers, and then assign each client that shows up to one, or turn it away."""
    m, loads = pyo.ConcreteModel(), [[3, 4, 4], [5, 5, 2], [1, 6, 3], [4, 4, 4]]
    m.x = pyo.Var(range(3), domain=first, bounds=(0, 1))

    @m.Block(range(4))
    def s(b, s):
        b.y, b.lost = pyo.Var(range(3), range(3), domain=pyo.Binary), pyo.Var(range(3), bounds=(0, 1))
        b.once = pyo.Constraint(range(3), rule=lambda b, j: sum(b.y[:, j]) + b.lost[j] == 1)
        b.fit = pyo.Constraint(range(3), rule=lambda b, i: sum(loads[s][j] * b.y[i, j] for j in range(3)) <= 7 * m.x[i])
        b.cost = pyo.Expression(expr=sum((i + 2 * j + s) % 4 * b.y[i, j] for i, j in b.y) + 11 * sum(b.lost.values()))

    benders.scenarios(m.s, cost=lambda b: b.cost, probability=[0.4, 0.3, 0.2, 0.1])
    outlay = sum((7 + i) * m.x[i] for i in m.x)
    m.total = pyo.Objective(expr=benders.regret(m.s, outlay) if measure is None else outlay + measure(m.s))
    return m


MEASURES = {
    "cvar": lambda s: benders.cvar(s, 0.7),
    "mean and cvar": lambda s: 0.5 * benders.expectation(s) + 0.5 * benders.cvar(s, 0.7),
    "worst case": benders.worst_case,
    "wasserstein": lambda s: benders.wasserstein(s, 0.3, lambda i, j: abs(i - j)),
    "regret": None,
}


@pytest.mark.parametrize(
    ("name", "options"),
    [*((name, {}) for name in MEASURES), ("cvar", {"aggregation": "single"}), ("mean and cvar", {"cuts": "l1"})],
    ids=str,
)
def test_every_measure_decomposes_under_binaries(name, options):
    m = served(MEASURES[name])
    results = solve(m, **options)
    assert_optimal(m, results, whole_optimum(m), rel=1e-4)
    assert results.solver.subproblems == 4


def test_a_measure_decomposes_on_a_cluster(client):
    m = served(MEASURES["mean and cvar"])
    results = solve(m, client=client)
    assert_optimal(m, results, whole_optimum(m), rel=1e-4)
    assert results.solver.subproblems == 4


@pytest.mark.parametrize("name", ["cvar", "fixed link"])
def test_a_checkpoint_of_an_earlier_version_resumes(name, tmp_path, capsys):
    """That version moved all these subproblems into the master before it saved."""
    m, path = served(MEASURES.get(name, benders.expectation)), tmp_path / "run.npz"
    if name == "fixed link":
        m.x[2].domain, m.x[2].bounds = pyo.Reals, (0.5, 0.5)
    earlier = absorb(arrays(m), np.arange(4)).problem
    solve_arrays(earlier, Settings(threads=1, checkpoint=path), Clock(), Observer())
    assert_optimal(m, solve(m, checkpoint=path, tee=True), whole_optimum(m), rel=1e-4)
    assert "Resuming from the checkpoint" in capsys.readouterr().out


def test_a_scenarios_own_solution_is_the_first_incumbent(untabulated):
    """The relaxation's x = 1.5 and all below 2 leave the scenarios infeasible."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9))

    @m.Block(range(4))
    def s(b, _):
        b.y = pyo.Var(domain=pyo.NonNegativeIntegers)
        b.need, b.fit = pyo.Constraint(expr=2 * b.y >= 3), pyo.Constraint(expr=b.y <= m.x)

    benders.scenarios(m.s, cost=lambda b: b.y)
    m.total = pyo.Objective(expr=m.x + benders.expectation(m.s))
    history = solve(m, fallback=False, stabilization="none", aggregation="multi").solver.history
    first = next(record for record in history if record["upper_bound"] < float("inf"))
    assert (first["lower_bound"], first["upper_bound"]) == pytest.approx((3, 4), abs=1e-5)


def test_a_persistent_solver_follows_a_looser_master_row(untabulated):
    """The first solve's Lagrangian cuts rest on the bound that the row implied."""
    m, solver = capacity_assignment(1, 2, 1, 3), pyo.SolverFactory("benders_persistent")
    assert ended(solver.solve(m)) == "optimal"
    m.charged[0, 0].set_value(m.added[0, 0] <= 3 * m.opened[0, 0])
    assert_optimal(m, solver.solve(m), whole_optimum(m), rel=1e-4, whole=True)


def test_schedules_take_few_masters():
    m = families.plan_and_schedule(3, 12)
    results = solve(m)
    assert_optimal(m, results, whole_optimum(m), rel=1e-4)
    assert sum(record["phase"] == "tree" for record in results.solver.history) <= 10


def test_a_scenario_may_have_a_row_without_recourse_variables():
    """In the second scenario y has the coefficient 0, so the row reads x ≥ 1.5."""
    one, none = np.ones(1), np.zeros(0)
    master = Program(one, sparse.csr_array((0, 1)), none, none, 0 * one, 9 * one, one < 0)
    base = Program(-3 * one, sparse.csr_array([[1.0]]), -np.inf * one, -1.5 * one, 0 * one, 2 * one, one > 0)
    entries = Changes(np.array([0]), np.array([[1.0], [0.0]]))
    problem = TwoStage(master, Scenarios(base, sparse.csr_array([[-1.0]]), np.full(2, 0.5), matrix_entries=entries))
    outcome = solve_arrays(problem, Settings(threads=1), Clock(), Observer())
    assert outcome.objective == pytest.approx(-2.5) and not outcome.solved_whole


def test_a_model_stays_infeasible_when_its_numbers_are_too_large_to_find_the_cause():
    verdict = judge("integer_risk", 300639, Units(300639))
    assert (verdict.status, verdict.fault) == ("infeasible", "")
