"""Improve the incumbent by changing one or two of its integer variables at a time."""

from __future__ import annotations

import numpy as np

from pyomo_benders.oracles.base import Feasible
from pyomo_benders.problem.program import Array
from pyomo_benders.search.rounding import promises
from pyomo_benders.search.session import Session

# Of the steps up and of those down, this many are tried alone, and the best of them in pairs.
_SINGLE, _PAIRED = 40, 8
# An improvement earns the search more work once it comes to this share of the gap.
_REAL_GAIN = 0.05
# The work of a look at the pool, for each neighbour and coefficient.
_WORK_PER_ENTRY = 2e-9
# The evaluations of the relaxation in a descent, which cost about as much as one with integers.
_DESCENT_STEPS = 12


def improve(session: Session, work: float) -> None:
    """Evaluate the neighbour that the cuts so far make look best, until none looks better than the incumbent.

    Each evaluation adds cuts, which correct the next choice. The search also ends after so much work without a real
    gain.
    """
    progress, clock = session.progress, session.clock
    end, neighbours, center, value = clock.work + work, np.zeros((0, 0)), None, progress.upper
    while progress.incumbent is not None and not progress.closed:
        if progress.incumbent is not center:
            if value - progress.upper >= _REAL_GAIN * (value - progress.lower):
                end, value = max(end, clock.work + work / 2), progress.upper
            center = progress.incumbent
            neighbours = _neighbours(session, center.point)
        values = promises(session, neighbours)
        clock.count(_WORK_PER_ENTRY * len(neighbours) * session.store.pool.entries)
        hopeful = np.flatnonzero(values < progress.upper - progress.allowance())
        if not len(hopeful) or clock.work > end:
            return
        clock.check()
        best = hopeful[values[hopeful].argmin()]
        session.evaluator.evaluate(neighbours[best] + 0.0, progress.upper)
        neighbours = neighbours[hopeful[hopeful != best]]


def descend(session: Session, point: Array) -> Array:
    """A nearby integral point that is better for the subproblems' relaxation, before their dear MIPs are solved."""
    evaluator, tried = session.evaluator, {point.tobytes()}
    value, neighbours = evaluator.value(point, evaluator.evaluate(point)), _neighbours(session, point)
    for _ in range(_DESCENT_STEPS):
        values = np.where([own.tobytes() in tried for own in neighbours], np.inf, promises(session, neighbours))
        if values.min(initial=np.inf) >= value:
            break
        session.clock.check()
        other = neighbours[values.argmin()]
        tried.add(other.tobytes())
        if (found := evaluator.value(other, evaluator.evaluate(other, value))) < value:
            point, value, neighbours = other, found, _neighbours(session, other)
    return point


def _neighbours(session: Session, point: Array) -> Array:
    """One in each row. The steps are those along which the objective's own cut at the point falls most."""
    master, found = session.layout.master, session.evaluator.evaluate(point)
    slope = master.cost + (found.cuts.slope.sum(axis=0) if isinstance(found, Feasible) else 0.0)
    steps = []
    for sign, room in ((1, master.upper - point), (-1, point - master.lower)):
        movable = np.flatnonzero(master.integer & (room >= 1))
        chosen = movable[np.argsort(sign * slope[movable], kind="stable")[:_SINGLE]]
        steps.append(np.zeros((len(chosen), len(point))))
        steps[-1][np.arange(len(chosen)), chosen] = sign
    pairs = (steps[0][:_PAIRED, None] + steps[1][None, :_PAIRED]).reshape(-1, len(point))
    return point + np.vstack([*steps, pairs[pairs.any(axis=1)]])
