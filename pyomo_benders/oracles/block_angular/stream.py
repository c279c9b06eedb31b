"""Solve a subproblem of one-row blocks without ever giving the interior-point method all of it.

A sample of the blocks gives prices for the linking rows, and one sweep over all blocks turns those into a cut. Where a
feasible point is wanted too, the sweep picks a few promising columns of each block. The LP over them gives the point
and better prices, until the cut is close enough to its cost.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.block_ipm import BlockIpm
from pyomo_benders.backends.block_ipm.method import Goal
from pyomo_benders.backends.block_ipm.normal import Mapper
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.oracles.base import Query
from pyomo_benders.oracles.block_angular.batches import DenseBatch
from pyomo_benders.oracles.block_angular.bundle import Draft
from pyomo_benders.oracles.block_angular.memory import BYTES_PER_CHOSEN_COLUMN, require_memory
from pyomo_benders.oracles.block_angular.pricing import Priced, Task, Terms
from pyomo_benders.oracles.block_angular.restricted import Columns, Restricted, Solution
from pyomo_benders.oracles.block_angular.table import Place, Table
from pyomo_benders.oracles.lp.bundle import Reply
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.program import Array, homogeneous, least_terms, rank_within

# The first penalty is this many times a typical cost, and a penalty that is too low grows by as much. It caps the
# prices, so that a huge cost of shortage reaches the master only if a milder cut will not do.
_PENALTY = 300.0
# A block first gets up to this many columns, within a margin that leaves this share of the blocks a choice.
_FIRST_COLUMNS, _CHOOSING = 3, 0.3
_MOST_ROUNDS = 40
# How many of the last cuts and of the last solutions are remembered, for master points that differ only elsewhere.
_DRAFTS, _REPLIES = 1000, 2


@dataclass(frozen=True)
class _Bound:
    """A cut, its value at the task's point, and the prices that it is made of."""

    cut: Cuts
    value: float
    prices: Array


