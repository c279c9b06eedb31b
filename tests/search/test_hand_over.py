"""An unmarked model that decomposes poorly goes whole to the MIP solver."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from examples import network_design
from pyomo_benders.backends.clock import Status
from pyomo_benders.errors import SolverError
from pyomo_benders.search import hand_over
from pyomo_benders.search import solve as engine
from pyomo_benders.search.settings import Display, Outcome
from pyomo_benders.search.whole import Whole
from tests.support import assert_optimal, case, ended, solve, whole_optimum


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    """The search looks at its gap at every chance, and no progress is enough."""
    for name in ("_GRACE", "_GRACE_EACH", "_FALLING"):
        monkeypatch.setattr(hand_over, name, 0.0)


def network(sign=1):
    model = network_design.build(8, 24, 8)
    del model.routing._benders_role
    model.total.set_value(sign * (model.total.expr + 1000))
    model.total.sense = pyo.minimize if sign > 0 else pyo.maximize
    return model


def handed_over(results):
    return results.solver.history[-1]["phase"] == "whole"


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("options", [case(), case(mip_solver="glpk"), case(mip_solver="cplex_direct")])
def test_it_says_so_and_finds_the_optimum(sign, options):
    model, log = network(sign), io.StringIO()
    results = solve(model, tee=log, **options)
    assert handed_over(results)
    assert f"the whole model goes to {options.get('mip_solver', 'highs')}" in log.getvalue()
    assert_optimal(model, results, whole_optimum(model), rel=1e-4, whole=True)


def test_the_incumbent_goes_along(monkeypatch):
    model, starts, whole = network(), [], engine.solve
    model.built.set_values(dict.fromkeys(model.built, 1))

    def spy(problem, settings, *rest):
        starts.append(problem.master.admits(settings.start))
        return whole(problem, settings, *rest)

    monkeypatch.setattr(engine, "solve", spy)
    assert handed_over(solve(model, warmstart=True)) and starts == [True]


def test_a_marked_model_or_a_chosen_method_stays_decomposed():
    assert not handed_over(solve(network(), cuts="classical"))
    model = network()
    benders.master(model.built)
    assert not handed_over(solve(model))


def test_whoever_can_stop_the_iterations_keeps_them():
    assert not handed_over(solve(network(), iteration_limit=1000))
    assert not handed_over(solve(network(), callback=lambda record: False))
    assert handed_over(solve(network(), callback=Display(print)))


def test_a_big_m_that_cannot_be_tightened_goes_along():
    model = network()
    arc, trip = model.arcs.first(), model.trips.first()
    model.huge = pyo.Constraint(expr=(-2e7, model.routing.flow[arc, trip] - 1e7 * model.built[arc], 0))
    results = solve(model)
    assert handed_over(results)
    assert_optimal(model, results, whole_optimum(network()), rel=1e-4, whole=True)


def test_an_infeasible_model():
    model = network()
    model.odd = pyo.Constraint(expr=2 * sum(model.built.values()) == 25)
    assert ended(solve(model)) == "infeasible"


def test_a_solver_that_refuses_the_whole_model_gets_the_master_again(monkeypatch):
    def refuse(*_):
        raise SolverError("too large")

    monkeypatch.setattr(engine, "solve", refuse)
    model = network()
    results = solve(model)
    assert not handed_over(results)
    assert_optimal(model, results, whole_optimum(model), rel=1e-4, whole=True)


@pytest.mark.parametrize(("gain", "whole"), [(np.inf, True), (-np.inf, False)])
def test_a_slow_tree_on_one_marked_subproblem_yields_to_the_better_bound(gain, whole, monkeypatch):
    """The whole model's trial is made to end early, with a bound above or below that of the search."""

    def trial_then_in_full(self, program, clock):
        if clock is self._clock:
            return run(self, program, clock)
        trials.append(Outcome(Status.TIME_LIMIT, None, gain))
        return trials[-1]

    trials, run = [], Whole._run
    monkeypatch.setattr(Whole, "_run", trial_then_in_full)
    monkeypatch.setattr(hand_over, "_PATIENCE", 0.0)
    monkeypatch.setattr(hand_over, "expected_work", lambda _: 1e-3)
    model = network_design.build(8, 24, 8)
    results = solve(model, threads=1)
    assert trials and handed_over(results) == whole
    assert_optimal(model, results, whole_optimum(model), rel=1e-4, whole=True)
