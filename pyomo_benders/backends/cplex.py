"""CPLEX: the single tree through its generic callback, plain integer programs, and LPs kept warm."""

from __future__ import annotations

import threading
from itertools import pairwise
from typing import Any

import cplex
import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, LiveProgram, Request, Rows, Separator, Verdict
from pyomo_benders.backends.callbacks import Guard
from pyomo_benders.backends.clock import Clock
from pyomo_benders.problem.program import Array, Program

_CONTEXT = cplex.callbacks.Context.id
_INFO = cplex.callbacks.Context.info


class Cplex(Backend):
    """CPLEX through its Python interface, with warm LPs and the single tree."""

    warm = True
    single_tree = True

    def open(self, program: Program) -> LiveProgram:
        return super().open(program) if program.integer.any() else _LiveCplex(self, program)

    def solve(self, program: Program, request: Request) -> Answer:
        return _LiveCplex(self, program).solve(request)

    def branch_and_cut(self, program: Program, separator: Separator, request: Request) -> float:
        return _LiveCplex(self, program).branch_and_cut(separator, request)


def _finite(values: Array) -> list[float]:
    return np.clip(values, -cplex.infinity, cplex.infinity).tolist()


def _pairs(matrix: sparse.csr_array | sparse.csc_array) -> list[list[Any]]:
    indices, entries = matrix.indices.tolist(), matrix.data.tolist()
    return [[indices[start:stop], entries[start:stop]] for start, stop in pairwise(matrix.indptr.tolist())]


def _senses(lower: Array, upper: Array) -> tuple[list[Any], ...]:
    """CPLEX's sense, right-hand side and range for each row."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    sense = np.where(lower == upper, "E", np.where(has_lower, np.where(has_upper, "R", "G"), "L"))
    return (
        sense.tolist(),
        _finite(np.where(has_lower, lower, upper)),
        np.where(sense == "R", upper - lower, 0.0).tolist(),
    )


class _LiveCplex(LiveProgram):
    def __init__(self, backend: Backend, program: Program) -> None:
        self.backend, self.program, self.integer = backend, program, bool(program.integer.any())
        self.model = model = cplex.Cplex()
        for silence in (
            model.set_log_stream,
            model.set_results_stream,
            model.set_warning_stream,
            model.set_error_stream,
        ):
            silence(None)
        types = "".join(np.where(program.integer, "I", "C")) if self.integer else ""
        model.variables.add(
            obj=program.cost.tolist(), lb=_finite(program.lower), ub=_finite(program.upper), types=types
        )
        self.add_rows(program.matrix, program.row_lower, program.row_upper)
        model.parameters.threads.set(1)

    def set_bounds(self, lower: Array, upper: Array) -> None:
        if len(lower):
            self.model.variables.set_lower_bounds(list(enumerate(_finite(lower))))
            self.model.variables.set_upper_bounds(list(enumerate(_finite(upper))))

    def set_row_bounds(self, lower: Array, upper: Array) -> None:
        rows = self.model.linear_constraints
        for setter, values in zip(
            (rows.set_senses, rows.set_rhs, rows.set_range_values), _senses(lower, upper), strict=True
        ):
            if len(lower):
                setter(list(enumerate(values)))

    def add_rows(self, matrix: sparse.csr_array, lower: Array, upper: Array) -> None:
        senses, sides, ranges = _senses(lower, upper)
        self.model.linear_constraints.add(_pairs(matrix), "".join(senses), sides, ranges)

    def add_columns(self, cost: Array, matrix: sparse.csc_array, lower: Array, upper: Array) -> None:
        self.model.variables.add(obj=cost.tolist(), lb=_finite(lower), ub=_finite(upper), columns=_pairs(matrix))

    def keep_rows(self, kept: Array) -> None:
        if not kept.all():
            self.model.linear_constraints.delete(np.flatnonzero(~kept).tolist())

    def keep_columns(self, kept: Array) -> None:
        if not kept.all():
            self.model.variables.delete(np.flatnonzero(~kept).tolist())

    def solve(self, request: Request) -> Answer:
        watcher = _Watcher(request.clock)
        if self.integer:
            self.model.set_callback(watcher, _CONTEXT.global_progress)
        self._run(request)
        self._note_interrupt(request)
        solution = self.model.solution
        status, words = solution.status[solution.get_status()], solution.get_status_string()
        if status.removeprefix("MIP_") in ("infeasible", "unbounded", "infeasible_or_unbounded"):
            return Answer(Verdict.NO_OPTIMUM)
        optimal = status in ("optimal", "MIP_optimal", "optimal_tolerance")
        verdict = Verdict.OPTIMAL if optimal else Verdict.UNFINISHED
        if not self.integer:
            if not optimal:
                return Answer(verdict, detail=words)
            duals = np.array(solution.get_dual_values() if self.model.linear_constraints.get_num() else [])
            return Answer(verdict, np.array(solution.get_values()), solution.get_objective_value(), duals)
        if not solution.is_primal_feasible():
            return Answer(verdict, detail=words)
        others = [np.array(solution.pool.get_values(k)) for k in range(min(5, solution.pool.get_num()))]
        return Answer(verdict, np.array(solution.get_values()), solution.MIP.get_best_objective(), None, others, words)

    def branch_and_cut(self, separator: Separator, request: Request) -> float:
        callback = _Callback(separator, self.program.cost)
        self.model.set_callback(callback, _CONTEXT.candidate | _CONTEXT.relaxation)
        self._run(request)
        callback.guard.reraise()
        self._note_interrupt(request)
        solution = self.model.solution
        if solution.get_status() == solution.status.MIP_infeasible:
            return np.inf
        return _bound(solution.MIP.get_best_objective()) if solution.is_primal_feasible() else -np.inf

    def _run(self, request: Request) -> None:
        model, parameters = self.model, self.model.parameters
        parameters.timelimit.set(min(request.clock.remaining, 1e75))
        if request.tight:
            parameters.simplex.tolerances.feasibility.set(tolerances.TIGHTEST)
            parameters.simplex.tolerances.optimality.set(tolerances.TIGHTEST)
            parameters.mip.tolerances.integrality.set(0.0)
        if self.integer:
            parameters.mip.tolerances.mipgap.set(min(request.rel_gap, 1.0))
            parameters.mip.tolerances.absmipgap.set(request.abs_gap)
            if request.start is not None:
                start = [list(range(len(request.start))), request.start.tolist()]
                model.MIP_starts.add(start, model.MIP_starts.effort_level.check_feasibility)
        for key, value in self.backend.options.items():
            self._set_option(key, value)
        try:
            model.solve()
        except cplex.exceptions.CplexSolverError as error:
            size = (model.linear_constraints.get_num(), model.variables.get_num())
            raise self.backend.refusal(*size, error) from error

    def _note_interrupt(self, request: Request) -> None:
        """CPLEX catches Ctrl-C itself while it runs."""
        status = self.model.solution.status
        if self.model.solution.get_status() in (
            status.abort_user,
            status.MIP_abort_feasible,
            status.MIP_abort_infeasible,
        ):
            request.clock.interrupted = True

    def _set_option(self, key: str, value: Any) -> None:
        """The name is a path such as mip_tolerances_mipgap, as for Pyomo's cplex_direct, or with dots."""
        wanted = "mip_tolerances_mipgap" if key == "mipgap" else key.replace(".", "_").replace(" ", "_")
        for parameter, _ in self.model.parameters.get_all():
            if repr(parameter).removeprefix("parameters.").replace(".", "_") == wanted:
                try:
                    return parameter.set(parameter.type()(value))
                except (cplex.exceptions.CplexError, ValueError, TypeError) as error:
                    raise self.backend.bad_option(key) from error
        raise self.backend.bad_option(key)


