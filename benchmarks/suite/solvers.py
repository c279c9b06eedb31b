"""Our solver and HiGHS, as the suite calls them.

A solver is a function of an instance and a time limit. It does what is not timed, such as building the model, and
returns the call to be timed, which gives an `Answer`. It raises `Unsuited` if it cannot take the instance.
"""

import contextlib
import io
import json
from dataclasses import dataclass

import highspy
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

from benchmarks.suite.cases import Model
from pyomo_benders import ModelError
from pyomo_benders.cli import main as command
from pyomo_benders.formats.smps import read_smps


class Unsuited(Exception):
    """The solver cannot take this instance. The message is the table's cell."""


@dataclass(frozen=True)
class Answer:
    """The best cost and the proved bound, if they are known. Those of a maximization are negated.

    `ending` is "optimal", "stopped" at the time limit, or else the solver's own word for how it failed.
    `solved_whole` is true after our fallback, and also if we found nothing to decompose.
    """

    ending: str
    objective: float | None
    bound: float | None
    solved_whole: bool = False


def benders(instance, limit):
    if not isinstance(instance.source, Model):
        return _by_command(instance, limit)
    model, solver = instance.source.build(), pyo.SolverFactory("benders")
    maximize = _sign(model) < 0

    def run():
        results = solver.solve(model, time_limit=limit, rel_gap=instance.gap)
        lower, upper = float(results.problem.lower_bound), float(results.problem.upper_bound)
        objective, bound = (-lower, -upper) if maximize else (upper, lower)
        ending = results.solver.termination_condition.name
        whole = bool(results.solver.solved_whole) or (ending == "optimal" and not results.solver.subproblems)
        return Answer({"maxTimeLimit": "stopped"}.get(ending, ending), objective, bound, whole)

    return run


def _by_command(instance, limit):
    words = ["solve", *map(str, instance.source.paths), "--time-limit", str(limit), "--json", "--quiet"]
    for flag, value in (("--sample", instance.source.sample), ("--rel-gap", instance.gap)):
        words += [] if value is None else [flag, str(value)]

    def run():
        with contextlib.redirect_stdout(io.StringIO()) as output:
            command(words)
        if not output.getvalue():
            return Answer("the command gave an error", None, None)
        result = json.loads(output.getvalue())
        ending = {"time_limit": "stopped"}.get(result["status"], result["status"])
        whole = result["solved_whole"] or (ending == "optimal" and not result["subproblems"])
        return Answer(ending, result["objective"], result["bound"], whole)

    return run


def highs(instance, limit, interior_point=False):
    def options(has_integers):
        chosen = {} if instance.gap is None else {"mip_rel_gap": instance.gap}
        if not interior_point:
            return chosen
        return chosen | ({"mip_lp_solver": "ipm"} if has_integers else {"solver": "ipm", "run_crossover": "choose"})

    if not isinstance(instance.source, Model):
        return _highs_on_files(instance.source, limit, options)
    if instance.source.nonlinear:
        raise Unsuited("")
    model = instance.source.whole()
    has_integers = any(variable.is_integer() for variable in model.component_data_objects(pyo.Var))
    return through_pyomo("highs", model, time_limit=limit, solver_options=options(has_integers))


def through_pyomo(name, model, **options):
    solver, sign = SolverFactory(name), _sign(model)
    endings = {
        TerminationCondition.convergenceCriteriaSatisfied: "optimal",
        TerminationCondition.maxTimeLimit: "stopped",
    }

    def run():
        results = solver.solve(model, load_solutions=False, raise_exception_on_nonoptimal_result=False, **options)
        figures = (None if x is None else sign * x for x in (results.incumbent_objective, results.objective_bound))
        return Answer(endings.get(results.termination_condition, results.termination_condition.name), *figures)

    return run


def _sign(model):
    return int(next(model.component_data_objects(pyo.Objective, active=True)).sense)


def _highs_on_files(files, limit, options):
    """HiGHS reads an MPS or LP file in its own time. It cannot read SMPS, so it gets the extensive form for free."""
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    if files.is_smps:
        solver.passModel(_as_lp(extensive_form(files)))
    endings = {highspy.HighsModelStatus.kOptimal: "optimal", highspy.HighsModelStatus.kTimeLimit: "stopped"}

    def run():
        if not files.is_smps:
            solver.readModel(str(files.paths[0]))
        has_integers = highspy.HighsVarType.kInteger in solver.getLp().integrality_
        for name, value in ({"time_limit": float(limit)} | options(has_integers)).items():
            if solver.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise ValueError(f"HiGHS does not take {name}={value}")
        solver.run()
        status, info = solver.getModelStatus(), solver.getInfo()
        ending = endings.get(status, status.name)
        found = ending == "optimal" or info.primal_solution_status == highspy.kSolutionStatusFeasible
        objective = info.objective_function_value if found else None
        if has_integers:
            return Answer(ending, objective, info.mip_dual_bound)
        return Answer(ending, objective, objective if ending == "optimal" else None)

    return run


def extensive_form(files):
    try:
        return read_smps(files.paths, files.sample).extensive_form().program
    except ModelError as error:
        if "over the limit" not in str(error):
            raise
        raise Unsuited("too large") from None


def _as_lp(program):
    lp, matrix = highspy.HighsLp(), program.matrix.tocsc()
    lp.num_col_, lp.num_row_, lp.offset_ = program.columns, program.rows, program.offset
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = program.cost, program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    if program.integer.any():
        lp.integrality_ = [highspy.HighsVarType(int(whole)) for whole in program.integer]
    return lp
