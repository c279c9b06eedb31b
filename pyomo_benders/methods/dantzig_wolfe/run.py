"""One solve, from a Pyomo model or from arrays, with its log."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_benders.backends.blas import cores
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.backends.refinement import refined
from pyomo_benders.executor import LocalTeam, Team
from pyomo_benders.methods.dantzig_wolfe.agent import OpenAgent
from pyomo_benders.methods.dantzig_wolfe.blocks import Block, Structure, split_by_columns
from pyomo_benders.methods.dantzig_wolfe.central import Central
from pyomo_benders.methods.dantzig_wolfe.cluster import ClusterTeam
from pyomo_benders.methods.dantzig_wolfe.consensus import Consensus
from pyomo_benders.methods.dantzig_wolfe.integers import combine_columns
from pyomo_benders.methods.dantzig_wolfe.master import Entry
from pyomo_benders.methods.dantzig_wolfe.options import Choices, DantzigWolfeConfig
from pyomo_benders.methods.dantzig_wolfe.pricing import Pricer
from pyomo_benders.methods.dantzig_wolfe.progress import ColumnLog, ColumnOutcome, Progress, cost_step
from pyomo_benders.methods.options import SHARED, solver_for, start_values
from pyomo_benders.modeling.marks import Marks
from pyomo_benders.oracles.workers import Maker
from pyomo_benders.plugin.compile import compile_model
from pyomo_benders.plugin.options import BendersConfig
from pyomo_benders.plugin.run import VERSION, Solved, solve_arrays, stopped_compiling
from pyomo_benders.problem.partition import Names, unsplit
from pyomo_benders.problem.program import Array, Program, cost_unit
from pyomo_benders.reductions.scaling import Scaling
from pyomo_benders.search.settings import Settings


def solve_model(model: Any, config: DantzigWolfeConfig, duals: bool, needs_objective: bool = True) -> Solved:
    clock = Clock(config.time_limit)
    with clock.catching_interrupts():
        with clock.charge("compile"):
            try:
                compiled, marks = compile_model(model, needs_objective, clock=clock), Marks(model)
            except Stop as stop:
                stopped = stopped_compiling(model, stop.status, config, clock)
                return replace(stopped, outcome=ColumnOutcome(**vars(stopped.outcome)))
            program = compiled.program
            names = Names(lambda i: compiled.constraints[i].name, lambda j: compiled.variables[j].name, marks.name)
            structure = split_by_columns(program, marks.of(compiled.variables, np.zeros(program.columns, bool)), names)
        start = None
        if config.warmstart:
            start = start_values(compiled.variables)
        outcome, log = solve_structure(structure, config, clock, maximize=compiled.maximize, duals=duals, start=start)
    return Solved(compiled, unsplit(program), outcome, log, clock.elapsed)


def solve_structure(
    structure: Structure, config: DantzigWolfeConfig, clock: Clock, **extra: Any
) -> tuple[ColumnOutcome, str]:
    """The outcome and the log. `extra` are the fields of Settings that are not options, such as `maximize`."""
    if not structure.blocks:
        whole = BendersConfig().updated({name: config[name] for name in (*SHARED, "tee")})
        outcome, text = solve_arrays(unsplit(structure.whole).problem, whole, clock, **extra)
        return ColumnOutcome(**vars(outcome), sketch=structure.sketch()), text
    structure, scaling = structure.scaled()
    settings, program = config.settings(**extra), structure.whole
    log = ColumnLog(config.tee or [], settings.maximize)
    log.note(f"pyomo-benders {VERSION}: Dantzig-Wolfe, {settings.master}\n{structure.describe()}")
    progress = Progress(settings, clock, log, bool(program.integer.any()), program.offset)
    progress.rule.typical_cost, progress.step = cost_unit(program.cost), cost_step(program)
    if settings.start is not None:
        start = program.snap(settings.start / scaling.columns)
        structure = structure.starting_at(start)
        if settings.master == "central" or progress.integer:
            progress.offer(program, start, structure.linking_rows)
    status, duals = Status.INFEASIBLE, None
    if not program.contradictory:
        with clock.catching_interrupts():
            status, duals = (_central if settings.master == "central" else _consensus)(
                structure, progress, config.client
            )
    if progress.values is not None and not _holds(program, progress, scaling):
        log.note("The best point found violates the model's rows, and is withheld.")
        progress.values, progress.upper, status = None, np.inf, Status.STALLED
    outcome = progress.outcome(status, len(structure), None if duals is None else duals * scaling.rows)
    outcome = replace(outcome, values=None if outcome.values is None else outcome.values * scaling.columns)
    log.conclude(outcome, clock)
    return replace(outcome, sketch=structure.sketch()), log.text


def _holds(program: Program, progress: Progress, scaling: Scaling) -> bool:
    """Whether all that the tolerances hide in the solution can be mended at no cost."""
    assert progress.values is not None
    mended = refined(program, progress.values, scaling.rows, Clock())
    return mended is not None and program.cost @ (mended - progress.values) <= progress.rule.allowance(progress.upper)


@contextmanager
def open_team(
    names: Sequence[str],
    makers: Sequence[Maker],
    settings: Choices,
    clock: Clock,
    client: Any,
    places: Mapping[int, Any],
) -> Iterator[Team]:
    team: Team
    solvers = [solver_for(settings, integer) for integer in (False, True)]
    with clock.charge("set-up"):
        if client is not None:
            team = ClusterTeam(names, makers, clock, client, places)
        else:
            threads = (settings.threads or cores()) if all(solver.parallel for solver in solvers) else 1
            solving = ("first", "price", "begin", "generate", "refute")
            team = LocalTeam(names, [make(clock) for make in makers], threads, solving)
    with closing(team):
        yield team


@contextmanager
def _team_of(kind: type, blocks: list[Block], progress: Progress, client: Any) -> Iterator[Team]:
    makers = [partial(kind, block, for_members(progress.settings)) for block in blocks]
    with open_team([block.name for block in blocks], makers, progress.settings, progress.clock, client, {}) as team:
        yield team


def for_members(settings: Choices) -> Settings:
    """A worker is sent only the choice of solvers."""
    solvers = ("mip_solver", "lp_solver", "mip_solver_options", "lp_solver_options")
    return Settings(**{name: getattr(settings, name) for name in solvers})


def status_of(search: Central | Consensus) -> Status:
    try:
        return search.run()
    except Stop as stop:
        return stop.status


def _central(structure: Structure, progress: Progress, client: Any) -> tuple[Status, Array | None]:
    with _team_of(Pricer, structure.blocks, progress, client) as team:
        central = Central(structure, team, progress)
        status = status_of(central)
        if progress.integer:
            return _with_integers(structure, list(central.pool.values()), progress, status), None
        return status, _duals(structure, team, None if central.best is None else central.best.prices, progress)


def _consensus(structure: Structure, progress: Progress, client: Any) -> tuple[Status, Array | None]:
    master, count = structure.master, len(structure.blocks)
    outside = Block("the variables outside the blocks", master.select(slice(0), slice(None)), master.matrix)
    with _team_of(OpenAgent, structure.blocks + [outside] * bool(master.columns), progress, client) as team:
        consensus = Consensus(team, master.row_lower, master.row_upper, progress)
        status = status_of(consensus)
        if progress.integer:
            entries = [(k, column) for k, columns in enumerate(team.ask("columns")[:count]) for column in columns]
            return _with_integers(structure, entries, progress, status), None
        if np.isfinite(progress.upper):
            parts = team.ask("solution")
            progress.values = structure.assemble(parts[count] if master.columns else np.zeros(0), parts[:count])
        return status, _duals(structure, team, consensus.prices, progress)


def _duals(structure: Structure, team: Team, prices: Array | None, progress: Progress) -> Array | None:
    """Of all rows: the prices that gave the bound, and the blocks' own duals at those prices."""
    if prices is None or not progress.settings.duals or not progress.closed:
        return None
    duals = np.empty(structure.whole.rows)
    duals[structure.linking_rows] = prices
    for rows, own in zip(structure.rows, team.ask("row_duals", prices), strict=False):
        if own is None:
            return None
        duals[rows] = own
    return duals


def _with_integers(structure: Structure, entries: list[Entry], progress: Progress, status: Status) -> Status:
    """The status of the model, from that of the master over all columns."""
    every_block = len({k for k, _ in entries}) == len(structure.blocks)
    if status is not Status.INFEASIBLE and every_block and not progress.closed and progress.clock.remaining:
        with progress.clock.charge("integers"), suppress(Stop):
            combine_columns(structure, entries, progress, any_point=status is Status.UNBOUNDED)
    return progress.with_integers(status)
