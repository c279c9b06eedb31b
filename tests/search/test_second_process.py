"""The whole of an integer model is solved in a second process, and whichever solve finishes first counts."""

import io
import math
import os
import subprocess
import sys
import time
from functools import partial
from unittest import mock

import pytest

from benchmarks.models import families
from pyomo_benders.backends.clock import Status
from pyomo_benders.search import hand_over, whole
from pyomo_benders.search.second_process import SecondProcess
from pyomo_benders.search.settings import Outcome
from tests.support import assert_optimal, ended, solve, whole_optimum


@pytest.fixture
def started(monkeypatch):
    """The processes that were started. One starts at the search's second look at its gap."""
    for name in ("_BEFORE_PROCESS", "_GRACE_EACH", "_FALLING"):
        monkeypatch.setattr(hand_over, name, 0.0)
    monkeypatch.setattr(hand_over, "cores", lambda: 2)
    processes = []

    def start(*arguments):
        processes.append(SecondProcess(*arguments))
        return processes[-1]

    monkeypatch.setattr(whole, "SecondProcess", start)
    return processes


def model():
    return families.stochastic_location(8, 12, 4)


def waited_for(process):
    process._thread.join(timeout=60)
    return process.outcome


@pytest.mark.parametrize("sign", [1, -1])
def test_the_whole_model_wins_if_the_search_is_slow(sign, started, monkeypatch):
    start = whole.SecondProcess
    monkeypatch.setattr(whole, "SecondProcess", lambda *arguments: waited_for(start(*arguments)) and started[0])
    m, log = model(), io.StringIO()
    m.total.set_value(sign * (m.total.expr + 1000))
    m.total.sense = sign
    results = solve(m, threads=2, tee=[log])
    assert results.solver.solved_whole and "in a second process" in log.getvalue()
    assert_optimal(m, results, whole_optimum(m), rel=1e-4, whole=True)


def test_the_search_wins_and_ends_the_process(started):
    m = model()
    assert_optimal(m, solve(m, threads=2), whole_optimum(m), rel=1e-4)
    assert len(started) == 1 and started[0]._process.returncode is not None


@pytest.mark.parametrize("options", [{"threads": 1}, {"fallback": False}, {"cuts": "classical"}, {"aggregation": 2}])
def test_one_thread_or_a_chosen_method_rules_it_out(options, started):
    assert ended(solve(model(), **({"threads": 2} | options))) == "optimal" and not started


def test_an_application_that_embeds_python_is_not_started_again(started, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/opt/planner/bin/planner")
    assert ended(solve(model(), threads=2)) == "optimal" and not started


@pytest.mark.parametrize("ahead", [True, False])
def test_at_the_time_limit_the_better_point_and_the_better_bound_count(ahead, started, monkeypatch):
    best = whole_optimum(model())

    def stopped(solve, seconds):
        full = solve(whole.Clock())
        time.sleep(seconds / whole._IN_TIME)
        bound = best - 1 if ahead else -math.inf
        return mock.Mock(outcome=Outcome(Status.TIME_LIMIT, full.objective, bound, full.values))

    monkeypatch.setattr(whole, "SecondProcess", stopped)
    results = solve(model(), threads=2, time_limit=1.5)
    assert ended(results) == "maxTimeLimit" and results.solver.solved_whole == ahead
    assert results.problem.upper_bound == pytest.approx(best, rel=1e-4)
    assert (results.problem.lower_bound == pytest.approx(best - 1)) == ahead


def test_an_outcome_that_the_incumbent_refutes_is_ignored(started, monkeypatch):
    m, process = model(), mock.Mock(outcome=Outcome(Status.INFEASIBLE, None, math.inf))
    monkeypatch.setattr(whole, "SecondProcess", lambda *_: process)
    m.open.set_values(dict.fromkeys(m.open, 1))
    assert_optimal(m, solve(m, threads=2, warmstart=True), whole_optimum(m), rel=1e-4)
    assert process.close.call_count == 1


def test_a_system_that_refuses_the_process_leaves_the_search_alone(started):
    m = model()
    with mock.patch.object(subprocess, "Popen", side_effect=OSError) as refused:
        results = solve(m, threads=2)
    assert refused.called
    assert_optimal(m, results, whole_optimum(m), rel=1e-4)


@pytest.mark.parametrize("failing", [partial(int, "no number"), lambda clock: None], ids=["raises", "unpicklable"])
def test_a_process_that_fails_gives_no_outcome(failing):
    process = SecondProcess(failing, 60.0)
    assert waited_for(process) is None
    process.close()


@pytest.mark.skipif(os.name != "posix", reason="it waits for the end of an inherited pipe")
def test_it_does_not_outlive_a_first_process_that_is_killed(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import sys, time\n"
        "def solve(path, clock):\n"
        "    with open(path, 'w') as pipe:\n"
        "        print('begun', file=pipe, flush=True)\n"
        "        time.sleep(100)\n"
    )
    os.mkfifo(tmp_path / "pipe")
    script = (
        "import functools, os, time, slow\n"
        "from pyomo_benders.search.second_process import SecondProcess\n"
        "kept = SecondProcess(functools.partial(slow.solve, os.path.abspath('pipe')), 100.0)\n"
        "time.sleep(100)\n"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as first, open(tmp_path / "pipe") as pipe:
        assert pipe.readline() == "begun\n"
        first.kill()
        began = time.perf_counter()
        assert pipe.read() == "" and time.perf_counter() - began < 50
