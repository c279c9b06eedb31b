"""The result of a solve as text, JSON and CSV."""

from __future__ import annotations

import calendar
import csv
import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pyomo_benders.atomic import atomic_text
from pyomo_benders.errors import FormatError, printable
from pyomo_benders.formats.kinds import kind
from pyomo_benders.reporting.summary import Summary
from pyomo_benders.search.settings import Outcome

_LISTED = 30
# A spreadsheet takes for a formula, a number or a date much that starts with no letter, and a few words.
_MONTHS = "|".join(calendar.month_name[1:] + calendar.month_abbr[1:])
_NOT_TEXT = re.compile(rf"[\W\d]|(true|false)$|({_MONTHS})[-/., ]*\d[-/., \d]*$", re.IGNORECASE)


def check_output(path: Path, what: str = "result", kinds: tuple[str, ...] = ("json", "csv")) -> Path:
    if kind(path) not in kinds:
        raise FormatError(path, f"cannot write a {what} to this kind of file; expected .{' or .'.join(kinds)}")
    return path


@dataclass(frozen=True)
class Result:
    """`summary` makes what a report shows, if one is asked for. `seconds` are those of the whole command."""

    outcome: Outcome
    variables: dict[str, float]
    summary: Callable[[], Summary]
    seconds: float = 0.0

    def _figures(self) -> dict[str, float | None]:
        """None stands for a number that is not known, or not finite."""
        figures = {"objective": self.outcome.objective, "bound": self.outcome.bound, "gap": self.outcome.gap}
        return {name: None if x is None or not math.isfinite(x) else x for name, x in figures.items()}

    def as_json(self) -> str:
        outcome = self.outcome
        fields = {
            "status": outcome.status.name.lower(),
            **self._figures(),
            "subproblems": outcome.subproblems,
            "iterations": outcome.iterations,
            "seconds": round(self.seconds, 3),
            "variables": self.variables,
        }
        return json.dumps(fields, indent=1, allow_nan=False)

    def as_text(self) -> str:
        lines = [f"status     {self.outcome.status.value}"]
        for name, figure in self._figures().items():
            if figure is not None:
                lines.append(f"{name:11}{figure:{'.4%' if name == 'gap' else '.10g'}}")
        nonzero = [(name, value) for name, value in self.variables.items() if value]
        if nonzero:
            width = max(len(name) for name, _ in nonzero[:_LISTED])
            lines += ["", *(f"{printable(name):{width}}  {value:.10g}" for name, value in nonzero[:_LISTED])]
        if len(nonzero) > _LISTED:
            lines.append(f"and {len(nonzero) - _LISTED:,} more that are not zero; --output FILE.csv writes them all")
        return "\n".join(lines)

    def write(self, path: Path) -> None:
        if kind(path) == "json":
            with atomic_text(path) as stream:
                stream.write(self.as_json() + "\n")
            return
        # Excel reads UTF-8 only after a byte-order mark, which other readers are spared where they can be.
        with atomic_text(path, "ascii" if all(map(str.isascii, self.variables)) else "utf-8-sig") as stream:
            writer = csv.writer(stream)
            writer.writerow(["variable", "value"])
            writer.writerows((_as_text(name), value) for name, value in self.variables.items())


def _as_text(name: str) -> str:
    """Where the list separator is `;`, a spreadsheet starts a cell after each one, quoted or not."""
    name = re.sub(r"(?<=[;\t\r\n])(?=[\s\"]*[=+\-@])", "'", name)
    return f"'{name}" if _NOT_TEXT.match(name) else name
