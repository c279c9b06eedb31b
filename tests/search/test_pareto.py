"""A tree takes its cuts a step nearer the core point, where that pays."""

import io
from unittest import mock

import numpy as np
import pytest

from benchmarks.models import families
from examples import facility_location, network_design
from pyomo_benders.search import master, pareto, single_tree
from pyomo_benders.search.pareto import Comparison
from tests.support import RandomModel, assert_optimal, case, solve, whole_optimum


@pytest.mark.parametrize(
    "build", [lambda: families.two_echelon(8, 14, 30, 4, seed=2), lambda: families.network_without_flow_costs(seed=1)]
)
def test_the_default_needs_far_fewer_iterations_than_classical_cuts(build):
    m = build()
    classical = solve(build(), cuts="classical")
    results = solve(m, fallback=False)
    assert_optimal(m, results, classical.problem.upper_bound, rel=2e-4)
    assert results.solver.iterations < 0.75 * classical.solver.iterations


def test_classical_cuts_are_made_at_the_points_themselves():
    with mock.patch.object(pareto.ParetoOptimal, "separate", side_effect=AssertionError):
        m = network_design.build(8, 24, 8)
        assert_optimal(m, solve(m, cuts="classical"), whole_optimum(m), rel=1e-4)


@pytest.mark.parametrize("options", [case(), case(search="multi_tree"), case(cuts="l1")])
@pytest.mark.parametrize("integer_recourse", [False, True])
def test_a_step_at_every_point_keeps_the_optimum(options, integer_recourse, monkeypatch):
    monkeypatch.setattr(Comparison, "step_pays", True)
    for seed in range(12):
        RandomModel(seed, integer=True, integer_recourse=integer_recourse).check(fallback=False, **options)
    m = families.two_echelon(4, 6, 10, 2)
    assert_optimal(m, solve(m, fallback=False, **options), whole_optimum(m), rel=1e-4)


@pytest.mark.parametrize(
    ("work", "depth", "pays"), [(1.2, 1.0, True), (2.5, 1.0, False), (2.5, 1.4, False), (2.5, 3.0, True)]
)
def test_a_dear_step_must_give_deeper_cuts(work, depth, pays):
    comparison = Comparison()
    comparison.note_work(False, 1.0)
    assert not comparison.step_pays
    comparison.note_work(True, work)
    comparison.note_depths(0.1, 0.1 * depth)
    assert comparison.step_pays == pays


def test_a_steep_cut_at_a_fractional_point_does_not_put_the_tree_in_doubt(monkeypatch):
    fractional, steep = single_tree._Callbacks.fractional, []

    def with_steep_cuts(callbacks, values, node):
        with mock.patch.object(master, "_STEEPEST_ON_INTEGERS", 1e-3):
            rows = fractional(callbacks, values, node)
            steep.append(callbacks.layout.badly_scaled(callbacks.session.store.pool.cuts).any())
        return rows

    monkeypatch.setattr(single_tree._Callbacks, "fractional", with_steep_cuts)
    m, log = facility_location.build(facility_location.generate(14, 20, ratio=3, seed=2)), io.StringIO()
    assert_optimal(m, solve(m, tee=[log], fallback=False), whole_optimum(m), rel=1e-4)
    assert np.any(steep) and "huge coefficients" not in log.getvalue()
