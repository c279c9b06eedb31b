"""The engine's entry point: the whole algorithm, and the check of its answer."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from pyomo_benders.backends import backend
from pyomo_benders.backends.blas import single_threaded_blas
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.errors import SolverError
from pyomo_benders.problem.absorbing import absorb, beyond_cuts
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.recourse.oracle import NoLowerBound
from pyomo_benders.search.blame import blame
from pyomo_benders.search.checkpoint import Checkpoint
from pyomo_benders.search.hand_over import PoorFit, Watch, hand_over, may_hand_over
from pyomo_benders.search.multi_tree import delicate, multi_tree
from pyomo_benders.search.plan import make_plan
from pyomo_benders.search.progress import Progress
from pyomo_benders.search.root import restart_root, solve_linear, solve_root
from pyomo_benders.search.settings import Observer, Outcome, Settings
from pyomo_benders.search.single_tree import single_tree
from pyomo_benders.search.state import Search
from pyomo_benders.search.unbounded import cut_off_rays

# BLAS keeps to one thread in a model with fewer variables, and telling it so would take a good part of the solve.
_BLAS_THREADS_FROM = 5000


def solve(problem: TwoStage, settings: Settings, clock: Clock, observer: Observer) -> Outcome:
    problem = replace(problem, master=problem.master.with_whole_bounds())
    moved = beyond_cuts(problem)
    if len(moved):
        return _solve_absorbed(problem, moved, settings, clock, observer)
    plan = make_plan(problem, settings)
    observer.note(plan.describe(len(problem.subproblems)))
    progress = Progress(problem.master, settings, clock, observer)
    checkpoint = None if settings.checkpoint is None else Checkpoint(settings.checkpoint, problem)
    saved = None if checkpoint is None else checkpoint.saved
    search, status = None, Status.STALLED
    with ExitStack() as cleanup:
        if problem.master.columns + problem.subproblems.column_start[-1] >= _BLAS_THREADS_FROM:
            cleanup.enter_context(single_threaded_blas())
        try:
            if problem.master.contradictory:
                raise Stop(Status.INFEASIBLE)
            clock.check()
            with clock.charge("set-up"):
                search = Search(problem, settings, plan, clock, observer, progress, saved)
            cleanup.callback(search.recourse.close)
            if plan.groups:
                observer.note(search.recourse.describe())
            if checkpoint is not None:
                _keep_saving(search, checkpoint, cleanup)
            if plan.groups and may_hand_over(problem, settings):
                _run_while_it_pays(search)
            else:
                _run(search)
        except Stop as stop:
            status = stop.status
        except NoLowerBound:
            observer.note("The objective improves without end along a ray. Looking for a feasible point.")
            quiet = replace(settings, duals=False, callback=None, checkpoint=None, known_cuts=None)
            anywhere = solve(problem.costless(), quiet, clock, Observer())
            status = Status.UNBOUNDED if anywhere.values is not None else anywhere.status
            progress.lower, progress.upper, progress.incumbent = -np.inf, np.inf, None
        outcome = _outcome(problem, settings, progress, search, status, observer)
    cause = ""
    if outcome.status is Status.INFEASIBLE and len(problem.subproblems):
        cause = blame(problem, search.recourse.suspects if search else [], backend("highs", "mip_solver", {}), clock)
    return replace(outcome, message=f"{outcome.status.value.capitalize()}. {cause}".strip())


def _solve_absorbed(problem: TwoStage, moved: Array, settings: Settings, clock: Clock, observer: Observer) -> Outcome:
    observer.note(
        f"Moved into the master: {len(moved):,} of the subproblems, such as {problem.subproblems.name(moved[0])}. "
        "They have integer variables, and cuts can stand in for those only if all linking variables are binary."
    )
    split = absorb(problem, moved)
    outcome = solve(split.problem, replace(settings, start=None, known_cuts=None), clock, observer)
    if outcome.status is Status.INFEASIBLE:
        outcome = replace(
            outcome, message=f"Infeasible. {blame(problem, [], backend('highs', 'mip_solver', {}), clock)}"
        )
    values = None if outcome.values is None else outcome.values[np.argsort(split.columns)]
    return replace(outcome, values=values, cuts=None, groups=None, master=None)


def _keep_saving(search: Search, checkpoint: Checkpoint, cleanup: ExitStack) -> None:
    if checkpoint.saved is not None:
        search.resume(checkpoint.saved)

    def save(always: bool = False) -> None:
        if always or checkpoint.due:
            with search.clock.charge("checkpoint"):
                checkpoint.write(search.snapshot())

    search.progress.after_iteration = save
    cleanup.callback(save, always=True)


def _run_while_it_pays(search: Search) -> None:
    progress = search.progress
    unwatched, progress.after_bound = progress.after_bound, Watch(search)
    with suppress(PoorFit):
        return _run(search)
    progress.after_bound = unwatched
    try:
        hand_over(search, solve)
    except SolverError as refusal:  # a licence may cover the master, but not the whole model
        search.observer.note(f"{refusal}\nGoing on with the decomposition.")
    return _run(search)


def _run(search: Search) -> None:
    if search.plan.groups:
        search.gather_first_cuts()
        cut_off_rays(search)
    if not search.plan.integer:
        solve_linear(search)
        return
    if not search.plan.groups:
        for point in search.starts:
            search.evaluate(search.layout.master.snap(point))
        multi_tree(search, search.permanent)
        return
    root = solve_root(search)
    cuts = root.master.cuts
    if search.plan.single_tree and search.settings.search == "auto" and delicate(search, cuts):
        search.observer.note("The master has huge coefficients: it is solved in many trees, each of them twice.")
    elif search.plan.single_tree:
        for _ in range(search.plan.restarts):
            if not search.progress.closed:
                single_tree(search, cuts, root_only=True)
                cuts = restart_root(root)
        if not search.progress.closed:
            single_tree(search, cuts)
        cuts = Cuts.join([cuts, search.pool.cuts])
    if search.settings.mip_solver == "auto" and not search.settings.mip_solver_options:
        search.plan = replace(search.plan, mip=backend("highs", "mip_solver", {}))
    multi_tree(search, cuts)  # after a single tree, only if numerical trouble left a gap


def _outcome(
    problem: TwoStage,
    settings: Settings,
    progress: Progress,
    search: Search | None,
    status: Status,
    observer: Observer,
) -> Outcome:
    incumbent = progress.incumbent
    values = None if incumbent is None else incumbent.values()
    if incumbent is not None and values is not None and not problem.subproblems.admit(incumbent.point, values):
        observer.note("The best point found violates the model's rows, and is withheld. Rescale the model.")
        incumbent, progress.upper, status = None, np.inf, Status.STALLED
    elif progress.crossed:
        observer.note("The bound passed a feasible point, so a solver went wrong. Rescale the model.")
        progress.lower, status = -np.inf, Status.STALLED
    elif progress.closed:
        status = Status.OPTIMAL
    elif status is Status.INFEASIBLE:
        progress.lower = np.inf
    if progress.history and incumbent is not None:
        progress.history[-1].update(progress.snapshot())
    duals = search.duals if search is not None and status is Status.OPTIMAL else None
    return Outcome(
        status=status,
        objective=None if incumbent is None else progress.in_model_terms(progress.upper),
        bound=progress.bound,
        values=None if incumbent is None or values is None else np.append(incumbent.point, values),
        duals=duals if duals is None or not settings.maximize else -duals,
        subproblems=len(problem.subproblems),
        optimality_cuts=progress.optimality_cuts,
        feasibility_cuts=progress.feasibility_cuts,
        history=progress.history,
        cuts=None if search is None else search.all_cuts(),
        groups=None if search is None or search.recourse.joint else search.recourse.group,
        master=None if search is None else search.layout.master,
    )
