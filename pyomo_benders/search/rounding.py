"""Incumbents from fractional points."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array
from pyomo_benders.search.session import Session

_THRESHOLDS = 12
# A rounded point within this relative gap is worth solving integer subproblems for, to this gap of their own.
_NEAR, _FIRST_GAP = 0.05, 1e-4


def promises(session: Session, points: Array) -> Array:
    """The least value that each row of integral master points can have, by the master's rows and the pooled cuts."""
    master = session.layout.master
    fits = ((master.lower <= points) & (points <= master.upper)).all(axis=1)
    if master.rows:
        activity = (master.matrix @ points.T).T
        excess = np.maximum(master.row_lower - activity, activity - master.row_upper)
        fits &= (excess <= tolerances.FEASIBILITY).all(axis=1)
    values = np.full(len(points), np.inf)
    if fits.any():
        points = points[fits]
        values[fits] = points @ master.cost + session.store.pool.estimates(
            points, session.layout.theta_lower, tolerances.FEASIBILITY
        )
    return values


def try_rounding(
    session: Session, point: Array, tries: int, polish: Callable[[Session, Array], Array] = lambda _, point: point
) -> None:
    """Round up the integer variables with the largest fractions, and evaluate the most promising results.

    `polish` may offer a better point in place of one whose integer subproblems are about to be solved.
    """
    master, progress = session.layout.master, session.progress
    down = np.where(master.integer, np.floor(point + tolerances.INTEGRALITY), point)
    fraction = point - down
    order = np.argsort(-fraction, kind="stable")[: int((fraction > tolerances.INTEGRALITY).sum())]
    usual = int(round(fraction[order].sum()))
    counts = {
        *range(max(0, usual - 2), usual + 4),
        *np.linspace(usual, len(order), _THRESHOLDS // 2).astype(int),
    }
    counts &= set(range(len(order) + 1))
    candidates = np.tile(down, (len(counts), 1))
    candidates[:, order] += np.arange(len(order)) < np.array(sorted(counts))[:, None]
    for _ in range(min(tries, len(counts))):
        values = promises(session, candidates)
        best = int(values.argmin())
        if values[best] >= progress.upper - progress.allowance():
            return
        candidate, candidates = candidates[best] + 0.0, np.delete(candidates, best, axis=0)
        value = session.evaluator.value(candidate, session.evaluator.evaluate(candidate, progress.upper))
        # Integer subproblems are dear, above all at poor points; but a time limit should find an incumbent.
        worth_it = (
            value - progress.lower <= _NEAR * abs(progress.lower) or session.clock.elapsed > session.clock.remaining / 3
        )
        if session.oracle.integer and progress.incumbent is None and worth_it and value < np.inf:
            session.evaluator.with_integers(polish(session, candidate), _FIRST_GAP)
