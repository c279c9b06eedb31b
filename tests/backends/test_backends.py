"""One suite for every back end."""

import re
from pathlib import Path

import numpy as np
import pyscipopt
import pytest
from scipy import sparse

import pyomo_benders as benders
from examples import facility_location
from pyomo_benders.backends import backend
from pyomo_benders.backends.base import Answer, Request, Rows, Verdict
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.foreign import Foreign
from pyomo_benders.backends.highs import Highs, LiveHighs
from pyomo_benders.backends.proof import has_huge_rows, lower_of_two, proved
from pyomo_benders.oracles.lp.sifting import WholeLp
from pyomo_benders.problem.program import Program
from pyomo_benders.search.master import Master
from tests.support import SOLVERS, assert_optimal, case, solve, whole_optimum

every_solver = pytest.mark.parametrize("options", [case(mip_solver=name) for name in SOLVERS])


def program(integer=False):
    """min x + 3y - z,  x + y ≥ 2.5,  1 ≤ x - z ≤ 9,  y + z = 1."""
    matrix = sparse.csr_array([[1.0, 1, 0], [1, 0, -1], [0, 1, 1]])
    sides = np.array([[2.5, 1, 1], [np.inf, 9, 1], [0, 0, 0], [10, 10, np.inf]])
    return Program(np.array([1.0, 3, -1]), matrix, *sides, np.full(3, integer))


def opened(options):
    return backend(options["mip_solver"], "mip_solver", {})


@every_solver
def test_linear_programs_changed_in_place(options):
    live, request = opened(options).open(program()), Request(Clock())
    answer = live.solve(request)
    assert [*answer.values, answer.bound, *answer.duals] == pytest.approx([2.5, 0, 1, 1.5, 1, 0, -1])
    live.add_rows(sparse.csr_array([[1.0, 0, 0]]), np.array([-np.inf]), np.array([2.0]))
    assert live.solve(request).bound == pytest.approx(3)
    live.add_columns(np.array([2.0]), sparse.csc_array([[1.0], [0], [0], [0]]), np.zeros(1), np.ones(1))
    assert live.solve(request).bound == pytest.approx(2)
    live.keep_columns(np.array([True, True, True, False]))
    live.set_bounds(np.zeros(3), np.array([10, 0.25, 10]))
    assert live.solve(request).verdict is Verdict.NO_OPTIMUM
    live.keep_rows(np.array([True, True, True, False]))
    live.set_row_bounds(np.array([0.0, 1, 1]), np.array([np.inf, 9, 1]))
    assert live.solve(request).bound == pytest.approx(1)


@every_solver
def test_integer_programs(options):
    answer = opened(options).solve(program(integer=True), Request(Clock()))
    assert [*answer.values, answer.bound] == pytest.approx([3, 0, 1, 2])


class AtLeastFive:
    """Holds back the row x ≥ 5."""

    def lazy(self, values):
        return None if self.accepts(values) else Rows(sparse.csr_array([[1.0, 0, 0]]), np.array([5.0]))

    def accepts(self, values):
        return values[0] >= 5 - 1e-6

    def fractional(self, values, node):
        return self.lazy(values)

    def news(self):
        return None

    def report(self, bound):
        assert bound <= 4 + 1e-6


@pytest.mark.parametrize("options", [case(mip_solver=name) for name in SOLVERS[1:4]])
def test_lazy_rows(options):
    assert opened(options).branch_and_cut(program(integer=True), AtLeastFive(), Request(Clock())) == pytest.approx(4)


@pytest.mark.parametrize(
    "options", [case(mip_solver=name, restarts=1) for name in SOLVERS[:4]] + [case(mip_solver="glpk")]
)
def test_a_search_that_branches(options):
    m = facility_location.build(facility_location.generate(14, 20, ratio=3, seed=2))
    assert_optimal(m, solve(m, **options), whole_optimum(m), rel=1e-4)


@pytest.mark.parametrize("options", [case(lp_solver="cplex_direct"), case(lp_solver="gurobi_direct")])
def test_past_the_size_of_a_free_licence(options):
    m = facility_location.build(facility_location.generate(50, 50))
    try:
        solve(m, **options)
    except benders.SolverError as error:
        assert re.search("lp_solver=.*licence", str(error))
    else:
        pytest.skip("a full licence is installed")


def faulty(monkeypatch, failures, spoil):
    real, calls = LiveHighs.solve, []

    def solve(self, request):
        answer = real(self, request)
        if self.highs.getNumCol() == 40 and len(calls) < failures:
            calls.append(1)
            return spoil(answer)
        return answer

    monkeypatch.setattr(LiveHighs, "solve", solve)
    return calls


SPOILERS = [
    lambda answer: Answer(Verdict.OPTIMAL, answer.values, answer.bound, -answer.duals),
    lambda answer: Answer(Verdict.OPTIMAL, answer.values / 2, answer.bound, answer.duals),
    lambda answer: Answer(Verdict.UNFINISHED, detail="numerical trouble"),
]


@pytest.mark.parametrize("spoil", SPOILERS)
def test_a_wrong_answer_is_retried_then_written_out(spoil, monkeypatch, tmp_path):
    m = facility_location.build(facility_location.generate(5, 8))
    expected = whole_optimum(m)
    with monkeypatch.context() as patch:
        calls = faulty(patch, 1, spoil)
        assert_optimal(m, solve(m), expected, rel=1e-4)
        assert calls
    faulty(monkeypatch, 100, spoil)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(benders.SolverError, match="failed twice on the subproblem of share") as error:
        solve(m, fallback=False)
    assert "COLUMNS" in Path(re.search(r"is in (.*\.mps)", str(error.value))[1]).read_text()


