"""The solvers in Pyomo's classic SolverFactory."""

from __future__ import annotations

import math
import re
from collections import UserDict, defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

from pyomo.common.collections import Bunch, ComponentMap
from pyomo.common.enums import ObjectiveSense
from pyomo.common.gc_manager import PauseGC
from pyomo.core import SymbolMap
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.scripting.solve_config import default_config_block

from pyomo_benders.backends.clock import Status
from pyomo_benders.compatibility import CLASSIC_API, NoOptimalSolutionError
from pyomo_benders.internals import name_by_symbols, solution_entries
from pyomo_benders.modeling.blocks import DUAL_SUFFIXES, SUFFIXES, import_suffixes
from pyomo_benders.plugin.run import Solved, version
from pyomo_benders.plugin.slacks import slacks
from pyomo_benders.plugin.solver import BENDERS, Loader, Method
from pyomo_benders.reporting.summary import Summary, keep_summary
from pyomo_benders.search.domains import parse_options
from pyomo_benders.search.settings import Outcome

_ENDS = {
    Status.OPTIMAL: (TerminationCondition.optimal, SolverStatus.ok),
    Status.INFEASIBLE: (TerminationCondition.infeasible, SolverStatus.warning),
    Status.UNBOUNDED: (TerminationCondition.unbounded, SolverStatus.warning),
    Status.TIME_LIMIT: (TerminationCondition.maxTimeLimit, SolverStatus.aborted),
    Status.ITERATION_LIMIT: (TerminationCondition.maxIterations, SolverStatus.aborted),
    Status.INTERRUPTED: (TerminationCondition.userInterrupt, SolverStatus.aborted),
    Status.STALLED: (TerminationCondition.minStepLength, SolverStatus.warning),
}
# Pyomo's tools pass these to every solver. They concern the files and programs of solvers that have some.
_IRRELEVANT = (
    *("solver_io", "executable", "validate", "keepfiles", "solnfile", "warmstart_file", "report_timing"),
    *("use_signal_handling", "save_results", "suffixes"),
    # The options of Pyomo's LP, MPS and NL writers.
    *("io_options", "writer_config", "file_determinism", "labeler", "row_order", "column_order"),
    *("show_section_timing", "skip_trivial_constraints", "skip_objective_sense", "force_objective_constant"),
    *("output_fixed_variable_bounds", "include_all_variable_bounds", "export_nonlinear_variables"),
    *("export_defined_variables", "linear_presolve", "scale_model"),
    *("allow_quadratic_objective", "allow_quadratic_constraint"),
)


def _relevant(options: dict[str, Any]) -> dict[str, Any]:
    """Without the keywords that mean nothing here, and without the empty time limit that `pyomo solve` adds."""
    return {
        name: value
        for name, value in options.items()
        if name not in _IRRELEVANT and (name, value) != ("timelimit", None)
    }


def _asked_for(patterns: Iterable[str] | str | None) -> set[str]:
    """The suffixes that the keyword `suffixes` names. As with Pyomo's solvers, each is a regular expression."""
    asked: set[str] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns or ():
        try:
            asked.update(name for name in SUFFIXES if re.match(pattern, name))
        except (re.error, TypeError):
            raise ValueError(f"Option suffixes cannot hold {pattern!r}: it takes names, such as 'dual'.") from None
    return asked