class Stream:
    """`accuracy` is the relative error that is never worth removing. A reply's values are positions and amounts."""

    def __init__(self, table: Table, ipm: BlockIpm, mapper: Mapper, clock: Clock, accuracy: float) -> None:
        self._table, self._border, self._ipm, self._map, self._clock = table, table.border, ipm, mapper, clock
        self._accuracy = max(accuracy, 10 * tolerances.SMALLEST_GAP)
        self._size = sum(float(batch.size.sum()) for batch in table.sample)
        costs = np.abs(np.concatenate([batch.cost[batch.full(batch.limit > 0)] for batch in table.sample]))
        typical = float(np.quantile(costs[costs > 0], 0.4)) if costs.any() else 0.0
        # The size of a typical cost: that of the whole subproblem, since its columns are so many.
        self.unit = typical * self._size
        self._penalty = _PENALTY * (max(typical, np.abs(self._border.master.cost).sum() / self._size) or 1.0)
        self._drafts: dict[bytes, tuple[_Bound, Solution]] = {}
        self._replies: dict[bytes, Reply] = {}

    def lower_bounds(self) -> Cuts:
        return Cuts(np.zeros(1, int), np.array([self._table.least_cost]), sparse.csr_array((1, self._border.always)))

    def draft(self, query: Query, blur: float) -> Reply | Draft:
        """A cut from the sample's prices. At a fractional point of an integer master, its value stands for the cost."""
        if query.direction:
            return self._along(query.point)
        master, key = self._border.master, self._table.relevant(query.point)
        fractional = (query.point != np.round(query.point))[master.integer].any()
        if key in self._replies:
            return self._replies[key]
        bound, sampled = self._first(query.point, blur)
        estimate = max(bound.value, sampled.cost) if self._overstepped(sampled) else bound.value
        return Reply(bound.cut, np.array([estimate]), np.zeros((2, 0))) if fractional else Draft(bound.cut, estimate)

    def _first(self, point: Array, blur: float) -> tuple[_Bound, Solution]:
        key = self._table.relevant(point)
        if key not in self._drafts:
            task = Task(self._border, point, 1.0, self._penalty)
            sampled = self._solve_sample(task)
            bound = self._sweep(task, sampled.prices, self._plain_will_do(task, sampled.prices, blur))[0]
            self._drafts = dict(list(self._drafts.items())[1 - _DRAFTS :]) | {key: (bound, sampled)}
        return self._drafts[key]

    def _overstepped(self, sampled: Solution) -> bool:
        return sampled.penalties > max(self._accuracy, tolerances.DUALITY_GAP) * (self.unit + abs(sampled.cost))

    def settle(self, query: Query, room: Callable[[float], float], cutoff: float) -> Reply | Draft:
        """A feasible point whose cost is within `room(bound)` of the cut's bound, unless that reaches `cutoff`."""
        task, checked = Task(self._border, query.point, 1.0, self._penalty), False
        bound, sampled = self._first(query.point, 0.0)
        while bound.value < cutoff:
            # If the sample oversteps the rows and the bound bears it out, only a higher penalty can help.
            if checked or not (self._overstepped(sampled) and bound.value > sampled.cost + sampled.penalties / 2):
                bound, solution = self._converge(task, sampled.prices, bound, room, cutoff)
                if bound.value >= cutoff:
                    break
                if solution is not None and solution.values is not None:
                    reply, key = Reply(bound.cut, np.array([solution.cost]), solution.values), self._table.relevant
                    self._replies = dict(list(self._replies.items())[1 - _REPLIES :]) | {key(query.point): reply}
                    return reply
            if task.penalty > 2 * self._table.dearest and not checked:
                feasibility_cut, checked = self._phase_one(query.point), True
                if feasibility_cut is not None:
                    return Reply(feasibility_cut)
                continue
            if task.penalty > self._table.dearest / tolerances.TIGHTEST + self._penalty * _PENALTY**2:
                raise Stop(Status.STALLED)
            task = replace(task, penalty=task.penalty * _PENALTY)
            sampled = self._solve_sample(task)
            bound = max(bound, self._sweep(task, sampled.prices)[0], key=lambda found: found.value)
        return Draft(bound.cut, bound.value)

    def _phase_one(self, point: Array) -> Cuts | None:
        """A feasibility cut, if the point is infeasible."""
        task = Task(self._border, point, 0.0, 1.0)
        least = tolerances.NEAR_FEASIBLE * tolerances.FEASIBILITY / self._table.heaviest.max() / 10
        plain = tolerances.VISIBLE_VIOLATION * self._size
        bound, solution = self._converge(task, self._solve_sample(task).prices, None, lambda _: least, plain)
        if bound.value <= tolerances.LAST_DIGITS * self._size or (solution is not None and solution.values is not None):
            return None
        return replace(bound.cut, group=np.array([FEASIBILITY_CUT]))

    def _along(self, ray: Array) -> Reply:
        """The blocks are bounded, so along a ray they stay put, and only a linking row can object."""
        border, shift = self._border, self._border.technology @ ray
        below, above = homogeneous(border.row_lower) - shift, shift - homogeneous(border.row_upper)
        if np.maximum(below, above).max(initial=0.0) <= tolerances.FEASIBILITY:
            return Reply(self.lower_bounds(), np.zeros(1), np.zeros((2, 0)))
        row, prices = np.argmax(np.maximum(below, above)), np.zeros(border.rows + 1)
        prices[row] = 1.0 if below[row] > above[row] else -1.0
        everything_open = Task(border, np.ones(len(ray)), 0.0, self._table.heaviest.max())
        return Reply(replace(self._sweep(everything_open, prices, True)[0].cut, group=np.array([FEASIBILITY_CUT])))

    def _solve_sample(self, task: Task) -> Solution:
        columns = []
        for batch in self._table.sample:
            priced = Priced(batch, task, np.zeros(self._border.rows + 1), plain=True)
            columns.append(Columns.of(priced, priced.offers <= task.ceiling, 0))
        scale = self.unit if task.weight else self._size
        goal = Goal(self._accuracy * scale / 100, self._accuracy / 10, feasible=False)
        return Restricted(columns, task, self._table.heaviest).solve(self._ipm, self._clock, goal)

    def _plain_will_do(self, task: Task, prices: Array, blur: float) -> bool:
        """Whether the sample loses little if each block's λ is its cheapest column's."""
        prices = self._with_closed_rows(task, prices)
        best, plain = (
            sum(Priced(batch, task, prices, plain).terms().by_gate for batch in self._table.sample) @ task.levels
            for plain in (False, True)
        )
        return bool(best - plain <= max(blur, self._accuracy * self.unit) / 10)

    def _with_closed_rows(self, task: Task, prices: Array) -> Array:
        """Price each closed row as if it opened alone and served those of the sample that gain most: a knapsack."""
        border, prices = self._border, np.where(task.closed, 0.0, prices)
        for layer in range(max(len(batch.rows) for batch in self._table.sample) * task.closed.any()):
            wishes = [Priced(s, task, prices).wishes(layer) for s in self._table.sample if layer < len(s.rows)]
            row, gain, load = map(np.concatenate, zip(*wishes, strict=True))
            order = np.lexsort((-gain, row))
            row, gain, filled = row[order], gain[order], np.cumsum(np.minimum(load / border.rate[row], 2.0)[order])
            filled -= np.append(0.0, filled)[np.arange(len(row)) - rank_within(row)]
            charges = np.zeros(len(prices))
            np.maximum.at(charges, row[filled >= 1], gain[filled >= 1])
            prices -= border.sign * charges
        return prices

    def _sweep(
        self, task: Task, prices: Array, plain: bool = False, choose: Callable[[Place, Priced], Array] | None = None
    ) -> tuple[_Bound, dict[Place, Columns]]:
        """The cut of these prices, and the columns that `choose` picks."""
        border, prices = self._border, self._with_closed_rows(task, prices)

        def work(place: Place, batch: DenseBatch, first_column: int) -> tuple[Terms, Columns | None]:
            priced = Priced(batch, task, prices, plain)
            return priced.terms(), None if choose is None else Columns.of(priced, choose(place, priced), first_column)

        found = self._table.each(work, self._map)
        by_gate = np.sum([terms.by_gate for terms, _ in found.values()], axis=0)
        full = (prices - border.sign * np.max([terms.charges for terms, _ in found.values()], axis=0))[:-1]
        constant = by_gate[-1:] + least_terms(full, border.row_lower, border.row_upper).sum()
        cut = Cuts(np.zeros(1, int), constant, sparse.csr_array((by_gate[:-1] - full @ border.technology)[None, :]))
        chosen = {place: columns for place, (_, columns) in found.items() if columns is not None}
        return _Bound(cut, float(cut.at(task.point)[0]), prices), chosen

    def _converge(
        self, task: Task, prices: Array, best: _Bound | None, room: Callable[[float], float], cutoff: float
    ) -> tuple[_Bound, Solution | None]:
        """Add columns until the task's gap is closed, its bound is `cutoff`, or only rounding error is left of it.

        The solution may use the penalties.
        """
        runners_up = np.concatenate([Priced(batch, task, prices).runners_up() for batch in self._table.sample])
        tie = max(self._accuracy * (self.unit if task.weight else self._size) / self._size, 1e-300)
        margin = max(2 * tie, min(float(np.quantile(runners_up, _CHOOSING, method="lower")), task.penalty / _PENALTY))
        chosen: dict[Place, Columns] = {}
        solution, tight, count = None, False, -1

        def close() -> bool:
            assert best is not None
            if solution is None or (solution.values is None and not tight and solution.penalties <= room(best.value)):
                return False
            gap = solution.cost + solution.penalties - best.value
            noise = 10 * tolerances.SMALLEST_GAP * (abs(solution.cost) + solution.penalties)
            noise += tolerances.NOISE * self.unit * task.weight
            return gap <= max(room(best.value), noise, solution.penalties / 2) or not (
                task.weight or solution.penalties
            )

        for number in range(_MOST_ROUNDS):

            def choose(place: Place, priced: Priced, number: int = number, old: dict[Place, Columns] = chosen) -> Array:
                rng = np.random.default_rng([number, *place])
                mask = priced.promising(margin, tie / 2**number, _FIRST_COLUMNS + number, rng, greedy=number > 0)
                if place in old:
                    mask.ravel()[old[place].flat] = True
                return mask

            bound, chosen = self._sweep(task, prices, choose=choose)
            best = bound if best is None or bound.value > best.value else best
            before, count = count, sum(len(columns.flat) for columns in chosen.values())
            if best.value >= cutoff or close() or (tight and count == before):
                return best, solution
            require_memory(
                BYTES_PER_CHOSEN_COLUMN * count, self._table.allowance.working, "A subproblem's best columns"
            )
            # If the rows were missed by a hair, they may have no room to spare, and only a tight solve meets them.
            missed = solution is not None and solution.values is None and solution.penalties <= room(best.value)
            tight = tight or missed or count == before
            goal = Goal() if tight else Goal(room(best.value) / 3)
            solution = Restricted(list(chosen.values()), task, self._table.heaviest).solve(self._ipm, self._clock, goal)
            if close():
                return best, solution
            prices = solution.prices
        if best is None or solution is None or solution.values is None:
            raise Stop(Status.STALLED)
        return best, solution
