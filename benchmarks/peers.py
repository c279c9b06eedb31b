"""The solvers of the suite. Each takes a case and a time limit, sets itself up, and returns the call to be timed.

That call gives (objective, bound, whether optimality was proved). A solver that cannot take a case returns None.
Only benders and HiGHS are timed on the Pyomo model; the others get its arrays and our partition for free.
"""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pyscipopt
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from scipy import sparse

from pyomo_benders.backends import backend
from pyomo_benders.backends.base import Request, Verdict
from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.backends.highs import write_program
from pyomo_benders.problem.program import least_terms
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.search.settings import Observer, Settings
from pyomo_benders.search.solve import solve

_CPLEX_SIZE_LIMIT = 1000


@dataclass
class Case:
    """A minimization as arrays, and a function that builds its Pyomo model, or its SMPS files."""

    problem: TwoStage
    build: Callable | None = None
    files: list | None = None

    @property
    def gap(self):
        return 1e-4 if self.problem.master.integer.any() else 1e-6


def benders(case, limit):
    def on_arrays():
        outcome = solve(case.problem, Settings(), Clock(limit), Observer())
        return outcome.objective, outcome.bound, outcome.status is Status.OPTIMAL

    def on_model():
        results = pyo.SolverFactory("benders").solve(model, time_limit=limit)
        return results.problem.upper_bound, results.problem.lower_bound, pyo.check_optimal_termination(results)

    model = case.build and case.build()
    return on_model if case.build else on_arrays


def highs(case, limit):
    def on_model():
        results = SolverFactory("highs").solve(
            model, time_limit=limit, load_solutions=False, raise_exception_on_nonoptimal_result=False
        )
        optimal = results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
        return results.incumbent_objective, results.objective_bound, optimal

    def on_arrays():
        answer = backend("highs", "mip_solver", {}).solve(whole, Request(Clock(limit), rel_gap=case.gap))
        objective = None if answer.values is None else whole.cost @ answer.values + whole.offset
        return objective, answer.bound + whole.offset, answer.verdict is Verdict.OPTIMAL

    whole = None if case.build else case.problem.extensive_form()
    model = case.build and case.build()
    return on_model if case.build else on_arrays


def scip(case, limit):
    whole, model = case.problem.extensive_form(), _scip()
    with tempfile.TemporaryDirectory() as folder:
        write_program(whole, Path(folder) / "whole.mps")
        model.readProblem(f"{folder}/whole.mps")
    return _optimize(model, case, limit, whole.offset)


def scip_benders(case, limit):
    if case.files:
        model = _scip()
        model.setParam("reading/storeader/usebenders", True)
        with tempfile.TemporaryDirectory() as folder:
            for file in case.files:
                (Path(folder) / file.name).symlink_to(file.resolve())
            listing = Path(folder) / "model.smps"
            listing.write_text("".join(f"{file.name}\n" for file in case.files))
            model.readProblem(str(listing))
        return _optimize(model, case, limit, 0.0)
    master = case.problem.master
    model = _scip(master, [f"x{j}" for j in range(master.columns)])
    parts = {
        k: _scip(program, [f"y{j}" for j in range(program.columns - len(linked))] + [f"x{j}" for j in linked])
        for k, (program, linked) in enumerate(_subproblems(case.problem))
    }
    # As in PySCIPOpt's own example: these reductions reason from a master that lacks its cuts.
    model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
    model.setParams({"misc/allowstrongdualreds": False, "misc/allowweakdualreds": False, "benders/copybenders": False})
    model.initBendersDefault(parts)
    return _optimize(model, case, limit, master.offset)


def contrib_benders(case, limit):
    """The loop of the examples of pyomo.contrib.benders, with HiGHS."""
    if not find_spec("mpi4py") or case.problem.subproblems.has_integers:
        return None
    from pyomo.contrib.benders.benders_cuts import BendersCutGenerator

    master, parts = case.problem.master, list(_subproblems(case.problem))
    root = _pyomo(master)
    floors = [max(least_terms(part.cost, part.lower, part.upper).sum(), -1e9) for part, _ in parts]
    root.eta = pyo.Var(range(len(parts)), bounds=lambda _, k: (floors[k], None))
    root.cost.expr += sum(root.eta.values()) + master.offset

    def subproblem(program, linked):
        model, own = _pyomo(program), program.columns - len(linked)
        return model, pyo.ComponentMap((root.x[j], model.x[own + k]) for k, j in enumerate(linked.tolist()))

    root.benders = BendersCutGenerator()
    root.benders.set_input(root_vars=list(root.x.values()), tol=1e-6)
    for k, (program, linked) in enumerate(parts):
        arguments = {"program": program, "linked": linked}
        root.benders.add_subproblem(subproblem, arguments, root.eta[k], "highs", relax_subproblem_cons=True)

    def run():
        solver, clock = pyo.SolverFactory("highs"), Clock(limit)
        while clock.remaining:
            solver.solve(root)
            for variable in root.x.values():
                variable.set_value(variable.value or 0.0, skip_validation=True)
            if not root.benders.generate_cut():
                return pyo.value(root.cost), pyo.value(root.cost), True
        return None, pyo.value(root.cost), False

    return run


