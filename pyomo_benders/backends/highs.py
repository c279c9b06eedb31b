"""HiGHS: LPs kept warm, and integer programs without callbacks."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, LiveProgram, Request, Verdict, simplex_work
from pyomo_benders.errors import NumericalError
from pyomo_benders.problem.program import Array, Program, floats

_STATUS = highspy.HighsModelStatus
_NO_OPTIMUM = (_STATUS.kInfeasible, _STATUS.kUnbounded, _STATUS.kUnboundedOrInfeasible)
_TOLERANCES = ("primal_feasibility_tolerance", "dual_feasibility_tolerance", "mip_feasibility_tolerance")
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4
# Python sees Ctrl-C only between calls, so an LP is solved in slices of this many seconds.
_SLICE = 0.7
# The feasibility jump costs about 10 ms, which is more than the rest of many a MIP with fewer columns than this.
_SMALL = 1000
_HUGE = 1e8
# The presolve, cuts and heuristics of a MIP are about as much work as this many of its nodes.
_MIP_SET_UP = 50
# The first so many pivots of a MIP come with cuts and heuristics, which add this much work to each.
_ROOT_PIVOTS, _ROOT_WORK = 5000, 1.5e-4


class Highs(Backend):
    """The default solver of LPs, and of integer programs that need no callback."""

    warm = True
    parallel = True

    def open(self, program: Program) -> LiveProgram:
        return LiveHighs(self, program, reused=True)

    def solve(self, program: Program, request: Request) -> Answer:
        return LiveHighs(self, program, reused=False).solve(request)


def keep_to_one_thread() -> None:
    """HiGHS keeps the number of threads of a thread's first run, so this must come before any solve."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highs.run()


def write_program(program: Program, path: Path) -> None:
    """Write the program in the format that the suffix of the path names."""
    LiveHighs(Highs("highs", "lp_solver", {}), program, reused=False).highs.writeModel(str(path))


def _compressed(matrix: sparse.csr_array | sparse.csc_array) -> tuple[Array, Array, Array]:
    return matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data.astype(float)


