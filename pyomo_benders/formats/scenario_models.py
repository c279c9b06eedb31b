"""Join one Pyomo model for each scenario, as mpi-sppy and PySP have them, into one annotated model."""

from __future__ import annotations

import logging
import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.common.numeric_types import native_types
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import NPV_MaxExpression, NPV_MinExpression

from pyomo_benders.errors import ModelError
from pyomo_benders.formats.substitution import substitute
from pyomo_benders.internals import domain_and_bounds
from pyomo_benders.modeling.marks import mark_shared, master, subproblem
from pyomo_benders.modeling.nodes import mark_nodes
from pyomo_benders.modeling.probabilities import is_one
from pyomo_benders.modeling.scenarios import expectation, number_in, scenarios

log = logging.getLogger("pyomo_benders")

# A node of the tree, and the variables decided there, under keys that are the same in each scenario.
Node = tuple[Hashable, dict[Hashable, Any]]

_SUPPLEMENTARY = "nonant_ef_suppl_vardata_list"


@dataclass(frozen=True)
class ScenarioModel:
    """`nodes` leads from the root to the parent of the scenario's leaf."""

    name: Hashable
    model: Any
    probability: Any
    nodes: list[Node]


def from_scenario_creator(
    scenario_names: Iterable[Hashable],
    scenario_creator: Callable[..., Any],
    scenario_creator_kwargs: Mapping[str, Any] | None = None,
    *,
    first_stage: Callable[[Any], Iterable[Any]] | None = None,
) -> pyo.ConcreteModel:
    """The annotated extensive form of an mpi-sppy model; the arguments are those of its `create_EF`.

    `scenario_creator(name, **scenario_creator_kwargs)` gives a scenario's ConcreteModel. Its
    `_mpisppy_probability` is its weight, by default uniform. Its first-stage variables are
    `first_stage(model)`, by default those of its `_mpisppy_node_list`. They become variables of the
    result, under their own names, and the rest of the scenario becomes the block `scenario[name]`.
    """
    if callable(scenario_names) and isinstance(scenario_creator, Iterable):
        scenario_names, scenario_creator = scenario_creator, scenario_names
    if isinstance(scenario_names, str) or not callable(scenario_creator):
        raise TypeError("from_scenario_creator() takes a list of scenario names and a function of a name.")
    names, models = list(scenario_names), []
    for name in names:
        model = scenario_creator(name, **(scenario_creator_kwargs or {}))
        if not isinstance(model, pyo.Model) or not model.is_constructed():
            raise ModelError(f"For scenario {name!r} the creator must return a ConcreteModel.")
        models.append(model)
    with PauseGC():
        parts = zip(names, models, _probabilities(names, models), strict=True)
        return combine(
            [ScenarioModel(name, own, weight, _nodes(name, own, first_stage)) for name, own, weight in parts]
        )


def _probabilities(names: list[Hashable], models: list[Any]) -> list[Any]:
    """As in `create_EF`: uniform unless every scenario has one, and divided by their sum."""
    given: list[Any] = [getattr(model, "_mpisppy_probability", None) for model in models]
    uniform = [own is None or (isinstance(own, str) and own == "uniform") for own in given]
    missing = [name for name, own in zip(names, given, strict=True) if own is None]
    if missing and not all(uniform):
        log.warning("Scenario %r has no _mpisppy_probability, so all scenarios are equally likely.", missing[0])
    if any(uniform):
        return [1 / len(given) if missing or even else own for own, even in zip(given, uniform, strict=True)]
    weights = list(map(number_in, given))
    if not all(0 <= weight < math.inf for weight in weights):
        return given  # `scenarios` names the one at fault
    total = math.fsum(weights)
    if is_one(total) or not given:
        return given
    if not total:
        raise ModelError("Every scenario has an _mpisppy_probability of 0. Give at least one a positive weight.")
    log.warning("The scenarios' probabilities sum to %.10g, not 1. They are divided by their sum.", total)
    return [own / total for own in given]


