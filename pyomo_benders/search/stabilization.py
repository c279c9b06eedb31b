"""Where to separate: at the master's solution, or nearer to a good point that is already known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Verdict
from pyomo_benders.cuts.center import Center
from pyomo_benders.cuts.projectors import InBall, Task
from pyomo_benders.problem.cuts import least_theta
from pyomo_benders.problem.program import Array
from pyomo_benders.search.generators import Trial
from pyomo_benders.search.master import Master
from pyomo_benders.search.session import Session

_PROMISED = 0.5
# The middle of a wider range says nothing, and solvers cannot hold its width.
_WIDEST_BOX = 1e9


class Kelley:
    """Separates the master's solution itself. `value` is that of a stabilizer's center, which may be a guess."""

    value = np.inf
    # Whether a point in the middle of the master is evaluated first, as a center.
    needs_inner_point = True

    @property
    def takes_guesses(self) -> bool:
        """Whether it steers by `value`, so that the loop can tell how wide the gap is while it solves only batches."""
        return self.value < np.inf

    @property
    def patience(self) -> int:
        """How many times as long as usual a slack cut should stay in the master."""
        return 1

    def trial(self, session: Session, master: Master, solution: Trial) -> Trial:
        return solution

    def learn(self, session: Session, point: Array, cut_off: bool) -> None:
        """Hear whether any cut was taken at a trial point."""


class InOut(Kelley):
    """Separates a point between the master's solution and the best point of the relaxation so far."""

    def __init__(self) -> None:
        self._center = Center()

    def trial(self, session: Session, master: Master, solution: Trial) -> Trial:
        cost, step = session.problem.master.cost, self._center.step
        bound = cost @ solution.point + solution.theta.sum()
        if self.value < bound:  # the guess was too low
            self.value = self._center.value = session.evaluator.best_relaxed
        point = self._center.trial(solution.point)
        if point is solution.point:
            return solution
        value = (1 - step) * self.value + step * bound
        theta = solution.theta + (value - cost @ point - solution.theta.sum()) / len(solution.theta)
        return Trial(point, theta)

    def learn(self, session: Session, point: Array, cut_off: bool) -> None:
        self._center.learn(point, session.evaluator.guess(point), cut_off)
        self.value = self._center.value


class LateInOut(InOut):
    """Separates the master's own solutions until the clock has reached so much `work`.

    With few cuts those are mostly integral. Where that makes them far cheaper to evaluate than any point between them,
    they may solve the relaxation in less than the work of a single stabilized round.
    """

    needs_inner_point = False

    def __init__(self, work: float) -> None:
        super().__init__()
        self._work = work

    def trial(self, session: Session, master: Master, solution: Trial) -> Trial:
        return solution if session.clock.work < self._work else super().trial(session, master, solution)


class Level(Kelley):
    """Separates the point nearest to the best one so far at which the master promises a set share of the gap."""

    def __init__(self) -> None:
        self._center, self._idle = np.zeros(0), False

    def trial(self, session: Session, master: Master, solution: Trial) -> Trial:
        layout = master.layout
        bound = layout.master.cost @ solution.point + solution.theta.sum()
        if self.value < bound:  # the guess was too low
            self.value = session.evaluator.best_relaxed
        if self._idle or not bound < self.value < np.inf:
            return solution
        model, level = layout.program(master.cuts), (self.value - _PROMISED * (self.value - bound)) / layout.unit
        below = model.costless().with_rows(
            sparse.csr_array(model.cost[None, :]), np.array([-np.inf]), np.array([level])
        )
        with session.clock.charge("master"):
            found = InBall(Task(below, layout.master.columns, None, master.backend, session.clock), 2).project(
                self._center
            )
        if found is None:
            return solution
        point = session.master.tidy(found.point, within=tolerances.INTEGRALITY)
        theta = least_theta(master.cuts.group, master.cuts.at(point), layout.theta_lower)
        return Trial(point, theta, (point, theta))

    def learn(self, session: Session, point: Array, cut_off: bool) -> None:
        value = session.evaluator.guess(point)
        self._idle = not cut_off and not value < self.value
        if value < self.value:
            self._center, self.value = point, value


STABILIZERS = {"none": Kelley, "in_out": InOut, "level": Level}


def inner_points(session: Session) -> list[Array]:
    """Points of the master's relaxation that the subproblems may accept: its middle, and its most open."""
    master = session.layout.master.relaxed()
    boxed = np.flatnonzero((master.lower < master.upper) & (master.upper - master.lower < _WIDEST_BOX))
    if not len(boxed):
        return []
    # max t  with  lower + t·width ≤ x ≤ upper − t·width
    width = sparse.csr_array((master.upper - master.lower)[boxed, None])
    pick = sparse.eye_array(master.columns, format="csr")[boxed]
    margins = sparse.block_array([[pick, -width], [-pick, -width]], format="csr")
    sides = np.concatenate([master.lower[boxed], -master.upper[boxed]])
    middle = master.costless().with_columns(-np.ones(1), None, np.zeros(1), np.ones(1))
    most_open = np.zeros(master.columns)
    most_open[boxed] = -1.0
    points = []
    for program in (
        middle.with_rows(margins, sides, sides + np.inf),
        replace(master, cost=most_open, offset=0.0),
    ):
        with session.clock.charge("master"):
            answer = session.plan.relaxation.solve(program, session.master.request())
        if answer.verdict is Verdict.OPTIMAL and answer.values is not None:
            points.append(session.master.tidy(answer.values[: master.columns]))
    return points
