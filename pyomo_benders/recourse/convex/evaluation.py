"""Evaluate all convex subproblems at a point, in bundles and on threads, and sum their cuts by group."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_benders.backends.base import Backend
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.nlp import Nlp
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.packing import tighten
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.two_stage import ConvexSlices, TwoStage
from pyomo_benders.recourse.base import Evaluation, Recourse
from pyomo_benders.recourse.convex.oracle import ConvexOracle
from pyomo_benders.recourse.implied import capacity_cuts
from pyomo_benders.recourse.lagrangian import Lagrangian
from pyomo_benders.recourse.oracle import Query, Reply

# Small subproblems are solved side by side, in bundles of about this many rows and tangents.
_BUNDLE_ROWS = 2000


class ConvexRecourse(Recourse):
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
        self._tree, self._oracles = bool(problem.master.integer.any()), []
        for start, stop in pairwise(self._starts.tolist()):
            clock.check()
            bundle, own = tighten(subproblems.bundle(start, stop), problem.master), subproblems.terms_of(start, stop)
            self._oracles.append(ConvexOracle(bundle, own, backend, nlp, clock, lifting, problem.master))
        threads = min(threads, len(self._oracles)) if backend.parallel and nlp is None else 1
        super().__init__(group, problem.master.columns, threads)
        self.unit = min((oracle.unit for oracle in self._oracles if oracle.bundle.program.cost.any()), default=0.0)
        solver = nlp.name if nlp else "Clarabel where it has only cones" if subproblems.terms.functions else "Clarabel"
        self.method = f"convex, by tangents and {solver}"

    def floor(self) -> Cuts:
        return self._summed(self.map(ConvexOracle.floor, self._oracles))

    def implied(self) -> Cuts:
        return self._joined([capacity_cuts(Lagrangian(oracle.bundle)) for oracle in self._oracles])

    def evaluate(self, query: Query) -> Evaluation:
        point = query.point
        fractional = not query.direction and bool((point != np.round(point))[self._master.integer].any())
        if fractional or (self._tree and query.enough < np.inf):
            alone = query if len(self._oracles) == 1 else Query(point)
            rough = self._gathered(lambda oracle: oracle.ask_roughly(alone))
            if fractional or rough.costs is None:
                return rough
            if rough.costs.sum() >= query.enough:
                return Evaluation(rough.cuts, estimate=float(rough.costs.sum()))
        return self._gathered(lambda oracle: oracle.ask(Query(point, query.direction)))

    def _gathered(self, ask: Callable[[ConvexOracle], Reply]) -> Evaluation:
        replies = self.map(ask, self._oracles)
        refused = [k for k, reply in enumerate(replies) if (reply.cuts.group == FEASIBILITY_CUT).any()]
        if refused:
            self.suspects = [part for k in refused for part in self._parts_in(k, replies[k].cuts)]
            return Evaluation(self._joined([replies[k].cuts for k in refused]))
        cuts = self._summed([reply.cuts for reply in replies])
        costs = [reply.costs for reply in replies if reply.costs is not None]
        values = [reply.values for reply in replies if reply.values is not None]
        if len(costs) < len(replies):
            return Evaluation(cuts)
        return Evaluation(
            cuts, np.bincount(self.group, np.concatenate(costs), self.groups), lambda: np.concatenate(values)
        )

    def _parts_in(self, k: int, cuts: Cuts) -> list[int]:
        rows = np.zeros(0, int) if cuts.multipliers is None else cuts.multipliers.indices
        return (self._starts[k] + np.unique(self._oracles[k].lp.bundle.row_part[rows])).tolist()

    def _joined(self, batches: list[Cuts]) -> Cuts:
        return Cuts.join([replace(cuts, multipliers=None) for cuts in batches])

    def _summed(self, batches: list[Cuts]) -> Cuts:
        cuts = self._joined(batches)
        return cuts.combine(np.ones(len(cuts)), self.group, np.arange(self.groups))
