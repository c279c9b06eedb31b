"""Gurobi: the single tree through lazy constraints and user cuts, plain integer programs, and LPs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, Request, Rows, Separator, Verdict
from pyomo_benders.backends.callbacks import Guard
from pyomo_benders.errors import SolverError
from pyomo_benders.problem.program import Program

_NO_OPTIMUM = (GRB.INFEASIBLE, GRB.INF_OR_UNBD, GRB.UNBOUNDED)


class Gurobi(Backend):
    """Gurobi through its Python interface, with the single tree."""

    single_tree = True

    def __init__(self, name: str, role: str, options: Mapping[str, Any]) -> None:
        super().__init__(name, role, options)
        try:
            self._environment = gurobipy.Env(params={"OutputFlag": 0})
        except gurobipy.GurobiError as error:
            raise SolverError(
                f"{role}={name!r} cannot start: {error}. Check its licence, or leave {role} at 'auto'."
            ) from error

    def solve(self, program: Program, request: Request) -> Answer:
        def watch(model: Any, where: int) -> None:
            if request.clock.interrupted:
                model.terminate()

        integer = program.integer.any()
        with gurobipy.Model(env=self._environment) as model:
            x, origin = self._build(model, program, request)
            self._optimize(model, program, watch)
            _note_interrupt(model, request)
            if model.Status in _NO_OPTIMUM:
                return Answer(Verdict.NO_OPTIMUM)
            verdict = Verdict.OPTIMAL if model.Status == GRB.OPTIMAL else Verdict.UNFINISHED
            if not model.SolCount or (verdict is Verdict.UNFINISHED and not integer):
                return Answer(verdict, detail=f"Gurobi status {model.Status}")
            if integer:
                return Answer(verdict, np.array(x.X), _bound(model.ObjBound), detail=f"Gurobi status {model.Status}")
            duals = np.bincount(origin, model.getAttr("Pi"), program.rows).astype(float)
            return Answer(verdict, np.array(x.X), model.ObjVal, duals)

    def branch_and_cut(self, program: Program, separator: Separator, request: Request) -> float:
        with gurobipy.Model(env=self._environment) as model:
            model.Params.LazyConstraints = model.Params.PreCrush = 1
            variables = self._build(model, program, request)[0].tolist()
            guard = Guard(model.terminate)
            self._optimize(
                model,
                program,
                lambda _, where: guard.run(lambda: _serve(model, where, variables, separator), None),
            )
            guard.reraise()
            _note_interrupt(model, request)
            if model.Status == GRB.INFEASIBLE:
                return np.inf
            return _bound(model.ObjBound) if model.SolCount else -np.inf

    def _build(self, model: Any, program: Program, request: Request) -> tuple[Any, Any]:
        """The variables, and the program's row behind each of Gurobi's: a ranged row becomes two."""
        types = np.where(program.integer, GRB.INTEGER, GRB.CONTINUOUS)
        x = model.addMVar(program.columns, program.lower, program.upper, program.cost, types)
        equal = program.row_lower == program.row_upper
        origins = []
        for sense, sides, chosen in (
            ("=", program.row_lower, equal),
            (">", program.row_lower, ~equal),
            ("<", program.row_upper, ~equal),
        ):
            origins.append(np.flatnonzero(chosen & np.isfinite(sides)))
            if len(origins[-1]):
                model.addMConstr(program.matrix[origins[-1]], x, sense, sides[origins[-1]])
        if request.start is not None:
            x.Start = request.start
        settings = {
            "TimeLimit": request.clock.remaining,
            "MIPGap": request.rel_gap,
            "MIPGapAbs": request.abs_gap,
        }
        if request.tight:
            settings |= dict.fromkeys(("FeasibilityTol", "OptimalityTol", "IntFeasTol"), tolerances.TIGHTEST)
        for key, value in settings.items():
            model.setParam(key, value)
        for key, value in self.options.items():
            try:
                model.setParam(key, value)
            except (gurobipy.GurobiError, ValueError, TypeError) as error:
                raise self.bad_option(key) from error
        return x, np.concatenate(origins)

    def _optimize(self, model: Any, program: Program, callback: Callable[[Any, int], None]) -> None:
        try:
            model.optimize(callback)
        except gurobipy.GurobiError as error:
            raise self.refusal(program.rows, program.columns, error) from error


def _note_interrupt(model: Any, request: Request) -> None:
    """Gurobi catches Ctrl-C itself while it runs."""
    if model.Status == GRB.INTERRUPTED:
        request.clock.interrupted = True


def _bound(value: float) -> float:
    return value if abs(value) < GRB.INFINITY else -np.inf


def _serve(model: Any, where: int, variables: list[Any], separator: Separator) -> None:
    def add(rows: Rows | None, adder: Callable[[Any], None]) -> None:
        if rows is not None:
            matrix = rows.matrix
            for (start, stop), lower in zip(pairwise(matrix.indptr), rows.lower.tolist(), strict=True):
                used = [variables[j] for j in matrix.indices[start:stop]]
                adder(gurobipy.LinExpr(matrix.data[start:stop].tolist(), used) >= lower)

    if where == GRB.Callback.MIP:
        separator.report(_bound(model.cbGet(GRB.Callback.MIP_OBJBND)))
    elif where == GRB.Callback.MIPSOL:
        add(separator.lazy(np.array(model.cbGetSolution(variables))), model.cbLazy)
    elif where == GRB.Callback.MIPNODE and model.cbGet(GRB.Callback.MIPNODE_STATUS) == GRB.OPTIMAL:
        separator.report(_bound(model.cbGet(GRB.Callback.MIPNODE_OBJBND)))
        node = int(model.cbGet(GRB.Callback.MIPNODE_NODCNT))
        add(separator.fractional(np.array(model.cbGetNodeRel(variables)), node), model.cbCut)
        values = separator.news()
        if values is not None:
            model.cbSetSolution(variables, values.tolist())
