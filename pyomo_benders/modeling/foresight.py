"""What belongs to each scenario, and each scenario's optimum if it were known in advance."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from pyomo.core import Block, ConcreteModel, Constraint, Objective, Reference, Suffix, Var
from pyomo.core.base.component import ActiveComponent

from pyomo_benders.compatibility import SolverFactory, TerminationCondition
from pyomo_benders.errors import DecompositionError, ModelError, SolverError
from pyomo_benders.internals import in_matrix_form
from pyomo_benders.modeling.expressions import variables_in
from pyomo_benders.modeling.external import externals_in

# The owner of what belongs to no scenario.
FIRST_STAGE = -1
# For optima that are subtracted from figures of their own size, which would magnify the usual gap.
CLOSE_GAP = {"rel_gap": 1e-7}


class Owners:
    """The position, among `blocks`, of the scenario that each variable and constraint belongs to."""

    def __init__(self, blocks: list[Any]) -> None:
        self._blocks = blocks
        self._within = {id(inner): k for k, block in enumerate(blocks) for inner in block.block_data_objects()}
        self._borrowed: dict[int, int] = {}
        for k, block in enumerate(blocks):
            for reference in filter(Var.is_reference, block.component_objects(Var)):
                for variable in reference.values():
                    if self._borrowed.setdefault(id(variable), k) != k:
                        self._borrowed[id(variable)] = FIRST_STAGE

    def of_variable(self, variable: Any) -> int:
        return self._within.get(id(variable.parent_block()), self._borrowed.get(id(variable), FIRST_STAGE))

    def of_constraint(self, constraint: Any) -> int:
        """That of its variables; if they are all of the first stage, that of the block that it is in."""
        written = constraint.body if in_matrix_form(constraint) else constraint.expr
        variables = variables_in(written, include_fixed=False)
        owners = sorted({self.of_variable(variable) for variable in variables} - {FIRST_STAGE})
        if len(owners) > 1:
            raise DecompositionError(
                f"Constraint {constraint.name} ties the scenarios {self._blocks[owners[0]].name} and "
                f"{self._blocks[owners[1]].name}, so neither has an optimum of its own. Scenarios may share only "
                "first-stage variables."
            )
        return owners[0] if owners else self._within.get(id(constraint.parent_block()), FIRST_STAGE)


def own_optima(blocks: list[Any], costs: Mapping[int, Any], options: Mapping[str, Any]) -> list[float]:
    """The least of each `costs[k]`, under the constraints of the first stage and of `blocks[k]`.

    Each is solved in a model of references, so the user's model keeps its values and its active components.
    """
    solver = SolverFactory("benders", **{**CLOSE_GAP, **options})
    owners, model = Owners(blocks), blocks[0].model()
    constraints = defaultdict(list)
    for constraint in _constraints(model):
        constraints[owners.of_constraint(constraint)].append(constraint)
    optima = []
    for k, cost in costs.items():
        alone = ConcreteModel()
        if rows := constraints[FIRST_STAGE] + constraints[k]:
            alone.rows = Reference(rows)
        alone.cost = Objective(expr=cost)
        results = solver.solve(alone, load_solutions=False, raise_exception_on_nonoptimal_result=False)
        _require_optimum(blocks[k], results.termination_condition)
        optima.append(results.incumbent_objective)
    return optima


def _constraints(model: Any) -> list[Any]:
    """All that restricts the model: an own optimum that left anything out would be too good."""
    for external in externals_in(model):
        raise ModelError(
            f"The scenarios' own optima cannot be found with {external.name}. Write it as constraints, or compute "
            "those optima yourself."
        )
    for kind in model.collect_ctypes(active=True) - {Block, Constraint, Objective, Suffix}:
        if issubclass(kind, ActiveComponent):
            for other in model.component_data_objects(kind, active=True):
                raise ModelError(
                    f"{kind.__name__} {other.name} is not supported. Transform it into constraints before this call."
                )
    for component in model.component_objects(Constraint, active=True):
        if not component.is_constructed():
            raise ModelError(
                f"Constraint {component.name} is not constructed yet, and each scenario's own optimum depends on "
                "it. In an AbstractModel, declare the objective last."
            )
    return list(model.component_data_objects(Constraint, active=True))


def _require_optimum(block: Any, condition: TerminationCondition) -> None:
    if condition is TerminationCondition.provenInfeasible:
        raise ModelError(f"Scenario {block.name} is infeasible whatever the first stage does. Check its data.")
    if condition is TerminationCondition.unbounded:
        raise ModelError(
            f"Scenario {block.name} is unbounded when it is known in advance, so it has no optimum of its own. "
            "Bound the first stage, and add all constraints before this call."
        )
    if condition is TerminationCondition.interrupted:
        raise KeyboardInterrupt
    if condition is not TerminationCondition.convergenceCriteriaSatisfied:
        raise SolverError(
            f"The own optimum of scenario {block.name} was not proved ({condition.name}). Raise the limit, or rel_gap."
        )
