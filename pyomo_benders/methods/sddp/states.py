"""The state variables, and the one place that calls the user's stage function."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_benders.errors import ModelError, did_you_mean
from pyomo_benders.modeling.scenarios import is_expression
from pyomo_benders.problem.program import Array

# A variable's name within its block, and its index, which is None for a scalar.
Key = tuple[str, Any]


class States:
    """`keys` lists the state variables, and `initial` has their values before the first stage."""

    def __init__(self, initial: Any) -> None:
        if not isinstance(initial, Mapping) or not all(isinstance(name, str) for name in initial):
            raise ModelError("The initial state must be a dict from variables' names to values, as {'stock': 10}.")
        self.indices = {name: [index for index, _ in _items(values)] for name, values in initial.items()}
        self.keys: list[Key] = [(name, index) for name, own in self.indices.items() for index in own]
        self.initial = self.vector(initial, "The initial state")

    def vector(self, state: Any, what: str) -> Array:
        """The numbers of a state that is written as the initial one is. Other variables in it are ignored."""
        if not isinstance(state, Mapping):
            raise ModelError(f"{what} must be a dict from the state variables' names to their values.")
        given = {(name, index): value for name in self.indices for index, value in _items(state.get(name, {}))}
        for key in self.keys:
            if not isinstance(value := given.get(key), numbers.Real) or not math.isfinite(value):
                found = "no value" if value is None else repr(value)
                raise ModelError(f"{what} has {found} for {shown(key)}. Give each state variable a finite number.")
        return np.array([given[key] for key in self.keys], float)

    def declare(self, block: Any) -> list[Any]:
        """Give the block a free variable for each state variable, and return them in order."""
        for name, indices in self.indices.items():
            block.add_component(name, pyo.Var() if indices == [None] else pyo.Var(indices))
        return self.variables(block, "")

    def variables(self, block: Any, where: str) -> list[Any]:
        found = []
        for name, index in self.keys:
            component = block.component(name)
            if component is None or component.ctype is not pyo.Var:
                known = [own.local_name for own in block.component_objects(pyo.Var, descend_into=False)]
                raise ModelError(
                    f"In {where}, the block has no variable {name}, which is a state. Declare it in every stage, as "
                    f"block.{name} = pyo.Var(...).{did_you_mean(name, known)}"
                )
            if index is None and component.is_indexed():
                raise ModelError(f"In {where}, {name} is indexed. Give its initial state as a dict by index.")
            if index not in component.index_set():
                raise ModelError(f"In {where}, the state variable {shown((name, index))} is missing. Add that index.")
            found.append(component[index])
        return found


def _items(values: Any) -> Iterator[tuple[Any, Any]]:
    if hasattr(values, "items"):
        return iter(values.items())
    return enumerate(values) if isinstance(values, list | tuple) or np.ndim(values) == 1 else iter([(None, values)])


def shown(key: Key) -> str:
    name, index = key
    return name if index is None else f"{name}[{','.join(map(str, index if isinstance(index, tuple) else [index]))}]"


def by_name(keys: list[Key], values: Array) -> dict[str, Any]:
    """A number for each scalar variable, and a dict by index for each other."""
    found: dict[str, Any] = {}
    for (name, index), value in zip(keys, (values + 0.0).tolist(), strict=True):
        if index is None:
            found[name] = value
        else:
            found.setdefault(name, {})[index] = value
    return found


class _NoState(ModelError, AttributeError):
    """It is an AttributeError too, so that `hasattr` works."""


class _Before:
    """The state variables of the stage before, and none of its others."""

    def __init__(self, block: Any, states: States, where: str) -> None:
        self.__dict__.update({name: block.component(name) for name in states.indices}, _where=where)

    def __getattr__(self, name: str) -> Any:
        raise _NoState(
            f"In {self.__dict__.get('_where')}, before.{name} is used, but {name} is no state variable. Give it a "
            f"value in the initial state.{did_you_mean(name, list(self.__dict__))}"
        )


def fill(
    stage: Callable[..., Any], block: Any, t: int, previous: Any, outcome: Any, states: States, where: str
) -> tuple[Any, list[Any]]:
    """Have the user's function fill the block after the `previous` one. Returns the cost and the state variables."""
    try:
        cost = stage(block, t, _Before(previous, states, where), outcome)
    except Exception as error:
        if not isinstance(error, _NoState):
            error.add_note(f"This happened while building {where}.")
        raise
    if not any(True for _ in block.component_objects()):
        raise ModelError(
            f"In {where}, the block is empty. The function must add the stage's variables and constraints."
        )
    for objective in block.component_data_objects(pyo.Objective, active=True):
        raise ModelError(f"In {where}, the block has the objective {objective.local_name}. Return the cost instead.")
    if not is_expression(cost):
        raise ModelError(f"In {where}, the function returned {cost!r:.60}. It must return the stage's cost, or 0.")
    return cost, states.variables(block, where)
