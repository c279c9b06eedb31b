"""Solve one bundle of linear subproblems at a master point, and prove the answer by a cut."""

from __future__ import annotations

import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, Request, Verdict, simplex_work, solve_without_columns
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.backends.highs import write_program
from pyomo_benders.errors import DecompositionError, NumericalError, SolverError
from pyomo_benders.oracles.base import NoLowerBound, Query
from pyomo_benders.oracles.lp.bounds import Limits, crossing_cuts
from pyomo_benders.oracles.lp.knapsacks import KnapsackLp, block_rows
from pyomo_benders.oracles.lp.lagrangian import Lagrangian
from pyomo_benders.oracles.lp.lifting import Closed, Lifting
from pyomo_benders.oracles.lp.sifting import PricedLp, Sides, SiftedLp, Start, WholeLp, elastic_columns, open_lp
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.program import Array, Program, cheapest_values, homogeneous, row_room, signed
from pyomo_benders.problem.two_stage import Bundle

# Rebuilding an LP loses its basis, so it must lose this share of its columns.
_WORTH_SHRINKING = 0.3
# The simplex method's ray proves one part infeasible. With more parts than this, phase one pays, which finds them all.
_FEW_PARTS = 4
# The work of setting the sides and making the cuts, besides that of the solver.
_WORK_EACH, _WORK_PER_ENTRY = 1e-3, 4e-8


@dataclass(frozen=True)
class Reply:
    """Each part's cost and optimality cut, and the recourse values; or else only feasibility cuts.

    If rows were missed at a price, that comes to a `penalty` beyond the costs, and there are no values.
    """

    cuts: Cuts
    costs: Array | None = None
    values: Array | None = None
    penalty: float = 0.0


class _Unproved(Exception):
    """The solver's answer did not check out."""


