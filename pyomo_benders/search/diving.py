"""Find an incumbent by diving: fix some of the relaxation's fractional integers, solve it again, and go on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.search.generators import Trial
from pyomo_benders.search.master import Master
from pyomo_benders.search.session import Session

# Each step fixes this share of the fractional variables, and so is followed by ever smaller ones.
_SHARE = 0.15
# Once its work is spent, a dive fixes this share, and is given up at so many times that work.
_HURRIED_SHARE, _AT_MOST = 0.4, 4
_MOST_STEPS = 300
_VIOLATION = 1e-5


def dive_with_rounded_binaries(session: Session, cuts: Cuts, work: float, point: Array) -> None:
    """Fix the binaries at the integers nearest to a point, and dive for the other variables, if there are any.

    Rounding alone seldom suits such a master: a capacity must go with the binary that allows it.
    """
    master = session.layout.master
    binary = master.binary
    if (np.abs(point - np.round(point))[binary] > tolerances.INTEGRALITY).any() and not binary.all():
        lower, upper = (np.where(binary, np.round(point), side) for side in (master.lower, master.upper))
        dive(session, cuts, work, (lower, upper))


def dive(session: Session, cuts: Cuts, work: float, bounds: tuple[Array, Array] | None = None) -> None:
    """Dive from the master's relaxation with these cuts, within any narrower `bounds`. After so much `work` only
    integral points are separated, and the steps are longer.

    The variables with the largest fractions are rounded up, since more of a capacity seldom makes a subproblem
    infeasible. The LP keeps the master's rows and the feasibility cuts satisfied, and each of its solutions is
    separated, so that it does not stray into points that only seem cheap. If a step leads to no better point than the
    incumbent, only its first variable is fixed, and if that fails too, it is rounded down. Binaries go first, since
    the amounts that they allow are rounded at little cost afterwards.
    """
    layout, progress, clock, start = session.layout, session.progress, session.clock, session.clock.work
    master = Master(replace(layout, master=layout.master.relaxed()), session.plan.relaxation, cuts)
    (lower, upper), integer = bounds or (layout.master.lower, layout.master.upper), layout.master.integer
    binary = layout.master.binary
    alternatives: list[tuple[Array, Array]] = []
    separated = True
    for _ in range(_MOST_STEPS):
        if progress.closed or clock.work - start > _AT_MOST * work:
            return
        progress.check_limits()
        master.set_bounds(lower, upper)
        with clock.charge("master"):
            answer = master.solve(session.master.request())
        if answer.values is None or answer.bound * layout.unit >= progress.upper - progress.allowance():
            if not alternatives:
                return
            lower, upper = alternatives.pop()
            continue
        raw, theta = layout.split(answer.values)
        point = session.master.tidy(raw, tolerances.INTEGRALITY)
        fraction = np.where(integer, point - np.floor(point), 0.0)
        if fraction[binary].any():
            fraction[~binary] = 0.0
        order = np.argsort(-fraction, kind="stable")[: np.count_nonzero(fraction)]
        hurried = clock.work - start > work
        found = session.separator.pooled(raw, theta, _VIOLATION)
        if not found and (not len(order) or not (separated or hurried)):
            trial = Trial(
                point, theta, (raw, theta), _VIOLATION, progress.upper, layout.value(raw, theta), branched=True
            )
            found, separated = session.separator.separate(trial), True
            progress.end_iteration("root")
        if found:
            master.add(found)
        elif not len(order):
            return
        if len(order) and (separated or hurried or not found):
            first, several = order[:1], order[: int(np.ceil((_HURRIED_SHARE if hurried else _SHARE) * len(order)))]
            alternatives = [(lower, _moved(upper, first, np.floor(point)))]
            alternatives += [(_moved(lower, first, np.ceil(point)), upper)] * (len(several) > 1)
            lower, separated = _moved(lower, several, np.ceil(point)), False


def _moved(bounds: Array, columns: Array, to: Array) -> Array:
    moved = bounds.copy()
    moved[columns] = to[columns]
    return moved
