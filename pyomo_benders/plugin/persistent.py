"""SolverFactory("benders_persistent"): solve a model again after a change, from what the last solve has learnt."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from pyomo_benders.plugin.classic import ClassicBenders
from pyomo_benders.plugin.memory import Memory
from pyomo_benders.plugin.run import solve_model
from pyomo_benders.plugin.solver import BENDERS, Benders

NAME = "benders_persistent"


class _Remembering:
    """Gives each solver object a memory of its own."""

    METHOD = replace(BENDERS, name=NAME)

    def __init__(self, **options: Any) -> None:
        self.METHOD = replace(self.METHOD, solve=partial(solve_model, memory=Memory()))
        super().__init__(**options)


class PersistentBenders(_Remembering, Benders):
    """Benders decomposition that starts from its last solution and, where they still hold, its last cuts."""


class ClassicPersistentBenders(_Remembering, ClassicBenders):
    """Benders decomposition that starts from its last solution and, where they still hold, its last cuts."""
