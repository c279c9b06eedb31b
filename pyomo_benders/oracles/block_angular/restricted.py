"""The LP over some columns of each block, with artificial columns that keep it feasible."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Request, Verdict
from pyomo_benders.backends.block_ipm import BlockIpm
from pyomo_benders.backends.block_ipm.method import Goal
from pyomo_benders.backends.block_ipm.structure import LINKING, Structure
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.oracles.block_angular.pricing import HAIR, Priced, Task
from pyomo_benders.problem.program import Array, Program, row_room, scale_rows, signed


@dataclass(frozen=True)
class Columns:
    """Entries of one batch, at the places `flat`. A whole share of one costs `cost`, and is `amount` of `position`."""

    flat: Array
    counts: Array
    cost: Array
    room: Array
    position: Array
    amount: Array
    upper: Array
    linking: sparse.csc_array
    sizes: Array

    @staticmethod
    def of(priced: Priced, chosen: Array, first_column: int) -> Columns:
        batch, flat = priced.batch, np.flatnonzero(chosen)
        lines, places = np.divmod(flat, chosen.shape[1])

        def at(array: Array) -> Array:
            return batch.full(array)[lines, places]

        size, offset, rows = batch.size[lines], at(batch.offset), priced.task.border.rows
        row, weight = (np.stack([at(layer) for layer in layers], axis=1) for layers in (batch.rows, batch.weights))
        starts = np.append(0, np.cumsum((row < rows).sum(axis=1))).astype(np.int32)
        linking = sparse.csc_array(((weight * size[:, None])[row < rows], row[row < rows], starts), (rows, len(flat)))
        position, amount = first_column + at(batch.first) + offset, size * at(batch.stretch) * (offset >= 0)
        counts, cost = np.bincount(lines, minlength=len(chosen)), size * at(batch.cost)
        return Columns(flat, counts, cost, at(priced.room), position, amount, at(batch.upper), linking, batch.size)


@dataclass(frozen=True)
class Solution:
    """`penalties` is what the artificial columns cost. `values` has positions and amounts, if they are feasible."""

    cost: float
    penalties: float
    prices: Array
    values: Array | None


class Restricted:
    """`heaviest` has the largest weight of each linking row."""

    def __init__(self, columns: Sequence[Columns], task: Task, heaviest: Array) -> None:
        self._columns, self._task, border = columns, task, task.border
        counts, room, sizes = (self._joined(name) for name in ("counts", "room", "sizes"))
        self._block = block = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        self._linking = sparse.hstack([some.linking for some in columns], format="csc")
        shift, closed = border.technology @ task.point, task.closed[:-1]
        self._lower, self._upper = border.row_lower - shift, border.row_upper - shift
        lower, upper = np.where(closed, -np.inf, self._lower), np.where(closed, np.inf, self._upper)

        supply = np.bincount(block, room, len(counts))
        self._short = short = np.flatnonzero(supply < 1 - HAIR)
        raising, lowering = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        elastic = np.append(raising, lowering)
        rows = np.append(short, len(counts) + elastic)
        entries = np.concatenate([np.ones(len(short)), heaviest[raising], -heaviest[lowering]])
        artificial = sparse.csr_array((entries, (rows, np.arange(len(rows)))), (len(counts) + border.rows, len(rows)))
        starts = np.append(0, np.cumsum(counts)).astype(np.int32)
        own = sparse.csr_array(
            (np.ones(len(block)), np.arange(len(block), dtype=np.int32), starts), (len(counts), len(block))
        )
        matrix = sparse.hstack([sparse.vstack([own, self._linking.tocsr()], format="csr"), artificial], format="csr")

        # A block that has no choice leaves the LP.
        forced = ((supply < 1 + HAIR) | (counts == 1)) & (supply >= 1 - HAIR)
        forced, most = forced[block], np.minimum(room, 1.0)
        none, ones = np.zeros(len(rows)), np.ones(len(counts))
        self._program = Program(
            np.concatenate(
                [task.weight * self._joined("cost"), task.ceiling * sizes[short], np.full(len(elastic), task.penalty)]
            ),
            matrix,
            np.append(ones, lower),
            np.append(ones, upper),
            np.append(most * forced, none),
            np.append(np.where(forced | (room < 1), most, np.inf), none + np.inf),
            np.zeros(matrix.shape[1], bool),
        )
        row_block = np.append(np.arange(len(counts)), np.full(border.rows, LINKING))
        self._structure = Structure(row_block, np.concatenate([block, short, np.full(len(elastic), LINKING)]))

    def _joined(self, name: str) -> Array:
        return np.concatenate([getattr(some, name) for some in self._columns])

    def solve(self, ipm: BlockIpm, clock: Clock, goal: Goal) -> Solution:
        program, count, border = self._program, len(self._block), self._task.border
        answer = ipm.follow(program, self._structure, Request(clock), goal)
        if answer.verdict is not Verdict.OPTIMAL:
            clock.check()
            answer = ipm.reserve.solve(program, Request(clock))
        if answer.values is None or answer.duals is None:
            clock.check()
            raise Stop(Status.STALLED)
        values = np.clip(answer.values, program.lower, program.upper)
        prices = np.append(
            signed(answer.duals, program.row_lower, program.row_upper)[program.rows - border.rows :], 0.0
        )
        shares, cost = values[:count], program.cost
        penalties = float(cost[count:] @ values[count:])
        if len(self._short) or not goal.feasible:
            return Solution(float(cost[:count] @ shares), penalties, prices, None)
        shares /= np.bincount(self._block, shares)[self._block]
        amounts = np.minimum(shares * self._joined("amount"), self._joined("upper"))
        if not self._meet(shares, amounts):
            return Solution(float(cost[:count] @ shares), penalties, prices, None)
        nonzeros = np.stack([self._joined("position"), amounts])[:, amounts != 0]
        return Solution(float(cost[:count] @ shares), 0.0, prices, nonzeros)

    def _meet(self, shares: Array, amounts: Array) -> bool:
        """Whether the linking rows hold, with some of the room to spare that the final check gives them."""
        activity = self._linking @ shares
        excess = np.maximum(self._lower - activity, activity - self._upper) / tolerances.NEAR_FEASIBLE
        room = np.maximum(tolerances.FEASIBILITY, row_room(self._task.border.technology, self._task.point))
        unmet = np.flatnonzero(~(excess <= room))
        if not len(unmet):
            return True
        by_amount = scale_rows(self._linking[unmet].T, shares / np.where(amounts != 0, amounts, np.inf)).T.tocsr()
        return bool((excess[unmet] <= row_room(by_amount, amounts)).all())
