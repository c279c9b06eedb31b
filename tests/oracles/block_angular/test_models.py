"""lp_solver="block_ipm" through SolverFactory("benders")."""

import io

import pyomo.environ as pyo
import pytest

from examples import facility_location, farmer
from pyomo_benders.oracles.block_angular import choice
from tests.support import RandomModel, assert_optimal, solve, whole_optimum


def facilities(customers=30):
    return facility_location.build(facility_location.generate(5, customers, ratio=2))


def logged(model, **options):
    log = io.StringIO()
    return solve(model, tee=[log], **options), log.getvalue()


@pytest.mark.parametrize(
    ("customers", "options", "way"),
    [
        (40, {}, "1 sampled and sifted"),
        (40, {"search": "multi_tree", "lp_solver_options": {"schur": "pcg"}}, "1 sampled and sifted"),
        (12, {}, "1 solved whole"),
        (4, {"blurring": True}, "in block_ipm"),
    ],
)
def test_facility_location(customers, options, way):
    m = facilities(customers)
    results, log = logged(m, lp_solver="block_ipm", rel_gap=1e-6, **options)
    assert way in log
    assert_optimal(m, results, whole_optimum(m), rel=2e-6)


@pytest.mark.parametrize("seed", range(8))
def test_models_without_the_structure(seed):
    RandomModel(seed, integer=seed % 2, integer_recourse=seed % 4 == 3).check(lp_solver="block_ipm")


def test_duals_of_an_lp():
    models = [farmer.build(), farmer.build()]
    for m, lp_solver in zip(models, ("block_ipm", "highs"), strict=True):
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        assert_optimal(m, solve(m, lp_solver=lp_solver), 108_390)
    found, expected = ([m.dual[row] for row in m.component_data_objects(pyo.Constraint)][0] for m in models)
    assert found == pytest.approx(expected)


def test_auto_picks_it_for_many_blocks_only(monkeypatch):
    for name, value in {"_MANY_BLOCKS": 25, "_MANY_PER_ROW": 5, "_SOME_BLOCKS": 12, "_SOME_PER_ROW": 2}.items():
        monkeypatch.setattr(choice, name, value)
    assert "in block_ipm" in logged(facilities(30), iteration_limit=0)[1]
    assert "block_ipm" not in logged(facilities(15), iteration_limit=0)[1]
    assert "block_ipm" not in logged(facilities(30), iteration_limit=0, lp_solver_options={"presolve": "off"})[1]
