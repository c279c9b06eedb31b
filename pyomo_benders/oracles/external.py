"""Subproblems that only a caller's functions can solve, beside any ordinary ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.base import Evaluation, Infeasible, Oracle, Query, Wrapper
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array


@dataclass(frozen=True)
class Objection:
    """Why a master point is not feasible: feasibility cuts, of which it violates at least one.

    `raised` is the point with the subproblem's cost variable at its true value, if nothing else is wrong with it.
    """

    cuts: Cuts
    raised: Array | None


# None accepts the point, whose integers are integral.
Judge = Callable[[Array], Objection | None]


class ExternalOracle(Wrapper):
    """The ordinary subproblems alone are the relaxation. The costs of the others are variables of the master."""

    def __init__(self, ordinary: Oracle, judges: Sequence[Judge], clock: Clock) -> None:
        super().__init__(ordinary)
        self._judges, self._clock, self.passed_over = judges, clock, ordinary.passed_over

    def describe(self) -> str:
        return self.inner.describe()

    def shrink(self, fixed: Array) -> bool:
        return self.inner.shrink(fixed)

    def exact(self, query: Query) -> Evaluation:
        objections = []
        for judge in self._judges:
            self._clock.check()
            if (objection := judge(query.point)) is not None:
                objections.append(objection)
        if not objections:
            return self.inner.exact(query)
        raised = [own.raised for own in objections if own.raised is not None]
        suggestion = np.max(raised, axis=0) if len(raised) == len(objections) else None
        return Infeasible(Cuts.join([own.cuts for own in objections]), suggestion=suggestion)
