"""Choose how the cutting-plane loop is stabilized, and run it to its end on a model without integers."""

from __future__ import annotations

from collections import deque

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array
from pyomo_benders.search.convex import Inward
from pyomo_benders.search.cutting_planes import IDLE_ROUNDS, CuttingPlanes
from pyomo_benders.search.interior_level import InteriorLevel, suits_interior_level
from pyomo_benders.search.sampled_start import has_many_periods
from pyomo_benders.search.session import Session
from pyomo_benders.search.stabilization import (
    STABILIZERS,
    InOut,
    Kelley,
    LateInOut,
)
from pyomo_benders.search.trust_region import TrustRegion

# If a fractional point adds this much work for each subproblem, the master's own solutions are tried first, for the
# work that so many such points would take.
_DEAR_FRACTIONS, _ROUNDS_SAVED = 1.0, 2
# After its gap closes, a linear model goes on to end on an exact vertex: for one round if it has at most this
# many recourse variables, and for this many if its duals are wanted at no loose gap.
_MOST_TO_POLISH, _POLISH_ROUNDS_FOR_DUALS = 100_000, 50
# The search leaves the last solution's neighbourhood when so many rounds keep more than this share of the gap.
_NEARBY_ROUNDS, _NEARBY_FALL = 15, 0.5


def _stabilizer(session: Session) -> Kelley:
    """The one that suits the model."""
    stabilizer = STABILIZERS[session.plan.stabilization if session.plan.groups else "none"]()
    if session.problem.convex and not session.plan.integer:
        return Inward(stabilizer)
    sampled = session.settings.near_start and session.plan.groups
    if sampled and not has_many_periods(session.problem):
        return TrustRegion()
    if suits_interior_level(session):
        return InteriorLevel(None if sampled else stabilizer)
    work, chosen = session.oracle.fractional_work, session.settings.stabilization != "auto"
    if type(stabilizer) is InOut and not chosen and work > _DEAR_FRACTIONS * len(session.problem.subproblems):
        return LateInOut(session.clock.work + _ROUNDS_SAVED * work) if session.plan.integer else stabilizer
    return stabilizer


def open_loop(session: Session, phase: str, stabilizer: Kelley | None = None) -> CuttingPlanes:
    """A loop whose master has been solved once."""
    master = session.master.open_relaxation(session.store.permanent)
    loop = CuttingPlanes(session, master, stabilizer or _stabilizer(session), phase)
    loop.start()
    return loop


def _near_last_solution(session: Session) -> TrustRegion | None:
    """After a change to the model, the search begins in a box around its last solution, unless the user has chosen."""
    settings, plan = session.settings, session.plan
    if settings.resume is None or settings.stabilization != "auto" or plan.stabilization == "none":
        return None
    if not plan.groups or session.problem.convex:
        return None
    # Repriced cuts are good near the last solution only.
    return TrustRegion(session.layout.master.snap(session.starts[0]), may_jump=settings.resume.cost_change is None)


def solve_linear(session: Session) -> Array | None:
    """Close the gap of a model without integers. Return the duals of all its rows, if they are wanted."""
    progress, nearby, gaps = session.progress, _near_last_solution(session), deque[float](maxlen=_NEARBY_ROUNDS)
    loop = open_loop(session, "linear", nearby)
    states: deque[tuple[float, ...]] = deque(maxlen=IDLE_ROUNDS)
    while not progress.closed:
        if progress.nears_limit() and loop.favourite is not None:
            session.evaluator.evaluate(loop.favourite)  # in full, so that the limit finds a good incumbent
        moved = loop.round()
        gaps.append(progress.upper - progress.lower)
        if loop.stabilizer is nearby and len(gaps) == _NEARBY_ROUNDS and not gaps[-1] < _NEARBY_FALL * gaps[0]:
            loop.stabilizer = _stabilizer(session)
            if progress.incumbent is not None:
                loop.stabilizer.learn(session, progress.incumbent.point, cut_off=True)
        # A solver that gives few digits can return one point after another that the same cuts seem to cut off.
        states.append((progress.lower, progress.upper, progress.optimality_cuts, progress.feasibility_cuts))
        if (not moved or states.count(states[-1]) == IDLE_ROUNDS) and not progress.closed:
            states.clear()
            session.master.tighten_tolerances()
            loop.require_optimum()
    loop.stabilizer = Kelley()
    small = session.problem.subproblems.column_start[-1] <= _MOST_TO_POLISH
    loose = progress.allowance() > progress.allowance(tolerances.LINEAR_GAP)
    for _ in range(_POLISH_ROUNDS_FOR_DUALS if session.plan.wants_duals and not loose else int(small)):
        if progress.upper - progress.lower <= progress.allowance(0.0) or not loop.round():
            break
    return session.duals_at_hand()
