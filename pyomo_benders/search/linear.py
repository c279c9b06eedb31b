"""Choose how the cutting-plane loop is stabilized, and run it to its end on a model without integers."""

from __future__ import annotations

from collections import deque

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array
from pyomo_benders.search.convex import Inward
from pyomo_benders.search.cutting_planes import IDLE_ROUNDS, CuttingPlanes
from pyomo_benders.search.interior_level import InteriorLevel, suits_interior_level
from pyomo_benders.search.session import Session
from pyomo_benders.search.stabilization import (
    STABILIZERS,
    Kelley,
)
from pyomo_benders.search.trust_region import TrustRegion

# After its gap closes, a linear model goes on to end on an exact vertex: for one round if it has at most this
# many recourse variables, and for this many if its duals are wanted at no loose gap.
_MOST_TO_POLISH, _POLISH_ROUNDS_FOR_DUALS = 100_000, 50


def open_loop(session: Session, phase: str) -> CuttingPlanes:
    """A loop with the stabilizer that suits the model, and with its master solved once."""
    stabilizer = STABILIZERS[session.plan.stabilization if session.plan.groups else "none"]()
    if session.problem.convex and not session.plan.integer:
        stabilizer = Inward(stabilizer)
    elif session.settings.near_start and session.plan.groups:
        stabilizer = TrustRegion()
    elif suits_interior_level(session):
        stabilizer = InteriorLevel(stabilizer)
    loop = CuttingPlanes(session, session.master.open_relaxation(session.store.permanent), stabilizer, phase)
    loop.start()
    return loop


def solve_linear(session: Session) -> Array | None:
    """Close the gap of a model without integers. Return the duals of all its rows, if they are wanted."""
    progress, loop = session.progress, open_loop(session, "linear")
    states: deque[tuple[float, ...]] = deque(maxlen=IDLE_ROUNDS)
    while not progress.closed:
        if progress.nears_limit() and loop.favourite is not None:
            session.evaluator.evaluate(loop.favourite)  # in full, so that the limit finds a good incumbent
        moved = loop.round()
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
