"""Find incumbents by a sub-MIP: the master with its cuts, in which most integer variables are fixed.

Around a point of the relaxation, those are fixed that are integral there (Berthold's RENS); around the incumbent too,
those on which both points agree (RINS, of Danna, Rothberg and Le Pape). Unlike rounding, this keeps the master's rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends import backend
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.search.generators import Trial
from pyomo_benders.search.master import Master
from pyomo_benders.search.rounding import promises
from pyomo_benders.search.session import Session

# Each solve gets so many nodes, and stops at this share of the gap; or at this relative gap without an incumbent.
_NODES, _GAP_SHARE, _FIRST_GAP = 100, 0.05, 0.005
# For each θ, the sub-MIP starts with so many of the cuts that are tightest at each of its centers, and about so many
# in all.
_FEWEST_CUTS, _CUTS = 2, 60
# In a tree, the searches get this share of its work, which doubles with success and halves with failure.
_LEAST_SHARE, _FIRST_SHARE, _MOST_SHARE = 0.04, 0.15, 0.5
# On dense cuts, these would take most of a small sub-MIP's time.
_LIGHT = {
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_lp_age_limit": 0,
    "mip_detect_symmetry": False,
}
# No search is begun with less work than this, or than so many of the master's LPs take.
_LEAST_WORK, _LPS_EACH = 0.15, 40
_VIOLATION = 10 * tolerances.FEASIBILITY


def least_work(session: Session) -> float:
    """What a search needs, to judge by the master's last LP."""
    return max(_LEAST_WORK, _LPS_EACH * session.master.last_work)


def search_around(session: Session, point: Array, work: float, with_incumbent: bool) -> bool:
    """Solve the sub-MIP around a point of the relaxation, evaluate its solutions, add their cuts, and go on until it
    has no better point or the work is spent. True if the incumbent has improved.
    """
    layout, progress, clock = session.layout, session.progress, session.clock
    program, before, end = layout.master, progress.upper, clock.work + work
    centers = [session.master.tidy(point, tolerances.INTEGRALITY)]
    centers += [progress.incumbent.point] if with_incumbent and progress.incumbent is not None else []
    lower = np.where(program.integer, np.maximum(np.floor(np.min(centers, axis=0)), program.lower), program.lower)
    upper = np.where(program.integer, np.minimum(np.ceil(np.max(centers, axis=0)), program.upper), program.upper)
    each = max(_FEWEST_CUTS, _CUTS // session.oracle.groups)
    cuts = Cuts.join([session.store.permanent, session.store.pool.tightest(np.array(centers), each)])
    if layout.needs_confirming(cuts):
        return False
    near = replace(layout, master=replace(program, lower=lower, upper=upper))
    master = Master(near, backend("highs", "mip_solver", _LIGHT), cuts)
    while clock.work < end and not progress.closed:
        progress.check_limits()
        found = _evaluated(session, _solutions(session, master))
        if not len(found):
            break
        master.add(found.where(~layout.badly_scaled(found)))
    return progress.upper < before


def _solutions(session: Session, master: Master) -> list[Array]:
    progress = session.progress
    if progress.incumbent is None or progress.upper - progress.lower > abs(progress.lower):
        request = session.master.request(rel_gap=_FIRST_GAP)
    else:
        request = session.master.request(abs_gap=_GAP_SHARE * (progress.upper - progress.lower))
    with session.clock.charge("master"):
        answer = master.solve(replace(request, nodes=_NODES, cutoff=progress.upper / session.layout.unit))
    return [] if answer.values is None else [answer.values, *answer.others[::-1]]


def _evaluated(session: Session, solutions: list[Array]) -> Cuts:
    """The cuts that the solutions violate. Only those are evaluated that the pool does not rule out."""
    layout, progress, found = session.layout, session.progress, [Cuts.none(session.oracle.columns)]
    for values in solutions:
        raw, theta = layout.split(values)
        point = layout.master.snap(raw)
        if layout.value(raw, theta) >= progress.upper - progress.allowance():
            continue
        if hopeful := promises(session, point[None])[0] < progress.upper - progress.allowance():
            session.separator.separate(Trial(point, theta, (raw, theta), _VIOLATION, progress.upper, branched=True))
        if values is solutions[0] or hopeful or session.evaluator.latest(point) is not None:
            cuts = session.store.pool.most_violated(point, theta)
            found.append(layout.violated(cuts, point, theta, _VIOLATION))
    return Cuts.join(found)


class TreeHeuristic:
    """Searches around the points of a tree's nodes, within a share of the tree's work."""

    def __init__(self, session: Session) -> None:
        self._session, self._share, self._searches = session, _FIRST_SHARE, 0
        # The work at which the last search ended, and what it took.
        self._ended, self._took = session.clock.work, least_work(session)

    def see(self, point: Array) -> None:
        session, clock = self._session, self._session.clock
        work = self._share * (clock.work - self._ended)
        if work < self._took or session.oracle.integer:
            return
        start, self._searches = clock.work, self._searches + 1
        better = search_around(session, point, work, with_incumbent=self._searches % 3 != 1)
        self._share = min(2 * self._share, _MOST_SHARE) if better else max(self._share / 2, _LEAST_SHARE)
        self._ended, self._took = clock.work, max(clock.work - start, _LEAST_WORK)
