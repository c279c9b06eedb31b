"""`pyomo-benders solve`. Linear SMPS, MPS and LP files go to the engine without becoming a Pyomo model."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pyomo.environ as pyo

from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.cli import dantzig_wolfe
from pyomo_benders.cli.arrays import split
from pyomo_benders.cli.by_set import split_by
from pyomo_benders.cli.console import Console
from pyomo_benders.cli.inputs import load_inputs, parse_inputs
from pyomo_benders.cli.nested import is_nested, solve_nested
from pyomo_benders.cli.result import Result, check_output
from pyomo_benders.formats.read import identify
from pyomo_benders.formats.smps import Instance, blaming_stoch_file
from pyomo_benders.formats.smps.instance import MAX_WRITTEN_OUT, check_written_out
from pyomo_benders.formats.table import Table
from pyomo_benders.formats.to_pyomo import table_to_pyomo
from pyomo_benders.plugin.options import BendersConfig
from pyomo_benders.plugin.run import solve_arrays, solve_model, solve_partition, statistics
from pyomo_benders.plugin.solver import BENDERS
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.reporting.page import write_page
from pyomo_benders.reporting.sketch import sketch_stages
from pyomo_benders.reporting.summary import Summary, Values
from pyomo_benders.search.settings import Display, Outcome, Record


def solve(arguments: Namespace, console: Console) -> tuple[str, bool]:
    outputs = [check_output(arguments.output)] if arguments.output else []
    pages = [check_output(arguments.report, "report", ("html", "htm"))] if arguments.report else []
    program = parse_inputs(arguments, outputs + pages)
    model = split_by(load_inputs(arguments, outputs + pages) if program is None else None, arguments)

    def show(record: Record) -> None:
        bounds = f"{record['lower_bound']:.8g} to {record['upper_bound']:.8g}"
        console.activity = f"Iteration {record['iteration']}: {bounds}"

    console.activity = "Solving"
    config = arguments.config.updated({"tee": console.tee, "callback": Display(show)})
    result = None
    if program is not None:
        with blaming_stoch_file(identify(arguments.files, arguments.format)[1]):
            if arguments.method != dantzig_wolfe.METHOD and is_nested(program, config):
                result = solve_nested(program.drawn(arguments.sample, arguments.seed), config, arguments.recourse)
            if result is None:
                model = program.choose(arguments.sample, arguments.seed)
    result = replace(result or _solve_model(model, arguments, config), seconds=console.elapsed)
    console.activity = "Writing"
    for output in outputs:
        result.write(output)
    for page in pages:
        write_page(replace(result.summary(), model=", ".join(path.name for path in arguments.files)), page)
    return result.as_json() if arguments.json else result.as_text(), result.outcome.status is Status.OPTIMAL


def _solve_model(model: Any, arguments: Namespace, config: BendersConfig) -> Result:
    if arguments.method == dantzig_wolfe.METHOD:
        return dantzig_wolfe.solve(model, arguments.files, config, arguments.format)
    if isinstance(model, Instance):
        return _solve_smps(model, config, arguments.recourse)
    return _solve_table(model, config) if isinstance(model, Table) else _solve_pyomo(model, config)


def _solve_smps(instance: Instance, config: BendersConfig, recourse: bool) -> Result:
    if recourse:
        check_written_out(instance.paths, MAX_WRITTEN_OUT, "--recourse")
    clock = Clock(config.time_limit)
    outcome, log = solve_arrays(instance.problem, config, clock, maximize=instance.maximize)
    result = _result(instance.problem, outcome, log, instance.maximize, instance.column_names.__getitem__, clock)
    names = instance.all_column_names() if recourse else instance.column_names
    return replace(result, variables=_named(names, result.outcome.values))


def _solve_table(table: Table, config: BendersConfig) -> Result:
    if table.quadratic:
        model = table_to_pyomo(table)
        result = _solve_pyomo(model, config)
        found = {name: result.variables.get(variable.name) for name, variable in model.x.items()}
        return replace(result, variables={name: value for name, value in found.items() if value is not None})
    parts, clock, names = split(table, config.linking), Clock(config.time_limit), table.column_names
    parts, outcome, log = solve_partition(parts, config, clock, maximize=table.maximize)

    def name(j: int) -> str:
        return names[parts.columns[j]] if parts.columns[j] < len(names) else "an allocation"

    result = _result(parts.problem, outcome, log, table.maximize, name, clock)
    values = None if outcome.values is None else parts.values(outcome.values)
    return replace(result, variables=_named(table.own_column_names, values))


def _result(
    problem: TwoStage, outcome: Outcome, log: str, maximize: bool, name: Callable[[int], str], clock: Clock
) -> Result:
    """A result without its variables. `name` is that of a master column."""
    summary = Summary.of(BENDERS.name, outcome, statistics(outcome), maximize, clock.elapsed, log=log)
    values = Values.of(outcome, problem.master.columns, name)
    return Result(outcome, {}, lambda: replace(summary, sketch=sketch_stages(problem), values=values))


def _named(names: list[str], values: Any) -> dict[str, float]:
    return {} if values is None else dict(zip(names, (values[: len(names)] + 0.0).tolist(), strict=True))


def _solve_pyomo(model: pyo.ConcreteModel, config: BendersConfig) -> Result:
    solved = solve_model(model, config, duals=False, needs_objective=False)
    summary = partial(BENDERS.summary, model, solved)
    if solved.outcome.values is None:
        return Result(solved.outcome, {}, summary)
    values = {id(variable): value for variable, value in solved.values()}
    variables = {
        variable.name: float(variable.value) if variable.fixed else values[id(variable)]
        for variable in model.component_data_objects(pyo.Var)
        if id(variable) in values or (variable.fixed and variable.value is not None)
    }
    return Result(solved.outcome, variables, summary)
