"""Make a scenario's model use the shared variables in place of its own copies."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.common.numeric_types import native_types
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.var import VarData
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    LinearExpression,
    MonomialTermExpression,
    SumExpression,
    replace_expressions,
)
from pyomo.gdp import Disjunct, Disjunction

from pyomo_benders.internals import components_of, in_matrix_form, is_reserved, stored_members, term_list
from pyomo_benders.modeling.blocks import blocks_within
from pyomo_benders.modeling.marks import mark_shared

_WITH_EXPRESSIONS = (pyo.Constraint, pyo.Expression, pyo.Objective, pyo.LogicalConstraint)
# These reach a binary variable through its BooleanVar, where no other variable can take its place.
_LOGICAL = (Disjunct, Disjunction, pyo.LogicalConstraint)
_UNDERSTOOD = (*_WITH_EXPRESSIONS, *_LOGICAL, pyo.SOSConstraint, pyo.Block, pyo.Suffix)


def substitute(model: Any, pairs: Iterable[tuple[Any, Any]]) -> None:
    """For each pair, put the second variable wherever the model has the first, active or not.

    The first one's name still shows the solution, and serves in rows added later: a Var that is shared as a whole
    becomes an alias, and any other copy stays, tied to the shared variable by an equation.
    """
    pairs = list(pairs)
    components = [component for block in blocks_within(model) for component in components_of(block)]
    rewriter = _Rewriter({id(own): shared for own, shared in pairs})
    for component in components:
        rewriter.component(component)
    held = _out_of_reach(components, pairs)
    aliased = _make_aliases(components, {id(own): shared for own, shared in pairs if id(own) not in held})
    if staying := [(own, shared) for own, shared in pairs if id(own) not in aliased]:
        ties = pyo.ConstraintList()
        model.add_component(unique_component_name(model, "nonanticipativity"), ties)
        mark_shared(ties)
        for own, shared in staying:
            ties.add(EqualityExpression((own, shared)))
            if id(own) not in held:  # the shared variable has taken over its limits
                own.domain, own.bounds, own.fixed = pyo.Reals, (None, None), False


def _members(component: Any) -> Iterable[Any]:
    """Those that exist, without a walk over the index set."""
    stored = stored_members(component)
    return stored.values() if type(stored) is dict else component.values()


class _Rewriter:
    """Changes sums, terms and relations in place, which takes a fraction of the time of building them anew."""

    def __init__(self, substitutes: dict[int, Any]) -> None:
        self._substitutes = substitutes

    def component(self, component: Any) -> None:
        if component.ctype is pyo.SOSConstraint:
            for member in component.values():
                member.variables[:] = [self._substitutes.get(id(own), own) for own in member.variables]
        elif component.ctype in _WITH_EXPRESSIONS and not _is_matrix(component):
            for member in _members(component):
                old = member.expr
                try:
                    new = self._node(old)
                except RecursionError:
                    new = replace_expressions(old, self._substitutes, remove_named_expressions=False)
                if new is not old:
                    member.set_value(new)

    def _node(self, node: Any) -> Any:
        kind = node.__class__
        if kind is InequalityExpression or kind is EqualityExpression:
            left, right = node.args
            pair = self._node(left), self._node(right)
            if pair[0] is not left or pair[1] is not right:
                kind.__init__(node, pair, node.strict) if kind is InequalityExpression else kind.__init__(node, pair)
            return node
        if kind is LinearExpression or kind is SumExpression:
            self._terms(term_list(node))
            return node
        if kind is VarData:
            return self._substitutes.get(id(node), node)
        if kind in native_types:
            return node
        if not node.is_expression_type():
            return self._substitutes.get(id(node), node)
        if node.is_named_expression_type() and node.parent_block() is not None:
            return node  # it is rewritten as a component
        if not node.is_potentially_variable():
            return node
        old = node.args
        new = tuple(map(self._node, old))
        if all(one is other for one, other in zip(old, new, strict=True)):
            return node
        return kind(new) if kind is MonomialTermExpression else node.create_node_with_local_data(new)

    def _terms(self, terms: list[Any]) -> None:
        substitutes = self._substitutes
        for k, term in enumerate(terms):
            kind = term.__class__
            if kind is MonomialTermExpression:
                coefficient, variable = term.args
                if id(variable) in substitutes:
                    term.__init__((coefficient, substitutes[id(variable)]))
            elif kind is VarData:
                terms[k] = substitutes.get(id(term), term)
            elif kind is not float:
                terms[k] = self._node(term)


def _active(components: list[Any]) -> Iterator[Any]:
    """The components that have an active member, in blocks that are all active."""
    for component in components:
        if isinstance(component, ActiveComponent) and component.active and component.ctype is not pyo.Suffix:
            block = component.parent_block()
            while block is not None and block.active:
                block = block.parent_block()
            if block is None and any(member.active for member in _members(component)):
                yield component


def _out_of_reach(components: list[Any], pairs: list[tuple[Any, Any]]) -> set[int]:
    """The ids of the variables that a later transformation may put into new rows."""
    active = list(_active(components))
    own = {id(variable) for variable, _ in pairs}
    if any(component.ctype not in _UNDERSTOOD or _is_matrix(component) for component in active):
        return own
    if not any(component.ctype in _LOGICAL for component in active):
        return set()
    booleans = (member for each in components if each.ctype is pyo.BooleanVar for member in each.values())
    return own & {id(boolean.get_associated_binary()) for boolean in booleans}


def _is_matrix(component: Any) -> bool:
    """Constraints in Pyomo's compiled form keep their variables in a table of their own."""
    return component.ctype is pyo.Constraint and any(map(in_matrix_form, islice(_members(component), 1)))


def _make_aliases(components: list[Any], substitutes: dict[int, Any]) -> set[int]:
    """Replace each Var whose members all have substitutes by a reference to those. Gives the members' ids."""
    aliased: set[int] = set()
    variables = [component for component in components if component.ctype is pyo.Var]
    for component in variables:
        members = stored_members(component)
        if component.is_reference() or not members or not all(id(own) in substitutes for own in members.values()):
            continue
        block, name = component.parent_block(), component.local_name
        if is_reserved(block, name):  # such as a Disjunct's binary_indicator_var
            continue
        aliased.update(map(id, members.values()))
        found = {index: substitutes[id(own)] for index, own in members.items()}
        block.del_component(component)
        # A Reference to a scalar would need the index None.
        alias = pyo.Reference(found, ctype=pyo.Var) if component.is_indexed() else pyo.Expression(expr=found[None])
        block.add_component(name, alias)
    for reference in filter(pyo.Var.is_reference, variables):
        listed = getattr(stored_members(reference), "data", {})  # a Reference to a slice looks its members up each time
        listed.update({index: substitutes[id(own)] for index, own in listed.items() if id(own) in aliased})
    return aliased
