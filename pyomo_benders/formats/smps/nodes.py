"""A stochastic program of many periods, node by node: no scenario is ever written out with all its periods."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.errors import ModelError
from pyomo_benders.formats.names import distinct
from pyomo_benders.formats.smps.distribution import SAMPLE_ADVICE, Discrete, Distribution, Kind, Outcomes
from pyomo_benders.formats.smps.instance import MAX_WRITTEN_OUT, StochasticProgram
from pyomo_benders.formats.smps.stages import period_program
from pyomo_benders.multistage.graph import Exit, Future, Graph, Stage
from pyomo_benders.multistage.tree import Tree
from pyomo_benders.problem.program import Array, Program, row_of_entries

# Only the mean of these counts, so they may become known after their own period.
_COSTS = (Kind.COST, Kind.OBJECTIVE_RHS)


class _Periods:
    """The stages of a program. `columns[t]` has the earlier columns that period t or a later one uses, then its own."""

    def __init__(self, program: StochasticProgram) -> None:
        self._program, periods, matrix = program, program.periods, program.core.table.program.matrix
        kinds, rows, columns = np.array(program.distribution.elements, np.int64).reshape(-1, 3).T
        self.is_cost = np.isin(kinds, _COSTS)
        of_row, of_column = np.append(periods.of_row, 0), np.append(periods.of_column, 0)
        self.of_element = np.where(rows >= 0, of_row[rows], of_column[columns])
        last, entries = periods.of_column.copy(), kinds == Kind.ENTRY
        np.maximum.at(last, matrix.indices, periods.of_row[row_of_entries(matrix)])
        np.maximum.at(last, columns[entries], self.of_element[entries])
        self.incoming = [np.flatnonzero((periods.of_column < t) & (last >= t)) for t in range(len(periods.names))]
        self.columns = [np.append(own, np.flatnonzero(periods.of_column == t)) for t, own in enumerate(self.incoming)]

    def stage(self, t: int, values: Array) -> Stage:
        """`values` has a row for each outcome, with the values of the elements of period t."""
        program = self._program
        elements = [program.distribution.elements[e] for e in np.flatnonzero(self.of_element == t)]
        own, changes = period_program(program.core, program.periods, t, self.columns[t], elements, values)
        labels = [f"period {program.periods.names[t]!r}, outcome {k + 1}" for k in range(len(values))]
        return Stage.varying(own, len(self.incoming[t]), changes, np.full(len(values), own.offset), labels)


def stagewise(program: StochasticProgram) -> Graph | None:
    """The graph with one future for each period. None unless the periods' data are independent of each other."""
    periods, distribution = _Periods(program), program.distribution
    if distribution.size is None:
        raise ModelError(f"a continuous law has no list of scenarios; {SAMPLE_ADVICE}")
    usual, factors = np.zeros(len(distribution.elements)), []
    for factor in distribution.factors:
        assert isinstance(factor, Discrete)
        own, period = factor.outcomes, periods.of_element[factor.elements]
        varies, averaged = (own.values != own.values[0]).any(axis=0), periods.is_cost[own.elements]
        if factor.period is None or not own.probability.all() or (period[varies] > factor.period).any():
            return None
        usual[own.elements] = own.values[0]
        usual[own.elements[averaged]] = own.probability @ own.values[:, averaged] / factor.mass
        here = period == factor.period
        factors.append(Discrete(replace(own, elements=own.elements[here], values=own.values[:, here]), factor.period))
    stages, futures = [], []
    for t in range(distribution.periods):
        own_factors = [factor for factor in factors if factor.period == t]
        outcomes = Distribution(distribution.elements, [*own_factors], distribution.periods).enumerate()
        values = np.tile(usual, (len(outcomes), 1))
        for factor in own_factors:
            values[:, factor.elements] = outcomes.values[:, factor.elements]
        stage = periods.stage(t, values[:, periods.of_element == t])
        if t + 1 < distribution.periods:
            order = np.argsort(periods.columns[t])
            state = order[np.searchsorted(periods.columns[t], periods.incoming[t + 1], sorter=order)]
            # Probabilities count as written, so their total weighs all that follows the first period.
            weight = 1.0 if t else float(np.prod([factor.mass for factor in distribution.factors]))
            stage = replace(stage, exits=[Exit(t + 1, state, weight)])
        stages.append(stage)
        futures.append(Future([t], outcomes.probability / outcomes.probability.sum()))
    offset, stages[0] = float(stages[0].offsets[0]), replace(stages[0], offsets=np.zeros(1))
    return Graph(stages, futures, np.zeros(0), offset=offset)


