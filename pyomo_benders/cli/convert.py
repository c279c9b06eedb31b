"""`pyomo-benders convert`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from pyomo_benders.atomic import is_gzipped
from pyomo_benders.cli.arrays import as_table, split
from pyomo_benders.cli.console import Console
from pyomo_benders.cli.inputs import load_inputs
from pyomo_benders.errors import FormatError, ModelError, counted, printable
from pyomo_benders.formats.ann import write_ann
from pyomo_benders.formats.kinds import kind
from pyomo_benders.formats.smps import Instance
from pyomo_benders.formats.table import Table
from pyomo_benders.formats.writers import check_kind, write_table


def convert(arguments: Namespace, console: Console) -> tuple[str, bool]:
    output: Path = arguments.output
    check_kind(output)
    annotation = arguments.ann or (output.with_suffix("") if is_gzipped(output) else output).with_suffix(".ann")
    if kind(annotation) != "ann":
        raise FormatError(annotation, "cannot write an annotation to this kind of file; expected .ann")
    model = load_inputs(arguments, [output, annotation])
    console.activity = "Writing"
    table = as_table(model)
    if not table.column_names:
        raise ModelError("The model has no free variables, so there is nothing to write.")
    written = write_table(table if isinstance(model, Instance) else _fully_marked(table), output)
    write_ann(written, annotation)
    assert written.marks is not None
    sizes = f"{counted(written.program.columns, 'variable')}, {counted(written.program.rows, 'constraint')}"
    lines = [f"{output}: {sizes}", f"{annotation}: {counted(int(written.marks.max()), 'subproblem')}"]
    return "\n".join(map(printable, lines)), True


def _fully_marked(table: Table) -> Table:
    """With the partition that its marks or its integers give, since CPLEX needs a mark on every column."""
    parts = split(table)
    sizes = np.append(parts.problem.master.columns, np.diff(parts.problem.subproblems.column_start))
    return replace(table, marks=np.repeat(np.arange(len(sizes)), sizes)[np.argsort(parts.columns)])
