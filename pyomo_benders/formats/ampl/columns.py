"""Make the Pyomo variables, with their bounds, domains, values and suffixes."""

import math
from collections import defaultdict
from typing import Any

import pyomo.environ as pyo

from pyomo_benders.formats.ampl.bounds import Ranges, Span
from pyomo_benders.formats.ampl.components import Components, index_of, reporting
from pyomo_benders.formats.ampl.disjunctions import confine, pieces_of
from pyomo_benders.formats.ampl.entities import Variable
from pyomo_benders.formats.ampl.forms import Column, Form
from pyomo_benders.formats.ampl.problems import Selection
from pyomo_benders.formats.ampl.scope import Bindings
from pyomo_benders.formats.ampl.size import SizeGuard
from pyomo_benders.formats.ampl.translation import Translator
from pyomo_benders.formats.ampl.values import EvaluationError, Key, show, tidy
from pyomo_benders.internals import stored_members


class Columns:
    def __init__(self, components: Components, is_relaxed: bool) -> None:
        self._components = components
        self._is_relaxed = is_relaxed
        self._variables: list[Variable] = []
        self._with_gaps: list[tuple[Variable, Key, list[Span]]] = []
        # For each value of the suffix sosno, the members with their suffix ref.
        self._ordered_sets: dict[float, list[tuple[float, Variable, Column]]] = defaultdict(list)
        # Those of the second stage or a later one. They count only if the suffix benders marks nothing.
        self._recourse: list[Column] = []

    def add(self, variable: Variable, fixed: Selection, size: SizeGuard) -> None:
        at: list[Key] = []
        bindings: Bindings = {}

        def add_column(key: Key) -> int:
            at[:] = [key]
            bindings.update(zip(variable.domain.names, key, strict=True))
            variable.columns[key] = Column(component[index_of(key)])
            self._describe(variable, key, bindings, key in fixed)
            return _add_entries(variable, key, bindings)

        with reporting(variable, at):
            keys = variable.domain.keys(bindings)
            common = self._common_description(variable) if keys and not fixed else None
            component = pyo.Var(*self._components.index_sets(variable), **common or {})
            self._components.add(variable, component)
            if common is None:
                size.collect(keys, add_column, int)
            else:
                # Pyomo made them in the order of the keys.
                variable.columns.update(zip(keys, map(Column, stored_members(component).values()), strict=True))
        self._variables.append(variable)

    def _common_description(self, variable: Variable) -> dict[str, Any] | None:
        """The arguments of `Var` for an indexed variable whose items are all alike, as those of most are."""
        details = variable.allowed, variable.default, variable.given, variable.entries
        if any(details) or variable.declared_suffixes or variable.assigned_suffixes:
            return None
        if not variable.arity or not variable.has_common_bounds:
            return None
        lower, upper = variable.bounds({})
        if not lower < math.inf or not upper > -math.inf:
            return None
        is_integer = variable.integer and not self._is_relaxed
        return {
            "domain": pyo.Reals if not is_integer else pyo.Binary if variable.binary else pyo.Integers,
            "bounds": (lower if lower > -math.inf else None, upper if upper < math.inf else None),
        }

    def _describe(self, variable: Variable, key: Key, bindings: Bindings, is_fixed: bool) -> None:
        """Give one variable its bounds, domain and value."""
        data = variable.columns[key].variable
        lower, upper = variable.bounds(bindings)
        is_integer = variable.integer
        is_relaxed = self._is_relaxed or variable.suffix("relax", key, bindings)
        if variable.allowed:
            pieces, only_integers = pieces_of(variable.allowed(bindings))
            lower, upper, is_integer = max(lower, pieces[0][0]), min(upper, pieces[-1][1]), is_integer or only_integers
            if len(pieces) > 1 and not is_fixed and not is_relaxed:
                self._with_gaps.append((variable, key, pieces))
        if not lower < math.inf or not upper > -math.inf:
            raise EvaluationError(f"the bounds are {show(lower)} and {show(upper)}")
        if is_integer and not is_relaxed:
            data.domain = pyo.Binary if variable.binary else pyo.Integers
        if lower > -math.inf:
            data.lower = lower
        if upper < math.inf:
            data.upper = upper
        if variable.default or key in variable.given or is_fixed:
            value = variable.current(key)
            if not math.isfinite(value):
                raise EvaluationError(f"the value is {show(value)}; expected a finite number")
            data.set_value(value, skip_validation=True)
            data.fixed = is_fixed
        if variable.declared_suffixes or variable.assigned_suffixes:
            self._read_suffixes(variable, key, bindings)

    def _read_suffixes(self, variable: Variable, key: Key, bindings: Bindings) -> None:
        column = variable.columns[key]
        part, stage = (tidy(variable.suffix(name, key, bindings)) for name in ("benders", "stage"))
        if not isinstance(part, int) or part < 0:
            raise EvaluationError(f"the suffix benders is {show(part)}; expected 0 for the master, or 1, 2, ...")
        if not isinstance(stage, int) or stage < 0:
            raise EvaluationError(f"the suffix stage is {show(stage)}; expected 1 for the first stage, or 2, 3, ...")
        column.part = part
        if stage > 1:
            self._recourse.append(column)
        if number := tidy(variable.suffix("sosno", key, bindings)):
            self._ordered_sets[number].append((variable.suffix("ref", key, bindings), variable, column))

    def mark_stages(self) -> None:
        """The later stages form one subproblem, which the solver splits into its independent scenarios."""
        if self._recourse and not any(column.part for each in self._variables for column in each.columns.values()):
            for column in self._recourse:
                column.part = 1

    def close_gaps(self, translator: Translator, ranges: Ranges) -> None:
        """Keep each variable out of the gaps in its domain. This needs the rows, which may imply its bounds."""
        for variable, key, pieces in self._with_gaps:
            with reporting(variable, [key]):
                confine(variable.columns[key], pieces, translator, ranges)

    def add_special_ordered_sets(self) -> None:
        """A positive sosno makes a set of type 1, and a negative one a set of type 2, in the order of ref."""
        for level in (1, 2):
            numbers = [number for number in self._ordered_sets if (number < 0) == (level == 2)]
            if not numbers:
                continue
            index = pyo.Set(initialize=numbers)
            index.construct()
            component = pyo.SOSConstraint(index, rule=_no_members, sos=level)
            self._components.add_own(f"sos{level}", component)
            for number in numbers:
                members = sorted(self._ordered_sets[number], key=lambda member: member[0])
                if level == 2 and len({weight for weight, _, _ in members}) < len(members):
                    raise members[0][1].place.error(
                        f"the members of the special ordered set {show(number)} have no order; "
                        "give each a different value of the suffix ref"
                    )
                component.add(number, [column.variable for _, _, column in members])

    def annotate(self, added: list[Column]) -> None:
        """Like AMPL, pass the suffix on only if some value is not 0."""
        columns = [column for variable in self._variables for column in variable.columns.values()] + added
        if any(column.part for column in columns):
            suffix = self._components.pyomo_model.benders = pyo.Suffix(datatype=pyo.Suffix.INT)
            for column in columns:
                suffix[column.variable] = column.part


def _no_members(block: object, number: float) -> object:
    return pyo.SOSConstraint.Skip


def _add_entries(variable: Variable, key: Key, bindings: Bindings) -> int:
    """Put the variable into the rows that its declaration names, and return how many they are."""
    count = 0
    for entry in variable.entries:
        for _ in entry.loop.each(bindings):
            row_key = entry.subscripts(bindings)
            if entry.row.domain.bind(row_key) is None:
                raise entry.place.error(entry.row.no_such_item(row_key))
            addition = Form({variable.columns[key]: entry.sign}) * entry.coefficient(bindings)
            entry.row.additions.setdefault(row_key, []).append(addition)
            count += 1
    return count
