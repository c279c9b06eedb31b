"""The tree on the tenders of tabulated subproblems, after Ahmed, Tawarmalani and Sahinidis.

The node of the least bound is taken next. It splits its cells while their size explains most of its gap. Then it
branches on a fractional integer variable, or on a tender in which the cells that its LP mixes differ.
"""

from __future__ import annotations

import heapq
import itertools
from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Request
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.highs import Highs
from pyomo_benders.problem.program import Array, Program, cost_unit
from pyomo_benders.problem.ranges import implied_bounds, ranges
from pyomo_benders.problem.tenders import Tables
from pyomo_benders.search.progress import Incumbent, Progress
from pyomo_benders.search.tenders.cells import Cells
from pyomo_benders.search.tenders.nodes import Box, Node, NodeLp

# Cells are split if their reduced cost is below this share of what the mixed cells may be off by.
_REACH = 0.5
# A box waits with that while another's cells may be off by so many times more.
_WAITING = 10
# A node with fractional integers splits its cells until they explain less than this share of its gap.
_COARSE = 0.5
# The tree ends once its cells hold so many numbers.
_MOST_NUMBERS = 100_000_000
# The nodes of the MIP that rounds a fractional point.
_ROUNDING_NODES = 100
# The work of a step for each box and for each cell, beside that of the LP and of splitting.
_EACH_BOX, _EACH_CELL = 1e-3, 1.5e-6


class TenderTree:
    """Branches on the tenders, which are the values that the master supplies to the subproblems' rows."""

    def __init__(self, master: Program, tables: Tables, progress: Progress, clock: Clock) -> None:
        self._master, self._tables, self._progress, self._clock = master, tables, progress, clock
        least, most = ranges(tables.matrix, *implied_bounds(master))
        self._stores = [Cells(table, least[table.tenders], most[table.tenders]) for table in tables.tables]
        values = np.array([store.value[0] for store in self._stores])
        self._unit = cost_unit(np.append(master.cost, values[np.isfinite(values)]))
        self._lp = NodeLp(master, tables, self._unit, clock)
        # The least bound of all that has been pruned, or that rounding errors have left unsolved.
        self._closed = np.inf
        self._open: list[tuple[float, int, Node]] = []
        self._order, self._steps = itertools.count(), 0
        self._push(Node(-np.inf, master.lower, master.upper, [Box.of_all(store) for store in self._stores]))

    @property
    def bound(self) -> float:
        """It is +inf once the tree has proved that there is no feasible point."""
        return min(self._open[0][0] if self._open else np.inf, self._closed, self._progress.upper)

    @property
    def ended(self) -> bool:
        return not self._open or sum(store.size for store in self._stores) >= _MOST_NUMBERS

    def step(self) -> None:
        """Solve one node's LP, and put in its place itself with smaller cells, two children, or nothing."""
        self._steps += 1
        node = heapq.heappop(self._open)[2]
        relaxed = self._lp.solve(node, self._cutoff)
        bound, point, children = max(node.bound, relaxed.bound), relaxed.point, []
        if point is not None and bound < self._cutoff:
            fraction = np.where(self._master.integer, np.abs(point - np.round(point)), 0.0)
            costs = None
            if fraction.max(initial=0.0) <= tolerances.TIGHTEST:
                costs = self.offer(self._master.snap(point))
            elif self._steps.bit_count() == 1:
                self._round(point)
            if bound < self._cutoff:
                boxes = [self._pruned(box, relaxed.bound) for box in relaxed.boxes]
                children = self._children(replace(node, bound=bound, boxes=boxes), point, fraction, costs)
        work = sum(store.work for store in self._stores) + _EACH_CELL * sum(len(box.cells) for box in node.boxes)
        self._clock.count(_EACH_BOX * len(node.boxes) + work)
        for store in self._stores:
            store.work = 0.0
        if not children:
            self._closed = min(self._closed, bound)
        for child in children:
            self._push(child)

    @property
    def _cutoff(self) -> float:
        return self._progress.upper - 0.99 * self._progress.allowance()

    def _push(self, node: Node) -> None:
        if all(len(box.cells) for box in node.boxes):
            heapq.heappush(self._open, (node.bound, -next(self._order), node))

    def _pruned(self, box: Box, bound: float) -> Box:
        """Without the cells whose reduced cost lifts the LP's bound to the cutoff."""
        bounds = bound + (box.priced - box.priced.min())
        kept = bounds < self._cutoff
        self._closed = min(self._closed, bounds[~kept].min(initial=np.inf))
        return replace(box, cells=box.cells[kept])

    def _children(self, node: Node, point: Array, fraction: Array, costs: Array | None) -> list[Node]:
        """`costs` are the tables' true costs at the point, if its integers are whole."""
        boxes, noise = node.boxes, tolerances.NOISE * (self._unit + abs(node.bound))
        at_corners = np.array([box.weights @ box.store.costs(box.mixed, box.corners(box.mixed)) for box in boxes])
        # What smaller cells could gain, and what parting the mixed cells could.
        coarse = at_corners - [box.weights @ box.store.value[box.mixed] for box in boxes]
        nonconvex = np.zeros(len(boxes))
        if costs is not None:
            apart = [np.ptp(box.corners(box.mixed), axis=0).any() for box in boxes] & np.isfinite(at_corners)
            nonconvex[apart] = np.maximum(costs[apart] - at_corners[apart], 0.0)
        rival = _COARSE * min(self._cutoff - node.bound, abs(node.bound)) if costs is None else nonconvex.sum()
        if coarse.sum() > max(noise, rival):
            due = zip(boxes, coarse, _WAITING * coarse >= coarse.max(), strict=True)
            return [replace(node, boxes=[box.refined(_REACH * error) if now else box for box, error, now in due])]
        if nonconvex.sum() > noise:
            t = int(nonconvex.argmax())
            return [replace(node, boxes=[*boxes[:t], half, *boxes[t + 1 :]]) for half in boxes[t].halves()]
        if not fraction.any():
            return []
        j = int((fraction * (np.abs(self._master.cost) + self._unit)).argmax())
        lower, upper = node.lower.copy(), node.upper.copy()
        lower[j], upper[j] = np.ceil(point[j]), np.floor(point[j])
        return [replace(node, upper=upper), replace(node, lower=lower)]

    def offer(self, point: Array) -> Array:
        """Offer a master point as the incumbent, and return each table's cost there."""
        tables, levels = self._tables, self._tables.matrix @ point
        found = [table.best_of_all(levels[table.tenders] + table.room) for table in tables.tables]
        entries, costs = [own for own, _ in found], np.array([own.sum() for _, own in found])
        if np.isfinite(costs).all():
            self._progress.offer(Incumbent(point, costs.sum(keepdims=True), lambda: tables.values(point, entries)))
        return costs

    def _round(self, point: Array) -> None:
        """Offer the cheapest integer point that supplies as much as a fractional one."""
        supplied = self._tables.matrix @ point
        program = self._master.with_rows(self._tables.matrix, supplied, supplied + np.inf)
        request = Request(self._clock, rel_gap=0.01, nodes=_ROUNDING_NODES)
        answer = Highs("highs", "mip_solver", {}).solve(replace(program, cost=program.cost / self._unit), request)
        if answer.values is not None:
            self.offer(self._master.snap(answer.values))
