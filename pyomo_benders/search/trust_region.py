"""A box around the best point, for a search that starts near its end."""

from __future__ import annotations

import numpy as np

from pyomo_benders.backends.base import Verdict
from pyomo_benders.problem.program import Array
from pyomo_benders.search.generators import Trial
from pyomo_benders.search.master import Master
from pyomo_benders.search.session import Session
from pyomo_benders.search.stabilization import Kelley

# The first radius, as a share of each variable's size plus the mean size.
_FIRST_RADIUS = 0.03
# The box doubles when a step to its edge gains this share of what the master promised, and shrinks by this factor when
# a step loses more than was promised.
_GOOD, _SHRINKING = 0.5, 0.7
# A search without earlier cuts loses at first for lack of those, whatever the radius. It shrinks after so many losses.
_LOSSES = 4
# An evaluation may be as rough as if the master's estimate were this share of the way from the box's to the bound.
_SLACK = 0.3
# Around a center that is not feasible, the box doubles up to so many times in one round, until it meets the master.
_WIDENINGS = 6


def _first_radius(center: Array) -> Array:
    sizes = np.abs(center) + np.abs(center).sum() / max(len(center), 1)
    return _FIRST_RADIUS * np.where(sizes > 0, sizes, 1.0)


class TrustRegion(Kelley):
    """Separates the master's best point within a box around the best point so far (Linderoth and Wright, 2003).

    Points that lie close together keep the subproblems' bases and duals of use.
    """

    def __init__(self, center: Array | None = None, may_jump: bool = False) -> None:
        """A first `center` need not be feasible. Without one, the first point that is tried becomes the center.

        With `may_jump`, the master's own solution is tried first if it promises to be far better than that center.
        """
        self._center, self._radius = center, np.zeros(0) if center is None else _first_radius(center)
        self._promised, self._at_edge, self._idle = np.inf, False, False
        self._resumed, self._may_jump = center is not None, may_jump
        self._losses = 0

    def trial(self, session: Session, master: Master, solution: Trial) -> Trial:
        center, own = self._center, master.layout.master
        bound = own.cost @ solution.point + solution.theta.sum()
        poor = self._may_jump and _FIRST_RADIUS * abs(bound) < self.value - bound < np.inf
        self._may_jump = False
        if center is None or self._idle or poor:
            self._promised = np.inf
            return solution
        for _ in range(_WIDENINGS if self.value == np.inf else 1):
            lower, upper = np.maximum(own.lower, center - self._radius), np.minimum(own.upper, center + self._radius)
            master.set_bounds(lower, upper)
            with session.clock.charge("master"):
                answer = master.solve(session.master.request())
            master.set_bounds(own.lower, own.upper)
            if answer.verdict is Verdict.OPTIMAL and answer.values is not None:
                break
            self._radius = 2 * self._radius
        else:
            self._promised = np.inf
            return solution
        raw, theta = master.layout.split(answer.values)
        point, model = session.master.tidy(raw), float(own.cost @ raw + theta.sum())
        if self.value <= model:  # the center's value was a guess, and too low
            self.value = session.evaluator.value(center, session.evaluator.evaluate(center))
        self._promised, self._at_edge = self.value - model, bool((np.abs(point - center) >= 0.99 * self._radius).any())
        if self._promised <= session.progress.allowance() / 2:  # only a wider view can close the gap
            self._radius = 2 * self._radius
        return Trial(point, theta, (raw, theta), estimate=model - _SLACK * (model - bound))

    def learn(self, session: Session, point: Array, cut_off: bool) -> None:
        value = session.evaluator.guess(point)
        # The cuts of an earlier solve that are exact at one point are likely to be so further out.
        self._idle = not cut_off and (self._resumed or not value < self.value)
        if self._center is None:
            self._center, self._radius = point, _first_radius(point)
        elif self._promised < np.inf and value < np.inf:
            if self.value - value >= _GOOD * self._promised and self._at_edge:
                self._radius = 2 * self._radius
            elif value - self.value > self._promised:
                self._losses += 1
                if self._resumed or self._losses % _LOSSES == 0:
                    self._radius = _SHRINKING * self._radius
        if value < self.value:
            self._center, self.value = point, value
