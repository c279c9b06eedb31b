"""Subproblems that are not in the model, but in a function of the user's: logic-based Benders decomposition."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo.core.base.var import Var, VarData

from pyomo_benders.errors import ModelError
from pyomo_benders.modeling.blocks import blocks_within

_EXTERNALS = "_benders_externals"


@dataclass(frozen=True)
class Reply:
    """What an `external` subproblem says of a point: its `cost`, or that it is not `feasible`.

    `cuts` are linear inequalities in master variables that every solution meets, and the point does not.
    """

    cost: float = 0.0
    feasible: bool = True
    cuts: Sequence[Any] = ()


@dataclass(frozen=True)
class External:
    variables: list[Any]
    function: Callable[[list[Any]], Reply]
    cost: Any
    monotone: bool = False

    @property
    def name(self) -> str:
        function = getattr(getattr(self.function, "func", self.function), "__name__", "the function")
        return f"the external subproblem {function} of {(self.variables[0] if self.cost is None else self.cost).name}"


def external(
    variables: Iterable[Any], function: Callable[[list[Any]], Reply], cost: Any = None, *, monotone: bool = False
) -> None:
    """Add a subproblem that `function` solves. It gets the `variables`' values, in order, and returns a `Reply`.

    `cost` is a master variable with a lower bound, which the objective pushes down, and which must be at least the
    reply's cost. Without it, the subproblem only says yes or no. Unless all `variables` are binary, replies need cuts.

    `monotone=True` declares that setting one more of the binary `variables` to 1 never lowers the cost, and never makes
    an infeasible point feasible. The function is then also asked about fewer ones, to find a minimal set to blame.
    """
    listed = list(variables.values() if isinstance(variables, Var) else variables)
    for variable in [*listed, *([] if cost is None else [cost])]:
        if not isinstance(variable, VarData):
            what = getattr(variable, "name", None) or repr(variable)
            raise TypeError(f"benders.external() takes single variables, such as m.x[1], not {what:.80}.")
    if not callable(function):
        raise TypeError("benders.external() needs a function of the variables' values as its second argument.")
    if not listed:
        raise ModelError("benders.external() needs at least one variable, whose value the function gets.")
    if any(variable is cost for variable in listed):
        raise ModelError(f"{cost.name} is the cost of an external subproblem, so it cannot be among its variables.")
    if not isinstance(monotone, bool):
        raise TypeError(f"benders.external() takes monotone=True or monotone=False, not {monotone!r:.80}.")
    listed[0].parent_block().__dict__.setdefault(_EXTERNALS, []).append(External(listed, function, cost, monotone))


def externals_in(model: Any) -> list[External]:
    """Each is kept on the block of its first variable, and counts while that and all blocks around it are active."""
    found: list[External] = []
    active = {id(model.parent_block())}
    for block in blocks_within(model):
        if block.active and id(block.parent_block()) in active:
            active.add(id(block))
            found += block.__dict__.get(_EXTERNALS, ())
    return found


def variables_of(externals: Sequence[External]) -> list[Any]:
    return [v for own in externals for v in (*own.variables, own.cost) if v is not None and not v.fixed]
