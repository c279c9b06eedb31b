"""The subproblems under two objectives: their solutions, and their weighted cuts.

Each group of subproblems is one LP. Its basis gives duals π¹ and π² for the two costs, and is optimal for the
weights in an interval that does not depend on the master's point. At either end λ of that interval, which is a
breakpoint of the group's own frontier, the weighted cut is

    λθ¹ + (1 − λ)θ² ≥ λ·cost¹ + (1 − λ)·cost² − (λπ¹ + (1 − λ)π²)ᵀ·technology·(x − point).

The two cuts imply the cuts of all weights between them.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Backend
from pyomo_benders.backends.clock import Clock
from pyomo_benders.methods.frontier.parametric import ParametricLp, Unproved
from pyomo_benders.methods.frontier.problem import BiObjective
from pyomo_benders.oracles.base import Query
from pyomo_benders.oracles.lp.bundle import BundleSolver
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array, row_of_entries
from pyomo_benders.problem.two_stage import Bundle

# Following a basis costs a solve with it for each linking variable, so it pays only if those are few,
# and only among several groups, of which a small step of the master disturbs few.
_MOST_LINKS, _MOST_RATES, _LEAST_GROUPS = 150, 10_000_000, 4
# A master often steps too far and comes back, so each group remembers this many of its bases.
_REMEMBERED = 6


@dataclass(frozen=True)
class Region:
    """Where a basis is feasible: its basic columns and rows, at  base + rates·links,  lie between their limits."""

    basic: Array
    base: Array
    rates: Array
    least: Array
    most: Array

    def holds(self, links: Array) -> bool:
        moved = self.base + self.rates @ links
        return not (np.count_nonzero(moved < self.least) or np.count_nonzero(moved > self.most))


@dataclass(frozen=True)
class Piece:
    """A group's solution, which is optimal for the weights from `low` to `high`, and the slopes of its two costs."""

    values: Array
    low: float
    high: float
    slopes: Array
    region: Region | None


class Group:
    """With `links`, the master's columns that the subproblems depend on, each piece comes with its region."""

    def __init__(self, bundle: Bundle, costs: Array, links: Array | None, backend: Backend, clock: Clock) -> None:
        self._bundle, self._links, self._backend, self._clock = bundle, links, backend, clock
        program, technology = bundle.program, bundle.technology
        self._lp = ParametricLp(backend, program, costs, clock)
        self._row = row_of_entries(technology)
        self._least = np.concatenate([program.lower, program.row_lower]) - tolerances.TIGHTEST
        self._most = np.concatenate([program.upper, program.row_upper]) + tolerances.TIGHTEST
        self._shifts = None if links is None else technology[:, links].T.toarray(order="C")
        self._pieces: deque[Piece] = deque(maxlen=_REMEMBERED)

    def recall(self, links: Array, weight: float) -> Piece | None:
        """An earlier piece whose basis is optimal here."""
        for piece in self._pieces:
            if piece.low <= weight <= piece.high and piece.region is not None and piece.region.holds(links):
                return piece
        return None

    def solve(self, point: Array, weight: float) -> Piece | Cuts:
        """The optimal piece, or else feasibility cuts."""
        self._clock.check()
        program, technology, lp = self._bundle.program, self._bundle.technology, self._lp
        shift = np.bincount(self._row, technology.data * point[technology.indices], program.rows)
        lp.set_row_bounds(program.row_lower - shift, program.row_upper - shift)
        values = lp.solve(weight)
        if values is None:
            reply = self._feasibility.ask(Query(point))
            if reply.values is None:
                return reply.cuts
            # It misses feasibility by less than any cut could show, so the rows give way by that much.
            activity = program.matrix @ reply.values
            lp.set_row_bounds(np.minimum(lp.row_lower, activity), np.maximum(lp.row_upper, activity))
            lp.forget()
            if (values := lp.solve(weight)) is None:
                raise Unproved
        basis = lp.basis(values)
        terms = [-technology.data * duals[self._row] for duals in basis.duals]
        slopes = np.array([np.bincount(technology.indices, each, len(point)) for each in terms])
        if self._shifts is None:
            return Piece(values, basis.low, basis.high, slopes, None)
        basic, rates = basis.basic, lp.response(basis, self._shifts)
        base = np.concatenate([values, basis.activity + shift])[basic] - rates @ point[self._links]
        region = Region(basic, base, rates, self._least[basic], self._most[basic])
        self._pieces.appendleft(Piece(values, basis.low, basis.high, slopes, region))
        return self._pieces[0]

    @cached_property
    def _feasibility(self) -> BundleSolver:
        return BundleSolver(replace(self._bundle, program=self._bundle.program.costless()), self._backend, self._clock)


