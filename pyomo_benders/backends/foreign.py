"""Any solver that Pyomo's SolverFactory knows, reached through a Pyomo model built for each solve."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, Request, Verdict
from pyomo_benders.errors import SolverError
from pyomo_benders.muting import muted
from pyomo_benders.problem.program import Array, Program, least_terms

_ENDS = pyo.TerminationCondition
_NO_OPTIMUM = (_ENDS.infeasible, _ENDS.unbounded, _ENDS.infeasibleOrUnbounded)

# Pyomo has no common names for these. By solver: its time limit, and what makes its gap zero.
_DIALECTS: dict[str, tuple[str, dict[str, float]]] = {
    "glpk": ("tmlim", {}),
    "cbc": ("sec", {"ratioGap": 0, "allowableGap": 0, "increment": 0}),
    "cplex": ("timelimit", {"mipgap": 0}),
    "gurobi": ("TimeLimit", {"MIPGap": 0}),
    "xpress": ("timelimit", {"miprelstop": 0}),
}


def known_names() -> list[str]:
    """The names under which Pyomo's factory knows a solver, installed or not."""
    return [name for name in pyo.SolverFactory if not name.startswith("_")]


def pyomo_model(program: Program) -> Any:
    """The program with variables `x[j]`, and constraints `rows[i, side]`: side -1 lower, 1 upper, 0 equal."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(program.columns))
    variables = list(model.x.values())
    for variable, lower, upper, integer in zip(
        variables, program.lower.tolist(), program.upper.tolist(), program.integer, strict=True
    ):
        variable.domain = pyo.Integers if integer else pyo.Reals
        variable.bounds = (lower, upper)

    def linear(columns: Any, values: Array) -> Any:
        terms = zip(values.tolist(), (variables[j] for j in columns), strict=True)
        return LinearExpression([MonomialTermExpression(term) for term in terms])

    model.objective = pyo.Objective(expr=linear(range(program.columns), program.cost))
    # File writers want a row, and a variable in every row. This one also serves rows that have none.
    model.zero = pyo.Var(bounds=(0, 0))
    model.anchor = pyo.Constraint(expr=model.zero >= 0)
    model.rows = pyo.Constraint(pyo.Any)
    matrix = program.matrix
    for i, (start, stop) in enumerate(pairwise(matrix.indptr)):
        body = linear(matrix.indices[start:stop], matrix.data[start:stop]) if stop > start else model.zero
        lower, upper = float(program.row_lower[i]), float(program.row_upper[i])
        if lower == upper:
            model.rows[i, 0] = body == lower
            continue
        if lower > -math.inf:
            model.rows[i, -1] = body >= lower
        if upper < math.inf:
            model.rows[i, 1] = body <= upper
    return model


class Foreign(Backend):
    """Any solver of Pyomo's factory. Each program reaches it as a new Pyomo model."""

    def __init__(self, name: str, role: str, options: Mapping[str, Any]) -> None:
        super().__init__(name, role, options)
        self._dialect = next((words for key, words in _DIALECTS.items() if key in name), ("", {}))

    def available(self) -> bool:
        with muted("pyomo"):
            try:
                return bool(pyo.SolverFactory(self.name).available(exception_flag=False))
            except Exception:  # each interface fails in its own way when its solver is absent
                return False

    def solve(self, program: Program, request: Request) -> Answer:
        request.clock.check()
        model = pyomo_model(program)
        request.clock.check()
        integer = bool(program.integer.any())
        if not integer:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        try:
            results = self._run(model, integer, request)
        except Exception as error:
            request.clock.check()  # Ctrl-C reaches a solver's process too
            raise self.refusal(program.rows, program.columns, error) from error
        end = results.solver.termination_condition
        # GLPK ends with "other" when its presolver finds no optimum.
        if end in _NO_OPTIMUM or (end == _ENDS.other and "glpk" in self.name and not self._may_stop(request)):
            return Answer(Verdict.NO_OPTIMUM)
        values = self._load(model, results, program)
        if end != _ENDS.optimal or values is None:
            return Answer(Verdict.UNFINISHED, values if integer else None, detail=str(end))
        bound = float(program.cost @ values)
        if not integer:
            return Answer(Verdict.OPTIMAL, values, bound, _duals(model, program, values))
        return Answer(Verdict.OPTIMAL, values, min(bound, self._proved(results)))

    def _may_stop(self, request: Request) -> bool:
        return request.clock.remaining < 1 or self._dialect[0] in self.options

    def _run(self, model: Any, integer: bool, request: Request) -> Any:
        solver = pyo.SolverFactory(self.name)
        time_option, exact = self._dialect
        options: dict[str, Any] = dict(exact) if integer else {}
        keywords: dict[str, Any] = {}
        if math.isfinite(request.clock.remaining):
            seconds = max(1, math.ceil(request.clock.remaining))
            if time_option:
                options[time_option] = seconds
            else:
                keywords["timelimit"] = seconds
        for key, value in (options | self.options).items():
            solver.options[key] = value
        if hasattr(solver, "set_instance"):
            solver.set_instance(model)
        with muted("pyomo"):
            return solver.solve(model, load_solutions=False, **keywords)

    def _load(self, model: Any, results: Any, program: Program) -> Array | None:
        if not len(results.solution):
            return None
        with muted("pyomo"):
            try:
                model.solutions.load_from(results)
            except ValueError:
                return None
        # Writers leave out a variable that has no cost and no row.
        values = np.array([variable.value or 0.0 for variable in model.x.values()], float)
        return np.clip(values, program.lower, program.upper)

    def _proved(self, results: Any) -> float:
        """The bound behind "optimal", which may stand for a gap that the solver was content with."""
        if self._dialect[0] and not self.options:
            return math.inf  # its gap was set to zero
        bound = results.problem.lower_bound
        if bound is not None and math.isfinite(bound):
            return float(bound)
        if "glpk" in self.name:
            return math.inf  # GLPK says "feasible" when it stops at a gap
        raise SolverError(
            f"{self.role}={self.name!r} reports no bound, so its optimum cannot be proved. Choose another solver."
        )


def _duals(model: Any, program: Program, values: Array) -> Array | None:
    """The rows' duals, with the sign that comes closer to proving the optimum: solvers differ on it."""
    if len(model.rows) and not len(model.dual):
        return None
    duals = np.zeros(program.rows)
    for (i, _), row in model.rows.items():
        duals[i] += model.dual.get(row, 0.0)
    activity = program.matrix @ values

    def slackness(duals: Array) -> float:
        reduced = program.cost - program.matrix.T @ duals
        far = 1 / tolerances.FEASIBILITY
        columns = least_terms(
            reduced, np.maximum(program.lower - values, -far), np.minimum(program.upper - values, far)
        )
        lower, upper = (
            np.maximum(program.row_lower - activity, -far),
            np.minimum(program.row_upper - activity, far),
        )
        return float(np.abs(columns).sum() + np.abs(least_terms(duals, lower, upper)).sum())

    return min(duals, -duals, key=slackness)
