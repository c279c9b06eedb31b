"""The nodes of a scenario tree that lie within a model's subproblems."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_benders.modeling.blocks import numbered
from pyomo_benders.modeling.marks import Marks
from pyomo_benders.problem.partition import MASTER, stages
from pyomo_benders.problem.program import Array

_NODES = "_benders_nodes"


def mark_nodes(model: Any, nodes: Sequence[tuple[str, Sequence[Any]]]) -> None:
    """Note the name and the variables of nodes that are no blocks. Each comes after its parent."""
    model.__dict__[_NODES] = list(nodes)


def nodes_of(
    model: Any, marks: Marks, variables: Sequence[Any], integer: Array
) -> tuple[Array, Array, Callable[[int], str]]:
    """Each variable's subproblem and its node, both 0 in the master, and the names of the nodes.

    A node is one that was noted, or else the innermost marked block, or else the subproblem.
    """
    given = marks.of(variables, integer)
    stage, noted = stages(given, integer), model.__dict__.get(_NODES, [])
    if not (given > MASTER).any():
        return 0 * stage, 0 * stage, str
    node = given + len(noted)
    if marks.inner:
        first, component = numbered([variable.parent_component() for variable in variables])
        inner = np.array([marks.inner.get(id(variables[j].parent_block()), 0) for j in first.tolist()])[component]
        node = np.where(inner > 0, inner + len(noted), node)
    if noted:
        number = {id(variable): n for n, (_, members) in enumerate(noted, 1) for variable in members}
        node = np.array([number.get(id(variable), n) for variable, n in zip(variables, node.tolist(), strict=True)])
    used, node = np.unique(np.append(np.where(stage == MASTER, 0, node), 0), return_inverse=True)

    def name(n: int) -> str:
        own = int(used[n])
        return noted[own - 1][0] if 0 < own <= len(noted) else marks.name(own and own - len(noted))

    return stage, node[:-1], name
