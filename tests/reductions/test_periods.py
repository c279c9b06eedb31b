"""A sample of a planning model's periods, and the first point that it gives."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from pyomo_benders.backends.clock import Clock
from pyomo_benders.plugin.compile import compile_model
from pyomo_benders.plugin.decomposition import split_model
from pyomo_benders.reductions.periods import sampled_periods
from pyomo_benders.search import interior_level, sampled_start
from pyomo_benders.search.settings import Observer, Settings
from pyomo_benders.search.solve import solve as solve_arrays
from tests.support import assert_optimal, solve, whole_optimum


def days(count, seed=None):
    """Hours with a store and a cap on fuel, in days that are all alike unless there is a `seed`."""
    m = pyo.ConcreteModel()
    m.hours = pyo.RangeSet(0, 4 * count - 1)
    noise = np.ones(4 * count) if seed is None else np.random.default_rng(seed).uniform(0.8, 1.2, 4 * count)
    load = (np.tile([10, 20, 50, 30], count) * noise).tolist()
    m.plant, m.store = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.made, m.fuel, m.short = (pyo.Var(m.hours, bounds=(0, None)) for _ in range(3))
    m.stock = pyo.Var(m.hours, bounds=(0, None))
    m.rows = pyo.ConstraintList()
    for t in m.hours:
        before = m.stock[t - 1] if t else 0
        m.rows.add(m.stock[t] == 0.9 * before + m.made[t] + m.fuel[t] + m.short[t] - load[t])
        m.rows.add(m.made[t] <= m.plant)
        m.rows.add(m.stock[t] <= m.store)
    m.cap = pyo.Constraint(expr=sum(m.fuel.values()) <= 5 * count)
    running = sum(m.made[t] + 2 * m.fuel[t] + 1000 * m.short[t] for t in m.hours)
    m.total = pyo.Objective(expr=count * (10 * m.plant + m.store) + running)
    benders.subproblem(m, by=m.hours, groups=count)
    return m


def test_a_sample_of_equal_periods_has_the_optimum_of_all():
    m = days(16)
    sample = sampled_periods(split_model(m, compile_model(m), "auto").problem, 8)
    assert len(sample.shared) == 2 and len(sample.problem.subproblems) == 2
    found = solve_arrays(sample.problem, Settings(threads=1), Clock(), Observer())
    assert found.objective == pytest.approx(whole_optimum(m), rel=5e-3)  # but for what days carry over


@pytest.mark.parametrize("shortage", [None, 0])
def test_the_first_point_has_the_right_scale(monkeypatch, shortage):
    monkeypatch.setattr(sampled_start, "_LARGE", 0)
    monkeypatch.setattr(interior_level, "_HEAVY", 0)
    m, log = days(16, seed=1), io.StringIO()
    m.short.setub(shortage)
    results, optimum = solve(m, tee=[log], fallback=False), whole_optimum(m)
    assert_optimal(m, results, optimum)
    assert "Solving samples" in log.getvalue()
    if shortage is None:
        unsampled = solve(m, stabilization="in_out", iteration_limit=1)
        assert results.solver.history[0]["upper_bound"] < unsampled.solver.history[0]["upper_bound"] / 5
