"""Using a policy, building its stages, and the errors."""

import itertools
import math
import signal
from collections import namedtuple
from dataclasses import make_dataclass

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from tests.methods.sddp.models import DEMANDS, RandomStages, stock, truth

EMPTY = {"stock": 0}
MARKOV = [[[0.25] * 4], *[0.7 * np.eye(4) + 0.075] * 2]


@pytest.fixture(scope="module")
def policy():
    return benders.sddp(stock, DEMANDS, EMPTY)


def test_a_decision_has_values_costs_and_marginal_values(policy):
    first = policy.decide(0, EMPTY, 2)
    assert first.cost + first.cost_to_go == pytest.approx(policy.bound)
    assert first["bought"] == pytest.approx(2 + first.state["stock"])
    last = policy.decide(3, {"stock": 1.5}, 4)
    assert (dict(last), last.cost, last.marginal_values) == ({"stock": 0, "bought": 2.5}, 10, {"stock": -4})
    assert policy.decide(1, first, 3).t == 1


def test_a_simulation_repeats_and_covers_the_bound(policy):
    simulation = policy.simulate(400, seed=1)
    assert simulation.interval[0] < policy.bound < simulation.interval[1]
    assert simulation.mean == policy.simulate(400, seed=1).mean != policy.simulate(400, seed=2).mean
    path = simulation.records[7]
    assert sum(own.cost for own in path) == pytest.approx(simulation.costs[7])
    assert path[2]["stock"] == pytest.approx(path[1]["stock"] + path[2]["bought"] - path[2].outcome)


def test_outcomes_that_it_was_not_trained_on(policy):
    simulation = policy.simulate([[2, 3, 5, 4], *([2, 3.5 + k, 20, 0.5] for k in range(5))])
    for path in simulation.records:
        stocks = [0, *(own["stock"] for own in path)]
        assert [own["bought"] for own in path] == pytest.approx(np.diff(stocks) + [own.outcome for own in path])
    assert simulation.records[1][3]["bought"] == pytest.approx(0.5 - min(0.5, simulation.records[1][2]["stock"]))


def test_a_new_outcome_of_a_markov_chain_needs_a_future():
    policy = benders.sddp(stock, DEMANDS, EMPTY, transition=MARKOV)
    with pytest.raises(benders.ModelError, match="like=k"):
        policy.decide(1, EMPTY, 7.5)
    assert policy.decide(1, EMPTY, 7.5, like=3).state == pytest.approx(policy.decide(1, EMPTY, 8).state)


def test_limits_and_ctrl_c_leave_a_usable_policy(policy):
    def interrupt(_):
        signal.raise_signal(signal.SIGINT)

    limits = {
        "iteration_limit": {"iteration_limit": 1},
        "time_limit": {"time_limit": 0},
        "interrupted": {"callback": interrupt},
    }
    for status, options in limits.items():
        early = benders.sddp(stock, DEMANDS, EMPTY, **options)
        assert (early.status, early.objective) == (status, None)
        assert early.bound <= policy.bound + 1e-9 < early.simulate(200).interval[1]


@pytest.mark.parametrize("seed", [5058, 5154, 5334])
def test_after_a_limit_the_objective_is_the_cost_of_the_policy_that_is_applied(seed):
    problem = RandomStages(seed)
    problem.keywords.pop("risk", None)
    early, steps = problem.policy(iteration_limit=6), problem.keywords["transition"]
    chances = {
        path: math.prod(step[i][j] for step, i, j in zip(steps, path, path[1:], strict=False)) / len(steps[0])
        for path in itertools.product(*(range(len(own)) for own in problem.outcomes))
    }
    paths = [[problem.outcomes[t][k] for t, k in enumerate(path)] for path, chance in chances.items() if chance]
    assert early.status == "iteration_limit"
    assert early.simulate(paths).costs @ list(filter(None, chances.values())) == pytest.approx(early.objective)


def test_a_checkpoint_resumes_and_refuses_what_is_not_its_own(tmp_path, policy):
    path = tmp_path / "policy.npz"
    first = benders.sddp(stock, DEMANDS, EMPTY, checkpoint=path, iteration_limit=2)
    again = benders.sddp(stock, DEMANDS, EMPTY, checkpoint=path, iteration_limit=0)
    assert (again.bound, again.history) == (pytest.approx(first.bound), first.history)
    assert benders.sddp(stock, DEMANDS, EMPTY, checkpoint=path).bound == pytest.approx(policy.bound)
    with pytest.raises(benders.CheckpointError, match="another model"):
        benders.sddp(stock, DEMANDS, EMPTY, checkpoint=path, discount=0.9)
    path.write_bytes(damaged := path.read_bytes()[:200])
    with pytest.raises(benders.CheckpointError, match="damaged"):
        benders.sddp(stock, DEMANDS, EMPTY, checkpoint=path)
    assert path.read_bytes() == damaged