@dataclass(frozen=True)
class Listed:
    """A tree whose columns go by period and then by node. `scenarios[t]` has the first scenario of each node."""

    tree: Tree
    program: StochasticProgram
    outcomes: Outcomes
    scenarios: list[Array]

    def column_names(self) -> list[str]:
        """X of the first period, and Y of a later one as `Y@S`, where S is the first scenario that has it."""
        names, labels = [], self.outcomes.labels
        for t, first in enumerate(self.scenarios):
            own = [self.program.core.table.column_names[j] for j in np.flatnonzero(self.program.periods.of_column == t)]
            endings = [f"@{k + 1 if labels is None else labels[k]}" * (t > 0) for k in first.tolist()]
            names += [name + ending for ending in endings for name in own]
        return distinct(names)


def listed(program: StochasticProgram) -> Listed:
    """The tree with each of its nodes once."""
    periods, outcomes, of_column = _Periods(program), program.distribution.enumerate(), program.periods.of_column
    history = np.column_stack([np.zeros(len(outcomes), int), outcomes.nodes, np.arange(len(outcomes))])
    firsts, nodes = zip(*(np.unique(own, return_index=True, return_inverse=True)[1:] for own in history.T), strict=True)
    counts, widths = np.array([len(own) for own in firsts]), np.bincount(of_column, minlength=len(firsts))
    entries = np.bincount(program.periods.of_row, 1 + np.diff(program.core.table.program.matrix.indptr), len(firsts))
    if (size := int(counts @ (widths + entries))) > MAX_WRITTEN_OUT:
        raise ModelError(
            f"{counts.sum():,} nodes make {size:,} rows, columns and entries, over the limit of {MAX_WRITTEN_OUT:,} "
            f"for a tree that is listed; {SAMPLE_ADVICE}"
        )
    node_start, column_start = np.cumsum([0, *counts]), np.cumsum([0, *(counts * widths)])
    rank = np.empty(len(of_column), int)
    rank[np.argsort(of_column, kind="stable")] = np.concatenate([np.arange(width) for width in widths])

    parts, offset = [], 0.0
    for t, (first, node) in enumerate(zip(firsts, nodes, strict=True)):
        chance, elements = np.bincount(node, outcomes.probability), np.flatnonzero(periods.of_element == t)
        values = outcomes.values[first[:, None], elements]
        for e in np.flatnonzero(periods.is_cost[elements]):
            total = np.bincount(node, outcomes.probability * outcomes.values[:, elements[e]])
            values[:, e] = total / np.where(chance > 0, chance, 1.0)
        stage, columns = periods.stage(t, values), periods.columns[t]
        own, matrix, period = slice(stage.incoming, None), stage.program.matrix, of_column[columns]
        ancestors = np.column_stack([earlier[first] for earlier in nodes[: t + 1]])
        indices = (column_start[period] + ancestors[:, period] * widths[period] + rank[columns])[:, matrix.indices]
        starts = np.append(0, np.cumsum(np.tile(np.diff(matrix.indptr), len(first))))
        shape = (len(starts) - 1, column_start[-1])
        offset += float(stage.offsets[0])
        parts.append(
            (
                (stage.numbers("cost")[:, own] * (chance[:, None] if t else 1.0)).ravel(),
                sparse.csr_array((stage.numbers("entries").ravel(), indices.ravel(), starts), shape=shape),
                *(stage.numbers(name).ravel() for name in ("row_lower", "row_upper")),
                *(stage.numbers(name)[:, own].ravel() for name in ("lower", "upper")),
                np.tile(stage.program.integer[own], len(first)),
            )
        )
    costs, matrices, *others = zip(*parts, strict=True)
    matrix = sparse.vstack(matrices, format="csr")
    matrix.eliminate_zeros()
    row_lower, row_upper, lower, upper, integer = map(np.concatenate, others)
    whole = Program(np.concatenate(costs), matrix, row_lower, row_upper, lower, upper, integer, offset)
    parent = np.concatenate([[-1], *(node_start[t] + nodes[t][first] for t, first in enumerate(firsts[1:]))])

    def name(n: int) -> str:
        t = int(node_start.searchsorted(n, "right")) - 1
        k = int(firsts[t][n - node_start[t]])
        scenario = k + 1 if outcomes.labels is None else outcomes.labels[k]
        return f"period {program.periods.names[t]!r} of scenario {scenario}"

    node_of_column = np.repeat(np.arange(node_start[-1]), np.repeat(widths, counts))
    return Listed(Tree(whole, node_of_column, parent, name), program, outcomes, list(firsts))
