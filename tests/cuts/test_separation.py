"""The theory of deepest cuts, checked on small models with independent projections."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from examples import facility_location
from pyomo_benders.backends.clock import Clock
from pyomo_benders.cuts.frame import Frame
from pyomo_benders.cuts.normalizations import normalization
from pyomo_benders.cuts.separation import Direct, Projections, Tools
from pyomo_benders.oracles.base import Query
from pyomo_benders.oracles.lp.oracle import LinearOracle
from tests.arrays import HIGHS, arrays, recourse_cost
from tests.support import assert_optimal, solve, whole_optimum

RULES = ["l1", "l2", "linf", 1.5, 4, "mis", "relaxed_l1", "mwp", "cw"]
seeds = st.integers(0, 2**32)
few = settings(max_examples=max(3, settings().max_examples // 6))


def weighted(coefficients):
    return float(np.abs(coefficients) @ np.arange(1, len(coefficients) + 1))


class Case:
    """A facility location relaxation, and a point below its epigraph that may be infeasible too."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.problem = arrays(facility_location.build(facility_location.generate(3, 4, ratio=2.5, seed=seed)))
        self.recourse = LinearOracle(self.problem, 1, HIGHS, Clock(), multipliers=True)
        core = np.full(3, 0.8)
        at_core = self.recourse.evaluate(Query(core))
        self.frame = Frame.around(self.problem.master, core, at_core.cuts)
        self.point = rng.random(3) * (rng.random(3) < 0.8)
        self.theta = at_core.costs * rng.uniform(-0.5, 0.5)

    def separate(self, rule, way=Direct, **keywords):
        tools = Tools(normalization(rule, 3), self.frame, self.recourse, self.recourse.evaluate, HIGHS, Clock())
        return way(tools, **keywords).separate(self.point, self.theta)

    def distance(self, q):
        """To the epigraph, by SciPy's SLSQP on the extensive form, with the distance as its last variable."""
        whole, target = self.problem.extensive_form(), self.frame.place(self.point, self.theta)
        matrix, equal = whole.matrix.toarray(), whole.row_lower == whole.row_upper

        def gaps(v):
            return np.append(v[:3], v[-5]) - target

        constraints = [
            {"type": "eq", "fun": lambda v: (matrix @ v[:-5] - whole.row_upper)[equal]},
            {"type": "ineq", "fun": lambda v: (whole.row_upper - matrix @ v[:-5])[~equal]},
            {"type": "ineq", "fun": lambda v: v[-5] - whole.cost @ v[:-5] / self.frame.beta},
            {"type": "ineq", "fun": lambda v: np.append(v[-4:] - gaps(v), v[-4:] + gaps(v))},
        ]
        if q == np.inf:
            constraints.append({"type": "eq", "fun": lambda v: np.diff(v[-4:])})
        bounds = [*zip(whole.lower, whole.upper, strict=True), (None, None), *[(0, None)] * 4]
        result = minimize(
            lambda v: v[-1] if q == np.inf else np.linalg.norm(v[-4:], q),
            np.ones(len(bounds)),
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"ftol": 1e-10, "maxiter": 500},
        )
        return result.fun


@pytest.mark.parametrize("way", [Direct, Projections])
@pytest.mark.parametrize("rule", [*RULES, weighted])
@few
@given(seed=seeds)
def test_no_cut_removes_a_feasible_point(rule, way, seed):
    case = Case(seed)
    cuts, depth = case.separate(rule, way)
    assert depth > 0 and cuts.violation(case.point, case.theta).max() > 0
    for point in [np.ones(3), *case.rng.random((6, 3)) ** 0.5]:
        cost = recourse_cost(case.problem, point)
        if cost < np.inf:
            assert cuts.violation(point, np.array([cost])).max() <= 1e-6 * (1 + cost)


@pytest.mark.parametrize(("p", "q"), [("l1", np.inf), ("l2", 2), ("linf", 1), (4, 4 / 3)])
@few
@given(seed=seeds)
def test_depth_is_the_distance_in_the_dual_norm(p, q, seed):
    case = Case(seed)
    assert case.separate(p)[1] == pytest.approx(case.distance(q), rel=2e-3, abs=1e-5)


@few
@given(seed=seeds)
def test_the_cut_itself_has_that_depth(seed):
    case = Case(seed)
    case.point = case.rng.uniform(0.55, 0.7, 3)
    case.theta = np.array([0.97 * recourse_cost(case.problem, case.point)])  # so near that no bound is in the way
    for rule, p in (("l1", 1), ("l2", 2), ("linf", np.inf), (3, 3)):
        cuts, depth = case.separate(rule)
        normal, side = case.frame.half_space(cuts)
        violation = side - normal @ case.frame.place(case.point, case.theta)
        assert violation / np.linalg.norm(normal, p) == pytest.approx(depth, rel=1e-3)


@few
@given(seed=seeds)
def test_depths_are_ordered(seed):
    case = Case(seed)
    classical = (recourse_cost(case.problem, case.point) - case.theta[0]) / case.frame.beta
    depths = [classical] + [case.separate(rule)[1] for rule in ("linf", 4, "l2", 1.5, "l1", "relaxed_l1")]
    assert (np.diff(depths) <= 1e-6).all()


@pytest.mark.parametrize("rule", RULES)
@few
@given(seed=seeds)
def test_projections_converge_to_the_direct_depth(rule, seed):
    case = Case(seed)
    depth = case.separate(rule, Projections, rounds=100)[1]
    assert depth == pytest.approx(case.separate(rule)[1], rel=1e-4, abs=1e-6)


@few
@given(seed=seeds)
def test_a_users_norm_matches_the_built_in_one(seed):
    case = Case(seed)
    assert case.separate(np.linalg.norm)[1] == pytest.approx(case.separate("l2")[1], rel=1e-2)
    assert case.separate(lambda a: np.abs(a).sum())[1] == pytest.approx(case.separate("l1")[1], rel=1e-3)


@pytest.mark.parametrize("separation", ["direct", "projections"])
def test_solving_with_a_users_normalization(separation):
    m = facility_location.build(facility_location.generate(6, 10, ratio=3))
    assert_optimal(m, solve(m, cuts=weighted, separation=separation), whole_optimum(m), rel=1e-4)
