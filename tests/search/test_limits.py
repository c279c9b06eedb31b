import os
import signal

import pytest

from examples import facility_location, newsvendor
from tests.support import SOLVERS, case, ended, objective, solve, whole_optimum, worst_violation

SEARCHES = [case(mip_solver=name) for name in SOLVERS[:4]]


@pytest.fixture(scope="module")
def optimum():
    return whole_optimum(tight())


def tight():
    return facility_location.build(facility_location.generate(25, 40, ratio=3, seed=3))


def assert_honest(m, results, optimum):
    assert results.problem.lower_bound <= optimum + 1e-6 <= results.problem.upper_bound + 2e-6
    assert objective(m) == pytest.approx(results.problem.upper_bound)
    assert worst_violation(m) < 1e-6


def once_in_the_tree(action):
    def callback(record):
        if record["phase"] == "tree" and 1e-3 < record["gap"] < float("inf") and not done:
            done.append(record["iteration"])
            return action()
        return None

    done = []
    return callback, done


@pytest.mark.parametrize("options", SEARCHES)
@pytest.mark.parametrize(
    "action", [lambda: os.kill(os.getpid(), signal.SIGINT), lambda: True], ids=["ctrl-c", "callback"]
)
def test_an_interruption_returns_the_incumbent(options, action, optimum):
    m, (callback, done) = tight(), once_in_the_tree(action)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        results = solve(m, callback=callback, **options)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert ended(results) == "userInterrupt"
    assert done[0] <= results.solver.iterations <= done[0] + 10
    assert_honest(m, results, optimum)


@pytest.mark.parametrize("options", SEARCHES)
def test_a_time_limit_returns_the_incumbent(options, optimum, monkeypatch):
    expire = lambda: monkeypatch.setattr("pyomo_benders.backends.clock.Clock.elapsed", 1e9)  # noqa: E731
    m = tight()
    results = solve(m, time_limit=1000, callback=once_in_the_tree(expire)[0], **options)
    assert ended(results) == "maxTimeLimit"
    assert_honest(m, results, optimum)


@pytest.mark.parametrize("options", SEARCHES)
def test_an_exception_in_a_callback_comes_through(options):
    with pytest.raises(ZeroDivisionError):
        solve(tight(), callback=once_in_the_tree(lambda: 1 / 0)[0], **options)


def test_an_iteration_limit_on_scenarios():
    m = newsvendor.build(200)
    results = solve(m, iteration_limit=4)
    assert (ended(results), results.solver.iterations) == ("maxIterations", 4)
    assert results.problem.lower_bound == pytest.approx(objective(m))
    assert objective(m) <= whole_optimum(m) <= results.problem.upper_bound


def test_a_loose_gap_of_the_master_solver_proves_nothing(optimum):
    results = solve(tight(), mip_solver="highs", mip_solver_options={"mip_rel_gap": 0.5})
    assert results.problem.lower_bound <= optimum + 1e-6
    assert ended(results) != "optimal" or results.problem.upper_bound <= optimum * (1 + 1e-4)


def test_a_limit_finds_a_good_point_although_evaluations_end_early():
    m = newsvendor.build(200)
    results = solve(m, iteration_limit=15)
    assert ended(results) == "maxIterations"
    assert objective(m) == pytest.approx(whole_optimum(m), rel=0.01)
