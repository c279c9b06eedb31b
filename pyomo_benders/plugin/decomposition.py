"""The partition of a Pyomo model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_benders.errors import counted
from pyomo_benders.modeling.marks import Marks
from pyomo_benders.multistage.folding import Folded
from pyomo_benders.plugin.compile import Compiled, compile_model
from pyomo_benders.plugin.convex.model import Convex
from pyomo_benders.plugin.nested import nested_tree
from pyomo_benders.plugin.options import BendersConfig
from pyomo_benders.plugin.ordered_sets import AddedRow
from pyomo_benders.problem.convex_partition import ConvexPartition, partition_convex
from pyomo_benders.problem.partition import Names, Partition, partition
from pyomo_benders.problem.program import Array
from pyomo_benders.reductions.arrangement import arranged
from pyomo_benders.reporting.log import describe_partition
from pyomo_benders.reporting.policy import describe_graph


@dataclass(frozen=True, repr=False)
class Part:
    """The master or one subproblem."""

    name: str
    variables: list[Any]
    constraints: list[Any]

    def __repr__(self) -> str:
        return f"<{self.name}: {len(self.variables)} variables, {len(self.constraints)} constraints>"


class Decomposition:
    """How a model splits: `master` and `subproblems`. It prints as a summary.

    Variables and constraints that were substituted out are in no part.
    """

    def __init__(self, compiled: Compiled, split: Partition) -> None:
        self._compiled, self._split = compiled, split
        self._count = split.proper if isinstance(split, ConvexPartition) else len(split.problem.subproblems)

    @cached_property
    def master(self) -> Part:
        split, parts = self._split, self._split.problem.subproblems
        columns, rows = split.problem.master.columns, split.problem.master.rows
        # The engine holds a convex master's terms as further subproblems.
        return self._part(
            "master",
            np.r_[:columns, columns + parts.column_start[self._count] : len(split.columns)],
            np.r_[:rows, rows + parts.row_start[self._count] : len(split.rows)],
        )

    @cached_property
    def subproblems(self) -> list[Part]:
        master, parts = self._split.problem.master, self._split.problem.subproblems
        spans = zip(
            pairwise(parts.column_start[: self._count + 1] + master.columns),
            pairwise(parts.row_start[: self._count + 1] + master.rows),
            strict=True,
        )
        return [self._part(parts.name(k), slice(*columns), slice(*rows)) for k, (columns, rows) in enumerate(spans)]

    def _part(self, name: str, columns: Array | slice, rows: Array | slice) -> Part:
        variables, constraints = self._compiled.variables, self._compiled.constraints
        own = [variables[j] for j in self._split.columns[columns] if j < len(variables) - len(self._compiled.switches)]
        listed = [constraints[i] for i in self._split.rows[rows] if i < len(constraints)]
        return Part(name, own, [row for row in listed if not isinstance(row, AddedRow)])

    def __repr__(self) -> str:
        return describe_split(self._compiled, self._split)


class _TreeDecomposition(Decomposition):
    """For nested Benders: the master is the root, and each other node, or group of small ones, is a subproblem."""

    def __init__(self, compiled: Compiled, folded: Folded) -> None:
        tree, self._description = folded.tree, f"Nested Benders: {describe_graph(folded.graph)}"
        parts = [Part(tree.name(n) if n else "master", [], []) for n in range(len(tree.parent))]
        for variable, n in zip(compiled.variables, tree.node.tolist(), strict=True):
            parts[n].variables.append(variable)
        for constraint, n in zip(compiled.constraints, tree.row_node.tolist(), strict=True):
            parts[n].constraints.append(constraint)
        self.master, self.subproblems = parts[0], parts[1:]

    def __repr__(self) -> str:
        return self._description


def decompose(model: Any) -> Decomposition:
    """The partition that a solve would use, without solving."""
    compiled = compile_model(
        model, needs_objective=False, convex=True, assume_convex=True, reformulate=True, external=True
    )
    if tree := nested_tree(model, Marks(model), compiled, BendersConfig()):
        return _TreeDecomposition(compiled, tree)
    return Decomposition(compiled, split_model(model, compiled, "auto"))


def split_model(model: Any, compiled: Compiled, linking: str | None = None, marks: Marks | None = None) -> Partition:
    """With a value of the option `linking`, the model is rewritten where that helps. Else it is split as marked."""
    marks, program = marks or Marks(model), compiled.program
    if compiled.convex is not None:
        return _split_convex(compiled, compiled.convex, marks)
    names = Names(lambda i: compiled.constraints[i].name, lambda j: compiled.variables[j].name, marks.name)
    given = marks.of(compiled.variables, program.integer)
    if linking is None:
        return partition(program, given, names)
    return arranged(program, given, names, untie=linking == "auto", search=not compiled.externals)


def _split_convex(compiled: Compiled, convex: Convex, marks: Marks) -> Partition:
    variables, owners = compiled.variables, compiled.constraints + convex.owners

    def column(j: int) -> str:
        if j < len(variables):
            return str(variables[j].name)
        return f"a nonlinear term in {convex.column_owners[j - len(variables)].name}"

    names = Names(lambda i: owners[i].name, column, marks.name, lambda i: owners[i].ctype.__name__)
    return partition_convex(convex.program, convex.terms, marks.of(variables, compiled.program.integer), names)


def describe_linear(split: Partition) -> str:
    """How a linear program was rewritten, if it was, and the sizes of its parts."""
    return f"{split.note}\n{describe_partition(split.problem)}".strip()


def describe_split(compiled: Compiled, split: Partition) -> str:
    convex = compiled.convex
    if convex is None or not isinstance(split, ConvexPartition):
        return describe_linear(split)
    lines = [describe_partition(split.problem)]
    terms, held = convex.terms, len(split.problem.subproblems) - split.proper
    if split.whole:
        lines = ["Nothing to decompose: the whole model is solved as a convex subproblem would be."]
    elif held:
        lines.append(f"Subproblems that only hold the master's own nonlinear terms: {held:,}.")
    lines.append(f"Nonlinear terms: {counted(terms.cones, 'cone')}, {len(terms.functions):,} assumed convex.")
    if convex.perspectives:
        lines.append(f"Perspective reformulation: {counted(convex.perspectives, 'term')} that a binary switches off.")
    if split.moved:
        lines.append(f"Moved into the master: the subproblems' {counted(split.moved, 'integer variable')}.")
    return "\n".join(lines)
