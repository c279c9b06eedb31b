"""The sections that solvers have added to MPS: quadratic terms, special ordered sets and indicator constraints."""

from __future__ import annotations

import math
from collections import defaultdict

from pyomo_benders.formats.cards import Cards, to_number
from pyomo_benders.formats.table import OBJECTIVE, Discrete, Indicator, OrderedSet

# For each section: the factor of an entry on the diagonal, and of one off it. Where the two differ, a section
# lists one triangle of its symmetric matrix.
QUADRATIC = {"QUADOBJ": (0.5, 1.0), "QSECTION": (0.5, 1.0), "QMATRIX": (0.5, 0.5), "QCMATRIX": (1.0, 1.0)}
SECTIONS = (*QUADRATIC, "SOS", "SETS", "INDICATORS")
_LEVELS = {"S1": 1, "S2": 2}


class Extensions:
    """Reads those sections. `rows` and `columns` are the numbers that the file has given its names so far."""

    def __init__(self, cards: Cards, rows: dict[str, int], columns: dict[str, int]) -> None:
        self._cards, self._rows, self._columns = cards, rows, columns
        self.discrete = Discrete()
        self.quadratic: dict[int, list[tuple[float, int, int]]] = defaultdict(list)
        self._row = OBJECTIVE
        self._given: set[tuple[int, int, int]] = set()
        self._sets: dict[str, OrderedSet] = {}
        self._marked: OrderedSet | None = None

    def header(self, section: str, names: list[str]) -> None:
        if section == "QCMATRIX" and not names:
            raise self._cards.error("expected the name of a row after QCMATRIX")
        self._row = self._find("row", names[0]) if names and section in ("QCMATRIX", "QSECTION") else OBJECTIVE

    def record(self, section: str, fields: list[str]) -> None:
        if section in QUADRATIC:
            self._quadratic_record(section, fields)
        elif section == "INDICATORS":
            self._indicator_record(fields)
        else:
            self._set_record(fields)

    def set_marker(self, fields: list[str], opens: bool) -> None:
        """The columns between the markers SOSORG and SOSEND are a set, in their order."""
        level = _LEVELS.get(fields[0].upper()) if len(fields) > 3 else 1
        if level is None:
            raise self._cards.error(f"found '{fields[0]}'; expected S1 or S2")
        self._marked = self._open(fields[-3:-2], level) if opens else None

    def new_column(self, column: int) -> None:
        if self._marked is not None:
            self._marked.members.append((column, column))

    def _find(self, what: str, name: str) -> int:
        return self._cards.find(what, name, self._rows if what == "row" else self._columns)

    def _quadratic_record(self, section: str, fields: list[str]) -> None:
        if len(fields) not in (3, 5):
            raise self._cards.error("expected two column names and a number")
        on, off = QUADRATIC[section]
        i = self._find("column", fields[0])
        for name, word in zip(fields[1::2], fields[2::2], strict=True):
            j, value = self._find("column", name), self._cards.number(word)
            key = (self._row, i, j) if on == off else (self._row, min(i, j), max(i, j))
            if key in self._given:
                hint = "" if on == off else f"; {section} lists one triangle, and QMATRIX and QCMATRIX list both"
                raise self._cards.error(f"'{fields[0]}' and '{name}' already have an entry{hint}", name)
            self._given.add(key)
            if value and self._row >= OBJECTIVE:
                self.quadratic[self._row].append((value * (on if i == j else off), i, j))

    def _indicator_record(self, fields: list[str]) -> None:
        if len(fields) != 4 or fields[0].upper() != "IF" or to_number(fields[3]) not in (0, 1):
            raise self._cards.error("expected IF, a row name, a column name, and 0 or 1")
        row = self._find("row", fields[1])
        if row <= OBJECTIVE or row in self.discrete.indicators:
            raise self._cards.error(f"row '{fields[1]}' is of type N, or already has an indicator", fields[1])
        column, value = self._find("column", fields[2]), int(to_number(fields[3]))
        self.discrete.indicators[row] = Indicator(column, value, self._cards.line)

    def _open(self, names: list[str], level: int) -> OrderedSet:
        own = OrderedSet(names[0] if names else f"sos{len(self.discrete.sets) + 1}", level, self._cards.line)
        self.discrete.sets.append(own)
        self._sets[own.name] = own
        return own

    def _set_record(self, fields: list[str]) -> None:
        """`S1 [SOS] [name] [priority]` opens a set. A member is `[set] column [weight]` or `column:weight`."""
        if fields[-1] not in self._columns and fields[-1].rpartition(":")[0] in self._columns:
            fields = [*fields[:-1], *fields[-1].rsplit(":", 1)]
        weighted = len(fields) > 1 and not math.isnan(to_number(fields[-1]))
        names = fields[:-1] if weighted else fields
        is_member = (weighted or len(names) == 2) and names[-1] in self._columns
        is_member &= len(names) == 1 or (weighted and len(names) == 2 and names[0] in self._sets)
        if fields[0].upper() in _LEVELS and not is_member:
            self._open(fields[2:] if fields[1:2] == ["SOS"] else fields[1:], _LEVELS[fields[0].upper()])
            return
        if not self.discrete.sets or len(names) > 2:
            raise self._cards.error("expected S1 or S2 and the name of a set, or a column name and its weight")
        if len(names) == 2 and names[0] not in self._sets:
            raise self._cards.unknown("set", names[0], self._sets)
        own = self._sets[names[0]] if len(names) == 2 else self.discrete.sets[-1]
        weight = self._cards.number(fields[-1]) if weighted else len(own.members) + 1.0
        own.members.append((weight, self._find("column", names[-1])))
