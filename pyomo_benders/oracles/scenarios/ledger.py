"""Remember which dual solutions each cut of the scenarios was made of, for when the rows' duals are wanted."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_benders.problem.program import Array
from pyomo_benders.problem.rows import from_rows, with_width


class Ledger:
    """Multipliers for all rows of all scenarios would be far larger than their cut, and most are never asked for.

    So a cut's `multipliers` have a single 1, in a column beyond the rows that is that cut's entry here. The entry
    names a stored dual solution for each scenario in the cut's group.
    """

    def __init__(self, weights: Array, rows: int) -> None:
        """A scenario has so many `rows`, and a stored solution counts in it times the scenario's weight."""
        self._weights, self._rows = weights, rows
        self._solutions, self._stored = [np.zeros((0, rows))], 0
        # For each entry: its first scenario, and the numbers of the solutions of that and the following ones.
        self._entries: list[tuple[int, Array]] = []

    def store(self, solutions: Array) -> Array:
        """Keep dual solutions, one in each row, and return their numbers."""
        self._solutions.append(solutions)
        self._stored += len(solutions)
        return np.arange(self._stored - len(solutions), self._stored)

    def enter(self, numbers: Array, group: Array) -> sparse.csr_array:
        """The multipliers of one cut for each group, given each scenario's solution and group."""
        starts = np.flatnonzero(np.diff(group, prepend=-1))
        first = len(self._weights) * self._rows + len(self._entries)
        self._entries += zip(starts.tolist(), np.split(numbers, starts[1:]), strict=True)
        every = np.arange(len(starts) + 1)
        return from_rows(np.ones(len(starts)), first + every[:-1], every, first + len(starts))

    def on_rows(self, multipliers: sparse.csr_array) -> sparse.csr_array:
        """The same multipliers, with every entry written out on the scenarios' rows."""
        width = len(self._weights) * self._rows
        entered = with_width(multipliers, width + len(self._entries))[:, width:]
        used = np.unique(entered.indices)
        self._solutions = [np.concatenate(self._solutions)]
        values, columns = [np.zeros(0)], [np.zeros(0, int)]
        for first, numbers in (self._entries[k] for k in used.tolist()):
            dense = (self._solutions[0][numbers] * self._weights[first : first + len(numbers), None]).ravel()
            filled = np.flatnonzero(dense)
            values.append(dense[filled])
            columns.append(first * self._rows + filled)
        starts = np.cumsum([len(own) for own in values])
        written_out = from_rows(np.concatenate(values), np.concatenate(columns), starts, width)
        return with_width(multipliers, width) + entered[:, used] @ written_out