def _bound(value: float) -> float:
    return value if abs(value) < cplex.infinity else -np.inf


class _Watcher:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def invoke(self, context: Any) -> None:
        if self._clock.interrupted:
            context.abort()


class _Callback:
    def __init__(self, separator: Separator, cost: Array) -> None:
        self._separator, self._cost, self._lock = separator, cost, threading.Lock()
        self._context: Any = None
        self.guard = Guard(self._abort)

    def _abort(self) -> None:
        if self._context is not None:
            self._context.abort()

    def invoke(self, context: Any) -> None:
        with self._lock:  # the user may have given CPLEX threads
            self._context = context
            self.guard.run(lambda: self._serve(context), None)

    def _serve(self, context: Any) -> None:
        separator = self._separator
        separator.report(_bound(context.get_double_info(_INFO.best_bound)))
        if context.in_candidate():
            if not context.is_candidate_point():
                return
            rows = separator.lazy(np.array(context.get_candidate_point()))
            if rows is not None:
                context.reject_candidate(*_arguments(rows))
        elif context.get_relaxation_status() == context.solution_status.optimal:
            node = context.get_long_info(_INFO.node_uid) if context.get_long_info(_INFO.node_depth) else 0
            rows = separator.fractional(np.array(context.get_relaxation_point()), node)
            if rows is not None:
                purgeable = [cplex.callbacks.UserCutCallback.use_cut.purge] * len(rows)
                context.add_user_cuts(*_arguments(rows), purgeable, [False] * len(rows))
        values = separator.news()
        if values is not None:
            solution = [list(range(len(values))), values.tolist()]
            context.post_heuristic_solution(
                solution, float(self._cost @ values), context.solution_strategy.check_feasible
            )


def _arguments(rows: Rows) -> tuple[list[Any], str, list[float]]:
    return _pairs(rows.matrix), "G" * len(rows), rows.lower.tolist()
