"""Integer variables that stand in for one another are found in the cuts, and the tree branches on their sums."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from benchmarks.models import stochastic_uc
from pyomo_benders.backends import backend, scip
from pyomo_benders.backends.base import Request
from pyomo_benders.backends.clock import Clock
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Program
from pyomo_benders.search import substitutes as module
from pyomo_benders.search.substitutes import substitutes
from tests.arrays import arrays
from tests.support import assert_optimal, solve, whole_optimum


def binaries(count):
    zeros, no_rows = np.zeros(count), sparse.csr_array((0, count))
    return Program(zeros, no_rows, np.zeros(0), np.zeros(0), zeros, np.ones(count), np.ones(count, bool))


def cuts_with(slopes):
    return Cuts(np.zeros(len(slopes), int), np.zeros(len(slopes)), sparse.csr_array(slopes))


def found(master, slopes):
    return {frozenset(members.tolist()) for members in substitutes(master, cuts_with(slopes))}


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 6), min_size=2, max_size=6), st.integers(0, 1000))
def test_equal_columns_form_one_set_in_any_order_and_any_units(sizes, seed):
    rng = np.random.default_rng(seed)
    kind = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    slopes = rng.normal(size=(60, len(sizes)))[:, kind] * 10.0 ** rng.integers(-8, 9, (60, 1))
    expected = {frozenset(np.flatnonzero(kind == k).tolist()) for k, size in enumerate(sizes) if size >= 3}
    assert found(binaries(len(kind)), slopes) == expected


def test_columns_of_another_size_form_a_set_of_their_own():
    rng = np.random.default_rng(0)
    slopes = rng.random((20, 1)) * np.repeat([400, 80], 3) * rng.uniform(0.99, 1.01, (20, 6))
    assert found(binaries(6), slopes) == {frozenset({0, 1, 2}), frozenset({3, 4, 5})}


def test_fixed_continuous_and_absent_variables_are_in_no_set():
    master = binaries(9)
    master = replace(master, upper=np.append(0.0, master.upper[1:]), integer=np.arange(9) != 1)
    assert found(master, np.ones((4, 1)) * (np.arange(9) < 5)) == {frozenset({2, 3, 4})}
    assert found(master, np.zeros((0, 9))) == set()


def test_a_large_master_is_judged_by_its_steepest_variables_and_its_latest_cuts(monkeypatch):
    monkeypatch.setattr(module, "_MOST_VARIABLES", 6)
    monkeypatch.setattr(module, "_MOST_COEFFICIENTS", 12)
    earlier, later = (
        np.tile([9.0, 9, 9, 0, 0, 0, 0.1, 0.1, 0.1], (2, 1)),
        np.tile([0.0, 0, 0, 5, 5, 5, 1, 1, 1], (2, 1)),
    )
    assert found(binaries(9), np.vstack([earlier, later])) == {frozenset({3, 4, 5})}


@pytest.mark.parametrize("offered", [False, True])
def test_one_branch_on_a_sum_does_what_hundreds_on_its_variables_cannot(offered):
    """Twenty plants of about 100 MW must give 1,050 MW. SCIP's cuts, which would see that it takes 11, are off."""
    size = 100 + np.random.default_rng(0).random(20)
    plants = replace(binaries(20), cost=size).with_rows(
        sparse.csr_array(size[None]), np.array([1050]), np.array([np.inf])
    )
    request = Request(Clock(), sums=[np.arange(20)] * offered)
    only_branching = {"separating/maxroundsroot": 0, "separating/maxrounds": 0, "limits/nodes": 300}
    tree = scip.Tree(backend("scip_direct", "mip_solver", {}), plants, request, scip._KEEPING_SUMS | only_branching)
    assert tree.run(lambda: None, stoppable=True) == ("optimal" if offered else "nodelimit")
    assert (tree.bound() == pytest.approx(np.sort(size)[:11].sum())) == offered


def test_a_point_that_is_handed_to_the_tree_has_its_sums():
    request = Request(Clock(), sums=[np.arange(3), np.arange(5)])
    tree = scip.Tree(backend("scip_direct", "mip_solver", {}), binaries(5), request, {})
    assert tree.model.checkSol(tree.solution(np.array([1.0, 0, 1, 1, 0])), original=True)


def test_unit_commitment_gets_the_sums_of_like_units_in_each_hour():
    m = stochastic_uc.build(units=9, scenarios=6, hours=8)
    with mock.patch.object(scip.Scip, "branch_and_cut", autospec=True, side_effect=scip.Scip.branch_and_cut) as trees:
        results = solve(m, fallback=False)
    assert_optimal(m, results, whole_optimum(m), rel=1e-4)
    assert len(trees.call_args.args[3].sums) >= 8
    # The units of one kind are every third, and the kinds differ in their costs.
    master = arrays(m).master
    spreads = [np.ptp(master.cost[members]) / master.cost[members].mean() for members in trees.call_args.args[3].sums]
    assert np.median(spreads) < 0.5
