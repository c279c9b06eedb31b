"""The options of the Benders solver that other methods share, and the solvers and the start that they stand for."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_benders.backends import backend
from pyomo_benders.backends.base import Backend
from pyomo_benders.problem.program import Array
from pyomo_benders.search.settings import Settings

SHARED = (
    *("mip_solver", "lp_solver", "mip_solver_options", "lp_solver_options"),
    *("rel_gap", "abs_gap", "time_limit", "iteration_limit", "threads", "warmstart", "callback"),
)


def solver_for(settings: Settings, integer: bool) -> Backend:
    """The back end of `mip_solver` or of `lp_solver`, with its options. "auto" is HiGHS."""
    role = "mip_solver" if integer else "lp_solver"
    name = getattr(settings, role)
    return backend("highs" if name == "auto" else name, role, getattr(settings, f"{role}_options"))


def start_values(variables: Iterable[Any]) -> Array:
    """The variables' values for `warmstart`, with 0 for any that is unset or not finite."""
    return np.nan_to_num([variable.value or 0.0 for variable in variables], posinf=0.0, neginf=0.0)
