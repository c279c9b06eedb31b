"""What a persistent solver keeps from one solve of a model for the next.

A cut is kept as it is only where it is sure to hold. Any other is worked out again from its multipliers, or dropped.
The point is kept in any case, since evaluating one is always sound.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_benders.backends.clock import Status
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.search.checkpoint import Saved, fingerprint
from pyomo_benders.search.settings import Outcome, Settings


class Memory:
    def __init__(self) -> None:
        self._variables: list[Any] = []
        self._point: Array | None = None
        self._saved: Saved | None = None
        self._row_start, self._digest = np.zeros(0, int), ""

    def applied(self, settings: Settings, problem: TwoStage, variables: list[Any]) -> Settings:
        """With the last solution as the start, and the last cuts. `variables` are the master's."""
        settings = replace(settings, remember=not settings.externals)  # a user's function may have changed unseen
        before = {id(variable): j for j, variable in enumerate(self._variables)}
        places = np.array([before.get(id(variable), -1) for variable in variables], int)
        if self._point is None or len(places) != len(before) or (places < 0).any():
            return settings
        if len(self._point) != problem.master.columns:
            return settings
        places = np.append(places, np.arange(len(places), len(self._point)))  # the allocations of untied rows
        settings = replace(settings, start=self._point[places] if settings.start is None else settings.start)
        saved, master = self._saved, problem.master
        if saved is None or not settings.remember or (places != np.arange(len(places))).any():
            return settings
        if not np.array_equal(problem.subproblems.row_start, self._row_start):
            return settings
        within = (master.lower >= saved.lower).all() and (master.upper <= saved.upper).all()
        hold = ~saved.cuts.are_conditional & (within and _digest(problem) == self._digest)
        kept, stale = saved.cuts.where(hold), saved.cuts.where(~hold)
        return replace(
            settings, resume=Saved(kept, saved.aggregation, master.lower, master.upper, -np.inf, None, stale)
        )

    def keep(self, outcome: Outcome, problem: TwoStage, variables: list[Any]) -> None:
        """A solve that found no point leaves the memory of the one before. One that went wrong leaves no cuts."""
        if outcome.values is None:
            return
        master, self._variables = problem.master, variables
        self._point, self._row_start = outcome.values[: master.columns], problem.subproblems.row_start
        learnt = None if outcome.status is Status.STALLED or outcome.solved_whole else outcome.learnt
        self._saved = learnt and replace(learnt, lower=master.lower, upper=master.upper)
        self._digest = "" if self._saved is None else _digest(problem)


def _digest(problem: TwoStage) -> str:
    """Of the subproblems, and of which of the master's variables are integer."""
    bare = problem.master.costless().select(slice(0), slice(None))
    return fingerprint(TwoStage(replace(bare, lower=bare.cost, upper=bare.cost), problem.subproblems))
