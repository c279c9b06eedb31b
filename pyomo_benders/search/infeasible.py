"""A solver's word that the master has no point is not enough to call a model infeasible."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Request, Verdict
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.backends.highs import Highs
from pyomo_benders.backends.proof import second_solver
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Program, least_terms, signed
from pyomo_benders.problem.scenarios import Scenarios
from pyomo_benders.problem.two_stage import Slices
from pyomo_benders.search.session import Session

# A model of up to this many matrix entries is also searched whole for a point, for this long or as long as it took.
_MOST_ENTRIES, _LEAST_SECONDS = 200_000, 5.0


def infeasible_if_confirmed(session: Session, cuts: Cuts) -> Stop:
    """The end of a search whose master, with these cuts, is said to have no point.

    Each feasibility cut is a sum of the model's rows, so multipliers that contradict the cuts contradict those rows.
    Where only the integers stand in the way there are no such multipliers, and a second solver must agree.
    """
    clock = session.clock
    master = cuts.restricting(session.layout.master.costless())
    with clock.charge("master"):
        confirmed = (
            not master.columns or has_farkas_proof(master, clock) or _verdict(master, clock) is Verdict.NO_OPTIMUM
        )
        subproblems = session.problem.subproblems
        small = isinstance(subproblems, Slices | Scenarios) and 0 < subproblems.entries <= _MOST_ENTRIES
        if confirmed and small and not session.problem.convex and not session.settings.externals:
            whole = session.problem.extensive_form().costless()
            budget = clock.within(max(_LEAST_SECONDS, clock.elapsed))
            confirmed = has_farkas_proof(whole, budget) or _verdict(whole, budget) is not Verdict.OPTIMAL
    if confirmed:
        return Stop(Status.INFEASIBLE)
    clock.check()
    session.observer.note("The master's solver finds no point, but a second solver does not confirm that.")
    return Stop(Status.STALLED)


def has_farkas_proof(program: Program, clock: Clock) -> bool:
    """Whether some sum of the rows is out of reach of all values within the bounds, integers or not."""
    if program.contradictory:
        return True
    identity, slack = sparse.eye_array(program.rows, format="csr"), np.zeros(2 * program.rows)
    elastic = (
        program.relaxed()
        .costless()
        .with_columns(slack + 1, sparse.hstack([identity, -identity]), slack, slack + np.inf)
    )
    duals = Highs("highs", "lp_solver", {}).solve(elastic, Request(clock, tight=True)).duals if program.rows else None
    if duals is None:
        return False
    duals = signed(duals, program.row_lower, program.row_upper)
    reduced = -(program.matrix.T @ duals)
    reduced[np.abs(reduced) <= tolerances.NOISE * (abs(program.matrix).T @ np.abs(duals))] = 0.0
    terms = np.append(
        least_terms(duals, program.row_lower, program.row_upper), least_terms(reduced, program.lower, program.upper)
    )
    return bool(terms.sum() > tolerances.NOISE * np.abs(terms).sum())


def _verdict(program: Program, clock: Clock) -> Verdict:
    """OPTIMAL only with a point that meets the rows with whole integers."""
    answer = second_solver().solve(program, Request(clock, tight=True))
    if answer.values is not None and not program.admits(program.snap(answer.values)):
        rest = program.with_integers_at(np.round(answer.values))
        return Verdict.UNFINISHED if has_farkas_proof(rest, clock) else Verdict.OPTIMAL
    return answer.verdict
