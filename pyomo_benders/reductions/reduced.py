"""A two-stage problem as the engine gets it: scaled, with its big-Ms tightened and its huge penalties lowered."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders.problem.program import Array, Program, row_maxima
from pyomo_benders.problem.scenarios import Scenarios
from pyomo_benders.problem.two_stage import ConvexSlices, Slices, TwoStage
from pyomo_benders.reductions.big_m import BigMs
from pyomo_benders.reductions.limits import without_lazy_limits
from pyomo_benders.reductions.penalties import Penalties
from pyomo_benders.reductions.scaling import TwoStageScaling, two_stage_sizes

# The extensive form is written out for a check, or for scenarios' big-Ms, only up to this many matrix entries.
_MOST_ENTRIES = 2_000_000
# Another scaling is worth another solve if some factor differs by this many powers of two.
_DIFFERENCE = 6


class Reduced:
    """`scaled` is the given problem in other units. `exact` has smaller big-Ms too, and may lack lazy limits.

    `problem`, which is searched, is that with the `penalties` lowered. All have the given rows and columns, in
    their order, and `scaling` leads back to the given units.
    """

    def __init__(
        self,
        given: TwoStage,
        optimal: bool,
        scaling: TwoStageScaling | None = None,
        seen: Array | None = None,
        limits: bool = False,
    ) -> None:
        """With `optimal`, feasible points may be lost as long as an optimal one stays.

        Without a `scaling` it finds its own, for which `seen` may have values that variables were found to take,
        or 0. With `limits`, even lazy ones stay.
        """
        sizes = two_stage_sizes(given, seen)
        self.scaling = TwoStageScaling.of(given, sizes) if scaling is None else scaling
        self.scaled = self.scaling.apply(given)
        self.exact = self.scaled if limits else without_lazy_limits(self.scaled)
        self.lacks_limits = self.exact is not self.scaled
        self.penalties = Penalties(given, sizes)
        self.problem = self.penalties.lowered(self.exact)
        self._given, self._optimal, self._seen, self._limits = given, optimal, seen, limits
        self._held = isinstance(given.subproblems, Slices | Scenarios) and given.subproblems.entries <= _MOST_ENTRIES
        self.big_ms: BigMs | None = None
        self.has_smaller_big_ms = False
        if sizes is None or not BigMs(sizes.program, sizes.columns):
            return
        master, subproblems = self.exact.master, self.exact.subproblems
        if isinstance(subproblems, Scenarios) and not self._held:
            return
        nonlinear = None
        if isinstance(subproblems, ConvexSlices):  # terms number the master's columns last
            whole = subproblems.terms.matrix.shape[1]
            nonlinear = (np.unique(subproblems.terms.matrix.indices) + master.columns) % whole
        self.big_ms = BigMs(self.exact.linear_part(), nonlinear=nonlinear)
        self.tighten(np.inf)

    def tighten(self, cutoff: float) -> bool:
        """Keep only what is needed for an optimum of at most `cutoff`. Return whether `problem` has changed."""
        if self.big_ms is None or (tighter := self.big_ms.tightened(self._optimal, cutoff)) is self.big_ms:
            return False
        self.big_ms, whole, master, given = tighter, tighter.program, self.exact.master, self.exact.subproblems
        first, later = slice(master.columns), slice(master.columns, None)
        own, recourse = slice(master.rows), slice(master.rows, None)
        if not isinstance(given, Slices):
            given = Slices(whole, whole.matrix, given.row_start, given.column_start, given.name)
        subproblems = given.with_arrays(whole.select(recourse, later), whole.matrix[recourse][:, first])
        self.exact = TwoStage(replace(whole.select(own, first), offset=master.offset), subproblems)
        self.problem, self.has_smaller_big_ms = self.penalties.lowered(self.exact), True
        return True

    def written_out(self) -> tuple[Program, Array] | None:
        """The extensive form of `exact` without any nonlinear terms, and its rows' factors; None if it is too large."""
        if not self._held:
            return None
        whole = self.exact.linear_part()
        return whole, self.scaling.duals(np.ones(whole.rows))

    def rescaled(self, values: Array, needed: bool) -> Reduced | None:
        """Scaled to suit a point's values other than zeros and bounds; None if that makes little difference.

        Unless it is `needed`, None too if it drives the rows' coefficients apart, as values that are mere noise would.
        """
        whole = self.scaled.linear_part()
        values = np.where((values == whole.lower) | (values == whole.upper), 0.0, values)
        other = Reduced(self._given, self._optimal, seen=self.scaling.values(values), limits=self._limits)
        ratios = np.log2(other.scaling.values(np.ones(len(values))) / self.scaling.values(np.ones(len(values))))
        if np.abs(ratios).max(initial=0.0) < _DIFFERENCE:
            return None
        return other if needed or _spread(other.scaled.linear_part()) <= _spread(whole) + 1 else None

    def with_limits(self) -> Reduced:
        return Reduced(self._given, self._optimal, self.scaling, self._seen, limits=True)

    def raise_prices(self) -> None:
        self.penalties.raise_prices()
        self.problem = self.penalties.lowered(self.exact)


def _spread(program: Program) -> float:
    """The mean of the powers of two between a row's largest and smallest coefficient."""
    sizes = np.abs(program.matrix.data)
    ratios = row_maxima(program.matrix, sizes) * row_maxima(program.matrix, 1 / np.where(sizes > 0, sizes, np.inf))
    return float(np.log2(np.maximum(ratios, 1.0)).sum() / max(program.rows, 1))
