"""SCIP: the single tree through a constraint handler, plain integer programs, and LPs in its LP solver."""

from __future__ import annotations

from collections.abc import Container, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_EVENTTYPE, SCIP_HEURTIMING, SCIP_PARAMSETTING, SCIP_RESULT
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, Request, Rows, Separator, Verdict, simplex_work
from pyomo_benders.backends.callbacks import Guard
from pyomo_benders.problem.program import Array, Program

FAILED = "a numerical failure"
# Besides its pivots, a node takes this much work, and that of setting up so many warm LPs.
_WORK_PER_NODE, _SOLVES_PER_NODE = 3e-3, 10
_TREE_SETTINGS = {
    # These reason from the rows that SCIP sees, and it does not see the cuts still to come.
    "misc/allowstrongdualreds": False,
    "misc/usesymmetry": 0,
    "constraints/components/maxprerounds": 0,
    "constraints/components/propfreq": -1,
    "presolving/maxrestarts": 0,
    "estimation/restarts/restartpolicy": "n",
    # The separator ends each node's rounds itself.
    "separating/maxstallrounds": -1,
    "separating/maxstallroundsroot": -1,
    # Its rounding cuts cost too much to be sought after each round of Benders cuts at a node.
    "separating/aggregation/maxrounds": 1,
}
# On sparse Benders cuts, SCIP's own cuts can close most of the gap. The root seeks them with these settings...
_THOROUGH_ROOT = {
    "separating/aggregation/maxroundsroot": 100,
    "separating/aggregation/maxtriesroot": -1,
    "separating/aggregation/maxaggrsroot": 6,
    "separating/aggregation/maxsepacutsroot": 500,
    "separating/gomory/maxroundsroot": 50,
}
# ...until its bound rises by less than this share of the gap in so many rounds.
_TAILING_GAIN, _TAILING_ROUNDS = 0.03, 4
# Presolving could see that a sum of integers is integral anyway, and no longer branch on it.
_KEEPING_SUMS = {"presolving/maxrounds": 0}
_LITTLE_STRONG_BRANCHING = {
    "branching/relpscost/maxreliable": 1,
    "branching/relpscost/initcand": 10,
    "branching/relpscost/inititer": 25,
    "branching/relpscost/maxlookahead": 4,
}


class Scip(Backend):
    """The default solver of the single tree."""

    single_tree = True

    def solve(self, program: Program, request: Request) -> Answer:
        if not program.integer.any() and not self.options:
            return _solve_lp(program)
        limits = {"limits/gap": request.rel_gap, "limits/absgap": request.abs_gap, "limits/nodes": request.nodes or -1}
        tree = Tree(self, program, request, limits)
        status = tree.run(request.clock.check, stoppable=True)
        if status == FAILED:
            return Answer(Verdict.UNFINISHED, detail=status)
        if status in ("infeasible", "unbounded", "inforunbd"):
            return Answer(Verdict.NO_OPTIMUM)
        points = [tree.values(solution) for solution in tree.model.getSols()[:5]]
        verdict = Verdict.OPTIMAL if status in ("optimal", "gaplimit") else Verdict.UNFINISHED
        if verdict is Verdict.OPTIMAL and not program.integer.any():
            return _solve_lp(program)  # SCIP's own duals miss the rows that it turns into bounds
        return Answer(verdict, points[0] if points else None, tree.bound(), None, points[1:], status)

    def branch_and_cut(self, program: Program, separator: Separator, request: Request) -> float:
        settings = _TREE_SETTINGS | (_LITTLE_STRONG_BRANCHING if request.little_strong_branching else {})
        tree = Tree(self, program, request, settings | (_KEEPING_SUMS if request.sums else {}), separator)
        status = tree.run(lambda: separator.report(tree.bound()), stoppable=False)
        return -np.inf if status == FAILED else tree.bound()


def sparse_rows(matrix: sparse.csr_array) -> Iterator[list[tuple[int, float]]]:
    """One row at a time: all at once would set the garbage collector walking through the user's model."""
    columns, entries = matrix.indices.tolist(), matrix.data.tolist()
    for start, stop in pairwise(matrix.indptr.tolist()):
        yield list(zip(columns[start:stop], entries[start:stop], strict=True))


def _solve_lp(program: Program) -> Answer:
    lp = pyscipopt.LP()

    def sides(values: Array) -> list[float]:
        return np.clip(values, -lp.infinity(), lp.infinity()).tolist()

    for cost, lower, upper in zip(program.cost.tolist(), sides(program.lower), sides(program.upper), strict=True):
        lp.addCol([], cost, lower, upper)
    for row in zip(sparse_rows(program.matrix), sides(program.row_lower), sides(program.row_upper), strict=True):
        lp.addRow(*row)
    lp.setRealParam(pyscipopt.SCIP_LPPARAM.FEASTOL, tolerances.TIGHTEST)
    try:
        objective = lp.solve()
    except Exception as error:  # PySCIPOpt has no class of its own for an LP error
        return Answer(Verdict.UNFINISHED, detail=str(error))
    if not lp.isOptimal():
        return Answer(Verdict.NO_OPTIMUM)
    return Answer(Verdict.OPTIMAL, np.array(lp.getPrimal()), objective, np.array(lp.getDual()))


