"""One solve, from a Pyomo model or from arrays, with its log."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.errors import counted
from pyomo_benders.modeling.blocks import DUAL_SUFFIXES, import_suffixes
from pyomo_benders.modeling.marks import Marks
from pyomo_benders.plugin.compile import Compiled, compile_model, without_rows
from pyomo_benders.plugin.convex.fallback import retried
from pyomo_benders.plugin.convex.review import reviewed
from pyomo_benders.plugin.decomposition import describe_linear, describe_split, split_model
from pyomo_benders.plugin.external import Caller
from pyomo_benders.plugin.joined import copied_values
from pyomo_benders.plugin.memory import Memory
from pyomo_benders.plugin.nested import nested_tree, new_log, solve_compiled
from pyomo_benders.plugin.options import BendersConfig
from pyomo_benders.plugin.rewritten import Confirmation, completed, resumable
from pyomo_benders.plugin.version import VERSION
from pyomo_benders.problem.convex_partition import ConvexPartition
from pyomo_benders.problem.partition import Partition, unsplit
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.reporting.log import Log, describe_partition
from pyomo_benders.search.convex import for_convex
from pyomo_benders.search.idle_options import warn_of_idle_options
from pyomo_benders.search.settings import Outcome, Settings
from pyomo_benders.search.solve import solve


def solve_arrays(problem: TwoStage, config: BendersConfig, clock: Clock, **extra: Any) -> tuple[Outcome, str]:
    """The outcome and the log. `extra` are the fields of Settings that are not options, such as `maximize`."""
    return _logged(problem, describe_partition(problem), config, config.settings(**extra), clock)


def solve_partition(
    split: Partition, config: BendersConfig, clock: Clock, **extra: Any
) -> tuple[Partition, Outcome, str]:
    """As `solve_arrays`, for a program that may have been rewritten. The outcome is for the partition returned."""
    split = resumable(split, config.checkpoint)
    description = describe_linear(split)
    confirmation = Confirmation(split, config.settings(**extra), clock)
    outcome, log = _logged(split.problem, description, config, confirmation.settings, clock, confirmation)
    return confirmation.split, outcome, log


def _logged(
    problem: TwoStage,
    description: str,
    config: BendersConfig,
    settings: Settings,
    clock: Clock,
    review: Callable[[Outcome, Log], Outcome] = lambda outcome, _: outcome,
) -> tuple[Outcome, str]:
    log = new_log(config, settings.maximize)
    log.note(description)
    with clock.catching_interrupts(), log.never_silent(clock):
        outcome = review(solve(problem, settings, clock, log), log)
    log.finish(outcome, clock)
    return outcome, log.text


@dataclass(frozen=True)
class Solved:
    """An outcome, with the way back to the model's components."""

    compiled: Compiled
    split: Partition
    outcome: Outcome
    log: str
    seconds: float

    def values(self) -> Iterator[tuple[Any, float]]:
        return zip(*self.listed(), strict=True)

    def listed(self) -> tuple[list[Any], list[float]]:
        """The model's variables, and their values."""
        variables = self.compiled.own_variables
        numbers = self.numbers[: len(variables)]
        copies = list(copied_values(self.compiled.idle_ties, variables, numbers))
        return variables + [copy for copy, _ in copies], numbers + [number for _, number in copies]

    @cached_property
    def numbers(self) -> list[float]:
        assert self.outcome.values is not None
        return self.split.values(self.outcome.values)[: len(self.compiled.variables)].tolist()

    @cached_property
    def _duals(self) -> Array:
        assert self.outcome.duals is not None
        sign = -1.0 if self.compiled.maximize else 1.0
        return sign * self.split.duals(sign * self.outcome.duals) + 0.0

    def duals(self) -> dict[Any, float]:
        duals = dict(zip(self.compiled.constraints, self._duals.tolist(), strict=True))
        return duals | dict.fromkeys([*self.compiled.repeats, *self.compiled.idle_ties], 0.0)

    def reduced_costs(self) -> ComponentMap:
        program = self.compiled.program
        reduced = (-program.cost if self.compiled.maximize else program.cost) - program.matrix.T @ self._duals
        return ComponentMap(zip(self.compiled.variables, reduced.tolist(), strict=True))


