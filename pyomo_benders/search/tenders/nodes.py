"""The nodes of the tree on tenders, and their LP.

A node has bounds on the master's variables and a box of tenders for each table. Its LP mixes the cells in each box:

    min  cost·x + Σ w[c]·value[c]   over the master's rows, with   T·x ≥ Σ w[c]·corner[c],  Σ w[c] = 1   for each table.

Its duals λ give each table the Lagrangian cut  θ ≥ min_c (value[c] + λ·corner[c]) − λ·T·x,  which holds in the node.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Request, Verdict
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.highs import Highs
from pyomo_benders.backends.proof import proved, retried
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.tenders import Tables
from pyomo_benders.search.tenders.cells import Cells

# The LP gets so many more cells of each table at a time, those of the least reduced costs.
_COLUMNS = 40
# Between two LPs, so many cells of a box are split at a time, at most so often.
_SPLITS, _PASSES = 50, 12
# The price of a tender's room, in multiples of the sum of the master's costs.
_DEAR = 10


@dataclass(frozen=True)
class Box:
    """The `cells` of one table in a node, where the tenders relied on are at least `floor` and below `ceiling`.

    `prices` are the duals of its tenders in the last LP, which gave these `weights` to the cells that it `mixed`.
    """

    store: Cells
    cells: Array
    floor: Array
    ceiling: Array
    prices: Array
    mixed: Array = field(default_factory=lambda: np.zeros(0, int))
    weights: Array = field(default_factory=lambda: np.zeros(0))

    @staticmethod
    def of_all(store: Cells) -> Box:
        floor, root = store.lower[0], np.zeros(1, int)
        return Box(store, root, floor, floor + np.inf, np.zeros(len(floor))).with_cells(root)

    def with_cells(self, cells: Array) -> Box:
        """With those of the cells that reach into the box and hold a feasible point."""
        store = self.store
        inside = ((store.upper[cells] >= self.floor) & (store.lower[cells] < self.ceiling)).all(axis=1)
        return replace(self, cells=cells[inside & np.isfinite(store.value[cells])])

    def corners(self, cells: Array) -> Array:
        return np.maximum(self.store.lower[cells], self.floor)

    @cached_property
    def priced(self) -> Array:
        """Each cell's value, and what its corner costs at the prices."""
        return self.store.value[self.cells] + self.corners(self.cells) @ self.prices

    def refined(self, reach: float) -> Box:
        """With the mixed cells split, and then those whose reduced cost is the least and below `reach`."""
        box, limit = self, self.priced.min() + reach
        chosen = np.isin(box.cells, box.mixed) & box.store.open(box.cells)
        for _ in range(_PASSES):
            priced = np.where(box.store.open(box.cells), box.priced, np.inf)
            least = _least(priced, _SPLITS)
            chosen[least[priced[least] < limit]] = True
            if not chosen.any():
                break
            box = box.with_cells(np.append(box.cells[~chosen], box.store.split(box.cells[chosen], box.prices)))
            chosen = np.zeros(len(box.cells), bool)
        return box

    def halves(self) -> list[Box]:
        """Two boxes that part the mixed cells, across the tender in which those differ most."""
        corners, ranges = self.corners(self.mixed), self.store.ranges
        mean, least, most = self.weights @ corners, corners.min(axis=0), corners.max(axis=0)
        i = int(np.where(least < most, self.weights @ np.abs(corners - mean) / ranges, -1.0).argmax())
        floor, ceiling = self.floor.copy(), self.ceiling.copy()
        middle = (mean[i] + (least[i] + most[i]) / 2) / 2
        floor[i] = ceiling[i] = np.clip(middle, np.nextafter(least[i], np.inf), most[i])
        return [half.with_cells(self.cells) for half in (replace(self, ceiling=ceiling), replace(self, floor=floor))]


@dataclass(frozen=True)
class Node:
    """`lower` and `upper` bound the master's variables."""

    bound: float
    lower: Array
    upper: Array
    boxes: list[Box]


@dataclass(frozen=True)
class Relaxed:
    """What a node's LP proves: +inf if the node is empty. With a `point` come the boxes with its prices and weights."""

    bound: float
    point: Array | None = None
    boxes: list[Box] = field(default_factory=list)


