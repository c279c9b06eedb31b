"""Consensus among agents whose models never leave the process that builds them."""

from __future__ import annotations

import logging
import math
import numbers
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import ConstraintList, Expression
from pyomo.core.base.block import BlockData
from pyomo.opt import SolverResults
from scipy import sparse

from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.errors import ModelError, counted
from pyomo_benders.executor import Team
from pyomo_benders.methods.dantzig_wolfe.agent import Agent
from pyomo_benders.methods.dantzig_wolfe.blocks import Block
from pyomo_benders.methods.dantzig_wolfe.consensus import Consensus
from pyomo_benders.methods.dantzig_wolfe.options import DantzigWolfeConfig
from pyomo_benders.methods.dantzig_wolfe.progress import ColumnLog, Progress
from pyomo_benders.methods.dantzig_wolfe.run import for_members, open_team, status_of
from pyomo_benders.methods.dantzig_wolfe.solver import ClassicDantzigWolfe
from pyomo_benders.plugin.compile import compile_model
from pyomo_benders.plugin.run import VERSION
from pyomo_benders.reporting.summary import extend_summary
from pyomo_benders.search.settings import Settings

# Pyomo builds one model at a time, and several workers may share a process.
_PYOMO = threading.Lock()


def solve_agents(
    agents: Mapping[Hashable, Callable[[], Any]],
    linking: Mapping[Hashable, Any],
    *,
    finish: Callable[[Any, Any], Any] | None = None,
    workers: Mapping[Hashable, Any] | None = None,
    **options: Any,
) -> SolverResults:
    """Optimize the sum of the agents' objectives by consensus, without bringing their models together.

    `agents` maps each name to a function that builds a Pyomo model, on a Dask worker if `client` is given. The
    model has an objective, and an Expression `linking` whose member `key` is its term in the linking row `key`.
    `linking` maps each key to the row's `(lower, upper)`, with None for no side, or to the one value it must have.
    `workers` gives agents their workers, by name or address.

    If a solution is found, `finish(name, model)` is called beside each agent with its part loaded, and what it
    returns is in `results.solver.finished[name]`. The linking rows' duals are in `results.solver.prices[key]`.
    The options are those of SolverFactory("dantzig_wolfe").
    """
    config = DantzigWolfeConfig()
    config.master = "consensus"
    config.apply(options)
    workers = workers or {}
    _check_call(agents, finish, workers, config)
    lower, upper = np.array([_sides(key, sides) for key, sides in linking.items()], float).reshape(-1, 2).T
    clock, settings = Clock(config.time_limit), config.settings()
    names, hidden = [f"agent {name!r}" for name in agents], config.client is not None
    makers = [
        partial(PrivateAgent, name, build, list(linking), finish, hidden, for_members(settings))
        for name, build in agents.items()
    ]
    places = {k: workers[name] for k, name in enumerate(agents) if name in workers}
    with clock.catching_interrupts(), open_team(names, makers, settings, clock, config.client, places) as team:
        maximize, integer, offset = _introductions(team)
        log = ColumnLog(config.tee or [], maximize)
        log.note(f"pyomo-benders {VERSION}: Dantzig-Wolfe, consensus")
        log.note(f"{counted(len(agents), 'private agent')}, {counted(len(linking), 'linking constraint')}")
        progress = Progress(replace(settings, maximize=maximize), clock, log, integer, offset)
        consensus = Consensus(team, lower, upper, progress)
        status = status_of(consensus) if (lower <= upper).all() else Status.INFEASIBLE
        if integer:
            status = progress.with_integers(_dive(consensus, status))
        ending = progress.outcome(status, len(agents), None if integer else consensus.prices)
        log.conclude(ending, clock)
        results = ClassicDantzigWolfe.results(ending, maximize, clock.elapsed)
        finished = {} if ending.objective is None else dict(zip(agents, team.ask("finish"), strict=True))
    extend_summary(results, log=log.text)
    results.solver.finished = finished
    results.solver.prices = {} if ending.duals is None else dict(zip(linking, ending.duals.tolist(), strict=True))
    return results


def _check_call(agents: Mapping[Any, Any], finish: Any, workers: Mapping[Any, Any], config: DantzigWolfeConfig) -> None:
    if not isinstance(agents, Mapping) or not agents:
        raise ValueError("`agents` must be a dict from each agent's name to the function that builds its model.")
    for name, build in agents.items():
        if not callable(build) or isinstance(build, BlockData):
            raise TypeError(f"Agent {name!r} must be a function that builds a model, not {type(build).__name__}.")
    if finish is not None and not callable(finish):
        raise TypeError("`finish` must be a function of an agent's name and its solved model.")
    if config.master != "consensus":
        raise ValueError("A central master would see the agents' columns. Leave `master` at 'consensus'.")
    if config.warmstart:
        raise ValueError("Private agents build their models afresh, so they take no `warmstart`. Remove it.")
    if workers and config.client is None:
        raise ValueError("`workers` names workers of a Dask cluster. Give its `client` too.")
    for name in workers.keys() - agents.keys():
        raise ValueError(f"`workers` has {name!r}, which is not among the agents: {', '.join(map(repr, agents))}.")


