"""Apply a policy along many paths at once."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from pyomo_benders.multistage.engine import Batch, Engine
from pyomo_benders.multistage.sweep import Sweep, keys_of
from pyomo_benders.problem.program import Array

_CONFIDENCE = 0.95


@dataclass(frozen=True)
class Step:
    """These paths went through one stage. Path `paths[i]` had `outcomes[i]`, and row `rows[i]` of the batch solves it.

    Its cost there counts `weights[i]` times. A path ends at a stage that is infeasible.
    """

    stage: int
    paths: Array
    outcomes: Array
    weights: Array
    batch: Batch
    rows: Array


def solve_pairs(
    engine: Engine, f: int, s: int, states: Array, outcomes: Array, proof: Sweep | None
) -> tuple[Batch, Array]:
    """A batch for the distinct pairs of a state and an outcome, and the row of each given pair in it.

    Of a stage's equally cheap solutions, some may lead to states where the cuts are poor. So the solutions of the sweep
    that is the `proof` of the policy's cost are taken wherever it has any, first those of future f.
    """
    stage, keys, numbers = engine.graph.stages[s], keys_of(states), dict[tuple[bytes, int], int]()
    rows = np.array([numbers.setdefault(pair, len(numbers)) for pair in zip(keys, outcomes.tolist(), strict=True)])
    first = np.unique(rows, return_index=True)[1]
    batch, known = Batch.unsolved(stage, len(first)), np.zeros(len(first), bool)
    futures = engine.graph.futures
    for g, own in [] if proof is None else [(f, proof.visits[f]), *enumerate(proof.visits)]:
        if own is not None and s in futures[g].stages and not known.all():
            source = np.array([own.numbers.get(key, -1) * len(stage) + k for key, k in numbers])
            found = (source >= 0) & ~known
            batch.copy_rows(found, own.batches[futures[g].stages.index(s)], source[found])
            known |= found
    engine.solve_many(f, s, states[first], outcomes[first], batch, np.flatnonzero(~known))
    return batch, rows


def simulate(engine: Engine, count: int, rng: np.random.Generator, proof: Sweep | None = None) -> Iterator[Step]:
    """Each stage may have at most one exit. A path's draws do not depend on the policy."""
    graph = engine.graph
    arrivals = {0: [(np.arange(count), np.tile(graph.initial, (count, 1)), np.ones(count))]}
    for f, future in enumerate(graph.futures):
        draws = rng.random(count)
        if f not in arrivals:
            continue
        paths, states, weights = map(np.concatenate, zip(*arrivals.pop(f), strict=True))
        cumulative = np.cumsum(future.probability)
        drawn, start = cumulative.searchsorted(draws[paths] * cumulative[-1]), 0
        for s in future.stages:
            stage = graph.stages[s]
            here, outcomes = np.flatnonzero((drawn >= start) & (drawn < start + len(stage))), drawn - start
            start += len(stage)
            if len(here):
                batch, rows = solve_pairs(engine, f, s, states[here], outcomes[here], proof)
                yield Step(s, paths[here], outcomes[here], weights[here], batch, rows)
                going = batch.cost[rows] < np.inf
                for later, columns, weight in stage.exits:
                    onward = paths[here][going], batch.values[rows[going, None], columns], weight * weights[here][going]
                    arrivals.setdefault(later, []).append(onward)


def meets_all_outcomes(engine: Engine, steps: list[Step]) -> bool:
    """Whether every outcome is feasible at the least and the largest state with which the paths came to its stage.

    Sampling may never draw a rare outcome. One that is infeasible gets its feasibility cut, or its error, here.
    """
    graph, met, feasible = engine.graph, defaultdict(list), True
    for step in steps:
        met[step.stage].append(step.batch.values[:, : graph.stages[step.stage].incoming])
    for level in graph.levels[1:]:
        future_of = {s: f for f in level for s in graph.futures[f].stages}
        states = np.concatenate([own for s in future_of for own in met[s]])
        ends = states[np.unique([states.sum(axis=1).argmin(), states.sum(axis=1).argmax()])]
        for s, f in future_of.items():
            count = len(graph.stages[s])
            pairs = np.repeat(ends, count, axis=0), np.tile(np.arange(count), len(ends))
            feasible &= bool((solve_pairs(engine, f, s, *pairs, None)[0].cost < np.inf).all())
    return feasible


def path_costs(steps: Iterator[Step] | list[Step], count: int) -> Array:
    """The total discounted cost of each of `count` simulated paths."""
    costs = np.zeros(count)
    for step in steps:
        costs[step.paths] += step.weights * step.batch.cost[step.rows]
    return costs


def interval(costs: Array) -> tuple[float, float]:
    """Student's 95% confidence interval for the mean."""
    if len(costs) < 2 or not np.isfinite(costs).all():
        return -math.inf, math.inf
    half = stdtrit(len(costs) - 1, (1 + _CONFIDENCE) / 2) * costs.std(ddof=1) / math.sqrt(len(costs))
    return float(costs.mean() - half), float(costs.mean() + half)
