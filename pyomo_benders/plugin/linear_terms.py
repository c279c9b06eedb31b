"""Collect the linear terms of Pyomo expressions into flat lists."""

from __future__ import annotations

import threading
from operator import attrgetter
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import (
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
    value,
)
from pyomo.repn import generate_standard_repn

from pyomo_benders.modeling.expressions import variables_in
from pyomo_benders.plugin.deadline import advance

# Deeper than this, Pyomo's general walker takes over.
_DEPTH = 40
# That walker lists the variables of a nonlinear term with one visitor for the whole process.
_GENERAL_WALKER = threading.Lock()


class Nonlinear(Exception):
    """Holds the nonlinear part of an expression."""


class LinearTerms:
    """The common shapes of expression are walked here, several times faster than by Pyomo's general walker.

    Fixed variables are collected like any other. A variable can appear in several terms. With `nonlinear`, what
    is not linear is set aside there with its factor, and its variables get terms of zero. Otherwise it is refused.
    `changeable` is set by any term that could be read otherwise another time, such as one with a mutable Param.
    """

    def __init__(self, nonlinear: list[tuple[float, Any]] | None = None) -> None:
        self.nonlinear = nonlinear
        self.variables: list[Any] = []
        self.coefficients: list[float] = []
        self.changeable = False

    def add(self, node: Any, factor: float, depth: int = 0) -> float:
        """Append the terms of factor·node, and return its constant."""
        kind = node.__class__
        if kind is VarData:
            self.variables.append(node)
            self.coefficients.append(factor)
            return 0.0
        if kind is MonomialTermExpression:
            coefficient, variable = node.args
            self.coefficients.append(
                factor * (coefficient if coefficient.__class__ is float else self._of(coefficient))
            )
            self.variables.append(variable)
            return 0.0
        if kind in native_numeric_types:
            return factor * node
        if depth < _DEPTH:
            if kind is LinearExpression or kind is SumExpression:
                return self._add_sum(node.args, factor, depth + 1)
            if kind is NegationExpression:
                return self.add(node.args[0], -factor, depth + 1)
            if kind is ProductExpression and node.args[0].__class__ in native_numeric_types and node.args[0]:
                return self.add(node.args[1], factor * node.args[0], depth + 1)
            if node is not None and node.is_named_expression_type():
                self.changeable = True
                return self.add(node.expr, factor, depth + 1)
        if node is None:
            raise ValueError("an Expression has no value")
        if not node.is_potentially_variable():
            return factor * self._of(node)
        if node.is_variable_type():
            self.variables.append(node)
            self.coefficients.append(factor)
            return 0.0
        return self._add_general(node, factor)

    def _add_sum(self, terms: Any, factor: float, depth: int) -> float:
        constant, add_variable, add_coefficient = 0.0, self.variables.append, self.coefficients.append
        for term in terms:
            kind = term.__class__
            if kind is VarData:
                add_coefficient(factor)
                add_variable(term)
            elif kind is MonomialTermExpression:
                coefficient, variable = term.args
                plain = coefficient.__class__ is float or coefficient.__class__ is int
                add_coefficient(factor * (coefficient if plain else self._of(coefficient)))
                add_variable(variable)
            else:
                constant += self.add(term, factor, depth)
        return constant

    def _of(self, node: Any) -> float:
        """The value of a number or of an expression without variables."""
        if node.__class__ in native_numeric_types:
            return float(node)
        self.changeable = True
        return float(node() if node.__class__ is ParamData else value(node))

    def _add_multiple(self, node: Any, factor: float) -> bool:
        """Append the terms of a parameter times a plain sum, as in  price * sum(...);  False for any other product.

        Checkpoints know a model by its numbers, so this takes only sums that the general walker would read alike.
        """
        price, total = node.args if node.args[1].__class__ is LinearExpression else node.args[::-1]
        if total.__class__ is not LinearExpression or (
            price.__class__ not in native_numeric_types and price.is_potentially_variable()
        ):
            return False
        own = LinearTerms()
        if not (multiple := _number(price)) or own.add(total, multiple) or 0.0 in own.coefficients:
            return False
        if any(map(attrgetter("fixed"), own.variables)) or len(set(map(id, own.variables))) < len(own.variables):
            return False
        self.variables += own.variables
        self.coefficients += own.coefficients if factor == 1 else [factor * each for each in own.coefficients]
        return True

    def _add_general(self, node: Any, factor: float) -> float:
        advance(10)
        self.changeable = True
        if node.__class__ is ProductExpression and self._add_multiple(node, factor):
            return 0.0
        if self.nonlinear is not None and node.__class__ is ProductExpression:  # a covariance matrix has many
            pair = [_free_variable(argument) for argument in node.args]
            if pair[0] is not None and pair[1] is not None:
                self.nonlinear.append((factor, node))
                self.variables += pair
                self.coefficients += [0.0, 0.0]
                return 0.0
        with _GENERAL_WALKER:
            form = generate_standard_repn(node, compute_values=True, quadratic=False)
        if form.nonlinear_expr is not None:
            if self.nonlinear is None:
                raise Nonlinear(form.nonlinear_expr)
            self.nonlinear.append((factor, node))
            for variable in variables_in(node):
                self.add(variable, 0.0)
            return 0.0
        self.variables.extend(form.linear_vars)
        self.coefficients.extend(factor * _number(coefficient) for coefficient in form.linear_coefs)
        return factor * _number(form.constant)


def _free_variable(node: Any) -> Any:
    """The variable that the node is a multiple of, unless it is fixed or the multiple is zero; or None."""
    if node.__class__ is MonomialTermExpression and _number(node.args[0]):
        node = node.args[1]
    return node if node.__class__ is VarData and not node.fixed else None


def _number(node: Any) -> float:
    return float(node if node.__class__ in native_numeric_types else value(node))
