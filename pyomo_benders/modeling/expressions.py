"""Walk Pyomo expressions without shared state, so that several threads can do so at once."""

from __future__ import annotations

from typing import Any

from pyomo.common.numeric_types import native_types


def variables_in(expression: Any, include_fixed: bool = True) -> list[Any]:
    """The distinct variables, from left to right.

    Pyomo's `identify_variables` gives the same, but keeps its progress in one visitor for the whole process.
    """
    found, waiting = {}, [expression]
    while waiting:
        node = waiting.pop()
        if node.__class__ in native_types:
            continue
        if node.is_expression_type():
            waiting += reversed(node.args)
        elif node.is_variable_type() and (include_fixed or not node.fixed):
            found[id(node)] = node
    return list(found.values())
