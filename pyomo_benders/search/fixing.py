"""Fix integer variables that cannot leave a bound in any solution better than the incumbent.

These are the two reduction tests of Hosseini, "Accelerating Benders Decomposition", section 3.2.6.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Verdict
from pyomo_benders.backends.proof import proved
from pyomo_benders.problem.program import Array
from pyomo_benders.search.master import Master
from pyomo_benders.search.session import Session

# The set test gives up after this many LPs, or from the third on if its bound rises too slowly to succeed by then.
_SET_TESTS, _FIRST_TESTS = 60, 3


def fix_variables(session: Session, master: Master, answer: Answer) -> None:
    """`answer` is the optimum of the master's relaxation. Fixed variables leave the subproblems too."""
    program, incumbent = session.layout.master, session.progress.incumbent
    if incumbent is None or answer.duals is None or answer.values is None:
        return
    relaxation = master.layout.program(master.cuts)
    cutoff = session.progress.upper / session.layout.unit
    cutoff += 10 * tolerances.FEASIBILITY * max(1.0, abs(cutoff))
    reduced = (relaxation.cost - relaxation.matrix.T @ answer.duals)[: program.columns]
    point = answer.values[: program.columns]
    unmoved = program.integer & (program.lower < program.upper) & (point == incumbent.point)
    low, high = unmoved & (point == program.lower), unmoved & (point == program.upper)

    # One step away from its bound costs at least a variable's reduced cost.
    stays_low, stays_high = low & (answer.bound + reduced > cutoff), high & (answer.bound - reduced > cutoff)
    with session.clock.charge("master"):
        stays_low |= _closed_set(session, master, low & ~stays_low, answer.bound, cutoff)
    if stays_low.any() or stays_high.any():
        lower, upper = (
            np.where(stays_high, program.upper, program.lower),
            np.where(stays_low, program.lower, program.upper),
        )
        session.restrict(lower, upper)
        master.set_bounds(lower, upper)


def _closed_set(session: Session, master: Master, candidates: Array, bound: float, cutoff: float) -> Array:
    """A subset of the candidates of which none can leave its lower bound.

    The relaxation must take one step in all among the set. Whatever it uses to stay under the cutoff leaves the set.
    """
    layout, relaxation = master.layout, master.layout.program(master.cuts)
    lower, chosen = layout.master.lower, candidates.copy()
    live = session.plan.relaxation.open(relaxation)
    for tests in range(1, 1 + _SET_TESTS * session.plan.relaxation.warm):
        if not chosen.any():
            break
        row = sparse.csr_array(np.append(chosen, np.zeros(len(layout.theta_lower)))[None, :])
        sides = np.array([1 + lower[chosen].sum()]), np.array([np.inf])
        live.add_rows(row, *sides)  # it implies the rows of the larger sets, which stay so that the basis does
        relaxation = relaxation.with_rows(row, *sides)
        answer = live.solve(session.master.request())
        if answer.verdict is not Verdict.OPTIMAL or answer.values is None:
            break
        if answer.bound > cutoff and proved(relaxation, answer).bound > cutoff:
            return chosen
        if tests >= _FIRST_TESTS and (answer.bound - bound) / tests < (cutoff - bound) / _SET_TESTS:
            break
        chosen &= answer.values[: len(lower)] <= lower + tolerances.INTEGRALITY
    return np.zeros_like(chosen)
