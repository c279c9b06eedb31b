"""The loop for continuous masters: elastic subproblems, the sampled start, the race, duals at a limit, and the log."""

import io
import threading
from contextlib import closing
from unittest import mock

import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_benders as benders
from benchmarks.fuzzing import judge
from benchmarks.fuzzing.units import Units
from benchmarks.models import classics
from examples import capacity_expansion
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.highs import LiveHighs
from pyomo_benders.reporting import log as logs
from pyomo_benders.search import hand_over, interior_level, large_lp, sampled_start
from pyomo_benders.search.turns import Turns
from tests.support import RandomModel, assert_optimal, ended, objective, solve, whole_optimum


def elastic_at_once(patch):
    for name, value in {"_HEAVY": 0, "_INFEASIBLE_POINTS": 0}.items():
        patch.setattr(interior_level, name, value)


def sampled_at_once(patch):
    for name, value in {
        "_ENOUGH": 2,
        "_ONE_IN": 2,
        "_SMALLEST_DECOMPOSED": 5,
        "_ROWS_EACH": 0,
        "_MASTER_COLUMNS": 0,
    }.items():
        patch.setattr(sampled_start, name, value)


@pytest.mark.parametrize("method", [elastic_at_once, sampled_at_once])
@given(seed=st.integers(0, 10**6))
def test_random_models(method, seed):
    with pytest.MonkeyPatch.context() as patch:
        method(patch)
        RandomModel(seed, integer=False).check(fallback=False)
        family = "shared" if method is sampled_at_once else "accounts"
        assert not judge.judge(family, seed, Units(seed) if seed % 2 else None).fault


@pytest.mark.parametrize("largest_cost", [None, 1e-3])
def test_a_plan_that_may_shed_no_load(monkeypatch, largest_cost):
    m, log, true = capacity_expansion.build(2), io.StringIO(), interior_level._largest_cost
    m.shed.fix(0)
    monkeypatch.setattr(interior_level, "_largest_cost", lambda session: (largest_cost or 1) * true(session))
    results = solve(m, tee=[log], fallback=False)
    assert_optimal(m, results, whole_optimum(m), rel=2e-6)
    assert "may now miss their rows" in log.getvalue() and results.solver.iterations < 100


def test_whole_units_get_a_single_tree_after_an_elastic_root(monkeypatch):
    m, log, true = capacity_expansion.build(2), io.StringIO(), interior_level._largest_cost
    m.shed.fix(0)
    m.units = pyo.Var(m.plants, domain=pyo.NonNegativeIntegers)
    m.whole = pyo.Constraint(m.plants, rule=lambda m, plant: m.capacity[plant] == 500 * m.units[plant])
    monkeypatch.setattr(interior_level, "_largest_cost", lambda session: 1e3 * true(session))
    assert_optimal(m, solve(m, tee=[log], fallback=False), whole_optimum(m), rel=1e-4)
    assert "may now miss their rows" in log.getvalue() and "solved in many trees" not in log.getvalue()


def markets(count, short=None):
    m = pyo.ConcreteModel()
    m.size, m.s = pyo.Var(range(2), bounds=(0, None)), pyo.Block(range(count))
    for k, b in m.s.items():
        b.made, b.short = pyo.Var(range(2), bounds=(0, None)), pyo.Var(bounds=(0, short))
        b.limit = pyo.Constraint(range(2), rule=lambda b, j: b.made[j] <= m.size[j])
        b.need = pyo.Constraint(expr=b.made[0] + b.made[1] + b.short >= k * 37 % 101)
    running = sum(b.made[0] + 3 * b.made[1] + 9 * b.short for b in m.s.values()) / count
    m.total = pyo.Objective(expr=2 * m.size[0] + m.size[1] + running)
    benders.subproblem(m.s)
    return m


