"""Solve an LP again and again with new sides, keeping only its promising columns in the solver."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, Request, Verdict
from pyomo_benders.problem.program import Array, Program, rank_within, row_maxima, row_of_entries, row_signs

# While a solution uses this share of the columns, pricing the others in costs more than it saves.
_CROWDED = 0.2


@dataclass(frozen=True)
class Sides:
    """The sides of an LP's rows and the bounds of its columns, at one master point."""

    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array

    def on(self, program: Program) -> Program:
        return replace(program, row_lower=self.row_lower, row_upper=self.row_upper, lower=self.lower, upper=self.upper)


@dataclass(frozen=True)
class Start:
    """A solver's basis of an LP of this `shape`. If the LP was sifted, only the columns `inside` were in the solver.

    `rows` is as in `LiveProgram.restore_basis`.
    """

    basis: Any
    shape: tuple[int, int]
    inside: Array | None = None
    rows: Array | None = None


def elastic_columns(program: Program, raising: Array, lowering: Array) -> tuple[Array, sparse.csc_array]:
    """Columns that raise or lower the given rows, and costs that charge each row in units of its largest entry."""
    rows = np.concatenate([raising, lowering])
    signs = np.concatenate([np.ones(len(raising)), -np.ones(len(lowering))])
    size = row_maxima(program.matrix, np.abs(program.matrix.data))[rows]
    matrix = sparse.csc_array((signs, rows, np.arange(len(rows) + 1)), shape=(program.rows, len(rows)))
    return 1 / np.where(size > 0, size, 1.0), matrix


class WholeLp:
    """All columns stay in the solver."""

    def __init__(self, backend: Backend, program: Program, start: Start | None = None) -> None:
        self._live, self._shape = backend.open(program), program.matrix.shape
        if start is not None and start.inside is None:
            self._live.restore_basis(start.basis, start.rows)

    def basis(self) -> Start:
        return Start(self._live.basis(), self._shape)

    def solve(self, sides: Sides, request: Request) -> Answer:
        self._live.set_bounds(sides.lower, sides.upper)
        self._live.set_row_bounds(sides.row_lower, sides.row_upper)
        answer = self._live.solve(request)
        return replace(answer, duals=self._live.dual_ray()) if answer.verdict is Verdict.NO_OPTIMUM else answer


class PricedLp:
    """Rows may be missed at a price, in units of their largest entries.

    At first only the `linked` rows may, which have master variables. The others follow if that leaves no solution.
    """

    def __init__(self, backend: Backend, program: Program, linked: Array) -> None:
        self._program, self._live, self._elastic = program, backend.open(program), linked
        # The price that the elastic columns in the solver have, and their costs at that price.
        self._price, self._cost = 0.0, np.zeros(0)

    def solve(self, sides: Sides, price: float, request: Request) -> tuple[Answer, float]:
        """The answer, with the values of the program's own columns, and what it pays for the rows that it misses.

        With a `price` of 0, no row may be missed.
        """
        if price and price != self._price:
            self._add_elastic_columns(price)
        padding, room = np.zeros(len(self._cost)), np.inf if price else 0.0
        self._live.set_bounds(np.append(sides.lower, padding), np.append(sides.upper, padding + room))
        self._live.set_row_bounds(sides.row_lower, sides.row_upper)
        answer = self._live.solve(request)
        if answer.verdict is Verdict.NO_OPTIMUM and price and not self._elastic.all():
            self._elastic, self._price = np.ones_like(self._elastic), 0.0
            return self.solve(sides, price, request)
        if answer.values is None:
            return answer, 0.0
        values, missed = np.split(answer.values, [len(sides.lower)])
        return replace(answer, values=values), float(self._cost @ np.maximum(missed, 0.0)) if price else 0.0

    def _add_elastic_columns(self, price: float) -> None:
        """They replace any earlier ones. The solver keeps what it can of its basis."""
        program = self._program
        if len(self._cost):
            self._live.keep_columns(np.arange(program.columns + len(self._cost)) < program.columns)
        sides = (np.flatnonzero(self._elastic & np.isfinite(side)) for side in (program.row_lower, program.row_upper))
        cost, matrix = elastic_columns(program, *sides)
        self._price, self._cost = price, price * cost
        self._live.add_columns(self._cost, matrix, 0 * cost, cost + np.inf)


