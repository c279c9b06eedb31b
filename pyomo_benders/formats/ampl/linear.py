"""Add the terms of a linear expression straight into its row, without a form for each part of it."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from pyomo_benders.formats.ampl.forms import Form, Quantity, Term, without_zeros

if TYPE_CHECKING:
    from pyomo_benders.formats.ampl.indexing import Indexing
    from pyomo_benders.formats.ampl.scope import Bindings, Run

# Adds a factor times an expression's terms to those given, and returns the factor times its constant.
Collect = Callable[["Bindings", float, dict[Term, float]], float]


def collect_value(run: "Run") -> Collect:
    """For any expression, by way of its value."""

    def collect(bindings: "Bindings", factor: float, terms: dict[Term, float]) -> float:
        value = run(bindings)
        if type(value) is Form:
            for term, weight in value.terms.items():
                terms[term] = terms.get(term, 0) + factor * weight
            value = value.constant
        return value and factor * value

    return collect


def collect_addition(parts: Sequence[tuple[int, Collect]]) -> Collect:
    def collect(bindings: "Bindings", factor: float, terms: dict[Term, float]) -> float:
        constant = 0.0
        for sign, part in parts:
            constant += part(bindings, sign * factor, terms)
        return constant

    return collect


def collect_sum(loop: "Indexing", body: Collect) -> Collect:
    def collect(bindings: "Bindings", factor: float, terms: dict[Term, float]) -> float:
        constant = 0.0
        for _ in loop.each(bindings):
            constant += body(bindings, factor, terms)
        return constant

    return collect


def collect_multiple(
    steps: Sequence[tuple[Callable[[Any, Any], Any], "Run"]], part: Collect, locate: Callable[[Exception], Exception]
) -> Collect:
    """`steps` multiply and divide by data. `locate` makes the error for a failure of that."""

    def collect(bindings: "Bindings", factor: float, terms: dict[Term, float]) -> float:
        weight = 1.0
        try:
            for operation, operand in steps:
                weight = operation(weight, operand(bindings))
        except ArithmeticError as failure:
            raise locate(failure) from None
        if weight:
            return part(bindings, factor * weight, terms)
        # The part must still exist, but even an infinite coefficient in it counts for nothing.
        part(bindings, 1.0, {})
        return 0.0

    return collect


def value_of(collect: Collect) -> "Run":
    def run(bindings: "Bindings") -> Quantity:
        terms: dict[Term, float] = {}
        constant = collect(bindings, 1.0, terms)
        terms = without_zeros(terms)
        return Form(terms, constant) if terms else constant

    return run
