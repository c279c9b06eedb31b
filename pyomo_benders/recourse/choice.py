"""Choose how the subproblems of one process are solved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_benders.backends import backend
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.highs import Highs
from pyomo_benders.problem.packing import packing_rows
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.scenarios import Scenarios
from pyomo_benders.problem.sharing import as_scenarios
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.recourse.base import Recourse
from pyomo_benders.recourse.integer import IntegerRecourse
from pyomo_benders.recourse.linear import LinearRecourse
from pyomo_benders.recourse.shared import SharedRecourse

# Up to this many scenarios, lifted cuts are worth more than shared duals if integer variables switch their columns.
_MOST_TO_LIFT = 2000


@dataclass(frozen=True)
class Recipe:
    """Plain data, so that it can travel to a worker. `general` rules the fast path out."""

    lp_solver: tuple[str, Mapping[str, Any]]
    mip_solver: tuple[str, Mapping[str, Any]]
    threads: int
    multipliers: bool
    lifting: str
    general: bool
    nlp_solver: tuple[str | None, Mapping[str, Any]] = (None, {})

    def fast_path(self, problem: TwoStage) -> Scenarios | None:
        subproblems = problem.subproblems
        if self.general or self.multipliers:
            return None
        if not isinstance(backend(self.lp_solver[0], "lp_solver", {}), Highs):
            return None
        scenarios = as_scenarios(subproblems)
        if scenarios is None or not scenarios.base.rows or scenarios.contradictory:
            return None
        if problem.master.integer.any() and len(scenarios) <= _MOST_TO_LIFT:
            switches = packing_rows(scenarios.bundle(0, 1)).switch
            if problem.master.integer[switches[switches >= 0]].any():
                return None
        return scenarios

    def open(self, problem: TwoStage, group: Array, clock: Clock, scenarios: Scenarios | None) -> Recourse:
        """`scenarios` is what `fast_path` found."""
        lp = backend(self.lp_solver[0], "lp_solver", self.lp_solver[1])
        integer = problem.subproblems.has_integers
        linear = problem.relaxed_recourse() if integer else problem

        def relax(group: Array) -> Recourse:
            if scenarios is None or np.ptp(group.reshape(len(scenarios), -1), axis=1).any():
                return LinearRecourse(linear, group, lp, clock, self.threads, self.multipliers, self.lifting)
            return SharedRecourse(
                linear, replace(scenarios, base=scenarios.base.relaxed()), group, lp, clock, self.threads
            )

        if not integer:
            return relax(group)
        mip = backend(self.mip_solver[0], "mip_solver", self.mip_solver[1])
        return IntegerRecourse(problem, group, relax, mip, clock, self.threads)
