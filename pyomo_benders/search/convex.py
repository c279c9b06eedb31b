"""What the search does differently for a model with convex terms."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Verdict
from pyomo_benders.problem.convex_partition import ConvexPartition
from pyomo_benders.problem.program import Array
from pyomo_benders.search.generators import Trial
from pyomo_benders.search.master import Master
from pyomo_benders.search.session import Session
from pyomo_benders.search.settings import Settings
from pyomo_benders.search.stabilization import Kelley

# The cuts of one round may have this many coefficients.
_COEFFICIENTS = 50_000
# A feasible point is sought within this share of the size of the master's solution.
_RADIUS = 0.5


def for_convex(settings: Settings, split: ConvexPartition) -> Settings:
    """No duals; and a θ for each of the master's terms, since one θ for their sum needs far more cuts."""
    subproblems, aggregation = split.problem.subproblems, settings.aggregation
    held = len(subproblems) - split.proper
    if aggregation == "auto" and held and not split.whole and split.proper <= max(held, 200):
        technology = subproblems.arrays(0, len(subproblems))[1]
        entries = np.diff(technology.indptr[subproblems.row_start])
        if np.minimum(entries + 2, split.problem.master.columns).sum() <= _COEFFICIENTS:
            aggregation = "multi"
    return replace(settings, duals=False, aggregation=aggregation)


class Inward(Kelley):
    """Until a point is feasible, every other trial is well inside the feasibility cuts. Then `stabilizer` takes over.

    The master's solutions near a curved boundary from outside. They give no incumbent, and no center to stabilize by.
    """

    def __init__(self, stabilizer: Kelley) -> None:
        self._stabilizer, self._due = stabilizer, True

    def trial(self, session: Session, master: Master, solution: Trial) -> Trial:
        self._due = not self._due
        if (
            self._due
            and session.evaluator.best_relaxed == np.inf
            and (point := _deepest(session, solution.point)) is not None
        ):
            return Trial(point, solution.theta)
        return self._stabilizer.trial(session, master, solution)

    def learn(self, session: Session, point: Array, cut_off: bool) -> None:
        self._stabilizer.learn(session, point, cut_off)
        self.value = self._stabilizer.value


def _deepest(session: Session, near: Array) -> Array | None:
    """The point of the master, in a box around `near`, that is farthest from all feasibility cuts."""
    master, cuts = session.layout.master, session.store.pool.cuts.feasibility()
    if not len(cuts) or not len(near):
        return None
    radius = _RADIUS * (np.abs(near).max() or 1.0)
    box = replace(master, lower=np.maximum(master.lower, near - radius), upper=np.minimum(master.upper, near + radius))
    lengths = sparse.csr_array(np.sqrt(cuts.slope.power(2).sum(axis=1))[:, None])
    program = box.costless().with_columns(-np.ones(1), None, np.zeros(1), np.array([radius]))
    program = program.with_rows(
        sparse.hstack([cuts.slope, lengths], format="csr"), cuts.constant - np.inf, -cuts.constant
    )
    with session.clock.charge("master"):
        answer = session.plan.relaxation.solve(program, session.master.request())
    if answer.verdict is not Verdict.OPTIMAL or answer.values is None or answer.values[-1] <= tolerances.FEASIBILITY:
        return None
    return session.master.tidy(answer.values[:-1])
