"""Solve an LP of many one-row blocks, such as customers who choose among facilities, tied by few rows or by none.

At given prices on the ties, each block is a continuous knapsack: it takes its cheapest columns until it is full, and
the last one taken is its critical column. Without ties that is the answer. With them, only the columns about as cheap
as the critical one are in doubt, and the solver gets a small LP of their exchanges against it. Its duals are better
prices. The answer stands once the knapsacks at those prices cost no less.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, Request, Verdict
from pyomo_benders.oracles.lp.sifting import Sides, SiftedLp, WholeLp
from pyomo_benders.problem.program import Array, Program, rank_within, row_maxima, row_of_entries

# With ties, this beats a warm solver from so many columns on, if no column is in more ties than this.
_FEWEST_COLUMNS, _TIES_PER_COLUMN = 3000, 3
# The first small LP has this many exchanges for each tie that has open columns. Each further one has twice as many.
_EXCHANGES = 100
# Prices may move by this multiple of the distance at which a column outside the small LP comes into play.
_TRUST = 2.0
# After so many small LPs a point goes to the plain LP, and all later points do after so many recent failures.
_ROUNDS, _MOST_FAILURES, _FORGETTING = 3, 3.0, 0.9


def block_rows(program: Program, optional: Array, linked: Array) -> Array | None:
    """The blocks' rows, if the LP has that structure: rows of one sign over `optional` columns, no two sharing one."""
    matrix, lengths = program.matrix, np.diff(program.matrix.indptr)
    positive, negative, shifted = (
        row_maxima(matrix, 1.0 * entries) > 0
        for entries in (matrix.data > 0, matrix.data < 0, ~optional[matrix.indices])
    )
    fits = (positive != negative) & ~shifted & (np.isfinite(program.row_lower) | np.isfinite(program.row_upper))
    demands = np.where(positive, program.row_lower > -np.inf, program.row_upper < np.inf)
    row = row_of_entries(matrix)
    rank = (lengths + program.columns * (linked + 2 * ~demands + 4 * ~fits))[row]
    order = np.argsort(-rank, kind="stable")
    home = np.full(program.columns, -1)
    home[matrix.indices[order]] = row[order]
    rows = np.flatnonzero(fits & (np.bincount(home + 1, minlength=program.rows + 1)[1:] == lengths))
    ties, covered = program.rows - len(rows), lengths[rows].sum()
    if len(rows) < max(ties, 1) or covered < (max(0.8 * program.columns, _FEWEST_COLUMNS) if ties else program.columns):
        return None
    ragged = len(rows) * lengths[rows].max() > 3 * covered
    return None if ragged or np.bincount(matrix.indices).max() > 1 + _TIES_PER_COLUMN else rows


@dataclass(frozen=True)
class _Slots:
    """A block in each row. A slot is a column times its weight in the block, or the block's slack, or padding.

    `tie` and `load` have a first axis more, for each slot's entries in the ties.
    """

    column: Array
    weight: Array
    cost: Array
    tie: Array
    load: Array

    def take(self, places: Array) -> _Slots:
        return _Slots(*(array.take(places, axis=-1) for array in vars(self).values()))

    def priced(self, prices: Array) -> Array:
        cost = self.cost
        for tie, load in zip(self.tie, self.load, strict=True):
            cost = cost - prices.take(tie) * load
        return cost

    def activity(self, amounts: Array, ties: int) -> Array:
        return np.bincount(self.tie.ravel(), (self.load * amounts).ravel(), ties)


@dataclass(frozen=True)
class _Filled:
    """The knapsacks' solution. `critical` counts through all slots, and `margin` is cost above the critical slot's."""

    amounts: Array
    critical: Array
    duals: Array
    margin: Array


