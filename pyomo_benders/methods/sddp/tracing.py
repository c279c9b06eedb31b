"""Build a stage once for all its outcomes, with a placeholder for each number that differs between them.

A placeholder can only be calculated with. If the user's function tries anything that depends on its value, such as a
comparison, a look-up or `float`, that raises an error, and the stage is built for each outcome instead.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import value
from pyomo.core.expr.numvalue import NumericValue
from pyomo.repn import generate_standard_repn

from pyomo_benders import tolerances
from pyomo_benders.internals import operation_on
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.rows import from_rows
from pyomo_benders.problem.scenarios import Changes

_INFINITE = 1e20


class Untraceable(Exception):
    """The outcomes change more than numbers, or the stage uses a number's value."""


class _Placeholder(NumericValue):
    """A parameter that has a value only once the stage is built."""

    __slots__ = ("numbers", "tracer")

    def __init__(self, tracer: Tracer, numbers: list[Any]) -> None:
        self.tracer, self.numbers = tracer, numbers

    def __call__(self, exception: bool = True) -> Any:
        return self._refuse() if self.tracer.outcome is None else self.numbers[self.tracer.outcome]

    def _refuse(self, *_: Any) -> NoReturn:
        self.tracer.refused = True  # the user's function may catch the error
        raise Untraceable

    __bool__ = __float__ = __int__ = __index__ = __hash__ = __str__ = __repr__ = __format__ = _refuse

    def is_parameter_type(self) -> bool:
        return True

    def is_fixed(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False

    def _compute_polynomial_degree(self, _: Any) -> int:
        return 0


class Tracer:
    """`symbolic` stands for all the outcomes."""

    def __init__(self, outcomes: Sequence[Any]) -> None:
        self.outcome: int | None = None
        self.refused, self._count = False, len(outcomes)
        self._sizes = np.zeros(len(outcomes))
        self.symbolic = self._merged(list(outcomes))

    @property
    def telling(self) -> int:
        """The outcome with the fewest zeros and the largest numbers, whose plain build best checks the traced one."""
        return int(self._sizes.argmax())

    def _merged(self, items: list[Any]) -> Any:
        first: Any = items[0]
        if all(item is first for item in items):
            return first
        if all(isinstance(item, float | int | np.floating | np.integer) and type(item) is not bool for item in items):
            if len(set(items)) == 1:
                return first
            numbers = [float(item) for item in items]
            self._sizes += np.log(np.clip(np.abs(numbers), 1 / _INFINITE, _INFINITE))
            return _Placeholder(self, numbers)
        if any(type(item) is not type(first) for item in items):
            raise Untraceable
        if isinstance(first, str) and len(set(items)) == 1:
            return first
        if type(first) is dict and all(list(item) == list(first) for item in items):
            return {key: self._merged([item[key] for item in items]) for key in first}
        if type(first) is np.ndarray and all(item.shape == first.shape for item in items):
            merged = np.empty(first.shape, object)
            for index in np.ndindex(first.shape):
                merged[index] = self._merged([item[index] for item in items])
            return merged
        if isinstance(first, list | tuple) and all(len(item) == len(first) for item in items):
            parts = [self._merged(list(own)) for own in zip(*items, strict=True)]
            return type(first)(*parts) if hasattr(first, "_fields") else type(first)(parts)
        # A copy of a record that is compared by its identity would equal none of the outcomes.
        if dataclasses.is_dataclass(first) and getattr(first, "__dict__", None) and "__eq__" in vars(type(first)):
            record = copy.copy(first)
            vars(record).update(self._merged([vars(item) for item in items]))
            return record
        raise Untraceable

    def read(
        self, cost: Any, constraints: list[Any], variables: list[Any], like: Program
    ) -> tuple[Program, dict[str, Changes], Array]:
        """The pattern of a block that was built with `symbolic`, with each outcome's numbers and constant cost.

        `like` is the same stage for one plain outcome.
        """
        column = {id(variable): j for j, variable in enumerate(variables)}
        fields: dict[str, list[Any]] = {name: [] for name in ("row_lower", "row_upper", "lower", "upper", "entries")}
        indices, starts = list[int](), [0]
        for variable in variables:
            bounds = (variable.value, variable.value) if variable.fixed else (variable.lower, variable.upper)
            _append_sides(fields["lower"], fields["upper"], *bounds, 0.0)
        for constraint in constraints:
            lower, body, upper = constraint.to_bounded_expression()
            constant, terms = _linear(body, column)
            _append_sides(fields["row_lower"], fields["row_upper"], lower, upper, constant)
            indices += sorted(terms)
            fields["entries"] += [terms[j] for j in sorted(terms)]
            starts.append(len(indices))
        constant, terms = _linear(cost, column)
        fields["cost"] = [terms.get(j, 0.0) for j in range(len(variables))]
        if self.refused or (len(starts) - 1, len(variables)) != (like.rows, like.columns):
            raise Untraceable
        changes = {name: Changes(np.arange(len(own)), self._numbers(own)) for name, own in fields.items()}
        offsets = self._numbers([constant])[:, 0]
        # Compiling each outcome tidies odd numbers, or says what is wrong with them.
        for name, own in changes.items():
            absent = -math.inf if name.endswith("lower") else math.inf if name.endswith("upper") else 0.0
            if not ((np.abs(own.values) < _INFINITE) | (own.values == absent)).all():
                raise Untraceable
        lower, upper = changes["lower"].values, changes["upper"].values
        crossed = (lower > upper).any() or (changes["row_lower"].values > changes["row_upper"].values).any()
        if crossed or not np.isfinite(offsets).all():
            raise Untraceable
        lower[:, like.integer] = np.ceil(lower[:, like.integer] - tolerances.TIGHTEST)
        upper[:, like.integer] = np.floor(upper[:, like.integer] + tolerances.TIGHTEST)
        matrix = from_rows(np.zeros(len(indices)), np.array(indices, int), np.array(starts), len(variables))
        return dataclasses.replace(like, matrix=matrix), changes, offsets

    def _numbers(self, expressions: list[Any]) -> Array:
        """The value of each expression in each outcome."""
        varying = [j for j, own in enumerate(expressions) if own.__class__ not in native_types]
        plain = [own if own.__class__ in native_types else 0.0 for own in expressions]
        numbers = np.tile(np.array(plain, float), (self._count, 1))
        for j in varying:
            try:
                with np.errstate(all="raise"):
                    numbers[:, j] = _at_once(expressions[j])
            except (TypeError, ValueError, ArithmeticError):  # such as exp, which takes no array
                for self.outcome in range(self._count):  # noqa: B020
                    numbers[self.outcome, j] = value(expressions[j])
        return numbers


def _at_once(expression: Any) -> Any:
    """The value in all outcomes, by Pyomo's own operations on arrays."""
    if isinstance(expression, _Placeholder):
        return np.array(expression.numbers)
    if expression.__class__ in native_types or not expression.is_expression_type():
        return value(expression)
    return operation_on(expression, [_at_once(part) for part in expression.args])


def _linear(expression: Any, column: dict[int, int]) -> tuple[Any, dict[int, Any]]:
    form = generate_standard_repn(expression, compute_values=False, quadratic=False)
    if not form.is_linear():
        raise Untraceable
    return form.constant, {column[id(own)]: a for own, a in zip(form.linear_vars, form.linear_coefs, strict=True)}


def _append_sides(lowers: list[Any], uppers: list[Any], lower: Any, upper: Any, constant: Any) -> None:
    lowers.append(-math.inf if lower is None else lower - constant)
    uppers.append(math.inf if upper is None else upper - constant)
