"""Hand each program to the solver for its kind."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pyscipopt

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Request, Verdict, solve_without_columns
from pyomo_benders.backends.big_m import solve_with_big_ms
from pyomo_benders.backends.blas import cores
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.conic import ConicProgram, second_order_cone
from pyomo_benders.backends.highs import Highs
from pyomo_benders.backends.proof import proved, retried
from pyomo_benders.backends.refinement import refined
from pyomo_benders.backends.scip import FAILED, Scip, Tree, sparse_rows
from pyomo_benders.errors import SolverError
from pyomo_benders.executor import Executor
from pyomo_benders.methods.options import solver_for
from pyomo_benders.methods.robust.conic import Conic
from pyomo_benders.problem.program import Array, cost_unit
from pyomo_benders.reductions.scaling import Scaling, plainly_scaled
from pyomo_benders.search.settings import Settings

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# Clarabel often stalls just short of its own 1e-8. This is still better than SCIP would do in its place.
_NEARLY = tolerances.FEASIBILITY / 4


def _in_clarabel(conic: Conic, request: Request) -> Answer:
    cones = [second_order_cone(size) for size in conic.sizes]
    answer = ConicProgram(conic.program, conic.cones, cones, request.clock).solve(conic.shift, _NEARLY)
    return Answer(Verdict.NO_OPTIMUM) if answer.detail in ("PrimalInfeasible", "DualInfeasible") else answer


def _in_scip(conic: Conic, solver: Scip, request: Request) -> Answer:
    request.clock.check()
    gaps = {"limits/gap": request.rel_gap, "limits/absgap": request.abs_gap}
    tree = Tree(solver, conic.program, replace(request, start=None), gaps)
    rows = (
        pyscipopt.quicksum(entry * tree.variables[j] for j, entry in row) + shift
        for row, shift in zip(sparse_rows(conic.cones), conic.shift.tolist(), strict=True)
    )
    for size in conic.sizes:
        head, *tail = entries = [tree.model.addVar(lb=None if k else 0.0) for k in range(size)]
        for entry in entries:
            tree.model.addCons(next(rows) == entry)
        # As a norm, lest the tolerance apply to squares.
        tree.model.addCons(pyscipopt.sqrt(pyscipopt.quicksum(entry * entry for entry in tail)) <= head)
    status = tree.run(request.clock.check, stoppable=True)
    if status in ("infeasible", "unbounded", "inforunbd", FAILED):
        return Answer(Verdict.UNFINISHED if status == FAILED else Verdict.NO_OPTIMUM, detail=status)
    points = [tree.values(solution) for solution in tree.model.getSols()[:4]]
    verdict = Verdict.OPTIMAL if status in ("optimal", "gaplimit") else Verdict.UNFINISHED
    return Answer(verdict, points[0] if points else None, tree.bound(), None, points[1:], status)


class Solvers:
    """lp_solver and mip_solver take linear programs. Cones go to Clarabel, or with integers to SCIP."""

    def __init__(self, settings: Settings, clock: Clock) -> None:
        self.clock = clock
        self.lp, self.mip = solver_for(settings, integer=False), solver_for(settings, integer=True)
        self.lp.check_options()
        self.mip.check_options()
        self._scip = self.mip if isinstance(self.mip, Scip) else Scip("scip", "mip_solver", {})
        threads = (settings.threads or cores()) if self.lp.parallel and self.mip.parallel else 1
        self._executor = Executor(threads)

    def close(self) -> None:
        self._executor.close()

    def map(self, work: Callable[[_Item], _Result], items: Sequence[_Item], cones: bool) -> list[_Result]:
        """On threads, unless the work has cones: their solvers hold Python's lock."""
        return list(map(work, items)) if cones else self._executor.map(work, items)

    def solve(self, conic: Conic, interior: bool = False, **request: Any) -> Answer:
        """The bound includes the offset. `request` has the fields of a Request.

        `interior` is for a large, degenerate LP whose solution need not be a vertex.
        """
        self.clock.check()
        program = conic.program
        if program.contradictory:
            return Answer(Verdict.NO_OPTIMUM)
        asked = Request(self.clock, **request)
        if conic.sizes or plainly_scaled(program):  # Clarabel scales cones by itself
            return self._scaled(conic, Scaling(np.ones(program.rows), np.ones(program.columns)), asked, interior)
        scaling = Scaling.of(program)
        answer = self._scaled(conic, scaling, asked, interior)
        if answer.values is None:
            return answer
        scaled, values = scaling.apply(program), program.snap(answer.values) / scaling.columns
        mended = refined(scaled, values, scaling.rows, self.clock)
        room = tolerances.LINEAR_GAP * np.abs(scaled.cost * values).sum()
        if mended is not None and scaled.cost @ (mended - values) <= room:
            return answer
        return self._scaled(conic, Scaling.of(program, seen=np.zeros(program.columns)), asked, interior)

    def _scaled(self, conic: Conic, scaling: Scaling, asked: Request, interior: bool) -> Answer:
        program, columns = scaling.apply(conic.program), scaling.columns
        unit = cost_unit(program.cost)
        scaled = replace(conic, program=replace(program, cost=program.cost / unit, offset=0.0))
        asked = replace(
            asked, abs_gap=asked.abs_gap / unit, start=None if asked.start is None else asked.start / columns
        )
        answer = self._dispatch(scaled, asked, interior)
        duals = None if answer.duals is None else answer.duals * unit * (scaling.rows if scaling else 1.0)
        return replace(
            answer,
            values=None if answer.values is None else answer.values * columns,
            bound=answer.bound * unit + program.offset,
            duals=duals,
            others=[values * columns for values in answer.others],
        )

    def _dispatch(self, conic: Conic, request: Request, interior: bool) -> Answer:
        program = conic.program
        if conic.sizes:
            answer = Answer(Verdict.UNFINISHED) if program.integer.any() else _in_clarabel(conic, request)
            return answer if answer.verdict is not Verdict.UNFINISHED else _in_scip(conic, self._scip, request)
        if not program.columns:
            return solve_without_columns(program)
        if program.integer.any():
            return solve_with_big_ms(self.mip, program, request)
        if interior and isinstance(self.lp, Highs):
            options = {"solver": "ipm", "run_crossover": "off"} | self.lp.options
            answer = Highs(self.lp.name, self.lp.role, options).solve(program, request)
            if answer.verdict is Verdict.OPTIMAL and program.admits(program.snap(np.asarray(answer.values))):
                return proved(program, answer)
        answer = self.lp.solve(program, request)
        checked = proved(program, answer)
        return retried(program, answer, checked, request) if checked.bound < answer.bound else checked

    def finished(self, conic: Conic, what: str, **request: Any) -> Answer:
        """An answer that is optimal, or says that there is no optimum."""
        answer = self.solve(conic, **request)
        if answer.verdict is Verdict.UNFINISHED:
            self.clock.check()
            raise SolverError(
                f"The solver did not finish {what}: {answer.detail}. Rescale the model, or lift any limit in "
                "mip_solver_options and lp_solver_options."
            )
        return answer

    def any_point(self, conic: Conic, what: str) -> Array | None:
        answer = self.finished(conic.costless(), what)
        return np.asarray(answer.values) if answer.verdict is Verdict.OPTIMAL else None
