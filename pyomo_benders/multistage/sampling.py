"""An iteration of SDDP: a forward pass along one sampled path, and a backward pass that adds a cut at each state."""

from __future__ import annotations

import math

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.multistage.engine import Engine
from pyomo_benders.multistage.shared_duals import DualTable
from pyomo_benders.multistage.sweep import Visit, add_cuts, visit_one
from pyomo_benders.problem.program import Array

# A state costs about so many solves before any of its outcomes is solved for a cut: the forward pass and the table.
_OVERHEAD = 3
# Up to so many outcomes are all solved.
_FEW = 6


class Sampler:
    """For graphs in which each stage has at most one exit."""

    def __init__(self, engine: Engine, rng: np.random.Generator) -> None:
        self._engine, self._rng = engine, rng
        # For each stage that shares duals: those, the outcomes whose turn is still to come, and the states so far.
        self._tables: dict[int, tuple[DualTable, list[int], list[Array]]] = {}
        graph = engine.graph
        self._outcomes = [list(graph.outcomes(f)) for f in range(len(graph.futures))]
        self._cumulative = [np.cumsum(future.probability) for future in graph.futures]
        self._futures_of: list[list[int]] = [[] for _ in graph.stages]
        for f, future in enumerate(graph.futures):
            for s in future.stages:
                self._futures_of[s].append(f)

    def iterate(self) -> float:
        """Returns the cost of the path, which is inf if it ran into an infeasible stage."""
        engine, path = self._engine, list[tuple[int, Array]]()
        f, state, cost, weight = 0, engine.graph.initial, 0.0, 1.0
        while True:
            path.append((f, state))
            cumulative = self._cumulative[f]
            s, k = self._outcomes[f][int(cumulative.searchsorted(self._rng.random() * cumulative[-1]))]
            if (solution := engine.solve(f, s, state, k)) is None:
                cost = math.inf
                break
            cost += weight * solution.cost
            if not engine.graph.stages[s].exits:
                break
            f, columns, discount = engine.graph.stages[s].exits[0]
            state, weight = solution.values[columns], weight * discount
        for f, state in reversed(path[1:]):
            self._cut(f, state)
        return cost

    def _cut(self, f: int, state: Array) -> None:
        engine = self._engine
        s, *others = engine.graph.futures[f].stages
        stage = engine.graph.stages[s]
        shared = not others and stage.shares_duals and not stage.integer and len(stage) > _FEW
        # Only a solve shows that an outcome is feasible, so all are solved if one ever was not.
        if shared and not len(engine.pools[f].feasibility):
            self._cut_from_table(f, s, state)
            return
        solved = visit_one(engine, f, state)
        add_cuts(engine, f, solved)
        self._share(f, solved)

    def _share(self, f: int, solved: Visit) -> None:
        """In a Markov chain, the same solutions give a cut for each future that has no other outcomes."""
        futures = self._engine.graph.futures
        batches = dict(zip(futures[f].stages, solved.batches, strict=True))
        for g in sorted({g for s in batches for g in self._futures_of[s]} - {f}):
            if all(s in batches for s in futures[g].stages):
                add_cuts(self._engine, g, Visit(solved.states, solved.numbers, [batches[s] for s in futures[g].stages]))

    def _cut_from_table(self, f: int, s: int, state: Array) -> None:
        """Solve some outcomes, which take turns in random order, and bound the others by the best duals known.

        It stops once a solve has raised the cut by less than the work at this state has gained for each solve.
        The new duals then also give a cut at one of the earlier states, without any solve.
        """
        engine, stage, probability = (
            self._engine,
            self._engine.graph.stages[s],
            self._engine.graph.futures[f].probability,
        )
        if s not in self._tables:
            self._tables[s] = DualTable(stage), [], []
        table, turns, earlier = self._tables[s]
        features = table.at(state)
        bounds, level, reached = table.best(features)[0], engine.pools[f].optimality.at(state), -math.inf
        for count in range(1, len(stage) + 1):
            if not turns:
                turns += self._rng.permutation(len(stage)).tolist()
            if (solution := engine.solve(f, s, state, k := turns.pop())) is None:
                return
            bounds = np.maximum(bounds, features @ table.add(solution, k, features[k]))
            values, before = bounds + stage.offsets, reached
            reached = float(engine.graph.risk.weights(probability, values) @ values)
            if reached - before <= max(reached - level, 0.0) / (count + _OVERHEAD) + tolerances.NOISE * abs(reached):
                break
        engine.cut(f, state, *table.bounds(features))
        if earlier:
            other = earlier[self._rng.integers(len(earlier))]
            engine.cut(f, other, *table.bounds(table.at(other)))
        earlier.append(state)