def solve_model(
    model: Any, config: BendersConfig, duals: bool, needs_objective: bool = True, memory: Memory | None = None
) -> Solved:
    clock = Clock(config.time_limit)
    with clock.catching_interrupts():
        try:
            with clock.charge("compile"):
                compiled = compile_model(
                    model,
                    needs_objective,
                    convex=True,
                    assume_convex=config.assume_convex,
                    clock=clock,
                    reformulate=True,
                    external=True,
                    reader=None if memory is None else memory.reader,
                )
                marks = Marks(model)
                if memory is None and (tree := nested_tree(model, marks, compiled, config)):
                    nested = solve_compiled(tree, compiled.maximize, config, clock, duals)
                    return Solved(compiled, unsplit(compiled.program), *nested, clock.elapsed)
                split = resumable(split_model(model, compiled, config.linking, marks), config.checkpoint)
        except Stop as stop:
            return stopped_compiling(model, stop.status, config, clock)
        start, master = None, _in_master(split, compiled.variables)
        if config.warmstart:
            start = np.nan_to_num([variable.value or 0.0 for variable in master], posinf=0.0, neginf=0.0)
            start = completed(split, np.append(start, np.zeros(split.problem.master.columns - len(master))), clock)
        callers = [Caller(own, split.problem.master, master) for own in compiled.externals]
        settings = config.settings(maximize=compiled.maximize, duals=duals, start=start, externals=callers)
        if memory is not None:
            settings = memory.applied(settings, split.problem, master)
        warn_of_idle_options(split.problem, settings)
        if isinstance(split, ConvexPartition):
            _warn_of_suffixes(model)
            settings = for_convex(settings, split)
        confirmation = Confirmation(split, settings, clock)
        review = confirmation if compiled.convex is None else partial(_finished, compiled, split, settings, clock)
        description = describe_split(compiled, split)
        if callers:
            description += f"\n{counted(len(callers), 'external subproblem')}"
        outcome, log = _logged(split.problem, description, config, settings, clock, review)
        split, outcome = confirmation.split, replace(outcome, subproblems=outcome.subproblems + len(callers))
        if memory is not None:
            memory.keep(outcome, split.problem, _in_master(split, compiled.variables))
    return Solved(compiled, split, outcome, log, clock.elapsed)


def _in_master(split: Partition, variables: list[Any]) -> list[Any]:
    """The allocations of untied rows come last in the master, and are no variables of the model."""
    return [variables[j] for j in split.columns[: split.problem.master.columns] if j < len(variables)]


def stopped_compiling(model: Any, status: Status, config: BendersConfig, clock: Clock) -> Solved:
    """A solve that the time limit or Ctrl-C ended before the model was read: no point and no bound."""
    compiled = without_rows(model)
    message = f"{status.value.capitalize()}. The model was still being compiled."
    outcome = Outcome(status, None, math.inf if compiled.maximize else -math.inf, message=message)
    log = new_log(config, compiled.maximize)
    log.finish(outcome, clock)
    return Solved(compiled, unsplit(compiled.program), outcome, log.text, clock.elapsed)


def _warn_of_suffixes(model: Any) -> None:
    for own in import_suffixes(model):
        if own.local_name in DUAL_SUFFIXES:
            logging.getLogger("pyomo_benders").warning(
                "The suffix %s is left empty: duals are given only for linear programs.", own.name
            )


def _finished(
    compiled: Compiled, split: Partition, settings: Settings, clock: Clock, outcome: Outcome, log: Log
) -> Outcome:
    if compiled.convex is None or not isinstance(split, ConvexPartition):
        return outcome
    convex, variables = compiled.convex, compiled.variables

    def checked(outcome: Outcome) -> Outcome:
        if outcome.values is None:
            return outcome
        values = split.values(outcome.values)[: len(variables)]
        return reviewed(outcome, convex, compiled.program, variables, values, compiled.maximize, log)

    first = checked(replace(outcome, subproblems=split.proper))
    second = retried(first, convex, split, settings, clock, log)
    return first if second is first else checked(second)


def statistics(outcome: Outcome) -> dict[str, Any]:
    """What both kinds of results tell beyond Pyomo's usual."""
    names = ("subproblems", "iterations", "optimality_cuts", "feasibility_cuts", "history", "message", "solved_whole")
    return {name: getattr(outcome, name) for name in names}


def version() -> tuple[int, ...]:
    return tuple(int(part) for part in VERSION.split(".") if part.isdigit())