def test_a_sample_finds_the_scale_of_whole_numbers_without_bounds():
    """A product needs all its parts, so the master's own points, which stock few kinds, sell nothing."""
    m = classics.assemble_to_order(10, 20, 64)
    results = solve(m, iteration_limit=12)
    assert results.problem.upper_bound < 0.9 * results.problem.lower_bound < 0
    assert solve(m.clone(), iteration_limit=12, stabilization="in_out").problem.upper_bound > 0.5 * objective(m)


@pytest.mark.parametrize("short", [None, 5])
def test_a_sample_gives_a_first_point_near_the_optimum(monkeypatch, short):
    sampled_at_once(monkeypatch)
    m, log = markets(60, short), io.StringIO()
    results, optimum = solve(m, tee=[log]), whole_optimum(m)
    assert_optimal(m, results, optimum)
    assert "Solving samples" in log.getvalue()
    assert short or results.solver.history[0]["upper_bound"] < 1.02 * optimum


def test_duals_at_a_limit_prove_the_bound():
    m = markets(10)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, iteration_limit=2)
    assert ended(results) == "maxIterations" and results.problem.lower_bound > 0
    assert sum(m.dual[b.need] * b.need.lb for b in m.s.values()) == pytest.approx(results.problem.lower_bound)


@pytest.mark.parametrize("share", [1e6, 1e-6])
def test_a_slow_marked_model_takes_turns_with_the_whole(monkeypatch, share):
    for name in ("_GRACE", "_GRACE_EACH", "_PACE_KNOWN", "_SLOW", "_SHORTEST_TURN"):
        monkeypatch.setattr(hand_over, name, 0)
    monkeypatch.setattr(hand_over, "_WHOLE_SHARE", share)
    m, log, threads = markets(10), io.StringIO(), threading.active_count()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, tee=[log])
    assert_optimal(m, results, whole_optimum(m), whole=True)
    assert "tries the whole model" in log.getvalue() and results.solver.solved_whole is (share > 1)
    assert sum(m.dual[b.need] * b.need.lb for b in m.s.values()) == pytest.approx(results.problem.lower_bound)
    assert threading.active_count() <= threads
    assert not solve(markets(10), fallback=False).solver.solved_whole


def test_a_solve_in_turns_goes_on_from_where_it_waited():
    steps = []

    def count(clock):
        while len(steps) < 3 and not clock.interrupted:
            steps.append(len(steps))
        return "done"

    with closing(Turns(count, Clock())) as turns:
        assert turns.take(-1.0) is None and not steps
        assert [turns.take(-1.0) for _ in range(3)] == [None, None, "done"] and steps == [0, 1, 2]
    with closing(Turns(lambda clock: 1 / 0, Clock())) as turns, pytest.raises(ZeroDivisionError):
        turns.take(1.0)


def test_a_long_step_does_not_leave_the_log_silent(monkeypatch):
    monkeypatch.setattr(logs, "_SILENCE", 0.01)
    heard = threading.Event()

    class Listener(io.StringIO):
        def flush(self):
            heard.set()

    log, clock = logs.Log([stream := Listener()]), Clock()
    with clock.charge("subproblems"), log.never_silent(clock):
        assert heard.wait(60)
    assert "Still working" in stream.getvalue() and "(subproblems)" in stream.getvalue() and not log.text


@pytest.mark.parametrize(("seconds", "methods"), [(60.0, [None]), (0.0, [None, "ipx"])])
def test_a_large_whole_lp_is_solved_once_and_with_presolve(monkeypatch, seconds, methods):
    monkeypatch.setattr(large_lp, "_SECONDS", seconds)
    monkeypatch.setattr(large_lp, "_SECONDS_EACH", 0.0)
    m = capacity_expansion.build(3, marked=False)
    with mock.patch.object(LiveHighs, "solve", autospec=True, side_effect=LiveHighs.solve) as solved:
        results = solve(m)
    assert_optimal(m, results, whole_optimum(m))
    used = [call.args[0] for call in solved.call_args_list]
    assert [own.backend.options.get("solver") for own in used] == methods and not any(own.reused for own in used)
