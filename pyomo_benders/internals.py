"""The private fields of Pyomo's objects. No other module touches one, so a new Pyomo is checked here alone.

Each is used because the public way is missing, or takes many times as long on a large model.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

from pyomo.core.base.var import VarData
from pyomo.core.expr import SumExpression

# The list that holds a sum's terms. `args` may be a copy of it.
term_list = attrgetter("_args" if hasattr(SumExpression([]), "_args") else "_args_")
# A weak reference to the component of a member, which is the same object for all its members.
component_reference = attrgetter("_component")
# A variable's domain, lower bound and upper bound, as they were given.
domain_and_bounds = attrgetter("_domain", "_lb", "_ub")
# The same, one at a time.
VARIABLE_DECLARATION = tuple(map(attrgetter, ("_domain", "_lb", "_ub")))


def set_values(variables: Sequence[Any], numbers: Sequence[float]) -> None:
    """As `set_value` with `skip_validation`, for each variable in turn."""
    fresh = None
    for variable, number in zip(variables, numbers, strict=True):
        if fresh is not None and variable.__class__ is VarData:
            variable._value, variable._stale = number, fresh
        else:
            variable.set_value(number, skip_validation=True)
            fresh = variable._stale if variable.__class__ is VarData else fresh


def stored_members(component: Any) -> Any:
    """The mapping from index to member that a component holds: a plain dict, except in a Reference and the like."""
    return getattr(component, "_data", None)


def member_class(kind: type) -> type:
    """The class of a component class's members, or `object`."""
    return getattr(kind, "_ComponentDataClass", object)


def member_adder(component: Any) -> Callable[[Any, Any], Any]:
    """Adds a member to an indexed component, without checking that the index is in its set."""
    return component._setitem_when_not_present


def components_of(block: Any) -> list[Any]:
    """A block's own components, active or not, in the order of their declaration."""
    return [component for component, _ in block._decl_order if component is not None]


def component_names(block: Any) -> set[str]:
    return set(block._decl)


def is_reserved(block: Any, name: str) -> bool:
    """Whether a block's class needs the component of this name, as a Disjunct does its indicator variable."""
    return name in block._Block_reserved_words


def declared_domain(indices: Any) -> Any:
    """The set within which a set was declared, or None."""
    return getattr(indices, "_domain", None)


def parameter_content(parameter: Any) -> Any:
    """What a mutable parameter holds, which may be an expression; 0 for a constant."""
    return getattr(parameter, "_value", 0)


def operation_on(expression: Any, arguments: list[Any]) -> Any:
    """The result of an expression's outermost operation on other arguments, such as arrays."""
    return expression._apply_operation(arguments)


def in_matrix_form(constraint: Any) -> bool:
    """Whether this is a row of one of Pyomo's MatrixConstraints, which has a body and bounds but no `expr`."""
    return not hasattr(constraint, "_expr")


def solution_entries(solution: Any) -> dict[str, Any]:
    """A ModelSolution's objectives, variables and constraints, each by the id of its component."""
    return solution._entry


def name_by_symbols(results: Any, symbols: Any = None, solution: Any = None) -> None:
    """Say that the results' `solution` names components by this SymbolMap, or that there is no map."""
    results._smap_id, results._smap = None, symbols
    if solution is not None:
        solution._cuid = False
