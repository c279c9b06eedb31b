"""A θ for each kind of piece, such as an hour, in place of one for each scenario."""

import io
from unittest import mock

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.fuzzing.judge import judge
from benchmarks.models import families, stochastic_uc
from pyomo_benders.backends.clock import Status, Stop
from pyomo_benders.oracles.composite import MixedOracle
from pyomo_benders.oracles.scenarios.oracle import ScenarioOracle
from pyomo_benders.problem.pieces import find_pieces
from tests.arrays import arrays, optimum
from tests.support import assert_optimal, ended, solve, whole_optimum

SWITCHED = "nearly fall into pieces"


def logged(model, solver=solve, **options):
    log = io.StringIO()
    return solver(model, tee=log, fallback=False, **options), log.getvalue()


def commitment():
    return stochastic_uc.build(6, 3, 8)


def test_the_hours_of_all_scenarios_are_found():
    pieces = find_pieces(arrays(commitment()).subproblems.bundle(0, 3))
    assert pieces.kind.tolist() == [hour for hour in range(8) for _ in range(3)]
    assert pieces.part.tolist() == [0, 1, 2] * 8 and set(pieces.width) == {6} and len(pieces.coupling)


def test_the_search_goes_on_with_them():
    m = commitment()
    results, log = logged(m)
    assert_optimal(m, results, whole_optimum(m), rel=1e-4)
    assert SWITCHED in log


def test_pieces_of_a_kind_share_their_duals_if_their_scenarios_did():
    m = families.staffing(2, 24, 16)
    with (
        mock.patch("pyomo_benders.search.phases._trees", side_effect=Stop(Status.INTERRUPTED)),
        mock.patch.object(MixedOracle, "evaluate", autospec=True, side_effect=MixedOracle.evaluate) as asked,
    ):
        results, log = logged(m)
    assert SWITCHED in log and all(isinstance(own, ScenarioOracle) for own in asked.call_args.args[0].members)
    assert results.problem.lower_bound == pytest.approx(optimum(arrays(m).extensive_form().relaxed()), rel=3e-3)


def test_scenarios_stay_whole_where_capacities_bind():
    assert SWITCHED not in logged(families.stochastic_network(6, 18, 5, 3), iteration_limit=30)[1]


def test_a_checkpoint_and_a_later_solve_start_with_the_pieces(tmp_path):
    m, path = commitment(), tmp_path / "run.npz"
    assert SWITCHED in logged(m, checkpoint=path)[1]
    results, log = logged(m, checkpoint=path)
    assert ended(results) == "optimal" and "in 24 pieces" in log
    again = pyo.SolverFactory("benders_persistent").solve
    logged(m, again)
    m.scenario[1].wind[3].setub(0)
    results, log = logged(m, again)
    assert_optimal(m, results, whole_optimum(m), rel=1e-4)
    assert "in 24 pieces" in log


@settings(max_examples=settings().max_examples // 2)
@given(seed=st.integers(0, 10**6))
def test_random_dispatch_in_pieces_however_much_couples_them(seed):
    def once(root):
        return not root.session.parts.order.by_pieces

    with mock.patch("pyomo_benders.search.phases.pieces_would_pay", once):
        verdict = judge("dispatch", seed, None, fallback=False)
    assert verdict.fault == "" and verdict.status in ("optimal", "infeasible")
