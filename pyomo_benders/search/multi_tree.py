"""Solve the integer master again after each round of cuts. Any MIP solver can do that."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Request, Verdict
from pyomo_benders.backends.big_m import with_whole_integers
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.backends.proof import has_huge_rows, lower_of_two
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.search.cutting_planes import CuttingPlanes
from pyomo_benders.search.generators import Trial
from pyomo_benders.search.master import Master
from pyomo_benders.search.rounding import promises
from pyomo_benders.search.session import Session
from pyomo_benders.search.stabilization import Kelley
from pyomo_benders.search.unbounded import explain_failure

# While cuts are still missing, the master is solved only to this share of the remaining gap...
_GAP_SHARE = 0.2
# ...or to this relative gap before there is an incumbent.
_FIRST_GAP = 0.01
# The seconds for mending a point of the whole model that does not stand rounding.
_GRACE = 1.0


def multi_tree(session: Session, cuts: Cuts, doubted: bool = False, until: Callable[[], bool] = lambda: False) -> None:
    """Search until the gap closes or `until` says so.

    If the master is `doubted`, or badly scaled, each bound is the lower of two solves'.
    """
    progress = session.progress
    master = Master(session.layout, session.plan.mip_for_trees, cuts)
    exact = not session.plan.groups
    # The bound on the integer assignments that have been solved apart and shut out of the master.
    apart = np.inf
    tried: set[bytes] = set()
    while not progress.closed and not until():
        progress.check_limits()
        asked = progress.allowance() if exact and not _relative(session) else np.inf
        answer = _solve(session, master, exact, doubted)
        if answer.verdict is Verdict.NO_OPTIMUM and apart < np.inf:
            progress.raise_bound(apart)
            return
        if answer.values is not None and not session.plan.groups:
            # On a clock of its own, so that a limit does not lose the point.
            whole = with_whole_integers(session.layout.master, answer.values, Request(Clock(_GRACE)))
            if whole is not None:
                session.evaluator.evaluate(whole)
        progress.raise_bound(min(answer.bound * session.layout.unit, apart))
        if answer.verdict is not Verdict.OPTIMAL or answer.values is None:
            raise explain_failure(session, answer, master.cuts)
        moved = _separate(session, master, answer)
        progress.end_iteration("tree")
        if moved or progress.closed:
            continue
        point = session.layout.master.snap(session.layout.split(answer.values)[0])
        wide = progress.incumbent is not None and _own_gap(session, answer) > progress.allowance()
        if not exact:
            exact = True
        elif wide and asked > 1.5 * progress.allowance():
            continue
        elif wide and master.backend.options:
            session.observer.note("The master's solver stops at a wider gap than rel_gap: see mip_solver_options.")
            raise Stop(Status.STALLED)
        elif (assignment := point[session.layout.master.integer].tobytes()) not in tried:
            tried.add(assignment)
            apart = min(apart, _settle(session, master, point))
        else:
            session.master.tighten_tolerances()


def _relative(session: Session) -> bool:
    """Whether no incumbent tells yet how large a gap is allowed. The start of a whole model may be far off."""
    return session.progress.incumbent is None or not (session.plan.groups or session.progress.history)


def _solve(session: Session, master: Master, exact: bool, doubted: bool) -> Answer:
    progress, incumbent = session.progress, session.progress.incumbent
    start = None if incumbent is None else session.layout.join(incumbent.point, incumbent.costs)
    if _relative(session):
        request = session.master.request(rel_gap=0.99 * progress.rule.relative if exact else _FIRST_GAP, start=start)
    else:
        gap = progress.allowance() / 2
        if not exact and np.isfinite(progress.lower):
            gap = max(gap, _GAP_SHARE * (progress.upper - progress.lower))
        request = session.master.request(abs_gap=gap, start=start)
    answer = session.master.solve(master, request)
    with session.clock.charge("master"):
        program = master.layout.program(master.cuts)
        # Huge rows are known to mislead HiGHS only, which cannot run a single tree.
        doubted = doubted or master.layout.needs_confirming(master.cuts) or has_huge_rows(program)
        return lower_of_two(program, answer, request) if doubted and session.clock.remaining else answer


def _own_gap(session: Session, answer: Answer) -> float:
    assert answer.values is not None
    return session.layout.value(*session.layout.split(answer.values)) - answer.bound * session.layout.unit


def _separate(session: Session, master: Master, answer: Answer) -> bool:
    """Add cuts for the master's solution and the others it met. False if none cuts its solution off."""
    layout, progress, moved = session.layout, session.progress, False
    assert answer.values is not None
    for values in [answer.values, *answer.others]:
        raw, theta = layout.split(values)
        point, best = layout.master.snap(raw), values is answer.values
        if progress.closed or not (
            best or (not session.evaluator.knows(point) and promises(session, point[None])[0] < progress.upper)
        ):
            continue
        tolerance = 2 * tolerances.FEASIBILITY / (100 if session.master.tight else 1)
        trial = Trial(point, theta, (raw, theta), tolerance, progress.upper, layout.value(raw, theta), branched=True)
        cuts = session.separator.capped(session.separator.separate(trial), trial)
        master.add(cuts)
        moved |= best and len(cuts) > 0
    return moved


def _settle(session: Session, master: Master, point: Array) -> float:
    """Solve the LP with the integers fixed as in a point that the master keeps returning, and return its bound.

    The master's integrality tolerance can hide a cut there. If the integers are binary, that assignment is then
    shut out of the master; if they are not, the master keeps it and the bound is +inf.
    """
    program, integer = session.layout.master, session.layout.master.integer
    fixed = replace(
        program, lower=np.where(integer, point, program.lower), upper=np.where(integer, point, program.upper)
    )
    relaxation = Master(replace(session.layout, master=fixed.relaxed()), session.plan.relaxation, master.cuts)
    loop = CuttingPlanes(session, relaxation, Kelley(), "tree")
    while loop.solve() and loop.separate():
        session.clock.check()
    if (
        loop.answer.verdict is Verdict.UNFINISHED
        or not integer.any()
        or (program.upper - program.lower)[integer].max() > 1
    ):
        return np.inf
    slope = np.where(integer, np.where(point > program.lower, 1.0, -1.0), 0.0)
    master.add(Cuts(np.array([FEASIBILITY_CUT]), np.array([1 - slope @ point]), sparse.csr_array(slope[None, :])))
    return min(loop.bound if loop.answer.verdict is Verdict.OPTIMAL else np.inf, session.progress.upper)
