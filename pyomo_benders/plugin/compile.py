"""Read a Pyomo model, once, into sparse arrays. The model is not changed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from operator import attrgetter
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Constraint, Objective, SOSConstraint, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.var import ScalarVar, VarData
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.clock import Clock
from pyomo_benders.errors import ModelError
from pyomo_benders.internals import VARIABLE_DECLARATION, stored_members
from pyomo_benders.modeling.blocks import active_components, numbered, numbered_keys
from pyomo_benders.modeling.external import External, externals_in, variables_of
from pyomo_benders.modeling.marks import Marks, is_shared
from pyomo_benders.muting import muted
from pyomo_benders.plugin.convex.model import Convex, read_convex
from pyomo_benders.plugin.deadline import watching
from pyomo_benders.plugin.joined import binding_ties, repeated_rows
from pyomo_benders.plugin.ordered_sets import other_members, with_ordered_sets
from pyomo_benders.plugin.rows import RowReader, not_a_number
from pyomo_benders.problem.partition import MASTER, stages
from pyomo_benders.problem.program import Array, Program

# Solvers read a bound of this size as none.
_INFINITE = 1e20
_REMEDIES = {
    "Disjunct": "Apply TransformationFactory('gdp.bigm') or 'gdp.hull' first.",
    "Disjunction": "Apply TransformationFactory('gdp.bigm') or 'gdp.hull' first.",
    "LogicalConstraint": "Apply TransformationFactory('core.logical_to_linear') first.",
    "SOSConstraint": (
        "SolverFactory('benders').solve takes it. For this method, write it with binary variables; for a Piecewise, "
        "choose pw_repn='CC' or 'INC'."
    ),
    "Arc": "Apply TransformationFactory('network.expand_arcs') first.",
}


@dataclass(frozen=True)
class Compiled:
    """`program` minimizes: its cost is the objective's negative if `maximize`. Fixed variables are constants.

    If `convex` is set, it is the model, and `program` holds no more than the linear part of each row.
    Joined scenario models have constraints that need no row: `repeats` of others, and `idle_ties` to unused copies.
    Special ordered sets end `variables` with the members of the Var `switches`, and `constraints` with AddedRows.
    """

    program: Program
    variables: list[Any]
    constraints: list[Any]
    objective: Any
    maximize: bool
    convex: Convex | None = None
    repeats: Sequence[Any] = ()
    idle_ties: Sequence[Any] = ()
    switches: Any = ()
    externals: Sequence[External] = ()

    @property
    def own_variables(self) -> list[Any]:
        """Those of the model."""
        return self.variables[: len(self.variables) - len(self.switches)]


def compile_model(
    model: Any,
    needs_objective: bool = True,
    first: Sequence[Any] = (),
    convex: bool = False,
    assume_convex: bool = False,
    clock: Clock | None = None,
    reformulate: bool = False,
    external: bool = False,
    reader: RowReader | None = None,
) -> Compiled:
    """The variables in `first` become the first columns, whether the model uses them or not.

    Nonlinear terms are refused, unless the caller can deal with `convex` ones. With `reformulate`, rows need not
    match constraints one for one: special ordered sets add some, and joined scenarios lose their repeated ones.
    Without it, such sets are refused. Once the `clock` has run out, a large model raises Stop. External subproblems
    are refused too, unless the caller deals with `external` ones. A `reader` that has read the model before
    knows the rows that have not changed.
    """
    if not isinstance(model, BlockData):
        raise TypeError(f"The model must be a ConcreteModel or a Block of pyomo.environ, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model {model.name} is abstract. Solve the result of its create_instance().")
    objectives, constraints, ties, sets = _active_rows(model, reformulate)
    if externals := externals_in(model):
        if not external:
            raise ModelError(f"The model has {externals[0].name}. Only SolverFactory('benders') takes those.")
        first = [*first, *variables_of(externals)]
    objective = _objective(model, objectives, needs_objective)
    maximize = objective is not None and not objective.is_minimizing()
    with PauseGC(), muted("pyomo"), watching(clock):
        components, repeats, reader = [objective, *constraints], [], reader or RowReader()
        matrix, sides, variables, curved = reader.read(components, first, convex)
        if binding := binding_ties(ties, variables):
            components += binding
            matrix, sides, variables, curved = reader.read(components, first, convex)
        repeated = repeated_rows(components, matrix, sides, variables, [own.row + 1 for own in curved])
        if reformulate and repeated.any():
            repeats, components = list(compress(components, repeated)), list(compress(components, ~repeated))
            matrix, sides = matrix[~repeated], sides[~repeated]
            before = np.cumsum(repeated).tolist()
            curved = [replace(own, row=own.row - before[own.row + 1]) for own in curved]
        matrix, sides, variables = _without_fixed(components, matrix, sides, variables)
        variables += other_members(sets, variables)
        matrix.resize(len(components), len(variables))
        lower, upper, integer = _read_bounds(variables)
    cost = matrix[[0]].toarray()[0] * (-1 if maximize else 1)
    offset = -sides[0, 0] * (-1 if maximize else 1)
    if not math.isfinite(offset):
        raise not_a_number(objective, "its constant")
    sides = _tidied(sides)
    program = Program(cost + 0.0, matrix[1:], sides[1:, 0], sides[1:, 1], lower, upper, integer, float(offset))
    program, terms = program.with_whole_bounds(), None
    constraints = components[1:]
    switches: Any = ()
    if sets:
        program, switches, added = with_ordered_sets(program, variables, sets, [own.row for own in curved])
        variables, constraints, integer = [*variables, *switches.values()], constraints + added, program.integer
    if curved:
        master = stages(Marks(model).of(variables, integer), integer) == MASTER
        with PauseGC(), muted("pyomo"), watching(clock):
            terms = read_convex(program, variables, master | integer, curved, maximize, assume_convex)
    kept = set(binding)
    idle = [tie for tie in ties if tie not in kept]
    return Compiled(program, variables, constraints, objective, maximize, terms, repeats, idle, switches, externals)


def without_rows(model: Any) -> Compiled:
    """What is known of a model whose compiling was stopped: its objective and its sense."""
    objective = next(model.component_data_objects(Objective, active=True), None)
    none = np.zeros(0)
    program = Program(none, sparse.csr_array((0, 0)), none, none, none, none, np.zeros(0, bool))
    return Compiled(program, [], [], objective, objective is not None and not objective.is_minimizing())


def _active_rows(model: Any, sos: bool) -> tuple[list[Any], list[Any], list[Any], list[Any]]:
    """The objectives, the constraints, the ties of joined scenarios, and with `sos` the special ordered sets.

    Anything else that restricts the model is refused, never ignored.
    """
    rows: dict[Any, list[Any]] = {Objective: [], Constraint: []} | ({SOSConstraint: []} if sos else {})
    ties: list[Any] = []
    referred = False
    for component in active_components(model):
        kind = component.ctype
        if kind in rows:
            data = stored_members(component)  # looked up directly, it is faster, and in the same order
            if type(data) is not dict:
                members, referred = component.values(), True
            else:
                members = data.values() if len(data) < 2 else map(data.__getitem__, component.keys())
                referred = referred or component.is_reference()
            (ties if is_shared(component) else rows[kind]).extend(filter(attrgetter("active"), members))
        elif kind is not Suffix and issubclass(kind, ActiveComponent):
            for member in component.values():
                if member.active:
                    remedy = _REMEDIES.get(kind.__name__, "Transform it into linear constraints, or deactivate it.")
                    raise ModelError(f"{kind.__name__} {member.name} is not supported. {remedy}")
    if referred:  # a Reference lists another component's members again
        rows = {kind: list(map(own.__getitem__, numbered(own)[0].tolist())) for kind, own in rows.items()}
    return rows[Objective], rows[Constraint], ties, rows.get(SOSConstraint, [])


def _objective(model: Any, objectives: list[Any], needed: bool) -> Any:
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives[:5])
        raise ModelError(f"The model has {len(objectives)} active objectives ({names}). Deactivate all but one.")
    if not objectives and needed:
        raise ModelError(
            f"Model {model.name} has no active objective. Add one; Objective(expr=0) asks for any feasible point."
        )
    return objectives[0] if objectives else None


def _without_fixed(
    components: list[Any], matrix: sparse.csr_array, sides: Array, variables: list[Any]
) -> tuple[sparse.csr_array, Array, list[Any]]:
    """Move the fixed variables into the rows' sides."""
    matrix.eliminate_zeros()
    fixed = np.fromiter(map(attrgetter("fixed"), variables), bool, len(variables))
    if fixed.any():
        shift = matrix[:, fixed] @ np.array([_fixed_value(own) for own in variables if own.fixed], float)
        matrix, sides, variables = matrix[:, ~fixed], sides - shift[:, None], list(compress(variables, ~fixed))
    for row in np.flatnonzero(np.isnan(sides).any(axis=1))[:1]:
        raise not_a_number(components[row], "its constant")
    return matrix, sides, variables


