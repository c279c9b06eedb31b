"""What a persistent solver keeps from one solve of a model for the next.

A cut is kept as it is only where it is sure to hold. Any other is worked out again from its multipliers, or dropped.
The bound is kept if the model has only lost points. Points and bases are kept in any case, since starting from one is
always sound.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_benders.backends.clock import Status
from pyomo_benders.plugin.rows import RowReader
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.switches import allowed_by
from pyomo_benders.problem.two_stage import Slices, TwoStage
from pyomo_benders.search.checkpoint import Saved, fingerprint
from pyomo_benders.search.settings import Outcome, Settings


class Memory:
    def __init__(self) -> None:
        self.reader = RowReader()
        # Of the last solve that found a point: its problem, the master's variables, their values, and what it learnt.
        self._problem: TwoStage | None = None
        self._variables: list[Any] = []
        self._point = np.zeros(0)
        self._learnt: Saved | None = None

    def applied(self, settings: Settings, problem: TwoStage, variables: list[Any]) -> Settings:
        """With the last solution as the start, and the last cuts. `variables` are the master's."""
        settings = replace(settings, remember=not settings.externals)  # a user's function may have changed unseen
        before = {id(variable): j for j, variable in enumerate(self._variables)}
        places = np.array([before.get(id(variable), -1) for variable in variables], int)
        if self._problem is None or len(places) != len(before) or (places < 0).any():
            return settings
        if len(self._point) != problem.master.columns:
            return settings
        places = np.append(places, np.arange(len(places), len(self._point)))  # the allocations of untied rows
        settings = replace(settings, start=self._point[places] if settings.start is None else settings.start)
        if self._learnt is None or not settings.remember or (places != np.arange(len(places))).any():
            return settings
        if not np.array_equal(problem.subproblems.row_start, self._problem.subproblems.row_start):
            return settings
        return replace(settings, resume=_carried_over(self._learnt, self._problem, problem))

    def keep(self, outcome: Outcome, problem: TwoStage, variables: list[Any]) -> None:
        """A solve that found no point leaves the memory of the one before. One that went wrong leaves no cuts."""
        if outcome.values is not None:
            self._problem, self._variables, self._point = problem, variables, outcome.values[: problem.master.columns]
            self._learnt = None if outcome.status is Status.STALLED or outcome.solved_whole else outcome.learnt


def _carried_over(learnt: Saved, old: TwoStage, new: TwoStage) -> Saved:
    """What was learnt on the old problem, with the cuts that may not hold for the new one set apart as stale."""
    master, cuts, aggregation = new.master, learnt.cuts, learnt.aggregation
    within = (master.lower >= old.master.lower) & (master.upper <= old.master.upper)
    narrower = bool((within & (master.integer == old.master.integer)).all())
    # Tighter links rest on the master's bounds, and on the rows by which its binaries allow a capacity.
    changed = _changed(old, new) | (not narrower) | bool((allowed_by(master) != allowed_by(old.master)).nnz)
    hold = ~cuts.are_conditional
    if changed.any():  # feasibility cuts, joint cuts and those of commodities may rest on any subproblem
        stale_groups = np.unique(aggregation.group[changed])
        hold &= (cuts.group >= 0) & ~np.isin(cuts.group, stale_groups) & (not aggregation.by_commodity)
    comparable = _comparable(old, new)
    change = comparable and comparable[1].program.cost - comparable[0].program.cost
    return replace(
        learnt,
        cuts=cuts.where(hold),
        stale=cuts.where(~hold),
        cost_change=change if change is not None and change.any() else None,
        lower=master.lower,
        upper=master.upper,
        bound=learnt.bound
        if comparable and narrower and not changed.any() and _restricts(master, old.master)
        else -np.inf,
        point=None,
    )


def _restricts(new: Program, old: Program) -> bool:
    """Whether it has the same costs and coefficients, and sides that are no wider. The bounds are not looked at."""
    if new.rows != old.rows or (new.cost != old.cost).any() or (new.matrix != old.matrix).nnz:
        return False
    return bool((new.row_lower >= old.row_lower).all() and (new.row_upper <= old.row_upper).all())


def _comparable(old: TwoStage, new: TwoStage) -> tuple[Slices, Slices] | None:
    """Both problems' subproblems, if they are linear and have the same shapes."""
    before, after = old.subproblems, new.subproblems
    if old.convex or new.convex or not (isinstance(before, Slices) and isinstance(after, Slices)):
        return None
    return (before, after) if np.array_equal(before.column_start, after.column_start) else None


def _changed(old: TwoStage, new: TwoStage) -> Array:
    """A mask of the subproblems in which any number differs. Their rows are as many as they were."""
    count, comparable = len(new.subproblems), _comparable(old, new)
    if comparable is None:
        return np.full(count, fingerprint(old) != fingerprint(TwoStage(old.master, new.subproblems)))
    before, after = comparable
    first, second = before.program, after.program
    columns = (first.cost != second.cost) | (first.integer != second.integer)
    columns |= (first.lower != second.lower) | (first.upper != second.upper)
    rows = (first.row_lower != second.row_lower) | (first.row_upper != second.row_upper)
    for difference in (first.matrix != second.matrix, before.technology != after.technology):
        rows |= np.diff(difference.indptr) > 0
    changed = np.zeros(count, bool)
    for differs, starts in ((columns, after.column_start), (rows, after.row_start)):
        changed[np.searchsorted(starts, np.flatnonzero(differs), side="right") - 1] = True
    return changed
