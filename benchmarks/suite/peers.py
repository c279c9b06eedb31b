"""The peers besides HiGHS. They get a linear model's arrays and our partition of them, and their set-up is not timed.

pyomo.contrib.benders needs `pip install mpi4py mpich`, and CPLEX needs the extra `cplex`.
"""

import math
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pyscipopt
from scipy import sparse

from benchmarks.suite.cases import Files, Model
from benchmarks.suite.solvers import Answer, Unsuited, extensive_form, through_pyomo
from pyomo_benders import read
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.highs import write_program
from pyomo_benders.formats.smps import read_smps
from pyomo_benders.plugin.compile import compile_model
from pyomo_benders.plugin.decomposition import split_model
from pyomo_benders.problem.program import least_terms

_CPLEX_SIZE_LIMIT = 1000


def two_stage(source):
    """The minimization as arrays, split as we split it."""
    if isinstance(source, Model) and source.nonlinear:
        raise Unsuited("")
    if _is_smps(source):
        return read_smps(source.paths, source.sample).problem
    model = source.whole() if isinstance(source, Model) else read(*source.paths)
    return split_model(model, compile_model(model)).problem


def _is_smps(source):
    return isinstance(source, Files) and source.is_smps


def _gap(instance, has_integers):
    """Our own default, since SCIP's is 0."""
    return instance.gap or (1e-4 if has_integers else 1e-6)


def scip(instance, limit):
    source = instance.source
    if isinstance(source, Model) and source.nonlinear:
        return through_pyomo("scip_direct", source.whole(), time_limit=limit, rel_gap=_gap(instance, True))
    whole, model = extensive_form(source) if _is_smps(source) else two_stage(source).extensive_form(), _scip()
    with tempfile.TemporaryDirectory() as folder:
        write_program(whole, Path(folder) / "whole.mps")
        model.readProblem(f"{folder}/whole.mps")
    return _optimize(model, _gap(instance, whole.integer.any()), limit, whole.offset)


def scip_benders(instance, limit):
    source, problem = instance.source, two_stage(instance.source)
    master, gap = problem.master, _gap(instance, problem.master.integer.any())
    if _is_smps(source) and source.sample is None:
        model = _scip()
        model.setParam("reading/storeader/usebenders", True)
        with tempfile.TemporaryDirectory() as folder:
            for file in source.paths:
                (Path(folder) / file.name).symlink_to(file.resolve())
            listing = Path(folder) / "model.smps"
            listing.write_text("".join(f"{file.name}\n" for file in source.paths))
            model.readProblem(str(listing))
        return _optimize(model, gap, limit, 0.0)
    model = _scip(master, [f"x{j}" for j in range(master.columns)])
    parts = {
        k: _scip(program, [f"y{j}" for j in range(program.columns - len(linked))] + [f"x{j}" for j in linked])
        for k, (program, linked) in enumerate(_subproblems(problem))
    }
    # As in PySCIPOpt's own example: these reductions reason from a master that lacks its cuts.
    model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
    model.setParams({"misc/allowstrongdualreds": False, "misc/allowweakdualreds": False, "benders/copybenders": False})
    model.initBendersDefault(parts)
    return _optimize(model, gap, limit, master.offset)


def contrib_benders(instance, limit):
    """The loop of the examples of pyomo.contrib.benders, with HiGHS."""
    if not find_spec("mpi4py") or (problem := two_stage(instance.source)).subproblems.has_integers:
        raise Unsuited("")
    from pyomo.contrib.benders.benders_cuts import BendersCutGenerator

    master, parts = problem.master, list(_subproblems(problem))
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
                return Answer("optimal", pyo.value(root.cost), pyo.value(root.cost))
        return Answer("stopped", None, pyo.value(root.cost))

    return run


def cplex_benders(instance, limit):
    whole = two_stage(instance.source).extensive_form()
    if not find_spec("cplex") or max(whole.rows, whole.columns) > _CPLEX_SIZE_LIMIT:
        raise Unsuited("")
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
        return Answer("optimal" if optimal else "stopped", objective, solution.MIP.get_best_objective() + whole.offset)

    return run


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


def _optimize(model, gap, limit, offset):
    model.setParams({"limits/time": limit, "limits/gap": gap})

    def run():
        model.optimize()
        ending = {"gaplimit": "optimal", "timelimit": "stopped"}.get(model.getStatus(), model.getStatus())
        objective = model.getPrimalbound() + offset if model.getNSols() else None
        return Answer(ending, objective, model.getDualbound() + offset)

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
