"""The time limit and Ctrl-C end a solve that is still compiling."""

import math
import signal

import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from pyomo_benders.backends.clock import Clock, Stop
from pyomo_benders.plugin import compile as compiling
from pyomo_benders.plugin.linear_terms import LinearTerms
from tests.support import ended, solve

SIZE = 4000


def large(shape):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 9)), pyo.Var(range(SIZE), bounds=(0, 9))
    if shape == "rows":
        m.need = pyo.Constraint(range(SIZE), rule=lambda m, i: m.x + 2 * m.y[i] >= i % 7)
    squares = sum(y**2 for y in m.y.values()) if shape == "terms" else 0
    m.cost = pyo.Objective(expr=-m.x - squares, sense=pyo.maximize)
    benders.master(m.x)
    return m


@pytest.mark.parametrize(("solver", "shape"), [("benders", "rows"), ("benders", "terms"), ("dantzig_wolfe", "rows")])
def test_a_solve_that_runs_out_of_time_while_compiling_claims_nothing(solver, shape, tmp_path):
    m = large(shape)
    results = pyo.SolverFactory(solver).solve(m, time_limit=0)
    assert ended(results) == "maxTimeLimit"
    assert (results.problem.lower_bound, results.problem.upper_bound) == (-math.inf, math.inf)
    assert m.x.value is None
    benders.report(results, tmp_path / "run.html")
    assert "still being compiled" in (tmp_path / "run.html").read_text()


def test_the_clock_is_read_while_terms_are_proved_convex_too(monkeypatch):
    clock, proof = Clock(), compiling.read_convex

    def interrupted_proof(*arguments):
        clock.interrupted = True
        return proof(*arguments)

    monkeypatch.setattr(compiling, "read_convex", interrupted_proof)
    with pytest.raises(Stop):
        compiling.compile_model(large("terms"), convex=True, clock=clock)


def test_ctrl_c_stops_the_compiling_within_a_part_of_the_rows(monkeypatch):
    m, read = large("rows"), []
    usual = LinearTerms.add

    def counting(terms, *arguments):
        read.append(arguments)
        if len(read) == 10:
            signal.raise_signal(signal.SIGINT)
        return usual(terms, *arguments)

    monkeypatch.setattr(LinearTerms, "add", counting)
    assert ended(solve(m)) == "userInterrupt"
    assert 10 <= len(read) < SIZE  # two calls for each row


def test_no_master_is_exported_from_a_model_that_was_not_compiled():
    with pytest.raises(benders.ModelError, match="time_limit"):
        benders.export_master(large("rows"), time_limit=0)
