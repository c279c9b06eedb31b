"""Evaluate all convex subproblems at a point, in bundles and on threads, and sum their cuts by group."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_benders.backends.base import Backend
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.nlp import Nlp
from pyomo_benders.oracles.base import Bounded, Evaluation, Feasible, Infeasible, Oracle, Query
from pyomo_benders.oracles.convex.bundle import ConvexBundleSolver
from pyomo_benders.oracles.lp.bundle import Reply
from pyomo_benders.oracles.lp.implied import capacity_cuts
from pyomo_benders.oracles.lp.lagrangian import Lagrangian
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Aggregation, Cuts
from pyomo_benders.problem.links import tighten
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.two_stage import ConvexSlices, TwoStage

# Small subproblems are solved side by side, in bundles of about this many rows and tangents.
_BUNDLE_ROWS = 2000


class ConvexOracle(Oracle):
    """Where the master's integers are fractional, no incumbent is at stake, and the LPs of tangents stand in."""

    def __init__(
        self,
        problem: TwoStage,
        group: Array,
        backend: Backend,
        clock: Clock,
        threads: int,
        lifting: str,
        nlp_solver: tuple[str | None, Mapping[str, Any]],
    ) -> None:
        subproblems, self._master = problem.subproblems, problem.master
        assert isinstance(subproblems, ConvexSlices)
        nlp = None if nlp_solver[0] is None else Nlp(nlp_solver[0], nlp_solver[1])
        terms = np.searchsorted(np.sort(subproblems.terms.output), subproblems.column_start)
        load = subproblems.row_start + subproblems.column_start // 20 + 4 * terms
        self._starts = np.append(np.unique(load[:-1] // _BUNDLE_ROWS, return_index=True)[1], len(subproblems))
        self._tree, self._solvers = bool(problem.master.integer.any()), []
        for start, stop in pairwise(self._starts.tolist()):
            clock.check()
            bundle, own = tighten(subproblems.bundle(start, stop), problem.master), subproblems.terms_of(start, stop)
            self._solvers.append(ConvexBundleSolver(bundle, own, backend, nlp, clock, lifting, problem.master))
        threads = min(threads, len(self._solvers)) if backend.parallel and nlp is None else 1
        super().__init__(Aggregation.of(group), problem.master.columns, threads)
        self.unit = min((solver.unit for solver in self._solvers if solver.bundle.program.cost.any()), default=0.0)
        name = nlp.name if nlp else "Clarabel where it has only cones" if subproblems.terms.functions else "Clarabel"
        self.method = f"convex, by tangents and {name}"

    def lower_bounds(self) -> Cuts:
        return self.aggregation.totals(self.executor.map(ConvexBundleSolver.lower_bounds, self._solvers))

    def implied(self) -> Cuts:
        return Cuts.join_without_multipliers([capacity_cuts(Lagrangian(solver.bundle)) for solver in self._solvers])

    def evaluate(self, query: Query) -> Evaluation:
        point = query.point
        fractional = not query.direction and bool((point != np.round(point))[self._master.integer].any())
        if fractional or (self._tree and query.cutoff < np.inf):
            alone = query if len(self._solvers) == 1 else Query(point)
            rough = self._gathered(lambda solver: solver.ask_roughly(alone))
            if fractional or not isinstance(rough, Feasible):
                return rough
            if rough.costs.sum() >= query.cutoff:
                return Bounded(rough.cuts, float(rough.costs.sum()))
        return self._gathered(lambda solver: solver.ask(Query(point, query.direction)))

    def _gathered(self, ask: Callable[[ConvexBundleSolver], Reply]) -> Evaluation:
        replies = self.executor.map(ask, self._solvers)
        infeasible = [k for k, reply in enumerate(replies) if (reply.cuts.group == FEASIBILITY_CUT).any()]
        if infeasible:
            failed = [part for k in infeasible for part in self._parts_in(k, replies[k].cuts)]
            return Infeasible(Cuts.join_without_multipliers([replies[k].cuts for k in infeasible]), failed)
        cuts = self.aggregation.totals([reply.cuts for reply in replies])
        costs = [reply.costs for reply in replies if reply.costs is not None]
        values = [reply.values for reply in replies if reply.values is not None]
        if len(costs) < len(replies):
            return Bounded(cuts)
        return Feasible(
            cuts, np.bincount(self.group, np.concatenate(costs), self.groups), lambda: np.concatenate(values)
        )

    def _parts_in(self, k: int, cuts: Cuts) -> list[int]:
        rows = np.zeros(0, int) if cuts.multipliers is None else cuts.multipliers.indices
        return (self._starts[k] + np.unique(self._solvers[k].lp.bundle.row_part[rows])).tolist()
