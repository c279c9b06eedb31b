"""Write a table as an MPS or an LP file."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from pyomo_benders.atomic import PathLike, atomic_text
from pyomo_benders.errors import FormatError
from pyomo_benders.formats.kinds import kind
from pyomo_benders.formats.names import distinct, lp_name, mps_name
from pyomo_benders.formats.table import Table

# CPLEX reads LP lines of up to 560 characters, and one term may take half of that.
_LINE_WIDTH = 100


def check_kind(path: PathLike) -> None:
    if kind(path) not in ("mps", "lp"):
        raise FormatError(path, "cannot write this kind of file; expected .mps, .lp, .mps.gz or .lp.gz")


def write_table(table: Table, path: PathLike) -> Table:
    """Write free MPS or LP, by the extension, and give the table with the rows and names as written.

    The columns keep their order, so an annotation of the table fits the file.
    """
    check_kind(path)
    is_lp = kind(path) == "lp"
    table = _with_plain_rows(table, split_ranges=is_lp)
    table = _with_constant_column(table) if is_lp and table.program.offset else table
    legal = lp_name if is_lp else mps_name
    objective, *rows = distinct(map(legal, [table.objective_name, *table.row_names]))
    columns = distinct(map(legal, table.column_names))
    table = replace(table, objective_name=objective, row_names=rows, column_names=columns)
    with atomic_text(path) as stream:
        stream.writelines(f"{line}\n" for line in (_lp_lines if is_lp else _mps_lines)(table))
    return table


def _with_plain_rows(table: Table, split_ranges: bool) -> Table:
    """Leave out rows with no side, and write as two rows those whose sides the format cannot pair."""
    program = table.program
    lower, upper = program.row_lower, program.row_upper
    ranged = np.isfinite(lower) & np.isfinite(upper) & (lower != upper)
    split = np.flatnonzero(ranged if split_ranges else lower > upper)
    kept = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    first_upper = upper.copy()
    first_upper[split] = np.inf
    plain = replace(program, matrix=program.matrix[kept], row_lower=lower[kept], row_upper=first_upper[kept])
    plain = plain.with_rows(program.matrix[split], np.full(len(split), -np.inf), upper[split])
    names = [table.row_names[row] for row in kept] + [f"{table.row_names[row]}_upper" for row in split]
    return replace(table, program=plain, row_names=names)


def _with_constant_column(table: Table) -> Table:
    """The objective's constant as the cost of a variable that is fixed at 1. Gurobi takes a bare number for a name."""
    program = table.program.with_columns(np.array([table.program.offset]), None, np.ones(1), np.ones(1))
    names = [*table.column_names, "Constant"]
    return replace(table, program=replace(program, offset=0.0), column_names=names, marks=table.extended_marks(1))


def _number(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value) + 0.0).removesuffix(".0")


def _objective(table: Table) -> tuple[list[float], float]:
    return (table.sign * table.program.cost).tolist(), table.sign * table.program.offset


def _rows(table: Table) -> Iterator[tuple[str, float, float]]:
    return zip(table.row_names, table.program.row_lower.tolist(), table.program.row_upper.tolist(), strict=True)


def _columns(table: Table) -> Iterator[tuple[str, float, float, bool]]:
    program = table.program
    lower, upper, integer = program.lower.tolist(), program.upper.tolist(), program.integer.tolist()
    return zip(table.column_names, lower, upper, integer, strict=True)


def _card(code: str, first: str, second: str = "", value: float | None = None) -> str:
    """A record that is also fixed MPS, as long as its fields are short enough."""
    return f" {code:2} {first:8}  {second:8}  {'' if value is None else _number(value)}".rstrip()


