"""What was read, as the engine's arrays."""

from __future__ import annotations

import pyomo.environ as pyo

from pyomo_benders.errors import ModelError
from pyomo_benders.formats.smps import Instance
from pyomo_benders.formats.table import OBJECTIVE, Table
from pyomo_benders.modeling.marks import Marks
from pyomo_benders.plugin.compile import compile_model
from pyomo_benders.problem.partition import Partition, partition
from pyomo_benders.reductions.arrangement import arranged


def as_table(model: Table | Instance | pyo.ConcreteModel) -> Table:
    if isinstance(model, Table):
        for row in model.quadratic:
            name = model.objective_name if row == OBJECTIVE else model.row_names[row]
            raise ModelError(f"'{name}' has quadratic terms. Only solve --method benders and inspect take those.")
        return model
    if isinstance(model, Instance):
        return model.extensive_form()
    compiled = compile_model(model, needs_objective=False, reformulate=True)
    return Table(
        compiled.program,
        compiled.maximize,
        [constraint.name for constraint in compiled.constraints],
        [variable.name for variable in compiled.variables],
        "objective" if compiled.objective is None else compiled.objective.name,
        Marks(model).of(compiled.variables, compiled.program.integer),
        switches=len(compiled.switches),
    )


def split(table: Table, linking: str | None = None) -> Partition:
    """With a value of the option `linking`, the table is rewritten where that helps. Else it is split as marked."""
    if linking is None:
        return partition(table.program, table.marks, table.names)
    return arranged(table.program, table.column_marks(), table.names, untie=linking == "auto")