class Recourse:
    """All groups. After `evaluate`, group g has `costs[:, g]` and `slopes[:, g]`, and weights `low[g]` to `high[g]`.

    A group whose basis is still feasible and optimal at the new point and weight is not solved again. The
    regions of all groups are stacked, so that one product tells which those are, and gives their values.
    """

    def __init__(self, problem: BiObjective, group: Array, backend: Backend, clock: Clock) -> None:
        """`group` has the group of each subproblem, in ascending order."""
        parts, count = problem.subproblems, int(group.max(initial=-1)) + 1
        starts = np.searchsorted(group, np.arange(count + 1))
        self._column_start, self._row_start = parts.column_start[starts], parts.row_start[starts]
        self._cost, rows = problem.recourse_costs, int(parts.row_start[-1])
        self._links = links = np.unique(parts.arrays(0, len(parts))[1].indices)
        self._follows = count >= _LEAST_GROUPS and len(links) <= _MOST_LINKS and rows * len(links) <= _MOST_RATES
        self._groups = []
        for start, stop in pairwise(starts.tolist()):
            clock.check()
            costs = self._cost[:, parts.column_start[start] : parts.column_start[stop]]
            bundle = parts.bundle(start, stop)
            self._groups.append(Group(bundle, costs, links if self._follows else None, backend, clock))
        self.costs, self.slopes = np.zeros((2, count)), np.zeros((2, count, problem.master.columns))
        self.low, self.high = np.ones(count), np.zeros(count)

        # A last place takes the values of basic rows, which nobody needs.
        self._values = np.zeros(self._column_start[-1] + 1)
        self.values = self._values[:-1]
        self._solved_at = np.zeros((count, len(links)))
        rates = np.zeros((rows, len(links) * self._follows), order="F")
        self._stack = Region(np.full(rows, -1), np.zeros(rows), rates, np.zeros(rows), np.zeros(rows))
        self._owner = np.repeat(np.arange(count), np.diff(self._row_start))

    def evaluate(self, point: Array, weight: float) -> Cuts | None:
        """Solve every group. If some are infeasible, their feasibility cuts."""
        links, stack = point[self._links], self._stack
        stale = (weight < self.low) | (weight > self.high)
        if self._follows:
            moved = stack.base + stack.rates @ links
            stale[self._owner[(moved < stack.least) | (moved > stack.most)]] = True
            self._values[stack.basic] = moved
        else:
            stale |= (self._solved_at != links).any(axis=1)
        refusals = []
        for g in np.flatnonzero(stale).tolist():
            self.low[g], self.high[g] = 1.0, 0.0  # no weight, until a piece is in place
            found = self._groups[g].recall(links, weight) or self._groups[g].solve(point, weight)
            if isinstance(found, Cuts):
                refusals.append(found)
            else:
                self._place(g, found, links)
        if refusals:
            return Cuts.join(refusals)
        if self._groups:
            self.costs = np.add.reduceat(self._cost * self.values, self._column_start[:-1], axis=1)
        return None

    def _place(self, g: int, piece: Piece, links: Array) -> None:
        first, region, stack = self._column_start[g], piece.region, self._stack
        self.values[first : first + len(piece.values)] = piece.values
        self.low[g], self.high[g], self.slopes[:, g], self._solved_at[g] = piece.low, piece.high, piece.slopes, links
        if region is not None:
            rows = slice(self._row_start[g], self._row_start[g + 1])
            stack.basic[rows] = np.where(region.basic < len(piece.values), first + region.basic, -1)
            stack.base[rows], stack.rates[rows] = region.base, region.rates
            stack.least[rows], stack.most[rows] = region.least, region.most
            self._values[stack.basic[rows]] = region.base + region.rates @ links
