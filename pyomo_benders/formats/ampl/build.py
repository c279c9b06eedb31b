"""Build the Pyomo model from the declared entities and their data."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, TypeVar

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, InequalityExpression, LinearExpression, RangedExpression

from pyomo_benders.errors import FormatError
from pyomo_benders.formats.ampl.bounds import Ranges
from pyomo_benders.formats.ampl.columns import Columns
from pyomo_benders.formats.ampl.components import Components, by_index, index_of, reporting
from pyomo_benders.formats.ampl.disjunctions import rows_for
from pyomo_benders.formats.ampl.entities import Entity, Model, Parameter, Row, SetEntity, Variable
from pyomo_benders.formats.ampl.forms import Bounded, Form, as_form
from pyomo_benders.formats.ampl.problems import Selection
from pyomo_benders.formats.ampl.propositions import Proposition, size_of
from pyomo_benders.formats.ampl.scope import Bindings
from pyomo_benders.formats.ampl.size import SizeGuard
from pyomo_benders.formats.ampl.translation import Translator, linear_expression
from pyomo_benders.formats.ampl.values import Key, tidy
from pyomo_benders.internals import member_adder

E = TypeVar("E", bound=Entity)


def build(model: Model, name: str, is_relaxed: bool) -> pyo.ConcreteModel:
    return _Builder(model, name, is_relaxed).build()


class _Builder:
    def __init__(self, model: Model, name: str, is_relaxed: bool) -> None:
        self._model = model
        self._components = components = Components(model, name)
        self._left_out = model.problem.left_out(model.entities.values())
        self._columns = Columns(components, is_relaxed)
        self._size = SizeGuard()
        # The constraints in force, from which missing bounds are derived.
        self._active_rows: list[Bounded] = []
        self._ranges = Ranges(self._active_rows)
        self._translator = Translator(self._ranges, lambda block: components.add_own("piecewise", block))
        self._logic = Translator(self._ranges, lambda block: components.add_own("logic", block))

    def _all(self, entity_class: type[E]) -> list[E]:
        return [entity for entity in self._model.entities.values() if isinstance(entity, entity_class)]

    def build(self) -> pyo.ConcreteModel:
        for entity in self._model.entities.values():
            with reporting(entity):
                entity.validate()
        for _, check in self._model.checks:
            check()
        for set_entity in self._all(SetEntity):
            self._components.add_set(set_entity)
        for variable in self._all(Variable):
            if variable.definition:
                with self._if_possible(variable):
                    self._evaluate_definition(variable)
            elif self._has_keys(variable):
                self._columns.add(variable, self._left_out[variable], self._size)
        self._columns.mark_stages()
        constraints = {}
        for row in self._all(Row):
            if not row.is_objective:
                with self._if_possible(row):
                    constraints[row] = self._evaluate(row)
        self._add_objectives([row for row in self._all(Row) if row.is_objective])
        for row, items in constraints.items():
            (self._add_logical_constraint if row.is_logical else self._add_constraint)(row, items)
        self._columns.close_gaps(self._logic, self._ranges)
        self._columns.add_special_ordered_sets()
        for variable in self._all(Variable):
            if variable.definition:
                with self._if_possible(variable):
                    self._add_defined_variable(variable)
        for parameter in self._all(Parameter):
            self._components.add_parameter(parameter)
        self._columns.annotate(self._translator.added_columns + self._logic.added_columns)
        return self._components.pyomo_model

    @contextlib.contextmanager
    def _if_possible(self, entity: Entity) -> Iterator[None]:
        """What is no part of the problem solved may still lack its data. It is then left out of the model."""
        try:
            yield
        except FormatError as error:
            if self._left_out[entity] != Selection(is_whole=True):
                raise
            self._components.remove(entity)
            entity.place.note(f"{entity.name} is not in force and is left out: {error.message}")

    def _has_keys(self, variable: Variable) -> bool:
        with self._if_possible(variable), reporting(variable):
            variable.domain.keys({})
            return True
        return False

    def _evaluate_definition(self, variable: Variable) -> None:
        """Rows would compute these values as they need them, but nothing would then count their size."""
        with reporting(variable):
            self._size.collect(variable.domain.keys({}), variable.value, lambda value: len(as_form(value).terms))

    def _evaluate(self, row: Row) -> dict[Key, Any]:
        at: list[Key] = []
        bindings: Bindings = {}
        names, dropped = row.domain.names, self._left_out[row]

        def evaluate(key: Key) -> Any:
            at[:] = [key]
            bindings.update(zip(names, key))  # noqa: B905
            return row.derive(key, bindings)

        with reporting(row, at):
            keys = row.domain.keys(bindings)
            if row.is_logical:
                return self._size.collect([key for key in keys if key not in dropped], evaluate, size_of)
            items = self._size.collect(keys, evaluate, lambda bounded: len(bounded[1].terms))
        self._active_rows += (
            [bounded for key, bounded in items.items() if key not in dropped] if dropped else items.values()
        )
        return items

    def _add_logical_constraint(self, row: Row, items: dict[Key, Proposition]) -> None:
        """Each item becomes rows, whose index is its own and a number."""
        at: list[Key] = []
        rows: dict[Any, Any] = {}
        with reporting(row, at):
            for key, proposition in items.items():
                at[:] = [key]
                for number, each in enumerate(rows_for(proposition, self._logic, self._ranges), 1):
                    rows[index_of((*key, number))] = each
        component = pyo.Constraint(pyo.Set(initialize=list(rows), dimen=row.arity + 1))
        self._components.add(row, component)
        for index, each in rows.items():
            component[index] = each

    def _add_constraint(self, row: Row, items: dict[Key, Bounded]) -> None:
        at: list[Key] = []
        dropped = self._left_out[row] or ()
        with reporting(row, at):
            component = pyo.Constraint(*self._components.index_sets(row))
            self._components.add(row, component)
            # The keys are known to be in the index set, and Pyomo's check would take as long as the rest.
            add = member_adder(component) if row.arity else component.__setitem__
            for key, (lower, body, upper) in items.items():
                at[:] = [key]
                has_lower, has_upper = lower > -math.inf, upper < math.inf
                if not has_lower and not has_upper:
                    continue
                expression = linear_expression(body)
                if expression is None:
                    expression = self._translate(body, has_upper - has_lower, key not in dropped)
                if type(expression) in (int, float):
                    # Pyomo would reduce the row to True or False, and refuse that.
                    expression = LinearExpression([expression])
                add(index_of(key), _relation(lower, expression, upper))
                if key in dropped:
                    component[index_of(key)].deactivate()

    def _translate(self, quantity: Form, pressure: int, is_active: bool) -> Any:
        """A row that is not in force must not bring binary variables into the model."""
        is_written_out = is_active or self._translator.stays_continuous(quantity, pressure)
        return self._translator.expression(quantity, pressure if is_written_out else None)

    def _add_objectives(self, rows: list[Row]) -> None:
        """As in AMPL, the one in force is the one chosen, or else the first that is not dropped."""
        in_force = (row for row in rows if self._left_out[row] != Selection(is_whole=True))
        items = ((row, key) for row in in_force for key in row.domain.keys({}) if key not in self._left_out[row])
        active = next(items, None)
        if self._model.problem.objective and self._model.problem.objective[0] in rows:
            row, key, place = self._model.problem.objective
            if row.domain.bind(key) is None:
                raise place.error(row.no_such_item(key))
            active = active if key in self._left_out[row] else (row, key)
        for row in rows:
            if self._model.problem.objective and active and row is not active[0]:
                # Choosing one objective drops the others.
                self._left_out[row] = Selection(is_whole=True)
            with self._if_possible(row):
                self._add_objective(row, active[1] if active and active[0] is row else None)

    def _add_objective(self, row: Row, active: Key | None) -> None:
        at: list[Key] = []

        def evaluate(key: Key) -> Form:
            at[:] = [key]
            return as_form(row.value(key))

        with reporting(row, at):
            component = pyo.Objective(*self._components.index_sets(row))
            self._components.add(row, component)
            pressure = 1 if row.kind == "minimize" else -1
            for key, form in self._size.collect(row.domain.keys({}), evaluate, lambda form: len(form.terms)).items():
                at[:] = [key]
                component[index_of(key)] = self._translate(form, pressure, key == active)
                component[index_of(key)].sense = pyo.minimize if pressure > 0 else pyo.maximize
                if key != active:
                    component[index_of(key)].deactivate()

    def _add_defined_variable(self, variable: Variable) -> None:
        """Rows hold the definition itself. The named expression serves to report its value."""
        with reporting(variable):
            values = {key: variable.value(key) for key in variable.domain.keys({})}
            expressions = {key: self._translator.expression(value, None) for key, value in values.items()}
            sets = self._components.index_sets(variable)
            self._components.add(variable, pyo.Expression(*sets, initialize=by_index(expressions)))


def _relation(lower: float, body: Any, upper: float) -> Any:
    if lower == upper:
        return EqualityExpression((body, tidy(upper)))
    if lower == -math.inf:
        return InequalityExpression((body, tidy(upper)), False)
    if upper == math.inf:
        return InequalityExpression((tidy(lower), body), False)
    return RangedExpression((tidy(lower), body, tidy(upper)), (False, False))
