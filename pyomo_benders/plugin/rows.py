"""Read the objective and the constraints of a Pyomo model as the rows of one matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core.base.constraint import ConstraintData, ScalarConstraint
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression, InequalityExpression, LinearExpression, MonomialTermExpression, value
from scipy import sparse

from pyomo_benders.errors import ModelError
from pyomo_benders.internals import in_matrix_form
from pyomo_benders.modeling.blocks import identities, numbered_keys, title_of
from pyomo_benders.plugin.convex.model import Curved
from pyomo_benders.plugin.deadline import STEPS, advance
from pyomo_benders.plugin.linear_terms import LinearTerms, Nonlinear
from pyomo_benders.problem.program import Array, floats, row_of_entries

_PLAIN_CONSTRAINTS = {ConstraintData, ScalarConstraint}
_WITH_VARIABLES = {VarData, MonomialTermExpression, LinearExpression}


@dataclass
class _Rows:
    """Row i has the terms from `starts[i]` up to `starts[i + 1]`, as they were written: a variable can be in several.

    A row is `changeable` if it was read from something that can change, as a mutable Param or a named Expression can.
    """

    variables: list[Any]
    coefficients: Array
    starts: Array
    sides: Array
    changeable: Array

    def __post_init__(self) -> None:
        self.identities = identities(self.variables)

    def update(self, rows: Array, new: _Rows) -> bool:
        """Take the numbers of these rows from `new`. False if that has other terms."""
        lengths = np.diff(new.starts)
        if not np.array_equal(np.diff(self.starts)[rows], lengths):
            return False
        terms = np.repeat(self.starts[rows] - new.starts[:-1], lengths) + np.arange(new.starts[-1])
        if not np.array_equal(self.identities[terms], new.identities):
            return False
        self.coefficients[terms], self.sides[rows], self.changeable[rows] = new.coefficients, new.sides, new.changeable
        return True


class RowReader:
    """It remembers its last rows. As long as they keep their variables, it reads only those that may have changed.

    Pyomo never changes an expression: it gives the constraint a new one. So a row that is not `changeable` is the same
    while its expression is the same object. Fixed variables are read like any others, so fixing one changes no row.
    """

    def __init__(self) -> None:
        self._expressions: list[Any] = []
        self._rows: _Rows | None = None
        # The distinct variables, and the place of each term's among them.
        self._variables, self._columns = list[Any](), np.zeros(0, int)

    def read(
        self, components: list[Any], leading: Sequence[Any], convex: bool
    ) -> tuple[sparse.csr_array, Array, list[Any], list[Curved]]:
        """The matrix, each row's two sides, the variables and the nonlinear parts. Row 0 is  objective = 0.

        The `leading` variables come first, and the others in order of appearance, so that runs repeat exactly.
        """
        expressions = [own.expr if own.__class__ in _PLAIN_CONSTRAINTS else None for own in components]
        rows, self._rows = self._rows, None  # an error or an interrupt must not leave half an update behind
        if rows is not None and len(expressions) == len(self._expressions):
            chosen = np.flatnonzero(rows.changeable | (identities(expressions) != identities(self._expressions)))
            new, curved = _read(components, expressions, chosen.tolist(), leading, convex)
            rows = rows if rows.update(chosen, new) else None
        else:
            rows = None
        if rows is None:
            rows, curved = _read(components, expressions, range(len(components)), leading, convex)
            first, self._columns = numbered_keys(rows.identities)
            self._variables = list(map(rows.variables.__getitem__, first.tolist()))
        self._expressions, self._rows, variables = expressions, rows, self._variables.copy()
        shape = len(components), len(variables)
        matrix = sparse.csr_array((rows.coefficients, self._columns, rows.starts), shape=shape, copy=True)
        for entry in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
            row, variable = row_of_entries(matrix)[entry], variables[matrix.indices[entry]]
            raise not_a_number(components[row], f"the coefficient of {variable.name}")
        matrix.sum_duplicates()
        return matrix, rows.sides.copy(), variables, curved


def _read(
    components: list[Any], expressions: list[Any], chosen: Sequence[int], leading: Sequence[Any], convex: bool
) -> tuple[_Rows, list[Curved]]:
    """The `chosen` rows, of which the objective is the first. The commonest shapes of row are tried first."""
    terms, starts, lower, upper = LinearTerms([] if convex else None), [0], list[float](), list[float]()
    curved, changeable, row, due, inf = list[Curved](), list[int](), 0, STEPS, math.inf
    for variable in leading:
        terms.add(variable, 0.0)
    used, coefficients, add = terms.variables, terms.coefficients, terms.add
    try:
        for row in chosen:
            relation = expressions[row]
            equality = relation.__class__ is EqualityExpression
            if equality or relation.__class__ is InequalityExpression:
                left, right = relation.args
                first, second = left.__class__, right.__class__
            else:
                first = second = None
            if first is VarData and second is VarData:
                used += left, right
                coefficients += 1.0, -1.0
                low, high = 0.0 if equality else -inf, 0.0
            elif first in _WITH_VARIABLES and second in _WITH_VARIABLES:
                high = -(add(left, 1.0) + add(right, -1.0))
                low = high if equality else -inf
            elif second in native_numeric_types:
                high = right - add(left, 1.0)
                low = high if equality else -inf
            elif first in native_numeric_types and second in _WITH_VARIABLES:
                low = left - add(right, 1.0)
                high = low if equality else inf
            else:
                low, high = _read_any(components[row], terms) if row else _read_objective(components[0], terms)
                terms.changeable |= relation is None
            if terms.changeable:
                changeable.append(len(lower))
                terms.changeable = False
                if terms.nonlinear:
                    curved.append(Curved(components[row], row - 1, terms.nonlinear))
                    terms.nonlinear = []
            lower.append(low)
            upper.append(high)
            starts.append(end := len(used))
            if end >= due:
                advance(STEPS)
                due = end + STEPS
    except Nonlinear as term:
        raise ModelError(
            f"{title_of(components[row])} has a nonlinear term: {str(term.args[0])[:80]}. This method takes only "
            "linear models: linearize it, or fix the variables that make it nonlinear. "
            "SolverFactory('benders').solve takes convex terms."
        ) from None
    except (ValueError, TypeError, ArithmeticError, AttributeError) as error:
        cause = str(error) or type(error).__name__
        raise ModelError(f"{title_of(components[row])} cannot be evaluated: {cause}. Check its data.") from error
    mask = np.zeros(len(lower), bool)
    mask[changeable] = True
    sides = np.column_stack([floats(lower), floats(upper)])
    return _Rows(used, floats(coefficients), np.fromiter(starts, int, len(starts)), sides, mask), curved


def _read_objective(objective: Any, terms: LinearTerms) -> tuple[float, float]:
    return 0.0 if objective is None else -terms.add(objective.expr, 1.0), 0.0


def _read_any(constraint: Any, terms: LinearTerms) -> tuple[float, float]:
    """Append the terms of the body as Pyomo defines it, since a dual's sign depends on it; return the sides."""
    relation: Any = None if in_matrix_form(constraint) else constraint.expr
    equality = relation.__class__ is EqualityExpression
    if equality or relation.__class__ is InequalityExpression:
        left, right = relation.args
        numbers = left.__class__ in native_types or right.__class__ in native_types
        if not numbers and left.is_potentially_variable() and right.is_potentially_variable():
            side = -(terms.add(left, 1.0) + terms.add(right, -1.0))
            return (side if equality else -math.inf), side
    if relation is None:
        lower, body, upper = constraint.lower, constraint.body, constraint.upper
    else:
        lower, body, upper = constraint.to_bounded_expression()
    constant = terms.add(body, 1.0)
    terms.changeable |= lower.__class__ not in native_types or upper.__class__ not in native_types
    return (
        -math.inf if lower is None else value(lower) - constant,
        math.inf if upper is None else value(upper) - constant,
    )


def not_a_number(component: Any, where: str) -> ModelError:
    return ModelError(f"{title_of(component)}: {where} is NaN or infinite. Look for missing values in its data.")