def test_a_checkpoint_of_another_initial_state_gives_its_cuts_but_not_its_bounds(tmp_path):
    benders.sddp(stock, DEMANDS, EMPTY, checkpoint=tmp_path / "policy.npz", iteration_limit=3)
    full = benders.sddp(stock, DEMANDS, {"stock": 10}, checkpoint=tmp_path / "policy.npz", iteration_limit=1)
    assert [own["bound"] for own in full.history] == [full.bound]


def test_fan_charts(tmp_path):
    def stage(b, t, before, demand):
        b.level = pyo.Var(["<b>"], bounds=(0, 9))
        b.row = pyo.Constraint(expr=b.level["<b>"] >= 0.5 * before.level["<b>"] + demand / 4)
        return b.level["<b>"]

    simulation = benders.sddp(stage, DEMANDS, {"level": {"<b>": 0}}).simulate(50)
    benders.report(simulation, tmp_path / "policy.html")
    page = (tmp_path / "policy.html").read_text(encoding="utf-8")
    assert page.count("<polyline") == 3 and "level[&lt;b&gt;]" in page and "<b>" not in page
    with pytest.raises(benders.ModelError, match="Did you mean 'level'"):
        simulation.series("levels")
    pytest.importorskip("matplotlib").use("agg")
    median = simulation.plot("level").axes[0].lines[0].get_ydata()
    assert median == pytest.approx(np.median(simulation.series("level")["level[<b>]"], axis=0))
    assert len(benders.plot(simulation).axes) == 4
    pytest.importorskip("matplotlib.pyplot").close("all")


def fixing(b, demand):
    b.demand = pyo.Var()
    b.demand.fix(demand)
    return b.demand


def parameter(b, demand):
    b.demand = pyo.Param(initialize=demand, mutable=True)
    return b.demand


def catching(b, demand):
    try:
        return math.floor(demand / 2) + 1
    except Exception:
        return 4


USES = {
    "sum": (lambda b, demand: demand / 2 + 1, True),
    "function": (lambda b, demand: pyo.sqrt(demand + 1), True),
    "comparison": (lambda b, demand: max(demand, 4), False),
    "look-up": (lambda b, demand: {3: 9, 4: 1}.get(demand, 2), False),
    "text": (lambda b, demand: len(f"{demand * 3}"), False),
    "fixing": (fixing, False),
    "parameter": (parameter, False),
    "catching": (catching, False),
}


@pytest.mark.parametrize("use", USES)
def test_a_stage_is_built_once_only_where_that_is_right(use):
    function, traced = USES[use]
    Outcome, built = namedtuple("Outcome", "demand season"), []

    def stage(b, t, before, outcome):
        built.append(t)
        return stock(b, t, before, function(b, outcome.demand[0]))

    outcomes = [[Outcome([demand], "dry") for demand in own] for own in DEMANDS[:3]]
    bound = benders.sddp(stage, outcomes, EMPTY).bound
    assert (built.count(1) == 2) == traced
    assert bound == pytest.approx(truth(benders.scenario_tree(stage, outcomes, EMPTY))[1])


def clipped(demand):
    return 4 if isinstance(demand, int) and demand < 4 else demand


Week = make_dataclass("Week", ["demand"], eq=False)
WEEKS, RECORDS = [Week(demand) for demand in DEMANDS[1]], [{"demand": demand} for demand in DEMANDS[1]]


@pytest.mark.parametrize(
    ("outcomes", "demand"),
    [
        (RECORDS, lambda outcome: outcome["demand"] + 5 * (outcome is RECORDS[0])),
        (WEEKS, lambda outcome: outcome.demand + 5 * (outcome in WEEKS[:2])),
        (DEMANDS[1], lambda outcome: clipped(outcome)),
    ],
)
def test_a_stage_may_ask_for_the_identity_or_the_type_of_its_outcome(outcomes, demand):
    arguments = lambda b, t, before, outcome: stock(b, t, before, demand(outcome)), [outcomes] * 2, EMPTY
    assert benders.sddp(*arguments).bound == pytest.approx(truth(benders.scenario_tree(*arguments))[1])


