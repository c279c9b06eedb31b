"""Add cuts until the policy is proved optimal, its bound has converged, or a limit is reached.

Where nodes share their cuts, sampled paths find most of them cheaply. Only a sweep of the whole tree proves optimality.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.clock import Status, Stop
from pyomo_benders.multistage.engine import Engine, Impossible
from pyomo_benders.multistage.rays import Unbounded
from pyomo_benders.multistage.sampling import Sampler
from pyomo_benders.multistage.simulation import interval, meets_all_outcomes, path_costs, simulate
from pyomo_benders.multistage.sweep import Sweep, Visit, backward, forward, visit_one
from pyomo_benders.problem.gap import GapRule
from pyomo_benders.search.settings import relative_gap

# A tree is swept if it has at most so many distinct nodes, whose solutions are at most so many numbers.
_MOST_NODES, _MOST_VALUES = 100_000, 30_000_000
# The bound is judged after at least so many sampled iterations: before a sweep, and before calling it converged.
_BEFORE_SWEEP, _BEFORE_STOP = 4, 200
# An iteration with integer stages takes far longer, so fewer must do.
_BEFORE_INTEGER_STOP = 40
# So many paths test whether the policy's cost agrees with the bound.
_PATHS = 500
# Without a limit or a gap, the bound has stalled if it gains less than this share of the cost's standard deviation.
_SHARE_OF_DEVIATION = 0.01
# With integer stages, a bound that has stalled below the policy's cost so many times is given up on.
_DISAGREEMENTS = 2


@dataclass(frozen=True)
class Goal:
    """With `exact`, the whole tree is swept however large it is. `patient` says that some limit will end the run.

    `observe` gets each iteration's record, with the bounds in the model's sense.
    """

    rel_gap: float | None = None
    abs_gap: float | None = None
    iteration_limit: int | None = None
    exact: bool = False
    patient: bool = False
    maximize: bool = False
    seed: int = 0
    observe: Callable[[dict[str, Any]], None] = lambda _: None


class Converged(Exception):
    """The bound has stalled, and does not contradict the policy's simulated cost."""


