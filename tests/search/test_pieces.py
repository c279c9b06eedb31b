"""A θ for each kind of piece, such as an hour, in place of one for each scenario."""

import io
from unittest import mock

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_benders as benders
from benchmarks.fuzzing.judge import judge
from benchmarks.models import families, stochastic_uc
from pyomo_benders.backends.clock import Status, Stop
from pyomo_benders.backends.scip import Scip
from pyomo_benders.oracles.composite import MixedOracle
from pyomo_benders.oracles.scenarios.oracle import ScenarioOracle
from pyomo_benders.problem.pieces import find_pieces
from pyomo_benders.search import reordering
from tests.arrays import arrays, optimum
from tests.support import assert_optimal, ended, solve, whole_optimum

SWITCHED = "nearly fall into pieces"


def logged(model, solver=solve, **options):
    log = io.StringIO()
    return solver(model, tee=log, fallback=False, **options), log.getvalue()


def once(root):
    return not root.session.parts.order.by_pieces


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


def test_the_first_tree_on_the_pieces_starts_from_a_point_that_meets_their_cuts():
    with mock.patch.object(Scip, "branch_and_cut", side_effect=Stop(Status.INTERRUPTED)) as tree:
        assert SWITCHED in logged(stochastic_uc.build(10, 20))[1]
    program, _, request = tree.call_args.args
    assert program.admits(request.start)


def test_pieces_of_a_kind_share_their_duals_if_their_scenarios_did():
    m = families.staffing(2, 24, 16)
    with (
        mock.patch("pyomo_benders.search.phases._trees", side_effect=Stop(Status.INTERRUPTED)),
        mock.patch.object(MixedOracle, "evaluate", autospec=True, side_effect=MixedOracle.evaluate) as asked,
    ):
        results, log = logged(m)
    assert SWITCHED in log and all(isinstance(own, ScenarioOracle) for own in asked.call_args.args[0].members)
    assert results.problem.lower_bound == pytest.approx(optimum(arrays(m).extensive_form().relaxed()), rel=3e-3)


def test_the_tree_asks_again_after_a_first_refusal(monkeypatch):
    asked, would_pay = [], reordering.pieces_would_pay

    def not_at_first(root):
        asked.append(root.session.progress.upper)
        return len(asked) > 1 and would_pay(root)

    monkeypatch.setattr(reordering, "pieces_would_pay", not_at_first)
    m = stochastic_uc.build(9, 4, 16)
    results, log = logged(m)
    assert_optimal(m, results, whole_optimum(m), rel=1e-4)
    assert SWITCHED in log and asked[1] < asked[0]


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


def crossed_trips():
    """In each of two scenarios, one trip of each pair may also go by a shared arc. It is not the same in both."""
    m = pyo.ConcreteModel()
    m.built = pyo.Var([0, 1, "shared"], domain=pyo.Binary)
    m.scenario = pyo.Block(range(2))
    total = 3 * m.built[0] + 3 * m.built[1] + 2 * m.built["shared"]
    for s, b in m.scenario.items():
        b.own, b.shared, b.lost = (pyo.Var(range(4), domain=pyo.NonNegativeReals) for _ in range(3))
        b.rows, sharing = pyo.ConstraintList(), [s, 2 + s]
        for k in range(4):
            b.rows.add(b.own[k] + b.lost[k] + (b.shared[k] if k in sharing else 0) == 1)
            b.rows.add(b.own[k] <= m.built[k // 2])
            total += [20, 1, 20, 1][k ^ s] * (b.own[k] + 2 * b.lost[k] + (b.shared[k] / 2 if k in sharing else 0))
        b.rows.add(sum(b.shared[k] for k in sharing) <= 9 * m.built["shared"])
        b.rows.add(sum(b.lost.values()) <= 9)
    m.total = pyo.Objective(expr=total)
    benders.subproblem(m.scenario)
    return m


def test_cuts_are_not_kept_for_as_many_kinds_of_other_pieces(monkeypatch):
    monkeypatch.setattr("pyomo_benders.search.reordering.pieces_would_pay", once)
    m, again = crossed_trips(), pyo.SolverFactory("benders_persistent").solve
    assert SWITCHED in logged(m, again)[1]
    m.built["shared"].setlb(1)  # the trips then no longer depend on it, and pair up otherwise
    results, log = logged(m, again)
    assert "in 8 pieces" in log
    assert_optimal(m, results, whole_optimum(m))


@settings(max_examples=settings().max_examples // 2)
@given(seed=st.integers(0, 10**6))
def test_random_dispatch_in_pieces_however_much_couples_them(seed):
    with mock.patch("pyomo_benders.search.reordering.pieces_would_pay", once):
        verdict = judge("dispatch", seed, None, fallback=False)
    assert verdict.fault == "" and verdict.status in ("optimal", "infeasible")
