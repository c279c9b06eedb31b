"""Lower bounds on a table's total cost over boxes of tenders, which are split as the search asks.

More of a tender never hurts, so within a cell the cost is at least that at its upper corner, while the master need
only supply its lower corner. A piece whose best solution at the upper corner also fits at the lower one has the same
cost all over the cell. A cell keeps only the other pieces, so the smaller it is, the less its splitting costs.
"""

from __future__ import annotations

import numpy as np

from pyomo_benders.problem.program import Array, rank_within
from pyomo_benders.problem.tenders import Table

# A tender without a price is still split, as if it had this share of the largest one.
_LEAST_WEIGHT = 0.1
# The work of a call, and for each tender that of an open entry and of a need that is looked up.
_EACH_CALL, _EACH_ENTRY, _EACH_NEED = 3e-4, 1e-7, 2e-9


class Cells:
    """A binary tree of cells, numbered from 0 at the root. `value` is each one's cost at its upper corner."""

    def __init__(self, table: Table, least: Array, most: Array) -> None:
        """The tenders are known to lie between `least` and `most`, which may be infinite."""
        self.table, usable = table, np.isfinite(table.cost)
        # The work that has not been counted yet.
        self.work = 0.0
        needs = [np.where(usable, need, np.nan) for need in table.need]
        # Below `smallest`, a tender makes some piece infeasible or is short in all, at the sum of their prices.
        smallest = [
            np.nanmin(need, axis=1)[np.isinf(price)].max() if np.isinf(price).any() else np.nanmin(need)
            for need, price in zip(needs, table.price, strict=True)
        ]
        upper = np.minimum(most + table.room, [np.nanmax(need) for need in needs])
        lower = np.minimum(np.maximum(least, smallest), upper)
        entries, costs = table.best_of_all(upper)
        self.lower, self.upper, self.value = lower[None, :], upper[None, :], np.array([costs.sum()])
        self.ranges = np.where(upper > lower, upper - lower, 1.0)
        # The open entries of cell c are the `_count[c]` from `_start[c]` on. Its children are `_child[c]` and the next.
        self._entries = entries[(table.needs_of(entries) > lower).any(axis=1)].astype(np.int32)
        self._used = len(self._entries)
        self._start, self._count, self._child = np.zeros(1, int), np.array([self._used]), np.array([-1])

    @property
    def size(self) -> int:
        """About how many numbers are held."""
        return self._used + 4 * self.lower.size

    def open(self, cells: Array) -> Array:
        """A mask of the cells over which the cost may vary."""
        return (self._count[cells] > 0) & (self.lower[cells] < self.upper[cells]).any(axis=1)

    def costs(self, cells: Array, levels: Array) -> Array:
        """The true total cost at one row of tenders within each of the cells."""
        entries, owner = self._gathered(cells)
        return self._lowered(cells, entries, owner, levels)[1]

    def split(self, cells: Array, prices: Array) -> Array:
        """The halves of open cells. They are cut across the tender whose width is worth most at these prices."""
        fresh = cells[self._child[cells] < 0]
        if len(fresh):
            self._split(fresh, prices)
        return np.concatenate([self._child[cells], self._child[cells] + 1])

    def _gathered(self, cells: Array) -> tuple[Array, Array]:
        owner = np.repeat(np.arange(len(cells)), self._count[cells])
        return self._entries[self._start[cells][owner] + rank_within(owner)], owner

    def _lowered(self, cells: Array, entries: Array, owner: Array, levels: Array) -> tuple[Array, Array]:
        """The best entries and each cell's total cost, if its upper corner comes down to its row of `levels`."""
        table, upper = self.table, self.upper[cells]
        hit = np.flatnonzero((table.needs_of(entries) > np.where(levels < upper, levels, np.inf)[owner]).any(axis=1))
        before, entries = table.costs_of(entries[hit], upper[owner[hit]]), entries.copy()
        entries[hit], after = table.best(table.pieces_of(entries[hit]), levels[owner[hit]])
        self.work += _EACH_CALL + levels.shape[1] * (
            _EACH_ENTRY * len(entries) + _EACH_NEED * len(hit) * table.cost.shape[1]
        )
        return entries, self.value[cells] + np.bincount(owner[hit], after - before, len(cells))

    def _split(self, cells: Array, prices: Array) -> None:
        entries, owner = self._gathered(cells)
        needs, each = self.table.needs_of(entries), np.arange(len(cells))
        lower, upper, firsts = self.lower[cells], self.upper[cells], np.searchsorted(owner, each)
        top = np.minimum(np.maximum.reduceat(needs, firsts), upper)
        worth = prices * self.ranges
        worth = np.maximum(worth, _LEAST_WEIGHT * worth.max()) if worth.any() else np.ones(len(worth))
        tender = ((top - lower) * worth / self.ranges).argmax(axis=1)
        # Without shortages the cost jumps at a solution's need, so the cut is made there, and the lower half is open.
        least, need, hard = lower[each, tender], needs[np.arange(len(owner)), tender[owner]], self.table.hard[tender]
        middle = np.maximum((least + top[each, tender]) / 2, np.nextafter(least, np.inf))
        cut = np.where(hard, np.minimum.reduceat(np.where(need >= middle[owner], need, np.inf), firsts), middle)
        below, above = upper.copy(), lower.copy()
        below[each, tender], above[each, tender] = np.nextafter(cut, -np.inf), cut
        changed, value = self._lowered(cells, entries, owner, below)

        self._child[cells] = len(self.value) + 2 * each
        start, count = np.zeros((2, len(cells), 2), int)
        for half, (own, corner) in enumerate(((changed, lower), (entries, above))):
            kept = (self.table.needs_of(own) > corner[owner]).any(axis=1)
            count[:, half] = np.bincount(owner[kept], minlength=len(cells))
            start[:, half] = self._store(own[kept]) + np.cumsum(count[:, half]) - count[:, half]
        self.lower = np.vstack([self.lower, np.hstack([lower, above]).reshape(2 * len(cells), -1)])
        self.upper = np.vstack([self.upper, np.hstack([below, upper]).reshape(2 * len(cells), -1)])
        self.value = np.append(self.value, np.column_stack([value, self.value[cells]]))
        self._start, self._count = np.append(self._start, start), np.append(self._count, count)
        self._child = np.append(self._child, np.full(2 * len(cells), -1))

    def _store(self, entries: Array) -> int:
        """Append entries, and return where they start."""
        start, self._used = self._used, self._used + len(entries)
        if self._used > len(self._entries):
            self._entries = np.resize(self._entries, 2 * self._used)
        self._entries[start : self._used] = entries
        return start
