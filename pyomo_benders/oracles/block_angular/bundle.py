"""Solve a bundle of subproblems, held whole, by the interior-point method: to the end, or only for a cut."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_benders.backends.base import Answer, Request, Verdict
from pyomo_benders.backends.block_ipm import BlockIpm
from pyomo_benders.backends.block_ipm.method import Goal
from pyomo_benders.backends.block_ipm.structure import Structure, find_structure
from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.base import Query
from pyomo_benders.oracles.lp.bundle import BundleSolver, Reply
from pyomo_benders.oracles.lp.sifting import Sides
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.two_stage import Bundle


@dataclass(frozen=True)
class Draft:
    """Valid optimality cuts that need not be tight, and a guess at the cost."""

    cuts: Cuts
    estimate: float


class BlockBundleSolver(BundleSolver):
    """HiGHS takes over if the LP has no blocks, and at a point where the method's answer does not check out."""

    def __init__(self, bundle: Bundle, ipm: BlockIpm, clock: Clock, lifting: str) -> None:
        super().__init__(bundle, ipm.reserve, clock, lifting)
        self._ipm = ipm
        self.structure = find_structure(self._program.matrix) if self._program.rows and self._program.columns else None
        self._elastic_structure: Structure | None = None

    def draft(self, query: Query, blur: float) -> Reply | Draft:
        """Stop once the duals' bound is within `blur` of the cost, and repair them into a cut.

        A dual of the wrong sign is dropped, bounds take up negative reduced costs, and closed rows are priced.
        """
        sides = self._sides(query) if blur and self.structure is not None else None
        if sides is None or self.structure is None or len(self._crossed(sides)):
            return self.ask(query)
        closed, unit = self._close(query, sides), self.lagrangian.unit
        goal = Goal(blur / unit, feasible=False)
        answer = self._ipm.follow(sides.on(self._program), self.structure, Request(self._clock), goal)
        if answer.values is not None and answer.duals is not None:
            cuts, _ = self.lagrangian.cuts(self._multipliers(answer.duals * unit, 1.0, closed), 1.0)
            if np.isfinite(cuts.constant).all():
                cost = float(self.bundle.program.cost @ answer.values)
                return Draft(cuts, max(cost, cuts.at(query.point).sum()))
        return self.ask(query)

    def ask(self, query: Query) -> Reply:
        self._tight &= self.structure is None
        return super().ask(query)

    def _solve(self, sides: Sides, phase_one: bool) -> Answer:
        if self._tight or self.structure is None:
            return super()._solve(sides, phase_one)
        if phase_one and self._elastic_structure is None:
            self._elastic_structure = find_structure(self._elastic.matrix)
        program, structure = (self._elastic, self._elastic_structure) if phase_one else (self._program, self.structure)
        if structure is None:
            return Answer(Verdict.UNFINISHED)
        return self._ipm.follow(sides.on(program), structure, Request(self._clock), Goal())