def _nodes(name: Hashable, model: Any, first_stage: Callable[[Any], Iterable[Any]] | None) -> list[Node]:
    if first_stage is not None:
        return [("ROOT", by_name(_members(first_stage(model))))]
    if not getattr(model, "_mpisppy_node_list", None):
        raise ModelError(
            f"Scenario {name!r} has no _mpisppy_node_list. Attach one, or pass first_stage=lambda m: [m.x]."
        )
    # mpi-sppy pairs the variables of a node by their places in its list.
    return [
        (node.name, dict(enumerate([*node.nonant_vardata_list, *getattr(node, _SUPPLEMENTARY, ())])))
        for node in model._mpisppy_node_list
    ]


def by_name(variables: Iterable[Any]) -> dict[Hashable, Any]:
    """The variables of a node, under their Var's name and their index. A BooleanVar's binary stands for it."""
    names: dict[int, str] = {}
    found: dict[Hashable, Any] = {}
    for variable in variables:
        component = variable.parent_component()
        if id(component) not in names:
            names[id(component)] = component.name
        found[names[id(component)], variable.index()] = variable if isinstance(variable, VarData) else _binary(variable)
    return found


def _binary(boolean: Any) -> Any:
    if boolean.get_associated_binary() is None:
        block, component = boolean.parent_block(), boolean.parent_component()
        lacking = {index: own for index, own in component.items() if own.get_associated_binary() is None}
        binary = pyo.Var(list(lacking), domain=pyo.Binary) if component.is_indexed() else pyo.Var(domain=pyo.Binary)
        block.add_component(unique_component_name(block, f"{component.local_name}_binary"), binary)
        for index, own in lacking.items():
            own.associate_binary_var(binary[index])
            if own.fixed:
                binary[index].fix(int(own.value))
    return boolean.get_associated_binary()


def _members(item: Any) -> list[Any]:
    if isinstance(item, pyo.Var | pyo.BooleanVar):
        return list(item.values())
    if isinstance(item, VarData | BooleanVarData):
        return [item]
    if isinstance(item, ComponentBase | str) or not isinstance(item, Iterable):
        raise TypeError(f"first_stage must give variables, and {item} is not one.")
    return [member for part in item for member in _members(part)]


def combine(parts: Sequence[ScenarioModel]) -> pyo.ConcreteModel:
    """The extensive form. It takes the components of the scenarios' models, which are left empty.

    Scenarios share the variables of a node outright. With copies tied by equations, first-stage rows
    and integers would land in the subproblems.
    """
    objectives = _objectives(parts)
    model = pyo.ConcreteModel()
    blocks = _scenario_blocks(model, parts)
    root, decided = parts[0].nodes[0]
    nodes = {root: _first_stage(model, decided)}
    pairs = _shared(parts, nodes)
    if len(nodes) > 1:
        mark_nodes(model, [(f"node {name!r}", list(own.values())) for name, own in nodes.items() if name != root])
    for part, block, objective, own in zip(parts, blocks, objectives, pairs, strict=True):
        substitute(part.model, own)
        objective.deactivate()
        block.transfer_attributes_from(part.model)
    outcomes = {id(block): objective.expr for block, objective in zip(blocks, objectives, strict=True)}
    kind = "cost" if objectives[0].is_minimizing() else "profit"
    probability = [part.probability for part in parts]
    scenarios(blocks, probability=probability, **{kind: lambda block: outcomes[id(block)]})
    objective = pyo.Objective(expr=expectation(blocks), sense=objectives[0].sense)
    model.add_component(unique_component_name(model, "objective"), objective)
    return model


def _objectives(parts: Sequence[ScenarioModel]) -> list[Any]:
    """Each scenario's objective, once the scenarios are seen to fit together."""
    if not parts:
        raise ModelError("There are no scenarios. Give at least one name.")
    if len({part.name for part in parts}) < len(parts) or len({id(part.model) for part in parts}) < len(parts):
        raise ModelError("Each scenario needs a name and a model of its own. Build a new model, or clone one.")
    objectives: list[Any] = []
    for part in parts:
        active = list(part.model.component_data_objects(pyo.Objective, active=True))
        if len(active) != 1:
            raise ModelError(f"Scenario {part.name!r} has {len(active)} active objectives. It needs one.")
        objectives.append(active[0])
        if active[0].sense != objectives[0].sense:
            raise ModelError(f"Of scenarios {parts[0].name!r} and {part.name!r}, one minimizes and one maximizes.")
        if not part.nodes or part.nodes[0][0] != parts[0].nodes[0][0]:
            raise ModelError(f"Scenario {part.name!r} must start at the one root and have two stages or more.")
    return objectives


