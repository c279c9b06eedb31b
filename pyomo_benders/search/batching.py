"""Solve only a batch of the subproblems in each round, while the gap is wide (Blanchot and others, 2023).

Far from the optimum, the cuts of a few groups already send the master elsewhere, and the other groups are better solved
at that next point. The groups take turns. A point's value is then a guess, so it steers the stabilizer and is no
incumbent.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_benders.problem.cuts import least_theta
from pyomo_benders.problem.program import Array
from pyomo_benders.search.evaluator import Batch
from pyomo_benders.search.master import Master
from pyomo_benders.search.session import Session

# A batch has between these shares of the groups, and is so many times the work of the rest of a round.
_SMALLEST, _LARGEST, _OUTWEIGHS = 0.25, 0.5, 3
# Fewer lots than this are too small a sample to guess a point's value from.
_FEWEST_LOTS = 5
# The work of a round that nothing else counts.
_WORK_OF_ROUND = 5e-3
# A full evaluation ends a run of batches once the gap has fallen to this share, or after the work of so many full ones.
_FALLEN, _LONGEST_RUN = 0.05, 4
# If a run has raised the bound by less than this share of the gap, the later batches are twice as large.
_LEAST_GAIN = 0.2
# A gap is wide if it is so many times the one at which the loop ends.
_WIDE = 3
# Multiples of this number spread evenly over any stretch, so that a batch of weeks has some of each season.
_GOLDEN = (math.sqrt(5) - 1) / 2


class Batching:
    """Chooses the batch of each round, if any."""

    def __init__(self, session: Session) -> None:
        self._session, self._smallest = session, _SMALLEST
        # For each of the oracle's lots, when it is due.
        self._due: Array = np.zeros(0)
        # The bound, the gap and the number of evaluations when the current run of batches began.
        self._run: tuple[float, float, float] | None = None
        self._other_work = self._work_beside_evaluations()

    def choose(self, master: Master, point: Array, bound: float, gap: float, goal: float) -> Batch | None:
        """`gap` is that between the master's `bound` and the best value so far. The loop ends at a gap of `goal`."""
        lots = self._session.oracle.lots
        count = int(lots.max(initial=0)) + 1
        size = max(math.ceil(self._share() * count), _FEWEST_LOTS, self._session.oracle.threads)
        if size > _LARGEST * count or not _WIDE * goal < gap < np.inf:
            self._run = None
            return None
        if self._run_ends(bound, gap):
            return None
        known = least_theta(master.cuts.group, master.cuts.at(point), master.layout.theta_lower)
        if not np.isfinite(known).all():
            return None
        if len(self._due) != count:
            self._due = np.arange(count) * _GOLDEN % 1
        chosen = np.argsort(self._due)[:size]
        self._due[chosen] += 1
        groups = np.isin(lots, chosen)
        return Batch(groups, known, len(groups) / groups.sum())

    def _share(self) -> float:
        """The least share of the groups whose solves outweigh the rest of the last round, such as the master's."""
        before, self._other_work = self._other_work, self._work_beside_evaluations()
        in_full = self._session.evaluator.work_each / self._session.oracle.threads
        least = _OUTWEIGHS * (_WORK_OF_ROUND + self._other_work - before)
        return max(self._smallest, least / max(in_full, least))

    def _work_beside_evaluations(self) -> float:
        return self._session.clock.work - self._session.evaluator.work

    def _run_ends(self, bound: float, gap: float) -> bool:
        evaluations = self._session.evaluator.evaluations
        first_bound, first_gap, earlier = self._run = self._run or (bound, gap, evaluations)
        if gap > _FALLEN * first_gap and evaluations - earlier < _LONGEST_RUN:
            return False
        if bound - first_bound < _LEAST_GAIN * gap:
            self._smallest *= 2
        self._run = None
        return True
