"""Scale a graph's rows and columns by powers of two, so that a state has one unit on both sides of an exit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_benders.multistage.graph import SIDES, Graph, Stage
from pyomo_benders.problem.program import Array, Program, row_of_entries
from pyomo_benders.problem.scenarios import Changes
from pyomo_benders.reductions.scaling import Scaling, plainly_scaled

# From so many matrix entries on, estimating sizes takes time that a model of moderate numbers need not spend.
_LARGE = 20_000


def scaled_graph(graph: Graph) -> tuple[Graph, list[Scaling]]:
    """The graph in new units, and the factors of each stage. Costs keep their unit."""
    scalings = _scalings(graph)
    stages = [scaled_stage(stage, own) for stage, own in zip(graph.stages, scalings, strict=True)]
    return replace(graph, stages=stages, initial=graph.initial / state_units(graph, scalings, 0)), scalings


def state_units(graph: Graph, scalings: Sequence[Scaling], future: int) -> Array:
    """The model's state is these numbers times the scaled one."""
    return scalings[graph.futures[future].stages[0]].columns[: graph.width(future)]


def scaled_stage(stage: Stage, scaling: Scaling) -> Stage:
    if not scaling:
        return stage
    rows, columns, matrix = scaling.rows, scaling.columns, stage.program.matrix
    factors = dict(zip(SIDES, (rows, rows, 1 / columns, 1 / columns), strict=True))
    factors |= {"cost": columns, "entries": rows[row_of_entries(matrix)] * columns[matrix.indices]}
    changes = {
        name: Changes(own.positions, own.values * factors[name][own.positions]) for name, own in stage.changes.items()
    }
    return replace(stage, program=scaling.apply(stage.program), changes=changes)


def _scalings(graph: Graph) -> list[Scaling]:
    """Sizes are estimated on one program that has each stage once, below the first stage that leads to it."""
    programs = [_typical(stage) for stage in graph.stages]
    for s in graph.futures[0].stages:
        own, width = programs[s], len(graph.initial)
        lower, upper = (np.append(graph.initial, side[width:]) for side in (own.lower, own.upper))
        programs[s] = replace(own, lower=lower, upper=upper)
    if sum(own.matrix.nnz for own in programs) >= _LARGE and all(map(plainly_scaled, programs)):
        return [Scaling(np.ones(own.rows), np.ones(own.columns)) for own in programs]
    whole, starts = Program.side_by_side(programs), np.cumsum([0, *(own.columns for own in programs)])
    source, shared = _states(graph, starts)
    kept, column = np.unique(source, return_inverse=True)
    matrix = sparse.csr_array(
        (whole.matrix.data, column[whole.matrix.indices], whole.matrix.indptr), whole.matrix.shape
    )
    matrix.resize(whole.rows, len(kept))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    found = Scaling.of(replace(whole.select(slice(None), kept), matrix=matrix, cost=np.bincount(column, whole.cost)))
    powers = np.round(np.bincount(shared, np.log2(found.columns)[column]) / np.bincount(shared))
    powers[shared[whole.integer]] = 0.0
    rows = np.split(found.rows, np.cumsum([own.rows for own in programs])[:-1])
    return [Scaling(*own) for own in zip(rows, np.split(2.0 ** powers[shared], starts[1:-1]), strict=True)]


def _typical(stage: Stage) -> Program:
    """The outcome with the fewest zeros, since a zero tells no size."""
    filled = sum(((own.values != 0).sum(axis=1) for own in stage.changes.values()), np.zeros(len(stage)))
    return stage.outcome(int(np.argmax(filled)))


def _states(graph: Graph, starts: Array) -> tuple[Array, Array]:
    """For each column of the stages side by side: one that it copies, or itself, and the class that shares its unit."""
    source, first, pairs = np.arange(starts[-1]), dict[int, Array](), [np.zeros((2, 0), int)]
    for f, future in enumerate(graph.futures):
        for s in future.stages:
            incoming = starts[s] + np.arange(graph.stages[s].incoming)
            source[incoming] = source[first.setdefault(f, incoming)]
            pairs.append(np.array([incoming, first[f]]))
            for later, columns, _ in graph.stages[s].exits:
                pairs.append(np.array([starts[s] + columns, first.setdefault(later, starts[s] + columns)]))
    ends = np.hstack(pairs)
    ties = sparse.csr_array((np.ones(ends.shape[1]), (ends[0], ends[1])), shape=(len(source), len(source)))
    return source, connected_components(ties, directed=False)[1]
