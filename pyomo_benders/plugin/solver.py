"""The solvers in pyomo.contrib.solver's factory, by that interface's conventions."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from pyomo.common.collections import ComponentMap
from pyomo.core.staleflag import StaleFlagManager

from pyomo_benders.backends.clock import Status
from pyomo_benders.compatibility import (
    CONFIG_FIELD,
    Availability,
    NoDualsError,
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
    NoReducedCostsError,
    NoSolutionError,
    Results,
    SolutionLoader,
    SolutionStatus,
    SolverBase,
    TerminationCondition,
)
from pyomo_benders.internals import set_values
from pyomo_benders.modeling.blocks import SUFFIXES, import_suffixes
from pyomo_benders.plugin.options import BendersConfig
from pyomo_benders.plugin.run import Solved, solve_model, statistics, version
from pyomo_benders.plugin.slacks import slacks
from pyomo_benders.reporting.sketch import Sketch, sketch_stages
from pyomo_benders.reporting.summary import Summary, Values, keep_summary

_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.STALLED: TerminationCondition.minStepLength,
}


@dataclass(frozen=True)
class Method:
    """What sets one solver apart from another, in both of Pyomo's interfaces.

    `solve` is called as `solve_model` is, and `statistics` as its namesake. `sketch` pictures the matrix.
    """

    name: str
    config: type[BendersConfig]
    solve: Callable[..., Solved]
    statistics: Callable[[Any], dict[str, Any]]
    sketch: Callable[[Solved], Sketch | None] = lambda solved: sketch_stages(solved.split.problem)

    def summary(self, model: Any, solved: Solved) -> Summary:
        outcome, compiled, columns = solved.outcome, solved.compiled, solved.split.columns
        if outcome.values is not None:  # columns that were made for nonlinear terms or SOS are not listed
            outcome = replace(outcome, values=outcome.values * (columns < len(compiled.own_variables)))
        listed = solved.split.problem.master.columns if outcome.subproblems else len(columns)
        values = Values.of(outcome, listed, lambda j: compiled.variables[columns[j]].name)
        more = {"model": model_name(model), "log": solved.log, "sketch": self.sketch(solved), "values": values}
        return Summary.of(self.name, outcome, self.statistics(outcome), compiled.maximize, solved.seconds, **more)


BENDERS = Method("benders", BendersConfig, solve_model, statistics)


def model_name(model: Any) -> str:
    """Empty if the user gave none. Pyomo's `name` would put quotes around some."""
    return "" if model.local_name == "unknown" else str(model.local_name)


class Loader(SolutionLoader):
    def __init__(self, model: Any, solved: Solved) -> None:
        self._pyomo_model, self._solved = model, solved

    def get_number_of_solutions(self) -> int:
        return int(self._solved.outcome.values is not None)

    def _values(self) -> tuple[list[Any], list[float]]:
        if not self.get_number_of_solutions():
            raise NoSolutionError
        return self._solved.listed()

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        if vars_to_load is None:
            set_values(*self._values())
        else:
            chosen = self.get_vars(vars_to_load)
            set_values(list(chosen.keys()), list(chosen.values()))
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        return _chosen(ComponentMap(zip(*self._values(), strict=True)), vars_to_load)

    def get_primals(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        """The name of `get_vars` before Pyomo 6.10.1."""
        return self.get_vars(vars_to_load)

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if self._solved.outcome.duals is None:
            raise NoDualsError
        duals = self._solved.duals()
        return duals if cons_to_load is None else {constraint: duals[constraint] for constraint in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if self._solved.outcome.duals is None:
            raise NoReducedCostsError
        return _chosen(self._solved.reduced_costs(), vars_to_load)

    def load_import_suffixes(self) -> None:
        self.fill(import_suffixes(self._pyomo_model))

    def fill(self, suffixes: list[Any]) -> None:
        """The outermost `dual`, `rc` and `slack` get values, if there are any. Those of an earlier solve go."""
        outcome, getters = self._solved.outcome, dict[str, Callable[[], Any]]()
        if outcome.duals is not None:
            getters |= {"dual": self.get_duals, "rc": self.get_reduced_costs}
        if outcome.values is not None:
            getters["slack"] = lambda: slacks(self._solved)
        for suffix in suffixes:
            if outcome.duals is not None or suffix.local_name in SUFFIXES:
                suffix.clear()
            if suffix.local_name in getters:
                suffix.update(getters.pop(suffix.local_name)())


def _chosen(values: ComponentMap, variables: Sequence[Any] | None) -> ComponentMap:
    if variables is None:
        return values
    return ComponentMap((variable, values[variable]) for variable in variables if variable in values)


class Solver(SolverBase):
    """A subclass sets METHOD, and CONFIG to that method's default options."""

    METHOD: ClassVar[Method]

    def __init__(self, **options: Any) -> None:
        self.name = options.pop("name", self.METHOD.name)
        self.config = self.CONFIG.updated(options)

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return version()

    def solve(self, model: Any, **options: Any) -> Results:
        started = datetime.datetime.now(datetime.UTC)
        config = self.config.updated(options)
        solved = self.METHOD.solve(model, config, duals=True, needs_objective=False)
        outcome = solved.outcome
        StaleFlagManager.mark_all_as_stale()

        results = Results()
        results.solution_loader = Loader(model, solved)
        keep_summary(results.solution_loader, self.METHOD.summary(model, solved))
        results.termination_condition = _CONDITIONS[outcome.status]
        if outcome.values is not None:
            optimal = outcome.status is Status.OPTIMAL
            results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
        if solved.compiled.objective is not None:
            results.incumbent_objective, results.objective_bound = outcome.objective, outcome.bound
        results.solver_name, results.solver_version = self.name, self.version()
        results[CONFIG_FIELD], results.solver_log = config, solved.log
        results.timing_info.start_timestamp, results.timing_info.wall_time = started, solved.seconds
        for name, value in self.METHOD.statistics(outcome).items():
            results.extra_info[name] = value

        if config.raise_exception_on_nonoptimal_result and outcome.status is not Status.OPTIMAL:
            raise NoOptimalSolutionError
        if config.load_solutions:
            if outcome.values is None:
                raise NoFeasibleSolutionError
            results.solution_loader.load_solution()
        return results


class Benders(Solver):
    """Benders decomposition of an annotated linear or convex model, with or without integers."""

    METHOD, CONFIG = BENDERS, BendersConfig()
