"""`benders.sddp`: build the stages, train the policy, and log it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.errors import ModelError
from pyomo_benders.methods.sddp.building import Builder, build
from pyomo_benders.methods.sddp.policy import Policy
from pyomo_benders.methods.sddp.process import Process
from pyomo_benders.methods.sddp.states import States
from pyomo_benders.multistage.run import OPTION_NAMES
from pyomo_benders.plugin.nested import new_log, train
from pyomo_benders.plugin.options import OPTIONS, BendersConfig
from pyomo_benders.reporting.policy import outcome_of
from pyomo_benders.reporting.summary import Summary, keep_summary


class SddpConfig(BendersConfig):
    """The options of one call."""

    _table, _solver = {name: OPTIONS[name] for name in ("time_limit", *OPTION_NAMES)}, "sddp"


def sddp(
    stage: Callable[..., Any],
    outcomes: Sequence[Sequence[Any]],
    initial: Mapping[str, Any],
    *,
    probability: Any = None,
    transition: Any = None,
    discount: float = 1.0,
    risk: tuple[float, float] | None = None,
    sense: Any = pyo.minimize,
    seed: int = 0,
    **options: Any,
) -> Policy:
    """Train a policy for a problem of many stages by stochastic dual dynamic programming.

    `stage(block, t, before, outcome)` fills the block with stage t's linear model and returns its cost. `outcomes[t]`
    lists that stage's outcomes, from t = 0. `initial` names the block's state variables, with their values before the
    first stage: a number, or a dict by index. `before` has the state variables of the stage before.

    `probability[t]` lists the probabilities of stage t's outcomes, which are equal by default. In its place,
    `transition[t][i][j]` is the probability of outcome j in stage t + 1 after outcome i in stage t. Stage t's cost
    counts `discount**t` times. `risk=(weight, alpha)` replaces the mean at each branching by
    (1 − weight)·mean + weight·CVaR, the mean of the worst 1 − alpha share.

    The options are the solver's limits, gaps, solvers, `threads`, `client`, `callback`, `checkpoint` and `tee`.
    """
    config = SddpConfig().updated(options)
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise ValueError(f"seed is {seed!r}. It must be a whole number ≥ 0.")
    clock = Clock(config.time_limit)
    process = Process.checked(outcomes, probability, transition, discount, risk, sense)
    builder = Builder(stage, States(initial), process.sign)
    with clock.charge("compile"):
        built = build(process, builder)
    log = new_log(config, process.maximize)
    run = train(built.graph, config, clock, log, maximize=process.maximize, seed=int(seed))
    training = run.training
    if training.status is Status.INFEASIBLE and training.culprit:
        raise ModelError(
            f"In {training.culprit}, the constraints cannot be met, whatever the incoming state. Check that outcome's "
            "data, or let the stage miss its constraints at a price."
        )
    outcome = outcome_of(training)
    log.finish(outcome, clock, training.word)
    policy = Policy(process, builder, built, run)
    counts = {"stages": len(process.outcomes), "iterations": outcome.iterations}
    counts |= {"optimality_cuts": outcome.optimality_cuts, "feasibility_cuts": outcome.feasibility_cuts}
    summary = Summary.of("sddp", outcome, counts, process.maximize, clock.elapsed, log=log.text)
    keep_summary(policy, replace(summary, status=policy.status.replace("_", " ")))
    return policy
