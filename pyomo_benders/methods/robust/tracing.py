"""Prove that a recourse is affine in a zero-one ξ, by building it once with symbols in place of the numbers."""

from __future__ import annotations

from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import ConcreteModel, Constraint, Objective, Param, Reals, Var
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression

from pyomo_benders.internals import parameter_content
from pyomo_benders.methods.robust.stages import Stages
from pyomo_benders.modeling.blocks import active_components
from pyomo_benders.muting import muted

OPAQUE = "it needs the values of ξ, as `if`, `max` and `int` do"


class _NotAffine(Exception):
    pass


class _Symbols(tuple):
    """Looking it up in a dict or a set would fail without a word."""

    __hash__ = None  # type: ignore[assignment]


def _components_in(node: Any, places: dict[int, int]) -> set[int]:
    """The components of ξ in an expression. Any function of one zero-one number is affine in it."""
    if node.__class__ in native_types:
        return set()
    if not node.is_expression_type():
        if id(node) in places:
            return {places[id(node)]}
        return _components_in(parameter_content(node), places) if node.is_parameter_type() else set()
    parts = [_components_in(argument, places) for argument in node.args]
    found = set().union(*parts)
    if isinstance(node, ProductExpression):
        affine = not all(parts)
    elif isinstance(node, DivisionExpression):
        affine = not parts[1]
    else:
        affine = isinstance(node, SumExpression | NegationExpression) or node.is_named_expression_type()
    if len(found) > 1 and not affine:
        raise _NotAffine
    return found


def _affine(member: Any, places: dict[int, int]) -> bool:
    if member.ctype is Var:
        parts = [member.lower, member.upper]
    else:
        parts = list(member.expr.args) if member.ctype is Constraint else [member.expr]
    try:
        found = set().union(*(_components_in(part, places) for part in parts))
    except _NotAffine:
        return False
    # A cone is read by taking roots, which keeps nothing affine.
    curved = any(part.__class__ not in native_types and part.polynomial_degree() not in (0, 1) for part in parts)
    return len(found) <= 1 or not curved


def doubt(stages: Stages, n: int) -> str | None:
    """Why the recourse may not be affine in ξ, or None if it is."""
    holder = ConcreteModel()
    holder.xi = Param(range(n), mutable=True, within=Reals)
    symbols = _Symbols(holder.xi[j] for j in range(n))
    places = {id(symbol): j for j, symbol in enumerate(symbols)}
    try:
        with muted("pyomo"), stages.filled(symbols) as block:
            for component in active_components(block):
                for member in component.values() if component.ctype in (Constraint, Objective, Var) else ():
                    if getattr(member, "active", True) and not _affine(member, places):
                        return f"{member.getname(fully_qualified=True, relative_to=block)} multiplies components of ξ"
    except Exception:  # the user's function, which has worked with numbers
        return OPAQUE
    return None
