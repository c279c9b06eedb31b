import io
import logging
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_benders as benders
from examples import sampled_newsvendor as newsvendor
from examples.sampled_newsvendor import COST, PRICE
from pyomo_benders.methods.saa import saa
from pyomo_benders.modeling.risk import cvar, worst_case
from tests.modeling.plants import Plants
from tests.support import shards, two_stage, whole_optimum

SMALL = {"size": 6, "replications": 3, "evaluation": 4}


def recorded(build):
    """The function, and the list to which it adds the outcomes of each call."""
    calls = []
    return lambda outcomes: calls.append(outcomes) or build(outcomes), calls


def profits(order, demands):
    return PRICE * np.minimum(order, demands) - COST * order


def test_the_figures_are_those_of_the_formulas():
    build, calls = recorded(newsvendor.build)
    log = io.StringIO()
    found = saa(build, newsvendor.sample, size=9, replications=4, evaluation=12, seed=3, confidence=0.9, tee=log)
    samples, new = calls[1:5], np.concatenate(calls[6:])
    assert len(new) == 12 and len(set(np.concatenate(calls[1:]))) == 5 * 9 + 12

    optima = [max(profits(order, demands).mean() for order in demands) for demands in samples]
    gains = profits(found.decision["order"], new)
    assert found.optima == pytest.approx(optima)
    assert (found.lower, found.upper) == pytest.approx((gains.mean(), np.mean(optima)))
    assert found.lower_interval == pytest.approx(stats.ttest_1samp(gains, 0).confidence_interval(0.9))
    assert found.upper_interval == pytest.approx(stats.ttest_1samp(optima, 0).confidence_interval(0.9))
    welch = stats.ttest_ind(optima, gains, equal_var=False, alternative="less").confidence_interval(0.9).high
    assert found.gap_interval == pytest.approx((0, welch - min(found.gap, 0)))
    assert found.interval == (found.lower_interval[0], found.upper_interval[1])
    assert f"{optima[3]:.10g}" in log.getvalue() and "90% confidence" in str(found)


def test_a_seed_repeats_the_run():
    first, again, other = (saa(newsvendor.build, newsvendor.sample, seed=seed, **SMALL) for seed in (1, 1, 2))
    assert first == again and first.optima != other.optima


def plants(demands):
    count = len(demands)
    return Plants([20, 30, 45], [5, 8, 11], [2, 3, 1], demands, [9] * count, [1 / count] * count)


def plant_model(demands, measure=benders.expectation):
    m = plants(demands).model()
    m.total = pyo.Objective(expr=m.outlay + measure(m.day))
    return m


def demand(rng):
    return int(rng.integers(0, 25))


def test_an_integer_first_stage_and_uneven_batches():
    build, calls = recorded(plant_model)
    found = saa(build, demand, size=2, replications=4, evaluation=61, seed=1, rel_gap=1e-8)
    assert found.optima == pytest.approx([plants(demands).best(np.mean) for demands in calls[1:5]])
    chosen = int(sum(found.decision[f"open[{i}]"] * 2 ** (2 - i) for i in range(3)))
    new = sum(calls[6:], [])
    outlay, costs = list(plants(new).table())[chosen]
    assert (len(new), max(map(len, calls))) == (61, 2)
    assert (found.lower, found.upper) == pytest.approx((np.mean(found.optima), outlay + costs.mean()))


def test_integer_recourse():
    def build(demands):
        m = newsvendor.build(demands)
        m.order.setub(100)
        for b in m.day.values():
            b.sold.domain = pyo.Integers
        return m

    build, calls = recorded(build)
    found = saa(build, newsvendor.sample, rel_gap=1e-8, **SMALL)
    samples = np.floor(calls[1:4])
    assert found.optima == pytest.approx([max(profits(x, demands).mean() for x in demands) for demands in samples])
    order, new = found.decision["order"], np.floor(np.concatenate(calls[5:]))
    assert found.lower == pytest.approx(PRICE * np.minimum(math.floor(order + 1e-6), new).mean() - COST * order)


def test_the_level_of_cvar_is_part_of_the_decision():
    def averse(demands):
        return plant_model(demands, lambda blocks: cvar(blocks, 0.5))

    build, calls = recorded(averse)
    found = saa(build, demand, rel_gap=1e-8, **SMALL)
    assert found.optima == pytest.approx([whole_optimum(averse(demands)) for demands in calls[1:4]])
    whole = averse(sum(calls[5:], []))
    for name, value in found.decision.items():
        whole.find_component(name).fix(value)
    assert "cvar.level" in found.decision and found.upper == pytest.approx(whole_optimum(whole))


