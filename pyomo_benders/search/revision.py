"""Start the search again when what it has seen calls for smaller big-Ms, higher penalties or another unit."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_benders import tolerances
from pyomo_benders.reductions.reduced import Reduced
from pyomo_benders.search.progress import Incumbent, Progress

# Big-Ms that are fewer times the rest of their rows than this do not repay a new start.
_EXCESS = 1000
# After a try at the big-Ms, the next comes when the incumbent's value is this many times smaller.
_FALL = 4
# Lowered penalties are raised once a point that pays them is this near the bound.
_NEAR = 0.01
# As powers of two, in the unit that solvers see: an objective below the first number is brought to the second, and one
# above the last to the third.
_OBJECTIVE_SIZES = (-2, 6, 16, 26)
_MOST_UNITS = 4


class Revised(Exception):
    """Ends a search whose problem has been replaced. It says why."""


class Revision:
    """`unit` is the one that the next search must use, or None if it is to find its own."""

    def __init__(self, reduced: Reduced, progress: Progress, fixing: bool) -> None:
        self._reduced, self._progress = reduced, progress
        self._tried = math.inf if fixing else -math.inf
        # The least value, at the lowered prices, of a point that pays them.
        self._underpaid = math.inf
        self._units = 0
        self.unit: float | None = None

    def at_true_prices(self, candidate: Incumbent, value: float) -> Incumbent | None:
        """None if the point is feasible only at the lowered prices."""
        reduced = self._reduced
        if not (reduced.penalties and reduced.penalties.paid(values := candidate.values())):
            return candidate
        self._underpaid = min(self._underpaid, value)
        subproblems = reduced.exact.subproblems
        if not subproblems.admit(candidate.point, values):
            return None
        costs = candidate.costs + (subproblems.cost_of(values) - candidate.costs.sum()) / len(candidate.costs)
        return replace(candidate, costs=costs, values=lambda: values)

    def raise_prices(self) -> bool:
        """False if they are the true ones already."""
        if not self._reduced.penalties:
            return False
        self._reduced.raise_prices()
        self._underpaid = math.inf
        return True

    def check(self, bound: float) -> None:
        """Called before a new bound is believed."""
        progress, reduced = self._progress, self._reduced
        upper, lower = progress.upper, max(bound, progress.lower)
        if self._change_unit(lower):
            raise Revised("The objective is far from the size that its costs suggested")
        if reduced.big_ms is not None and upper < min(self._tried / _FALL, self._tried * _FALL):
            self._tried = upper
            if reduced.big_ms.excess >= _EXCESS and reduced.tighten(upper):
                raise Revised("The best point so far allows smaller big-Ms")
        paying = self._underpaid < upper - progress.allowance()
        if paying and self._underpaid - lower <= _NEAR * min(abs(lower), upper - lower) and self.raise_prices():
            raise Revised("Large penalties are paid, and must be priced higher")

    def _change_unit(self, lower: float) -> bool:
        progress, (least, raised, lowered, most) = self._progress, _OBJECTIVE_SIZES
        unit, at_least = self.unit or progress.rule.typical_cost, max(lower, -progress.upper, 0.0)
        if self._units >= _MOST_UNITS or at_least == math.inf:
            return False
        if at_least > unit * 2.0**most and not self._reduced.problem.is_one_large_lp:  # that one is solved by now
            self.unit = 2.0 ** (round(math.log2(at_least)) - lowered)
        elif 10 * tolerances.FEASIBILITY * progress.rule.typical_cost < progress.rule.terms < unit * 2.0**least:
            self.unit = 2.0 ** (round(math.log2(progress.rule.terms)) - raised)
        else:
            return False
        self._units += 1
        progress.rule.typical_cost = max(progress.rule.typical_cost, self.unit)
        return True
