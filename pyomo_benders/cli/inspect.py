"""`pyomo-benders inspect`."""

from __future__ import annotations

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from pyomo_benders.cli.arrays import split
from pyomo_benders.cli.by_set import split_by
from pyomo_benders.cli.console import Console
from pyomo_benders.errors import ModelError, counted, printable
from pyomo_benders.formats.read import identify, load
from pyomo_benders.formats.smps import parse_smps
from pyomo_benders.formats.smps.distribution import amount
from pyomo_benders.formats.table import Table
from pyomo_benders.formats.to_pyomo import table_to_pyomo
from pyomo_benders.plugin.compile import compile_model
from pyomo_benders.plugin.decomposition import describe_split, split_model
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.reporting.log import describe_partition


def inspect(arguments: Namespace, console: Console) -> tuple[str, bool]:
    name, files = identify(arguments.files, arguments.format)
    facts: dict[str, Any] = {"format": name}
    notes, summary = list[str](), ""
    model = None if name == "SMPS" else load(files, arguments.sample, format=arguments.format)
    if split_by(model, arguments) is None:
        problem, maximize = _smps(files, arguments, facts, notes)
    elif isinstance(model, Table) and not model.quadratic:
        parts = split(model, "auto")
        problem, maximize = parts.problem, model.maximize
        notes += parts.note.splitlines()
    else:
        model = table_to_pyomo(model) if isinstance(model, Table) else model
        compiled = compile_model(
            model, needs_objective=False, convex=True, assume_convex=True, reformulate=True, external=True
        )
        parts = split_model(model, compiled, "auto")
        problem, maximize, summary = parts.problem, compiled.maximize, describe_split(compiled, parts)
    master, subproblems = problem.master, problem.subproblems
    facts |= {
        "sense": "maximize" if maximize else "minimize",
        "master_variables": master.columns,
        "master_integers": int(master.integer.sum()),
        "master_constraints": master.rows,
        "subproblems": len(subproblems),
        "recourse_variables": int(subproblems.column_start[-1]),
        "recourse_constraints": int(subproblems.row_start[-1]),
    }
    if arguments.json:
        return json.dumps(facts, indent=1), True
    lines = [f"{name} model, to {facts['sense']}", *notes, *(summary or describe_partition(problem)).split("\n")]
    return "\n".join(map(printable, lines)), True


def _smps(files: list[Path], arguments: Namespace, facts: dict[str, Any], notes: list[str]) -> tuple[TwoStage, bool]:
    """Describe the distribution. Where its scenarios cannot all be listed, one draw shows their shape."""
    program = parse_smps(files)
    law = program.distribution
    scenarios = "a continuous distribution" if law.size is None else f"{amount(law.size)} scenarios"
    notes.append(f"{law.periods} periods, {counted(len(law.elements), 'random number')}, {scenarios}")
    sample = arguments.sample
    try:
        instance = program.choose(sample, arguments.seed)
    except ModelError as error:
        if sample is not None:
            raise
        notes += [f"To solve it: {error}.", "A sample of one:"]
        instance, sample = program.choose(1, arguments.seed), 1
    # Readers of JSON hold numbers in doubles.
    count = law.size if law.size is None or law.size < 2**53 else amount(law.size)
    facts |= {
        "periods": law.periods,
        "random_numbers": len(law.elements),
        "scenarios": count,
        "sample": sample,
    }
    return instance.problem, instance.maximize