def _sides(key: Hashable, sides: Any) -> tuple[float, float]:
    pair = (sides, sides) if isinstance(sides, numbers.Real) else sides
    if isinstance(pair, tuple | list) and len(pair) == 2:
        lower, upper = -math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]
        numeric = all(isinstance(side, numbers.Real) for side in (lower, upper))
        if numeric and float(lower) < math.inf and float(upper) > -math.inf:
            return float(lower), float(upper)
    raise ValueError(f"linking[{key!r}] is {sides!r}. Give a number, or (lower, upper) with None for no side.")


def _introductions(team: Team) -> tuple[bool, bool, float]:
    """Whether the agents maximize, whether any has integers, and the sum of their objectives' constants."""
    maximize, integer, offsets = zip(*team.ask("introduce"), strict=True)
    if len(set(maximize)) > 1:
        raise ModelError(
            f"The objective of {team.names[maximize.index(True)]} is maximized, and that of "
            f"{team.names[maximize.index(False)]} minimized. They are summed: give them one sense."
        )
    return maximize[0], any(integer), sum(offsets)


def _dive(consensus: Consensus, status: Status) -> Status:
    try:
        if status in (Status.OPTIMAL, Status.UNBOUNDED):
            consensus.dive(any_point=status is Status.UNBOUNDED)
    except Stop as stop:
        return stop.status
    return status


class PrivateAgent(Agent):
    """No method of this class gives a column, a solution or a name from the model, but for the user's `finish`."""

    def __init__(
        self,
        name: Hashable,
        build: Callable[[], Any],
        keys: list[Hashable],
        finish: Callable[[Any, Any], Any] | None,
        hidden: bool,
        settings: Settings,
        clock: Clock,
    ) -> None:
        self._name, self._title, self._finish, self._hidden = name, f"agent {name!r}", finish, hidden
        with _PYOMO:
            with self._discreetly("building its model"):
                self._model = build()
            terms = self._linking_terms(keys)
            with self._discreetly("reading its model"):
                block = self._read(terms, len(keys))
        super().__init__(block, settings, clock)

    @contextmanager
    def _discreetly(self, activity: str) -> Iterator[None]:
        """An error's text may quote the model, so on a worker it stays in that worker's log."""
        try:
            yield
        except Exception as error:
            failure = f"Agent {self._name!r} raised {type(error).__name__} while {activity}"
            if not self._hidden:
                raise ModelError(f"{failure}: {error}") from error
            logging.getLogger("pyomo_benders").exception(failure)
            raise ModelError(f"{failure}. The details are private, and in the log of its worker.") from None

    def _linking_terms(self, keys: list[Hashable]) -> dict[int, Any]:
        if not isinstance(self._model, BlockData):
            raise ModelError(f"The function of {self._title} must return a ConcreteModel.")
        linking = self._model.component("linking")
        if linking is None or linking.ctype is not Expression or not linking.is_indexed():
            raise ModelError(
                f"The model of {self._title} needs an indexed Expression named `linking`, with its term in each "
                "linking row that it is in."
            )
        terms = {i: linking[key] for i, key in enumerate(keys) if key in linking}
        if len(terms) < len(linking):
            known = ", ".join(map(repr, keys[:10]))
            raise ModelError(f"The `linking` of {self._title} has a key that is no linking row. Use {known}.")
        return terms

    def _read(self, terms: dict[int, Any], rows: int) -> Block:
        """The terms are read as rows of the model. Their constants go to a last column that is fixed at 1."""
        model, added = self._model, ConstraintList()
        model.add_component(unique_component_name(model, "linking_term"), added)
        try:
            places = {id(added.add((None, term, 0))): i for i, term in terms.items()}
            compiled = compile_model(model)
            row = np.array([places.get(id(constraint), -1) for constraint in compiled.constraints], int)
        finally:
            model.del_component(added)
        self._variables, self._maximize = compiled.variables, compiled.maximize
        program, shared = compiled.program, np.flatnonzero(row >= 0)
        constants = sparse.csr_array(np.where(row >= 0, -program.row_upper, 0.0)[:, None])
        program = program.with_columns(np.zeros(1), constants, np.ones(1), np.ones(1))
        placed = sparse.csr_array((np.ones(len(shared)), (row[shared], shared)), shape=(rows, program.rows))
        self._offset = program.offset
        return Block(self._title, program.select(row < 0, slice(None)), placed @ program.matrix)

    def introduce(self) -> tuple[bool, bool, float]:
        return self._maximize, bool(self._block.program.integer.any()), self._offset

    def finish(self) -> Any:
        assert self._kept is not None
        with _PYOMO, self._discreetly("running `finish`"):
            for variable, value in zip(self._variables, self._kept[:-1].tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
            return None if self._finish is None else self._finish(self._name, self._model)
