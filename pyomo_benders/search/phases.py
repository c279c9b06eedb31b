"""The phases of one search: first cuts, the root, and the trees."""

from __future__ import annotations

from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.search.cutting_planes import CuttingPlanes
from pyomo_benders.search.lagrangian import strengthen_root
from pyomo_benders.search.linear import solve_linear
from pyomo_benders.search.mixed import solve_mixed
from pyomo_benders.search.multi_tree import multi_tree
from pyomo_benders.search.reordering import SlowWithoutPieces, SlowWithSharedDuals
from pyomo_benders.search.root import restart_root, solve_root
from pyomo_benders.search.session import Session
from pyomo_benders.search.single_tree import single_tree
from pyomo_benders.search.strengthening import Strengthening
from pyomo_benders.search.unbounded import cut_off_rays


def run_phases(session: Session) -> Array | None:
    """Search until the gap closes or stalls. Return the duals of a linear model, if they are wanted."""
    if session.plan.mixed:
        solve_mixed(session)
        return None
    if session.plan.groups:
        session.gather_first_cuts()
    if session.plan.decomposed:
        cut_off_rays(session)
    if not session.plan.integer:
        return solve_linear(session)
    if not session.plan.decomposed:
        for point in session.starts:
            session.evaluator.evaluate(session.layout.master.snap(point))
        multi_tree(session, session.store.permanent)
    else:
        _branch(session)
    return None


def _branch(session: Session) -> None:
    root = solve_root(session)
    if session.problem.subproblems.has_integers:
        strengthen_root(root)
    pieces = SlowWithoutPieces(root)
    pieces.check()
    strengthening = Strengthening(session)
    if not strengthening.pays_at_once(lambda: _root_node(root)):
        _trees(root, strengthening, pieces)
    if strengthening.due:
        strengthening.apply(root)
        _trees(root, strengthening, None)


def _root_node(root: CuttingPlanes) -> None:
    session = root.session
    cuts = session.separator.capped(root.master.cuts)
    if session.plan.single_tree and not session.layout.needs_confirming(cuts):
        single_tree(session, cuts, root_only=True)


def _trees(root: CuttingPlanes, strengthening: Strengthening, pieces: SlowWithoutPieces | None) -> None:
    session = root.session
    sharing = SlowWithSharedDuals(session)

    def until() -> bool:
        sharing.check()
        if pieces is not None:
            pieces.check()
        return strengthening.is_due()

    cuts, doubted = session.separator.capped(root.master.cuts), False
    if session.plan.single_tree and session.settings.search == "auto" and session.layout.needs_confirming(cuts):
        session.observer.note("The master has huge coefficients: it is solved in many trees, each of them twice.")
    elif session.plan.single_tree:
        for _ in range(session.plan.restarts):
            if not session.progress.closed:
                single_tree(session, cuts, root_only=True)
                cuts = restart_root(root)
        if not session.progress.closed:
            single_tree(session, cuts, until=until)
        if strengthening.due:
            return
        doubted = True
        cuts = Cuts.join([cuts, session.separator.capped(session.store.pool.cuts)])
    # After a single tree, there is work left only if its bound was in doubt or left a gap.
    multi_tree(session, cuts, doubted, until)
