"""The options: those of the Benders solver that apply here, and this method's own."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_benders.methods.options import SHARED
from pyomo_benders.plugin.options import OPTIONS, BendersConfig, declared
from pyomo_benders.search.domains import count_from, non_negative, one_of
from pyomo_benders.search.options import option
from pyomo_benders.search.settings import Settings


def _positive(value: Any) -> float | None:
    number = non_negative(value)
    return number if number and number < math.inf else None


def _dual_bounds(value: Any) -> float | dict[str, float] | None:
    if not isinstance(value, Mapping):
        return _positive(value)
    return dict(value) if all(isinstance(name, str) and _positive(bound) for name, bound in value.items()) else None


@dataclass(frozen=True)
class Choices(Settings):
    method: str = option(
        "auto",
        one_of("auto", "ccg", "benders", "lift_and_project"),
        "Whole scenarios in the master, cuts in their place, or one convex problem that gives an upper bound.",
    )
    level: int = option(
        0,
        one_of(other="0 or 1", convert=lambda value: int(value) if value in (0, 1) else None),
        "The level of lift_and_project.",
    )
    reformulation: str = option(
        "auto",
        one_of("auto", "penalty", "mccormick"),
        "How the worst case over ZeroOne becomes a mixed-integer problem: by McCormick if there are dual_bounds.",
    )
    dual_bounds: float | Mapping[str, float] | None = option(
        None,
        one_of(other="a number > 0, or a dict of such numbers by component name", convert=_dual_bounds),
        "For McCormick: bounds on the duals of the constraints and variable bounds that depend on the outcome.",
    )
    penalty: float | None = option(
        None, one_of(other="a number > 0", convert=_positive), "The penalty to start with: it is computed."
    )
    verify: bool = option(True, bool, "If False, dual_bounds and a Grid's concave component are taken on trust.")
    scenarios_per_round: int = option(
        5,
        one_of(other="a whole number ≥ 1", convert=count_from(1)),
        "The most scenarios that enter the master at once.",
    )


OWN = declared(Choices)


class RobustConfig(BendersConfig):
    """The options of one call."""

    _table, _solver = {name: OPTIONS[name] for name in SHARED} | OWN, "distributionally_robust"

    def settings(self, **extra: Any) -> Choices:
        return self._filled(Choices, **extra)