class LiveHighs(LiveProgram):
    """One HiGHS instance. If it is to be `reused`, it is set up to keep its basis from one solve to the next."""

    def __init__(self, backend: Backend, program: Program, reused: bool) -> None:
        self.backend, self.integer, self.reused = backend, bool(program.integer.any()), reused
        self.tight = False
        self.highs = highspy.Highs()
        settings: dict[str, Any] = {"output_flag": False, "small_matrix_value": 1e-12}
        if self.integer:
            settings["mip_improving_solution_save"] = True
            # On huge or tiny coefficients, HiGHS 1.16 has crashed without the jump, and on several threads.
            sizes = np.abs(program.matrix.data)
            if ((sizes >= _HUGE) | ((sizes > 0) & (sizes < tolerances.READ_AS_ZERO))).any():
                settings["threads"] = 1
            elif program.columns < _SMALL:
                settings["mip_heuristic_run_feasibility_jump"] = False
        elif reused:
            # Presolve would lose the basis, and steepest-edge weights are recomputed after every change.
            settings |= {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}
        self._set(settings)
        self._one_thread = "threads" in settings
        for key, value in backend.options.items():
            if self.highs.setOptionValue(key, value) == highspy.HighsStatus.kError:
                raise backend.bad_option(key)
        self._accepted(
            self.highs.passModel(
                program.columns,
                program.rows,
                program.matrix.nnz,
                int(highspy.MatrixFormat.kRowwise),
                int(highspy.ObjSense.kMinimize),
                0.0,
                program.cost,
                program.lower,
                program.upper,
                program.row_lower,
                program.row_upper,
                *_compressed(program.matrix),
                program.integer.astype(np.int32),
            )
        )

    def _accepted(self, status: Any) -> None:
        if status == highspy.HighsStatus.kError:
            raise NumericalError(
                "HiGHS refused the data: it takes coefficients up to 1e15, and reads sides from 1e20 on as "
                "infinite. Rescale the model's largest numbers."
            )

    def _set(self, settings: dict[str, Any]) -> None:
        for key, value in settings.items():
            if key not in self.backend.options:
                self.highs.setOptionValue(key, value)

    def set_bounds(self, lower: Array, upper: Array) -> None:
        every = np.arange(len(lower), dtype=np.int32)
        self._accepted(self.highs.changeColsBounds(len(every), every, lower, upper))

    def set_row_bounds(self, lower: Array, upper: Array) -> None:
        every = np.arange(len(lower), dtype=np.int32)
        self._accepted(self.highs.changeRowsBounds(len(every), every, lower, upper))

    def add_rows(self, matrix: sparse.csr_array, lower: Array, upper: Array) -> None:
        self._accepted(self.highs.addRows(len(lower), lower, upper, matrix.nnz, *_compressed(matrix)))

    def add_columns(self, cost: Array, matrix: sparse.csc_array, lower: Array, upper: Array) -> None:
        self._accepted(self.highs.addCols(len(cost), cost, lower, upper, matrix.nnz, *_compressed(matrix)))

    def keep_rows(self, kept: Array) -> None:
        dropped = np.flatnonzero(~kept).astype(np.int32)
        self.highs.deleteRows(len(dropped), dropped)

    def keep_columns(self, kept: Array) -> None:
        dropped = np.flatnonzero(~kept).astype(np.int32)
        self.highs.deleteCols(len(dropped), dropped)

    def basis(self) -> Any:
        basis = self.highs.getBasis()
        return basis if basis.valid else None

    def restore_basis(self, basis: Any, rows: Array | None = None) -> None:
        if basis is not None and rows is not None:
            earlier, basis = basis, highspy.HighsBasis()
            statuses = [*earlier.row_status, highspy.HighsBasisStatus.kBasic]
            basis.col_status, basis.row_status = earlier.col_status, [statuses[row] for row in rows.tolist()]
            basis.valid = basis.alien = True  # HiGHS then makes up for any tight row that has gone
        if basis is not None:
            self.highs.setBasis(basis)

    def basic_positions(self) -> Array:
        """The basic variables, with the rows numbered after the columns."""
        basic = np.array(self.highs.getBasicVariables()[1])
        return np.where(basic >= 0, basic, self.highs.getNumCol() - basic - 1)

    def dual_ray(self) -> Array | None:
        if not self.highs.getDualRayExist()[1]:  # HiGHS would solve again to find one
            return None
        return np.array(self.highs.getDualRay()[2])

    def duals_for(self, cost: Array) -> Array | None:
        of_basic = np.append(cost, np.zeros(self.highs.getNumRow()))[self.basic_positions()]
        status, duals = self.highs.getBasisTransposeSolve(of_basic)
        return np.array(duals) if status == highspy.HighsStatus.kOk else None

    def solve(self, request: Request) -> Answer:
        if request.tight and not self.tight:
            self.tight = True
            self._set(dict.fromkeys(_TOLERANCES, tolerances.TIGHTEST))
        status = self._run_mip(request) if self.integer else self._run_lp(request)
        if status in _NO_OPTIMUM:
            return Answer(Verdict.NO_OPTIMUM)
        optimal = status == _STATUS.kOptimal
        verdict = Verdict.OPTIMAL if optimal else Verdict.UNFINISHED
        detail = "" if optimal else self.highs.modelStatusToString(status)
        solution = self.highs.getSolution()
        values = floats(solution.col_value) if solution.value_valid else None
        if self.integer:
            others = [np.array(saved.col_value) for saved in self.highs.getSavedMipSolutions()]
            trusted = status not in (_STATUS.kSolveError, _STATUS.kNotset, _STATUS.kUnknown)
            bound = self.highs.getInfo().mip_dual_bound if trusted else -np.inf
            return Answer(verdict, values, bound, None, others, detail)
        if not optimal:
            return Answer(verdict, detail=detail)
        return Answer(verdict, values, self.highs.getObjectiveValue(), floats(solution.row_dual))

    def _work(self) -> float:
        """That of the last run."""
        highs = self.highs
        pivots = max(0, highs.getInfoValue("simplex_iteration_count")[1])
        solves = _MIP_SET_UP + max(0, highs.getInfoValue("mip_node_count")[1]) if self.integer else 1
        root = _ROOT_WORK * min(pivots, _ROOT_PIVOTS) * self.integer
        return root + simplex_work(pivots, highs.getNumRow(), highs.getNumCol(), highs.getNumNz(), solves)

    def _run(self, request: Request) -> None:
        """HiGHS keeps the threads of this thread's first run, and refuses to run with another number."""
        if self.highs.run() == highspy.HighsStatus.kError and (self._one_thread or "threads" in self.backend.options):
            highspy.Highs.resetGlobalScheduler(True)
            self.highs.run()
        request.clock.count(self._work())
        if self._one_thread:
            highspy.Highs.resetGlobalScheduler(True)

    def _run_lp(self, request: Request) -> Any:
        """On huge duals, rounding can make the dual simplex method give up. The primal one then takes over."""
        status = self._run_lp_once(request)
        if status == _STATUS.kNotset and "simplex_strategy" not in self.backend.options:
            self._set({"simplex_strategy": _PRIMAL_SIMPLEX})
            status = self._run_lp_once(request)
            self._set({"simplex_strategy": _DUAL_SIMPLEX})
        return status

    def _run_lp_once(self, request: Request) -> Any:
        if not self.reused:
            return self._run_watched(request, self.highs.cbSimplexInterrupt, self.highs.cbIpmInterrupt)
        length = _SLICE
        while True:
            # The limit is on the instance's clock, which runs on from solve to solve.
            self._set({"time_limit": self.highs.getRunTime() + min(length, request.clock.remaining)})
            self._run(request)
            status = self.highs.getModelStatus()
            if status != _STATUS.kTimeLimit or not request.clock.remaining or "time_limit" in self.backend.options:
                return status
            length *= 1.05  # so that even a method that starts over in each slice ends

    def _run_mip(self, request: Request) -> Any:
        self._set({"mip_rel_gap": request.rel_gap, "mip_abs_gap": request.abs_gap})
        self._set({"mip_max_nodes": request.nodes or highspy.kHighsIInf, "objective_bound": request.cutoff})
        if request.start is not None:
            every = np.arange(len(request.start), dtype=np.int32)
            self.highs.setSolution(len(every), every, request.start)
        return self._run_watched(request, self.highs.cbMipInterrupt)

    def _run_watched(self, request: Request, *events: Any) -> Any:
        def watch(event: Any) -> None:
            event.interrupt(request.clock.interrupted)

        self._set({"time_limit": request.clock.remaining})
        for event in events:
            event.subscribe(watch)
        try:
            self._run(request)
        finally:
            for event in events:
                event.unsubscribe(watch)
        return self.highs.getModelStatus()
