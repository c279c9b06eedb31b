"""What happens when a solver errs or gives up: a second opinion, another method, and last the whole model."""

import io
import tempfile
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from examples import facility_location, farmer
from pyomo_benders.backends.base import Answer, Verdict
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.backends.highs import LiveHighs
from pyomo_benders.backends.scip import Scip
from pyomo_benders.oracles.lp.bundle import BundleSolver, _Unproved
from pyomo_benders.search import attempt, master, whole
from pyomo_benders.search.infeasible import has_farkas_proof
from pyomo_benders.search.master_problem import MasterProblem
from pyomo_benders.search.root import solve_root
from tests.reductions.test_scaling import program
from tests.support import assert_optimal, ended, solve, whole_optimum


def location():
    return facility_location.build(facility_location.generate(14, 20, ratio=3, seed=2))


@pytest.mark.parametrize("working", ["presolve", "solver"])
def test_a_master_lp_is_tried_with_presolve_and_then_by_interior_point(working, monkeypatch):
    usual = LiveHighs.solve

    def failing(live, request):
        first_way = live.reused and live.backend.role == "mip_solver"
        if first_way or (live.backend.options and working not in live.backend.options):
            return Answer(Verdict.UNFINISHED, detail="Unknown")
        return usual(live, request)

    monkeypatch.setattr(LiveHighs, "solve", failing)
    m = farmer.build()
    assert_optimal(m, solve(m), 108_390)


@pytest.fixture
def stalling(monkeypatch):
    """Every search with subproblems stalls after its root, or at once if it is linear."""
    usual = attempt.run_phases

    def run(search):
        if not search.plan.groups:
            return usual(search)
        search.gather_first_cuts()
        if search.plan.integer:
            solve_root(search)
        raise Stop(Status.STALLED)

    monkeypatch.setattr(attempt, "run_phases", run)


def test_a_stalled_solve_is_finished_whole(stalling):
    m, log = location(), io.StringIO()
    results = solve(m, tee=[log])
    assert_optimal(m, results, whole_optimum(m), rel=1e-4, whole=True)
    assert results.solver.solved_whole and results.solver.history[-1]["phase"] == "whole"
    assert "has stalled: the whole model goes to highs, with the best point so far" in log.getvalue()


def test_a_persistent_solver_leaves_its_cuts_behind(stalling):
    m, solver = farmer.build(), pyo.SolverFactory("benders_persistent")
    for _ in range(2):
        assert_optimal(m, solver.solve(m), 108_390, whole=True)


def test_the_whole_model_gives_duals_too(stalling):
    m, expected = farmer.build(), farmer.build()
    m.dual, expected.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solve(m).solver.solved_whole
    pyo.SolverFactory("highs").solve(expected)
    land = next(m.component_data_objects(pyo.Constraint))
    assert m.dual[land] == pytest.approx(expected.dual[expected.find_component(land.name)]) != 0


@pytest.mark.parametrize("options", [{"fallback": False}, {"callback": print}, {"iteration_limit": 99}, {"cuts": "l1"}])
def test_options_that_keep_it_decomposed(stalling, options):
    results = solve(farmer.build(), load_solutions=False, **options)
    assert (ended(results), results.solver.solved_whole) == ("minStepLength", False)


def test_a_model_beyond_the_memory_stays_decomposed(stalling, monkeypatch):
    monkeypatch.setattr(whole, "_BYTES_EACH", 1e15)
    assert ended(solve(farmer.build(), load_solutions=False)) == "minStepLength"


def test_numerical_trouble_in_a_subproblem_leaves_no_file(monkeypatch, tmp_path):
    def fail(*_):
        raise _Unproved("it ended with: Unknown")

    monkeypatch.setattr(BundleSolver, "_answer", fail)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    m = location()
    results = solve(m)
    assert_optimal(m, results, whole_optimum(m), rel=1e-4, whole=True)
    assert results.solver.solved_whole and not list(tmp_path.iterdir())


def test_a_tree_that_finds_no_point_proves_nothing(monkeypatch):
    monkeypatch.setattr(Scip, "branch_and_cut", lambda *_: np.inf)
    monkeypatch.setattr("pyomo_benders.search.root.try_rounding", lambda *_: None)
    m = location()
    assert_optimal(m, solve(m), whole_optimum(m), rel=1e-4)


def test_a_false_refusal_is_not_infeasible(monkeypatch):
    monkeypatch.setattr(MasterProblem, "solve", lambda *_: Answer(Verdict.NO_OPTIMUM))
    assert ended(solve(location(), stabilization="none", load_solutions=False)) == "minStepLength"


def test_a_false_feasibility_cut_is_not_infeasible(monkeypatch):
    usual = MasterProblem.conditioned

    def spoiled(search, cuts, point):
        cuts = usual(search, cuts, point)
        return replace(cuts, constant=cuts.constant + 1e3 * (cuts.group == -1))

    monkeypatch.setattr(MasterProblem, "conditioned", spoiled)
    m = location()
    results = solve(m)
    assert_optimal(m, results, whole_optimum(m), rel=1e-4, whole=True)
    assert results.solver.solved_whole


def test_the_bound_of_a_tree_with_a_badly_scaled_cut_does_not_count(monkeypatch):
    usual = Scip.branch_and_cut

    def boasting(solver, model, separator, request):
        monkeypatch.setattr(master, "_STEEPEST_ON_INTEGERS", 1e-3)  # from the first cut after the root's
        report = separator.report
        separator.report = lambda bound: report(bound + 1e9 * separator.doubted)
        return usual(solver, model, separator, request)

    monkeypatch.setattr(Scip, "branch_and_cut", boasting)
    m, log = facility_location.build(facility_location.generate(14, 20, ratio=3, seed=2)), io.StringIO()
    assert_optimal(m, solve(m, tee=[log]), whole_optimum(m), rel=1e-4)
    assert "The tree has met huge coefficients" in log.getvalue()


@pytest.mark.parametrize(("need", "proof"), [(3.0, False), (3.001, True)])
def test_a_farkas_proof(need, proof):
    rows = program([[1, 1], [1, -2]], [need, -np.inf], [np.inf, 0], [np.inf, 1])
    assert has_farkas_proof(rows, Clock()) is proof


def test_fallback_false_keeps_the_error(monkeypatch):
    m = farmer.build()
    with pytest.raises(benders.SolverError, match="failed twice"):
        solve(m, fallback=False, lp_solver_options={"simplex_iteration_limit": 0})
