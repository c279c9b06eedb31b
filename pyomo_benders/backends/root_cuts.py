"""The cutting planes that SCIP finds at the root of an integer program, as rows that hold for all its solutions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscipopt import SCIP_EVENTTYPE, SCIP_LPSOLSTAT, SCIP_PARAMSETTING, SCIP_ROWORIGINTYPE
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Request, Rows, simplex_work
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.scip import FAILED, Scip, Tree
from pyomo_benders.problem.program import Array, Program, row_maxima, scale_rows

# The rounds of separation, and the pivots for each row after which an LP is given up.
_ROUNDS, _MOST_PIVOTS = 12, 4
_SETTINGS = {
    "limits/nodes": 1,
    "separating/maxroundsroot": _ROUNDS,
    # Nothing may be concluded from the objective, or the rows would hold only for this one's best solutions.
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "misc/usesymmetry": 0,
    "presolving/maxrestarts": 0,
    "separating/rapidlearning/freq": -1,
    "propagating/obbt/freq": -1,
    "branching/mostinf/priority": 1_000_000,  # the node is never solved, so strong branching would be wasted
    # Gomory cuts are dense, and the least safe in floating point.
    "separating/gomory/freq": -1,
}
# A cut whose coefficients are further apart than this is not trusted.
_SPREAD = 1e5
# The work of building the program and of separating, for each of its matrix entries; and that of starting SCIP.
_WORK_PER_ENTRY, _WORK_EACH = 2e-5, 0.015


@dataclass(frozen=True)
class RootCuts:
    """`gain` is by how much the `rows` raise the optimum of the program's relaxation."""

    rows: Rows
    gain: float


def expected_work(program: Program) -> float:
    """That of `root_cuts`. Its first LP takes about a pivot for each row, and later ones as many again."""
    size = program.rows, program.columns, program.matrix.nnz
    return _WORK_EACH + _WORK_PER_ENTRY * program.matrix.nnz + simplex_work(2 * program.rows, *size)


def root_cuts(program: Program, clock: Clock, work: float = np.inf) -> RootCuts:
    """Each row has a largest coefficient of 1, and its side is eased by what rounding errors could come to.

    There is no presolve and there are no heuristics, so the rows are in the program's own variables and rest on no
    incumbent. No round of separation begins after so much `work`.
    """
    limit = {"lp/iterlim": _MOST_PIVOTS * (program.rows + 100), "lp/rootiterlim": _MOST_PIVOTS * (program.rows + 100)}
    tree = Tree(Scip("scip", "mip_solver", {}), program, Request(clock), _SETTINGS | limit)
    model, bounds, found = tree.model, list[float](), list[tuple[list[int], list[float], float]]()
    model.setPresolve(SCIP_PARAMSETTING.OFF)
    model.setHeuristics(SCIP_PARAMSETTING.OFF)

    def note_lp(*_: Any) -> None:
        if model.getLPSolstat() != SCIP_LPSOLSTAT.OPTIMAL or model.getNSols():  # rows may rest on a solution
            return
        bounds.append(model.getLPObjVal())
        place = {model.getTransformedVar(own).getIndex(): j for j, own in enumerate(tree.variables)}
        found.clear()
        for row in model.getLPRowsData():
            if row.getOrigintype() == SCIP_ROWORIGINTYPE.SEPA and not row.isLocal():
                columns = [place[column.getVar().getIndex()] for column in row.getCols()]
                for sign, side in ((1, row.getLhs()), (-1, row.getRhs())):
                    if not model.isInfinity(abs(side)):
                        found.append((columns, [sign * a for a in row.getVals()], sign * (side - row.getConstant())))

    events = [SCIP_EVENTTYPE.FIRSTLPSOLVED, SCIP_EVENTTYPE.LPSOLVED]
    model.attachEventHandlerCallback(lambda *_: tree.guard.run(note_lp, None), events)
    end = clock.work + work

    def watch() -> None:
        clock.check()
        if clock.work > end and len(bounds) > 1:
            model.interruptSolve()

    if tree.run(watch, stoppable=False) == FAILED:
        found.clear()
    clock.count(_WORK_EACH + _WORK_PER_ENTRY * program.matrix.nnz)
    starts = np.cumsum([0] + [len(columns) for columns, _, _ in found])
    entries = np.array([entry for _, own, _ in found for entry in own], float)
    columns = np.array([column for own, _, _ in found for column in own], int)
    matrix = sparse.csr_array((entries, columns, starts), shape=(len(found), program.columns))
    rows = _trusted(matrix.sorted_indices(), np.array([side for _, _, side in found]))
    return RootCuts(rows, max(bounds) - bounds[0] if len(rows) else 0.0)


def _trusted(matrix: sparse.csr_array, lower: Array) -> Rows:
    sizes = np.abs(matrix.data)
    largest = row_maxima(matrix, sizes)
    kept = np.flatnonzero((largest > 0) & (largest * row_maxima(matrix, 1 / sizes) <= _SPREAD))
    matrix, lower = scale_rows(matrix[kept], 1 / largest[kept]), lower[kept] / largest[kept]
    return Rows(matrix, lower - tolerances.SOLVER_DIGITS * np.maximum(1.0, np.abs(lower)))
