"""What happens when cuts close in slowly, a solver fails, or the cones are not what the model says."""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_benders.backends.base import Answer, Verdict
from pyomo_benders.backends.clock import Status, Stop
from pyomo_benders.oracles.convex import bundle
from pyomo_benders.oracles.convex.bundle import ConvexBundleSolver
from pyomo_benders.oracles.lp.bundle import BundleSolver
from pyomo_benders.plugin.convex import fallback, sums
from tests.convex.models import FREE, POSITIVE, model
from tests.support import assert_optimal, ended, objective, solve, worst_violation


def ball(size=6, **keywords):
    """Only the subproblem knows that the master must stay in a ball. The optimum is −√size."""
    return model(
        [FREE] * 2 * size,
        lambda *v: keywords.get("sense", 1) * sum(v[:size]),
        lambda *v: [sum(u**2 for u in v[size:]) <= 1, *(x == u for x, u in zip(v[:size], v[size:], strict=True))],
        master=size,
        **keywords,
    )


def test_a_curved_boundary_gives_an_early_incumbent():
    m = ball(4)
    results = solve(m, iteration_limit=25)
    assert ended(results) == "maxIterations" and worst_violation(m) <= 1e-6
    assert results.problem.lower_bound - 1e-9 <= -2 <= objective(m) < 0


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_stall_is_followed_by_the_whole_model(sense, monkeypatch, capsys):
    honest = ConvexBundleSolver.ask

    def ask(self, query):
        if len(query.point) and not query.direction:
            raise Stop(Status.STALLED)
        return honest(self, query)

    monkeypatch.setattr(ConvexBundleSolver, "ask", ask)
    m, records = ball(2, sense=sense), []
    results = solve(m, tee=True, callback=records.append)
    assert_optimal(m, results, -sense * math.sqrt(2), rel=3e-6, whole=True)
    assert "Trying again" in capsys.readouterr().out
    assert records == list(results.solver.history) and records[-1]["gap"] <= 1e-6


def test_the_tangents_start_afresh_when_their_lp_fails(monkeypatch):
    honest, lps = BundleSolver._solve, []

    def failing(self, sides, phase_one):
        lps.extend([] if self in lps else [self])
        return Answer(Verdict.UNFINISHED) if lps.index(self) == 2 else honest(self, sides, phase_one)

    monkeypatch.setattr(BundleSolver, "_solve", failing)
    m = model([(0, 3), (-9, 9)], lambda x, v: (v - x) ** 2 + (v - 2.4) ** 2, integer=[0])
    assert_optimal(m, solve(m, rel_gap=1e-6), 0.08, rel=3e-6)
    assert len(lps) > 3


def test_rounds_of_tangents_end_when_they_gain_nothing(monkeypatch):
    """The least variance of a portfolio is 1 / Σ (S⁻¹)ᵢⱼ."""
    rng, honest, rounds = np.random.default_rng(0), BundleSolver.ask, []
    monkeypatch.setattr(BundleSolver, "ask", lambda self, query: rounds.append(1) or honest(self, query))
    monkeypatch.setattr(bundle, "_CLOSE", -1.0)  # out of reach, as it is for hundreds of terms
    factors = rng.normal(size=(20, 4)) / 10
    covariance = factors @ factors.T + np.diag(rng.uniform(0.005, 0.03, 20))

    def variance(*v):
        return sum(entry * v[i] * v[j] for (i, j), entry in np.ndenumerate(covariance.astype(object)))

    m = model([(-1, 1)] * 20, variance, lambda *v: [sum(v) == 1], master=0)
    assert ended(solve(m)) == "optimal" and len(rounds) <= 20
    assert objective(m) == pytest.approx(1 / np.linalg.inv(covariance).sum(), rel=1e-6)


@pytest.fixture
def misread(monkeypatch):
    """Makes the reader take every exp for a multiple of itself."""

    def misread(factor):
        honest = sums._function
        monkeypatch.setattr(
            sums, "_function", lambda *given: sums.Sum(atoms=[replace(honest(*given).atoms[0], factor=factor)])
        )

    return misread


@pytest.mark.parametrize(("factor", "sense"), [(0.5, pyo.minimize), (2.0, pyo.minimize), (2.0, pyo.maximize)])
def test_the_objective_is_checked_as_it_was_written(factor, sense, misread):
    misread(factor)
    m = model([(1, 2), POSITIVE], lambda x, v: sense * pyo.exp(v), lambda x, v: [v >= x], master=0, sense=sense)
    results = solve(m)
    assert ended(results) == "minStepLength"
    assert results.problem.lower_bound <= objective(m) == pytest.approx(sense * math.e)
    assert results.problem.upper_bound >= objective(m) - 1e-9


def test_the_constraints_are_checked_as_they_were_written(misread):
    misread(0.5)
    m = model([(0, 1), FREE], lambda x, v: x - v, lambda x, v: [pyo.exp(v) <= 3], master=0)
    assert ended(solve(m)) == "minStepLength" and m.v[1].value is None


def test_a_second_try_whose_bound_passes_a_feasible_point_proves_nothing(monkeypatch):
    honest = fallback.solve

    def stalled(outcome, *rest):
        return fallback.retried(replace(outcome, status=Status.STALLED, bound=-math.inf), *rest)

    monkeypatch.setattr("pyomo_benders.plugin.run.retried", stalled)
    assert ended(solve(ball(2, sense=1))) == "optimal"
    monkeypatch.setattr(fallback, "solve", lambda *given: replace(honest(*given), objective=9.0, bound=9.0))
    assert ended(solve(ball(2, sense=1))) != "optimal"
