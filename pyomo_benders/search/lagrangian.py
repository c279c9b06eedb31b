"""Rounds of strengthened and Lagrangian cuts at the root. They are dear, and go on only while they pay."""

from __future__ import annotations

from collections.abc import Callable

from pyomo_benders import tolerances
from pyomo_benders.oracles.base import Effort
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.search.budget import Budget
from pyomo_benders.search.cutting_planes import CuttingPlanes
from pyomo_benders.search.generators import CutGenerator, Parts, Trial
from pyomo_benders.search.own_solutions import try_own_solutions
from pyomo_benders.search.rounding import promises
from pyomo_benders.search.whole import may_solve_whole

# The MIPs for each subproblem in a round after the first, which only strengthens the LP cuts.
_MIPS = 4
# A round must close this share of the gap, or of so much of the bound if there is no incumbent.
_TAILING, _GUESSED_GAP = 0.02, 0.05
# Cheap rounds of classical cuts between two dear ones.
_CLASSICAL_ROUNDS = 10
# Under binary variables the tree is left to close the gap, unless this share of it is the subproblems' integrality.
_INTEGRALITY = 0.5
# There, a scenario's own solution is evaluated in full only within this relative gap.
_NEAR = 0.05
# In multiples of the work before them: what cuts earn by a gain of the objective's size, and a share of the budget.
_EARNED, _TREE_SHARE = 200, 5


class Lagrangian(CutGenerator):
    """The cuts of the integer subproblems with their linking variables set free, at any point.

    The first call strengthens the classical cuts, and later ones search for their slopes. Each may take `work`.
    """

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.work, self.calls = 0.0, 0

    @property
    def gap(self) -> float:
        progress = self.parts.progress
        return progress.upper - progress.lower if progress.incumbent else _GUESSED_GAP * abs(progress.lower)

    @staticmethod
    def trial(point: Array, theta: Array) -> Trial:
        return Trial(point, theta, tolerance=10 * tolerances.FEASIBILITY)

    def at(self, point: Array, theta: Array, work: float) -> Cuts:
        self.work = work
        return self.separate(self.trial(point, theta))

    def separate(self, trial: Trial) -> Cuts:
        parts = self.parts
        least = max(_TAILING * self.gap / 2, parts.progress.allowance() / 4) / len(parts.oracle.group)
        effort, self.calls = Effort(self.work, least, _MIPS if self.calls else 1), self.calls + 1
        with parts.clock.charge("subproblems"):
            cuts = parts.master.conditioned(parts.oracle.lagrangian(trial.point, effort), trial.point)
        parts.store.add(cuts)
        return parts.violated(cuts, trial)


def lagrangian_rounds(loop: CuttingPlanes, generator: Lagrangian, work_left: Callable[[], float]) -> bool:
    """Cut off the solutions of the master's LP until the rounds tail off. Say whether any has paid."""
    session, paid = loop.session, False
    while not session.progress.closed and (work := work_left()) > 0:
        session.progress.check_limits()
        assert loop.answer.values is not None
        (raw, theta), before, first = session.layout.split(loop.answer.values), loop.bound, not generator.calls
        goal = _TAILING * generator.gap
        loop.add(generator.at(session.master.tidy(raw), theta, work))
        loop.require_optimum()
        session.progress.end_iteration("root")
        for _ in range(_CLASSICAL_ROUNDS):
            if session.progress.closed or not loop.round():
                break
        if loop.bound - before > goal:
            paid = True
        elif not first:
            break
    return paid


def strengthen_root(loop: CuttingPlanes) -> None:
    """Under binary linking variables, see to a first incumbent, and to Lagrangian cuts if it shows the need for them.

    They may take half as much work as the search has so far, and more for each gain in the bound.
    The whole search must then earn its work, since integer L-shaped cuts may have to rule out one point at a time.
    """
    session, progress, clock = loop.session, loop.session.progress, loop.session.clock
    if progress.incumbent is None:
        try_own_solutions(session, _NEAR)
    if progress.incumbent is None or progress.closed:
        return
    point, gap, start = progress.incumbent.point, progress.upper - progress.lower, clock.work
    relaxed = session.evaluator.value(point, session.evaluator.evaluate(point))
    if promises(session, point[None])[0] - relaxed < _INTEGRALITY * gap:
        return
    bound, size = progress.lower, max(abs(progress.upper), gap)

    def work_left() -> float:
        return start * (1.5 + _EARNED * (progress.lower - bound) / size) - clock.work

    problem, settings = session.problem, session.settings
    left_to_us = settings.search == "auto" and settings.checkpoint is None and settings.client is None
    if left_to_us and problem.subproblems.marked and may_solve_whole(problem, settings):
        progress.after_bound = Budget(session, generous=True, least=max(_TREE_SHARE * start, 1.0)).check
    loop.require_optimum()
    lagrangian_rounds(loop, Lagrangian(session.parts), work_left)