def _mps_lines(table: Table) -> Iterator[str]:
    cost, constant = _objective(table)
    yield "NAME          model"
    if table.maximize:
        yield "OBJSENSE\n    MAX"
    yield "ROWS"
    yield _card("N", table.objective_name)
    for name, lower, upper in _rows(table):
        yield _card("E" if lower == upper else "G" if lower > -math.inf else "L", name)
    yield "COLUMNS"
    yield from _mps_columns(table, cost)
    yield "RHS"
    if constant:
        yield _card("", "RHS", table.objective_name, -constant)
    for name, lower, upper in _rows(table):
        if side := lower if lower > -math.inf else upper:
            yield _card("", "RHS", name, side)
    if ranges := [(name, upper - lower) for name, lower, upper in _rows(table) if 0 < upper - lower < math.inf]:
        yield "RANGES"
        yield from (_card("", "RNG", name, width) for name, width in ranges)
    yield "BOUNDS"
    for column in _columns(table):
        yield from _mps_bounds(*column)
    yield "ENDATA"


def _mps_columns(table: Table, cost: list[float]) -> Iterator[str]:
    matrix = table.program.matrix.tocsc()
    starts, inside = matrix.indptr.tolist(), False
    marker = "    MARKER    'MARKER'                 '{}'"
    for column, (name, _, _, integer) in enumerate(_columns(table)):
        if integer != inside:
            inside = integer
            yield marker.format("INTORG" if inside else "INTEND")
        entries = slice(starts[column], starts[column + 1])
        if cost[column] or entries.start == entries.stop:
            yield _card("", name, table.objective_name, cost[column])
        for row, value in zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True):
            yield _card("", name, table.row_names[row], value)
    if inside:
        yield marker.format("INTEND")


def _mps_bounds(name: str, lower: float, upper: float, integer: bool) -> Iterator[str]:
    """Readers differ on the defaults for integers and under a negative upper bound, so those are stated."""
    if lower == upper:
        yield _card("FX", "BND", name, lower)
    elif lower == -math.inf and upper == math.inf:
        yield _card("FR", "BND", name)
    else:
        if lower == -math.inf:
            yield _card("MI", "BND", name)
        elif lower or upper < 0:
            yield _card("LO", "BND", name, lower)
        if upper < math.inf:
            yield _card("UP", "BND", name, upper)
        elif integer:
            yield _card("PL", "BND", name)


def _term(value: float, name: str) -> str:
    return f"{'-' if value < 0 else '+'} {_number(abs(value))} {name}"


def _wrapped(line: str, words: Iterable[str]) -> Iterator[str]:
    for word in words:
        if len(line) + len(word) >= _LINE_WIDTH and line.strip():
            yield line
            line = " "
        line += f" {word}"
    yield line


def _lp_lines(table: Table) -> Iterator[str]:
    names, matrix = table.column_names, table.program.matrix
    cost, _ = _objective(table)
    yield "Maximize" if table.maximize else "Minimize"
    # Readers number the columns as they meet them, so the objective names every one.
    yield from _wrapped(f" {table.objective_name}:", map(_term, cost, names))
    yield "Subject To"
    starts = matrix.indptr.tolist()
    for row, (name, lower, upper) in enumerate(_rows(table)):
        entries = slice(starts[row], starts[row + 1])
        variables = [names[column] for column in matrix.indices[entries].tolist()]
        terms = list(map(_term, matrix.data[entries].tolist(), variables)) or [_term(0.0, names[0])]
        sense, side = ("=", lower) if lower == upper else (">=", lower) if lower > -math.inf else ("<=", upper)
        yield from _wrapped(f" {name}:", [*terms, f"{sense} {_number(side)}"])
    yield "Bounds"
    for name, lower, upper, _ in _columns(table):
        if lower == -math.inf and upper == math.inf:
            yield f" {name} free"
        elif upper < math.inf:
            yield f" {_number(lower)} <= {name} <= {_number(upper)}"
        elif lower:
            yield f" {name} >= {_number(lower)}"
    if table.program.integer.any():
        yield "Generals"
        yield from _wrapped("", (name for name, _, _, integer in _columns(table) if integer))
    yield "End"