class NodeLp:
    """The LP that bounds a node of the tree on tenders."""

    def __init__(self, master: Program, tables: Tables, unit: float, clock: Clock) -> None:
        """The solver sees costs in multiples of `unit`."""
        self._master, self._unit, self._request = master, unit, Request(clock, tight=True)
        self._solver = Highs("highs", "lp_solver", {"presolve": "off"})
        self._ends = master.rows + np.cumsum([0, *(len(table.tenders) for table in tables.tables)])
        supply = tables.matrix[np.concatenate([table.tenders for table in tables.tables])]
        nothing, ones = np.zeros(supply.shape[0]), np.ones(len(tables.tables))
        program = master.relaxed().with_rows(supply, nothing, nothing + np.inf)
        program = program.with_rows(sparse.csr_array((len(ones), master.columns)), ones, ones)
        # Below the cells, a tender that every piece may fall short of costs the sum of their prices.
        prices = np.concatenate([table.price.sum(axis=1) for table in tables.tables])
        # Any other may fall short by half of its room, at a price that leaves this for when nothing else will do.
        soft, room = np.isfinite(prices), np.concatenate([table.room for table in tables.tables])
        prices = np.where(soft, prices, _DEAR * (unit + np.abs(master.cost).sum()))
        shortages = sparse.eye_array(program.rows, format="csc")[:, master.rows : self._ends[-1]]
        self._program = program.with_columns(prices, shortages, nothing, np.where(soft, np.inf, room / 2))

    def solve(self, node: Node, cutoff: float) -> Relaxed:
        """Price cells into the LP until none is missing, or the bound reaches the cutoff."""
        boxes = node.boxes
        chosen = [np.flatnonzero(np.isin(box.cells, box.mixed)) for box in boxes]
        while True:
            chosen = [np.union1d(own, _least(box.priced, _COLUMNS)) for own, box in zip(chosen, boxes, strict=True)]
            answer = self._answer(program := self._with_cells(node, chosen))
            if answer.values is None or answer.duals is None:
                if sum(map(len, chosen)) < sum(len(box.cells) for box in boxes):
                    chosen = [np.arange(len(box.cells)) for box in boxes]
                    continue
                if node.bound == -np.inf:  # the root may be unbounded instead
                    answer = self._answer(program.costless())
                return Relaxed(np.inf if answer.verdict is Verdict.NO_OPTIMUM else node.bound)
            prices = np.split(answer.duals * self._unit, self._ends)[1:-1]
            weights = np.split(answer.values, np.cumsum([self._program.columns, *map(len, chosen)]))[1:-1]
            boxes = [
                replace(box, prices=price, mixed=box.cells[own[w > tolerances.NOISE]], weights=w[w > tolerances.NOISE])
                for box, own, price, w in zip(boxes, chosen, prices, weights, strict=True)
            ]
            missed = sum(box.priced[own].min() - box.priced.min() for own, box in zip(chosen, boxes, strict=True))
            bound = answer.bound * self._unit - missed
            if bound >= cutoff or missed <= tolerances.NOISE * abs(bound):
                return Relaxed(bound, np.clip(answer.values[: self._master.columns], node.lower, node.upper), boxes)

    def _answer(self, program: Program) -> Answer:
        answer = self._solver.solve(program, self._request)
        self._request.clock.check()
        return retried(program, answer, proved(program, answer), self._request)

    def _with_cells(self, node: Node, chosen: list[Array]) -> Program:
        costs, entries, rows, lengths = [], [], [], []
        for t, (box, own) in enumerate(zip(node.boxes, chosen, strict=True)):
            places = np.append(np.arange(*self._ends[t : t + 2]), self._ends[-1] + t)
            costs.append(box.store.value[box.cells[own]])
            entries.append(np.column_stack([-box.corners(box.cells[own]), np.ones(len(own))]).ravel())
            rows.append(np.tile(places, len(own)))
            lengths.append(np.full(len(own), len(places)))
        cost, starts = np.concatenate(costs), np.append(0, np.cumsum(np.concatenate(lengths)))
        shape = (self._program.rows, len(cost))
        matrix = sparse.csc_array((np.concatenate(entries), np.concatenate(rows), starts), shape).tocsr()
        program = self._program.with_columns(cost, matrix, np.zeros(len(cost)), np.full(len(cost), np.inf))
        later = slice(self._master.columns, None)
        lower, upper = np.append(node.lower, program.lower[later]), np.append(node.upper, program.upper[later])
        return replace(program, cost=program.cost / self._unit, lower=lower, upper=upper, offset=0.0)


def _least(values: Array, count: int) -> Array:
    """The positions of the least values. Of equal ones, the first come first."""
    return np.argsort(values, kind="stable")[:count]
