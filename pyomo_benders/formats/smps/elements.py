"""Find in the core file the numbers that a stoch file names."""

from __future__ import annotations

import math

from pyomo_benders.formats.cards import Cards
from pyomo_benders.formats.mps import FREE, OBJECTIVE, MpsFile
from pyomo_benders.formats.smps.distribution import Element, Kind
from pyomo_benders.formats.smps.periods import Periods

_BOUNDS = {"UP": (Kind.UPPER,), "LO": (Kind.LOWER,), "FX": (Kind.LOWER, Kind.UPPER)}
_OTHER_BOUNDS = ("FR", "MI", "PL", "BV", "LI", "UI")


class Elements:
    """The random elements met so far, numbered in that order."""

    def __init__(self, cards: Cards, core: MpsFile, periods: Periods) -> None:
        self.cards, self.core, self.periods = cards, core, periods
        self.numbers: dict[Element, int] = {}
        self.met: list[Element] = []
        self.core_values: list[float] = []
        self.names: list[str] = []
        # The last period in which an element may become known: that of the row or column it is in.
        # A cost has no such limit, since only its expectation counts.
        self.needed_in: list[int] = []
        self.own_period: list[int] = []

    def is_entry(self, fields: list[str]) -> bool:
        """Whether a record starts with a column and a row, even a column named like a keyword."""
        return fields[0] in self.core.columns and len(fields) > 1 and fields[1] in self.core.rows

    def take(self, fields: list[str]) -> tuple[tuple[int, ...], list[str]]:
        """The elements that a record starts with, and its other fields.

        A fixed bound is two elements, and an entry in a row that the model does not use is none.
        """
        if len(fields) < 3:
            raise self.cards.error("expected a column name, a row name and a number")
        code = fields[0].upper()
        if (code in _BOUNDS or code in _OTHER_BOUNDS) and not self.is_entry(fields):
            return self._bound(code, fields[1:])
        element = self._in_row(fields[0], fields[1])
        found = () if element is None else (self._number(element, f"'{fields[0]}' in row '{fields[1]}'"),)
        return found, fields[2:]

    def _bound(self, code: str, fields: list[str]) -> tuple[tuple[int, ...], list[str]]:
        columns = self.core.columns
        if code not in _BOUNDS:
            raise self.cards.error(f"a bound of type {code} cannot be random; expected UP, LO or FX")
        if fields[1] in columns or fields[0] not in columns:
            fields = fields[1:]
        column = self.cards.find("column in the core file", fields[0], columns)
        elements = (Element(kind, column=column) for kind in _BOUNDS[code])
        return tuple(self._number(element, f"the bound on '{fields[0]}'") for element in elements), fields[1:]

    def _in_row(self, column_name: str, row_name: str) -> Element | None:
        core = self.core
        row, column = self.cards.find("row in the core file", row_name, core.rows), core.columns.get(column_name)
        if row == FREE:
            return None
        if column is not None:
            return Element(Kind.COST, column=column) if row == OBJECTIVE else Element(Kind.ENTRY, row, column)
        if column_name == core.vectors.get("RHS") or column_name.upper().startswith(("RHS", "RIGHT")):
            return Element(Kind.OBJECTIVE_RHS) if row == OBJECTIVE else Element(Kind.RHS, row)
        if row != OBJECTIVE and (column_name == core.vectors.get("RANGES") or column_name.upper() == "RANGES"):
            return Element(Kind.RANGE, row)
        known = [*core.columns, *core.vectors.values()]
        raise self.cards.unknown("column or right-hand side in the core file", column_name, known)

    def _number(self, element: Element, name: str) -> int:
        if element not in self.numbers:
            kind, row, column = element
            column_period = int(self.periods.of_column[column]) if column >= 0 else 0
            period = int(self.periods.of_row[row]) if row >= 0 else column_period
            if period < column_period:
                raise self.cards.error(f"{name}: the column is of a later period than the row")
            self.numbers[element] = len(self.numbers)
            self.met.append(element)
            self.names.append(name)
            self.core_values.append(float(self._core_value(element)))
            self.own_period.append(period)
            self.needed_in.append(len(self.periods.names) if kind in (Kind.COST, Kind.OBJECTIVE_RHS) else period)
        return self.numbers[element]

    def _core_value(self, element: Element) -> float:
        """The number as the core file writes it."""
        kind, row, column = element
        core, program = self.core, self.core.table.program
        sign = core.table.sign
        if kind == Kind.ENTRY:
            return program.matrix[row, column]
        if kind == Kind.COST:
            return sign * program.cost[column]
        if kind == Kind.OBJECTIVE_RHS:
            return -sign * program.offset
        if kind == Kind.RHS:
            return core.rhs[row]
        if kind == Kind.RANGE:
            absent = 0.0 if core.senses[row] == "E" else math.inf
            return absent if math.isnan(core.ranges[row]) else core.ranges[row]
        return (program.lower if kind == Kind.LOWER else program.upper)[column]

    def may_be(self, number: int, infinity: float) -> bool:
        """Whether the infinite value only takes a limit away."""
        element = self.met[number]
        if element.kind == Kind.RHS:
            loose = self.core.senses[element.row] == ("L" if infinity > 0 else "G")
            return loose and math.isnan(self.core.ranges[element.row])
        return element.kind in (Kind.RANGE, Kind.UPPER if infinity > 0 else Kind.LOWER)
