"""The cuts of integer subproblems, against enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from pyomo_benders.backends import backend
from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.base import Effort, Feasible, Infeasible, Query
from pyomo_benders.oracles.integer.conflicts import minimal
from pyomo_benders.oracles.integer.subproblem import Subproblem
from pyomo_benders.oracles.registry import Order, open_oracle
from pyomo_benders.problem.program import Program
from pyomo_benders.problem.two_stage import Slices, TwoStage
from pyomo_benders.search.plan import make_plan
from pyomo_benders.search.settings import Settings

FEW = settings(max_examples=max(5, settings().max_examples // 6))


def whole_numbers(cost, matrix, lower, upper, most):
    """A program of integers from 0 to `most`."""
    cost = np.array(cost, float)
    matrix = sparse.csr_array(np.reshape(matrix, (len(lower), len(cost))).astype(float))
    sides = np.array(lower, float), np.array(upper, float)
    return Program(cost, matrix, *sides, np.zeros(len(cost)), np.zeros(len(cost)) + most, np.ones(len(cost), bool))


def one_subproblem(program, technology, most=1):
    technology = sparse.csr_array(np.array(technology, float))
    master = whole_numbers(np.ones(technology.shape[1]), [], [], [], most)
    starts = np.array([0, program.rows]), np.array([0, program.columns])
    return TwoStage(master, Slices(program, technology, *starts, str))


def opened(problem):
    return open_oracle(Order(problem, make_plan(problem, Settings(threads=1)).recipe, Clock()))


def drawn(seed, most):
    """A subproblem on three links, and its cost at every point of the master."""
    rng = np.random.default_rng(seed)
    matrix, technology = rng.integers(-3, 8, (3, 4)), rng.integers(-6, 3, (3, 3))
    upper = rng.integers(0, 9, 3) + 0.5
    lower = np.where(rng.random(3) < 0.3, upper - 4, -np.inf)
    problem = one_subproblem(whole_numbers(rng.integers(-9, 4, 4), matrix, lower, upper, 2), technology, most)
    points = np.array(list(itertools.product(range(most + 1), repeat=3)), float)
    solutions = np.array(list(itertools.product(range(3), repeat=4)))
    activity = (points @ technology.T)[:, None] + solutions @ matrix.T
    fits = ((lower <= activity) & (activity <= upper)).all(axis=2)
    return problem, points, np.where(fits, solutions @ problem.subproblems.program.cost, np.inf).min(axis=1)


def assert_valid(cuts, points, costs):
    for point, cost in zip(points[costs < np.inf], costs[costs < np.inf], strict=True):
        assert (cuts.violation(point, np.array([cost])) <= 1e-6).all()


@FEW
@given(seed=st.integers(0, 10**6), most=st.sampled_from([1, 2]))
def test_every_lagrangian_cut_is_valid(seed, most):
    problem, points, costs = drawn(seed, most)
    oracle = opened(problem)
    for mips, point in zip((1, 4, 4), np.random.default_rng(seed).uniform(0, most, (3, 3)), strict=True):
        cuts, classical = oracle.lagrangian(point, Effort(np.inf, 1e-3, mips)), oracle.evaluate(Query(point))
        assert_valid(cuts, points, costs)
        assert not isinstance(classical, Feasible) or cuts.at(point).max() >= classical.costs[0] - 1e-6


@FEW
@given(seed=st.integers(0, 10**6), most=st.sampled_from([1, 1, 2]))
def test_exact_cuts_are_valid_and_under_binaries_tight(seed, most):
    problem, points, costs = drawn(seed, most)
    oracle = opened(problem)
    for point, cost in list(zip(points, costs, strict=True))[:: most**2 - most + 1]:
        found = oracle.exact(Query(point))
        assert_valid(found.cuts, points, costs)
        assert found.costs[0] == pytest.approx(cost) if cost < np.inf else not isinstance(found, Feasible)
        if most == 1 and cost < np.inf:
            assert found.cuts.at(point).max() == pytest.approx(cost, abs=1e-6)
        elif most == 1:
            assert isinstance(found, Infeasible) and found.cuts.feasibility().at(point).max() > 0


def test_lagrangian_cuts_reach_the_convex_hull_and_then_need_no_mip():
    """Q(x) = ⌈x₁ + x₂ over 2⌉ is 0, 1, 1, 1 at the corners, and its hull is max(x₁, x₂)."""
    oracle = opened(one_subproblem(whole_numbers([1], [2], [0], [np.inf], 5), [[-1, -1]]))
    for corner in ([1.0, 0.0], [0.0, 1.0]):  # the LP's slope is always the same, so others must be given
        oracle._part(0).note_slope(np.array(corner))
    point, effort = np.array([0.8, 0.1]), Effort(np.inf, 1e-4, 6)
    assert oracle.evaluate(Query(point)).costs == pytest.approx([0.45])
    assert max(oracle.lagrangian(point, effort).at(point).max() for _ in range(6)) == pytest.approx(0.8, abs=1e-3)
    before = oracle._part(0).mips
    oracle.lagrangian(point, effort)
    assert oracle._part(0).mips == before


def test_a_cut_of_an_unfinished_subproblem_rests_on_its_bound():
    rng = np.random.default_rng(1)
    weights = rng.integers(20, 100, (5, 40))
    program = whole_numbers(rng.integers(20, 100, 40), weights, weights.sum(axis=1) / 2, [np.inf] * 5, 1)
    oracle, point = opened(one_subproblem(program, np.ones((5, 1)))), np.zeros(1)
    rough, exact = oracle.exact(Query(point, gap=0.2)), oracle.exact(Query(point))
    assert rough.cuts.at(point).max() < exact.costs[0] <= rough.costs[0]
    assert exact.cuts.at(point).max() == pytest.approx(exact.costs[0])


def test_an_infeasible_point_gives_a_cut_on_its_conflict_alone():
    """Each chosen job needs one of two bins. Jobs 0, 1 and 2 fit only by halves, and the others are tiny."""
    sizes, jobs = [6, 6, 6, 0.1, 0.1, 0.1], np.eye(6)
    matrix = np.vstack([np.hstack([jobs, jobs]), np.kron(np.eye(2), sizes)])
    program = whole_numbers(np.zeros(12), matrix, [0] * 6 + [-np.inf] * 2, [0] * 6 + [10, 10], 1)
    oracle = opened(one_subproblem(program, np.vstack([-jobs, np.zeros((2, 6))])))
    cuts = oracle.exact(Query(np.array([1.0, 1, 1, 1, 0, 1]))).cuts
    assert (cuts.slope.toarray().tolist(), cuts.constant.tolist()) == ([[1, 1, 1, 0, 0, 0]], [-2])


def test_monotone_links_need_no_test_and_a_costly_set_shrinks():
    """y ≥ (3·x₀ + x₁ − x₂)/4 costs 1 whenever x₀ is 1."""
    problem = one_subproblem(whole_numbers([1], [4], [0], [np.inf], 5), [[-3, -1, 1]])
    own = Subproblem("", *problem.subproblems.arrays(0, 1), problem.master, backend("highs", "mip_solver", {}), Clock())
    assert own.matter(np.array([1.0, 0, 1])).tolist() == [True, False, False]
    assert own.conflict(np.array([1.0, 1, 0]), 1 - 1e-9).tolist() == [0]


@given(st.lists(st.sets(st.integers(0, 19), min_size=1, max_size=4), min_size=1, max_size=3))
def test_a_minimal_set_is_one_of_the_conflicts(conflicts):
    found = set(minimal(np.arange(20), lambda kept: any(own <= set(kept) for own in conflicts)).tolist())
    assert found in conflicts and not any(own < found for own in conflicts)
