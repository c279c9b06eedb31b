"""One call, from the user's model to the outcome."""

from __future__ import annotations

import math
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Objective

from pyomo_benders import tolerances
from pyomo_benders.backends.blas import single_threaded_blas
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.errors import counted
from pyomo_benders.methods.options import start_values
from pyomo_benders.methods.robust.affine import AffineReader
from pyomo_benders.methods.robust.distances import Flips
from pyomo_benders.methods.robust.finite import FiniteSearch
from pyomo_benders.methods.robust.generation import Generation, Search, Study
from pyomo_benders.methods.robust.lifting import LiftAndProject
from pyomo_benders.methods.robust.options import Choices, RobustConfig
from pyomo_benders.methods.robust.penalty import Penalty, check_choices
from pyomo_benders.methods.robust.solvers import Solvers
from pyomo_benders.methods.robust.stages import Recourse, Rule, Stages
from pyomo_benders.methods.robust.supports import Grid, ZeroOne, empirical, plain, point_of
from pyomo_benders.methods.robust.visit import Scenarios, Visit
from pyomo_benders.methods.robust.zero_one import ZeroOneSearch, zero_one_ball
from pyomo_benders.plugin.run import VERSION, Solved, statistics
from pyomo_benders.problem.partition import unsplit
from pyomo_benders.problem.program import cost_unit
from pyomo_benders.reporting.log import Log
from pyomo_benders.search.progress import Progress
from pyomo_benders.search.settings import Outcome

# Integer recourse is solved to this share of the relative gap.
_RECOURSE_GAP = 0.01


@dataclass(frozen=True)
class Question:
    recourse: Rule
    samples: Any
    support: Grid | ZeroOne
    radius: float
    distance: Any


@dataclass(frozen=True)
class RobustOutcome(Outcome):
    """`approximate` says that lift-and-project ran to its end."""

    approximate: bool = False
    worst_case: list[tuple[Any, float]] = field(default_factory=list)
    scenarios_built: int = 0
    recourse_solves: int = 0
    penalty: float | None = None

    def statistics(self) -> dict[str, Any]:
        own = ("worst_case", "scenarios_built", "recourse_solves", "penalty")
        return statistics(self) | {name: getattr(self, name) for name in own}


def solve_model(question: Question, model: Any, config: RobustConfig, duals: bool) -> Solved:
    clock = Clock(config.time_limit)
    with clock.catching_interrupts(), single_threaded_blas():
        with clock.charge("compile"):
            stages = Stages(model, question.recourse)
        compiled, program = stages.compiled, stages.first.program
        settings = config.settings(maximize=compiled.maximize)
        if config.warmstart:
            values = start_values(compiled.variables)
            if compiled.convex is None and program.admits(start := program.snap(values)):
                settings = replace(settings, start=start)
        log = Log(config.tee or [], compiled.maximize)
        with closing(Solvers(settings, clock)) as solvers:
            outcome = _Run(question, stages, settings, solvers, log).outcome()
    _conclude(log, outcome, clock)
    if compiled.objective is None:  # Pyomo files a solution's value under an objective
        compiled = replace(compiled, objective=Objective(expr=0.0, name="worst_expectation"))
    return Solved(compiled, unsplit(compiled.program), outcome, log.text, clock.elapsed)


def _conclude(log: Log, outcome: RobustOutcome, clock: Clock) -> None:
    if outcome.approximate:
        log.note(f"{outcome.message} Objective {outcome.objective:.10g}.\nTime: {clock.elapsed:.2f} s.")
    else:
        log.finish(outcome, clock)
    log.note(
        f"{counted(outcome.scenarios_built, 'scenario')} built, {counted(outcome.recourse_solves, 'recourse solve')}."
    )


