"""Hold the solve of a rewritten model to the model as it was written."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends import backend
from pyomo_benders.backends.base import Request
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.errors import CheckpointError, DecompositionError
from pyomo_benders.plugin.decomposition import describe_linear
from pyomo_benders.problem.gap import GapRule
from pyomo_benders.problem.partition import Partition, unsplit
from pyomo_benders.problem.program import Array
from pyomo_benders.reductions.arrangement import Arranged
from pyomo_benders.reporting.log import Log
from pyomo_benders.search.checkpoint import Checkpoint
from pyomo_benders.search.settings import Outcome, Settings
from pyomo_benders.search.solve import solve


def resumable(split: Partition, checkpoint: str | PathLike[str] | None) -> Partition:
    """The plain partition if the checkpoint was written for it, as by a release that did not look for parts."""
    if checkpoint is not None and isinstance(split, Arranged) and split.plain is not None:
        plain = split.plain()
        problem = replace(plain.problem, master=plain.problem.master.with_whole_bounds())
        with suppress(CheckpointError):
            if Checkpoint(checkpoint, problem).saved is not None:
                return plain
    return split


def completed(split: Partition, start: Array, clock: Clock) -> Array:
    """A user's start for the master, with fitting values for the variables that the clean-up has put there."""
    master = split.problem.master
    if not isinstance(split, Arranged) or split.plain is None or master.admits(master.snap(start)):
        return start
    plain = split.plain()
    chosen = np.isin(split.columns[: master.columns], plain.columns[: plain.problem.master.columns])
    if chosen.all():
        return start
    lower, upper = (np.where(chosen, master.snap(start), bound) for bound in (master.lower, master.upper))
    rest = replace(master.relaxed(), lower=lower, upper=upper)
    with suppress(Stop):
        if (values := backend("highs", "lp_solver", {}).solve(rest, Request(clock)).values) is not None:
            return values
    return start


@dataclass
class Confirmation:
    """Called with the engine's outcome, it gives the one to report, and leaves that one's partition in `split`.

    Substitution can leave a difference of large numbers as a side or a cost, which the engine takes to be exact. So an
    optimum must hold in the model's own rows and objective, and any other verdict is reached again without it.
    """

    split: Partition
    settings: Settings
    clock: Clock

    def __call__(self, outcome: Outcome, log: Log) -> Outcome:
        split = self.split
        if not isinstance(split, Arranged) or split.unsubstituted is None:
            return outcome
        admitted = outcome.values is None or split.admits(outcome.values)
        if outcome.status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.INTERRUPTED):
            if admitted:
                return outcome
            log.note("The best point found violates the model's rows, and is withheld.")
            return replace(outcome, objective=None, values=None, duals=None)
        if outcome.status is Status.OPTIMAL and admitted and self._is_closed(split, outcome):
            return outcome
        try:
            self.split = split.unsubstituted()
        except DecompositionError:
            self.split = unsplit(split.reduction.given)
        log.note("That proves too little of the model as it was written: solving again without substitution.")
        log.note(describe_linear(self.split))
        limit = self.settings.iteration_limit
        left = None if limit is None else max(limit - outcome.iterations, 1)
        afresh = replace(self.settings, start=None, resume=None, checkpoint=None, iteration_limit=left)
        return solve(self.split.problem, afresh, self.clock, log)

    def _is_closed(self, split: Arranged, outcome: Outcome) -> bool:
        assert outcome.values is not None
        given, settings = split.reduction.given, self.settings
        terms = given.cost * split.values(outcome.values)
        value, bound = terms.sum(), (-outcome.bound if settings.maximize else outcome.bound) - given.offset
        rule = GapRule.of(settings.rel_gap, settings.abs_gap, bool(given.integer.any()), given.offset)
        rounding = tolerances.SOLVER_DIGITS * np.abs(terms).sum() + tolerances.LAST_DIGITS * abs(given.offset)
        return bool(abs(value - bound) <= rule.allowance(value) + rounding)