class Tree:
    """A program in SCIP."""

    def __init__(
        self,
        backend: Backend,
        program: Program,
        request: Request,
        settings: dict[str, Any],
        separator: Separator | None = None,
    ) -> None:
        self.model = model = pyscipopt.Model()
        model.hideOutput()
        self.guard, self._clock = Guard(self._interrupt), request.clock
        self._entries, self._pivots = program.matrix.nnz / max(program.rows, 1), 0
        self.variables = [
            model.addVar(vtype="I" if integer else "C", lb=_side(lower), ub=_side(upper), obj=cost)
            for cost, lower, upper, integer in zip(
                program.cost.tolist(), program.lower, program.upper, program.integer, strict=True
            )
        ]
        for row, lower, upper in zip(sparse_rows(program.matrix), program.row_lower, program.row_upper, strict=True):
            if np.isfinite(lower) or np.isfinite(upper):
                body = pyscipopt.quicksum(value * self.variables[j] for j, value in row)
                model.addCons(pyscipopt.ExprCons(body, lhs=_side(lower), rhs=_side(upper)))
        self._sums = [(self._add_sum(program, members), members) for members in request.sums]
        if separator is not None:
            _attach(self, separator, backend.options)
        model.setParams({"misc/catchctrlc": False, "limits/time": min(request.clock.remaining, 1e20)} | settings)
        if request.tight:
            model.setParam("numerics/feastol", tolerances.TIGHTEST)
        for key, value in backend.options.items():
            try:
                model.setParam(key, value)
            except (LookupError, ValueError, TypeError) as error:
                raise backend.bad_option(key) from error
        if request.start is not None:
            model.addSol(self.solution(request.start))

    def _add_sum(self, program: Program, members: Array) -> Any:
        """An integer variable that equals the sum of these."""
        lower, upper = (_side(bounds[members].sum()) for bounds in (program.lower, program.upper))
        total = self.model.addVar(vtype="I", lb=lower, ub=upper)
        self.model.addCons(pyscipopt.quicksum(self.variables[j] for j in members.tolist()) == total)
        return total

    def _interrupt(self) -> None:
        with suppress(Exception):  # not allowed in every stage; the next callback asks again
            self.model.interruptSolve()

    def run(self, watch: Any, stoppable: bool) -> str:
        """Solve, calling `watch` often. If `stoppable`, an exception from it only ends the solve early."""
        events = SCIP_EVENTTYPE.PRESOLVEROUND | SCIP_EVENTTYPE.LPSOLVED | SCIP_EVENTTYPE.NODEFOCUSED

        def on_event(_: Any, event: Any) -> None:
            if event.getType() == SCIP_EVENTTYPE.LPSOLVED:
                self._count_work()
            self.guard.run(watch, None)

        self.model.attachEventHandlerCallback(on_event, [events])
        try:
            self.model.optimize()
            status = str(self.model.getStatus())
        except Exception:  # PySCIPOpt has no class of its own for SCIP's numerical failures
            status = FAILED
        if not stoppable:
            self.guard.reraise()
        return status

    def _count_work(self) -> None:
        """That of a node whose LP has just been solved."""
        model, before = self.model, self._pivots
        in_strong_branching = getattr(model, "getNStrongbranchLPIterations", int)()  # older versions do not tell
        self._pivots, rows = model.getNLPIterations() + in_strong_branching, model.getNLPRows()
        size = (rows, len(self.variables), int(rows * self._entries))
        self._clock.count(_WORK_PER_NODE + simplex_work(self._pivots - before, *size, solves=_SOLVES_PER_NODE))

    def bound(self) -> float:
        bound = self.model.getDualbound()
        return float(np.sign(bound) * np.inf if self.model.isInfinity(abs(bound)) else bound)

    def values(self, solution: Any = None) -> Array:
        """The values in a solution, by default the current node's."""
        value = self.model.getSolVal
        return np.array([value(solution, variable) for variable in self.variables])

    def solution(self, values: Array) -> Any:
        solution = self.model.createOrigSol()
        for variable, value in zip(self.variables, values.tolist(), strict=True):
            self.model.setSolVal(solution, variable, value)
        for total, members in self._sums:
            self.model.setSolVal(solution, total, float(values[members].sum()))
        return solution