class BundleSolver:
    """Rows with one variable become bounds, what the point closes leaves the LP, and the rest goes to the solver."""

    def __init__(self, bundle: Bundle, backend: Backend, clock: Clock, lifting: str = "knapsacks") -> None:
        program = bundle.program
        if program.integer.any():
            raise DecompositionError(
                f"There are integer variables in {bundle.name}. This method needs continuous subproblems, and "
                "never relaxes them: move those variables to the master."
            )
        if program.contradictory:
            raise Stop(Status.INFEASIBLE)
        self.bundle, self._backend, self._clock, self._lifting_method = bundle, backend, clock, lifting
        self.lagrangian = Lagrangian(bundle)
        self.lifting = Lifting(bundle)
        single = np.diff(program.matrix.indptr) == 1
        self._lower, self._upper = (Limits(bundle, np.flatnonzero(single), side) for side in (-1, 1))
        self._rows = np.flatnonzero(~single)
        self._knapsacks = np.isin(self._rows, self.lifting.knapsack_rows)
        self._technology = bundle.technology[self._rows]
        self._program = replace(program.select(self._rows, slice(None)), cost=program.cost / self.lagrangian.unit)
        self._optional = program.lower == 0
        self._optional[self._lower.columns] = False
        self._lps: dict[bool, WholeLp | SiftedLp | KnapsackLp] = {}
        self._priced: PricedLp | None = None
        self._tight = False
        # What `basis` gave for a similar bundle.
        self.start: Start | None = None
        # Which of the first bundle's columns are left after `without`.
        self._kept: Array | None = None
        # The positions of this bundle's rows in the first bundle.
        self.first_rows = np.arange(program.rows)

    def without(self, fixed: Array) -> BundleSolver:
        """A solver for the points that agree with `fixed` wherever that is not NaN: smaller, if that is worth it."""
        closed = self.lifting.closed_at(fixed)
        if closed is None or closed.columns.mean() < _WORTH_SHRINKING:
            return self
        smaller = self._on(np.flatnonzero(~closed.rows), np.flatnonzero(~closed.columns))
        smaller._kept = self._in_full(~closed.columns)
        return smaller

    def fractional_work(self) -> float:
        """That of a pivot for each row with a switch. Such rows leave the LP or seldom bind where that is integral."""
        switched = int(np.isin(self._rows, self.lifting.switched_rows).sum())
        return simplex_work(switched, self._program.rows, self._program.columns, self._program.matrix.nnz, solves=0)

    def basis(self) -> Start | None:
        lp = self._lps.get(False)
        return lp.basis() if isinstance(lp, WholeLp | SiftedLp) else None

    def follow(self, earlier: BundleSolver, rows: Array) -> None:
        """Start from the basis of a solver whose bundle had the same columns, and had our rows at these positions.

        A new row has -1.
        """
        if (start := earlier.basis()) is not None and start.inside is None:
            position = np.full(earlier.bundle.program.rows + 1, -1)
            position[earlier._rows] = np.arange(len(earlier._rows))
            self.start = Start(start.basis, self._program.matrix.shape, rows=position[rows[self._rows]])

    def blurred(self) -> BundleSolver:
        rows = np.setdiff1d(np.arange(self.bundle.program.rows), self.lifting.knapsack_rows)
        return self._on(rows, np.arange(self.bundle.program.columns))

    def _on(self, rows: Array, columns: Array) -> BundleSolver:
        solver = BundleSolver(self.bundle.select(rows, columns), self._backend, self._clock, self._lifting_method)
        solver.first_rows = self.first_rows[rows]
        return solver

    def _in_full(self, values: Array) -> Array:
        if self._kept is None:
            return values
        full = np.zeros(len(self._kept), values.dtype)
        full[self._kept] = values
        return full

    def lower_bounds(self) -> Cuts:
        """An optimality cut for each part, found without a feasible point."""
        program, origin = self.bundle.program, np.zeros(self.bundle.technology.shape[1])
        cuts, _ = self.lagrangian.cuts(np.zeros(program.rows), 1.0)
        if np.isfinite(cuts.constant).all():
            return cuts
        steepest = self._optimum(replace(program.directions(), cost=self._program.cost))
        if steepest.bound < -tolerances.DESCENT:
            raise NoLowerBound
        return self.ask(Query(origin, direction=True)).cuts

    def ask(self, query: Query) -> Reply:
        """Solve at the point. An answer whose duals do not prove it is not believed, and the LP is solved afresh."""
        self._clock.check()
        self._clock.count(_WORK_EACH + _WORK_PER_ENTRY * self.bundle.program.matrix.nnz)
        sides = self._sides(query)
        crossed = self._crossed(sides)
        if len(crossed):
            return Reply(crossing_cuts(self._lower, self._upper, crossed))
        closed = self._close(query, sides)
        # The elastic LP also answers at no price until the rigid one is needed, since it has the better basis.
        elastic = query.price or (self._priced is not None and not self._lps)
        if elastic and self._program.rows and self._program.columns:
            with suppress(_Unproved):
                return self._priced_answer(query, sides, closed)
        with suppress(_Unproved):
            return self._answer(query, sides, closed)
        # Start afresh with every column: at the tightest tolerances, then at the usual, since large rows defeat those.
        self._optional = np.zeros_like(self._optional)
        for tight in (True, False):
            self._lps.clear()
            self._tight = tight
            try:
                return self._answer(query, sides, closed)
            except _Unproved as failure:
                reason = str(failure)
        raise self._give_up(sides.on(self._program), reason)

    def _sides(self, query: Query) -> Sides:
        lower, upper = (limits.at(query.point, query.direction, query.widen) for limits in (self._lower, self._upper))
        row_lower, row_upper = self._program.row_lower, self._program.row_upper
        if query.direction:
            row_lower, row_upper = homogeneous(row_lower), homogeneous(row_upper)
        shift = self._technology @ query.point
        margin = 0.0 if query.widen is None else query.widen[self._rows]
        return Sides(row_lower - shift - margin, row_upper - shift + margin, lower, upper)

    def _close(self, query: Query, sides: Sides) -> Closed | None:
        """Take what the point closes out of the LP: the columns by their bounds, the rows by slack sides."""
        if self._lifting_method == "none" or query.direction or query.widen is not None:
            return None
        closed = self.lifting.closed_at(query.point)
        if closed is None or (len(self._lower.rows) and sides.lower[closed.columns].any()):
            return None
        np.putmask(sides.upper, closed.columns, 0.0)
        rows = closed.rows[self._rows]
        sides.row_lower[rows] -= 1.0
        sides.row_upper[rows] += 1.0
        return closed

    def _crossed(self, sides: Sides) -> Array:
        """The columns whose bounds cross. Those that cross by a hair are mended."""
        columns = np.flatnonzero(sides.lower > sides.upper)
        if not len(columns):
            return columns
        lower, upper = sides.lower[columns], sides.upper[columns]
        scale = np.maximum(self._lower.row_scale(columns), self._upper.row_scale(columns))
        hair = (lower - upper) * scale <= _near_feasible(tolerances.SOLVER_DIGITS * np.abs(lower) * scale)
        mended = np.maximum(upper, self._program.lower[columns])  # a column's own bounds are kept exactly
        sides.lower[columns[hair]] = sides.upper[columns[hair]] = mended[hair]
        return columns[~hair]

    def _answer(self, query: Query, sides: Sides, closed: Closed | None) -> Reply:
        answer = self._solve(sides, phase_one=False)
        if answer.verdict is not Verdict.OPTIMAL:
            too_few = self.bundle.parts > _FEW_PARTS and isinstance(self._lps.get(False), WholeLp)
            if answer.duals is not None and not too_few and len(cuts := self._visible(query, answer.duals, closed)):
                return Reply(Cuts.join([cuts, self._finer(query, answer.duals)]).relabelled(FEASIBILITY_CUT))
            nearest = answer.values
            if nearest is None or len(self._missed_rows(sides, nearest, query.point)):
                cuts, nearest = self._phase_one(query, sides, closed)
                if len(cuts):
                    return Reply(cuts)
            answer = self._solve(self._widened(sides, nearest), phase_one=False)
        return self._proved(query, sides, closed, *self._checked(answer))

    def _priced_answer(self, query: Query, sides: Sides, closed: Closed | None) -> Reply:
        if self._priced is None:
            self._lps.clear()
            self._priced = PricedLp(self._backend, self._program, np.diff(self._technology.indptr) > 0)
        request = Request(self._clock, self._tight)
        answer, penalty = self._priced.solve(sides, query.price / self.lagrangian.unit, request)
        values, duals = self._checked(answer)
        if not penalty or not len(self._violated(sides, np.clip(values, sides.lower, sides.upper), query.point)):
            return self._proved(query, sides, closed, values, duals)
        cuts = self.lagrangian.cuts(self._multipliers(duals * self.lagrangian.unit, 1.0, closed), 1.0)[0]
        if not np.isfinite(cuts.constant).all():
            raise _Unproved("its duals prove nothing")
        costs = np.bincount(self.bundle.column_part, self.bundle.program.cost * values, self.bundle.parts)
        return Reply(cuts, costs, None, penalty * self.lagrangian.unit)

    def _proved(self, query: Query, sides: Sides, closed: Closed | None, values: Array, duals: Array) -> Reply:
        values = np.clip(values, sides.lower, sides.upper)
        if len(self._violated(sides, values, query.point)):
            raise _Unproved("its solution violates the rows")
        program = self.bundle.program
        used = np.flatnonzero(values != 0)
        terms, part = program.cost[used] * values[used], self.bundle.column_part[used]
        costs = np.bincount(part, terms, self.bundle.parts).astype(float)
        size = np.bincount(part, np.abs(terms), self.bundle.parts) + self._least_size
        multipliers = self._multipliers(duals * self.lagrangian.unit, 1.0, closed)
        for forgiving in (False, True):
            cuts, cut_size = self.lagrangian.cuts(multipliers, 1.0, forgiving)
            reached = self._reached(cuts, query)
            shortfall = costs - reached
            if np.isfinite(reached).all():
                if (shortfall <= tolerances.SMALLEST_GAP * size).all():
                    break
                size = size + (np.abs(reached - cuts.constant) + cut_size if forgiving else 0.0)
        if not (np.isfinite(cuts.constant).all() and (shortfall <= tolerances.DUALITY_GAP * size).all()):
            raise _Unproved("its duals do not prove its optimum")
        return Reply(cuts, costs, self._in_full(values))

    def _violated(self, sides: Sides, values: Array, point: Array) -> Array:
        program = sides.on(self._program)
        rows = program.violated_rows(values)
        if not len(rows):
            return rows
        activity = program.matrix[rows] @ values
        excess = np.maximum(sides.row_lower[rows] - activity, activity - sides.row_upper[rows])
        return rows[~(excess <= row_room(self._technology[rows], point))]

    @staticmethod
    def _reached(cuts: Cuts, query: Query) -> Array:
        """What the cuts prove about the problem that was asked."""
        reached = cuts.slope @ query.point if query.direction else cuts.at(query.point)
        if query.widen is not None and cuts.multipliers is not None:
            reached -= abs(cuts.multipliers) @ query.widen
        return reached

    def _phase_one(self, query: Query, sides: Sides, closed: Closed | None) -> tuple[Cuts, Array]:
        """Feasibility cuts for the infeasible parts, and the values that violate the rows least."""
        columns, extra = self._program.columns, np.zeros(self._elastic.columns - self._program.columns)
        padded = replace(sides, lower=np.append(sides.lower, extra), upper=np.append(sides.upper, extra + np.inf))
        values, duals = self._checked(self._solve(padded, phase_one=True))
        parts = np.unique(self.bundle.row_part[self._missed_rows(sides, values[:columns], query.point)])
        multipliers = self._multipliers(duals, 0.0, closed)
        for forgiving in (False, True):
            cuts = self.lagrangian.cuts(multipliers, 0.0, forgiving)[0].take(parts)
            cuts = cuts.take(np.flatnonzero(np.isfinite(cuts.constant) & (self._reached(cuts, query) > 0)))
            if len(cuts) or not len(parts):
                break
        if len(cuts):
            cuts = Cuts.join([cuts, self._finer(query, duals)])
        return cuts.relabelled(FEASIBILITY_CUT), values[:columns]

    def _missed_rows(self, sides: Sides, values: Array, point: Array) -> Array:
        """The bundle's rows that the values violate by more than a hair."""
        values = np.clip(values, sides.lower, sides.upper)
        activity = self._program.matrix @ values
        excess = np.maximum(sides.row_lower - activity, activity - sides.row_upper)
        size = np.maximum(row_room(self._program.matrix, values), row_room(self._technology, point))
        return self._rows[excess > _near_feasible(size)]

    def _widened(self, sides: Sides, values: Array) -> Sides:
        """The sides, moved outwards until they admit the values."""
        activity = self._program.matrix @ np.clip(values, sides.lower, sides.upper)
        margin = np.where((activity < sides.row_lower) | (activity > sides.row_upper), tolerances.TIGHTEST, 0.0)
        return replace(
            sides,
            row_lower=np.minimum(sides.row_lower, activity) - margin,
            row_upper=np.maximum(sides.row_upper, activity) + margin,
        )

    def _finer(self, query: Query, duals: Array) -> Cuts:
        """The violated cuts into which phase one's proof falls apart without the knapsack rows that tie it together."""
        return self._visible(query, np.where(self._knapsacks, 0.0, duals), None)

    def _visible(self, query: Query, ray: Array, closed: Closed | None) -> Cuts:
        """The feasibility cuts in a supposed ray of the duals that are violated by more than errors could explain."""
        cuts, visible = self.lagrangian.split(self._multipliers(ray, 0.0, closed), query.point)
        return cuts.take(np.flatnonzero(np.isfinite(cuts.constant) & (self._reached(cuts, query) > visible)))

    @cached_property
    def _least_size(self) -> Array:
        """For each part, the cost beside which errors count if its own is 0. Rare scenarios make the unit tiny."""
        largest = np.zeros(self.bundle.parts)
        np.maximum.at(largest, self.bundle.column_part, np.abs(self.bundle.program.cost))
        return np.maximum(self.lagrangian.unit, tolerances.DUALITY_GAP * largest)

    @cached_property
    def _elastic(self) -> Program:
        program = replace(self._program, cost=np.zeros(self._program.columns))
        raising, lowering = (np.flatnonzero(np.isfinite(side)) for side in (program.row_lower, program.row_upper))
        cost, matrix = elastic_columns(program, raising, lowering)
        return program.with_columns(cost / cost.min() if len(cost) else cost, matrix, 0 * cost, cost + np.inf)

    def _solve(self, sides: Sides, phase_one: bool) -> Answer:
        program = self._elastic if phase_one else self._program
        if not program.columns:
            return solve_without_columns(sides.on(program))
        if not program.rows:
            # Only bounds are left, so each column goes where its cost sends it.
            values = cheapest_values(program.cost, sides.lower, sides.upper)
            idle = np.clip(0.0, sides.lower, sides.upper)
            return Answer(Verdict.OPTIMAL, np.where(np.isfinite(values), values, idle), duals=np.zeros(0))
        if phase_one not in self._lps:
            optional = np.append(self._optional, np.zeros(program.columns - len(self._optional), bool))
            linked = np.diff(self._technology.indptr) > 0
            blocks = block_rows(program, optional, linked) if self._backend.warm and not phase_one else None
            start, self.start = None if phase_one else self.start, None
            plain = partial(open_lp, self._backend, program, optional, linked, start)
            self._lps[phase_one] = plain() if blocks is None else KnapsackLp(self._backend, program, blocks, plain)
        return self._lps[phase_one].solve(sides, Request(self._clock, self._tight))

    def _checked(self, answer: Answer) -> tuple[Array, Array]:
        if answer.verdict is not Verdict.OPTIMAL or answer.values is None:
            self._clock.check()
            raise _Unproved(f"it ended with: {answer.detail or answer.verdict.value}")
        if answer.duals is None:
            raise SolverError(
                f"lp_solver={self._backend.name!r} returns no duals, and cuts are made of them. Choose another "
                "lp_solver; mip_solver can stay as it is."
            )
        return answer.values, answer.duals

    def _optimum(self, program: Program) -> Answer:
        """Solve a side problem that is known to have an optimum."""
        try:
            answer = self._backend.solve(program, Request(self._clock, tight=True))
            self._checked(answer)
        except _Unproved as failure:
            raise self._give_up(program, str(failure)) from None
        return answer

    def _multipliers(self, duals: Array, weight: float, closed: Closed | None) -> Array:
        """Multipliers for all rows: the solver's duals, then the closed rows', then those of rows kept as bounds."""
        multipliers = np.zeros(self.bundle.program.rows)
        multipliers[self._rows] = signed(duals, self._program.row_lower, self._program.row_upper)
        reduced = self.lagrangian.reduced_costs(multipliers, weight)
        if closed is not None:
            if self._lifting_method == "equal_weights":
                self.lifting.by_equal_weights(
                    closed, reduced, multipliers, lambda lp: self._checked(self._optimum(lp))[1]
                )
            else:
                self.lifting.by_knapsacks(closed, reduced, multipliers)
            np.putmask(reduced, closed.columns, 0.0)  # they rest at zero, and now price out
        self._lower.absorb(reduced, multipliers)
        self._upper.absorb(reduced, multipliers)
        return multipliers

    def _give_up(self, program: Program, reason: str) -> NumericalError:
        handle, name = tempfile.mkstemp(prefix="benders-subproblem-", suffix=".mps")
        os.close(handle)
        write_program(program, Path(name))
        error = NumericalError(
            f"{self._backend.name} failed twice on {self.bundle.name}: {reason}. That LP is in {name}. "
            "The usual causes are coefficients that span more than nine orders of magnitude, or a limit in "
            "lp_solver_options. Rescale the model, or try another lp_solver."
        )
        error.file = name
        return error


def _near_feasible(room: Array) -> Array:
    return tolerances.NEAR_FEASIBLE * np.maximum(tolerances.FEASIBILITY, room)
