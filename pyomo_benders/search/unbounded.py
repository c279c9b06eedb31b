"""Tell an unbounded model from a master that only lacks cuts, without guessing a bound."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Verdict
from pyomo_benders.backends.clock import Status, Stop
from pyomo_benders.oracles.base import Bounded, NoLowerBound, Query
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import least_terms
from pyomo_benders.problem.terms import FADING
from pyomo_benders.search.infeasible import infeasible_if_confirmed
from pyomo_benders.search.session import Session

# Rays are evaluated at this length, so that the subproblems' absolute tolerances do not blur them.
_LENGTH = 1000.0
# So many rays in a row, beyond one for each variable, may end without the rate at which the cost grows along them.
_MOST_UNSETTLED = 200


def may_be_unbounded(session: Session) -> bool:
    """Whether the bounds on the master's variables and on θ leave its cost without a lower bound."""
    master = session.layout.master
    return bool(
        np.isinf(least_terms(master.cost, master.lower, master.upper)).any()
        or np.isinf(session.layout.theta_lower).any()
    )


def cut_off_rays(session: Session) -> None:
    """Add permanent cuts until no ray lowers the master's cost. Raise NoLowerBound if the subproblems follow one.

    This is Benders decomposition of the model's recession cone. Its cuts come from the same dual polyhedra as
    any others, so they hold for the model too.
    """
    layout, columns, previous = session.layout, session.layout.master.columns, np.zeros(0)
    descent, unsettled = -np.inf, 0
    while may_be_unbounded(session):
        session.clock.check()
        whole = layout.program(session.store.permanent)
        cone = whole.directions()
        cone.lower[columns:] = np.where(np.isinf(layout.theta_lower), -np.inf, 0.0)
        cone.upper[columns:] = np.inf
        answer = session.plan.relaxation.solve(cone, replace(session.master.request(), tight=True))
        if answer.verdict is not Verdict.OPTIMAL or answer.values is None:
            session.clock.check()
            raise Stop(Status.STALLED)
        if answer.bound >= -tolerances.DESCENT or np.array_equal(answer.values, previous):
            if unsettled and descent >= -tolerances.DESCENT * FADING:
                raise _fading(session)
            if not unsettled or answer.bound >= -tolerances.DESCENT:
                return
        if unsettled > _MOST_UNSETTLED + columns:
            raise _fading(session)
        previous, descent = answer.values, answer.bound
        ray = _LENGTH * np.clip(answer.values, cone.lower, cone.upper)[:columns]
        evaluation = session.oracle.evaluate(Query(ray, direction=True))
        if session.evaluator.value(ray, evaluation) < -tolerances.DESCENT * _LENGTH * layout.unit:
            raise NoLowerBound
        cuts = session.master.conditioned(evaluation.cuts, None)
        session.progress.count(cuts)
        session.store.add_permanent(cuts)
        # A convex term has no last cut along a ray, only ever steeper ones.
        unsettled = unsettled + 1 if isinstance(evaluation, Bounded) else 0


def _fading(session: Session) -> Stop:
    session.observer.note(
        "The cost falls ever more slowly along a ray, so there may be no optimum. Bound the variables."
    )
    return Stop(Status.STALLED)


def explain_failure(session: Session, answer: Answer, cuts: Cuts) -> Stop:
    """Why the search must end, given that the master with these cuts has no optimum."""
    session.clock.check()
    if answer.verdict is Verdict.UNFINISHED or session.progress.incumbent is not None:
        session.observer.note(f"The master's solver ended with: {answer.detail or answer.verdict.value}.")
        return Stop(Status.STALLED)
    if may_be_unbounded(session):
        anywhere = session.plan.mip.solve(session.layout.program(cuts).costless(), session.master.request())
        if anywhere.verdict is not Verdict.NO_OPTIMUM:
            cut_off_rays(session)
            return Stop(Status.STALLED)
    return infeasible_if_confirmed(session, cuts)