def cplex_benders(case, limit):
    whole = case.problem.extensive_form()
    if not find_spec("cplex") or max(whole.rows, whole.columns) > _CPLEX_SIZE_LIMIT:
        return None
    import cplex

    model = cplex.Cplex()
    for silence in (model.set_log_stream, model.set_results_stream, model.set_warning_stream):
        silence(None)
    with tempfile.TemporaryDirectory() as folder:
        write_program(whole, Path(folder) / "whole.mps")
        model.read(f"{folder}/whole.mps")
    model.parameters.benders.strategy.set(model.parameters.benders.strategy.values.full)
    model.parameters.timelimit.set(limit)

    def run():
        model.solve()
        solution = model.solution
        optimal = solution.get_status() in (solution.status.MIP_optimal, solution.status.optimal_tolerance)
        objective = solution.get_objective_value() + whole.offset if solution.is_primal_feasible() else None
        return objective, solution.MIP.get_best_objective() + whole.offset, optimal

    return run


PEERS = {
    "HiGHS": highs,
    "SCIP": scip,
    "SCIP's Benders": scip_benders,
    "contrib.benders": contrib_benders,
    "CPLEX's Benders": cplex_benders,
}


def _subproblems(problem):
    """Each subproblem, with copies of the master's columns that it uses as its last, and the numbers of those."""
    master = problem.master
    for k in range(len(problem.subproblems)):
        program, technology = problem.subproblems.arrays(k, k + 1)
        linked = np.unique(technology.indices)
        matrix = sparse.csr_array(technology[:, linked])
        yield program.with_columns(0.0 * linked, matrix, master.lower[linked], master.upper[linked]), linked


def _side(value):
    return float(value) if math.isfinite(value) else None


def _rows(program):
    matrix = program.matrix
    for i in range(program.rows):
        own = slice(matrix.indptr[i], matrix.indptr[i + 1])
        terms = zip(matrix.data[own].tolist(), matrix.indices[own].tolist(), strict=True)
        if own.stop > own.start:
            yield _side(program.row_lower[i]), terms, _side(program.row_upper[i])


def _scip(program=None, names=()):
    model = pyscipopt.Model()
    model.hideOutput()
    x = [
        model.addVar(
            name, "IC"[not program.integer[j]], _side(program.lower[j]), _side(program.upper[j]), program.cost[j]
        )
        for j, name in enumerate(names)
    ]
    for lower, terms, upper in _rows(program) if names else ():
        model.addCons(pyscipopt.ExprCons(pyscipopt.quicksum(a * x[j] for a, j in terms), lower, upper))
    return model


def _optimize(model, case, limit, offset):
    model.setParams({"limits/time": limit, "limits/gap": case.gap})

    def run():
        model.optimize()
        if model.getStatus() not in ("optimal", "gaplimit", "timelimit"):
            raise RuntimeError(f"SCIP ended with the status {model.getStatus()}.")
        objective = model.getPrimalbound() + offset if model.getNSols() else None
        return objective, model.getDualbound() + offset, model.getStatus() in ("optimal", "gaplimit")

    return run


def _pyomo(program):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(program.columns),
        domain=lambda _, j: pyo.Integers if program.integer[j] else pyo.Reals,
        bounds=lambda _, j: (_side(program.lower[j]), _side(program.upper[j])),
    )
    m.rows = pyo.ConstraintList()
    for lower, terms, upper in _rows(program):
        m.rows.add((lower, sum(a * m.x[j] for a, j in terms), upper))
    m.cost = pyo.Objective(expr=sum(a * m.x[j] for j, a in enumerate(program.cost.tolist())))
    return m