def test_a_variable_that_only_some_samples_use():
    def build(demands):
        m = newsvendor.build(demands)
        m.fee = pyo.Var(bounds=(1, 2))
        m.profit.expr -= m.fee if len(demands) == 1 else 0
        return m

    found, plain = (saa(made, newsvendor.sample, **SMALL) for made in (build, newsvendor.build))
    assert found.decision["fee"] == 1 and found.lower == pytest.approx(plain.lower - 1)


def must_sell(demands, most=None):
    m = newsvendor.build(demands)
    m.order.setub(most)
    for b, demand in zip(m.day.values(), demands, strict=True):
        b.sold.setlb(demand)
    return m


def test_a_decision_that_fails_a_new_outcome_bounds_nothing(caplog):
    with caplog.at_level(logging.WARNING, "pyomo_benders"):
        found = saa(must_sell, newsvendor.sample, size=2, replications=2, evaluation=200)
    assert found.lower == found.interval[0] == -math.inf and found.gap_interval == (0, math.inf)
    assert math.isfinite(found.upper) and "infeasible for some new outcome" in caplog.text


def test_a_limit_leaves_a_valid_bound(caplog):
    options = SMALL | {"size": 30, "aggregation": "single"}
    exact = saa(newsvendor.build, newsvendor.sample, **options)
    with caplog.at_level(logging.WARNING, "pyomo_benders"):
        rough = saa(newsvendor.build, newsvendor.sample, iteration_limit=1, **options)
    assert rough.upper > exact.upper and "Sample 1 was not solved" in caplog.text
    with pytest.raises(benders.ModelError, match=r"No sample gave a decision \(time limit\)"):
        saa(newsvendor.build, newsvendor.sample, time_limit=0, **SMALL)


def recourse_outside(demands):
    m = newsvendor.build(demands)
    m.spare = pyo.Var(range(len(demands)))
    return m


def unmarked(_):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.Binary)
    m.total = pyo.Objective(expr=m.x)
    return m


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda demands: must_sell(demands, most=1), "all outcomes of sample 1"),
        (lambda _: two_stage({}, [(0, None)], lambda x, y: [y <= x], lambda x, y: x - 2 * y), "Sample 1 is unbounded"),
        (recourse_outside, r"spare\[1\] for some outcomes"),
        (unmarked, "has no scenarios"),
        (lambda demands: plant_model(demands, worst_case), r"worst_case\(\) is no mean"),
    ],
)
def test_models_that_cannot_be_approximated(build, message):
    with pytest.raises(benders.ModelError, match=message):
        saa(build, newsvendor.sample, **SMALL)


@pytest.mark.parametrize(
    "bad", [{"size": 0}, {"size": 2.5}, {"replications": 1}, {"evaluation": 1}, {"seed": -1}, {"confidence": 95}]
)
def test_bad_sizes(bad):
    with pytest.raises(ValueError, match="{} is {}".format(*bad, *bad.values())):
        saa(newsvendor.build, newsvendor.sample, **bad)


def test_bad_functions_and_options(tmp_path):
    with pytest.raises(ValueError, match="Leave out the checkpoint"):
        saa(newsvendor.build, newsvendor.sample, checkpoint=tmp_path / "saved")
    with pytest.raises(TypeError, match="two functions"):
        saa(newsvendor.build([1]), newsvendor.sample)
    with pytest.raises(TypeError, match="must return the model"):
        saa(lambda _: None, newsvendor.sample)
    with pytest.raises(ValueError, match="Did you mean 'rel_gap'"):
        saa(newsvendor.build, newsvendor.sample, relgap=0)


def test_a_cluster_gives_the_same_estimates(client):
    held = []
    alone = saa(newsvendor.build, newsvendor.sample, **SMALL, seed=2)
    spread = saa(
        newsvendor.build,
        newsvendor.sample,
        **SMALL,
        seed=2,
        client=client,
        callback=lambda _: held.append(shards(client)),
    )
    assert spread.optima == pytest.approx(alone.optima)
    assert (spread.lower, spread.decision["order"]) == pytest.approx((alone.lower, alone.decision["order"]), rel=1e-4)
    assert min(held) == 2 and shards(client) == 0
