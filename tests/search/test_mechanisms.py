"""Each mechanism of the search does its own share of the work, so that no later one can hide its failure."""

import io
import itertools
import time
from dataclasses import replace
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import pyomo_benders as benders
from benchmarks.fuzzing.judge import judge
from benchmarks.fuzzing.units import Units
from benchmarks.models import classics, families, stochastic_uc
from examples import facility_location, hub_location, network_design, newsvendor
from pyomo_benders.backends import scip
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.backends.root_cuts import root_cuts
from pyomo_benders.oracles.lp.bundle import BundleSolver
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, JOINT_CUT, Cuts
from pyomo_benders.problem.program import Program
from pyomo_benders.search import (
    linear,
    multi_tree,
    neighbourhoods,
    phases,
    reordering,
    root,
    single_tree,
    strengthening,
)
from pyomo_benders.search.effort import FractionalEffort
from pyomo_benders.search.evaluator import Evaluator
from pyomo_benders.search.master import Layout
from pyomo_benders.search.session import Session
from tests.arrays import arrays, optimum
from tests.support import RandomModel, assert_optimal, ended, solve, whole_optimum


def spy(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def facilities():
    return facility_location.build(facility_location.generate(30, 60, ratio=5))


def root_of(model, **options):
    """The lower and the upper bound when the root has first been solved."""
    bounds = []

    def stop(loop):
        bounds.extend([loop.session.progress.lower, loop.session.progress.upper])
        raise Stop(Status.INTERRUPTED)

    with mock.patch("pyomo_benders.search.reordering.pieces_would_pay", stop):
        solve(model, fallback=False, **options)
    return bounds


@pytest.mark.parametrize(
    ("build", "iterations", "evaluations"),
    [(facilities, 85, 90), (lambda: network_design.build(8, 26, 8), 30, 32), (lambda: newsvendor.build(50), 24, 20)],
)
def test_budgets_are_kept_without_a_second_tree(build, iterations, evaluations):
    m = build()
    with spy(multi_tree, "_solve") as later_trees, spy(Evaluator, "ask") as asked:
        results = solve(m, threads=1)
    assert ended(results) == "optimal" and not results.solver.solved_whole and not later_trees.called
    assert results.solver.iterations <= iterations and asked.call_count <= evaluations


def test_the_path_does_not_depend_on_the_speed_of_the_machine(monkeypatch):
    def path():
        history = solve(families.lot_sizing(2, 6, 4), threads=2).solver.history
        return [(row["lower_bound"], row["upper_bound"]) for row in history]

    usual, now = path(), time.perf_counter
    monkeypatch.setattr("pyomo_benders.backends.clock.time", mock.Mock(perf_counter=lambda: 1000 * now()))
    assert path() == usual


def test_rounding_gives_an_incumbent_and_fixing_follows(monkeypatch):
    monkeypatch.setattr(root, "_DIVING_GAP", np.inf)
    with spy(Session, "restrict") as restricted:
        lower, upper = root_of(facility_location.build(facility_location.generate(30, 100)))
    assert upper <= 1.1 * lower
    _, low, high = restricted.call_args.args
    assert (low == high).any()


@pytest.mark.parametrize(("heuristic", "other"), [("dive", "search_around"), ("search_around", "dive")])
def test_diving_and_the_sub_mip_respect_the_masters_rows(heuristic, other, monkeypatch):
    """Rounding cannot meet the minimum up and down times."""
    monkeypatch.setattr(neighbourhoods, "_LEAST_WORK", 0.05)
    monkeypatch.setattr(root, other, lambda *_, **__: None)
    lower, upper = root_of(stochastic_uc.build(6, 3, 12))
    assert upper <= 1.15 * lower
    monkeypatch.setattr(root, heuristic, lambda *_, **__: None)
    assert root_of(stochastic_uc.build(6, 3, 12))[1] > 1.5 * lower


def test_capacities_are_found_anew_for_rounded_binaries(monkeypatch):
    """Rounding a binary down would leave its capacity above what it allows."""
    for name in ("dive", "search_around", "improve"):
        monkeypatch.setattr(root, name, lambda *_, **__: None)
    lower, upper = root_of(classics.sized_location(10, 20, 8))
    assert upper <= 1.03 * lower
    monkeypatch.setattr(root, "dive_with_rounded_binaries", lambda *_: None)
    assert root_of(classics.sized_location(10, 20, 8))[1] > 1.05 * lower


@given(seed=st.integers(0, 10**6))
def test_slopes_of_rounding_error_are_made_readable_and_no_stronger(seed):
    rng = np.random.default_rng(seed)
    lower, upper = np.array([(0, np.inf), (-7, np.inf), (-np.inf, 5), (3, 1e9)]).T
    master = Program(np.ones(4), sparse.csr_array((0, 4)), np.zeros(0), np.zeros(0), lower, upper, np.ones(4, bool))
    layout = Layout(master, np.zeros(1), 2.0 ** rng.integers(-5, 5), np.ones(1))
    slope = rng.choice([-1e-13, 1e-13], (1, 4)) + np.eye(4)[rng.integers(4)]
    cuts, points = Cuts(np.zeros(1, int), np.zeros(1), sparse.csr_array(slope)), rng.integers(-99, 99, (9, 4))
    readable = layout.readable(cuts)
    assert layout.needs_confirming(cuts) and not layout.needs_confirming(readable)
    for point in np.clip(points, lower, upper):
        assert cuts.at(point) - 1e-4 <= readable.at(point) <= cuts.at(point) + 1e-13


def test_root_cuts_wait_for_what_the_masters_own_root_gains(monkeypatch):
    monkeypatch.setattr(strengthening, "_EARLY_SHARE", 100.0)

    def log_of(model):
        log = io.StringIO()
        assert ended(solve(model, tee=[log])) == "optimal"
        return log.getvalue()

    assert "cutting planes of their own" not in log_of(classics.survivable_network(8, 10))
    monkeypatch.setattr(phases, "_root_node", lambda _: None)
    assert "cutting planes of their own" in log_of(classics.survivable_network(8, 10))


def test_the_tree_searches_around_its_nodes(monkeypatch):
    monkeypatch.setattr(root, "_DIVING_GAP", np.inf)
    monkeypatch.setattr(neighbourhoods, "_FIRST_SHARE", 1000.0)
    improved, search = [], neighbourhoods.search_around
    monkeypatch.setattr(neighbourhoods, "search_around", lambda *a, **k: improved.append(search(*a, **k)))
    solve(facilities(), fallback=False, callback=lambda _: any(improved))
    assert any(improved)


def test_integral_points_come_first_where_fractional_ones_are_dear(monkeypatch):
    def fractional_points():
        with spy(Evaluator, "ask") as asked:
            assert ended(solve(hub_location.build(hub_location.generate(6)))) == "optimal"
        return [bool((call.args[1].point % 1).any()) for call in asked.call_args_list]

    assert fractional_points()[0]
    monkeypatch.setattr(linear, "_DEAR_FRACTIONS", 0.0)
    assert not fractional_points()[0]


def test_local_search_closes_what_rounding_up_has_opened(monkeypatch):
    monkeypatch.setattr(root, "search_around", lambda *_, **__: None)
    improved = root_of(families.lot_sizing(2, 8, 5))[1]
    monkeypatch.setattr(root, "improve", lambda *_: None)
    assert improved < 0.97 * root_of(families.lot_sizing(2, 8, 5))[1]


def test_groups_are_merged_when_an_integer_master_outweighs_its_subproblems(monkeypatch):
    monkeypatch.setattr("pyomo_benders.search.solve.merged", lambda _: None)
    monkeypatch.setattr("pyomo_benders.search.plan._ALWAYS_IN_TREE", 2000)
    m = families.max_covering(40, 1500, 8.0, 3)
    with spy(Session, "regroup") as merged:
        results = solve(m)
    covered = arrays(m).subproblems.technology.toarray() != 0
    demand = -arrays(m).subproblems.program.cost
    best = max(demand @ covered[:, sites].any(axis=1) for sites in itertools.combinations(range(40), 3))
    assert_optimal(m, results, best, rel=1e-4)
    assert merged.called


def test_a_wide_lp_proves_infeasibility_without_phase_one(monkeypatch):
    monkeypatch.setattr("pyomo_benders.oracles.lp.implied._MOST_CUT_SETS", 0)
    with spy(BundleSolver, "_phase_one") as phase_one, spy(BundleSolver, "_visible") as rays:
        results = solve(families.two_echelon(10, 30, 25, 5), iteration_limit=5, aggregation="single")
    assert results.solver.feasibility_cuts and rays.called and not phase_one.called


@pytest.mark.parametrize(("gain", "least", "most"), [(0.0, 0.2, 0.3), (5.0, 0.9, 1.0)])
def test_cuts_at_fractional_points_get_the_work_that_they_earn(gain, least, most):
    """Each node takes a unit of work, and an evaluation would take ten."""
    effort, work, cutting = FractionalEffort(0.0), 0.0, 0.0
    effort.see(0, 0.0)
    for node in range(1, 500):
        work += 1
        effort.see(node, np.log2(node + 1))
        if effort.allows(work):
            work, cutting = work + 10, cutting + 10
            effort.spent(10, np.log2(node + 1), np.inf, found=True)
            effort.see(node, np.log2(node + 1) + gain)
    assert least <= cutting / work <= most


@pytest.mark.parametrize(
    ("node", "values", "upper", "expected"),
    [
        (1, [0, 0.4, 0.8], 10, True),
        (1, [0, 0.4, 0.8], 2, False),  # at this pace the node is soon pruned
        (1, [0, 5, 5.1], 10, False),
        (1, [0, 5, 5.1, 5.2], 10, True),
        (1, [0, 0], 10, False),
        (1, [0, 0, 0], np.inf, False),
        (0, [0, 0, 0], 10, False),
    ],
)
def test_a_node_branches_when_its_cuts_gain_little_of_its_gap(node, values, upper, expected):
    effort = FractionalEffort(0.0)
    for value in values:
        effort.see(node, value)
    assert effort.tails_off(upper) == expected
    effort.see(node + 1, values[-1])
    assert not effort.tails_off(upper)


def test_a_node_takes_the_groups_cuts_that_are_violated_most_and_all_others():
    group, violation = np.array([0, 1, 2, FEASIBILITY_CUT, JOINT_CUT]), np.array([9, 0.1, 3, 0.1, 0.1])
    kept = single_tree._most_violated(Cuts(group, violation, sparse.csr_array((5, 1))), np.zeros(1), np.zeros(3))
    assert kept.group.tolist() == [0, 2, FEASIBILITY_CUT, JOINT_CUT]


def test_root_cuts_close_most_of_the_gap_of_lot_sizing(monkeypatch):
    monkeypatch.setattr(strengthening, "_FIRST_LOOK", 0.0)
    m, log = families.lot_sizing(2, 10, 4), io.StringIO()
    results, best = solve(m, tee=[log]), whole_optimum(m)
    assert_optimal(m, results, best, rel=1e-4)
    assert "cutting planes of their own" in log.getvalue() and "leave the subproblems" not in log.getvalue()
    relaxation = optimum(arrays(m).extensive_form().relaxed())
    assert (
        max(row["lower_bound"] for row in results.solver.history if row["phase"] == "root")
        > 0.9 * best
        > 1.2 * relaxation
    )


@settings(max_examples=settings().max_examples // 2)
@given(seed=st.integers(0, 10**6))
def test_root_cuts_hold_under_any_other_objective(seed):

    whole, rng = arrays(families.lot_sizing(2, 4, 1, seed)).extensive_form(), np.random.default_rng(seed)
    rows = root_cuts(whole, Clock()).rows
    other = replace(
        whole,
        cost=whole.cost
        * rng.uniform(0, 3, whole.columns)
        * np.where(whole.integer, rng.choice([-1, 1], whole.columns), 1),
    )
    assert len(rows)
    assert optimum(other.with_rows(rows.matrix, rows.lower, rows.lower + np.inf)) == pytest.approx(optimum(other))


@pytest.mark.parametrize("options", [{}, {"search": "multi_tree"}, {"aggregation": 4}])
def test_scenarios_give_up_their_shared_duals_for_cutting_planes(monkeypatch, options):
    monkeypatch.setattr(strengthening.Strengthening, "_pays", lambda *_: True)
    monkeypatch.setattr(strengthening, "_EARLY_SHARE", 1e3)
    m, log = classics.fleet_assignment(8, 3, 16), io.StringIO()
    with spy(Session, "add_rows") as added:
        results = solve(m, tee=[log], fallback=False, **options)
    assert_optimal(m, results, whole_optimum(m), rel=1e-4)
    assert "share their matrix" in log.getvalue() and log.getvalue().count("worth more than shared duals") == 1
    assert all(len(rows) for rows in added.call_args_list[0].args[1])


@pytest.mark.parametrize(("takes_rows", "tree", "pays"), [(True, 46, True), (False, 46, False), (False, 10, True)])
def test_shared_duals_stay_if_the_tree_has_passed_what_root_cuts_promise(takes_rows, tree, pays):
    session = mock.MagicMock(root_node_bound=7.0, **{"clock.work": 1.0, "oracle.takes_rows": takes_rows})
    session.progress.lower, session.progress.upper, session.problem.subproblems = 0.0, 100.0, range(10)
    watched = strengthening.Strengthening(session)
    watched._found, session.progress.lower = {0: mock.Mock(gain=3.0)}, tree
    assert watched._pays(0.15, 3) == pays


def at_once(self):
    self.due = self._possible and not self._session.progress.closed
    return self.due


@settings(max_examples=settings().max_examples // 2)
@given(seed=st.integers(0, 10**6))
def test_random_models_with_root_cuts_from_the_start(seed):
    with mock.patch.object(strengthening.Strengthening, "is_due", at_once):
        RandomModel(seed, integer=True).check(fallback=False)


@pytest.mark.parametrize(("family", "seed"), [("location", 60004), ("big_m", 60037)])
def test_what_the_fuzzer_found_with_root_cuts_from_the_start(family, seed, monkeypatch):
    monkeypatch.setattr(strengthening.Strengthening, "is_due", at_once)
    verdict = judge(family, seed, Units(seed) if seed % 2 else None)
    assert (verdict.status, verdict.fault) == ("optimal", "")


def test_a_bound_of_zero_without_an_incumbent_is_no_reason_for_root_cuts():
    session = mock.MagicMock(**{"clock.work": 0.0, "progress.lower": 0.0, "progress.incumbent": None})
    session.progress.closed, session.layout.needs_confirming.return_value = False, False
    watched = strengthening.Strengthening(session)
    session.clock.work = 100.0
    assert not watched.is_due()


def test_shared_duals_give_way_to_lifted_cuts_when_the_tree_is_slow(monkeypatch):
    monkeypatch.setattr("pyomo_benders.oracles.registry._MOST_TO_LIFT", 0)
    monkeypatch.setattr(reordering, "_PATIENCE", 0.0)
    monkeypatch.setattr(reordering, "_TIMES_ROOT", 0.0)
    m, log = families.stochastic_location(6, 8, 16), io.StringIO()
    assert_optimal(m, solve(m, tee=[log]), whole_optimum(m), rel=1e-4)
    assert "share their matrix" in log.getvalue() and log.getvalue().count("lifted cuts are stronger") == 1


@pytest.mark.parametrize(
    "build", [lambda: network_design.build(8, 26, 3), lambda: families.partial_covering(20, 4000, 8.0)]
)
def test_the_rays_of_plain_lps_and_of_knapsacks_spare_phase_one(build):
    with spy(BundleSolver, "_phase_one") as phase_one, spy(BundleSolver, "_visible") as rays:
        assert ended(solve(build())) == "optimal"
    assert rays.call_count > 5 * phase_one.call_count


def test_thorough_separation_raises_the_bound_of_the_root_node():
    def bound(**options):
        def root_node(loop, *_):
            phases._root_node(loop)
            raise Stop(Status.INTERRUPTED)

        with mock.patch.object(phases, "_trees", root_node):
            return solve(stochastic_uc.build(12, 3, seed=6), fallback=False, **options).problem.lower_bound

    assert bound() > bound(mip_solver="scip_direct", mip_solver_options={"separating/aggregation/maxroundsroot": 5})


@pytest.mark.parametrize(("bounds", "thorough"), [([90, 91, 92, 93, 94, 95], True), ([90, *[91] * 5], False)])
def test_thorough_separation_ends_when_the_bound_tails_off(bounds, thorough):
    model, key = mock.Mock(), "separating/aggregation/maxroundsroot"
    model.getDualbound.side_effect, model.getPrimalbound.return_value, model.getParam.return_value = bounds, 100, 5
    effort = scip._RootEffort(model, chosen=())
    for _ in bounds:
        effort.note_round()
    assert (model.setParams.call_args.args[0][key] > 5) == thorough


def test_a_town_with_tiny_demands_does_not_give_the_master_a_big_m():
    with mock.patch.object(scip.Scip, "branch_and_cut", side_effect=Stop(Status.INTERRUPTED)) as tree:
        solve(classics.relief_stock(20, 2, 30), fallback=False)
    assert tree.called


@pytest.mark.parametrize(("same_demand", "solves"), [(True, 2), (False, 6)])
def test_scenarios_that_differ_only_in_their_costs_share_their_root_cuts(same_demand, solves):
    rng, periods, m = np.random.default_rng(0), range(8), pyo.ConcreteModel()
    demand = rng.uniform(40, 160, (6, 8))[[0] * 6 if same_demand else slice(None)].tolist()
    m.setup = pyo.Var(periods, domain=pyo.Binary)

    @m.Block(range(6))
    def scenario(b, s):
        b.make, b.stock = (pyo.Var(periods, domain=pyo.NonNegativeReals) for _ in range(2))
        b.rows = pyo.ConstraintList()
        for t in periods:
            b.rows.add((b.stock[t - 1] if t else 0) + b.make[t] == demand[s][t] + b.stock[t])
            b.rows.add(b.make[t] <= sum(demand[s][t:]) * m.setup[t])
        b.cost = pyo.Expression(expr=sum(rng.uniform(3, 7) * b.make[t] + 2 * b.stock[t] for t in periods))

    benders.scenarios(m.scenario, cost=lambda b: b.cost)
    m.total = pyo.Objective(expr=400 * sum(m.setup.values()) + benders.expectation(m.scenario))
    with mock.patch.object(strengthening.Strengthening, "is_due", at_once), spy(strengthening, "root_cuts") as made:
        results = solve(m, fallback=False)
    assert_optimal(m, results, whole_optimum(m), rel=1e-4)
    assert made.call_count == solves
    assert max(row["lower_bound"] for row in results.solver.history if row["phase"] == "root") > 0.95 * m.total()


def test_fruitless_points_of_the_solvers_heuristics_get_a_share_of_the_work(monkeypatch):
    """How many points SCIP proposes differs between its versions, so the test counts those that are turned down."""
    worth = single_tree._Callbacks._is_worth_checking

    def turned_down(share):
        monkeypatch.setattr(single_tree, "_CHECKING_SHARE", share)
        refusals = []

        def noted(callbacks, point):
            promising = single_tree.promises(callbacks.session, point[None])[0] < callbacks.progress.upper
            answer = worth(callbacks, point)
            refusals.append(promising and not answer)
            return answer

        with mock.patch.object(single_tree._Callbacks, "_is_worth_checking", noted):
            assert ended(solve(families.two_echelon(8, 14, 30, 4, seed=1), cuts="classical")) == "optimal"
        return sum(refusals)

    assert turned_down(0.0) > 0
    assert turned_down(np.inf) == 0
