"""Turn the SOS, indicator constraints and semi-continuous variables of an MPS or LP file into binaries and rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from operator import itemgetter

import numpy as np

from pyomo_benders.atomic import PathLike
from pyomo_benders.errors import FormatError, ModelError
from pyomo_benders.formats.names import distinct
from pyomo_benders.formats.table import Discrete, Table
from pyomo_benders.modeling.switches import Switches


def with_switches(table: Table, path: PathLike) -> Table:
    """The same model with nothing left in `discrete`. If the table has marks, the new binaries are the master's."""
    program, discrete, names = table.program, table.discrete, table.column_names
    if not discrete:
        return table
    lower, upper, semi = program.lower.copy(), program.upper.copy(), list(discrete.semicontinuous)
    lower[semi], upper[semi] = np.minimum(lower[semi], 0.0), np.maximum(upper[semi], 0.0)
    unreliable = [*discrete.indicators, *table.quadratic]
    switches = Switches(replace(program, lower=lower, upper=upper), unreliable, lambda j: names[j])
    for column, line in discrete.semicontinuous.items():
        with _at(path, line, "semi-continuous variable"):
            switches.semicontinuous(column, program.lower[column], program.upper[column])
    for own in discrete.sets:
        with _at(path, own.line, f"special ordered set '{own.name}'"):
            switches.ordered_set(own.name, own.level, [column for _, column in sorted(own.members, key=itemgetter(0))])
    for row, indicator in discrete.indicators.items():
        with _at(path, indicator.line, f"indicator constraint '{table.row_names[row]}'"):
            if row in table.quadratic:
                raise ModelError("it has quadratic terms; expected a linear constraint")
            if not switches.is_binary(indicator.column):
                raise ModelError(f"{names[indicator.column]} is not binary; declare it so")
            switches.indicator(table.row_names[row], row, indicator.column, indicator.value)
    count = len(switches.column_names)
    return replace(
        table,
        program=switches.result(),
        row_names=distinct([*table.row_names, *switches.row_names]),
        column_names=distinct([*names, *switches.column_names]),
        marks=table.extended_marks(count),
        discrete=Discrete(),
        switches=count,
    )


@contextmanager
def _at(path: PathLike, line: int, what: str) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise FormatError(path, f"{what}: {error}", line) from None
