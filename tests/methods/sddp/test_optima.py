"""SDDP's bound reaches the optimum of the scenario tree and never passes it."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_benders as benders
from examples import hydro_thermal
from pyomo_benders.multistage import training
from tests.instances import INSTANCES, needs_instances
from tests.methods.sddp.models import DEMANDS, RandomStages, stock, truth
from tests.support import assert_optimal, case, solve

SEEDS = st.integers(0, 10**6)


def check(problem, status, optimum, tolerance=2e-6):
    try:
        policy = problem.policy()
    except benders.ModelError as error:
        assert status == "infeasible" and "whatever the incoming state" in str(error)
        return
    if optimum is not None:
        room = tolerance * max(1.0, abs(optimum))
        assert all(problem.sign * (own["bound"] / problem.price - optimum) <= room / 10 for own in policy.history)
    if problem.integer == "mixed" and policy.status == "stalled":
        assert "binary" in policy.message
        return
    assert policy.status == status
    if optimum is not None:
        assert [policy.bound / problem.price, policy.objective / problem.price] == pytest.approx(
            [optimum] * 2, abs=room
        )


@given(SEEDS, st.sampled_from([(1.0, 1.0), (1.0, 1.0), (1e-3, 1e9), (1e7, 1e-6)]))
def test_random_problems_in_any_units(seed, units):
    check(RandomStages(seed, None, *units), *truth(RandomStages(seed).tree()))


@pytest.mark.parametrize(("integer", "seed"), [("binary", 1), ("binary", 2), ("binary", 7), ("mixed", 2), ("mixed", 7)])
def test_integer_stages(integer, seed):
    problem = RandomStages(seed, integer)
    check(problem, *truth(problem.tree()), tolerance=2e-4)


def test_lagrangian_cuts_close_the_gap_that_the_relaxation_leaves():
    def stage(b, t, before, need):
        b.on, b.start, b.made = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, None))
        b.batches, b.bought = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, 5)), pyo.Var(bounds=(0, None))
        b.rows = pyo.ConstraintList()
        for row in (b.start >= b.on - before.on, b.made <= 20 * before.on, b.made + 4 * b.batches + b.bought >= need):
            b.rows.add(row)
        return 9 * b.start + 6 * b.on + b.made + 9 * b.batches + 5 * b.bought

    arguments = stage, [[1], [2, 7], [1, 9], [3, 6]], {"on": 0}
    tree = benders.scenario_tree(*arguments)
    optimum = truth(tree)[1]
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(tree)
    policy = benders.sddp(*arguments)
    assert truth(tree)[1] < 0.9 * optimum
    assert (policy.status, policy.bound) == ("optimal", pytest.approx(optimum, rel=1e-4))


@settings(max_examples=6)
@given(SEEDS)
def test_the_scenario_tree_is_a_marked_model(seed):
    tree = RandomStages(seed).tree()
    status, optimum = truth(tree)
    results = solve(tree)
    assert str(results.solver.termination_condition) == status
    if optimum is not None:
        assert pyo.value(tree.objective) == pytest.approx(optimum, rel=2e-6, abs=1e-6)


def test_risk_discount_and_transitions_by_hand():
    def stage(b, t, before, price):
        b.x = pyo.Var(bounds=(1, 1))
        return price * b.x

    arguments = stage, [[1], [10, 20], [100, 200]], {"x": 0}
    keywords = {"transition": [[[0.75, 0.25]], [[1, 0], [0.5, 0.5]]], "discount": 0.5, "risk": (0.5, 0.5)}
    low, high = 10 + 0.5 * 100, 20 + 0.5 * (0.5 * 150 + 0.5 * 200)
    expected = 1 + 0.5 * (0.5 * (0.75 * low + 0.25 * high) + 0.5 * (low + high) / 2)
    assert benders.sddp(*arguments, **keywords).bound == pytest.approx(expected)
    assert truth(benders.scenario_tree(*arguments, **keywords))[1] == pytest.approx(expected)


def test_feasibility_cuts_make_earlier_stages_prepare():
    def stage(b, t, before, demand):
        cost = stock(b, t, before, demand)
        b.bought.setub(7)
        return cost + 5 * b.stock

    policy = benders.sddp(stage, DEMANDS, {"stock": 0})
    assert policy.history[-1]["feasibility_cuts"] > 0
    assert policy.bound == pytest.approx(truth(benders.scenario_tree(stage, DEMANDS, {"stock": 0}))[1])


def test_wealth_without_bounds_gets_a_derived_bound():
    def stage(b, t, before, returns):
        b.held = pyo.Var(range(2), domain=pyo.NonNegativeReals)
        b.budget = pyo.Constraint(expr=sum(b.held.values()) == sum(returns[j] * before.held[j] for j in range(2)))
        return sum(b.held.values()) if t == 3 else 0

    returns = [(1.01, 0.7 + 0.1 * k) for k in range(9)]
    policy = benders.sddp(stage, [[(1, 1)], *[returns] * 3], {"held": [100, 0]}, sense=pyo.maximize)
    assert (policy.status, policy.bound) == ("optimal", pytest.approx(100 * 1.1**3))


def test_an_optimal_policy_costs_its_bound_on_every_path_together():
    policy = benders.sddp(stock, DEMANDS, {"stock": 1})
    assert policy.simulate(list(itertools.product(*DEMANDS))).mean == pytest.approx(policy.bound)


def test_shared_duals_save_most_solves_and_stay_valid():
    system = hydro_thermal.generate(regions=2, years=30)
    exact, sampled = hydro_thermal.schedule(system, 3), hydro_thermal.schedule(system, 8, iteration_limit=20)
    assert exact.status == "optimal"
    assert exact.history[-1]["solves"] < 30 * 30  # less than one pass through the tree, thanks to bunching
    assert all(own["bound"] <= exact.objective * (1 + 1e-9) for own in exact.history)
    assert sampled.history[-1]["solves"] < 20 * 7 * 30 / 4
    assert sampled._builder.builds <= 2 * 8


def test_a_tree_too_large_to_evaluate_is_never_called_optimal(monkeypatch):
    system = hydro_thermal.generate(regions=1, years=4)
    optimum = hydro_thermal.schedule(system, 4).bound
    monkeypatch.setattr(training, "_MOST_NODES", 10)
    policy = hydro_thermal.schedule(system, 4)
    assert (policy.status, policy.objective) == ("converged", None)
    assert 0.99 * optimum <= policy.bound <= optimum * (1 + 2e-6)


def test_a_rare_outcome_that_is_infeasible_is_met_before_the_bound_is_called_converged(monkeypatch):
    def policy(rare):
        outcomes, chances = [[2, 3], [*np.linspace(0, 9, 200), rare]], [None, [1 / 200] * 200 + [1e-9]]
        return benders.sddp(stage, outcomes, {"stock": 0}, probability=chances)

    def stage(b, t, before, demand):
        cost = stock(b, t, before, demand)
        b.bought.setub(12)
        return cost + 5 * b.stock

    monkeypatch.setattr(training, "_MOST_NODES", 1)
    monkeypatch.setattr(training, "_BEFORE_STOP", 4)
    assert policy(21).decide(0, {"stock": 0}, 2)["stock"] == pytest.approx(9)
    with pytest.raises(benders.ModelError, match=r"stage 1, outcome 200.*whatever the incoming state"):
        policy(30)


@pytest.mark.parametrize("options", [case(threads=2), case(lp_solver="scip_direct")])
def test_options_leave_the_optimum(options):
    optimum = truth(benders.scenario_tree(stock, DEMANDS[:3], {"stock": 1}))[1]
    policy = benders.sddp(stock, DEMANDS[:3], {"stock": 1}, **options)
    assert (policy.status, policy.bound) == ("optimal", pytest.approx(optimum))


@needs_instances
def test_three_months_of_the_brazilian_system():
    system = hydro_thermal.read_brazil(INSTANCES / "brazil")
    assert np.shape(system.inflows) == (12, 82, 4)
    outcomes = [own[::11] for own in system.outcomes(3)]
    tree = benders.scenario_tree(system.stage, outcomes, system.initial)
    optimum = truth(tree)[1]
    assert benders.sddp(system.stage, outcomes, system.initial).bound == pytest.approx(optimum, rel=2e-6)
    assert_optimal(tree, solve(tree), optimum, rel=2e-6)