def test_an_outcome_of_zero_does_not_hide_a_placeholder_that_was_ignored():
    def stage(b, t, before, outcome):
        return stock(b, t, before, getattr(outcome, "real", 0))

    assert benders.sddp(stage, [[0, 3, 5, 0]], EMPTY).bound == pytest.approx(2)


def test_outcomes_may_change_the_shape_and_fix_a_state():
    def stage(b, t, before, demand):
        cost = stock(b, t, before, demand)
        if demand == 3:
            b.stock.fix(2)
            b.bought.setlb(-20)
        if demand > 5:
            b.rush = pyo.Var(bounds=(0, None))
            b.limit = pyo.Constraint(expr=b.bought <= 3 + b.rush)
            cost += 2 * b.rush
        return cost

    tree = benders.scenario_tree(stage, DEMANDS, EMPTY)
    assert benders.sddp(stage, DEMANDS, EMPTY).bound == pytest.approx(truth(tree)[1])


def changed(change):
    """The stock problem, with a fault in outcome 2 of stage 1."""

    def stage(b, t, before, demand):
        return change(b, before) if t == 1 and demand == 6 else stock(b, t, before, demand)

    return stage


def lacking(b, before):
    b.stok = pyo.Var()
    return 0


def impossible(b, before):
    cost = stock(b, 1, before, 30)
    b.bought.setub(5)
    return cost


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lacking, "no variable stock.*Did you mean 'stok'"),
        (lambda b, before: 0, "the block is empty"),
        (lambda b, before: [stock(b, 1, before, 6), None][1], "must return the stage's cost"),
        (lambda b, before: before.bought, "bought is no state variable"),
        (lambda b, before: stock(b, 1, before, 6) + b.stock**2, "nonlinear"),
        (lambda b, before: stock(b, 1, before, math.nan), "NaN"),
        (impossible, "whatever the incoming state"),
    ],
)
def test_a_faulty_stage_is_named(change, message):
    with pytest.raises(benders.ModelError, match=f"stage 1, outcome 2.*{message}"):
        benders.sddp(changed(change), DEMANDS, EMPTY)


@pytest.mark.parametrize("call", [benders.sddp, benders.scenario_tree])
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"outcomes": [[1], []]}, "no outcomes in stage 1"),
        ({"outcomes": [1, 2]}, "stage 0 must be a list"),
        ({"initial": {"stock": math.nan}}, "nan for stock"),
        ({"probability": [[1], None, [0.5, 0.5, 0.5, 0], None]}, "stage 2 sum to 1.5"),
        ({"probability": [[1], [1.5, -0.5, 0, 0], None, None]}, "-0.5 for stage 1, outcome 1"),
        ({"probability": [[1], [1], None, None]}, "stage 1 must be a list of 4"),
        ({"transition": [MARKOV[0], 0.9 * MARKOV[1], MARKOV[2]]}, "stage 2 after stage 1, outcome 0, sum to 0.9"),
        ({"transition": MARKOV[:2]}, "2 matrices for 4 stages"),
        ({"transition": MARKOV[::-1]}, "into stage 1 has 4 rows"),
        ({"transition": MARKOV, "probability": [None] * 4}, "either"),
        ({"risk": (0.5, 1)}, "risk is"),
        ({"discount": 0}, "discount is"),
        ({"sense": "up"}, "sense is"),
    ],
)
def test_bad_arguments(call, keywords, message):
    with pytest.raises(benders.ModelError, match=message):
        call(stock, **{"outcomes": DEMANDS, "initial": EMPTY} | keywords)


def test_bad_uses_of_a_policy(policy):
    for use, message in [
        (lambda: policy.decide(4, EMPTY, 1), "no stage 4"),
        (lambda: policy.decide(1, {}, 1), "no value for stock"),
        (lambda: policy.decide(1, {"stock": 99}, 1), "no feasible decision in stage 1, outcome 0"),
        (lambda: policy.simulate([[1, 2]]), "each list 4 outcomes"),
        (lambda: benders.sddp(stock, DEMANDS, {"stock": 99}).simulate(), "no policy.*Infeasible"),
        (lambda: benders.scenario_tree(stock, DEMANDS * 5, EMPTY), "too many"),
    ]:
        with pytest.raises(benders.ModelError, match=message):
            use()
    with pytest.raises(ValueError, match="belongs to the benders solver"):
        benders.sddp(stock, DEMANDS, EMPTY, cuts="deepest")