def _scenario_blocks(model: pyo.ConcreteModel, parts: Sequence[ScenarioModel]) -> list[Any]:
    """`scenario[name]`, or with more than two stages `node[second-stage node].scenario[name]`."""
    if all(len(part.nodes) == 1 for part in parts):
        model.scenario = pyo.Block([part.name for part in parts])
        return list(model.scenario.values())
    heads = [part.nodes[1][0] if len(part.nodes) > 1 else part.name for part in parts]
    groups = defaultdict(list)
    for head, part in zip(heads, parts, strict=True):
        groups[head].append(part.name)
    model.node = pyo.Block(list(groups))
    subproblem(model.node)
    for head, names in groups.items():
        model.node[head].scenario = pyo.Block(names)
    return [model.node[head].scenario[part.name] for head, part in zip(heads, parts, strict=True)]


def _first_stage(model: pyo.ConcreteModel, originals: dict[Hashable, Any]) -> dict[Hashable, Any]:
    """New master variables with the names and indices of the originals."""
    by_component: dict[int, dict[Any, Any]] = defaultdict(dict)
    for variable in originals.values():
        by_component[id(variable.parent_component())][variable.index()] = variable
    copies = {}
    for members in by_component.values():
        component = next(iter(members.values())).parent_component()
        copy = pyo.Var(list(members)) if component.is_indexed() else pyo.Var()
        model.add_component(unique_component_name(model, re.sub(r"\W+", "_", component.name)), copy)
        master(copy)
        mark_shared(copy)
        for variable, shared in zip(members.values(), copy.values(), strict=True):
            shared.domain = variable.domain
            if variable.value is not None:
                shared.set_value(variable.value, skip_validation=True)
            copies[id(variable)] = shared
    return {key: copies[id(variable)] for key, variable in originals.items()}


def _shared(parts: Sequence[ScenarioModel], nodes: dict[Hashable, dict[Hashable, Any]]) -> list[list[tuple[Any, Any]]]:
    """For each scenario, its own variables with those that take their places, which get the limits of all."""
    pairs: list[list[tuple[Any, Any]]] = []
    # For each shared variable, one copy for each distinct set of limits.
    copies: dict[int, dict[Hashable, Any]] = defaultdict(dict)
    for part in parts:
        pairs.append([])
        for node, variables in part.nodes:
            common = nodes.setdefault(node, variables)
            if common.keys() != variables.keys():
                raise ModelError(f"At node {node!r}, scenario {part.name!r} has other variables than those before it.")
            pairs[-1] += [(own, common[key]) for key, own in variables.items() if own is not common[key]]
        for own, shared in pairs[-1]:
            domain, lower, upper = domain_and_bounds(own)
            plain = not own.fixed and lower.__class__ in native_types and upper.__class__ in native_types
            copies[id(shared)].setdefault((id(domain), lower, upper) if plain else id(own), own)
    for variables in nodes.values():
        for shared in variables.values():
            if id(shared) in copies:
                _narrow(shared, list(copies.pop(id(shared)).values()))
    return pairs


def _narrow(shared: Any, copies: list[Any]) -> None:
    """Allow only the values that every copy allows. A bound that holds a mutable Param goes on following it."""
    limits = [(own.value, own.value) if own.fixed else (own.lower, own.upper) for own in (shared, *copies)]
    shared.lower = _tightest([lower for lower, _ in limits], max, NPV_MaxExpression)
    shared.upper = _tightest([upper for _, upper in limits], min, NPV_MinExpression)
    shared.unfix()
    shared.domain = next((own for own in (shared, *copies) if own.is_integer()), shared).domain


def _tightest(bounds: list[Any], of_numbers: Callable[[list[Any]], Any], of_expressions: type) -> Any:
    found = [bound for bound in bounds if bound.__class__ not in native_types]
    if numbers := [bound for bound in bounds if bound is not None and bound.__class__ in native_types]:
        found.append(of_numbers(numbers))
    return of_expressions(tuple(found)) if len(found) > 1 else next(iter(found), None)
