"""What a persistent solver keeps from one solve of a model for the next.

Cuts are kept only where they are sure to hold. Points are kept in any case, since evaluating one is always sound.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_benders.problem.cuts import Aggregation
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.search.checkpoint import Saved, fingerprint
from pyomo_benders.search.settings import Outcome, Settings


class Memory:
    def __init__(self) -> None:
        self._variables: list[Any] = []
        self._point: Array | None = None
        self._cuts: Saved | None = None
        self._subproblems = ""

    def applied(self, settings: Settings, problem: TwoStage, variables: list[Any]) -> Settings:
        """With the last solution as the start, and the last cuts if they hold. `variables` are the master's."""
        before = {id(variable): j for j, variable in enumerate(self._variables)}
        places = np.array([before.get(id(variable), -1) for variable in variables], int)
        if self._point is None or len(places) != len(before) or (places < 0).any():
            return settings
        if len(self._point) != problem.master.columns:
            return settings
        places = np.append(places, np.arange(len(places), len(self._point)))  # the allocations of untied rows
        settings = replace(settings, start=self._point[places] if settings.start is None else settings.start)
        saved, master = self._cuts, problem.master
        if saved is None or (places != np.arange(len(places))).any() or not _cuts_are_global(problem, settings):
            return settings
        within = (master.lower >= saved.lower).all() and (master.upper <= saved.upper).all()
        return replace(settings, resume=saved) if within and _digest(problem) == self._subproblems else settings

    def keep(self, outcome: Outcome, settings: Settings, problem: TwoStage, variables: list[Any]) -> None:
        master, self._variables, self._cuts = problem.master, variables, None
        self._point = None if outcome.values is None else outcome.values[: master.columns]
        if outcome.cuts is not None and outcome.groups is not None and _cuts_are_global(problem, settings):
            cuts = outcome.cuts.take(np.flatnonzero(np.isfinite(outcome.cuts.constant)))
            self._cuts = Saved(
                replace(cuts, multipliers=None),
                Aggregation.of(outcome.groups),
                master.lower,
                master.upper,
                -np.inf,
                None,
            )
            self._subproblems = _digest(problem)


def _cuts_are_global(problem: TwoStage, settings: Settings) -> bool:
    """With integers, cuts rest on the master's rows and costs too, through fixed variables and smaller big-Ms."""
    integers = problem.master.integer.any() or problem.subproblems.has_integers
    return not (integers or problem.convex or settings.externals)


def _digest(problem: TwoStage) -> str:
    """Of the subproblems alone."""
    bare = problem.master.costless().select(slice(0), slice(None))
    return fingerprint(TwoStage(replace(bare, lower=bare.cost, upper=bare.cost), problem.subproblems))
