import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from examples.hub_location import generate
from examples.robust_hub import Market, foreseen_profits, known_prices, max_min_profit, min_max_regret
from tests.support import assert_optimal, solve, whole_optimum


@pytest.fixture
def case():
    market, rng = Market(generate(4)), np.random.default_rng(1)
    return market, [market.amounts(rng) for _ in range(2)], [market.discounts(rng, 0.5) for _ in range(2)]


def test_the_budget_leads_from_the_nominal_prices_to_the_lowest(case):
    market, outcomes, (discounts, _) = case
    highest, lowest = (whole_optimum(known_prices(market, outcomes, fall)) for fall in ({}, discounts))
    between = whole_optimum(max_min_profit(market, outcomes, discounts, 3))
    assert lowest < between < highest
    for budget, expected in {0: highest, 3: between, len(discounts): lowest}.items():
        m = max_min_profit(market, outcomes, discounts, budget)
        assert_optimal(m, solve(m, rel_gap=1e-7), expected)


def test_the_objective_is_the_mean_of_the_largest_regrets(case):
    market, outcomes, cases = case
    m = min_max_regret(market, outcomes, cases)
    results = solve(m, rel_gap=1e-7)
    regrets = np.zeros((2, 2))
    for n, s in itertools.product(range(2), repeat=2):
        b = m.year[n]
        earned = pyo.value(b.nominal - m.outlay - sum(fall * b.served[k] for k, fall in cases[s].items()))
        regrets[n, s] = whole_optimum(known_prices(market, [outcomes[n]], cases[s])) - earned
    assert regrets.max(axis=1).mean() == pytest.approx(whole_optimum(m), rel=1e-5) and regrets.max() > 1
    assert_optimal(m, results, regrets.max(axis=1).mean(), rel=1e-5)


def test_shared_cuts_and_starts_give_the_same_optima_in_fewer_iterations():
    market, rng = Market(generate(6)), np.random.default_rng(0)
    outcomes, cases = [market.amounts(rng) for _ in range(2)], [market.discounts(rng, 0.25) for _ in range(3)]
    (shared, few), (cold, many) = (
        foreseen_profits(market, outcomes, cases, name) for name in ("benders_persistent", "benders")
    )
    assert shared == pytest.approx(cold, rel=1e-7) and few < many
    assert shared[1, 2] == pytest.approx(whole_optimum(known_prices(market, outcomes[1:], cases[2])), rel=1e-6)
