"""The result of a solve as text, JSON and CSV."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo_benders.atomic import atomic_text
from pyomo_benders.errors import FormatError, printable
from pyomo_benders.formats.kinds import kind
from pyomo_benders.formats.spreadsheet import write_csv
from pyomo_benders.reporting.summary import Summary
from pyomo_benders.search.settings import Outcome

_LISTED = 30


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
        figures = {"objective": self.outcome.objective, "bound": self.outcome.bound, "gap": self.outcome.gap}
        return {name: finite_or_none(x) for name, x in figures.items()}

    def as_json(self) -> str:
        outcome = self.outcome
        fields = {
            "status": outcome.status.name.lower(),
            **self._figures(),
            "subproblems": outcome.subproblems,
            "iterations": outcome.iterations,
            "solved_whole": outcome.solved_whole,
            "seconds": round(self.seconds, 3),
            "variables": self.variables,
        }
        return json.dumps(fields, indent=1, allow_nan=False)

    def as_text(self) -> str:
        lines = [f"status     {self.outcome.status.value}"]
        for name, figure in self._figures().items():
            if figure is not None:
                lines.append(f"{name:11}{figure:{'.4%' if name == 'gap' else '.10g'}}")
        return "\n".join(lines + listing(self.variables, "--output FILE.csv writes"))

    def write(self, path: Path) -> None:
        if kind(path) == "json":
            with atomic_text(path) as stream:
                stream.write(self.as_json() + "\n")
        else:
            write_csv(path, [("variable", "value"), *self.variables.items()], self.variables)


def listing(variables: dict[str, float], otherwise: str) -> list[str]:
    """An empty line and the first variables that are not zero, if there are any. `otherwise` gives them all."""
    nonzero = [(name, value) for name, value in variables.items() if value]
    width = max((len(name) for name, _ in nonzero[:_LISTED]), default=0)
    lines = [f"{printable(name):{width}}  {value:.10g}" for name, value in nonzero[:_LISTED]]
    if len(nonzero) > _LISTED:
        lines.append(f"and {len(nonzero) - _LISTED:,} more that are not zero; {otherwise} them all")
    return ["", *lines] if lines else []


def finite_or_none(figure: Any) -> Any:
    """None stands for a number that is not known, or not finite. Of a list or tuple, each part is treated so."""
    if isinstance(figure, list | tuple):
        return [finite_or_none(part) for part in figure]
    return figure if figure is not None and math.isfinite(figure) else None
