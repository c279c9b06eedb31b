"""What a name means in an expression."""

import math
import operator
from typing import Any

from pyomo_benders.errors import counted
from pyomo_benders.formats.ampl.entities import (
    COLUMNWISE,
    COLUMNWISE_NAMES,
    Entity,
    Parameter,
    Row,
    SetEntity,
    Variable,
)
from pyomo_benders.formats.ampl.forms import Form, Quantity, Term, total
from pyomo_benders.formats.ampl.linear import Collect
from pyomo_benders.formats.ampl.parser import Node
from pyomo_benders.formats.ampl.scope import (
    FAILURES,
    Bindings,
    Compiled,
    Kind,
    Run,
    Scope,
    Variables,
    located,
)
from pyomo_benders.formats.ampl.sets import Interval
from pyomo_benders.formats.ampl.values import EvaluationError

_TIMERS = [
    f"_{what}_{clock}time"
    for what in ("ampl", "solve", "total_solve")
    for clock in ("", "elapsed_", "user_", "system_")
]
_PREDEFINED = {
    "Infinity": Compiled(lambda bindings: math.inf, Kind.NUMBER),
    # What a script sees before its first `solve`.
    "solve_result": Compiled(lambda bindings: "?", Kind.SYMBOL),
    "solve_result_num": Compiled(lambda bindings: -1, Kind.NUMBER),
    **dict.fromkeys(_TIMERS, Compiled(lambda bindings: 0, Kind.NUMBER)),
    "Reals": Compiled(lambda bindings: Interval(-math.inf, math.inf, integer=False), Kind.SET),
    "Integers": Compiled(lambda bindings: Interval(-math.inf, math.inf, integer=True), Kind.SET),
}


def reference(scope: Scope, tree: Node) -> Compiled:
    name, subscript_tree, suffix = tree.children
    is_bare = subscript_tree is None and suffix is None
    if name in scope.dummies:
        if not is_bare:
            raise scope.error(tree, f"{name} is a dummy index; it takes no subscript or suffix")
        return Compiled(operator.itemgetter(str(name)), Kind.SYMBOL)
    if is_bare and name not in scope.model.entities:
        if name in _PREDEFINED:
            return _PREDEFINED[name]
        if name in COLUMNWISE_NAMES:
            return _columnwise(scope, tree)
    entity = scope.model.find(name, scope.place(tree))
    key = subscripts(scope, tree, entity)
    if isinstance(entity, Variable):
        compiled = Compiled(scope.guard(tree, _variable(scope, tree, entity, key)), Kind.NUMBER)
        is_column = scope.variables is Variables.UNKNOWNS and suffix is None and not entity.definition
        return compiled._replace(collect=_collect_column(scope, tree, entity, key)) if is_column else compiled
    if isinstance(entity, Row) and suffix == "dual" and scope.variables is Variables.CURRENT_VALUES:
        return Compiled(lambda bindings: 0, Kind.NUMBER)
    if suffix:
        raise scope.error(suffix, f"{name}.{suffix} is not available before solving")

    def run(bindings: Bindings) -> Any:
        try:
            return entity.value(key(bindings))
        except FAILURES as failure:
            raise located(failure, scope.place(tree)) from None

    if isinstance(entity, SetEntity):
        return Compiled(run, Kind.SET, entity.dimension)
    if isinstance(entity, Parameter):
        return Compiled(_parameter(entity, key, run), Kind.SYMBOL if entity.symbolic else Kind.NUMBER)
    if isinstance(entity, Row) and entity.is_objective and scope.variables is Variables.UNKNOWNS:
        return Compiled(run, Kind.NUMBER)
    raise scope.error(tree, f"{name} is a constraint or an objective; it has no value here")


def _parameter(parameter: Parameter, key: Run, compute: Run) -> Run:
    """The most frequent operation of all, so a value that is known takes no further call."""
    given, computed = parameter.given.get, parameter.computed.get

    def run(bindings: Bindings) -> Any:
        item = key(bindings)
        value = given(item)
        if value is None:
            value = computed(item)
        return compute(bindings) if value is None else value

    return run


def _collect_column(scope: Scope, tree: Node, variable: Variable, key: Run) -> Collect:
    columns = variable.columns.get

    def collect(bindings: Bindings, factor: float, terms: dict[Term, float]) -> float:
        column = columns(key(bindings))
        if column is None:
            raise scope.error(tree, variable.no_such_item(key(bindings)))
        terms[column] = terms.get(column, 0) + factor
        return 0

    return collect


def option_value(scope: Scope, tree: Node) -> Compiled:
    """`$name`. The environment of this process is not consulted."""
    name = str(tree.children[0])

    def run(bindings: Bindings) -> str:
        if name not in scope.model.problem.options:
            raise scope.error(tree, f"the option {name} has no value; set it with 'option {name} ...;' before this")
        return scope.model.problem.options[name]

    return Compiled(run, Kind.SYMBOL)


def subscripts(scope: Scope, tree: Node, entity: Entity) -> Run:
    """The key that a reference gives in brackets."""
    trees = tree.children[1].children if tree.children[1] else []
    if len(trees) != entity.arity:
        raise scope.error(tree, f"{entity.name} takes {counted(entity.arity, 'subscript')}, not {len(trees)}")
    names = [str(each.children[0]) if each.data == "reference" else "" for each in trees]
    runs = [scope.data.scalar(each) for each in trees]
    if len(names) > 1 and all(name in scope.dummies for name in names):
        return operator.itemgetter(*names)
    if len(runs) == 1:
        (only,) = runs
        return lambda bindings: (only(bindings),)
    if not runs:
        return lambda bindings: ()
    return lambda bindings: tuple([run(bindings) for run in runs])


def _columnwise(scope: Scope, tree: Node) -> Compiled:
    name = tree.children[0]

    def run(bindings: Bindings) -> Quantity:
        if COLUMNWISE not in bindings or scope.variables is not Variables.UNKNOWNS:
            raise scope.error(tree, f"{name} belongs in the body of a node, a constraint or an objective")
        return total(bindings[COLUMNWISE]) * COLUMNWISE_NAMES[name]

    return Compiled(run, Kind.NUMBER)


def _variable(scope: Scope, tree: Node, variable: Variable, key: Run) -> Run:
    suffix = tree.children[2]
    if suffix in ("lb", "lb0", "ub", "ub0"):
        return lambda bindings: variable.bounds(variable.bind(key(bindings)))[suffix.startswith("ub")]
    if scope.variables is Variables.REFUSED:
        raise scope.error(
            tree,
            f"{variable.name} is a variable, and only data can stand here; "
            "model a choice or a rounding with integer variables",
        )
    if suffix in scope.model.suffixes and scope.variables is Variables.CURRENT_VALUES:
        return lambda b: variable.suffix(suffix, key(b), variable.bind(key(b)))
    if suffix not in (None, "val"):
        raise scope.error(suffix, f"{variable.name}.{suffix} is not available before solving")
    if scope.variables is Variables.CURRENT_VALUES:
        return lambda bindings: variable.current(key(bindings))

    def unknown(bindings: Bindings) -> Quantity:
        item = key(bindings)
        if variable.definition:
            return variable.value(item)
        column = variable.columns.get(item)
        if column is None:
            raise EvaluationError(variable.no_such_item(item))
        return Form({column: 1})

    return unknown
