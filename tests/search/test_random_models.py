"""Status, optimum and duals against HiGHS on the whole model."""

from collections import Counter
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pyomo_benders as benders
from tests.support import (
    BACK_ENDS,
    RULES,
    SEARCHES,
    RandomModel,
    assert_optimal,
    ended,
    objective,
    solve,
    whole_optimum,
)

seeds = st.integers(0, 2**32)
scales = st.sampled_from([1.0, 1.0, 1e-4, 1e3, 1e6])


def test_the_generator_makes_every_status():
    counts = Counter(RandomModel(seed, integer=seed % 2 == 0).truth()[0] for seed in range(200))
    assert min(counts[status] for status in ("optimal", "infeasible", "unbounded")) >= 10


@pytest.mark.parametrize("options", SEARCHES)
@settings(max_examples=2 * settings().max_examples)
@given(seed=seeds, integer=st.booleans(), scale=scales)
@example(seed=1086, integer=False, scale=1.0)  # a column's two moving bounds cross by a hair, below its own
def test_searches(options, seed, integer, scale):
    RandomModel(seed, integer, scale).check(**options)


@pytest.mark.parametrize("options", BACK_ENDS + RULES)
@settings(max_examples=settings().max_examples // 2)
@given(seed=seeds, integer=st.booleans(), scale=scales)
def test_back_ends(options, seed, integer, scale):
    RandomModel(seed, integer, scale).check(**options)


@pytest.mark.parametrize("options", SEARCHES[:1] + SEARCHES[3:] + BACK_ENDS[1:] + RULES[:2])
@settings(max_examples=settings().max_examples // 2)
@given(seed=seeds)
def test_duals_prove_the_optimum(options, seed):
    random = RandomModel(seed, integer=False)
    m = random.pyomo()
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    if ended(solve(m, **options)) != "optimal":
        assert not m.dual
        return
    duals = random.sense * np.array([m.dual[row] for row in m.rows.values()])
    reduced = random.sense * np.array([m.rc.get(variable, 0.0) for variable in m.v.values()])
    assert reduced == pytest.approx(random.cost - random.matrix.T @ duals, abs=1e-6)
    weights = np.concatenate([duals, reduced])
    lower, upper = np.append(random.sides[:, 0], random.lower), np.append(random.sides[:, 1], random.upper)
    used = np.abs(weights) > 1e-6
    dual_objective = weights[used] @ np.where(weights > 0, lower, upper)[used]
    assert dual_objective == pytest.approx(random.sense * objective(m), rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("options", SEARCHES + BACK_ENDS[1:5] + RULES[:2])
@settings(max_examples=settings().max_examples // 3)
@given(seed=seeds, scale=scales)
def test_integer_recourse(options, seed, scale):
    RandomModel(seed, True, scale, integer_recourse=True).check(**options)


@settings(max_examples=settings().max_examples // 4)
@given(seed=seeds)
def test_a_first_incumbent_far_from_its_own_optimum_does_no_harm(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(3), domain=pyo.Binary), pyo.Var(range(2), range(14), domain=pyo.Binary)
    m.cover = pyo.ConstraintList()
    for k in (0, 0, 1, 1):
        terms = [*m.x.values(), *m.y[k, :]]
        m.cover.add(sum(int(rng.integers(1, 100)) * term for term in terms) >= 300)
    m.total = pyo.Objective(expr=sum(int(rng.integers(40, 60)) * v for v in [*m.x.values(), *m.y.values()]))
    benders.master(m.x)
    with mock.patch.multiple("pyomo_benders.search.rounding", _FIRST_GAP=0.9, _NEAR=np.inf):
        assert_optimal(m, solve(m), whole_optimum(m))
