"""Evaluate all linear subproblems at a point, in bundles and on threads, and sum their cuts by group."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Backend, Rows
from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.base import Bounded, Evaluation, Feasible, Infeasible, Oracle, Query, even_groups
from pyomo_benders.oracles.lp.bundle import BundleSolver, Reply
from pyomo_benders.oracles.lp.implied import capacity_cuts
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Aggregation, Cuts
from pyomo_benders.problem.links import tighten
from pyomo_benders.problem.overflow import OverflowColumns, find_overflow_columns
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.rows import from_rows, with_width
from pyomo_benders.problem.two_stage import Bundle, Subproblems, TwoStage

T = TypeVar("T")

# Small subproblems are solved side by side in one LP of about this many rows: fewer calls, yet cheap pivots.
_BUNDLE_ROWS = 2000
# One-row subproblems need no solver, so their bundles are as large as suits NumPy.
_KNAPSACK_BUNDLE_ROWS = 100_000
# A wider subproblem is not built just to be looked at: it may be made on demand, and too large to hold.
_WIDEST_KNAPSACK = 20_000


def are_knapsacks(subproblems: Subproblems) -> bool:
    """Whether there are several, each with one row besides its bounds. A sample and the widest stand for all."""
    columns = np.diff(subproblems.column_start)
    if len(columns) < 2 or columns.max() > _WIDEST_KNAPSACK:
        return False
    sample = {int(columns.argmax()), 0, len(columns) // 2, len(columns) - 1}
    return all((np.diff(subproblems.arrays(k, k + 1)[0].matrix.indptr) > 1).sum() == 1 for k in sample)


def bundle_starts(subproblems: Subproblems) -> Array:
    """The first subproblem of each bundle, and then the number of subproblems."""
    load = subproblems.row_start + subproblems.column_start // 20
    size = _KNAPSACK_BUNDLE_ROWS if are_knapsacks(subproblems) else _BUNDLE_ROWS
    return np.append(np.unique(load[:-1] // size, return_index=True)[1], len(subproblems))


def _aligned(starts: Array, group: Array) -> Array:
    """The bundles' `starts`, with the first of them in each group moved back to where that group begins.

    Then no group is divided between a bundle that is solved and one that is skipped.
    """
    first = np.diff(group[starts[:-1]], prepend=-1) > 0
    return np.append(np.where(first, np.searchsorted(group, group[starts[:-1]]), starts[:-1]), starts[-1])


def _with_rows(bundle: Bundle, rows: Sequence[Rows]) -> Bundle:
    """With more rows for each of its subproblems, as in `Oracle.set_valid_rows`."""
    columns, lower = bundle.technology.shape[1], np.concatenate([own.lower for own in rows])
    matrix = sparse.csr_array(sparse.block_diag([own.matrix[:, columns:] for own in rows], format="csr"))
    return replace(
        bundle,
        program=bundle.program.with_rows(matrix, lower, lower + np.inf),
        technology=sparse.vstack([bundle.technology, *(own.matrix[:, :columns] for own in rows)], format="csr"),
        row_part=np.append(bundle.row_part, np.repeat(np.arange(len(rows)), [len(own) for own in rows])),
    )


class LinearOracle(Oracle):
    """It has `rows` rows: the subproblems' own, and after all of those the rows that it derives to tighten them."""

    takes_rows = True

    def __init__(
        self,
        problem: TwoStage,
        groups: int | Array,
        backend: Backend,
        clock: Clock,
        threads: int = 1,
        multipliers: bool = False,
        lifting: str = "knapsacks",
        valid_rows: Sequence[Rows] | None = None,
    ) -> None:
        """`groups` is their number, or the group of each subproblem. With `multipliers`, the cuts carry theirs."""
        subproblems = problem.subproblems
        group = groups if isinstance(groups, np.ndarray) else even_groups(len(subproblems), groups)
        threads = min(threads, len(subproblems)) if backend.parallel else 1
        super().__init__(Aggregation.of(group), problem.master.columns, threads)
        self._multipliers, self._starts = multipliers, _aligned(bundle_starts(subproblems), group)
        # Whether an infeasible point gives the feasible groups' cuts too. In a tree they cost more than they help.
        self._all_cuts = not problem.master.integer.any()
        self._again = partial(LinearOracle, problem, group, backend, clock, threads, multipliers, lifting)
        self._integer, self._fixed = problem.master.integer, np.full(self.columns, np.nan)
        # The same subproblems with valid rows added.
        self._stronger: LinearOracle | None = None
        self.solvers: list[BundleSolver] = []
        self._overflows: list[OverflowColumns | None] = []
        # For each bundle as it was first built, the numbers of its rows.
        self._numbers: list[Array] = []
        self.rows = self._own_rows = int(subproblems.row_start[-1])
        for start, stop in pairwise(self._starts.tolist()):
            clock.check()
            given = subproblems.bundle(start, stop)
            bundle = given if valid_rows is None else _with_rows(given, valid_rows[start:stop])
            overflow = find_overflow_columns(bundle, problem.master)
            bundle = tighten(bundle if overflow is None else overflow.split(bundle), problem.master, given)
            derived = self.rows + np.arange(bundle.program.rows - given.program.rows)
            self.rows += len(derived)
            self._numbers.append(np.append(np.arange(*subproblems.row_start[[start, stop]]), derived))
            self._overflows.append(overflow)
            self.solvers.append(BundleSolver(bundle, backend, clock, lifting))
        # The point and the price of the last query, and its replies, if it skipped some bundles.
        self._begun: tuple[tuple[bytes, float] | None, dict[int, Reply]] = (None, {})
        self.has_overflow_columns = any(overflow is not None for overflow in self._overflows)
        units = [solver.lagrangian.unit for solver in self.solvers if solver.bundle.program.cost.any()]
        self.unit = min(units, default=0.0)
        self.fractional_work = sum(solver.fractional_work() for solver in self.solvers)

    @property
    def lots(self) -> Array:
        bundle = np.searchsorted(self._starts, np.searchsorted(self.group, np.arange(self.groups)), "right")
        return np.unique(bundle, return_inverse=True)[1]

    def lower_bounds(self) -> Cuts:
        return self._by_group(self._each(lambda _, solver: solver.lower_bounds()))

    def implied(self) -> Cuts:
        return self._joined(self._each(lambda _, solver: capacity_cuts(solver.lagrangian)))

    def evaluate(self, query: Query) -> Evaluation:
        widen, integers = query.widen, query.point[self._integer]
        if self._stronger is not None and widen is None and (integers != np.round(integers)).any():
            self._stronger.aggregation = self.aggregation
            found = self._stronger.evaluate(query)
            weights = found.cuts.multipliers
            weights = None if weights is None else with_width(with_width(weights, self._own_rows), self.rows)
            return replace(found, cuts=replace(found.cuts, multipliers=weights))
        solved = self._replies(query)
        if infeasible := [k for k, reply in solved.items() if reply.costs is None]:
            failed = [part for k in infeasible for part in self._parts_in(k, solved[k].cuts)]
            cuts = [self._placed(k, solved[k].cuts) for k in infeasible]
            return Infeasible(Cuts.join([*cuts, self._of_solved_groups(solved)] if self._all_cuts else cuts), failed)
        replies = list(solved.values())
        if len(replies) < len(self.solvers):
            return Bounded(self._of_solved_groups(solved), penalty=sum(reply.penalty for reply in replies))
        costs = np.concatenate([np.zeros(0)] + [reply.costs for reply in replies if reply.costs is not None])
        if penalty := sum(reply.penalty for reply in replies):
            return Bounded(self._by_group([reply.cuts for reply in replies]), float(costs.sum()) + penalty, penalty)
        values = [reply.values for reply in replies if reply.values is not None]
        totals = np.bincount(self.group, costs, self.groups).astype(float)
        return Feasible(self._by_group([reply.cuts for reply in replies]), totals, lambda: self._as_given(values))

    def _replies(self, query: Query) -> dict[int, Reply]:
        """Those of the bundles that hold a wanted group, by their numbers and in order.

        If some are skipped, the others' replies are kept, so that a query for the rest does not solve them again.
        """
        wanted = np.ones(len(self.solvers), bool)
        if query.groups is not None and len(wanted):
            wanted = np.logical_or.reduceat(query.groups[self.group], self._starts[:-1])
        key = (query.point.tobytes(), query.price) if query.widen is None and not query.direction else None
        replies = dict(self._begun[1]) if key == self._begun[0] else {}

        def ask(k: int) -> Reply:
            widen = None if query.widen is None else query.widen[self._rows_of(k)]
            return self.solvers[k].ask(replace(query, widen=widen))

        missing = [k for k in np.flatnonzero(wanted).tolist() if k not in replies]
        replies.update(zip(missing, self.executor.map(ask, missing), strict=True))
        self._begun = (key, replies) if key is not None and len(replies) < len(wanted) else (None, {})
        return dict(sorted(replies.items()))

    def set_valid_rows(self, rows: Sequence[Rows] | None) -> None:
        """They serve at fractional points only, so that an incumbent and its cost never rest on them."""
        if self._stronger is not None:
            self._stronger.close()
        self._stronger = None if rows is None else self._again(rows)
        self.shrink(self._fixed)

    def close(self) -> None:
        super().close()
        if self._stronger is not None:
            self._stronger.close()

    def shrink(self, fixed: Array) -> bool:
        self._fixed, self._begun = fixed, (None, {})
        if self._stronger is not None:
            self._stronger.shrink(fixed)
        before, self.solvers = self.solvers, self._each(lambda _, solver: solver.without(fixed))
        return any(old is not new for old, new in zip(before, self.solvers, strict=True))

    def bases(self) -> dict[Any, Any]:
        return {("bundle", k): solver.basis() for k, solver in enumerate(self.solvers)}

    def start_from(self, bases: dict[Any, Any]) -> None:
        for k, solver in enumerate(self.solvers):
            solver.start = bases.get(("bundle", k))

    def blurred(self) -> LinearOracle:
        """The subproblems without their knapsack rows: easier, and their cuts are weaker but valid."""
        relaxed = copy.copy(self)
        relaxed._begun = (None, {})
        relaxed.solvers = [solver.blurred() for solver in self.solvers]
        return relaxed

    def stacked(self) -> tuple[Program, sparse.csr_array, Array]:
        """All bundles as one block-diagonal program, its technology matrix, and the numbers of its rows."""
        technology = sparse.vstack([solver.bundle.technology for solver in self.solvers], format="csr")
        numbers = np.concatenate([self._rows_of(k) for k in range(len(self.solvers))])
        return Program.side_by_side([solver.bundle.program for solver in self.solvers]), technology, numbers

    def cuts_from(self, multipliers: Array, weight: float, lifted: bool = False) -> Cuts:
        """The cuts of any multipliers on all rows: one for each group with weight 1, or a feasibility cut for each
        subproblem with weight 0. A constant is -inf where they prove nothing.

        If `lifted`, the multipliers of the rows through which master variables switch columns are chosen anew.
        """

        def cuts(k: int, solver: BundleSolver) -> Cuts:
            own = solver.lagrangian.signed(multipliers[self._rows_of(k)])
            if lifted:
                solver.lifting.renew(own, partial(solver.lagrangian.reduced_costs, weight=weight))
            found, size = solver.lagrangian.cuts(own, weight)
            # Rounding error must not pass for a proof of infeasibility.
            return found if weight else replace(found, constant=found.constant - tolerances.NOISE * size)

        found = self._each(cuts)
        return self._by_group(found) if weight else self._joined(found).relabelled(FEASIBILITY_CUT)

    def _rows_of(self, k: int) -> Array:
        return self._numbers[k][self.solvers[k].first_rows]

    def _as_given(self, values: list[Array]) -> Array:
        pairs = zip(values, self._overflows, strict=True)
        return np.concatenate([np.zeros(0)] + [own if split is None else split.merged(own) for own, split in pairs])

    def _parts_in(self, k: int, cuts: Cuts) -> list[int]:
        rows = np.zeros(0, int) if cuts.multipliers is None else cuts.multipliers.indices
        return (self._starts[k] + np.unique(self.solvers[k].bundle.row_part[rows])).tolist()

    def _by_group(self, cuts_by_bundle: list[Cuts]) -> Cuts:
        """Sum one optimality cut per subproblem into one per group."""
        cuts = self._joined(cuts_by_bundle)
        if self.groups == len(cuts):
            return replace(cuts, group=self.group)
        return cuts.combine(np.ones(len(cuts)), self.group, np.arange(self.groups))

    def _of_solved_groups(self, replies: dict[int, Reply]) -> Cuts:
        """The optimality cut of each group whose subproblems all have one."""
        feasible = [k for k, reply in replies.items() if reply.costs is not None]
        solved = np.repeat(np.isin(np.arange(len(self.solvers)), feasible), np.diff(self._starts))
        found = [self._placed(k, replies[k].cuts) for k in feasible]
        cuts, group = Cuts.join([Cuts.none(self.columns), *found]), self.group[solved]
        whole = np.bincount(self.group, ~solved, self.groups)[group] == 0
        if not whole.any():
            return Cuts.none(self.columns)
        groups, place = np.unique(group[whole], return_inverse=True)
        return cuts.where(whole).combine(np.ones(len(place)), place, groups)

    def _joined(self, cuts_by_bundle: list[Cuts]) -> Cuts:
        return Cuts.join([Cuts.none(self.columns)] + [self._placed(k, cuts) for k, cuts in enumerate(cuts_by_bundle)])

    def _placed(self, k: int, cuts: Cuts) -> Cuts:
        """A bundle's cuts, with their multipliers numbered through all rows, or without them."""
        local = cuts.multipliers
        if local is None or not self._multipliers:
            return replace(cuts, multipliers=None)
        numbers = self._numbers[k][self.solvers[k].first_rows[local.indices]]
        return replace(cuts, multipliers=from_rows(local.data, numbers, local.indptr, self.rows))

    def _each(self, work: Callable[[int, BundleSolver], T]) -> list[T]:
        return self.executor.map(work, range(len(self.solvers)), self.solvers)