class KnapsackLp:
    """`plain` opens the LP in a solver, for the points at which the prices have too far to go."""

    def __init__(
        self, backend: Backend, program: Program, rows: Array, plain: Callable[[], WholeLp | SiftedLp]
    ) -> None:
        self._plain, self._failures = cache(plain), 0.0
        self._backend, self._program, self._rows = backend, program, rows
        self._ties = np.setdiff1d(np.arange(program.rows), rows)
        blocks, ties = program.matrix[rows], program.matrix[self._ties]
        self._sign = np.sign(blocks.data[blocks.indptr[:-1]])
        self._loose = np.flatnonzero(np.bincount(blocks.indices, minlength=program.columns) == 0)
        # Ties are scaled to a largest entry of 1, so that one distance fits all prices.
        per_weight = np.ones(program.columns)
        per_weight[blocks.indices] = 1 / np.abs(blocks.data)
        size = row_maxima(ties, np.abs(ties.data) * per_weight[ties.indices])
        self._scale = 1 / np.where(size > 0, size, 1.0)
        by_column = (sparse.diags_array(self._scale) @ ties).tocsc()
        self._loose_matrix = by_column[:, self._loose].tocoo()
        self._slots = self._lay_out(blocks, by_column, per_weight)
        self._prices = np.zeros(len(self._ties))
        self._penalty = 100 * max(np.abs(self._slots.cost).max(), np.abs(program.cost).max(), 1.0)

    def _lay_out(self, blocks: sparse.csr_array, ties: sparse.csc_array, per_weight: Array) -> _Slots:
        """The last slot of each block is its slack. That and the padding point to a column beyond the program's."""
        columns, block = blocks.shape[1], row_of_entries(blocks)
        column = np.full((blocks.shape[0], np.diff(blocks.indptr).max() + 1), columns)
        column[block, rank_within(block)] = blocks.indices
        owner = np.repeat(np.arange(columns), np.diff(ties.indptr))
        depth = rank_within(owner)
        tie, load = (np.zeros((depth.max(initial=-1) + 1, columns + 1), kind) for kind in (np.intp, float))
        tie[depth, owner], load[depth, owner] = ties.indices, ties.data * per_weight[owner]
        weight, cost = np.append(1 / per_weight, 1.0), np.append(self._program.cost * per_weight, 0.0)
        return _Slots(column, weight[column], cost[column], tie[:, column], load[:, column])

    def solve(self, sides: Sides, request: Request) -> Answer:
        answer = self._by_exchanges(sides, request) if self._failures < _MOST_FAILURES else None
        self._failures = self._failures + 1 if answer is None else _FORGETTING * self._failures
        if answer is None:
            answer = self._plain().solve(sides, request)
            if answer.values is not None and answer.duals is not None:
                self._prices = answer.duals[self._ties] / self._scale
        return answer

    def _by_exchanges(self, sides: Sides, request: Request) -> Answer | None:
        slots, room, target = self._open(sides)
        short, over = room.sum(axis=1) < target - tolerances.TIGHTEST, target < -tolerances.TIGHTEST
        if short.any() or over.any():  # the rows of those blocks are a ray of the duals
            ray = np.zeros(self._program.rows)
            ray[self._rows] = self._sign * (1.0 * short - over)
            return Answer(Verdict.NO_OPTIMUM, duals=ray)
        if not len(self._ties):
            filled = _fill(slots.cost, room, target)
            return self._answer(slots, filled.amounts, np.zeros(0), filled.duals, self._prices)
        used = slots.activity(1.0 * (room > 0), len(self._ties)) != 0
        used[self._loose_matrix.row] = True
        prices, count = np.where(used, self._prices, 0.0), _EXCHANGES * max(int(used.sum()), 4)
        priced = slots.priced(prices)
        filled = _fill(priced, room, target)
        for _ in range(_ROUNDS):
            chosen, trust = self._doubtful(slots, room, filled, count)
            program = self._exchanges(sides, slots, room, filled, chosen, prices, trust)
            answer = self._backend.open(program).solve(request)
            if answer.values is None or answer.duals is None:
                return answer
            change, loose, _, elastic = np.split(
                answer.values, np.cumsum([len(chosen), len(self._loose), len(self._ties)])
            )
            amounts = filled.amounts
            amounts.ravel()[chosen] += change
            amounts.ravel()[filled.critical] -= np.bincount(chosen // room.shape[1], change, len(target))
            prices = prices + answer.duals[: len(prices)]
            priced = slots.priced(prices)
            filled = _fill(priced, room, target)
            feasible = elastic.max() <= tolerances.TIGHTEST
            gain = np.vdot(filled.margin, amounts - filled.amounts)
            if feasible and (trust == np.inf or gain <= tolerances.LAST_DIGITS * np.abs(filled.duals) @ target):
                self._prices = np.where(used, prices, self._prices)
                return self._answer(slots, amounts, loose, filled.duals, prices)
            if trust == np.inf:
                return Answer(Verdict.NO_OPTIMUM)
            count *= 2
        return None

    def _open(self, sides: Sides) -> tuple[_Slots, Array, Array]:
        """The slots without the places that are closed in every block, the room in each, and each block's total."""
        lower, upper = sides.row_lower[self._rows], sides.row_upper[self._rows]
        least, most = np.where(self._sign > 0, lower, -upper), np.where(self._sign > 0, upper, -lower)
        # A block with no upper side gets one. Should that bind, the caller's check of the duals fails.
        target = np.where(np.isfinite(most), most, 2 * np.abs(least) + 1)
        room = np.append(sides.upper, 0.0).take(self._slots.column) * self._slots.weight
        room[:, -1] = target - least
        places = np.flatnonzero(room.any(axis=0) | (np.arange(room.shape[1]) == 0))
        slots = self._slots if len(places) == room.shape[1] else self._slots.take(places)
        return slots, np.minimum(room.take(places, axis=1), 2 * np.abs(target)[:, None] + 1), target

    def _doubtful(self, slots: _Slots, room: Array, filled: _Filled, count: int) -> tuple[Array, float]:
        """The slots that the least change of prices would bring in or drive out, and how far prices may move."""
        size = np.abs(slots.load).sum(axis=0)
        size += size.ravel()[filled.critical, None] + tolerances.NOISE
        distance = np.where(room > 0, np.abs(filled.margin) / size, np.inf).ravel()
        distance[filled.critical] = np.inf
        limit = np.partition(distance, count)[count] if count < len(distance) else np.inf
        limit = max(limit, tolerances.DUAL)
        return np.flatnonzero(distance < limit), _TRUST * limit

    def _exchanges(
        self, sides: Sides, slots: _Slots, room: Array, filled: _Filled, chosen: Array, prices: Array, trust: float
    ) -> Program:
        """The LP whose duals correct the prices. Its slack basis is the knapsacks' solution, so it needs few pivots.

        Its columns are the chosen slots' changes, the columns of no block, each tie's activity, and two elastic
        columns for each tie. Its rows are the ties, and the bounds of the critical slots.
        """
        ties, loose, block = len(prices), self._loose_matrix, chosen // room.shape[1]
        amounts, room, critical = filled.amounts.ravel(), room.ravel(), filled.critical[block]
        lower, upper = -amounts[chosen], room[chosen] - amounts[chosen]
        least, most = amounts[critical] - room[critical], amounts[critical]
        # A block with one exchange needs no row.
        shared = np.bincount(block)[block] > 1
        lower, upper = (
            np.where(shared, lower, np.maximum(lower, least)),
            np.where(shared, upper, np.minimum(upper, most)),
        )
        first = shared & (rank_within(block) == 0)
        own, every = np.arange(len(chosen)), np.arange(ties)
        tie, load = (array.reshape(len(array), -1) for array in (slots.tie, slots.load))
        after = len(chosen) + len(self._loose)
        rows, columns, entries = zip(
            *((tie[k, chosen], own, load[k, chosen]) for k in range(len(tie))),
            *((tie[k, critical], own, -load[k, critical]) for k in range(len(tie))),
            (ties + np.cumsum(first)[shared] - 1, own[shared], np.ones(shared.sum())),
            (loose.row, len(chosen) + loose.col, loose.data),
            *((every, after + k * ties + every, np.full(ties, sign)) for k, sign in enumerate((-1.0, 1.0, -1.0))),
            strict=True,
        )
        shape = (ties + int(first.sum()), after + 3 * ties)
        matrix = sparse.csr_array((np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))), shape)
        loose_cost = self._program.cost[self._loose] - np.bincount(
            loose.col, loose.data * prices[loose.row], loose.shape[1]
        )
        rest, elastic = -slots.activity(filled.amounts, ties), np.full(2 * ties, min(trust, self._penalty))
        return Program(
            np.concatenate([filled.margin.ravel()[chosen], loose_cost, prices, elastic]),
            matrix,
            np.concatenate([rest, least[first]]),
            np.concatenate([rest, most[first]]),
            np.concatenate([lower, sides.lower[self._loose], sides.row_lower[self._ties] * self._scale, 0 * elastic]),
            np.concatenate(
                [upper, sides.upper[self._loose], sides.row_upper[self._ties] * self._scale, elastic + np.inf]
            ),
            np.zeros(shape[1], bool),
        )

    def _answer(self, slots: _Slots, amounts: Array, loose: Array, block_duals: Array, prices: Array) -> Answer:
        values, duals = np.zeros(self._program.columns + 1), np.empty(self._program.rows)
        values[slots.column] = amounts / slots.weight
        values[self._loose] = loose
        duals[self._rows], duals[self._ties] = self._sign * block_duals, self._scale * prices
        return Answer(Verdict.OPTIMAL, values[:-1], float(self._program.cost @ values[:-1]), duals)


def _fill(cost: Array, room: Array, target: Array) -> _Filled:
    """Fill each block with its cheapest slots. Where a slot fills it exactly, that one is critical, not the next."""
    blocks, width = cost.shape
    start = np.arange(blocks) * width
    order = np.argsort(np.where(room > 0, cost, np.inf), axis=1) + start[:, None]
    reach = np.cumsum(room.take(order), axis=1)
    enough = np.minimum(target * (1 - tolerances.LAST_DIGITS), reach[:, -1])
    last = (reach >= enough[:, None]).argmax(axis=1)
    critical, taken = order.ravel()[start + last], order[np.arange(width) < last[:, None]]
    amounts = np.zeros(cost.shape)
    amounts.ravel()[taken] = room.take(taken)
    amounts.ravel()[critical] = np.clip(target - amounts.sum(axis=1), 0.0, room.take(critical))
    duals = cost.take(critical)
    return _Filled(amounts, critical, duals, cost - duals[:, None])
