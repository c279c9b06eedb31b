"""Big-Ms, penalties, dollars and rare scenarios: each of these once gave a false answer, or none."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import pyomo_benders as benders
from benchmarks import fuzz
from benchmarks.fuzzing.judge import judge
from pyomo_benders.backends.base import Answer
from pyomo_benders.backends.base import Verdict as Said
from pyomo_benders.backends.proof import proved
from pyomo_benders.cuts.conditioning import capped, conditioned
from pyomo_benders.oracles.lp.lagrangian import Lagrangian
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.two_stage import Bundle
from pyomo_benders.search.master import Layout
from tests.reductions.test_scaling import program
from tests.support import SEARCHES, assert_optimal, ended, solve

INF = np.inf
SEEDS = {
    "budgets": [4, 6, 9, 10, 21, 27, 28, 31, 32, 34, 48, 54, 75, 82, 97, 98, 102, 103, 110, 121],
    "spending": [89],
    "big_m": [90014, 90068, 90073],
    "penalties": [90010],
    "switches": [18, 43, 53, 104, 116, 133, 37, 106, 123, 125],
}
# As the fuzzer runs them, with the odd ones in other units.
FUZZED = {"big_m": [5, 40, 43, 800649], "switches": [41, 42], "robust": [33]}
FUZZED |= {"convex": [20111, 1300533, 1600485, 2000281]}
FUZZED |= {"lazy": [48, 91, 144, 232, 446, 484, 611, 737, 1083]}
FUZZED |= {"assignment": [400120, 400124, 400411, 400491, 1800170]}
FUZZED |= {"either_or": [31, 36, 74, 129, 354, 386, 10057, 30103, 600093, 700809, 1100603, 1500187]}
FUZZED |= {"sites": [800478], "mixed": [1000585], "penalties": [1300799]}


def each(seeds):
    return pytest.mark.parametrize(("family", "seed"), [(name, seed) for name, own in seeds.items() for seed in own])


@each(SEEDS)
def test_random_models(family, seed):
    verdict = judge(family, seed, fallback=False)
    assert (verdict.status, verdict.fault) == ("optimal", "")


@each(FUZZED)
def test_what_the_fuzzer_found(family, seed):
    verdict = fuzz.trial((family, seed), {})[0]
    assert (verdict.status, verdict.fault) == ("optimal", "")


@each({"lazy": [300153, 300211, 700439]})
def test_a_scaling_that_specks_mislead_gives_no_false_answer(family, seed):
    """A stall is allowed: whether the solve ends depends on the version of HiGHS."""
    assert fuzz.trial((family, seed), {})[0].fault == ""


def tariff(both_ways):
    """A binary chooses between a price of 700 and one of 550, which needs a volume of 80,000."""
    m = pyo.ConcreteModel()
    m.low, m.made = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.NonNegativeReals)
    m.units, m.bill = pyo.Var(domain=pyo.NonNegativeIntegers), pyo.Var(domain=pyo.NonNegativeIntegers)
    m.rows = pyo.ConstraintList()
    for price, off in ((700, 1 - m.low), (550, m.low)):
        m.rows.add(m.bill >= price * m.made - 1e9 * off)
        if both_ways:
            m.rows.add(m.bill <= price * m.made + 1e9 * off)
    if both_ways:
        for row in (m.made == 50 * m.units, m.made >= 1000, 1e5 * m.low >= 80_000 - m.made):
            m.rows.add(row)
    else:
        m.rows.add(m.made == m.units)
        m.units.setlb(90_000)
    m.total = pyo.Objective(expr=m.bill + 100 * both_ways * m.units)
    return m


def setups(build, setup, price, demand, big, probability, penalty=1e6):
    """Plants that are built first, and set up in each scenario."""
    m, plants = pyo.ConcreteModel(), range(len(build))
    m.z, m.s = pyo.Var(plants, domain=pyo.Binary), pyo.Block(range(len(probability)))
    for b in m.s.values():
        b.y, b.on = pyo.Var(plants, domain=pyo.NonNegativeReals), pyo.Var(plants, domain=pyo.Binary)
        b.short = pyo.Var(domain=pyo.NonNegativeReals)
        b.plant = pyo.Constraint(plants, rule=lambda b, j: b.y[j] <= big * m.z[j])
        b.switch = pyo.Constraint(plants, rule=lambda b, j: b.y[j] <= big * b.on[j])
        b.need = pyo.Constraint(expr=sum(b.y.values()) + b.short >= demand)

    def cost(b):
        return sum(setup[j] * b.on[j] + price[j] * b.y[j] for j in plants) + penalty * b.short

    benders.scenarios(m.s, cost=cost, probability=probability)
    m.total = pyo.Objective(expr=sum(build[j] * m.z[j] for j in plants) + benders.expectation(m.s))
    return m


def stock_and_cvar(most=None):
    m = pyo.ConcreteModel()
    m.z, m.stock, m.s = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, most)), pyo.Block([3, 8])
    for demand, b in m.s.items():
        b.y, b.short = pyo.Var(bounds=(0, most)), pyo.Var(domain=pyo.NonNegativeReals)
        b.switch = pyo.Constraint(expr=b.y <= 1e6 * m.z)
        b.need = pyo.Constraint(expr=b.y + m.stock + b.short >= demand)
    benders.scenarios(m.s, cost=lambda b: 2 * b.y + 1e6 * b.short, probability=[0.9999, 1e-4])
    m.total = pyo.Objective(expr=50 * m.z + 20 * m.stock + benders.expectation(m.s) + 0.2 * benders.cvar(m.s, 0.9))
    return m


def one_project():
    m = pyo.ConcreteModel()
    m.spent, m.done = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var(bounds=(0, 1))
    m.budget, m.pay = pyo.Constraint(expr=m.spent <= 1e7), pyo.Constraint(expr=2e7 * m.done <= m.spent)
    m.total = pyo.Objective(expr=10 * m.done, sense=pyo.maximize)
    benders.master(m.spent)
    return m


def spending():
    gain, price, projects = [5930, 11000, 8720, 7990], [45e6, 85e6, 83e6, 52e6], range(4)
    m = pyo.ConcreteModel()
    m.z, m.s = pyo.Var(projects, domain=pyo.Binary), pyo.Block()
    b = m.s
    b.done, b.x = pyo.Var(projects, bounds=(0, 1)), pyo.Var(projects, domain=pyo.NonNegativeReals)
    b.budget = pyo.Constraint(expr=sum(b.x.values()) <= 75e6)
    b.pay = pyo.Constraint(range(5), rule=lambda b, j: price[j % 4] * b.done[j % 4] <= b.x[j % 4])
    b.gate = pyo.Constraint(projects, rule=lambda b, j: b.done[j] <= m.z[j])
    m.total = pyo.Objective(expr=sum(1000 * m.z[j] - gain[j] * b.done[j] for j in projects))
    benders.subproblem(b)
    return m


# Each optimum is worked out by hand.
MODELS = {
    "a budget in the master": (one_project, 5),
    "a budget in the recourse": (spending, 2000 - 7990 - 5930 * 23 / 45),
    "bills in the millions": (lambda: tariff(False), 550 * 90_000),
    "bills held from both sides": (lambda: tariff(True), 702_000),
    "a big-M in integer recourse": (lambda: setups([100, 100], [50, 20], [2, 4], 0.1, 1e8, [1]), 120.4),
    "a rare scenario": (lambda: setups([290, 90, 90], [150, 10, 140], [3, 18, 13], 20, 1e6, [0.999999, 1e-6]), 460),
    "a penalty under CVaR": (stock_and_cvar, 57.203),
    # All that can be had is 6, so the rare scenario is 2 short: 2e6 at 1e-4, and at 0.2 × 1e-3.
    "a penalty that is paid": (lambda: stock_and_cvar(most=3), 110 + 2_000_006 * 3e-4),
}


@pytest.mark.parametrize("options", SEARCHES[:2])
@pytest.mark.parametrize("name", MODELS)
def test_small_models(name, options):
    build, optimum = MODELS[name]
    m = build()
    assert_optimal(m, solve(m, **options), optimum, rel=1e-4)


def choice(big, size, row_factor=1.0):
    """One of two levels, 20 or 40 times `size`, must be reached. Opening them costs 2 and 3."""
    m = pyo.ConcreteModel()
    m.opened, m.s = pyo.Var([0, 1], domain=pyo.Binary), pyo.Block([0])
    for b in m.s.values():
        b.chosen, b.x = pyo.Var([0, 1], domain=pyo.Binary), pyo.Var(bounds=(0, 60 * size))
        b.one = pyo.Constraint(expr=sum(b.chosen.values()) == 1)
        b.gate = pyo.Constraint([0, 1], rule=lambda b, k: b.chosen[k] <= m.opened[k])
        b.level = pyo.Constraint([0, 1])
        for k in b.chosen:
            b.level[k] = row_factor * b.x >= row_factor * (20 * (k + 1) * size - big * (1 - b.chosen[k]))
    benders.subproblem(m.s)
    m.total = pyo.Objective(expr=2 * m.opened[0] + 3 * m.opened[1] + sum(m.s[:].x) / size)
    return m


@pytest.mark.parametrize("solver", ["benders", "dantzig_wolfe"])
@pytest.mark.parametrize("numbers", [(1e9, 0.01), (1e11, 1), (1e6, 1e-4), (1e9, 1, 1e-8), (10, 1e-8)])
def test_a_big_m_in_the_side_too(solver, numbers):
    m = choice(*numbers)
    results = pyo.SolverFactory(solver).solve(m)
    assert (ended(results), pyo.value(m.total)) == ("optimal", pytest.approx(22, rel=1e-5))


def test_tiny_values_beside_a_big_m_that_looks_like_their_size():
    m = pyo.ConcreteModel()
    m.z, m.x = pyo.Var(domain=pyo.Binary), pyo.Var([0, 1], domain=pyo.NonNegativeReals)
    m.switch, m.meet = pyo.Constraint(expr=m.x[0] <= 10 * m.z), pyo.Constraint(expr=m.x[0] - m.x[1] == 2e-8)
    m.total = pyo.Objective(expr=5 * m.z + 1e8 * m.x[1] - 1e7 * m.x[0])
    assert_optimal(m, solve(m), 4.8)


@pytest.mark.parametrize("most", [1e9, 1e15])
def test_a_lazy_limit_is_put_back_when_it_is_needed(most):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, most)), pyo.Var(domain=pyo.NonNegativeReals)
    m.need, m.limit = pyo.Constraint(expr=m.y >= 5), pyo.Constraint(expr=m.y <= m.x)
    m.total = pyo.Objective(expr=m.x - 2 * m.y)
    benders.master(m.x)
    assert "was left out, is needed" in log_of(m) and pyo.value(m.total) == pytest.approx(-most)


def test_a_lazy_bound_on_an_integer():
    m = tariff(True)
    m.units.setub(1e15)
    assert_optimal(m, solve(m), 702_000, rel=1e-4)


def log_of(model, **options):
    log = io.StringIO()
    solve(model, tee=[log], **options)
    return log.getvalue()


def test_the_search_starts_again_only_when_it_has_reason_to():
    assert "smaller big-Ms: starting again" in log_of(tariff(True))
    assert "priced higher: starting again" in log_of(stock_and_cvar(most=3))
    assert "starting again" not in log_of(stock_and_cvar())


def test_a_point_that_pays_a_lowered_penalty_has_its_true_cost():
    m = setups([100], [0], [1], 5, 1e6, [1], penalty=1e9)
    m.z[0].value = 0
    m.s[0].on.domain = pyo.UnitInterval
    assert solve(m, warmstart=True, iteration_limit=0).problem.upper_bound == pytest.approx(5e9)


@pytest.mark.parametrize("bound", ["own", "from a row"])
def test_a_tiny_reduced_cost_counts_for_what_it_is_worth(bound):
    lp = program([[1.0]], [-INF], [1e8], [1e8 if bound == "own" else INF], cost=[-1e-7])
    assert proved(lp, Answer(Said.OPTIMAL, np.zeros(1), 0.0, np.zeros(1))).bound == pytest.approx(-10)

    lp = program([[1, 0]], [-INF], [1e8], [lp.upper[0], 1], cost=[-1e-7, 1])
    lagrangian = Lagrangian(Bundle("", lp, sparse.csr_array((1, 1)), np.zeros(1, int), np.zeros(2, int), 1))
    lagrangian.unit = 1.0
    for forgiving in (False, True):
        assert lagrangian.cuts(np.zeros(1), 1.0, forgiving)[0].constant == pytest.approx([-10])


def cut(group, constant, *slope):
    return Cuts(np.array([group]), np.array([float(constant)]), sparse.csr_array(np.array([slope], float)))


def test_no_solver_gets_a_coefficient_that_it_would_read_as_zero():
    master = program([[1, 1, 1]], [0], [INF], [1, 10, INF], [1, 0, 0])
    layout = Layout(master, np.zeros(1), 1.0, np.ones(1))
    rows = layout.rows(cut(0, 0, 1, -1e-9, 0))
    assert rows.matrix.toarray().tolist() == [[-1, 0, 0, 1]] and rows.lower[0] == pytest.approx(-1e-8, rel=1e-9, abs=0)
    assert layout.badly_scaled(Cuts.join([cut(0, 0, 1, -1e-9, 0), cut(0, 0, 1, 0, -1e-9)])).tolist() == [False, True]
    refusal = conditioned(cut(FEASIBILITY_CUT, 5, -1e10, 0, -1), master, np.zeros(1), None)
    assert np.abs(refusal.slope.data).min() > 1e-9


def test_a_capped_cut_is_weaker_and_keeps_its_value_at_its_point():
    master, point = program([[1, 1, 1]], [0], [INF], [1, 1, 1], [1, 1, 1]), np.array([1.0, 0, 0])
    steep = cut(0, 1e9 + 70, -1e9, -3e9, 5)
    eased = capped(steep, master, np.zeros(1), point, reach=100)
    assert np.abs(eased.slope.data).max() < 1e4 and eased.at(point) == pytest.approx(70)
    for corner in np.ndindex(2, 2, 2):
        assert eased.at(np.array(corner)) <= max(steep.at(np.array(corner)), 0) + 1e-6


def test_data_of_eight_digits_may_miss_a_row_of_integers_by_a_hair():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(domain=pyo.Integers, bounds=(0, 4)), pyo.Var(range(3), domain=pyo.Binary)
    m.fits = pyo.Constraint(expr=0.33333334 * sum(m.y.values()) <= m.x)
    m.total = pyo.Objective(expr=m.x - 3 * sum(m.y.values()))
    assert_optimal(m, solve(m), -8)
