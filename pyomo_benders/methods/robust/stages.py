"""Read the first stage, and the recourse for one outcome, into arrays. The user's model ends as it began."""

from __future__ import annotations

import hashlib
import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, ConstraintList, Objective, Var
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_benders.errors import ModelError
from pyomo_benders.internals import component_names, stored_members
from pyomo_benders.methods.robust.cones import conic_of
from pyomo_benders.methods.robust.conic import Conic
from pyomo_benders.methods.robust.supports import shown
from pyomo_benders.modeling.blocks import active_components
from pyomo_benders.plugin.compile import Compiled, compile_model
from pyomo_benders.problem.program import Array

Rule = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Recourse:
    """One scenario's problem. Its first columns stand for the first stage's columns `links`."""

    conic: Conic
    links: Array

    @property
    def size(self) -> int:
        program = self.conic.program
        return program.matrix.nnz + self.conic.cones.nnz + 2 * (program.rows + program.columns)

    @cached_property
    def digest(self) -> bytes:
        """Equal for outcomes that give the same problem."""
        conic, program, digest = self.conic, self.conic.program, hashlib.blake2b(digest_size=16)
        arrays = [self.links, program.cost, program.row_lower, program.row_upper, program.lower, program.upper]
        arrays += [program.integer, np.array([program.offset, *conic.sizes]), conic.shift]
        for matrix in (program.matrix, conic.cones):
            arrays += [matrix.data, matrix.indices, matrix.indptr]
        for array in arrays:
            digest.update(len(array).to_bytes(8) + array.tobytes())
        return digest.digest()

    @cached_property
    def relaxed(self) -> Recourse:
        """Itself, if it has no integers."""
        integer = self.conic.program.integer
        return replace(self, conic=self.conic.changed(integer=integer & False)) if integer.any() else self

    @staticmethod
    def of(conic: Conic, first: int) -> Recourse:
        """From a problem that starts with all `first` columns of the first stage. Those that it does not use go."""
        program = conic.program
        used = (program.cost != 0) | (np.arange(program.columns) >= first)
        used[program.matrix.indices] = used[conic.cones.indices] = True
        if not used.all():
            kept = replace(program.select(slice(None), used), offset=program.offset)
            conic = replace(conic, program=kept, cones=conic.cones[:, used])
        # The first stage keeps its own integrality.
        links = np.flatnonzero(used[:first])
        return Recourse(conic.changed(integer=conic.program.integer & (np.flatnonzero(used) >= first)), links)


def _free_variables(block: Any) -> list[Any]:
    members = (member for own in active_components(block) if own.ctype is Var for member in own.values())
    return list({id(member): member for member in members if not member.fixed}.values())


class Stages:
    """Every free variable of the model is of the first stage. `first` minimizes."""

    def __init__(self, model: Any, rule: Rule) -> None:
        if not callable(rule):
            raise TypeError("recourse must be a function (block, xi) that fills the block and returns its cost.")
        self._model, self._rule = model, rule
        variables = _free_variables(model) if isinstance(model, BlockData) else []
        self.compiled = compile_model(model, needs_objective=False, first=variables, convex=True)
        self.first = conic_of(self.compiled)
        self.linkable = len(self.compiled.variables)
        self._name = unique_component_name(model, "recourse")
        self._named: list[Any] = []
        self._lengths = [(own, len(own)) for own in active_components(model) if own.ctype is Constraint]

    @contextmanager
    def filled(self, point: Any) -> Iterator[Any]:
        """The block for an outcome, with its cost as its objective. It is on the model, for `block.model()`."""
        model, block = self._model, Block(concrete=True)
        before = component_names(model)
        model.add_component(self._name, block)
        try:
            cost = self._rule(block, point)
            added = [f"a row of {own.name}" for own, length in self._lengths if len(own) > length]
            for name in [*(component_names(model) - before - {self._name}), *added]:
                raise ModelError(
                    f"recourse added {name} to the model. Add it to the block, which is its first argument."
                )
            _set_cost(block, cost)
            yield block
        finally:
            for name in component_names(model) - before:
                model.del_component(name)
            for own, length in self._lengths:
                for index in list(stored_members(own))[length:] if len(own) > length else ():
                    del own[index]
                    if isinstance(own, ConstraintList):
                        own.index_set().remove(index)

    def read(self, point: Any, named: bool = False) -> Compiled:
        """Over all of the first stage's columns, then the block's. With `named`, `local_name` works on them."""
        with self.filled(point) as block:
            if named:
                self._named.append(block)  # a member loses its name when its block is collected
            variables = list({id(own): own for own in self.compiled.variables + _free_variables(block)}.values())
            try:
                compiled = compile_model(block, first=variables, convex=True)
            except ModelError as error:
                raise ModelError(f"In the recourse for ξ = {shown(point)}: {error}") from error
            known = set(map(id, variables))
            for stranger in (own for own in compiled.variables if id(own) not in known):
                raise ModelError(
                    f"recourse uses {stranger.name}, which is neither in its block nor in the model that was passed. "
                    "Reach the first stage through block.model()."
                )
        return compiled

    def local_name(self, member: Any) -> str:
        """The name within its block, which has left the model since."""
        return str(member.name).removeprefix(f"{self._name}.")

    def recourse(self, point: Any) -> Recourse:
        return Recourse.of(conic_of(self.read(point)), self.linkable)


def _set_cost(block: Any, cost: Any) -> None:
    """An Objective on the block, returned or not, states the cost too."""
    declared = any(own.ctype is Objective for own in active_components(block))
    if getattr(cost, "ctype", None) is Objective or (declared and cost is None):
        return
    if cost is None or isinstance(cost, bool | str | RelationalExpression):
        raise ModelError(f"recourse returned {shown(cost)}. It must end with `return cost`, an expression or a number.")
    for objective in block.component_objects(Objective) if declared else ():
        objective.deactivate()
    if isinstance(cost, np.ndarray | np.generic) and cost.size == 1:
        cost = cost.item()
    if not isinstance(cost, numbers.Real | NumericValue):
        raise ModelError(f"recourse returned {shown(cost)}, which is not one cost. Return their sum.")
    block.add_component(unique_component_name(block, "cost"), Objective(expr=cost))
