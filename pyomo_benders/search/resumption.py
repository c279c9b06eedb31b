"""Hand what one search has learnt to a later one, whose model may have changed in between."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_benders.errors import NumericalError
from pyomo_benders.oracles.base import Feasible, Query
from pyomo_benders.oracles.lp.oracle import LinearOracle
from pyomo_benders.oracles.lp.reworking import Repricing, reworked
from pyomo_benders.problem.cuts import JOINT_CUT, Cuts
from pyomo_benders.problem.program import Array, rank_within
from pyomo_benders.problem.two_stage import Slices, TwoStage
from pyomo_benders.search.checkpoint import Saved
from pyomo_benders.search.session import Session

# For each θ and each point of interest, a later solve gets as many cuts as the master has variables, within these
# limits. It gets fewer if they might have more multipliers than the last number.
_FEWEST_CUTS, _MOST_CUTS, _MOST_MULTIPLIERS = 25, 100, 20_000_000
# A solution sits where subproblems are about to run short, so their duals there can be huge. With the rows widened by
# this share of the master's terms in them, the solver picks the small ones.
_WIDENING = 1e-5


def learnt(session: Session) -> Saved:
    """The cuts that are tightest at the solution or at the root's best point, that point, and the bases."""
    saved, rows = session.snapshot(), int(session.problem.subproblems.row_start[-1])
    cuts = saved.cuts
    if saved.point is not None:
        most = min(np.clip(len(saved.point), _FEWEST_CUTS, _MOST_CUTS), max(_MOST_MULTIPLIERS // max(rows, 1), 1))
        kept = np.zeros(len(cuts), bool)
        for point in [saved.point] if session.center is None else [saved.point, session.center]:
            order = np.lexsort((-cuts.at(point), cuts.group))
            kept[order[rank_within(cuts.group[order]) < most]] = True
        cuts = cuts.where(kept)
    return replace(saved, cuts=session.portable(cuts), center=session.center, bases=session.oracle.relaxation.bases())


def resume(session: Session, saved: Saved, source: str) -> None:
    """Go on from what an earlier solve has left. The log calls that solve the `source`."""
    oracle, master = session.oracle, session.problem.master
    if session.plan.wants_duals:  # only a cut that is worked out again is sure to have all its multipliers
        none = Cuts.none(oracle.columns)
        saved = replace(saved, cuts=none, stale=Cuts.join([saved.cuts, saved.stale or none]))
    if saved.point is not None:
        session.starts.insert(0, saved.point)
    session.center = saved.center
    oracle.relaxation.start_from(saved.bases)
    again = _reworked(session, saved)
    cuts = Cuts.join([oracle.aggregation.adopt(saved.cuts, saved.aggregation), again])
    note = f", {len(again):,} of them worked out again" if len(again) else ""
    session.observer.note(f"Resuming from the {source}, with {len(cuts):,} cuts{note}.")
    # Only integer variables are ever fixed, and the others may lack their lazy bounds.
    session.restrict(
        np.where(master.integer, saved.lower, master.lower), np.where(master.integer, saved.upper, master.upper)
    )
    session.store.add(cuts)
    if not session.plan.wants_duals:  # duals come from a master that proves the bound itself
        session.progress.raise_bound(saved.bound)


def _reworked(session: Session, saved: Saved) -> Cuts:
    ours, subproblems = session.oracle.aggregation, session.problem.subproblems
    if saved.stale is None or saved.stale.multipliers is None or session.problem.convex:
        return Cuts.none(session.oracle.columns)
    stale = ours.adopt(saved.stale, saved.aggregation)
    # Only cuts on whole subproblems have multipliers.
    stale = stale.where(stale.group < 0 if ours.by_commodity else stale.group != JOINT_CUT)
    stale = replace(stale, group=np.where(stale.group == JOINT_CUT, 0, stale.group))
    with session.clock.charge("set-up"):
        repricing = Repricing()
        if saved.cost_change is not None and isinstance(subproblems, Slices):
            repricing = Repricing.after(saved.cost_change, subproblems, partial(_duals, session, saved, subproblems))
        cuts = reworked(session.parts.rows, stale, subproblems.row_start, session.starts[0], repricing)
    return session.master.conditioned(session.parts.from_rows(cuts), None)


def _duals(session: Session, saved: Saved, subproblems: Slices, cost: Array) -> Array | None:
    """The duals of the subproblems' rows under other costs, at the last solve's best point; None if there are none."""
    repriced = subproblems.with_arrays(replace(subproblems.program.relaxed(), cost=cost), subproblems.technology)
    problem, recipe = TwoStage(session.problem.master, repriced), session.plan.recipe
    point = session.master.tidy(session.starts[0] if saved.center is None else saved.center)
    with closing(LinearOracle(problem, 1, session.parts.order.lp, session.clock, recipe.threads, True)) as oracle:
        oracle.start_from(saved.bases)
        widen = np.zeros(oracle.rows)
        widen[: subproblems.program.rows] = _WIDENING * (abs(subproblems.technology) @ np.abs(point))
        try:
            found = oracle.evaluate(Query(point, widen=widen))
        except NumericalError as error:  # these costs may make a subproblem unbounded
            error.discard_file()
            return None
    if not isinstance(found, Feasible) or found.cuts.multipliers is None:
        return None
    return found.cuts.multipliers.sum(axis=0)[: subproblems.program.rows]
