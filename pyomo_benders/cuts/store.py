"""All the cuts that a search holds."""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders.cuts.pool import Pool
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array

# When groups are merged, the cuts of so many evaluations are summed, and the others are dropped.
_RECENT = 60


class CutStore:
    """The `permanent` cuts are in every master, and keep it bounded. The `pool` hands its cuts to a master when they
    are violated, and may drop them.
    """

    def __init__(self, columns: int, mergeable: bool = False) -> None:
        """If the groups are `mergeable`, the cuts of the last evaluations are also kept as they came."""
        self._columns = columns
        self.pool = Pool(columns)
        self.permanent = Cuts.none(columns)
        # Whether new cuts may rest on fixed variables, tightened big-Ms or the master's rows, and are marked so.
        self.conditional = False
        # The permanent optimality cuts, with those that the master has as bounds on θ rather than as rows.
        self._bounding = Cuts.none(columns)
        self._recent: deque[Cuts] = deque(maxlen=_RECENT if mergeable else 0)

    def add(self, cuts: Cuts) -> Cuts:
        """Return them as they are stored."""
        cuts = replace(cuts, conditional=np.ones(len(cuts), bool)) if self.conditional else cuts
        self.pool.add(cuts)
        return cuts

    def add_evaluated(self, cuts: Cuts) -> None:
        """Add the cuts of one evaluation."""
        cuts = self.add(cuts)
        if self._recent.maxlen and len(optimality := cuts.optimality()):
            self._recent.append(optimality)

    def add_permanent(self, cuts: Cuts, as_rows: Array | None = None) -> None:
        """`as_rows` masks those that the master needs as rows; by default all."""
        self._bounding = Cuts.join([self._bounding, cuts.optimality()])
        self.permanent = Cuts.join([self.permanent, cuts if as_rows is None else cuts.where(as_rows)])

    def merge(self, new_group: Array, in_master: Cuts) -> Cuts:
        """Sum the cuts by coarser groups. The pool is left with the recent ones and the master's feasibility cuts,
        which are returned.
        """
        self._bounding = self._bounding.summed(new_group)
        self.permanent = Cuts.join([self.permanent.feasibility(), self._bounding])
        self._recent = deque((cuts.summed(new_group) for cuts in self._recent), maxlen=_RECENT)
        self.pool = Pool(self._columns)
        return self.add(Cuts.join([in_master.feasibility(), *self._recent]))

    def everything(self, theta_lower: Array) -> Cuts:
        """All cuts, with the bounds on θ among them."""
        groups = np.flatnonzero(np.isfinite(theta_lower))
        bounds = Cuts(groups, theta_lower[groups], sparse.csr_array((len(groups), self._columns)))
        return Cuts.join([bounds, self.permanent, self.pool.cuts])
