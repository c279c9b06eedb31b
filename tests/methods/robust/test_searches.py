"""The accelerations save work and keep the optimum, and the penalty ends up large enough."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_benders as benders
from pyomo_benders.methods.robust.finite import fibonacci
from pyomo_benders.methods.robust.transport import worst_expectation
from tests.methods.robust import models
from tests.methods.robust.models import SEEDS, assert_solved, objective_of, optimum, share


def test_fibonacci_finds_every_peak_in_few_steps():
    for peak, count in itertools.combinations(range(40), 2):
        asked = list(fibonacci(count, lambda k, peak=peak: -abs(k - peak)))
        assert asked[-1] == [peak]
        assert len(set(itertools.chain(*asked))) <= 2 + math.log(count, 1.618)


@given(SEEDS, st.sampled_from([0, 0.1, 1, 99]))
def test_the_worst_expectation_is_that_of_the_transport_problem(seed, radius):
    from scipy.optimize import linprog

    rng = np.random.default_rng(seed)
    costs, distances, weights = rng.integers(-9, 9, 7) * 1.0, rng.integers(0, 5, (3, 7)) * 1.0, rng.dirichlet([1] * 3)
    np.fill_diagonal(distances, 0)
    plan = linprog(-np.tile(costs, 3), [distances.ravel()], [radius], np.kron(np.eye(3), np.ones(7)), weights)
    worst = worst_expectation(costs, distances, weights, radius)
    assert worst.expectation == pytest.approx(-plan.fun) == radius * worst.price + weights @ worst.levels


def storm(demand):
    """A newsvendor with the given function of the outcome as its demand, and the outcomes that have been built."""
    (m, plain), built = models.newsvendor(), []

    def recourse(b, xi):
        built.append(xi)
        b.spoilt = pyo.Var(bounds=(0, None))
        b.spoil = pyo.Constraint(expr=b.spoilt >= demand(*xi))
        return plain(b, xi[0]) + b.spoilt

    return m, recourse, built


def squared(a, b):
    return math.dist(a, b) ** 2


@share(6)
@given(SEEDS, st.sampled_from([0.05, 0.5, 5]), st.sampled_from([models.l1, squared]), st.tuples(*[st.booleans()] * 3))
def test_declarations_keep_the_optimum(seed, radius, distance, flags):
    rising, concave, verify = flags
    rng = np.random.default_rng(seed)
    heights, slopes = rng.uniform(0, 9, (3, 4)), rng.uniform(0 if rising else -1, 6, (3, 4))
    grid = benders.Grid(
        range(3),
        np.linspace(0, 0.1, 2),
        np.sort(rng.uniform(0, 3, 9)),
        monotone=[1, 2] if rising else [1],
        concave=2 if concave else None,
    )
    m, recourse, _ = storm(lambda site, reach, force: (1 + reach) * min(3 + heights[site] + slopes[site] * force))
    samples = [grid[k] for k in rng.integers(0, len(grid), 3)]
    results = benders.distributionally_robust(m, recourse, samples, grid, radius, distance, verify=verify)
    assert_solved(
        m, recourse, samples, radius, results, optimum(m, recourse, samples, grid, radius, distance), distance
    )


def test_each_declaration_saves_work():
    def run(verify=True, **declared):
        m, recourse, built = storm(lambda site, force: 9 * math.sqrt(force))
        grid = benders.Grid(site=[0, 1], force=np.linspace(0, 4, 41), **declared)
        results = benders.distributionally_robust(m, recourse, [(0, 0)], grid, 1, squared, verify=verify)
        assert len(built) == len(set(built)) == results.solver.scenarios_built
        return objective_of(results), len(built), results.solver.recourse_solves

    plain, monotone = run(), run(monotone="force")
    verified, trusted = run(concave="force"), run(concave="force", verify=False)
    assert [own[0] for own in (monotone, verified, trusted)] == pytest.approx([plain[0]] * 3)
    assert plain[1] == 82 and trusted[1] < 41 and monotone[1] < 82
    assert trusted[2] < verified[2] < plain[2]


def test_the_exact_pass_finds_a_peak_that_concavity_hides():
    m, recourse, _ = storm(lambda site, force: 90 if force == 17 else 30 - force)
    grid = benders.Grid([1], range(20), concave=1)
    results = benders.distributionally_robust(m, recourse, [(1, 0)], grid, 1)
    assert_solved(m, recourse, [(1, 0)], 1, results, 1 + 30 + 60 / 17)


@pytest.mark.parametrize(
    ("claim", "spoilt"), [("monotone", lambda _, k: 9 - k), ("concave", lambda _, k: (k - 4) ** 2)]
)
def test_a_declaration_that_is_seen_to_be_false_is_an_error(claim, spoilt):
    m, recourse, _ = storm(spoilt)
    grid = benders.Grid([1], range(10), **{claim: 1})
    with pytest.raises(benders.ModelError, match=f"declared {claim}, but the recourse for"):
        benders.distributionally_robust(m, recourse, [(1, 0), (1, 4), (1, 8)], grid, 1, verify=False)


def test_scenarios_per_round_is_a_cap():
    def entering(cap):
        m, recourse = models.plants()
        samples, points = [(0, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 1)], list(benders.ZeroOne(4))
        results = benders.distributionally_robust(m, recourse, samples, points, 1, scenarios_per_round=cap)
        return np.diff([0] + [own["optimality_cuts"] for own in results.solver.history]).max()

    assert entering(1) == 1 < entering(9)


def test_outcomes_with_the_same_recourse_are_solved_once():
    m, plain = models.newsvendor()
    m.order.fix(1)
    results = benders.distributionally_robust(
        m, lambda b, xi: plain(b, xi[0]), [(2, 0)], benders.Grid([2, 3], range(9)), 1
    )
    assert results.solver.recourse_solves == 2


def lossy():
    """Its multipliers are far above its costs, and no bound on them follows from its structure."""
    m = pyo.ConcreteModel()
    m.store = pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=40 * m.store)

    def recourse(b, xi):
        b.y = pyo.Var(range(3), bounds=(0, None))
        b.first = pyo.Constraint(expr=b.y[0] >= xi[0] + xi[1] - 1 - b.model().store / 2)
        b.chain = pyo.Constraint(range(2), rule=lambda b, k: b.y[k + 1] >= 30 * b.y[k])
        b.cap = pyo.Constraint(expr=b.y[0] + b.y[1] <= 99 - xi[2])
        return b.y[2] + xi[2]

    return m, recourse


@pytest.mark.parametrize("method", ["ccg", "benders", "lift_and_project"])
@pytest.mark.parametrize("options", [{"penalty": 0.5}, {"dual_bounds": {"first": 0.5, "cap": 1}}, {}], ids=str)
def test_a_penalty_that_is_too_small_is_raised(options, method, capsys):
    m, recourse = lossy()
    arguments = m, recourse, [(0, 0, 0)], benders.ZeroOne(3), 0.2
    results = benders.distributionally_robust(*arguments, method=method, tee=True, **options)
    assert ("too small" in capsys.readouterr().out) == bool(options)
    assert results.solver.penalty >= 899
    if method == "lift_and_project":
        assert objective_of(results) >= optimum(*arguments) - 1e-6
    else:
        assert_solved(m, recourse, [(0, 0, 0)], 0.2, results, optimum(*arguments))


def test_dual_bounds_can_be_taken_on_trust():
    m, recourse = lossy()
    arguments = m, recourse, [(0, 0, 0)], benders.ZeroOne(3), 0.2
    results = benders.distributionally_robust(*arguments, dual_bounds=1000, verify=False)
    assert results.solver.penalty == pytest.approx(1000)
    assert_solved(m, recourse, [(0, 0, 0)], 0.2, results, optimum(*arguments))


@pytest.mark.parametrize("branching", [False, True])
def test_zero_one_is_never_enumerated(branching, caplog):
    """Each unit of distance adds at most 2 × 30, which the last component does alone."""
    m, _ = models.newsvendor()

    def recourse(b, xi):
        b.y = pyo.Var(range(30), bounds=lambda b, j: ((2 if xi[j] else 0) if branching else 2 * xi[j], None))
        return sum((j + 1) * b.y[j] for j in range(30))

    results = benders.distributionally_robust(m, recourse, [(0,) * 30], benders.ZeroOne(30), 0.5)
    assert_solved(m, recourse, [(0,) * 30], 0.5, results, 30)
    assert results.solver.scenarios_built < 100
    assert ("taken to be affine" in caplog.text) == branching