class SiftedLp:
    """Columns that rest at zero enter the solver when they price out, and leave when long idle.

    Dear artificial columns keep the smaller LP feasible, so that it has duals to price with. They prove
    nothing: if one stays in use, the verdict is NO_OPTIMUM. The duals are then those of the artificial columns' costs
    alone, which are often a ray that proves it, and the values may show that only a hair is missing. If neither is
    so, the caller's phase one decides.
    """

    def __init__(
        self, backend: Backend, program: Program, optional: Array, linked: Array, start: Start | None = None
    ) -> None:
        self._cost, self._optional = program.cost, optional
        self._columns = program.matrix.tocsc()
        self._transposed = self._columns.T
        # A column competes with the others of one row, as a customer's routes do: its shortest that the master
        # does not touch, if it has one.
        row, lengths = row_of_entries(program.matrix), np.diff(program.matrix.indptr)
        order = np.argsort(-(lengths + program.columns * linked)[row], kind="stable")
        self._home = np.zeros(program.columns, np.int32)
        self._home[program.matrix.indices[order]] = row[order]

        has_positive, has_negative = row_signs(program)
        raising = np.flatnonzero(np.isfinite(program.row_lower) & has_positive)
        lowering = np.flatnonzero(np.isfinite(program.row_upper) & has_negative)
        cost, matrix = elastic_columns(program, raising, lowering)
        self._artificials, self._artificial_cost = len(cost), cost / cost.min(initial=1.0)
        penalty = 100 * max(np.abs(program.cost).max(), 1.0)
        none = program.select(slice(None), slice(0, 0))
        self._live = backend.open(none.with_columns(penalty * cost, matrix, 0 * cost, cost + np.inf))
        self._inside = np.zeros(0, int)
        self._outside = np.ones(program.columns, bool)
        self._idle = np.zeros(program.columns, np.int32)
        self._reduced = program.cost
        if start is not None and start.inside is not None:
            self._enter(start.inside, program.lower, program.upper)
            self._live.restore_basis(start.basis)
        self._enter(np.flatnonzero(~optional & self._outside), program.lower, program.upper)
        best = self._best(np.flatnonzero(optional), 5)
        self._enter(best[self._outside[best]], program.lower, program.upper)

    def basis(self) -> Start:
        return Start(self._live.basis(), self._columns.shape, self._inside)

    def solve(self, sides: Sides, request: Request) -> Answer:
        padding = np.zeros(self._artificials)
        lower, upper = sides.lower[self._inside], sides.upper[self._inside]
        self._live.set_bounds(np.concatenate([padding, lower]), np.concatenate([padding + np.inf, upper]))
        self._live.set_row_bounds(sides.row_lower, sides.row_upper)
        available = sides.upper > 0
        self._enter(self._priced_out(available, 5), sides.lower, sides.upper)
        per_row = 4
        while True:
            answer = self._live.solve(request)
            if answer.values is None or answer.duals is None:
                return answer
            self._reduced = self._cost - self._transposed @ answer.duals
            entering = self._priced_out(available, per_row)
            if not len(entering):
                break
            self._enter(entering, sides.lower, sides.upper)
            per_row *= 2
        values = np.zeros(len(self._cost))
        values[self._inside] = answer.values[self._artificials :]
        if answer.values[: self._artificials].max(initial=0.0) > tolerances.TIGHTEST:
            ray = self._live.duals_for(np.append(self._artificial_cost, np.zeros(len(self._inside))))
            return Answer(Verdict.NO_OPTIMUM, values, duals=ray)
        if np.count_nonzero(values) > _CROWDED * len(values):
            self._enter(np.flatnonzero(self._outside), sides.lower, sides.upper)
        else:
            self._retire(values)
        return replace(answer, values=values)

    def _priced_out(self, available: Array, per_row: int) -> Array:
        return self._best(np.flatnonzero((self._reduced < -tolerances.TIGHTEST) & self._outside & available), per_row)

    def _best(self, columns: Array, per_row: int) -> Array:
        columns = columns[np.argsort(self._reduced[columns])]
        columns = columns[np.argsort(self._home[columns], kind="stable")]
        return columns[rank_within(self._home[columns]) < per_row]

    def _enter(self, columns: Array, lower: Array, upper: Array) -> None:
        if len(columns):
            self._live.add_columns(self._cost[columns], self._columns[:, columns], lower[columns], upper[columns])
            self._inside = np.concatenate([self._inside, columns])
            self._outside[columns], self._idle[columns] = False, 0

    def _retire(self, values: Array) -> None:
        inside = self._inside
        # A column with no reduced cost may be basic, and dropping it would spoil the basis.
        resting = (values[inside] == 0) & (np.abs(self._reduced[inside]) > tolerances.DUAL) & self._optional[inside]
        self._idle[inside] = idle = np.where(resting, self._idle[inside] + 1, 0)
        kept = idle < 5
        if kept.mean() < 0.7:
            self._live.keep_columns(np.concatenate([np.ones(self._artificials, bool), kept]))
            self._outside[inside[~kept]] = True
            self._inside = inside[kept]


def open_lp(
    backend: Backend, program: Program, optional: Array, linked: Array, start: Start | None = None
) -> WholeLp | SiftedLp:
    """Sift where the solver keeps its basis and the optional columns far outnumber the rows.

    `optional` columns have a lower bound of zero at every point; `linked` rows have master variables.
    """
    start = start if start is not None and start.shape == program.matrix.shape else None
    if backend.warm and program.rows and optional.sum() > max(3000, 2 * program.rows):
        return SiftedLp(backend, program, optional, linked, start)
    return WholeLp(backend, program, start)