def test_highs_takes_over_when_scip_fails(monkeypatch):
    class Failing(pyscipopt.Model):
        def optimize(self):
            failures.append(1)
            raise Exception("SCIP: error in LP solver!")

    failures = []
    monkeypatch.setattr(pyscipopt, "Model", Failing)
    m = facility_location.build(facility_location.generate(14, 20, ratio=3, seed=2))
    assert_optimal(m, solve(m), whole_optimum(m), rel=1e-4)
    assert failures


def test_a_bound_is_believed_only_as_far_as_its_duals_prove_it():
    """min θ - 500x with θ ≥ 0 and a slack row of size 1e11, on which a dual of -5e-9 hides the gain from x."""
    sides = np.array([[0.0], [np.inf]])
    lp = Program(
        np.array([1.0, -500]), sparse.csr_array([[1.0, 1e11]]), *sides, np.zeros(2), np.ones(2), np.zeros(2, bool)
    )
    assert proved(lp, Answer(Verdict.OPTIMAL, np.zeros(2), 0.0, np.array([-5e-9]))).bound == -500


@pytest.mark.parametrize("options", [case(lp_solver="glpk"), case(mip_solver="cbc")])
def test_a_foreign_solver_is_not_believed_that_a_master_is_infeasible(options, monkeypatch):
    honest = Master.solve

    def refusing(master, request):
        return Answer(Verdict.NO_OPTIMUM) if isinstance(master.backend, Foreign) else honest(master, request)

    monkeypatch.setattr(Master, "solve", refusing)
    m = facility_location.build(facility_location.generate(3, 5))
    assert_optimal(m, solve(m, rel_gap=1e-7, **options), whole_optimum(m))


def test_a_subproblem_that_defeats_the_tightest_tolerances_goes_back_to_the_usual(monkeypatch):
    honest, calls = WholeLp.solve, []

    def failing(lp, sides, request):
        calls.append(request.tight)
        return Answer(Verdict.UNFINISHED) if request.tight or True not in calls else honest(lp, sides, request)

    monkeypatch.setattr(WholeLp, "solve", failing)
    m = facility_location.build(facility_location.generate(3, 5))
    assert_optimal(m, solve(m, rel_gap=1e-7), whole_optimum(m))
    assert True in calls


@pytest.mark.parametrize(("smallest", "side"), [(1.0, 2.0**24), (2.0**-20, 2.0**31)])
def test_the_second_solve_has_huge_rows_scaled_down_as_far_as_their_entries_allow(smallest, side, monkeypatch):
    matrix, sides, ones = sparse.csr_array([[2.0**30, smallest], [1.0, 1.0]]), np.array([2.0**34, 3.0]), np.ones(2)
    program = Program(ones, matrix, sides, sides + np.inf, 0 * ones, 100 * ones, ones > 0)
    seen, solve = [], Highs.solve
    monkeypatch.setattr(Highs, "solve", lambda solver, own, request: seen.append(own) or solve(solver, own, request))
    assert has_huge_rows(program)
    assert lower_of_two(program, Answer(Verdict.OPTIMAL, 10 * ones, 20.0), Request(Clock())).bound == 16.0
    assert seen[0].row_lower.tolist() == [side, 3.0]


def test_a_bound_that_the_second_solver_fails_to_confirm_does_not_stand(monkeypatch):
    one, none = np.ones(1), np.zeros(0)
    program = Program(one, sparse.csr_array((0, 1)), none, none, one, 2 * one, one > 0)
    first = Answer(Verdict.OPTIMAL, one, 1.0)
    assert lower_of_two(program, first, Request(Clock())).bound == 1.0
    within_the_gap = Answer(Verdict.OPTIMAL, 1.01 * one, 1.01)
    assert lower_of_two(program, within_the_gap, Request(Clock(), abs_gap=0.1)).bound == 1.0
    monkeypatch.setattr(LiveHighs, "solve", lambda *_: Answer(Verdict.UNFINISHED, detail="Solve error"))
    answer = lower_of_two(program, first, Request(Clock()))
    assert (answer.verdict, answer.bound, answer.values) == (Verdict.UNFINISHED, -np.inf, one)


def test_a_warm_lp_is_solved_although_its_duals_are_huge():
    """The dual simplex method of HiGHS 1.16 fails on this LP, if it has these last digits."""
    cost, matrix = np.array([5153960.7552000005, 8796093.022208, 238800181.65760002, 1, 1]), np.zeros((3, 5))
    matrix[0, :3] = 0.020480000000000002, 0.02097152, 0.020480000000000002
    sides, upper = np.array([2.939, -0.5, -0.5]), np.array([0, 0, np.inf, np.inf, np.inf])
    program = Program(cost, sparse.csr_array(matrix), sides, sides + np.inf, np.zeros(5), upper, np.zeros(5, bool))
    answer = backend("highs", "lp_solver", {}).open(program).solve(Request(Clock()))
    assert answer.verdict is Verdict.OPTIMAL
    assert answer.duals == pytest.approx([cost[2] / matrix[0, 2], 0, 0])
