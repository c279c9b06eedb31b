"""SMPS files of more than two periods: `pyomo-benders solve` by nested Benders, and `pyomo-benders sddp`."""

from __future__ import annotations

import json
import math
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from itertools import compress

import numpy as np

from pyomo_benders.backends.blas import single_threaded_blas
from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.cli.console import Console
from pyomo_benders.cli.inputs import parse_inputs
from pyomo_benders.cli.result import Result, finite_or_none, listing
from pyomo_benders.errors import ModelError, NumericalError
from pyomo_benders.formats.smps import StochasticProgram
from pyomo_benders.formats.smps.distribution import SAMPLE_ADVICE, amount
from pyomo_benders.formats.smps.nodes import listed, stagewise
from pyomo_benders.multistage.engine import Engine
from pyomo_benders.multistage.folding import folded
from pyomo_benders.multistage.run import Run
from pyomo_benders.multistage.simulation import interval, path_costs, simulate
from pyomo_benders.plugin.nested import new_log, solve_tree, suits_nested, train
from pyomo_benders.plugin.options import BendersConfig
from pyomo_benders.plugin.run import statistics
from pyomo_benders.reporting.policy import outcome_of
from pyomo_benders.reporting.summary import Summary, Values

# `solve` goes through every node, which takes too long for more than so many.
_MOST_NODES = 2_000_000


def is_nested(program: StochasticProgram, config: BendersConfig) -> bool:
    return len(program.periods.names) > 2 and not program.core.table.program.integer.any() and suits_nested(config)


def solve_nested(program: StochasticProgram, config: BendersConfig, recourse: bool) -> Result | None:
    """None if the solvers' numbers fail it, and the two-stage search may try."""
    try:
        result = _solved(program, config, recourse)
    except NumericalError:
        if not config.fallback:
            raise
        return None
    return None if result.outcome.status is Status.STALLED and config.fallback else result


def _solved(program: StochasticProgram, config: BendersConfig, recourse: bool) -> Result:
    table, clock, names = program.core.table, Clock(config.time_limit), _first_names(program)
    log = new_log(config, table.maximize)
    if not recourse and (graph := stagewise(program)) is not None:
        if graph.nodes > _MOST_NODES:
            raise ModelError(
                f"{amount(graph.nodes)} nodes are over the limit of {_MOST_NODES:,} for a proof of optimality; use "
                f"'pyomo-benders sddp' for a bound and a policy, or {SAMPLE_ADVICE}"
            )
        run = train(graph, config, clock, log, exact=True, maximize=table.maximize)
        outcome = outcome_of(run.training)
        outcome = outcome if run.training.best is None else replace(outcome, values=_first_values(run))
    else:
        tree = listed(program)
        outcome = solve_tree(folded(tree.tree)[0], config, clock, log, table.maximize)
        names = tree.column_names() if recourse else names
    log.finish(outcome, clock)
    summary = Summary.of("benders", outcome, statistics(outcome), table.maximize, clock.elapsed, log=log.text)
    summary = replace(summary, values=Values.of(outcome, len(_first_names(program)), names.__getitem__))
    values = [] if outcome.values is None else (outcome.values[: len(names)] + 0.0).tolist()
    return Result(outcome, dict(zip(names, values, strict=False)), lambda: summary)


def _first_names(program: StochasticProgram) -> list[str]:
    return list(compress(program.core.table.column_names, program.periods.of_column == 0))


def _first_values(run: Run) -> np.ndarray:
    """The first period's decision: that of the best sweep if there was one, and else the latest."""
    training, columns = run.training, run.scalings[0].columns
    root = (training.visits if training.best is None else training.best.visits)[0]
    return np.zeros(0) if root is None else root.batches[0].values[0, : len(columns)] * columns


def declare_sddp(parser: ArgumentParser) -> None:
    """The arguments beyond those of every command, and beyond the solver's options."""
    parser.add_argument("--paths", type=int, default=1000, metavar="N", help="How many paths to simulate: 1000.")
    parser.add_argument("--json", action="store_true", help="Print the result as one JSON object.")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="Follow paths on this Dask cluster.")


def sddp(arguments: Namespace, console: Console) -> tuple[str, bool]:
    if arguments.paths < 2:
        raise ValueError(f"--paths is {arguments.paths}; it must be at least 2")
    config = arguments.config.updated({"tee": console.tee})
    if (program := parse_inputs(arguments, [])) is None:
        raise ModelError("sddp takes only SMPS files; in Python, use benders.sddp()")
    program = program.drawn(arguments.sample, arguments.seed)
    if (graph := stagewise(program)) is None:
        raise ModelError(
            "sddp needs INDEP or BLOCKS sections that set only the data of the period in which they become known, "
            "with no probability of 0; use 'pyomo-benders solve' for a scenario tree"
        )
    console.activity = "Training"
    clock, maximize = Clock(config.time_limit), program.core.table.maximize
    log = new_log(config, maximize)
    run = train(graph, config, clock, log, maximize=maximize, seed=arguments.seed)
    training, outcome = run.training, outcome_of(run.training)
    log.finish(outcome, clock, training.word)
    figures = {"bound": outcome.bound, "objective": outcome.objective, "mean": None}
    ends, variables = [math.nan] * 2, {}
    if math.isfinite(outcome.bound):
        console.activity = "Simulating"
        engine = Engine(training.engine.graph, training.engine.solvers, Clock(), training.engine.pools)
        with single_threaded_blas():
            steps = simulate(engine, arguments.paths, np.random.default_rng(arguments.seed), training.best)
            costs = path_costs(steps, arguments.paths)
        figures["mean"], ends = (
            training.in_model_terms(costs.mean()),
            sorted(map(training.in_model_terms, interval(costs))),
        )
        variables = dict(zip(_first_names(program), (_first_values(run) + 0.0).tolist(), strict=True))
    figures = {name: finite_or_none(x) for name, x in figures.items()}
    known, succeeded = all(map(math.isfinite, ends)), training.word in ("optimal", "converged")
    if arguments.json:
        fields = {"status": training.word, **figures, "interval": ends if known else None, "paths": arguments.paths}
        fields |= {"iterations": outcome.iterations, "seconds": round(console.elapsed, 3), "variables": variables}
        return json.dumps(fields, indent=1, allow_nan=False), succeeded
    lines = [f"status     {training.word.replace('_', ' ')}"]
    lines += [f"{name:11}{figure:.10g}" for name, figure in figures.items() if figure is not None]
    lines += [f"interval   {ends[0]:.10g} to {ends[1]:.10g} (95%, {arguments.paths:,} paths)"] * known
    return "\n".join(lines + listing(variables, "--json prints")), succeeded