def _fixed_value(variable: Any) -> float:
    if variable.value is None or not math.isfinite(variable.value):
        raise ModelError(f"Variable {variable.name} is fixed at {variable.value}. Fix it at a number, or unfix it.")
    return variable.value


def _read_bounds(variables: list[Any]) -> tuple[Array, Array, Array]:
    """Variables with the very same domain and bounds are read once."""
    if not set(map(type, variables)) <= {VarData, ScalarVar}:
        return _read_each(variables)
    kind = np.zeros(len(variables), np.int64)
    for field in VARIABLE_DECLARATION:
        first, own = numbered(list(map(field, variables)))
        first, kind = numbered_keys(kind * len(first) + own)
    lower, upper, integer = _read_each([variables[j] for j in first.tolist()])
    return lower[kind], upper[kind], integer[kind]


def _read_each(variables: list[Any]) -> tuple[Array, Array, Array]:
    bounds, integer, domains = [], [], dict[int, bool]()
    for variable in variables:
        domain = variable.domain
        if id(domain) not in domains:
            if not variable.is_continuous() and not variable.is_integer():
                raise ModelError(
                    f"Variable {variable.name} has the domain {domain.name}, which is no range of reals or "
                    "integers. Choose among its values with binary variables."
                )
            domains[id(domain)] = variable.is_integer()
        integer.append(domains[id(domain)])
        try:
            lower, upper = variable.bounds
        except (ValueError, TypeError) as error:
            raise ModelError(f"The bounds of {variable.name} cannot be evaluated: {error}. Check its data.") from error
        bounds.append((-math.inf if lower is None else lower, math.inf if upper is None else upper))
    sides, whole = np.array(bounds, float).reshape(-1, 2), np.array(integer, bool)
    for j in np.flatnonzero(np.isnan(sides).any(axis=1))[:1]:
        raise not_a_number(variables[j], "a bound")
    lower, upper = _tidied(sides).T
    return lower, upper, whole


def _tidied(sides: Array) -> Array:
    """Pairs of lower and upper sides, with huge ones infinite, and those that cross by rounding error made equal."""
    sides = np.where(np.abs(sides) >= _INFINITE, np.copysign(np.inf, sides), sides)
    hair = (sides[:, 0] > sides[:, 1]) & np.isclose(
        sides[:, 0], sides[:, 1], rtol=tolerances.NOISE, atol=tolerances.TIGHTEST
    )
    sides[hair, 0] = sides[hair, 1]
    return sides
