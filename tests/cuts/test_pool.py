import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pyomo_benders.cuts.conditioning import cardinality_cuts, conditioned
from pyomo_benders.cuts.pool import Pool
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, JOINT_CUT, Aggregation, Cuts
from pyomo_benders.problem.program import Program


def tangent(at):
    """Of θ ≥ x²."""
    return Cuts(np.zeros(1, int), np.array([-at * at]), sparse.csr_array([[2.0 * at]]))


def test_a_full_pool_purges_the_cuts_unused_longest():
    pool = Pool(1, capacity=40)
    for at in range(1, 200):
        pool.add(tangent(at))
        assert pool.most_violated(np.ones(1), np.zeros(1)).constant == [-1]
    assert len(pool) <= 22
    assert pool.estimates(np.array([[199.0]]), np.zeros(1), 0.0) == [199**2]


@given(st.integers(0, 2**32))
def test_conditioning_keeps_every_integer_point_as_it_was(seed):
    rng = np.random.default_rng(seed)
    upper, none = rng.choice([1.0, 1.0, 2.0], 4), np.zeros(0)
    master = Program(np.zeros(4), sparse.csr_array((0, 4)), none, none, np.zeros(4), upper, np.ones(4, bool))
    slope = rng.integers(-9, 3, (6, 4)) * rng.choice([1, 1, 1e6], (6, 4))
    cuts = Cuts(
        np.array([0, 0, 0, *[FEASIBILITY_CUT] * 3]), rng.integers(-5, 20, 6).astype(float), sparse.csr_array(slope)
    )
    better, counted = conditioned(cuts, master, np.array([-2.0]), None), cardinality_cuts(cuts, master)
    for point in map(np.array, itertools.product(*(range(int(top) + 1) for top in upper))):
        old, new = cuts.at(point), better.at(point)
        assert np.maximum(new[:3], -2) == pytest.approx(np.maximum(old[:3], -2), abs=1e-6)
        assert np.array_equal(new[3:] > 1e-12, old[3:] > 0)
        assert (old[3:] > 0).any() or (counted.at(point) <= 0).all()


def test_slopes_that_are_all_rounding_error_are_dropped():
    master = Program(
        np.zeros(2), sparse.csr_array((0, 2)), *np.zeros((2, 0)), np.zeros(2), np.ones(2), np.ones(2, bool)
    )
    cuts = Cuts(np.zeros(2, int), np.array([30.0, 1e-15]), sparse.csr_array(np.full((2, 2), -2e-15)))
    assert np.diff(conditioned(cuts, master, np.array([-np.inf]), None).slope.indptr).tolist() == [0, 2]


def test_a_joint_cut_bounds_the_sum():
    pool = Pool(1)
    pool.add(Cuts(np.array([0, 1, JOINT_CUT]), np.array([2.0, 3.0, 9.0]), sparse.csr_array([[0.0], [0.0], [-6.0]])))
    assert pool.estimates(np.array([[0.0], [1.0]]), np.zeros(2), 1e-6) == pytest.approx([9, 5])
    assert pool.most_violated(np.zeros(1), np.array([4.0, 4.0])).group.tolist() == [JOINT_CUT]
    assert not len(pool.most_violated(np.zeros(1), np.array([2.0, 7.0])))


@given(seed=st.integers(0, 10**6))
def test_cuts_in_any_order_stay_valid_under_any_other_groups(seed):
    """Each subproblem's cost is a constant here, and a valid cut is any that stays below its group's total."""
    rng = np.random.default_rng(seed)
    costs = rng.uniform(-5, 5, 8)
    source, target = (Aggregation.of(np.cumsum(np.append(0, rng.random(7) < 0.5))) for _ in range(2))
    group = rng.permutation(np.append(np.arange(source.count), rng.integers(source.count, size=6)))
    values = np.bincount(source.group, costs)[group] - rng.choice([0, 1], len(group))
    cuts = target.adopt(Cuts(group, values, sparse.csr_array((len(group), 1))), source)
    assert len(cuts) and (cuts.violation(np.zeros(1), np.bincount(target.group, costs)) <= 1e-9).all()


def test_a_group_that_lacks_a_part_gets_no_cut():
    cuts = Cuts(np.array([2, 0, 2]), np.array([1.0, 2.0, 3.0]), sparse.csr_array((3, 1))).summed(np.array([0, 0, 1]))
    assert cuts.group.tolist() == [1, 1] and cuts.constant.tolist() == [1, 3]


@pytest.mark.parametrize(("cost", "at"), [(100.0, 0.0), (0.0, 1e8)])
def test_a_real_slope_on_a_free_variable_is_kept_beside_a_big_m(cost, at):
    none, lower, upper = np.zeros(0), np.array([0, -np.inf, -np.inf]), np.array([1, np.inf, np.inf])
    master = Program(np.array([cost, 0, 0]), sparse.csr_array((0, 3)), none, none, lower, upper, upper == 1)
    cut = Cuts(np.zeros(1, int), np.zeros(1), sparse.csr_array([[1e9, -2e-7, 1e-17]]))
    found = conditioned(cut, master, np.zeros(1), np.array([0, at, 0]))
    assert found.slope.toarray().tolist() == [[1e9, -2e-7, 0]]
