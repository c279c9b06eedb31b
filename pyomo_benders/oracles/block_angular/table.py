"""All batches of one subproblem, kept as far as memory allows, and a sample of its blocks."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from pyomo_benders.backends.block_ipm.normal import Mapper
from pyomo_benders.backends.block_ipm.structure import MOST_LINKING_ROWS
from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.block_angular.batches import Border, DenseBatch, batches_of, stacked
from pyomo_benders.oracles.block_angular.source import Source
from pyomo_benders.problem.program import Array, Program

T = TypeVar("T")
# A batch's piece, and its number there.
Place = tuple[int, int]

# With fewer blocks, a subproblem is solved whole.
FEWEST_BLOCKS = 500
# The sample has about this many columns, but this many blocks for each linking row, and at most this share of all.
_SAMPLE_COLUMNS, _BLOCKS_PER_ROW, _LARGEST_SHARE = 60_000, 8, 0.25


def may_sift(source: Source) -> bool:
    """Whether the linking rows are few enough, and can be met."""
    return len(source.row_lower) <= MOST_LINKING_ROWS and not (source.row_lower > source.row_upper).any()


def sample_share(source: Source, width: float) -> float:
    """The share of the blocks with this many columns that goes into the sample."""
    wanted = max(_SAMPLE_COLUMNS, _BLOCKS_PER_ROW * len(source.row_lower) * width)
    return min(wanted / source.columns, _LARGEST_SHARE)


class Allowance:
    """The bytes that are left for keeping batches, and the most that a subproblem may take while it is solved."""

    def __init__(self, spare: float = np.inf, working: float = np.inf) -> None:
        self._spare, self.working, self._lock = spare, working, threading.Lock()

    def take(self, size: int) -> bool:
        with self._lock:
            granted = size <= self._spare
            self._spare -= size * granted
        return granted


class Table:
    """`least_cost` is the cost if every block takes its cheapest column, and `dearest` is the largest unit cost."""

    def __init__(self, source: Source, master: Program, allowance: Allowance, clock: Clock) -> None:
        self.border, self.allowance, self._source, self._clock = Border(source, master), allowance, source, clock
        self._kept: dict[int, list[DenseBatch]] = {}
        self._lock, self._fit = threading.Lock(), True
        self._starts = np.zeros(source.pieces + 1, int)
        self.heaviest, self.gates = np.zeros(self.border.rows + 1), np.zeros(master.columns + 1, bool)
        self.blocks, self.dearest = 0, 0.0
        self.least_cost, self.sample = 0.0, list[DenseBatch]()

    @staticmethod
    def read(source: Source, master: Program, allowance: Allowance, mapper: Mapper, clock: Clock) -> Table | None:
        """Go through the pieces once. None unless they hold many blocks, all of which fit on batches."""
        if not may_sift(source):
            return None
        table = Table(source, master, allowance, clock)
        found = list(mapper(table._read_piece, range(source.pieces)))
        if not table._fit or table.blocks < FEWEST_BLOCKS:
            return None
        table._starts, table.heaviest = np.cumsum(table._starts), np.where(table.heaviest > 0, table.heaviest, 1.0)
        table.least_cost = sum(least_cost for least_cost, _ in found)
        table.sample = stacked([batch for _, sample in found for batch in sample])
        return table

    def _read_piece(self, k: int) -> tuple[float, list[DenseBatch]]:
        self._clock.check()
        piece = self._source.make(k) if self._fit else None
        batches = None if piece is None else batches_of(piece, self.border)
        if piece is None or batches is None:
            self._fit = False
            return 0.0, []
        if self.allowance.take(sum(array.nbytes for batch in batches for array in batch.arrays())):
            self._kept[k] = batches
        self._starts[k + 1], least_cost, sample = piece.program.columns, 0.0, []
        for batch in batches:
            least_cost += float(
                batch.size @ np.where(batch.limit > 0, batch.cost, np.inf).min(axis=1).clip(max=batch.cost.max())
            )
            blocks, width = batch.cost.shape
            sample.append(batch.sample(int(np.ceil(blocks * sample_share(self._source, width)))))
            self._note(batch)
        return least_cost, sample

    def _note(self, batch: DenseBatch) -> None:
        dearest = max(batch.cost.max(), -batch.cost.min())
        with self._lock:
            self.blocks, self.dearest = self.blocks + len(batch.size), max(self.dearest, dearest)
            self.gates[batch.gate] = True
            for row, weight in zip(batch.rows, batch.weights, strict=True):
                np.maximum.at(self.heaviest, *(array.ravel() for array in np.broadcast_arrays(row, np.abs(weight))))

    def each(self, work: Callable[[Place, DenseBatch, int], T], mapper: Mapper) -> dict[Place, T]:
        """Call `work(place, batch, first column of its piece)` on every batch, making again those that are not kept."""

        def visit(task: tuple[int, int | None]) -> list[tuple[Place, T]]:
            self._clock.check()
            k, only = task
            batches = self._kept[k] if only is not None else batches_of(self._source.make(k), self.border)
            assert batches is not None
            numbers = range(len(batches)) if only is None else [only]
            return [((k, n), work((k, n), batches[n], int(self._starts[k]))) for n in numbers]

        tasks = [
            (k, number)
            for k in range(self._source.pieces)
            for number in (range(len(self._kept[k])) if k in self._kept else [None])
        ]
        return dict(result for results in mapper(visit, tasks) for result in results)

    def relevant(self, point: Array) -> bytes:
        """What the subproblem sees of a master point."""
        return np.append(self.border.technology @ point, point[self.gates[:-1]]).tobytes()
