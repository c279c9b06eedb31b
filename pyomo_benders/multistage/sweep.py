"""An iteration of nested Benders: a forward pass through the whole tree, and a backward pass that adds cuts.

Nodes with the same future and the same state are solved once, and a solution that no new cut violates is kept.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.multistage.engine import Batch, Engine
from pyomo_benders.multistage.graph import Graph
from pyomo_benders.problem.program import Array

# Scaled states that agree to this many binary places are the same. That is far within any solver's tolerance.
_PLACES = 2.0**32
# So many failures end the rejoining of a stage's nodes, and one more for each solve that it has saved.
_REJOINING_TRIALS = 4
# A cut of integer stages that closes this share of the gap at its state is not made stronger.
_ENOUGH = 0.25


def keys_of(states: Array) -> list[bytes]:
    """A key for each row of states, which is the same for states that differ only by rounding error."""
    return [row.tobytes() for row in np.round(states * _PLACES) + 0.0]


@dataclass(frozen=True)
class Visit:
    """All outcomes of one future, solved at some states. `numbers` finds a state by its key.

    There is a batch for each of the future's stages, in which row i·K + k is its outcome k of K at state i.
    """

    states: Array
    numbers: dict[bytes, int]
    batches: Sequence[Batch]

    def gathered(self, field: str) -> Array:
        """A field of the batches, by state and by the future's outcome."""
        parts = [getattr(batch, field) for batch in self.batches]
        count = len(self.states)
        return np.concatenate([own.reshape(count, len(own) // count, *own.shape[1:]) for own in parts], axis=1)


@dataclass(frozen=True)
class Sweep:
    """The policy applied to the whole tree. `cost` is its exact cost or risk, and inf if some node is infeasible.

    `following[f][b][e]` has, for each row of batch b of future f, the number of the state at exit e.
    `terms` is the mean sum of the sizes of the stages' costs.
    """

    visits: Sequence[Visit | None]
    following: Sequence[Sequence[Sequence[Array]]]
    cost: float
    terms: float


def visit(
    engine: Engine, f: int, states: Array, numbers: dict[bytes, int], earlier: Visit | None, rejoin: bool = False
) -> Visit:
    """Solve a future's outcomes at the states, except where an `earlier` solution still holds.

    With `rejoin`, ties between solutions are broken so that fewer distinct states follow.
    """
    known = np.array([-1 if earlier is None else earlier.numbers.get(key, -1) for key in numbers], int)
    batches = []
    for b, s in enumerate(engine.graph.futures[f].stages):
        stage = engine.graph.stages[s]
        count = len(stage)
        outcomes, kept = np.tile(np.arange(count), len(states)), np.zeros(count * len(states), bool)
        if earlier is not None:
            old, source = earlier.batches[b], np.repeat(known * count, count) + outcomes
            kept = source >= 0
            kept[kept] = (old.cost[source[kept]] < np.inf) & ~engine.lp(s).violating(old.values[source[kept]])
            if kept.all() and np.array_equal(known, np.arange(len(earlier.states))):
                batches.append(old)
                continue
        batch = Batch.unsolved(stage, len(outcomes))
        if kept.any():
            batch.copy_rows(kept, old, source[kept])
        engine.solve_many(f, s, np.repeat(states, count, axis=0), outcomes, batch, np.flatnonzero(~kept))
        if rejoin:
            _rejoin(engine, s, states, batch, np.flatnonzero(~kept))
        batches.append(batch)
    return Visit(states, numbers, batches)


def _rejoin(engine: Engine, s: int, states: Array, batch: Batch, rows: Array) -> None:
    """Where it costs no more, make these rows end in the state in which their outcome's first row ends.

    That takes one solve, and saves the row's whole subtree. It is given up once it fails more often than that pays.
    """
    lp, stage = engine.lp(s), engine.graph.stages[s]
    if len(stage.exits) != 1 or stage.integer or (stage.exits[0].columns < stage.incoming).any():
        return
    future, columns, _ = stage.exits[0]
    keys, credit = keys_of(batch.values[:, columns]), _REJOINING_TRIALS
    for row in sorted(rows.tolist(), key=lambda row: row % len(stage)):
        i, k = divmod(row, len(stage))
        if keys[row] == keys[k] or max(batch.cost[row], batch.cost[k]) == np.inf:
            continue
        values = lp.towards(states[i], k, batch.values[k, columns], engine.request)
        room = tolerances.NOISE * (np.abs(lp.cost) @ np.abs(batch.values[row]) + 1)
        if values is not None and lp.cost @ (values - batch.values[row]) <= room:
            batch.values[row], batch.cost[row] = values, lp.own_cost(values)
            credit += len(engine.graph.futures[future].probability)
        elif (credit := credit - 1) == 0:
            return


def visit_one(engine: Engine, f: int, state: Array, earlier: Visit | None = None) -> Visit:
    return visit(engine, f, state[None], {keys_of(state[None])[0]: 0}, earlier)


def forward(engine: Engine, earlier: Sequence[Visit | None], budget: float = math.inf) -> Sweep | None:
    """None if the tree has more distinct nodes than the budget."""
    graph, pairs = engine.graph, 0
    numbers, reached = [dict[bytes, int]() for _ in graph.futures], [list[Array]() for _ in graph.futures]
    visits: list[Visit | None] = [None] * len(graph.futures)
    following: list[list[list[Array]]] = [[] for _ in graph.futures]

    def reach(f: int, states: Array) -> Array:
        known, before = numbers[f], len(numbers[f])
        found = np.array([known.setdefault(key, len(known)) for key in keys_of(states)], int)
        distinct, first = np.unique(found, return_index=True)
        reached[f].append(states[first[distinct >= before]])
        return found

    def solve(f: int) -> Visit:
        return visit(engine, f, np.concatenate(reached[f]), numbers[f], earlier[f], len(numbers[f]) > 1)

    reach(0, graph.initial[None])
    for level in graph.levels:
        pairs += sum(len(numbers[f]) * len(graph.futures[f].probability) for f in level)
        if pairs > budget:
            return None
        met = [f for f in level if numbers[f]]
        for f, own in zip(met, engine.executor.map(solve, met), strict=True):
            visits[f] = own
            for s, batch in zip(graph.futures[f].stages, own.batches, strict=True):
                feasible = np.flatnonzero(batch.cost < np.inf)
                following[f].append([np.full(len(batch.cost), -1) for _ in graph.stages[s].exits])
                for (later, columns, _), found in zip(graph.stages[s].exits, following[f][-1], strict=True):
                    found[feasible] = reach(later, batch.values[feasible[:, None], columns])
    return Sweep(visits, following, *_evaluated(graph, visits, following))


def _evaluated(graph: Graph, visits: list[Visit | None], following: list[list[list[Array]]]) -> tuple[float, float]:
    if any(own is None or any((batch.cost == np.inf).any() for batch in own.batches) for own in visits):
        return math.inf, 0.0
    found: dict[int, Array] = {}
    for f, future in reversed(list(enumerate(graph.futures))):
        own, totals = visits[f], []
        assert own is not None
        for s, batch, states in zip(future.stages, own.batches, following[f], strict=True):
            total = np.array([batch.cost, np.abs(batch.cost)])
            for (later, _, weight), state in zip(graph.stages[s].exits, states, strict=True):
                total += weight * found[later][:, state]
            totals.append(total.reshape(2, len(own.states), -1))
        both = np.concatenate(totals, axis=2)
        found[f] = (graph.risk.weights(future.probability, both[0]) * both).sum(axis=2)
    return float(found[0][0, 0]), float(found[0][1, 0])


def backward(engine: Engine, sweep: Sweep) -> list[Visit | None]:
    """Add cuts at the sweep's states, from the last stage to the second. Returns the visits as last solved."""
    visits = list(sweep.visits)

    def cut(f: int) -> None:
        if (own := visits[f]) is not None:
            if any(engine.graph.stages[s].exits for s in engine.graph.futures[f].stages):
                own = visits[f] = visit(engine, f, own.states, own.numbers, own)
            add_cuts(engine, f, own)

    for level in reversed(engine.graph.levels[1:]):
        engine.executor.map(cut, level)
    return visits


def add_cuts(engine: Engine, f: int, own: Visit) -> None:
    """The most violated cut goes first, since it often does the work of the others."""
    graph, pool, bounds = engine.graph, engine.pools[f].optimality, own.gathered("bound")
    feasible = np.flatnonzero((bounds < np.inf).all(axis=1))
    costs = (graph.risk.weights(graph.futures[f].probability, bounds[feasible]) * bounds[feasible]).sum(axis=1)
    levels = pool.at(own.states[feasible])
    violated = np.flatnonzero(engine.exceeds(f, costs, levels))
    if not len(violated):
        return
    values, slopes, duals = own.gathered("value"), own.gathered("slope"), own.gathered("duals")
    integer = any(graph.stages[s].integer for s in graph.futures[f].stages)
    for j in violated[np.argsort((levels - costs)[violated], kind="stable")].tolist():
        i, state = feasible[j], own.states[feasible[j]]
        if integer:
            _tighten(engine, f, state, values[i], slopes[i], bounds[i], costs[j])
        engine.cut(f, state, values[i], slopes[i], duals[i])


def _tighten(engine: Engine, f: int, state: Array, values: Array, slopes: Array, bounds: Array, cost: float) -> None:
    """Make the outcomes' cuts strengthened ones, and then Lagrangian ones, until they close enough of the gap."""
    graph, level = engine.graph, engine.pools[f].optimality.at(state)
    for best in (False, True):
        value = graph.risk.weights(graph.futures[f].probability, values) @ values
        enough = value >= level + _ENOUGH * (cost - level) and engine.exceeds(f, value, level)
        if enough or not engine.exceeds(f, cost, level):
            return
        for j, (s, k) in enumerate(graph.outcomes(f)):
            if graph.stages[s].integer:
                values[j], slopes[j] = engine.integer(s).cut(state, k, values[j], slopes[j], bounds[j], best)
