"""`pyomo-benders solve --method dantzig-wolfe`."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pyomo.environ as pyo

from pyomo_benders.backends.clock import Clock
from pyomo_benders.cli.arrays import as_table
from pyomo_benders.cli.result import Result
from pyomo_benders.errors import DecompositionError
from pyomo_benders.formats.dec import read_row_blocks
from pyomo_benders.formats.read import by_kind
from pyomo_benders.formats.smps import Instance
from pyomo_benders.formats.table import Table
from pyomo_benders.methods.dantzig_wolfe.blocks import split_by_columns, split_by_rows
from pyomo_benders.methods.dantzig_wolfe.options import OWN, DantzigWolfeConfig
from pyomo_benders.methods.dantzig_wolfe.run import solve_structure
from pyomo_benders.plugin.options import OPTIONS, BendersConfig
from pyomo_benders.reporting.summary import Summary, Values

METHOD = "dantzig-wolfe"
_FLAGS = {name: "--" + name.replace("_", "-") for name in OWN if name != "client"}


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        choices=("benders", METHOD),
        default="benders",
        type=lambda word: word.replace("_", "-"),
        help="Benders for blocks that share variables, Dantzig-Wolfe for blocks that are tied by rows.",
    )
    group = parser.add_argument_group(f"options of --method {METHOD}")
    for name, flag in _FLAGS.items():
        _, domain, description = OWN[name]
        text = f"{description} Takes {getattr(domain, 'domain_name', 'a value')}."
        group.add_argument(flag, default=argparse.SUPPRESS, metavar="VALUE", help=text)


def configured(arguments: argparse.Namespace) -> BendersConfig:
    """The options for the method that was chosen."""
    given = {name: value for name, value in vars(arguments).items() if name in OPTIONS or name in _FLAGS}
    if arguments.method == METHOD:
        return DantzigWolfeConfig().updated(given)
    for name in given.keys() & _FLAGS.keys():
        raise ValueError(f"{_FLAGS[name]} needs --method {METHOD}.")
    return BendersConfig().updated(given)


def solve(
    model: Table | Instance | pyo.ConcreteModel,
    files: Sequence[Path],
    config: DantzigWolfeConfig,
    format: str | None = None,
) -> Result:
    if isinstance(model, Instance):
        raise DecompositionError("The scenarios of SMPS files share the first stage's variables. Use --method benders.")
    clock, table = Clock(config.time_limit), as_table(model)
    program = table.program.with_whole_bounds()
    names = table.names
    if isinstance(model, Table) and (decompositions := by_kind(files, format)["dec"]):
        row_blocks = read_row_blocks(decompositions[0], table)
        structure = split_by_rows(program, row_blocks, replace(names, mark="block {} in the file's order".format))
    else:
        structure = split_by_columns(program, table.column_marks(), names)
    outcome, log = solve_structure(structure, config, clock, maximize=table.maximize)
    more = {"log": log, "sketch": outcome.sketch, "values": Values.of(outcome, program.columns, names.column)}
    summary = Summary.of("dantzig_wolfe", outcome, outcome.statistics(), table.maximize, clock.elapsed, **more)
    if outcome.values is None:
        return Result(outcome, {}, lambda: summary)
    values = dict(zip(table.own_column_names, outcome.values.tolist(), strict=False))
    if not isinstance(model, Table):
        fixed = (variable for variable in model.component_data_objects(pyo.Var) if variable.fixed)
        values |= {variable.name: float(variable.value) for variable in fixed if variable.value is not None}
    return Result(outcome, values, lambda: summary)
