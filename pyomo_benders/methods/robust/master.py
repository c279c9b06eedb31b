"""The problem over the scenarios found so far:

    min  c·x + radius·α + Σ weight[n]·γ[n]   with   γ[n] ≥ η[s] − α·distance[n, s]   and   η[s] ≥ Q(x, s).

The last holds through a copy of the scenario's recourse, or through cuts. A copy's integers are relaxed until that
proves to matter.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_benders.methods.robust.conic import Conic, spread
from pyomo_benders.methods.robust.stages import Recourse
from pyomo_benders.methods.robust.visit import Ball, Scenarios, Solution, Visit
from pyomo_benders.problem.program import Array, cost_unit


@dataclass(frozen=True)
class _Cut:
    """η[scenario] ≥ constant + slope·x[links]."""

    scenario: Any
    constant: float
    links: Array
    slope: Array


def with_price(first: Conic, ball: Ball, unit: float, others: int) -> tuple[Array, Array, Array, Array]:
    """Costs, bounds and kinds of the columns x, α, γ and free `others`. Recourse costs are in multiples of `unit`."""
    program, added = first.program, 1 + len(ball.weights) + others
    cost = np.concatenate([program.cost, [unit * ball.radius / ball.unit], unit * ball.weights, np.zeros(others)])
    lower = np.concatenate([program.lower, [0.0], np.full(added - 1, -np.inf)])
    upper = np.append(program.upper, np.full(added, np.inf))
    return cost, lower, upper, np.append(program.integer, np.zeros(added, bool))


def alone(first: Conic, recourse: Recourse, costless: bool = False) -> Conic:
    """The first stage and one scenario, whose own columns come last."""
    joined = Conic.side_by_side([first, recourse.conic.costless() if costless else recourse.conic])
    program, count = joined.program, first.program.columns
    own = program.columns - count - len(recourse.links)
    places = np.concatenate([np.arange(count), recourse.links, count + np.arange(own)])
    kept = np.append(np.arange(count), np.arange(program.columns - own, program.columns))
    cost = np.bincount(places, program.cost, count + own).astype(float)
    return joined.merged(places, cost, program.lower[kept], program.upper[kept], program.integer[kept])


class Master:
    """Its columns are x, α, γ, η, and then the copies' own. The samples are in it from the start."""

    def __init__(self, first: Conic, ball: Ball, scenarios: Scenarios) -> None:
        self._first, self._ball, self._source = first, ball, scenarios
        self.scenarios: list[Any] = []
        self.copies: dict[Any, Recourse] = {}
        self.exact: set[Any] = set()
        self._cuts: list[_Cut] = []
        for sample in ball.samples:
            self.add_copy(sample)
        self.unit = cost_unit(np.concatenate([own.conic.program.cost for own in self.copies.values()]))

    def _enter(self, scenario: Any) -> None:
        if scenario not in self.scenarios:
            self.scenarios.append(scenario)

    def add_copy(self, scenario: Any) -> None:
        """The first time relaxed, and the second time with its integers."""
        recourse = self._source.recourse(scenario)
        if scenario in self.copies or not recourse.conic.program.integer.any():
            self.exact.add(scenario)
        self.copies[scenario] = recourse if scenario in self.exact else recourse.relaxed
        self._enter(scenario)

    def add_cut(self, scenario: Any, point: Array, solution: Solution) -> None:
        assert solution.slope is not None
        links = self._source.recourse(scenario).links
        self._cuts.append(_Cut(scenario, solution.bound - solution.slope @ point[links], links, solution.slope))
        self._enter(scenario)

    def estimates(self, visit: Visit) -> Array:
        """What the master takes each of its scenarios to cost at a point, at best."""
        costs = {own: visit.costs[own] if own in self.exact else -np.inf for own in self.scenarios}
        relaxed = [own for own in self.copies if own not in self.exact]
        for own, solution in zip(relaxed, self._source.solve(relaxed, visit.point, relaxed=True), strict=True):
            costs[own] = min(solution.cost, visit.costs[own])
        for cut in self._cuts:
            costs[cut.scenario] = max(costs[cut.scenario], cut.constant + cut.slope @ visit.point[cut.links])
        return np.array(list(costs.values()))

    def start(self, visit: Visit) -> Array:
        """A solution of the master at a point that serves all its scenarios."""
        worst, unit = visit.worst_among(self.scenarios), self.unit
        costs = np.array([visit.costs[own] for own in self.scenarios])
        solutions = self._source.solve(list(self.copies), visit.point)
        own = [np.asarray(s.values)[len(c.links) :] for s, c in zip(solutions, self.copies.values(), strict=True)]
        price = worst.price * self._ball.unit / unit
        return np.concatenate([visit.point, [price], worst.levels / unit, costs / unit, *own])

    def conic(self) -> Conic:
        first, copies, count = self._first.program.columns, list(self.copies.values()), len(self.scenarios)
        head = first + 1 + len(self._ball.weights) + count
        eta = dict(zip(self.scenarios, range(head - count, head), strict=True))
        columns, width = [np.arange(first)], head
        for copy in copies:
            added = copy.conic.program.columns - len(copy.links)
            columns.append(np.append(copy.links, width + np.arange(added)))
            width += added
        joined, places = Conic.side_by_side([self._first, *(copy.conic for copy in copies)]), np.concatenate(columns)
        cost, lower, upper, integer = with_price(self._first, self._ball, self.unit, count + width - head)
        own = places >= head
        lower[head:], upper[head:] = joined.program.lower[own], joined.program.upper[own]
        integer[head:] = joined.program.integer[own]
        whole = joined.merged(places, cost, lower, upper, integer).changed(offset=self._first.program.offset)

        # A copy's cost bounds its η as a cut does.
        bounds = self._cuts + [
            _Cut(scenario, copy.conic.program.offset, own, copy.conic.program.cost)
            for (scenario, copy), own in zip(self.copies.items(), columns[1:], strict=True)
        ]
        entries = np.concatenate([np.append(-cut.slope / self.unit, 1.0) for cut in bounds])
        indices = np.concatenate([np.append(cut.links, eta[cut.scenario]) for cut in bounds])
        ends = np.cumsum([0, *(len(cut.links) + 1 for cut in bounds)])
        rows = spread(sparse.csr_array((entries, indices, ends), (len(bounds), width)), np.arange(width), width)
        rows.eliminate_zeros()
        moves = self._moves(first, width)
        sides = np.append([cut.constant / self.unit for cut in bounds], np.zeros(moves.shape[0]))
        return whole.with_rows(sparse.vstack([rows, moves]), sides, np.full(len(sides), np.inf))

    def _moves(self, price: int, width: int) -> sparse.csr_array:
        """The rows  γ[n] + distance·α − η[s],  given the column of α."""
        distances = self._ball.distances(self.scenarios) / self._ball.unit
        sample, scenario = np.nonzero(np.isfinite(distances))
        ones = np.ones(len(sample))
        entries = np.column_stack([distances[sample, scenario], ones, -ones])
        indices = price + np.column_stack([0 * sample, 1 + sample, 1 + len(distances) + scenario])
        moves = sparse.csr_array((entries.ravel(), indices.ravel(), 3 * np.arange(len(ones) + 1)), (len(ones), width))
        moves.eliminate_zeros()
        return moves
