"""The separation step, which the root and both kinds of tree share."""

from __future__ import annotations

import numpy as np

from pyomo_benders.cuts.conditioning import capped
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.search.generators import Blurred, Classical, CutGenerator, Deepest, Parts, Trial, WithIntegers
from pyomo_benders.search.pareto import ParetoOptimal

# The work of a look at the pool, with that for each of its coefficients, and of passing new cuts to the master.
_WORK_OF_POOL, _WORK_PER_POOLED, _WORK_OF_CUTS = 1.5e-3, 4e-9, 2e-3


class Separator:
    """Classical cuts have the last word wherever the others fail to cut a point off, so every rule ends finitely."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._deepest = None if parts.plan.normalization is None else Deepest(parts)
        generators = (
            Blurred(parts) if parts.plan.blurring else None,
            self._deepest,
            ParetoOptimal(parts) if parts.plan.pareto else Classical(parts),
            WithIntegers(parts) if parts.oracle.integer else None,
        )
        self.generators: list[CutGenerator] = [own for own in generators if own is not None]

    @property
    def deep(self) -> bool:
        """Whether the cuts are now deepest ones."""
        return self._deepest is not None and self._deepest.active

    def changed(self) -> None:
        """Tell every generator that the master or the subproblems have changed."""
        for generator in self.generators:
            generator.changed()

    def leave_root(self) -> None:
        for generator in self.generators:
            generator.leave_root()

    def pooled(self, point: Array, theta: Array, tolerance: float) -> Cuts:
        """For each θ, the stored cut that a solution of the master violates most. That costs no solve."""
        parts = self._parts
        parts.clock.count(_WORK_OF_POOL + _WORK_PER_POOLED * parts.store.pool.entries)
        cuts = parts.master.layout.violated(parts.store.pool.most_violated(point, theta), point, theta, tolerance)
        parts.progress.count(cuts)
        return cuts

    def separate(self, trial: Trial) -> Cuts:
        """The cuts of the first generator that finds any of use. No cuts at an integral point prove it feasible."""
        self._parts.clock.count(_WORK_OF_CUTS)
        for generator in self.generators:
            if len(cuts := generator.separate(trial)):
                self._parts.progress.count(cuts)
                return cuts
        return Cuts.none(len(trial.point))

    def capped(self, cuts: Cuts, trial: Trial | None = None) -> Cuts:
        """For a MIP solver: badly scaled cuts with no more slope than can matter beside the best point so far.

        Cuts that were made at a `trial` keep their value there, and stay as they are if they would lose their use.
        """
        parts, progress = self._parts, self._parts.progress
        layout = parts.master.layout
        steep = layout.badly_scaled(cuts) & (cuts.group != FEASIBILITY_CUT)
        value = progress.upper if progress.incumbent else parts.evaluator.best_relaxed
        if not steep.any() or value == np.inf:
            return cuts
        reach, point = max(abs(value), progress.rule.terms, layout.unit), None if trial is None else trial.point
        flatter = capped(cuts.where(steep), layout.master, layout.theta_lower, point, reach)
        eased = Cuts.join([cuts.where(~steep), layout.readable(flatter)])
        return eased if trial is None or len(parts.violated(eased, trial)) else cuts
