"""The problem that `sddp` solves, written out as one Pyomo model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_benders.errors import ModelError
from pyomo_benders.methods.sddp.process import Process, label
from pyomo_benders.methods.sddp.states import States, fill
from pyomo_benders.modeling.marks import master, subproblem

# Pyomo needs some gigabytes for so many blocks.
_MOST_NODES = 300_000


def scenario_tree(
    stage: Callable[..., Any],
    outcomes: Sequence[Sequence[Any]],
    initial: Mapping[str, Any],
    *,
    probability: Any = None,
    transition: Any = None,
    discount: float = 1.0,
    risk: tuple[float, float] | None = None,
    sense: Any = pyo.minimize,
) -> pyo.ConcreteModel:
    """The problem of `sddp`, with the same arguments, as one marked model that any solver takes.

    `node[t, i]` is the block of the i-th node of stage t, counted from 0 in the order of the outcomes that lead to it,
    and `path[t, i]` lists the numbers of those outcomes. Nodes of probability 0 are left out.
    """
    process, states = Process.checked(outcomes, probability, transition, discount, risk, sense), States(initial)
    paths = _paths(process)
    model = pyo.ConcreteModel("scenario tree")
    model.initial = pyo.Block()
    for variable, value in zip(states.declare(model.initial), states.initial.tolist(), strict=True):
        variable.fix(value)
    model.path = {(t, i): path for t, own in enumerate(paths) for i, path in enumerate(own)}
    model.node = pyo.Block(list(model.path))
    blocks, costs = {(): model.initial}, dict[tuple[int, ...], Any]()
    with PauseGC():
        for (t, i), path in model.path.items():
            blocks[path], k = model.node[t, i], path[-1]
            costs[path], _ = fill(
                stage, blocks[path], t, blocks[path[:-1]], process.outcomes[t][k], states, label(t, k)
            )
        total = _nested_risk(model, process, costs) if process.risk else _expectation(process, costs)
    model.objective = pyo.Objective(expr=total, sense=pyo.maximize if process.maximize else pyo.minimize)
    if len(paths[0]) == 1:
        master(model.node[0, 0])
    if not process.risk:
        subproblem([model.node[index] for index in list(model.path)[len(paths[0]) == 1 :]])
    return model


def _paths(process: Process) -> list[list[tuple[int, ...]]]:
    count, total = np.ones(1), 0.0
    for chances in process.chances:
        count = (count.sum(keepdims=True) if len(chances) == 1 else count) @ (chances > 0)
        if (total := total + count.sum()) > _MOST_NODES:
            raise ModelError(f"The tree has over {_MOST_NODES:,} nodes, too many to write out. Use benders.sddp().")
    paths: list[list[tuple[int, ...]]] = [[()]]
    for _ in process.outcomes:
        paths.append([(*path, k) for path in paths[-1] for k in np.flatnonzero(_chances(process, path)).tolist()])
    return paths[1:]


def _chances(process: Process, path: tuple[int, ...]) -> list[float]:
    return process.after(len(path), path[-1] if path else 0).tolist()


def _expectation(process: Process, costs: dict[tuple[int, ...], Any]) -> Any:
    weights: dict[tuple[int, ...], float] = {(): 1 / process.discount}
    for path in costs:
        weights[path] = weights[path[:-1]] * process.discount * _chances(process, path[:-1])[path[-1]]
    return pyo.quicksum(weights[path] * cost for path, cost in costs.items())


def _nested_risk(model: Any, process: Process, costs: dict[tuple[int, ...], Any]) -> Any:
    """At each branching, CVaR is the least of  level + mean excess over the level / (1 − alpha).

    A node's excess depends on its whole subtree, so each subtree below the first branching is one subproblem.
    """
    risk, sign, index = process.risk, process.sign, {path: own for own, path in model.path.items()}
    model.risk = pyo.Block([(-1, 0), *model.path])
    index[()], children = (-1, 0), dict[tuple[int, ...], list[Any]]()
    for path in [*reversed(costs), ()]:
        own, total = model.risk[index[path]], sign * costs.get(path, 0.0)
        below = children.pop(path, [])
        if len(below) > 1:
            own.level = pyo.Var()
        terms = [risk.weight * own.level] if len(below) > 1 else []
        for child, cost in below:
            if len(below) > 1:
                block, chance = model.risk[index[child]], _chances(process, path)[child[-1]]
                block.excess = pyo.Var(domain=pyo.NonNegativeReals)
                block.tail = pyo.Constraint(expr=block.excess >= cost - own.level)
                cost = chance * (1 - risk.weight) * cost + chance * risk.weight / (1 - risk.alpha) * block.excess
            terms.append(cost)
        total = total + (process.discount if path else 1.0) * pyo.quicksum(terms)
        children.setdefault(path[:-1], []).append((path, total))
    depth = 2 if (1, 0) in model.path and (0, 1) not in model.path else 1
    heads = {path: number for number, path in enumerate((path for path in costs if len(path) == depth), 1)}
    model.benders = pyo.Suffix(datatype=pyo.Suffix.INT)
    for path, own in index.items():
        number = heads.get(path[:depth], 0) if len(heads) > 1 else 0
        model.benders.update((block[own], number) for block in (model.node, model.risk) if own in block)
    return sign * total
