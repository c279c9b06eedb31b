"""The engine's entry point: from a problem in the model's units to an outcome in them."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from pyomo_benders.backends import backend
from pyomo_benders.backends.blas import single_threaded_blas
from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.errors import CheckpointError
from pyomo_benders.oracles.cluster import Remote
from pyomo_benders.problem.absorbing import absorb, beyond_cuts, has_mixed_links
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.reductions.merging import Merged, merged
from pyomo_benders.reductions.reduced import Reduced
from pyomo_benders.reductions.scaling import TwoStageScaling
from pyomo_benders.search.attempt import Attempt
from pyomo_benders.search.checkpoint import Checkpoint
from pyomo_benders.search.diagnosis import diagnose
from pyomo_benders.search.sampled_start import sampled_start, suits_sampling
from pyomo_benders.search.settings import Observer, Outcome, Settings
from pyomo_benders.search.units import in_model_units

# BLAS keeps to one thread in a model with fewer variables, and telling it so would take a good part of the solve.
_BLAS_THREADS_FROM = 5000
_MOST_SCALINGS = 3


def solve(problem: TwoStage, settings: Settings, clock: Clock, observer: Observer) -> Outcome:
    """Minimize the problem. The outcome says optimal or infeasible only if that is proved.

    Integer subproblems that cuts cannot describe exactly may be moved into the master.
    """
    problem = replace(problem, master=problem.master.with_whole_bounds())
    if settings.externals and settings.checkpoint is not None:
        raise ValueError("A checkpoint cannot tell whether an external subproblem has changed. Leave it out.")
    # A later solve may change the subproblems one by one, so it needs the cuts of each.
    if settings.aggregation == "auto" and not settings.remember and settings.resume is None:
        with clock.charge("set-up"):
            fewer = merged(problem.subproblems)
        if fewer is not None:
            with suppress(CheckpointError):  # the file may be for the subproblems as they were given
                return _solve_merged(problem, fewer, settings, clock, observer)
        return _solve_distinct(problem, settings, clock, observer)
    try:
        return _solve_distinct(problem, settings, clock, observer)
    except CheckpointError:  # the file may be from a solve that merged them
        if (fewer := merged(problem.subproblems)) is None:
            raise
    return _solve_merged(problem, fewer, replace(settings, resume=None, remember=False), clock, observer)


def _solve_merged(problem: TwoStage, fewer: Merged, settings: Settings, clock: Clock, observer: Observer) -> Outcome:
    master, count = problem.master, len(problem.subproblems)
    observer.note(f"Identical subproblems are merged: {len(fewer.subproblems):,} of the {count:,} are left.")
    if settings.known_cuts is not None:
        known, groups = fewer.cuts(settings.known_cuts, settings.known_groups)
        settings = replace(settings, known_cuts=known, known_groups=groups)
    found = _solve_distinct(TwoStage(master, fewer.subproblems), settings, clock, observer)
    values, duals = found.values, found.duals
    return replace(
        found,
        values=None if values is None else np.append(values[: master.columns], fewer.values(values[master.columns :])),
        duals=None if duals is None else np.append(duals[: master.rows], fewer.duals(duals[master.rows :])),
        subproblems=count - len(fewer.subproblems) + found.subproblems,
        groups=None if found.groups is None else found.groups[fewer.number],
    )


def _solve_distinct(problem: TwoStage, settings: Settings, clock: Clock, observer: Observer) -> Outcome:
    moved, sizes = beyond_cuts(problem), np.diff(problem.subproblems.column_start)
    try:
        # Integer subproblems that are the lesser part cost little in the master, where they leave no gap.
        if len(moved) and (2 * sizes[moved].sum() < sizes.sum() or (settings.externals and has_mixed_links(problem))):
            return _solve_absorbed(problem, moved, settings, clock, observer)
        checkpoint = None if settings.checkpoint is None else Checkpoint(settings.checkpoint, problem)
    except CheckpointError:
        if not len(moved := beyond_cuts(problem, fixed_too=True)):  # those that an earlier version moved before saving
            raise
        return _solve_absorbed(problem, moved, settings, clock, observer)
    outcome = _solve_reduced(problem, settings, clock, observer, checkpoint)
    if len(moved) and outcome.status is Status.STALLED and not outcome.solved_whole:
        return _finish_absorbed(problem, moved, outcome, settings, clock, observer)
    # Cuts alone need not describe such subproblems.
    return replace(outcome, cuts=None, groups=None, master=None) if len(moved) else outcome


def _solve_reduced(
    problem: TwoStage, settings: Settings, clock: Clock, observer: Observer, checkpoint: Checkpoint | None
) -> Outcome:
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
        history = list(settings.earlier)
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


def _solve_absorbed(
    problem: TwoStage, moved: Array, settings: Settings, clock: Clock, observer: Observer, start: Array | None = None
) -> Outcome:
    """`start` has values for all columns."""
    observer.note(
        f"Moved into the master: {len(moved):,} of the subproblems, such as {problem.subproblems.name(moved[0])}. "
        "They have integer variables, and cuts describe those exactly only if all linking variables are binary."
    )
    split = absorb(problem, moved)
    start = None if start is None else start[split.columns[: split.problem.master.columns]]
    outcome = solve(
        split.problem, replace(settings, start=start, known_cuts=None, resume=None, remember=False), clock, observer
    )
    if outcome.status is Status.INFEASIBLE and not settings.externals:
        outcome = replace(
            outcome, message=f"Infeasible. {diagnose(problem, [], backend('highs', 'mip_solver', {}), clock)}"
        )
    values = None if outcome.values is None else outcome.values[np.argsort(split.columns)]
    return replace(outcome, values=values, cuts=None, groups=None, master=None)


def _finish_absorbed(
    problem: TwoStage, moved: Array, first: Outcome, settings: Settings, clock: Clock, observer: Observer
) -> Outcome:
    """Close the gap that cuts have left in a model that is not to be solved whole, and keep the best of both runs."""
    settings = replace(settings, checkpoint=None, earlier=first.history)
    last, sign = _solve_absorbed(problem, moved, settings, clock, observer, first.values), (-1) ** settings.maximize
    if first.objective is not None and last.status is not Status.UNBOUNDED:
        if last.status is Status.INFEASIBLE:
            return first
        if last.objective is None or sign * first.objective < sign * last.objective:
            last = replace(last, objective=first.objective, values=first.values)
    bound = max(sign * first.bound, sign * last.bound)
    return replace(
        last,
        bound=sign * (bound if last.objective is None else min(bound, sign * last.objective)),
        optimality_cuts=first.optimality_cuts + last.optimality_cuts,
        feasibility_cuts=first.feasibility_cuts + last.feasibility_cuts,
    )
