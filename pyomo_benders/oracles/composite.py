"""Oracles for consecutive ranges of the subproblems, which answer as one."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from pyomo_benders.oracles.base import Bounded, Evaluation, Feasible, Infeasible, Oracle, Query
from pyomo_benders.problem.cuts import Aggregation, Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.rows import from_rows
from pyomo_benders.problem.two_stage import TwoStage


def with_row_multipliers(oracle: Oracle, cuts: Cuts, rows: int) -> Cuts:
    """The cuts with multipliers, if they have any, that can be read without the oracle."""
    if cuts.multipliers is None:
        return cuts
    return replace(cuts, multipliers=oracle.row_multipliers(cuts.multipliers, rows))


class Composite(Oracle):
    """Member k has the subproblems from `edges[k]` up to `edges[k + 1]`, and numbers their groups from 0.

    A group may reach over several members, whose cuts for it are then summed.
    """

    def __init__(self, problem: TwoStage, group: Array, edges: Array) -> None:
        super().__init__(Aggregation.of(group), problem.master.columns)
        self.edges, self._row_start = edges, problem.subproblems.row_start[edges]
        self.member_groups = [group[start:stop] - group[start] for start, stop in pairwise(edges)]
        # The members' groups are numbered through: where each member's begin, and which of ours each is part of.
        self._first = np.cumsum([0] + [own[-1] + 1 for own in self.member_groups])
        self._ours = np.concatenate([np.unique(group[start:stop]) for start, stop in pairwise(edges)])

    @abstractmethod
    def cuts_of_members(self, method: str) -> list[Cuts]:
        """What a method without arguments returns for each member, with any multipliers on its own rows."""

    def lower_bounds(self) -> Cuts:
        return self._gathered(self.cuts_of_members("lower_bounds"))

    def implied(self) -> Cuts:
        return self._gathered(self.cuts_of_members("implied"))

    def regroup(self, new_group: Array) -> None:
        super().regroup(new_group)
        self._ours = new_group[self._ours]

    def joined(self, evaluations: Sequence[Evaluation], values: Callable[[], Array]) -> Evaluation:
        """One evaluation from those of all members. `values` gives the recourse values if they are all feasible."""
        if any(isinstance(own, Infeasible) for own in evaluations):
            found = zip(evaluations, self.edges.tolist(), strict=False)
            failed = [start + k for own, start in found if isinstance(own, Infeasible) for k in own.subproblems]
            return Infeasible(self._gathered([own.cuts.feasibility() for own in evaluations]), failed)
        cuts = self._gathered([own.cuts for own in evaluations])
        costs = [own.costs for own in evaluations if isinstance(own, Feasible)]
        if len(costs) < len(evaluations):
            guesses = [own.guess for own in evaluations if isinstance(own, Bounded)]
            return Bounded(cuts, float(sum(own.sum() for own in costs) + sum(guesses)))
        if self.aggregation.by_commodity:
            return Feasible(cuts, costs[0], values)
        return Feasible(cuts, np.bincount(self._ours, np.concatenate(costs), self.groups), values)

    def _gathered(self, batches: Sequence[Cuts]) -> Cuts:
        if self.aggregation.by_commodity:  # there is one subproblem, and so one member
            return batches[0]
        placed = []
        for cuts, first, row in zip(batches, self._first, self._row_start, strict=False):
            weights: sparse.csr_array | None = cuts.multipliers
            if weights is not None:
                weights = from_rows(weights.data, weights.indices + row, weights.indptr, int(self._row_start[-1]))
            group = np.where(cuts.group < 0, cuts.group, first + cuts.group)
            placed.append(replace(cuts, group=group, multipliers=weights))
        return Cuts.join(placed).summed(self._ours)


class MixedOracle(Composite):
    """Members in this process, each with the oracle that suits its range."""

    def __init__(
        self, problem: TwoStage, group: Array, edges: Array, open_member: Callable[[TwoStage, Array], Oracle]
    ) -> None:
        super().__init__(problem, group, edges)
        ranges = [TwoStage(problem.master, problem.subproblems.part(*span)) for span in pairwise(edges.tolist())]
        self.members = [open_member(*own) for own in zip(ranges, self.member_groups, strict=True)]
        self._rows = np.diff(self._row_start).tolist()
        # It is evaluated last, when the others' costs are known, and is the only one that may end early.
        self._largest = int(np.diff(edges).argmax())
        self.ends_early = self.members[self._largest].ends_early
        self.unit = min((member.unit for member in self.members if member.unit), default=0.0)

    def describe(self) -> str:
        kinds = "; ".join(f"{len(member.group):,} {member.method}" for member in self.members)
        return f"Recourse: {kinds}; with cuts in {self.groups} group{'s' * (self.groups != 1)}."

    def cuts_of_members(self, method: str) -> list[Cuts]:
        pairs = zip(self.members, self._rows, strict=True)
        return [with_row_multipliers(member, getattr(member, method)(), rows) for member, rows in pairs]

    def evaluate(self, query: Query) -> Evaluation:
        in_full = replace(query, cutoff=np.inf, estimate=np.inf)
        found = [self._ask(k, in_full) for k in range(len(self.members)) if k != self._largest]
        known = float(sum(own.costs.sum() for own in found if isinstance(own, Feasible)))
        last = replace(query, cutoff=query.cutoff - known, estimate=query.estimate - known)
        found.insert(self._largest, self._ask(self._largest, last))
        return self.joined(found, lambda: np.concatenate([own.values() for own in found if isinstance(own, Feasible)]))

    def _ask(self, k: int, query: Query) -> Evaluation:
        found = self.members[k].evaluate(query)
        return replace(found, cuts=with_row_multipliers(self.members[k], found.cuts, self._rows[k]))

    def shrink(self, fixed: Array) -> bool:
        return any([member.shrink(fixed) for member in self.members])  # noqa: C419  (every member must shrink)

    def close(self) -> None:
        for member in self.members:
            member.close()
