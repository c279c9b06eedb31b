"""What it is worth to know the scenario in advance, and to plan for all scenarios rather than for their mean."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var, quicksum
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.clock import Status
from pyomo_benders.errors import ModelError, SolverError
from pyomo_benders.methods.decisions import Decision, Staged, for_many_solves, staged
from pyomo_benders.modeling.foresight import CLOSE_GAP, FIRST_STAGE, Owners, own_optima
from pyomo_benders.modeling.scenarios import Scenario, marked_scenarios, number_in, scenario_blocks
from pyomo_benders.plugin.compile import Compiled, compile_model
from pyomo_benders.plugin.options import BendersConfig
from pyomo_benders.plugin.run import solve_model
from pyomo_benders.problem.partition import Names, partition
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.search.settings import Outcome


@dataclass(frozen=True)
class StochasticValue:
    """Expected objectives, in the model's own sense. It prints as a summary.

    `wait_and_see` is the objective if each scenario were known in advance. `mean_optimum` is what planning for
    the mean scenario promises, and `mean_result` is what that plan, `mean_decision`, gives over all scenarios.
    """

    optimum: float
    wait_and_see: float
    mean_optimum: float
    mean_result: float
    evpi: float
    vss: float
    decision: Decision = field(repr=False)
    mean_decision: Decision = field(repr=False)

    def __str__(self) -> str:
        names = ("optimum", "wait_and_see", "mean_optimum", "mean_result", "evpi", "vss")
        return "\n".join(f"{name:14}{getattr(self, name):.10g}" for name in names)


def stochastic_value(model: Any, mean: Any = None, **options: Any) -> StochasticValue:
    """The expected value of perfect information, `evpi`, and the value of the stochastic solution, `vss`.

    The objective is a first-stage term plus the expectation of the scenarios. The mean scenario has the mean of
    each coefficient and bound, unless `mean` gives a model of it. `options` are the solver's. No model is changed.
    """
    options = CLOSE_GAP | options
    config, compiled = for_many_solves(options), compile_model(model)
    if not (blocks := scenario_blocks(model)):
        raise ModelError(f"Model {model.name} has no scenarios. Mark them with benders.scenarios(blocks, cost=...).")
    scenarios = [scenario for _, scenario in marked_scenarios(blocks)]
    weights = np.array([number_in(scenario.probability) for scenario in scenarios])
    whole, owners = staged(model), Owners(blocks)
    first_stage = _first_stage(compiled, scenarios, owners)

    outcome = _proved(whole.solve(config), f"Model {model.name}")
    assert outcome.objective is not None and outcome.values is not None
    if mean is None:
        mean_optimum, planned = _solve_averaged(compiled, blocks, owners, weights, config)
    else:
        mean_optimum, planned = _solve_given(mean, config)
    mean_decision = _completed(planned, whole)
    mean_cost = whole.cost_of(mean_decision, config)

    likely = np.flatnonzero(weights).tolist()
    totals = {k: whole.sign * (first_stage / weights.sum() + scenarios[k].outcome) for k in likely}
    foreseen = math.fsum(weights[likely] * own_optima(blocks, totals, options))
    return StochasticValue(
        optimum=whole.sign * outcome.objective,
        wait_and_see=whole.sign * foreseen,
        mean_optimum=mean_optimum,
        mean_result=whole.sign * mean_cost,
        evpi=max(0.0, outcome.objective - foreseen),
        vss=max(0.0, mean_cost - outcome.objective),
        decision=whole.decision(outcome.values),
        mean_decision=mean_decision,
    )


def _first_stage(compiled: Compiled, scenarios: list[Scenario], owners: Owners) -> Any:
    """The objective less the expectation, which must leave no scenario's variable."""
    expected = quicksum(scenario.probability * scenario.outcome for scenario in scenarios)
    rest = generate_standard_repn(compiled.objective.expr - expected, quadratic=False)
    sizes = dict(zip(map(id, compiled.variables), np.abs(compiled.program.cost).tolist(), strict=True))
    terms = [rest.constant]
    for coefficient, variable in zip(rest.linear_coefs, rest.linear_vars, strict=True):
        if owners.of_variable(variable) == FIRST_STAGE:
            terms.append(coefficient * variable)
        elif abs(coefficient) > tolerances.NOISE * sizes.get(id(variable), 0.0):
            raise ModelError(
                f"Objective {compiled.objective.name} is not a first-stage term plus benders.expectation() of the "
                f"scenarios: see {variable.name}. These values are defined for the expectation only."
            )
    return quicksum(terms)


