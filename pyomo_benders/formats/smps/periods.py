"""Read an SMPS time file: the period of each row and column of the core."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_benders.atomic import PathLike
from pyomo_benders.errors import FormatError
from pyomo_benders.formats.cards import Cards
from pyomo_benders.formats.mps import MpsFile
from pyomo_benders.problem.program import Array, row_of_entries

_SECTIONS = {"PERIODS": 2, "ROWS": 1, "COLUMNS": 1}


@dataclass(frozen=True)
class Periods:
    """Periods count from 0, the first stage."""

    names: list[str]
    of_row: Array
    of_column: Array


def read_periods(path: PathLike, core: MpsFile) -> Periods:
    cards = Cards(path, core.fixed)
    program = core.table.program
    periods = Periods([], np.full(program.rows, -1), np.full(program.columns, -1))
    starts = (-1, 0)
    for section, header, fields in cards.records(_SECTIONS):
        if header:
            continue
        if section != "PERIODS":
            _assign(cards, core, periods, section, fields)
            continue
        if len(fields) not in (1, 3):
            raise cards.error("expected the first column, the first row and the name of a period")
        if fields[-1] in periods.names:
            raise cards.error(f"there is already a period named '{fields[-1]}'", fields[-1])
        if len(fields) == 3:
            starts = _begin(cards, core, periods, fields, starts)
        periods.names.append(fields[-1])
    if len(periods.names) < 2:
        raise cards.error(f"found {len(periods.names)} period(s); expected at least two")
    _check(path, core, periods)
    return periods


def _column(cards: Cards, core: MpsFile, name: str) -> int:
    return cards.find("column in the core file", name, core.columns)


def _row(cards: Cards, core: MpsFile, name: str) -> int:
    return cards.find("row in the core file", name, core.rows)


def _begin(
    cards: Cards, core: MpsFile, periods: Periods, fields: list[str], previous: tuple[int, int]
) -> tuple[int, int]:
    """Give the next period all from its first column and row on. A period may have no rows."""
    column = _column(cards, core, fields[0])
    row = core.rows_before.get(fields[1], _row(cards, core, fields[1]))
    if not periods.names:
        column = row = 0
    elif column <= previous[0] or row < previous[1]:
        raise cards.error(f"in the core file, period '{fields[2]}' must start after '{periods.names[-1]}'")
    periods.of_column[column:] = periods.of_row[row:] = len(periods.names)
    return column, row


def _assign(cards: Cards, core: MpsFile, periods: Periods, section: str, fields: list[str]) -> None:
    if len(fields) != 2:
        raise cards.error("expected a name and its period")
    if fields[1] not in periods.names:
        raise cards.unknown("period", fields[1], periods.names)
    if section == "COLUMNS":
        periods.of_column[_column(cards, core, fields[0])] = periods.names.index(fields[1])
    elif (row := _row(cards, core, fields[0])) >= 0:
        periods.of_row[row] = periods.names.index(fields[1])


def _check(path: PathLike, core: MpsFile, periods: Periods) -> None:
    table = core.table
    for names, numbers in ((table.column_names, periods.of_column), (table.row_names, periods.of_row)):
        if (numbers < 0).any():
            raise FormatError(path, f"'{names[int(np.argmin(numbers))]}' is in no period")
    if not periods.of_column.any():
        raise FormatError(path, "all columns are in the first period; expected some in a later one")
    rows, columns = row_of_entries(table.program.matrix), table.program.matrix.indices
    if len(early := np.flatnonzero(periods.of_row[rows] < periods.of_column[columns])):
        row, column = rows[early[0]], columns[early[0]]
        raise FormatError(
            path,
            f"row '{table.row_names[row]}' of period '{periods.names[periods.of_row[row]]}' holds column "
            f"'{table.column_names[column]}' of later period '{periods.names[periods.of_column[column]]}'",
        )
