"""Solvers' options that are amounts of the objective.

A solver gets only part of the objective, in a unit of its own, minimized and without the constant. An amount of the
model's objective would mean something else to it.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

# How their names end in HiGHS, SCIP, CPLEX, Gurobi, CBC and Xpress, in small letters alone.
_ABSOLUTE_GAPS = ("absgap", "gapabs", "absmipgap", "allowablegap", "mipabsstop")
_LIMITS = (
    "cutoff",
    "objectivebound",
    "objectivetarget",
    "objectivestop",
    "objstop",
    "bestbdstop",
    "limitsprimal",
    "limitsdual",
    "lowerobj",
    "upperobj",
    "objdifference",
    "increment",
)
# Shares of the objective, whose names end like those.
_RELATIVE = ("relcutoff", "relobjdifference", "poolgapabs", "poolabsgap")


def _ends_with(key: object, endings: tuple[str, ...]) -> bool:
    name = re.sub("[^a-z]", "", str(key).lower())
    return name.endswith(endings) and not name.endswith(_RELATIVE) and not name.startswith(("heuristics", "branching"))


def refuse_limits(options: Mapping[str, Any], role: str) -> None:
    """Raise a ValueError for any option that is a value of the objective, such as a cutoff."""
    for key in options:
        if _ends_with(key, _LIMITS):
            raise ValueError(
                f"{role}_options: {key} is an amount of the objective, but the solver sees only a scaled part of the "
                "objective. Leave it out. To bound the objective, add a constraint; to stop at a value, use `callback`."
            )


def split_absolute_gap(options: Mapping[str, Any]) -> tuple[dict[str, Any], float | None]:
    """The other options, and the absolute gap, which the search itself is to keep."""
    gaps = {key: value for key, value in options.items() if _ends_with(key, _ABSOLUTE_GAPS)}
    for key, value in gaps.items():
        try:
            valid = float(value) >= 0
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise ValueError(f"mip_solver_options: {key} must be a number ≥ 0, not {value!r}.")
    others = {key: value for key, value in options.items() if key not in gaps}
    return others, min(map(float, gaps.values()), default=None)
