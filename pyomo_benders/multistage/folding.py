"""Turn a tree into a graph of stages, and a solution of the graph into the values and duals of the tree's program.

Subtrees that are the same but for the weight of their costs get one future, and so share their cuts. That finds
outcomes that are independent between stages, or Markov, in a tree that was written out.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_benders.multistage.graph import Exit, Future, Graph, Stage
from pyomo_benders.multistage.run import Run
from pyomo_benders.multistage.tree import Tree
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.rows import from_rows

# Costs that agree to this many binary digits are the same. Dividing by a probability spoils the last few.
_DIGITS = 2.0**42


def _rounded(numbers: Any) -> bytes:
    fraction, exponent = np.frexp(numbers)
    return np.ldexp(np.round(fraction * _DIGITS), exponent).tobytes()


class Folded:
    """`graph` has the tree's optimum. If `apart`, each node is a future of its own, and else siblings form one."""

    def __init__(self, tree: Tree, apart: bool) -> None:
        self.tree, count = tree, len(tree.parent)
        self._columns, self._rows = np.argsort(tree.node, kind="stable"), np.argsort(tree.row_node, kind="stable")
        self._column_start = np.searchsorted(tree.node[self._columns], range(count + 1)).tolist()
        self._row_start = np.searchsorted(tree.row_node[self._rows], range(count + 1)).tolist()
        self._sorted = tree.program.select(self._rows, self._columns)
        self._sorted.matrix.sort_indices()
        # The nodes at each exit of each node, in the order of their future's outcomes.
        self._exits = [[[c] for c in own] if apart else [list(own)] * bool(own) for own in tree.children]
        self._incoming = self._states()
        sizes = np.abs(self._sorted.cost)
        # The weight of a node is the size of all costs in its subtree.
        self._weights = np.bincount(tree.node[self._columns], sizes, count).tolist()
        self._least = sizes[sizes > 0].min() if sizes.any() else 1.0
        self._stages, self._futures = list[Stage](), list[Future]()
        self._known, self._kinds = dict[Hashable, tuple[int, list[int]]](), dict[Hashable, int]()
        self.graph = self._fold()

    def _states(self) -> list[Array]:
        """For each node, the columns of its ancestors that the subtrees at its exit use."""
        matrix, needs = self._sorted.matrix, dict[int, Array]()
        incoming = [np.zeros(0, int)] * len(self._exits)
        for n in reversed(range(len(incoming))):
            used = [matrix.indices[matrix.indptr[self._row_start[n]] : matrix.indptr[self._row_start[n + 1]]]]
            for nodes in self._exits[n]:
                used.append(np.unique(np.concatenate([needs.pop(child) for child in nodes])))
                for child in nodes:
                    incoming[child] = used[-1]
            every = np.concatenate(used)
            needs[n] = every[every < self._column_start[n]]
        return incoming

    def _fold(self) -> Graph:
        waiting: dict[int, tuple[Program, list[Exit]]] = {}
        for n in reversed(range(len(self._exits))):
            local = np.append(self._incoming[n], np.arange(self._column_start[n], self._column_start[n + 1]))
            totals = [sum(self._weights[child] for child in nodes) for nodes in self._exits[n]]
            self._weights[n] = weight = (self._weights[n] + sum(totals) or self._least) if n else 1.0
            exits = []
            for nodes, total in zip(self._exits[n], totals, strict=True):
                future = self._future(nodes, [waiting.pop(child) for child in nodes], total)
                exits.append(Exit(future, local.searchsorted(self._incoming[nodes[0]]), total / weight))
            waiting[n] = self._program(n, local), exits
        self._future([0], [waiting[0]], 1.0)
        last = len(self._futures) - 1
        stages = [
            replace(stage, exits=[way._replace(future=last - way.future) for way in stage.exits])
            for stage in self._stages
        ]
        return Graph(stages, self._futures[::-1], np.zeros(0), offset=self.tree.program.offset)

    def _program(self, n: int, local: Array) -> Program:
        whole, rows, width = self._sorted, slice(self._row_start[n], self._row_start[n + 1]), len(self._incoming[n])
        starts = whole.matrix.indptr[rows.start : rows.stop + 1]
        entries = slice(starts[0], starts[-1])
        columns = local.searchsorted(whole.matrix.indices[entries])
        matrix = from_rows(whole.matrix.data[entries], columns, starts - starts[0], len(local))
        cost, lower, upper = whole.cost[local] / self._weights[n], whole.lower[local], whole.upper[local]
        cost[:width], lower[:width], upper[:width] = 0.0, -np.inf, np.inf
        return Program(cost, matrix, whole.row_lower[rows], whole.row_upper[rows], lower, upper, whole.integer[local])

    def _future(self, nodes: list[int], built: Sequence[tuple[Program, list[Exit]]], total: float) -> int:
        """The number of the future of these siblings, counted from the last. Puts them in the order of its outcomes."""
        probability, width = np.array([self._weights[n] for n in nodes]) / total, len(self._incoming[nodes[0]])
        shapes, kinds = [], []
        for own, exits in built:
            ways = [(future, columns.tobytes(), _rounded(weight)) for future, columns, weight in exits]
            shapes.append((width, own.matrix.indices.tobytes(), own.matrix.indptr.tobytes(), own.columns, *ways))
            numbers = np.concatenate([own.matrix.data, own.row_lower, own.row_upper, own.lower, own.upper])
            kinds.append(self._kinds.setdefault((shapes[-1], numbers.tobytes(), _rounded(own.cost)), len(self._kinds)))
        key = (_rounded(probability), *kinds)
        if key not in self._known:
            alike = defaultdict(list)
            for i, shape in enumerate(shapes):
                alike[shape].append(i)
            first, order = len(self._stages), [i for members in alike.values() for i in members]
            for members in alike.values():
                programs = [built[i][0] for i in members]
                if len({_rounded(own.cost) for own in programs}) == 1:
                    programs = [replace(own, cost=programs[0].cost) for own in programs]
                stage = Stage.of(programs, width, [self.tree.name(nodes[i]) for i in members])
                self._stages.append(replace(stage, exits=built[members[0]][1]))
            self._known[key] = len(self._futures), order
            self._futures.append(Future(range(first, len(self._stages)), probability[order]))
        future, order = self._known[key]
        nodes[:] = [nodes[i] for i in order]
        return future

    def values(self, run: Run) -> Array:
        """Those of the run's best sweep."""
        sweep, graph, values = run.training.best, self.graph, np.empty(len(self._columns))
        assert sweep is not None
        waiting = [([0], 0, 0)]
        for nodes, f, state in waiting:
            visit, remaining = sweep.visits[f], iter(nodes)
            assert visit is not None
            for s, batch, following in zip(graph.futures[f].stages, visit.batches, sweep.following[f], strict=True):
                stage = graph.stages[s]
                own = slice(stage.incoming, stage.program.columns)
                for row, n in zip(range(state * len(stage), (state + 1) * len(stage)), remaining, strict=False):
                    columns = self._columns[self._column_start[n] : self._column_start[n + 1]]
                    values[columns] = batch.values[row, own] * run.scalings[s].columns[own]
                    for children, way, states in zip(self._exits[n], stage.exits, following, strict=True):
                        waiting.append((children, way.future, int(states[row])))
        return self.tree.program.snap(values)

    def duals(self, run: Run) -> Array:
        """Those that prove the run's bound, if it kept the cuts' origins.

        A node's duals are a mix of the dual solutions behind its parent's cuts, weighted by the cuts' multipliers.
        """
        graph, pools, root = self.graph, run.training.engine.pools, run.training.visits[0]
        assert root is not None
        duals = np.zeros(len(self._rows))
        waiting = [(0, graph.futures[0].stages[0], [(1.0, root.batches[0].duals[0])])]
        while waiting:
            n, s, mix = waiting.pop()
            rows, exits = self._rows[self._row_start[n] : self._row_start[n + 1]], graph.stages[s].exits
            duals[rows] = sum(share * own.rows for share, own in mix) * run.scalings[s].rows
            cuts: dict[tuple[int, int], float] = defaultdict(float)
            for share, own in mix if exits else ():
                for (link, cut, factor), multiplier in zip(
                    own.held[own.binding].tolist(), own.multipliers, strict=True
                ):
                    cuts[int(link), int(cut)] += share * factor * multiplier
            origins: list[list[tuple[float, Any]]] = [[] for _ in exits]
            for (link, cut), multiplier in cuts.items():
                own_pools = pools[exits[link % len(exits)].future]
                pool = own_pools.optimality if link < len(exits) else own_pools.feasibility
                origins[link % len(exits)].append((multiplier, pool.origins[cut]))
            for children, way, parts in zip(self._exits[n], exits, origins, strict=True):
                for j, (child, (later, _)) in enumerate(zip(children, graph.outcomes(way.future), strict=True)):
                    if shares := [(a * weights[j], made[j]) for a, (weights, made) in parts if weights[j]]:
                        waiting.append((child, later, shares))
        return duals


def folded(tree: Tree) -> tuple[Folded, bool]:
    """The graph that suits the tree, and whether its nodes share cuts. If they do not, small nodes are merged."""
    shared = Folded(tree, apart=False)
    if 2 * sum(map(len, shared.graph.stages)) <= len(tree.parent):
        return shared, True
    return Folded(tree.merged(), apart=True), False
