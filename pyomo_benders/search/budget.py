"""The work that a decomposition of integer subproblems may take before the whole model is the better bet."""

from __future__ import annotations

import math

from pyomo_benders.backends.clock import Status, Stop
from pyomo_benders.search.session import Session

# A share of work is this much, and this for each recourse row and column: about what a MIP solver needs to load and
# presolve the whole model. Its search grows faster than that, so beyond so many subproblems a share does too.
_SHARE, _SHARE_EACH, _MANY = 0.05, 2e-5, 100
# A generous share grows so many times faster. It is for a search that can close the gap, or that the user insists on.
_GENEROUS = 20


class Budget:
    """Two shares of work to begin with, and one more each time that the gap halves."""

    def __init__(self, session: Session, generous: bool, least: float = 0.0) -> None:
        """A share is at `least` so much work."""
        subproblems, self._session = session.problem.subproblems, session
        size = int(subproblems.row_start[-1] + subproblems.column_start[-1]) * (_GENEROUS if generous else 1)
        self._share = max(least, _SHARE + _SHARE_EACH * size * math.sqrt(max(1.0, len(subproblems) / _MANY)))
        self._end, self._gap = session.clock.work + 2 * self._share, math.inf

    def left(self) -> float:
        progress = self._session.progress
        # A gap beyond the objective's own size says little of how near the end is.
        gap = max(min(progress.upper - progress.lower, abs(progress.upper)), progress.allowance())
        if 0 < gap < self._gap:
            self._end += self._share * (math.log2(self._gap / gap) if self._gap < math.inf else 0.0)
            self._gap = gap
        return self._end - self._session.clock.work

    def check(self) -> None:
        """End the search as stalled once the work is spent."""
        if self.left() <= 0 and not self._session.progress.closed:
            raise Stop(Status.STALLED)
