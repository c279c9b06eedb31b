"""Choose how the subproblems of one process are solved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_benders.backends import backend
from pyomo_benders.backends.base import Backend
from pyomo_benders.backends.block_ipm import BlockIpm
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.highs import Highs
from pyomo_benders.problem.overflow import find_twins
from pyomo_benders.problem.packing import packing_rows
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.scenarios import Scenarios
from pyomo_benders.problem.sharing import as_scenarios
from pyomo_benders.problem.two_stage import Bundle, TwoStage
from pyomo_benders.recourse.base import Recourse, even_groups
from pyomo_benders.recourse.block_angular import BlockAngularRecourse
from pyomo_benders.recourse.commodities import CommodityRecourse, find_commodities
from pyomo_benders.recourse.convex.evaluation import ConvexRecourse
from pyomo_benders.recourse.integer import IntegerRecourse
from pyomo_benders.recourse.linear import LinearRecourse
from pyomo_benders.recourse.shared import SharedRecourse

# Up to this many scenarios, lifted cuts are worth more than shared duals if integer variables switch their columns.
_MOST_TO_LIFT = 2000


def _switched(bundle: Bundle, master: Program) -> bool:
    if not master.integer.any():
        return False
    switches = packing_rows(bundle).switch
    return bool(master.integer[switches[switches >= 0]].any() or find_twins(bundle, master))


@dataclass(frozen=True)
class Recipe:
    """Plain data, so that it can travel to a worker. `general` rules the fast path out."""

    lp_solver: tuple[str, Mapping[str, Any]]
    mip_solver: tuple[str, Mapping[str, Any]]
    threads: int
    multipliers: bool
    lifting: str
    general: bool
    rel_gap: float = 0.0
    # Whether cuts will be mixed, for which their multipliers are of use.
    deep: bool = False
    nlp_solver: tuple[str | None, Mapping[str, Any]] = (None, {})
    # How many θ the commodities of a subproblem may have; 0 keeps them together.
    piece_groups: int = 0

    def fast_path(self, problem: TwoStage) -> Scenarios | None:
        subproblems = problem.subproblems
        if self.general or self.multipliers or problem.convex:
            return None
        if not isinstance(backend(self.lp_solver[0], "lp_solver", {}), Highs):
            return None
        if 1 < len(subproblems) <= _MOST_TO_LIFT and _switched(subproblems.bundle(0, 1), problem.master):
            return None  # and the search for scenarios is spared
        scenarios = as_scenarios(subproblems)
        if scenarios is None or not scenarios.base.rows or scenarios.contradictory:
            return None
        lifted = len(scenarios) <= _MOST_TO_LIFT and _switched(scenarios.bundle(0, 1), problem.master)
        return None if lifted else scenarios

    def open(self, problem: TwoStage, group: Array, clock: Clock, scenarios: Scenarios | None) -> Recourse:
        """`scenarios` is what `fast_path` found."""
        lp = backend(self.lp_solver[0], "lp_solver", self.lp_solver[1])
        if problem.convex:
            if self.general:
                raise ValueError(
                    "separation='direct', cuts='mis', cuts='relaxed_l1' and blurring need linear subproblems, and "
                    "this model has nonlinear terms. Leave them out."
                )
            return ConvexRecourse(problem, group, lp, clock, self.threads, self.lifting, self.nlp_solver)
        integer = problem.subproblems.has_integers
        linear = problem.relaxed_recourse() if integer else problem
        if isinstance(lp, BlockIpm):
            lp.threads = self.threads
            if len(group) and not (integer or self.general or self.multipliers):
                return BlockAngularRecourse(problem, group, lp, clock, self.lifting, self.rel_gap)

        def relax(group: Array) -> Recourse:
            if scenarios is None or np.ptp(group.reshape(len(scenarios), -1), axis=1).any():
                return LinearRecourse(
                    linear, group, lp, clock, self.threads, self.multipliers or self.deep, self.lifting
                )
            return SharedRecourse(
                linear, replace(scenarios, base=scenarios.base.relaxed()), group, lp, clock, self.threads
            )

        if not integer:
            return self._by_commodity(problem, relax(group), lp, clock)
        mip = backend(self.mip_solver[0], "mip_solver", self.mip_solver[1])
        return IntegerRecourse(problem, group, relax, mip, clock, self.threads)

    def _by_commodity(self, problem: TwoStage, whole: Recourse, lp: Backend, clock: Clock) -> Recourse:
        if not (self.piece_groups and isinstance(whole, LinearRecourse)):
            return whole
        if (found := find_commodities(whole, problem.master)) is None:
            return whole
        apart, group = TwoStage(problem.master, found.pieces), even_groups(len(found.pieces), self.piece_groups)
        return CommodityRecourse(
            found, whole, LinearRecourse(apart, group, lp, clock, self.threads, False, self.lifting)
        )
