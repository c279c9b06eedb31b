"""The restricted master: the best mixture of the columns found so far."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Backend, Request, Verdict
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.errors import SolverError
from pyomo_benders.methods.dantzig_wolfe.blocks import Structure
from pyomo_benders.methods.dantzig_wolfe.pricing import Column
from pyomo_benders.problem.program import Array, Program, cost_unit

# A column with the number of its block.
Entry = tuple[int, Column]

# Columns leave the LP after this many solves in a row in which they had no weight and a reduced cost above zero.
_IDLE = 5
# None leaves while there are fewer than three for each row, and this many more.
_SPARE = 100


def master_program(structure: Structure, entries: Sequence[Entry]) -> Program:
    """The linking rows, then a convexity row for each block; the variables outside the blocks, then the columns."""
    copies = np.array([block.copies for block in structure.blocks], float)
    frame = structure.master.with_rows(sparse.csr_array((len(copies), structure.master.columns)), copies, copies)
    return frame.with_columns(*_arrays(structure, entries))


def _arrays(structure: Structure, entries: Sequence[Entry]) -> tuple[Array, sparse.csc_array, Array, Array]:
    count = len(entries)
    usage = np.array([column.usage for _, column in entries]).reshape(count, structure.master.rows)
    points = np.array([not column.ray for _, column in entries], float)
    blocks = np.array([k for k, _ in entries], int)
    convexity = sparse.csc_array((points, blocks, np.arange(count + 1)), shape=(len(structure.blocks), count))
    matrix = sparse.vstack([sparse.csc_array(usage.T), convexity], format="csc")
    matrix.eliminate_zeros()
    return np.array([column.cost for _, column in entries], float), matrix, np.zeros(count), np.full(count, np.inf)


@dataclass(frozen=True)
class Mixture:
    """A solution of the master. `prices` are the linking rows' duals."""

    cost: float
    terms: float
    slacks: Array
    outside: Array
    weighted: list[tuple[Entry, float]]
    prices: Array
    convexity_duals: Array

    def values(self, structure: Structure) -> Array:
        """The whole program's values, in which identical blocks take equal shares."""
        inside = [np.zeros(block.program.columns) for block in structure.blocks]
        for (k, column), weight in self.weighted:
            inside[k] += weight / structure.blocks[k].copies * column.values
        return structure.assemble(self.outside, inside)


class Master:
    """Without `leeway` this is phase one, which minimizes the sum of slacks that stretch the linking rows.

    With it, the costs are the model's, and the slacks are at most what phase one left of them.
    """

    def __init__(
        self, structure: Structure, entries: Sequence[Entry], solver: Backend, clock: Clock, leeway: Array | None = None
    ) -> None:
        self._structure, self._solver, self._request = structure, solver, Request(clock)
        self.weight = 0.0 if leeway is None else 1.0
        self._unit = cost_unit(structure.whole.cost) if self.weight else 1.0
        frame, rows = master_program(structure, []).relaxed(), structure.master.rows
        identity = sparse.eye_array(frame.rows, rows)
        self._frame = replace(frame, cost=frame.cost * self.weight / self._unit).with_columns(
            np.full(2 * rows, 1 - self.weight),
            sparse.hstack([identity, -identity]),
            np.zeros(2 * rows),
            np.full(2 * rows, np.inf) if leeway is None else leeway,
        )
        self._entries, self._idle = list(entries), np.zeros(len(entries), int)
        self._keys = {(k, column.key) for k, column in entries}
        self._live = solver.open(self._program())
        self._purged_at = np.inf

    def _scaled(self, entries: Sequence[Entry]) -> tuple[Array, sparse.csc_array, Array, Array]:
        cost, matrix, lower, upper = _arrays(self._structure, entries)
        return cost * self.weight / self._unit, matrix, lower, upper

    def _program(self) -> Program:
        return self._frame.with_columns(*self._scaled(self._entries))

    def wants(self, entry: Entry, mixture: Mixture) -> bool:
        """Whether a column would improve the mixture."""
        k, column = entry
        dual = 0.0 if column.ray else mixture.convexity_duals[k]
        reduced = self.weight * column.cost - mixture.prices @ column.usage - dual
        noise = tolerances.NOISE * (self.weight * abs(column.cost) + abs(dual))
        return reduced < -noise and (k, column.key) not in self._keys

    def add(self, entries: Sequence[Entry]) -> None:
        entries = list({(k, column.key): (k, column) for k, column in entries}.values())
        self._live.add_columns(*self._scaled(entries))
        self._entries += entries
        self._keys.update((k, column.key) for k, column in entries)
        self._idle = np.append(self._idle, np.zeros(len(entries), int))

    def solve(self) -> Mixture | None:
        """None if the cost falls without end."""
        answer = self._live.solve(self._request)
        if answer.verdict is not Verdict.OPTIMAL:
            self._request.clock.check()
            answer = self._solver.solve(self._program(), self._request)
        if answer.values is None or answer.verdict is not Verdict.OPTIMAL:
            self._request.clock.check()
            steepest = self._solver.solve(self._program().directions(), self._request)
            if steepest.verdict is Verdict.OPTIMAL and steepest.bound < -tolerances.DESCENT:
                return None
            self._request.clock.check()
            raise Stop(Status.STALLED)
        if answer.duals is None:
            raise SolverError(f"lp_solver={self._solver.name!r} gives no duals. Choose another, such as 'highs'.")
        master = self._structure.master
        outside, slacks, weights = np.split(answer.values, [master.columns, self._frame.columns])
        prices, convexity_duals = np.split(answer.duals * self._unit, [master.rows])
        weighted = [(self._entries[i], float(weights[i])) for i in np.flatnonzero(weights > 0)]
        terms = np.append([column.cost * weight for (_, column), weight in weighted], master.cost * outside)
        slacks = np.maximum(slacks, 0.0)
        cost = float(terms.sum() if self.weight else slacks.sum())
        self._idle = np.where(weights > 0, 0, self._idle + 1)
        mixture = Mixture(cost, float(np.abs(terms).sum()), slacks, outside, weighted, prices, convexity_duals)
        self._purge(mixture)
        return mixture

    def _purge(self, mixture: Mixture) -> None:
        """Only after progress, so that the same columns cannot come and go for ever."""
        if len(self._entries) < 3 * self._frame.rows + _SPARE or mixture.cost >= self._purged_at:
            return
        kept = np.ones(len(self._entries), bool)
        for i in np.flatnonzero(self._idle >= _IDLE):
            k, column = self._entries[i]
            reduced = self.weight * column.cost - mixture.prices @ column.usage - mixture.convexity_duals[k]
            kept[i] = column.ray or reduced <= tolerances.DUAL * (self._unit + abs(column.cost))
        if not kept.all():
            self._purged_at = mixture.cost - tolerances.VIOLATION * abs(mixture.cost)
            self._live.keep_columns(np.append(np.ones(self._frame.columns, bool), kept))
            self._entries, self._idle = list(compress(self._entries, kept)), self._idle[kept]
            self._keys = {(k, column.key) for k, column in self._entries}