def _side(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _attach(tree: Tree, separator: Separator, chosen: Container[str]) -> None:
    model = tree.model
    model.setHeuristics(SCIP_PARAMSETTING.FAST)
    model.setSeparating(SCIP_PARAMSETTING.FAST)
    handler = _Recourse(tree, separator, _RootEffort(model, chosen))
    last = -5_000_000  # after SCIP's own handlers: a subproblem costs more than any of them
    model.includeConshdlr(
        handler, "recourse", "Benders cuts", sepapriority=1, enfopriority=last, chckpriority=last, sepafreq=1
    )
    model.addPyCons(model.createCons(handler, "recourse", propagate=False))
    timing = SCIP_HEURTIMING.BEFORENODE | SCIP_HEURTIMING.DURINGLPLOOP | SCIP_HEURTIMING.AFTERLPNODE
    model.includeHeur(_HandBack(tree, separator), "evaluated", "evaluated points", "B", timingmask=timing)


class _RootEffort:
    """Makes SCIP's own separators thorough while the root's bound rises. Settings that the user has `chosen` stay."""

    def __init__(self, model: Any, chosen: Container[str]) -> None:
        self._model, self._bounds = model, list[float]()
        self._usual = {key: model.getParam(key) for key in _THOROUGH_ROOT if key not in chosen}
        model.setParams(_THOROUGH_ROOT)

    def note_round(self) -> None:
        model, bounds = self._model, self._bounds
        bounds.append(model.getDualbound())
        gap = min(model.getPrimalbound() - bounds[-1], abs(bounds[-1]))
        if len(bounds) > _TAILING_ROUNDS and bounds[-1] - bounds[-1 - _TAILING_ROUNDS] <= _TAILING_GAIN * gap:
            model.setParams(self._usual)


class _Recourse(pyscipopt.Conshdlr):
    """The constraint that θ is at least the recourse cost."""

    def __init__(self, tree: Tree, separator: Separator, root_effort: _RootEffort) -> None:
        self.tree, self.separator, self._root_effort = tree, separator, root_effort

    def _result(self, work: Any, otherwise: Any) -> dict[str, Any]:
        return {"result": self.tree.guard.run(work, otherwise)}

    def conslock(self, constraint: Any, locktype: Any, positive: int, negative: int) -> None:
        for variable in self.tree.variables:
            if constraint is not None and not constraint.isOriginal():
                variable = self.model.getTransformedVar(variable)
            self.model.addVarLocksType(variable, locktype, positive + negative, positive + negative)

    def conscheck(self, constraints: Any, solution: Any, *flags: Any) -> dict[str, Any]:
        def check() -> Any:
            accepted = self.separator.accepts(self.tree.values(solution))
            return SCIP_RESULT.FEASIBLE if accepted else SCIP_RESULT.INFEASIBLE

        return self._result(check, SCIP_RESULT.INFEASIBLE)

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        return self._result(self._enforce, SCIP_RESULT.CUTOFF)

    def consenfops(self, constraints: Any, useful: int, infeasible: bool, hopeless: bool) -> dict[str, Any]:
        if infeasible or hopeless:
            return {"result": SCIP_RESULT.INFEASIBLE if infeasible else SCIP_RESULT.DIDNOTRUN}
        return {"result": SCIP_RESULT.SOLVELP}

    def conssepalp(self, *_: Any) -> dict[str, Any]:
        return self._result(self._separate, SCIP_RESULT.DIDNOTRUN)

    def _enforce(self) -> Any:
        rows = self.separator.lazy(self.tree.values())
        if rows is None:
            return SCIP_RESULT.FEASIBLE
        # As constraints, not LP rows: they then hold in every node, and SCIP can derive covers from them.
        for row, lower in zip(sparse_rows(rows.matrix), rows.lower.tolist(), strict=True):
            body = pyscipopt.quicksum(value * self.tree.variables[j] for j, value in row)
            self.model.addCons(pyscipopt.ExprCons(body, lhs=lower), removable=True)
        return SCIP_RESULT.CONSADDED

    def _separate(self) -> Any:
        node = self.model.getCurrentNode().getNumber() - 1
        if not node:
            self._root_effort.note_round()
        rows = self.separator.fractional(self.tree.values(), node)
        return SCIP_RESULT.DIDNOTFIND if rows is None else self._add_cuts(rows)

    def _add_cuts(self, rows: Rows) -> Any:
        model, variables = self.model, self.tree.variables
        for entries, lower in zip(sparse_rows(rows.matrix), rows.lower.tolist(), strict=True):
            row = model.createEmptyRowUnspec("benders", lhs=lower, rhs=None, local=False, removable=True)
            model.cacheRowExtensions(row)
            for j, value in entries:
                model.addVarToRow(row, variables[j], value)
            model.flushRowExtensions(row)
            infeasible = model.addCut(row, forcecut=True)
            model.releaseRow(row)
            if infeasible:
                return SCIP_RESULT.CUTOFF
        return SCIP_RESULT.SEPARATED


class _HandBack(pyscipopt.Heur):
    """Gives SCIP the incumbents that evaluations find."""

    def __init__(self, tree: Tree, separator: Separator) -> None:
        self.tree, self.separator = tree, separator

    def heurexec(self, *_: Any) -> dict[str, Any]:
        def hand_back() -> Any:
            values = self.separator.news()
            stored = values is not None and self.model.trySol(self.tree.solution(values), printreason=False)
            return SCIP_RESULT.FOUNDSOL if stored else SCIP_RESULT.DIDNOTFIND

        return {"result": self.tree.guard.run(hand_back, SCIP_RESULT.DIDNOTRUN)}