def _proved(outcome: Outcome, what: str) -> Outcome:
    if outcome.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        raise ModelError(f"{what} is {outcome.status.value}, so there is no optimum to compare. Check its data.")
    if outcome.status is not Status.OPTIMAL:
        raise SolverError(f"{what} was not solved ({outcome.status.value}). Raise the limit, or rel_gap.")
    return outcome


def _solve_given(mean: Any, config: BendersConfig) -> tuple[float, Decision]:
    solved = solve_model(mean, config, duals=False)
    outcome = _proved(solved.outcome, "The mean model")
    assert outcome.objective is not None
    return outcome.objective, {variable.name: value for variable, value in solved.values()}


def _completed(planned: Decision, whole: Staged) -> Decision:
    for name in whole.names:
        if name not in planned:
            raise ModelError(
                f"The mean model does not use the first-stage variable {name}. Build it as the model is built, "
                "on one average scenario."
            )
    return whole.decision(whole.point(planned))


def _solve_averaged(
    compiled: Compiled, blocks: list[Any], owners: Owners, weights: Array, config: BendersConfig
) -> tuple[float, Decision]:
    program, shares = compiled.program, np.append(weights / weights.sum(), 1.0)  # the last is the first stage's
    column_owner = np.array([owners.of_variable(variable) for variable in compiled.variables], int)
    row_owner = np.array([owners.of_constraint(constraint) for constraint in compiled.constraints], int)
    columns = _merging(compiled.variables, column_owner, blocks, Var)
    rows = _merging(compiled.constraints, row_owner, blocks, Constraint)
    integer = columns @ program.integer.astype(float) > 0

    def mean(merging: sparse.csr_array, share: Array, values: Array) -> Array:
        return (merging @ (share * np.where(share > 0, values, 0.0))) / np.maximum(merging @ share, 1e-300)

    lower, upper = (mean(columns, shares[column_owner], side) for side in (program.lower, program.upper))
    averaged = Program(
        columns @ program.cost,
        sparse.csr_array(rows @ sparse.diags_array(shares[row_owner]) @ program.matrix @ columns.T),
        mean(rows, shares[row_owner], program.row_lower),
        mean(rows, shares[row_owner], program.row_upper),
        lower,
        upper,
        integer,
        program.offset,
    ).with_whole_bounds()
    for side in (program.row_lower, program.row_upper):
        absent = rows @ np.isinf(side).astype(float)
        for row in rows.indices[rows.indptr[:-1]][(absent > 0) & (absent < np.diff(rows.indptr))][:1]:
            raise _unlike(compiled.constraints[row])
    first = columns.indices[columns.indptr[:-1]]
    names = [compiled.variables[j].name for j in first]
    split = partition(averaged, None, Names(str, names.__getitem__))
    problem = Staged(split.problem, compiled.maximize, [])
    outcome = _proved(problem.solve(config), "The model of the mean scenario")
    assert outcome.objective is not None and outcome.values is not None
    planned = dict(zip([names[j] for j in split.columns], outcome.values.tolist(), strict=True))
    return problem.sign * outcome.objective, planned


def _merging(items: list[Any], owner: Array, blocks: list[Any], kind: type) -> sparse.csr_array:
    """A line for each item of the first stage, and one for all that go by one name within the scenarios' blocks."""
    local, declared = dict[int, Any](), defaultdict[Any, set[int]](set)
    for k, block in enumerate(blocks):
        for component in block.component_objects(kind, active=True):
            name = component.getname(fully_qualified=True, relative_to=block)
            for index, item in component.items():
                if not (item.fixed if kind is Var else not item.active):
                    local.setdefault(id(item), (name, index))
                    declared[name, index].add(k)
    lines: dict[Any, int] = {}
    line = []
    for item, k in zip(items, owner.tolist(), strict=True):
        key = id(item) if k == FIRST_STAGE else local.get(id(item))
        if key is None or (k != FIRST_STAGE and len(declared[key]) < len(blocks)):
            raise _unlike(item)
        line.append(lines.setdefault(key, len(lines)))
    entries = (np.ones(len(items)), (np.array(line, int), np.arange(len(items))))
    return sparse.csr_array(entries, shape=(len(lines), len(items)))


def _unlike(item: Any) -> ModelError:
    return ModelError(
        f"The scenarios cannot be averaged, since {item.name} does not have its like in every scenario's block. "
        "Pass mean=, the model built on one average scenario."
    )
