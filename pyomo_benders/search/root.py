"""The root of an integer model: solve its relaxation, find incumbents, and fix variables."""

from __future__ import annotations

from collections import deque

from pyomo_benders import tolerances
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.search.cutting_planes import IDLE_ROUNDS, ROOT_GAP, CuttingPlanes
from pyomo_benders.search.diving import dive, dive_with_rounded_binaries
from pyomo_benders.search.fixing import fix_variables
from pyomo_benders.search.interior_level import InteriorLevel
from pyomo_benders.search.linear import open_loop
from pyomo_benders.search.local_search import descend, improve
from pyomo_benders.search.neighbourhoods import least_work, search_around
from pyomo_benders.search.rounding import try_rounding
from pyomo_benders.search.session import Session
from pyomo_benders.search.stabilization import (
    InOut,
    Kelley,
)

# From this gap on, and whenever it has fallen to a third, the root looks for an incumbent and fixes variables.
_FIRST_CHECK = 0.01
# If rounding leaves a wider gap than this, a dive and a local search follow.
_DIVING_GAP = 0.035
# The root also ends when so many rounds gain less than this share of its gap.
_TAILING_ROUNDS, _TAILING_GAIN = 30, 0.02
# With deep cuts it also ends when so many rounds gain less than half of that gap.
_DEEP_ROUNDS = 4


def solve_root(session: Session) -> CuttingPlanes:
    """Solve the relaxation about as well as pays, and leave its master with the cuts that are still of use."""
    loop = open_loop(session, "root")
    _converge(loop)
    session.center = loop.favourite
    loop.drop_elastic_cuts()
    session.separator.leave_root()
    return loop


def continue_root(loop: CuttingPlanes) -> None:
    """Solve the root again, after the subproblems' relaxation has become stronger."""
    session = loop.session
    loop.stabilizer = InOut() if session.plan.stabilization != "none" else Kelley()
    if session.progress.incumbent is not None:
        loop.stabilizer.learn(session, session.progress.incumbent.point, cut_off=True)
    loop.master.set_bounds(session.layout.master.lower, session.layout.master.upper)
    loop.require_optimum()
    _converge(loop)


def _converge(loop: CuttingPlanes) -> None:
    session, start = loop.session, loop.session.clock.work
    bounds = deque([loop.bound], maxlen=_TAILING_ROUNDS)
    next_check = _FIRST_CHECK
    while not session.progress.closed and loop.round():
        bounds.append(loop.bound)
        gap, gain = session.evaluator.best_relaxed - loop.bound, bounds[-1] - bounds[0]
        # The tree's points are not stabilized, so cuts near the optimum are far cheaper to come by here.
        level = isinstance(loop.stabilizer, InteriorLevel) and loop.stabilizer.active
        if gap <= (tolerances.INTEGER_GAP / 4 if level else ROOT_GAP) * abs(loop.bound):
            break
        if len(bounds) == _TAILING_ROUNDS and gain <= _TAILING_GAIN * min(gap, abs(loop.bound)):
            break
        if session.separator.deep and _stalled(bounds):
            break
        if gap <= next_check * abs(loop.bound):
            next_check = gap / abs(loop.bound) / 3
            _round_and_fix(loop, tries=1)
    _round_and_fix(loop, tries=3)
    cheap = not session.oracle.integer or (session.evaluator.affords_integers and not session.settings.externals)
    if cheap and _gap_is_wide(loop):
        _find_incumbent(loop, session.clock.work - start)
        _round_and_fix(loop, tries=0)
    loop.master.purge(idle=5 if loop.stabilizer.patience == 1 else loop.stabilizer.patience * IDLE_ROUNDS)


def _gap_is_wide(loop: CuttingPlanes) -> bool:
    return loop.session.progress.upper - loop.bound > _DIVING_GAP * abs(loop.bound)


def _find_incumbent(loop: CuttingPlanes, work: float) -> None:
    """Try the heuristics in turn while the gap is wide. Each gets a share of the root's `work`."""
    session, progress = loop.session, loop.session.progress
    assert loop.answer.values is not None
    point = session.layout.split(loop.answer.values)[0]
    dive_with_rounded_binaries(session, loop.master.cuts, work / 8, point)
    # In a network, the arcs that a dive rounds up make a worse start for the local search than rounding does.
    if _gap_is_wide(loop) and (progress.incumbent is None or not session.oracle.aggregation.by_commodity):
        dive(session, loop.master.cuts, work)
    affordable = progress.upper - loop.bound > abs(loop.bound) or least_work(session) <= work / 2
    if _gap_is_wide(loop) and affordable and not session.oracle.integer:
        search_around(session, point, max(work / 2, least_work(session)), with_incumbent=False)
    improve(session, work / 2)


def _stalled(bounds: deque[float]) -> bool:
    """Deep cuts bring the bound near its end long before they find a point that shows it."""
    return len(bounds) > _DEEP_ROUNDS and bounds[-1] - bounds[-1 - _DEEP_ROUNDS] <= ROOT_GAP / 2 * abs(bounds[-1])


def restart_root(loop: CuttingPlanes) -> Cuts:
    """The cuts for a new tree: those of the root and those that the last tree found, after fixing once more."""
    loop.master.add(loop.session.store.pool.cuts)
    loop.require_optimum()
    _round_and_fix(loop, tries=1)
    return loop.master.cuts


def _round_and_fix(loop: CuttingPlanes, tries: int) -> None:
    session = loop.session
    assert loop.answer.values is not None
    try_rounding(session, session.master.tidy(session.layout.split(loop.answer.values)[0]), tries, descend)
    if session.settings.fixing and not session.progress.closed:
        fix_variables(session, loop.master, loop.answer)
