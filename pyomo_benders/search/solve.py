"""The engine's entry point: from a problem in the model's units to an outcome in them."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from pyomo_benders.backends import backend
from pyomo_benders.backends.blas import single_threaded_blas
from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.oracles.cluster import Remote
from pyomo_benders.problem.absorbing import absorb, beyond_cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.reductions.reduced import Reduced
from pyomo_benders.reductions.scaling import TwoStageScaling
from pyomo_benders.search.attempt import Attempt
from pyomo_benders.search.checkpoint import Checkpoint
from pyomo_benders.search.diagnosis import diagnose
from pyomo_benders.search.sampled_start import sampled_start, suits_sampling
from pyomo_benders.search.settings import Observer, Outcome, Record, Settings
from pyomo_benders.search.units import in_model_units

# BLAS keeps to one thread in a model with fewer variables, and telling it so would take a good part of the solve.
_BLAS_THREADS_FROM = 5000
_MOST_SCALINGS = 3


def solve(problem: TwoStage, settings: Settings, clock: Clock, observer: Observer) -> Outcome:
    problem = replace(problem, master=problem.master.with_whole_bounds())
    moved = beyond_cuts(problem)
    if len(moved):
        return _solve_absorbed(problem, moved, settings, clock, observer)
    if settings.externals and settings.checkpoint is not None:
        raise ValueError("A checkpoint cannot tell whether an external subproblem has changed. Leave it out.")
    checkpoint = None if settings.checkpoint is None else Checkpoint(settings.checkpoint, problem)
    with ExitStack() as cleanup:
        if problem.master.columns + problem.subproblems.column_start[-1] >= _BLAS_THREADS_FROM:
            cleanup.enter_context(single_threaded_blas())
        if suits_sampling(problem, settings):
            observer.note("Solving samples of the subproblems, for a first point.")
            start = sampled_start(solve, problem, settings, clock)
            settings = replace(settings, start=start, near_start=start is not None)
        with clock.charge("set-up"):
            known = not settings.externals  # whether all the rows are
            reduced = Reduced(problem, settings.fixing and known, _given_scaling(problem, settings), limits=not known)
        history: list[Record] = []
        attempts = 1
        while True:
            attempt = Attempt(solve, reduced, settings, clock, observer, checkpoint, history)
            found = attempt.run(may_rescale=attempts < _MOST_SCALINGS)
            if isinstance(found, Outcome):
                return in_model_units(found, reduced.scaling, problem.master)
            reduced, attempts = found, attempts + 1
            if checkpoint is not None:  # its variables may have been fixed by the point that has just been rejected
                checkpoint.saved = None


def _given_scaling(problem: TwoStage, settings: Settings) -> TwoStageScaling | None:
    if isinstance(problem.subproblems, Remote):
        return problem.subproblems.scale(problem.master)
    return TwoStageScaling.of(problem, None) if settings.scaled else None


def _solve_absorbed(problem: TwoStage, moved: Array, settings: Settings, clock: Clock, observer: Observer) -> Outcome:
    observer.note(
        f"Moved into the master: {len(moved):,} of the subproblems, such as {problem.subproblems.name(moved[0])}. "
        "They have integer variables, and cuts can stand in for those only if all linking variables are binary."
    )
    split = absorb(problem, moved)
    outcome = solve(
        split.problem, replace(settings, start=None, known_cuts=None, resume=None, remember=False), clock, observer
    )
    if outcome.status is Status.INFEASIBLE and not settings.externals:
        outcome = replace(
            outcome, message=f"Infeasible. {diagnose(problem, [], backend('highs', 'mip_solver', {}), clock)}"
        )
    values = None if outcome.values is None else outcome.values[np.argsort(split.columns)]
    return replace(outcome, values=values, cuts=None, groups=None, master=None)
