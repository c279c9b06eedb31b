"""Solve a model whose scenarios are built on a cluster's workers, so that no one machine holds them all."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from scipy import sparse

from pyomo_benders.backends.clock import Clock, Stop
from pyomo_benders.errors import ModelError
from pyomo_benders.modeling.probabilities import check_total
from pyomo_benders.oracles.cluster import Remote
from pyomo_benders.oracles.workers import INSTALL_DASK, worker_threads
from pyomo_benders.plugin.classic import ClassicBenders
from pyomo_benders.plugin.compile import compile_model
from pyomo_benders.plugin.options import BendersConfig
from pyomo_benders.plugin.run import solve_arrays
from pyomo_benders.plugin.solver import model_name
from pyomo_benders.problem.program import Program
from pyomo_benders.problem.two_stage import Slices, TwoStage
from pyomo_benders.reporting.sketch import sketch_stages
from pyomo_benders.reporting.summary import Values, extend_summary
from pyomo_benders.search.settings import Outcome

# So many scenarios come back from the workers, for the picture of the matrix.
_SKETCHED = 3


def solve_distributed(
    model: Any,
    recourse: Callable[[Any, Any], Any],
    outcomes: Sequence[Any],
    client: Any,
    probability: Sequence[float] | None = None,
    **options: Any,
) -> Any:
    """Optimize the model's objective plus the expectation of `recourse`, with one scenario for each outcome.

    `model` holds the first stage. On a worker, `recourse(block, outcome)` fills a block of a copy of it, which is
    `block.model()`, and returns what that scenario adds to the objective. An outcome can be small, such as a seed
    or a file's name. The first stage's values are loaded, and the results are those of SolverFactory("benders").
    """
    config = BendersConfig().updated(options, {"client": client})
    if client is None:
        raise ValueError(f"solve_distributed needs a Dask client. {INSTALL_DASK} Then give it distributed.Client().")
    import cloudpickle

    clock, outcomes = Clock(config.time_limit), list(outcomes)
    weights = _probabilities(probability, len(outcomes))
    compiled = compile_model(model, first=_first_stage(model))
    # One pickle, so that a function which closes over the model finds the worker's copy.
    payload = cloudpickle.dumps((model, recourse, compiled.maximize))
    shards = min(len(outcomes), sum(worker_threads(client).values()))
    edges = (np.arange(shards + 1) * len(outcomes) // shards).tolist()
    builders = [
        partial(_build, payload, start, outcomes[start:stop], weights[start:stop]) for start, stop in pairwise(edges)
    ]
    log, sketch = "", None
    try:
        with clock.catching_interrupts(), clock.charge("compile"):
            subproblems = Remote(client, builders, clock)
    except Stop as stop:
        outcome = Outcome(stop.status, None, math.inf if compiled.maximize else -math.inf)
    else:
        start = np.array([v.value or 0.0 for v in compiled.variables]) if config.warmstart else None
        try:
            problem = TwoStage(compiled.program, subproblems)
            sketch = sketch_stages(problem, _SKETCHED)
            outcome, log = solve_arrays(problem, config, clock, maximize=compiled.maximize, start=start)
        finally:
            subproblems.workers.close()
    if outcome.values is not None and config.load_solutions:
        for variable, value in zip(compiled.variables, outcome.values.tolist(), strict=False):
            variable.set_value(value, skip_validation=True)
    results = ClassicBenders.results(outcome, compiled.maximize, clock.elapsed)
    values = Values.of(outcome, compiled.program.columns, lambda j: compiled.variables[j].name)
    extend_summary(results, model=model_name(model), log=log, sketch=sketch, values=values)
    return results


def _probabilities(given: Sequence[float] | None, count: int) -> list[float]:
    if not count:
        raise ModelError("There are no outcomes. Give at least one.")
    weights = [1 / count] * count if given is None else [float(weight) for weight in given]
    if len(weights) != count or not all(weight >= 0 for weight in weights):
        raise ModelError(f"probability must have a number ≥ 0 for each of the {count} outcomes.")
    check_total(math.fsum(weights), "the outcomes")
    return weights


def _first_stage(model: Any) -> list[Any]:
    return [variable for variable in model.component_data_objects(pyo.Var) if not variable.fixed]


def _build(payload: bytes, first_number: int, outcomes: list[Any], weights: list[float]) -> Slices:
    """On a worker. Each scenario's block is compiled and thrown away before the next is built."""
    model, recourse, maximize = pickle.loads(payload)
    first, programs, technologies, names = _first_stage(model), [], [], []
    name = unique_component_name(model, "scenario")
    for number, (outcome, weight) in enumerate(zip(outcomes, weights, strict=True), first_number):
        block = pyo.Block([number])
        model.add_component(name, block)
        value = recourse(block[number], outcome)
        if value is None:
            raise ModelError(f"recourse returned nothing for scenario {number}. Return what it adds to the objective.")
        total = pyo.Objective(expr=(-weight if maximize else weight) * value)
        block[number].add_component(unique_component_name(block[number], "outcome"), total)
        program, technology = _as_subproblem(compile_model(block[number], first=first).program, len(first))
        programs.append(program)
        technologies.append(technology)
        names.append(f"scenario {number}")
        model.del_component(block)
    rows, columns = (np.cumsum([0, *(getattr(program, size) for program in programs)]) for size in ("rows", "columns"))
    return Slices(
        Program.side_by_side(programs), sparse.vstack(technologies, format="csr"), rows, columns, names.__getitem__
    )


def _as_subproblem(program: Program, first: int) -> tuple[Program, sparse.csr_array]:
    if program.offset or program.cost[:first].any():
        # A new column takes over the constant and the first stage's terms in the scenario's cost.
        size, free = max(abs(program.offset), np.abs(program.cost[:first]).max(initial=0.0)), np.array([np.inf])
        row = np.concatenate([-program.cost[:first] / size, np.zeros(program.columns - first), [1.0]])
        side = np.array([program.offset / size])
        program = replace(program.with_columns(np.array([size]), None, -free, free), offset=0.0)
        program = program.with_rows(sparse.csr_array(row[None, :]), side, side)
    return program.select(slice(None), slice(first, None)), program.matrix[:, :first]
