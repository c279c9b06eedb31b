"""Build the Pyomo model from the declared entities and their data."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, TypeVar

import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from pyomo_benders.errors import FormatError
from pyomo_benders.formats.ampl.bounds import Ranges
from pyomo_benders.formats.ampl.components import Components, by_index, index_of
from pyomo_benders.formats.ampl.entities import Entity, Model, Parameter, Row, SetEntity, Variable
from pyomo_benders.formats.ampl.forms import Column, Form, as_form
from pyomo_benders.formats.ampl.scope import FAILURES, Bindings, located
from pyomo_benders.formats.ampl.sets import Interval, Range
from pyomo_benders.formats.ampl.translation import Translator
from pyomo_benders.formats.ampl.values import EvaluationError, Key, show, show_item, tidy

E = TypeVar("E", bound=Entity)
Bounded = tuple[float, Form, float]


def build(model: Model, name: str) -> pyo.ConcreteModel:
    return _Builder(model, name).build()


@contextlib.contextmanager
def _reporting(entity: Entity, at: list[Key] | None = None) -> Iterator[None]:
    """Report a failure as our own error. The body keeps the key it is working on in `at`."""
    try:
        yield
    except RecursionError:
        raise entity.place.error(f"{entity.name} is nested too deeply; split it with constraints") from None
    except FAILURES as failure:
        error = located(failure, entity.place)
        if at:
            message = f"{error.message} (in {show_item(entity.name, at[0])})"
            error = FormatError(error.path, message, error.line, error.column, error.source_line)
        raise error from None


class _Builder:
    def __init__(self, model: Model, name: str) -> None:
        self._model = model
        self._components = Components(model, name)
        # The constraints in force, from which missing bounds are derived.
        self._active_rows: list[Bounded] = []
        self._translator = Translator(
            Ranges(self._active_rows), lambda block: self._components.add_own("piecewise", block)
        )

    def _all(self, entity_class: type[E]) -> list[E]:
        return [entity for entity in self._model.entities.values() if isinstance(entity, entity_class)]

    def build(self) -> pyo.ConcreteModel:
        for entity in self._model.entities.values():
            with _reporting(entity):
                entity.validate()
        for check in self._model.checks:
            check()
        for set_entity in self._all(SetEntity):
            self._components.add_set(set_entity)
        free = [variable for variable in self._all(Variable) if not variable.definition]
        for variable in free:
            self._add_variable(variable)
        constraints = {row: self._evaluate(row) for row in self._all(Row) if not row.is_objective}
        self._add_objectives([row for row in self._all(Row) if row.is_objective])
        for row, items in constraints.items():
            self._add_constraint(row, items)
        for variable in self._all(Variable):
            if variable.definition:
                self._add_defined_variable(variable)
        for parameter in self._all(Parameter):
            self._components.add_parameter(parameter)
        columns = [column for variable in free for column in variable.columns.values()]
        self._annotate(columns + self._translator.added_columns)
        return self._components.pyomo_model

    def _add_variable(self, variable: Variable) -> None:
        at: list[Key] = []
        bindings: Bindings = {}
        with _reporting(variable, at):
            keys = variable.domain.keys(bindings)
            component = pyo.Var(*self._components.index_sets(variable))
            self._components.add(variable, component)
            for key in keys:
                at[:] = [key]
                bindings.update(zip(variable.domain.names, key, strict=True))
                column = variable.columns[key] = Column(component[index_of(key)])
                self._describe(variable, key, column, bindings)
                for entry in variable.entries:
                    for _ in entry.loop.each(bindings):
                        row_key = entry.subscripts(bindings)
                        if entry.row.domain.bind(row_key) is None:
                            raise entry.place.error(entry.row.no_such_item(row_key))
                        addition = Form({column: entry.sign}) * entry.coefficient(bindings)
                        entry.row.additions.setdefault(row_key, []).append(addition)

    def _describe(self, variable: Variable, key: Key, column: Column, bindings: Bindings) -> None:
        """Give one variable its subproblem, bounds, domain and value."""
        part = tidy(variable.suffix("benders", key, bindings))
        if not isinstance(part, int) or part < 0:
            raise EvaluationError(f"the suffix benders is {show(part)}; expected 0 for the master, or 1, 2, ...")
        column.part = part
        lower, upper = variable.bounds(bindings)
        is_integer = variable.integer
        if variable.allowed:
            least, greatest, only_integers = self._restrict(column, variable.allowed(bindings))
            lower, upper, is_integer = max(lower, least), min(upper, greatest), is_integer or only_integers
        if not lower < math.inf or not upper > -math.inf:
            raise EvaluationError(f"the bounds are {show(lower)} and {show(upper)}")
        data = column.variable
        if is_integer and not self._model.relax_integrality and not variable.suffix("relax", key, bindings):
            data.domain = pyo.Binary if variable.binary else pyo.Integers
        if lower > -math.inf:
            data.lower = lower
        if upper < math.inf:
            data.upper = upper
        if variable.default or key in variable.given or key in variable.fixed:
            value = variable.current(key)
            if not math.isfinite(value):
                raise EvaluationError(f"the value is {show(value)}; expected a finite number")
            data.set_value(value, skip_validation=True)
            data.fixed = key in variable.fixed

    def _restrict(self, column: Column, allowed: Any) -> tuple[float, float, bool]:
        """The bounds that `in allowed` puts on a variable, and whether it makes it an integer."""
        if isinstance(allowed, Interval):
            return allowed.lower, allowed.upper, allowed.integer
        if isinstance(allowed, Range) and allowed.step == 1 and allowed.start % 1 == 0:
            return allowed.start, allowed.start + allowed.size - 1, True
        values = [value for (value,) in allowed]
        if not values or any(isinstance(value, str) or not math.isfinite(value) for value in values):
            raise EvaluationError("expected a set of one or more finite numbers after 'in'")
        self._translator.choose_among(column, values)
        return min(values), max(values), False

    def _evaluate(self, row: Row) -> dict[Key, Bounded]:
        items: dict[Key, Bounded] = {}
        at: list[Key] = []
        bindings: Bindings = {}
        with _reporting(row, at):
            for key in row.domain.each(bindings):
                at[:] = [key]
                items[key] = _with_constant_moved(*row.derive(key, bindings))
        self._active_rows += [bounded for key, bounded in items.items() if key not in row.dropped]
        return items

    def _add_constraint(self, row: Row, items: dict[Key, Bounded]) -> None:
        at: list[Key] = []
        with _reporting(row, at):
            component = pyo.Constraint(*self._components.index_sets(row))
            self._components.add(row, component)
            for key, (lower, body, upper) in items.items():
                at[:] = [key]
                has_lower, has_upper = lower > -math.inf, upper < math.inf
                if not has_lower and not has_upper:
                    continue
                expression = self._translate(body, has_upper - has_lower, key not in row.dropped)
                if isinstance(expression, int | float):
                    # Pyomo would reduce the row to True or False, and refuse that.
                    expression = LinearExpression([expression])
                sides = (lower if has_lower else None, expression, upper if has_upper else None)
                component[index_of(key)] = (expression, upper) if lower == upper else sides
                if key in row.dropped:
                    component[index_of(key)].deactivate()

    def _translate(self, quantity: Form, pressure: int, is_active: bool) -> Any:
        """A row that is not in force must not bring binary variables into the model."""
        is_written_out = is_active or self._translator.stays_continuous(quantity, pressure)
        return self._translator.expression(quantity, pressure if is_written_out else None)

    def _add_objectives(self, rows: list[Row]) -> None:
        """As in AMPL, the one in force is the one chosen, or else the first that is not dropped."""
        items = [(row, key) for row in rows for key in row.domain.keys({}) if key not in row.dropped]
        active = items[0] if items else None
        if self._model.objective:
            row, key, place = self._model.objective
            if row.domain.bind(key) is None:
                raise place.error(row.no_such_item(key))
            active = active if key in row.dropped else (row, key)
        for row in rows:
            at: list[Key] = []
            with _reporting(row, at):
                component = pyo.Objective(*self._components.index_sets(row))
                self._components.add(row, component)
                pressure = 1 if row.kind == "minimize" else -1
                for key in row.domain.keys({}):
                    at[:] = [key]
                    is_active = (row, key) == active
                    component[index_of(key)] = self._translate(as_form(row.value(key)), pressure, is_active)
                    component[index_of(key)].sense = pyo.minimize if pressure > 0 else pyo.maximize
                    if not is_active:
                        component[index_of(key)].deactivate()

    def _add_defined_variable(self, variable: Variable) -> None:
        """Rows hold the definition itself. The named expression serves to report its value."""
        with _reporting(variable):
            values = {key: variable.value(key) for key in variable.domain.keys({})}
            expressions = {key: self._translator.expression(value, None) for key, value in values.items()}
            sets = self._components.index_sets(variable)
            self._components.add(variable, pyo.Expression(*sets, initialize=by_index(expressions)))

    def _annotate(self, columns: list[Column]) -> None:
        """Like AMPL, pass the suffix on only if some value is not 0."""
        if any(column.part for column in columns):
            suffix = self._components.pyomo_model.benders = pyo.Suffix(datatype=pyo.Suffix.INT)
            for column in columns:
                suffix[column.variable] = column.part


def _with_constant_moved(lower: float | None, quantity: Any, upper: float | None) -> Bounded:
    body = as_form(quantity)
    low = -math.inf if lower in (None, -math.inf) else lower - body.constant
    high = math.inf if upper in (None, math.inf) else upper - body.constant
    if not low < math.inf or not high > -math.inf:
        raise EvaluationError("a side of the constraint is infinite or not a number, so it cannot hold")
    return tidy(low), Form(body.terms) if body.constant else body, tidy(high)
