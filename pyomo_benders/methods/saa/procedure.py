"""Solve samples, choose among their decisions, and try the chosen one on new outcomes."""

from __future__ import annotations

import logging
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.errors import ModelError, counted
from pyomo_benders.methods.decisions import Decision, Staged
from pyomo_benders.methods.saa.bounds import Approximation, Estimate, summarize
from pyomo_benders.methods.saa.duals import DualStore
from pyomo_benders.plugin.options import BendersConfig
from pyomo_benders.problem.program import Array
from pyomo_benders.reporting.log import Log

logger = logging.getLogger("pyomo_benders")

Draw = Callable[[int, np.random.Generator], Staged]

# New outcomes are tried in at least this many batches, whose means give the variance.
_BATCHES = 30


@dataclass(frozen=True)
class Design:
    """The sizes of the samples, and the confidence that is asked."""

    size: int = 100
    replications: int = 10
    evaluation: int = 2000
    seed: int | None = 0
    confidence: float = 0.95

    def __post_init__(self) -> None:
        for name, least in {"size": 1, "replications": 2, "evaluation": 2, "seed": 0}.items():
            given = getattr(self, name)
            whole = isinstance(given, numbers.Integral) and not isinstance(given, bool)
            if not (whole and given >= least) and (name, given) != ("seed", None):
                reason = ", since a variance takes two" if least == 2 else ""
                raise ValueError(f"{name} is {given!r}. It must be a whole number ≥ {least}{reason}.")
        if not (isinstance(self.confidence, numbers.Real) and 0.5 <= self.confidence < 1):
            raise ValueError(f"confidence is {self.confidence!r}. It must be a number in [0.5, 1), such as 0.95.")

    def batches(self) -> list[int]:
        """No batch is larger than a replication, so memory does not grow with `evaluation`."""
        count = min(self.evaluation, max(_BATCHES, math.ceil(self.evaluation / self.size)))
        return [(self.evaluation + k) // count for k in range(count)]


class NoDecision(ModelError):
    """The samples give no decision. `status` says how their solve ended."""

    def __init__(self, message: str, status: Status) -> None:
        super().__init__(message)
        self.status = status


def approximate(draw: Draw, design: Design, config: BendersConfig, reuse: bool = True) -> Approximation:
    """`draw(size, rng)` gives the problem on a sample. Without `reuse`, each replication starts from nothing."""
    # Each use has its own stream: the bounds must be independent of each other, and of the choice of the decision.
    solving, screening, evaluating = np.random.default_rng(design.seed).spawn(3)
    log, clock, quiet = Log(config.tee or []), Clock(), config.updated({"tee": False})
    log.note(f"Solving {design.replications} samples of {counted(design.size, 'outcome')}.")
    optima, decisions = _replicate(draw, solving.spawn(design.replications), design, quiet, log, reuse)

    sample = draw(design.size, screening)
    decision = _choose(sample, decisions, quiet)
    log.note(f"Trying the best decision on {counted(design.evaluation, 'new outcome')}.")
    cost = _evaluate(draw, evaluating, decision, design, quiet)
    log.note(f"Time: {clock.elapsed:.2f} s.")
    return summarize(optima, cost, decision, design.confidence, sample.maximize)


def _replicate(
    draw: Draw, streams: list[np.random.Generator], design: Design, config: BendersConfig, log: Log, reuse: bool
) -> tuple[list[float], list[Decision]]:
    """Each sample's proved bound, which stays valid whatever gap a solve leaves, and the decisions found."""
    optima, decisions, duals = list[float](), list[Decision](), DualStore(config)
    log.note(f"{'sample':>9} {'optimum':>16} {'iterations':>11} {'reused cuts':>12} {'seconds':>8}")
    for number, rng in enumerate(streams, 1):
        clock, sample = Clock(), draw(design.size, rng)
        points = [sample.point(decision) for decision in decisions] if reuse else []
        known = duals.cuts(sample.problem, points)
        outcome = sample.solve(config, known_cuts=known, start=_start(sample, points))
        _check(number, outcome.status)
        optima.append(outcome.bound)
        if outcome.values is not None:
            decisions.append(sample.decision(outcome.values))
            if reuse and number < len(streams):
                duals.learn(sample.problem, sample.point(decisions[-1]))
        reused = 0 if known is None else int(np.isfinite(known.constant).sum())
        log.note(
            f"{number:>9} {sample.sign * outcome.bound:>16.10g} {outcome.iterations:>11} {reused:>12} "
            f"{clock.elapsed:>8.2f}"
        )
    if not decisions:
        message = f"No sample gave a decision ({outcome.status.value}). Raise the limit, or draw smaller samples."
        raise NoDecision(message, outcome.status)
    return optima, decisions


def _start(sample: Staged, points: list[Array]) -> Array | None:
    if not points:
        return None
    return points[-1] if sample.problem.master.integer.any() else np.mean(points, axis=0)


def _check(number: int, status: Status) -> None:
    if status is Status.INFEASIBLE:
        raise NoDecision(
            f"No decision serves all outcomes of sample {number}, so the problem is infeasible. Let the recourse "
            "make up any shortfall, at a price.",
            status,
        )
    if status is Status.UNBOUNDED:
        raise NoDecision(f"Sample {number} is unbounded. Bound the variables, or draw larger samples.", status)
    if status is not Status.OPTIMAL:
        logger.warning("Sample %d was not solved (%s). Its bound stands in for its optimum.", number, status.value)


def _choose(sample: Staged, decisions: list[Decision], config: BendersConfig) -> Decision:
    """The best on one more sample. If the first stage is continuous, the mean of the decisions competes too."""
    candidates = [decision for k, decision in enumerate(decisions) if decision not in decisions[:k]]
    if len(candidates) == 1:
        return candidates[0]
    master = sample.problem.master
    if not master.integer.any():
        mean = master.snap(np.mean([sample.point(decision) for decision in decisions], axis=0))
        candidates.insert(0, decisions[0] | dict(zip(sample.names, mean.tolist(), strict=True)))
    return min(candidates, key=lambda decision: sample.cost_of(decision, config))


def _evaluate(
    draw: Draw, rng: np.random.Generator, decision: Decision, design: Design, config: BendersConfig
) -> Estimate:
    sizes, costs = design.batches(), []
    for size in sizes:
        sample = draw(size, rng)
        costs.append(sample.cost_of(decision, config))
        if costs[-1] == -math.inf:
            raise NoDecision("The recourse is unbounded for some outcome. Bound its variables.", Status.UNBOUNDED)
        if costs[-1] == math.inf:
            logger.warning(
                "The decision is infeasible for some new outcome, so it bounds nothing. Let the recourse make up "
                "any shortfall, at a price, or draw larger samples."
            )
            break
    return Estimate.of(costs, sizes)