class Training:
    """`lower` and `best.cost` bound the graph's optimum without its offset. `best` is the cheapest sweep so far.

    `run` leaves `status`, which is None for a bound that converged without a proof. `culprit` labels the stage that is
    infeasible for every state, or along which the cost falls without end.
    """

    def __init__(self, engine: Engine, goal: Goal, history: list[dict[str, Any]] | None = None) -> None:
        self.engine, self.goal, self.history = engine, goal, history or []
        self.lower, self.culprit = -math.inf, ""
        self.best: Sweep | None = None
        self.status: Status | None = None
        self.visits: list[Visit | None] = [None] * len(engine.graph.futures)
        graph, self._resumed = engine.graph, len(self.history)
        self.rng = np.random.default_rng([goal.seed, self._resumed])
        # Does one sampled iteration, and gives the cost of its path. None if only sweeps are of use.
        self.sample: Callable[[], float] | None = None
        if not graph.is_tree and all(len(stage.exits) <= 1 for stage in graph.stages):
            self.sample = Sampler(engine, self.rng).iterate
        # After each sampled iteration: the bound, the path's cost and the number of cuts.
        self._sampled: list[tuple[float, float, int]] = []
        self._disagreements, self._fewest = 0, _BEFORE_INTEGER_STOP if graph.integer else _BEFORE_STOP

    def run(self) -> None:
        try:
            self._train()
        except Stop as stop:
            self.status = stop.status
        except Converged:
            self.status = None
        except Impossible as stage:
            self.status, self.culprit = Status.INFEASIBLE, stage.args[0]
        except Unbounded as stage:
            self.culprit = stage.args[0]
            risk = self.engine.graph.risk  # CVaR alone may give that outcome no weight
            self.status = self._if_feasible(Status.STALLED if risk and risk.weight == 1 else Status.UNBOUNDED)
        if self.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            self.lower, self.best = math.inf if self.status is Status.INFEASIBLE else -math.inf, None

    def _train(self) -> None:
        self.engine.prepare()
        self.raise_bound()
        nodes = self.engine.graph.nodes
        widest = max(stage.program.columns for stage in self.engine.graph.stages)
        largest = math.inf if self.goal.exact or not self.sample else min(_MOST_NODES, _MOST_VALUES // widest)
        work, least = nodes if nodes <= largest else math.inf, _BEFORE_SWEEP
        while True:
            self._sample(least, work)
            # Many nodes of a huge tree may have the same state, so a sweep is tried with as much work as was done.
            budget = largest if nodes <= largest or self.best else min(largest, self.engine.solves)
            before = self.engine.solves
            if self._sweep(budget):
                work, least = self.engine.solves - before, _BEFORE_SWEEP
            else:
                self._test_policy()
                work, least = math.inf, max(self._fewest - len(self._sampled), len(self._sampled) // 2)

    def _sample(self, least: int, work: float) -> None:
        """Sample until the later half of the iterations has gained nothing, or for so many solves."""
        first, solves = len(self._sampled), self.engine.solves
        while self.sample and self.engine.solves - solves < work:
            self._check_limits()
            cost = self.sample()
            self.raise_bound()
            self._sampled.append((self.lower, cost, sum(self.engine.cuts)))
            self._record("sample")
            later = self._sampled[len(self._sampled) // 2 - 1 :] if work == math.inf else self._sampled[-least:]
            if len(self._sampled) - first >= least and self.lower - later[0][0] <= self._negligible(later):
                return

    def _negligible(self, later: list[tuple[float, float, int]]) -> float:
        allowed = self._allowance(self.lower, 0.0)
        if self.goal.patient or self.goal.rel_gap is not None or self.goal.abs_gap is not None:
            return allowed
        costs = [cost for _, cost, _ in later if cost < math.inf]
        return max(allowed, _SHARE_OF_DEVIATION * float(np.std(costs or [0.0])))

    def _sweep(self, budget: float) -> bool:
        """One iteration of nested Benders. False if the tree is too large for it."""
        self._check_limits()
        engine, cuts = self.engine, self.engine.cuts
        if (sweep := forward(engine, self.visits, budget)) is None:
            return False
        if sweep.cost < self.upper:
            self.best = sweep
        if not self.closed:
            self.visits = backward(engine, sweep)
            self.raise_bound()
        self._record("sweep")
        if self.closed:
            raise Stop(Status.STALLED if self._crossed else Status.OPTIMAL)
        if engine.cuts == cuts:
            if engine.request.tight:
                raise Stop(Status.STALLED)
            engine.request, self.visits = replace(engine.request, tight=True), [None] * len(self.visits)
        return True

    def _test_policy(self) -> None:
        """Stop if the bound has stalled for long enough, and the policy's simulated cost does not lie above it."""
        if len(self._sampled) < self._fewest:
            return
        steps = list(simulate(self.engine, _PATHS, self.rng))
        costs, allowed = path_costs(steps, _PATHS), self.lower + self._allowance(self.lower, 0.0)
        if np.isfinite(costs).all() and interval(costs)[0] <= allowed and meets_all_outcomes(self.engine, steps):
            raise Converged
        self._disagreements += 1
        idle = self._sampled[len(self._sampled) // 2][2] == sum(self.engine.cuts)
        if self._disagreements >= _DISAGREEMENTS and (idle or self.engine.graph.integer):
            raise Stop(Status.STALLED)

    def raise_bound(self) -> None:
        graph = self.engine.graph
        root = self.visits[0] = visit_one(self.engine, 0, graph.initial, self.visits[0])
        bounds = root.gathered("bound")[0]
        self.lower = max(self.lower, float(graph.risk.weights(graph.futures[0].probability, bounds) @ bounds))

    def _if_feasible(self, status: Status) -> Status:
        """The status if the problem without costs is feasible. If that is not settled, how that run ended."""
        engine = Engine(self.engine.graph.costless(), self.engine.solvers, self.engine.request.clock)
        search = Training(engine, Goal(exact=self.goal.exact, seed=self.goal.seed))
        search.run()
        if search.status is Status.INFEASIBLE:
            self.culprit = search.culprit
        return status if search.status is Status.OPTIMAL else search.status or Status.STALLED

    @property
    def word(self) -> str:
        """The status as a policy and the command give it."""
        return "converged" if self.status is None else self.status.name.lower()

    @property
    def upper(self) -> float:
        return math.inf if self.best is None else self.best.cost

    @property
    def closed(self) -> bool:
        return self.best is not None and self.upper - self.lower <= self._allowance(self.upper, self.best.terms)

    @property
    def _crossed(self) -> bool:
        """Whether the bound has passed the policy's cost by more than solvers' tolerances explain."""
        assert self.best is not None
        return self.lower - self.upper > 10 * tolerances.FEASIBILITY * (self.best.terms + self._unit)

    @property
    def _unit(self) -> float:
        return self.engine.pools[0].optimality.unit

    def _allowance(self, cost: float, terms: float) -> float:
        goal, graph = self.goal, self.engine.graph
        rule = GapRule.of(goal.rel_gap, goal.abs_gap, graph.integer, graph.offset)
        return replace(rule, typical_cost=self._unit, terms=terms).allowance(cost)

    def in_model_terms(self, cost: float) -> float:
        cost += self.engine.graph.offset
        return float(-cost if self.goal.maximize else cost) + 0.0

    @property
    def bound(self) -> float:
        return self.in_model_terms(min(self.lower, self.upper))

    def _check_limits(self) -> None:
        self.engine.request.clock.check()
        if self.goal.iteration_limit is not None and len(self.history) - self._resumed >= self.goal.iteration_limit:
            raise Stop(Status.ITERATION_LIMIT)

    def _record(self, phase: str) -> None:
        bound, objective, (optimality, feasibility) = self.bound, self.in_model_terms(self.upper), self.engine.cuts
        record = {
            "iteration": len(self.history) + 1,
            "phase": phase,
            "bound": bound,
            "lower_bound": min(bound, objective),
            "upper_bound": max(bound, objective),
            "gap": relative_gap(objective, bound),
            "optimality_cuts": optimality,
            "feasibility_cuts": feasibility,
            "solves": self.engine.solves,
            "seconds": self.engine.request.clock.elapsed,
        }
        self.history.append(record)
        self.goal.observe(record)
