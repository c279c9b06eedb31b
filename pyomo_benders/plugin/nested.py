"""Runs over many stages, with the solver's options and its log."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from pyomo_benders.backends.clock import Clock
from pyomo_benders.multistage.graph import Graph
from pyomo_benders.multistage.run import Options, Run
from pyomo_benders.multistage.training import Goal
from pyomo_benders.plugin.options import BendersConfig
from pyomo_benders.reporting.log import Log
from pyomo_benders.reporting.policy import describe_graph

OPTION_NAMES = tuple(field.name for field in fields(Options))


def train(graph: Graph, config: BendersConfig, clock: Clock, duals: bool = False, **goal: Any) -> tuple[Run, Log]:
    """A finished run, and its log up to the last iteration. `goal` has the fields of Goal that are not options."""
    log = Log(config.tee or [], goal.get("maximize", False))
    options = Options(**{name: config[name] for name in OPTION_NAMES if config[name] is not None})
    log.note(f"{'Nested Benders' if goal.get('exact') else 'SDDP'}: {describe_graph(graph)}")
    with clock.catching_interrupts():
        run = Run(graph, options, clock, Goal(observe=log.iteration, **goal), duals)
        run.train()
    return run, log
