"""Evaluate all linear subproblems at a point, in bundles and on threads, and sum their cuts by group."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np
from scipy import sparse

from pyomo_benders.backends.base import Backend
from pyomo_benders.backends.clock import Clock
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.overflow import Twins, find_twins
from pyomo_benders.problem.packing import tighten
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.two_stage import Subproblems, TwoStage
from pyomo_benders.recourse.base import Evaluation, Recourse, even_groups
from pyomo_benders.recourse.implied import capacity_cuts
from pyomo_benders.recourse.oracle import Oracle, Query, Reply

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


class LinearRecourse(Recourse):
    """With `multipliers`, cuts carry the weights of the rows, numbered through all bundles as `row_start` says."""

    def __init__(
        self,
        problem: TwoStage,
        groups: int | Array,
        backend: Backend,
        clock: Clock,
        threads: int = 1,
        multipliers: bool = False,
        lifting: str = "knapsacks",
    ) -> None:
        """`groups` is their number, or the group of each subproblem."""
        subproblems = problem.subproblems
        group = groups if isinstance(groups, np.ndarray) else even_groups(len(subproblems), groups)
        super().__init__(group, problem.master.columns, min(threads, len(subproblems)) if backend.parallel else 1)
        self._multipliers, self._starts = multipliers, bundle_starts(subproblems)
        self.oracles: list[Oracle] = []
        self._twins: list[Twins | None] = []
        for start, stop in pairwise(self._starts.tolist()):
            clock.check()
            bundle = subproblems.bundle(start, stop)
            twins = find_twins(bundle, problem.master)
            self._twins.append(twins)
            bundle = tighten(bundle if twins is None else twins.split(bundle), problem.master)
            self.oracles.append(Oracle(bundle, backend, clock, lifting))
        self.row_start = np.cumsum([0] + [oracle.bundle.program.rows for oracle in self.oracles])
        self.has_twins = any(twins is not None for twins in self._twins)
        units = [oracle.lagrangian.unit for oracle in self.oracles if oracle.bundle.program.cost.any()]
        self.unit = min(units, default=0.0)

    def floor(self) -> Cuts:
        return self.by_group(self._each(lambda _, oracle: oracle.floor()))

    def implied(self) -> Cuts:
        found = self._each(lambda k, oracle: self._placed(k, capacity_cuts(oracle.lagrangian)))
        return Cuts.join([Cuts.none(self.columns), *found])

    def shrink(self, fixed: Array) -> None:
        self.oracles = self._each(lambda _, oracle: oracle.without(fixed))
        self.row_start = np.cumsum([0] + [oracle.bundle.program.rows for oracle in self.oracles])

    def blurred(self) -> LinearRecourse:
        """The subproblems without their knapsack rows: easier, and their cuts are weaker but valid."""
        relaxed = copy.copy(self)
        relaxed.oracles, relaxed._multipliers = [oracle.blurred() for oracle in self.oracles], False
        return relaxed

    def stacked(self) -> tuple[Program, sparse.csr_array]:
        """All bundles as one block-diagonal program, and its technology matrix."""
        technology = sparse.vstack([oracle.bundle.technology for oracle in self.oracles], format="csr")
        return Program.side_by_side([oracle.bundle.program for oracle in self.oracles]), technology

    def cuts_from(self, multipliers: Array, weight: float, lifted: bool = False) -> Cuts:
        """The cuts of any multipliers on the stacked rows: optimality cuts for weight 1, feasibility cuts for 0."""

        def cuts(k: int, oracle: Oracle) -> Cuts:
            own = oracle.lagrangian.signed(multipliers[self.row_start[k] : self.row_start[k + 1]])
            if lifted:
                oracle.lifting.renew(own, partial(oracle.lagrangian.reduced_costs, weight=weight))
            return oracle.lagrangian.cuts(own, weight)[0]

        if weight:
            return self.by_group(self._each(cuts))
        joined = Cuts.join([self._placed(k, found) for k, found in enumerate(self._each(cuts))])
        return replace(joined, group=np.full(len(joined), FEASIBILITY_CUT))

    def evaluate(self, query: Query) -> Evaluation:
        return self.summed(self.replies(query))

    def replies(self, query: Query) -> list[Reply]:
        def ask(k: int, oracle: Oracle) -> Reply:
            if query.widen is None:
                return oracle.ask(query)
            return oracle.ask(replace(query, widen=query.widen[self.row_start[k] : self.row_start[k + 1]]))

        return self._each(ask)

    def summed(self, replies: list[Reply]) -> Evaluation:
        refused = [k for k, reply in enumerate(replies) if reply.costs is None]
        if refused:
            self.suspects = [part for k in refused for part in self._parts_in(k, replies[k].cuts)]
            return Evaluation(Cuts.join([self._placed(k, replies[k].cuts) for k in refused]))
        costs = np.concatenate([np.zeros(0)] + [reply.costs for reply in replies if reply.costs is not None])
        values = [reply.values for reply in replies if reply.values is not None]
        totals = np.bincount(self.group, costs, self.groups).astype(float)
        return Evaluation(self.by_group([reply.cuts for reply in replies]), totals, lambda: self._as_given(values))

    def _as_given(self, values: list[Array]) -> Array:
        pairs = zip(values, self._twins, strict=True)
        return np.concatenate([np.zeros(0)] + [own if twins is None else twins.merged(own) for own, twins in pairs])

    def _parts_in(self, k: int, cuts: Cuts) -> list[int]:
        rows = np.zeros(0, int) if cuts.multipliers is None else cuts.multipliers.indices
        return (self._starts[k] + np.unique(self.oracles[k].bundle.row_part[rows])).tolist()

    def by_group(self, cuts_by_bundle: list[Cuts]) -> Cuts:
        """Sum one optimality cut per subproblem into one per group."""
        cuts = Cuts.join([Cuts.none(self.columns)] + [self._placed(k, cuts) for k, cuts in enumerate(cuts_by_bundle)])
        if self.groups == len(cuts):
            return replace(cuts, group=self.group)
        return cuts.combine(np.ones(len(cuts)), self.group, np.arange(self.groups))

    def _placed(self, k: int, cuts: Cuts) -> Cuts:
        local = cuts.multipliers
        if local is None or not self._multipliers:
            return replace(cuts, multipliers=None)
        entries = (local.data, local.indices + self.row_start[k], local.indptr)
        return replace(cuts, multipliers=sparse.csr_array(entries, shape=(len(cuts), self.row_start[-1])))

    def _each(self, work: Callable[[int, Oracle], T]) -> list[T]:
        if len(self.oracles) == 1:
            return [work(0, self.oracles[0])]
        return self.map(work, range(len(self.oracles)), self.oracles)
