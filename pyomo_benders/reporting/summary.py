"""What a figure or a report shows of one solve. It is plain data, and travels with the results."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_benders.problem.program import Array
from pyomo_benders.reporting.fans import Fan
from pyomo_benders.reporting.sketch import Sketch
from pyomo_benders.search.settings import Outcome, Record

_LISTED = 50
# Pyomo's results neither write nor print an attribute that starts with an underscore, and do pickle it.
_ATTRIBUTE = "_benders_summary"


@dataclass(frozen=True)
class Values:
    """The first of the `nonzero` variables that are not zero. Each of them is called a `noun`."""

    noun: str
    nonzero: int
    listed: list[tuple[str, float]]

    @staticmethod
    def of(outcome: Outcome, master: int, name: Callable[[int], str]) -> Values | None:
        """Of the first `master` columns."""
        if outcome.values is None:
            return None
        values: Array = outcome.values[:master]
        nonzero = np.flatnonzero(values)
        listed = [(name(j), float(values[j])) for j in nonzero[:_LISTED].tolist()]
        return Values("master variable" if master < len(outcome.values) else "variable", len(nonzero), listed)


@dataclass(frozen=True)
class Summary:
    """The numbers are in the model's own sense."""

    solver: str
    maximize: bool
    status: str
    message: str
    objective: float | None
    bound: float
    gap: float | None
    seconds: float
    counts: dict[str, int]
    history: list[Record] = field(repr=False)
    model: str = ""
    log: str = ""
    sketch: Sketch | None = None
    values: Values | None = None
    fans: Sequence[Fan] = ()

    @staticmethod
    def of(
        solver: str, outcome: Outcome, statistics: Mapping[str, Any], maximize: bool, seconds: float, **more: Any
    ) -> Summary:
        counts = {name: number for name, number in statistics.items() if type(number) is int}
        figures = outcome.objective, outcome.bound, outcome.gap, seconds
        return Summary(
            solver, maximize, outcome.status.value, outcome.message, *figures, counts, outcome.history, **more
        )

    @property
    def title(self) -> str:
        return f"{self.model}: {self.status}" if self.model else self.status.capitalize()


def keep_summary(holder: Any, summary: Summary) -> None:
    """The holder is classic results, or the solution loader of the other interface's."""
    setattr(holder, _ATTRIBUTE, summary)


def extend_summary(results: Any, **fields: Any) -> None:
    keep_summary(results, replace(summary_of(results), **fields))


def summary_of(results: Any) -> Summary:
    for holder in (results, getattr(results, "solution_loader", None)):
        if isinstance(summary := getattr(holder, _ATTRIBUTE, None), Summary):
            return summary
    raise TypeError(
        f"This {type(results).__name__} has no record of a solve. Give what solve() of the 'benders' or "
        "'dantzig_wolfe' solver returned, or a pickled copy of it, or a policy or its simulation. "
        "A frontier has its own plot()."
    )
