"""Build a Pyomo model from arrays, with a file's names as indices."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression, SumExpression

from pyomo_benders.formats.smps.instance import Instance, check_written_out
from pyomo_benders.formats.table import OBJECTIVE, Table
from pyomo_benders.modeling.nodes import mark_nodes
from pyomo_benders.problem.partition import UNMARKED

# The most rows, columns and entries, together, that scenarios may make as Pyomo objects: about 2 GB.
MAX_PYOMO_SIZE = 10**7

# A component's name, and the indices of its members.
_Group = tuple[str, Sequence[Hashable]]


def table_to_pyomo(table: Table) -> pyo.ConcreteModel:
    """A model with `x[column]`, `rows[row]`, `objective`, and `benders` and `switch` if the table has any."""
    own = table.own_column_names
    switches: list[_Group] = [("switch", table.column_names[len(own) :])] if table.switches else []
    return _model(table, [("x", own), *switches], [("rows", table.row_names)])


def smps_to_pyomo(instance: Instance) -> pyo.ConcreteModel:
    """Like `table_to_pyomo`, with the recourse in `y[scenario, column]` and `recourse[scenario, row]`."""
    check_written_out(instance.paths, MAX_PYOMO_SIZE, "a Pyomo model (the command line needs none)")
    columns: list[_Group] = [("x", instance.column_names), ("y", instance.recourse_columns())]
    rows: list[_Group] = [("rows", instance.row_names), ("recourse", instance.recourse_rows())]
    model = _model(instance.extensive_form(), columns, rows)
    if nodes := instance.nodes():
        recourse = list(model.y.values())
        mark_nodes(model, [(name, [recourse[j] for j in own.tolist()]) for name, own in nodes])
    return model


def _model(table: Table, column_groups: list[_Group], row_groups: list[_Group]) -> pyo.ConcreteModel:
    model, program = pyo.ConcreteModel(), table.program
    with PauseGC():
        variables = _variables(model, table, column_groups)
        costs = zip((table.sign * program.cost).tolist(), variables, strict=True)
        terms = [MonomialTermExpression(term) for term in costs if term[0]]
        model.objective = pyo.Objective(
            expr=_body([*terms, table.sign * program.offset + 0.0], table, OBJECTIVE, variables),
            sense=pyo.maximize if table.maximize else pyo.minimize,
        )
        _constraints(model, table, variables, row_groups)
        if table.marks is not None:
            model.benders = pyo.Suffix(datatype=pyo.Suffix.INT)
            marks = zip(variables, table.marks.tolist(), strict=True)
            model.benders.update((variable, mark) for variable, mark in marks if mark != UNMARKED)
    return model


def _body(terms: list[Any], table: Table, row: int, variables: list[Any]) -> Any:
    """The linear terms, and the row's quadratic ones."""
    if row not in table.quadratic:
        return LinearExpression(terms)
    products = [
        a * variables[i] ** 2 if i == j else a * variables[i] * variables[j] for a, i, j in table.quadratic[row]
    ]
    return SumExpression([LinearExpression(terms), *products])


def _finite(values: list[float]) -> list[float | None]:
    return [None if math.isinf(value) else value for value in values]


def _variables(model: pyo.ConcreteModel, table: Table, groups: list[_Group]) -> list[Any]:
    variables: list[Any] = []
    for name, indices in groups:
        model.add_component(name, pyo.Var(indices))
        variables += model.component(name).values()
    program = table.program
    bounds = zip(_finite(program.lower.tolist()), _finite(program.upper.tolist()), strict=True)
    for variable, (lower, upper), integer in zip(variables, bounds, program.integer.tolist(), strict=True):
        variable.lower, variable.upper = lower, upper
        if integer:
            variable.domain = pyo.Binary if (lower, upper) == (0, 1) else pyo.Integers
    return variables


def _constraints(model: pyo.ConcreteModel, table: Table, variables: list[Any], groups: list[_Group]) -> None:
    program = table.program
    columns, values = program.matrix.indices.tolist(), program.matrix.data.tolist()
    terms = [MonomialTermExpression((value, variables[j])) for value, j in zip(values, columns, strict=True)]
    starts = program.matrix.indptr.tolist()
    lower, upper = _finite(program.row_lower.tolist()), _finite(program.row_upper.tolist())
    first = 0
    for name, indices in groups:
        constraints = pyo.Constraint(indices)
        model.add_component(name, constraints)
        for row, index in enumerate(indices, first):
            if lower[row] is None and upper[row] is None:
                continue
            # Pyomo takes no row without a variable.
            row_terms = terms[starts[row] : starts[row + 1]] or [MonomialTermExpression((0.0, variables[0]))]
            body = _body(row_terms, table, row, variables)
            constraints[index] = (body, lower[row]) if lower[row] == upper[row] else (lower[row], body, upper[row])
        first += len(indices)
