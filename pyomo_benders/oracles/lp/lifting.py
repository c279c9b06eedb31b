"""Two-phase cuts: solve what the master's point leaves open, then choose multipliers for what it closes.

A packing row whose right-hand side is zero forces its columns to zero, and any multiplier on it is optimal
provided that those columns price out. The least such multipliers give the strongest cut. For one master
variable, finding them is the dual of a continuous knapsack: its longest row is the knapsack, and its other rows
limit the items. See Fischetti, Ljubić and Sinnl, "Benders decomposition without separability", section 4.4,
and Hosseini, "Accelerating Benders Decomposition", sections 3.2.2 to 3.2.5.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_benders.problem.packing import packing_rows
from pyomo_benders.problem.program import Array, Program, rank_within, row_of_entries
from pyomo_benders.problem.two_stage import Bundle


@dataclass(frozen=True)
class Closed:
    """What a point closes: masks over the gates, the bundle's rows and its columns."""

    gates: Array
    rows: Array
    columns: Array


class Lifting:
    """A gate is a master variable with the value at which its rows close. A pair is a gate and one of its columns."""

    def __init__(self, bundle: Bundle) -> None:
        packing = packing_rows(bundle)
        self._packing = packing = packing.take(np.flatnonzero((packing.switch >= 0) & (packing.rate != 0)))
        self._shape = (bundle.program.rows, bundle.program.columns)
        self._size = np.abs(packing.rate)
        self.switched_rows, self.knapsack_rows = packing.rows, np.zeros(0, int)
        self.empty = not len(packing.rows)
        if self.empty:
            return
        closes_at = -packing.capacity / packing.rate + 0.0
        code = 2 * packing.switch + (packing.rate > 0)
        order = np.lexsort((closes_at, code))
        starts = np.append(True, (np.diff(code[order]) != 0) | (np.diff(closes_at[order]) != 0))
        self._row_gate = np.empty(len(order), int)
        self._row_gate[order] = np.cumsum(starts) - 1
        self._switch, self._closes_at = packing.switch[order[starts]], closes_at[order[starts]]
        self._opened = np.zeros(len(self._switch))
        self._find_pairs()
        # A gate of each of the bundle's rows and columns, or -1.
        self._any_row_gate, self._column_gate = (np.full(size, -1) for size in self._shape)
        self._any_row_gate[packing.rows], self._column_gate[self._column] = self._row_gate, self._gate

    def _find_pairs(self) -> None:
        weights, rows, columns = self._packing.weights, len(self._packing.rows), self._shape[1]
        row = row_of_entries(weights)
        keys, pair = np.unique(self._row_gate[row] * columns + weights.indices, return_inverse=True)
        self._gate, self._column = np.divmod(keys, columns)
        self._shared = bool(np.bincount(self._column).max() > 1)
        # Rows of one gate that share columns form a cluster, whose longest row is its knapsack.
        nodes = rows + len(keys)
        graph = sparse.csr_array((np.ones(len(row), bool), (row, rows + pair)), shape=(nodes, nodes))
        cluster = connected_components(graph, directed=False)[1][:rows]
        by_length = np.lexsort((-np.diff(weights.indptr), cluster))
        is_knapsack = np.zeros(rows, bool)
        is_knapsack[by_length[rank_within(cluster[by_length]) == 0]] = True
        is_knapsack &= np.bincount(cluster)[cluster] > 1
        self.knapsack_rows = self._packing.rows[is_knapsack]
        # NumPy sorts short integers in linear time.
        self._knapsack_number = np.cumsum(is_knapsack).astype(np.min_scalar_type(len(self.knapsack_rows)))

        def per_pair(entries: Array) -> tuple[Array, Array]:
            """Each pair's row among these entries (-1 if none) and its weight there; the tightest row wins."""
            entries = entries[np.argsort(weights.data[entries] / self._size[row[entries]], kind="stable")]
            chosen, weight = np.full(len(keys), -1), np.zeros(len(keys))
            chosen[pair[entries]], weight[pair[entries]] = row[entries], weights.data[entries]
            return chosen, weight

        self._knapsack, self._knapsack_weight = per_pair(np.flatnonzero(is_knapsack[row]))
        self._limit, self._limit_weight = per_pair(np.flatnonzero(~is_knapsack[row]))
        self._long_limits = bool((np.diff(weights.indptr)[~is_knapsack] > 1).any())

    def closed_at(self, point: Array) -> Closed | None:
        if self.empty:
            return None
        distance = np.abs(point[self._switch] - self._closes_at)
        self._opened += np.nan_to_num(distance)
        gates = distance == 0
        return self._closing(gates) if gates.any() else None

    def renew(self, multipliers: Array, reduced_costs: Callable[[Array], Array]) -> None:
        """Choose the multipliers of all gates' rows anew, for those of the other rows."""
        if not self.empty:
            closed = self._closing(np.ones(len(self._switch), bool))
            multipliers[closed.rows] = 0.0
            self.by_knapsacks(closed, reduced_costs(multipliers), multipliers)

    def _closing(self, gates: Array) -> Closed:
        shut = np.append(gates, False)
        columns = shut.take(self._column_gate)
        if self._shared:
            columns[self._column[gates[self._gate]]] = True
        return Closed(gates, shut.take(self._any_row_gate), columns)

    def by_knapsacks(self, closed: Closed, reduced: Array, multipliers: Array) -> None:
        """Fill in the closed rows' multipliers gate by gate, the most often opened first."""
        pairs = np.flatnonzero((reduced < 0).take(self._column))
        pairs = pairs[closed.gates[self._gate[pairs]]]
        gain, prices = -reduced, np.zeros(len(self._size) + 1)  # the last price is for row -1, and stays 0
        if not self._shared:
            self._cover(pairs, gain[self._column[pairs]], prices)
        else:
            turn = np.argsort(np.argsort(-self._opened, kind="stable"))[self._gate[pairs]]
            order = np.argsort(turn, kind="stable")
            pairs, turn = pairs[order], turn[order]
            # A column with several closed gates is left to the last, less what the earlier ones charge it.
            last = np.zeros(len(gain), int)
            last[self._column[pairs]] = turn
            for start, stop in pairwise([*np.flatnonzero(rank_within(turn) == 0), len(turn)]):
                own = pairs[start:stop]
                columns = self._column[own]
                due = (last[columns] == turn[start]) & (gain[columns] > 0)
                self._cover(own[due], gain[columns[due]], prices)
                gain[columns] -= prices[self._knapsack[own]] * self._knapsack_weight[own]
                gain[columns] -= prices[self._limit[own]] * self._limit_weight[own]
        charged = np.flatnonzero(prices != 0)
        self._charge(charged, prices[charged], multipliers)

    def by_equal_weights(
        self, closed: Closed, reduced: Array, multipliers: Array, duals_of: Callable[[Program], Array]
    ) -> None:
        """Fill in the closed rows' multipliers by one LP that minimizes the sum of the gates' coefficients."""
        columns = np.flatnonzero(closed.columns & (reduced < 0))
        if not len(columns):
            return
        matrix = self._packing.weights[:, columns]
        rows = np.flatnonzero(closed.gates[self._row_gate] & (np.diff(matrix.indptr) > 0))
        unit, zeros = float(-reduced[columns].mean()), np.zeros(len(columns))
        no_lower = np.full(len(rows), -np.inf)
        opened = Program(
            reduced[columns] / unit,
            matrix[rows],
            no_lower,
            self._size[rows],
            zeros,
            zeros + np.inf,
            zeros > 0,
        )
        self._charge(rows, unit * np.maximum(-duals_of(opened), 0.0), multipliers)

    def _charge(self, rows: Array, prices: Array, multipliers: Array) -> None:
        multipliers[self._packing.rows[rows]] -= self._packing.sign[rows] * prices

    def _cover(self, pairs: Array, gain: Array, prices: Array) -> None:
        """Raise the prices of the pairs' rows, as cheaply as may be, until no pair's column gains anything."""
        knapsack, weight = self._knapsack[pairs], self._knapsack_weight[pairs]
        limit, limit_weight = self._limit[pairs], self._limit_weight[pairs]
        limited, items = np.flatnonzero(limit >= 0), knapsack >= 0
        if items.any():
            load = 2 * self._size[knapsack]  # an item without a limit fills the knapsack by itself
            load[limited] = np.minimum(
                load[limited], weight[limited] * self._size[limit[limited]] / limit_weight[limited]
            )
            if self._long_limits:  # of the columns that share a limit, only the best is an item
                order = limited[np.lexsort((-gain[limited] / limit_weight[limited], limit[limited]))]
                items[order[rank_within(limit[order]) > 0]] = False
            order = np.flatnonzero(items)
            order = order[np.argsort(-gain[order] / weight[order])]
            order = order[np.argsort(self._knapsack_number[knapsack[order]], kind="stable")]
            filled = np.cumsum(load[order] / self._size[knapsack[order]])
            first = np.arange(len(order)) - rank_within(knapsack[order])
            filled -= np.append(0.0, filled)[first]
            left_out = order[filled >= 1]
            np.maximum.at(prices, knapsack[left_out], gain[left_out] / weight[left_out])
        rest = gain[limited] - prices[knapsack[limited]] * weight[limited]
        np.maximum.at(prices, limit[limited], rest / limit_weight[limited])