class ClassicSolver:
    """A subclass sets METHOD."""

    METHOD: ClassVar[Method]
    CAPABILITIES: ClassVar[tuple[str, ...]] = ("linear", "integer")

    def __init__(self, **options: Any) -> None:
        self.name = self.type = self.METHOD.name
        self.config = self.METHOD.config().updated({"raise_exception_on_nonoptimal_result": False}, _relevant(options))
        self.options = Bunch()

    def solve(self, model: Any, logfile: str | Path | None = None, **options: Any) -> SolverResults:
        config = self.config.updated(_relevant(dict(self.options)), _relevant(options))
        suffixes = import_suffixes(model)
        asked = {own.local_name for own in suffixes} | _asked_for(options.get("suffixes"))
        asked |= set(SUFFIXES) if ".*" in asked else set()  # as `pyomo solve --solver-suffix=.*` names its Suffix
        solved = self.METHOD.solve(model, config, duals=not asked.isdisjoint(DUAL_SUFFIXES))
        if logfile is not None:
            Path(logfile).write_text(solved.log, encoding="utf-8")
        if config.raise_exception_on_nonoptimal_result and solved.outcome.status is not Status.OPTIMAL:
            raise NoOptimalSolutionError
        results = self.results(solved.outcome, solved.compiled.maximize, solved.seconds)
        _describe_model(model, solved, results)
        keep_summary(results, self.METHOD.summary(model, solved))
        if solved.outcome.values is not None:
            StaleFlagManager.mark_all_as_stale()
            if config.load_solutions:
                loader = Loader(model, solved)
                loader.load_vars()
                loader.fill(suffixes)
                _record_solution(model, solved, asked)
            else:
                _store_solution(model, solved, asked, results)
        return results

    @classmethod
    def results(cls, outcome: Outcome, maximize: bool, seconds: float) -> SolverResults:
        """The part of the results that needs no model."""
        results = SolverResults()
        name_by_symbols(results)
        problem, solver = results.problem, results.solver
        problem.sense = ObjectiveSense.maximize if maximize else ObjectiveSense.minimize
        objective = outcome.objective
        if objective is None:
            objective = -math.inf if maximize else math.inf
        problem.lower_bound, problem.upper_bound = (
            (objective, outcome.bound) if maximize else (outcome.bound, objective)
        )
        solver.name, solver.wallclock_time, solver.termination_message = cls.METHOD.name, seconds, outcome.status.value
        solver.termination_condition, solver.status = _ENDS[outcome.status]
        statistics = cls.METHOD.statistics(outcome)
        for name, value in statistics.items():
            setattr(solver, name, value)
        keep_summary(results, Summary.of(cls.METHOD.name, outcome, statistics, maximize, seconds))
        return results

    def set_options(self, options: Any) -> None:
        given = parse_options(options) if isinstance(options, str) else options
        self.options.update({name: value for name, value in given.items() if value is not None})

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def has_capability(self, capability: str) -> bool:
        return capability in self.CAPABILITIES

    def version(self) -> tuple[int, ...]:
        return version()

    @classmethod
    def api_version(cls) -> Any:
        return CLASSIC_API

    def default_variable_value(self) -> None:
        return None

    def config_block(self, init: bool = False) -> Any:
        return default_config_block(self, init)[0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None


class ClassicBenders(ClassicSolver):
    """Benders decomposition of an annotated linear or convex model, with or without integers."""

    METHOD = BENDERS
    CAPABILITIES = (*ClassicSolver.CAPABILITIES, "quadratic_objective", "quadratic_constraint", "sos1", "sos2")


def _describe_model(model: Any, solved: Solved, results: SolverResults) -> None:
    problem, program = results.problem, solved.compiled.program
    problem.name = model.name
    problem.number_of_objectives, problem.number_of_constraints = 1, program.rows
    problem.number_of_variables, problem.number_of_nonzeros = program.columns, program.matrix.nnz
    problem.number_of_integer_variables = int(program.integer.sum())
    problem.number_of_continuous_variables = int((~program.integer).sum())


def _graded(solution: Any, outcome: Outcome) -> Any:
    solution.status = SolutionStatus.optimal if outcome.status is Status.OPTIMAL else SolutionStatus.feasible
    solution.gap = abs((outcome.objective or 0.0) - outcome.bound)
    return solution


def _variable_entries(solved: Solved) -> list[tuple[Any, dict[str, float]]]:
    """Each variable with what a Solution holds of it."""
    reduced: Mapping[Any, float] = ComponentMap() if solved.outcome.duals is None else solved.reduced_costs()
    return [
        (own, {"Value": value} | ({"Rc": reduced[own]} if own in reduced else {})) for own, value in solved.values()
    ]


def _constraint_entries(solved: Solved, asked: set[str]) -> list[tuple[Any, dict[str, float]]]:
    """Each constraint with what a Solution holds of it, if anything."""
    entries: dict[Any, dict[str, float]] = defaultdict(dict)
    duals = {} if solved.outcome.duals is None else solved.duals()
    for key, values in (("Dual", duals), ("Slack", slacks(solved) if "slack" in asked else {})):
        for constraint, value in values.items():
            entries[constraint][key] = value
    return list(entries.items())


def _store_solution(model: Any, solved: Solved, asked: set[str], results: SolverResults) -> None:
    """Put the solution in the results, for `model.solutions.load_from(results)`."""
    outcome, symbols, solution = solved.outcome, SymbolMap(), _graded(Solution(), solved.outcome)

    def symbol(component: Any) -> str:
        return symbols.getSymbol(component, lambda component: component.name)

    solution.objective[symbol(solved.compiled.objective)] = {"Value": outcome.objective}
    for variable, entry in _variable_entries(solved):
        solution.variable[symbol(variable)] = entry
    for constraint, entry in _constraint_entries(solved, asked):
        solution.constraint[symbol(constraint)] = entry
    results.solution.insert(solution)
    name_by_symbols(results, symbols, solution)


class _Entries(UserDict[int, Any]):
    """The variables of a ModelSolution. Few users ever read them, so they are listed on first use."""

    def __init__(self, variables: list[Any], numbers: list[float]) -> None:
        self._variables, self._numbers = variables, numbers

    @cached_property
    def data(self) -> dict[int, Any]:  # type: ignore[override]
        return {id(own): (own, {"Value": value}) for own, value in zip(self._variables, self._numbers, strict=True)}


def _record_solution(model: Any, solved: Solved, asked: set[str]) -> None:
    """Note the loaded solution in `model.solutions`, from where `pyomo solve` and `store_to` take it."""
    if not hasattr(model, "solutions"):
        return
    outcome, solution, objective = solved.outcome, _graded(ModelSolution(), solved.outcome), solved.compiled.objective
    entries = solution_entries(solution)
    entries["objective"][id(objective)] = (objective, {"Value": outcome.objective})
    with PauseGC():
        if "rc" in asked or solved.compiled.idle_ties:
            entries["variable"] = {id(own): (own, entry) for own, entry in _variable_entries(solved)}
        else:
            entries["variable"] = _Entries(solved.compiled.variables, solved.numbers)
        entries["constraint"] = {id(own): (own, entry) for own, entry in _constraint_entries(solved, asked)}
    model.solutions.clear(clear_symbol_maps=False)
    model.solutions.solutions.append(solution)