class _Run:
    def __init__(self, question: Question, stages: Stages, settings: Choices, solvers: Solvers, log: Log) -> None:
        self._question, self._stages, self._settings, self._solvers, self._log = (
            question,
            stages,
            settings,
            solvers,
            log,
        )
        self._lifting = settings.method == "lift_and_project"
        if self._lifting and not isinstance(question.support, ZeroOne):
            raise ValueError("method='lift_and_project' needs a benders.ZeroOne support. Leave method at 'auto'.")
        self._samples, self._weights = empirical(question.samples, question.support)
        self._progress = Progress(stages.first.program, settings, solvers.clock, log)
        self._scenarios: Scenarios | None = None
        self._generation: Generation | None = None
        self._penalty: Penalty | None = None

    def _study(self) -> Study:
        question, stages, settings, solvers = self._question, self._stages, self._settings, self._solvers
        support, progress = question.support, self._progress
        search: Search
        if isinstance(support, Grid):
            search = FiniteSearch(
                support, self._samples, self._weights, question.radius, question.distance, not settings.verify
            )

            def build(scenario: Any) -> Recourse:
                return stages.recourse(support[scenario])
        else:
            check_choices(settings)
            flips = [Flips(support, sample, question.distance) for sample in self._samples]
            reader = AffineReader(stages, support, solvers.clock)
            self._penalty = Penalty(reader, stages.first, support.n, settings, solvers, self._log)
            ball = zero_one_ball(flips, self._weights, question.radius)
            search = ZeroOneSearch(support, flips, ball, reader.affine, self._penalty, solvers)

            def build(scenario: Any) -> Recourse:
                return Recourse.of(reader.checked(scenario), stages.linkable)

        rel_gap = tolerances.INTEGER_GAP if settings.rel_gap is None else settings.rel_gap
        self._scenarios = Scenarios(build, partial(point_of, support), solvers, _RECOURSE_GAP * rel_gap)
        programs = [self._scenarios.recourse(sample).conic.program for sample in self._samples]
        if any(program.integer.any() for program in programs):
            progress.rule.relative = rel_gap
        progress.rule.typical_cost = cost_unit(np.concatenate([own.cost for own in (stages.first.program, *programs)]))
        return Study(stages.first, search, self._scenarios, solvers, settings, progress)

    def _solve(self) -> None:
        method = "ccg" if self._settings.method == "auto" else self._settings.method
        self._log.note(
            f"pyomo-benders {VERSION}: distributionally robust, {method}\n"
            f"First stage: {counted(len(self._stages.compiled.variables), 'variable')}. "
            f"{counted(len(self._samples), 'distinct sample')}, radius {self._question.radius:g}."
        )
        with self._solvers.clock.charge("set-up"):
            study = self._study()
        self._log.note(study.search.describe())
        if self._lifting and isinstance(study.search, ZeroOneSearch):
            LiftAndProject(study, study.search).run()
        else:
            self._generation = Generation(study, cuts=method == "benders")
            self._generation.run()

    def _worst_case(self, visit: Visit) -> list[tuple[Any, float]]:
        """Over the scenarios known at the point, which include the master's if there is time for them."""
        assert self._generation is not None
        if self._solvers.clock.remaining:
            with suppress(Stop):
                visit.evaluate(self._generation.master.scenarios)
        pairs = [(own, p) for own, p in zip(visit.costs, visit.worst.probabilities.tolist(), strict=True) if p > 0]
        pairs.sort(key=lambda pair: -pair[1])
        return [(plain(point_of(self._question.support, scenario)), p) for scenario, p in pairs]

    def outcome(self) -> RobustOutcome:
        progress, status, finished = self._progress, Status.STALLED, False
        try:
            self._solve()
            finished = True
        except Stop as stop:
            status = stop.status
        point = None if progress.incumbent is None else progress.incumbent.point
        visit = None if self._generation is None else self._generation.decision()
        remark = ""
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            point, visit, progress.incumbent = None, None, None
            progress.lower, progress.upper = math.inf if status is Status.INFEASIBLE else -math.inf, math.inf
        elif progress.crossed:
            progress.lower, status = -math.inf, Status.STALLED
            remark = " The bound passed a feasible point, so a solver went wrong."
        elif progress.closed:
            status = Status.OPTIMAL
        elif point is None and visit is not None and self._stages.first.program.admits(visit.point):
            point, remark = visit.point, " The best decision so far is given, but its worst case is not proved."
        message = f"{status.value.capitalize()}.{remark}"
        approximate = self._lifting and finished and point is not None
        if approximate:
            side = "A lower" if self._settings.maximize else "An upper"
            message = f"{side} bound, from lift-and-project at level {self._settings.level}."
        return RobustOutcome(
            status=status,
            objective=None if point is None else progress.in_model_terms(progress.upper),
            bound=progress.bound,
            values=None if point is None else point[: self._stages.linkable],
            subproblems=0 if self._generation is None else len(self._generation.master.scenarios),
            optimality_cuts=progress.optimality_cuts,
            feasibility_cuts=progress.feasibility_cuts,
            history=progress.history,
            message=message,
            approximate=approximate,
            worst_case=[] if visit is None or point is None else self._worst_case(visit),
            scenarios_built=0 if self._scenarios is None else self._scenarios.builds,
            recourse_solves=0 if self._scenarios is None else self._scenarios.solves,
            penalty=None if self._penalty is None else self._penalty.largest,
        )
