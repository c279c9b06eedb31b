"""One run, from a graph in the model's units: scale it, resume its cuts, train, and save them."""

from __future__ import annotations

import math
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from pyomo_benders.backends import backend
from pyomo_benders.backends.blas import cores, single_threaded_blas
from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.executor import Executor
from pyomo_benders.multistage.checkpoint import Checkpoint
from pyomo_benders.multistage.engine import Engine, Solvers
from pyomo_benders.multistage.graph import Graph
from pyomo_benders.multistage.parallel_paths import ParallelPaths
from pyomo_benders.multistage.scaling import scaled_graph, state_units
from pyomo_benders.multistage.training import Goal, Training
from pyomo_benders.search.options import Options

# The seconds between two writings of the checkpoint.
_SAVE_EVERY = 30.0
# With fewer rows and columns in a stage, most of a solve is spent in Python, which runs on one thread at a time.
_THREADS_FROM = 1000
# The options that apply to many stages.
OPTION_NAMES = (
    *("mip_solver", "lp_solver", "mip_solver_options", "lp_solver_options", "rel_gap", "abs_gap"),
    *("iteration_limit", "threads", "callback", "checkpoint", "client"),
)


def _solvers(options: Options) -> Solvers:
    lp, mip = ("highs" if name == "auto" else name for name in (options.lp_solver, options.mip_solver))
    found = Solvers(
        backend(lp, "lp_solver", options.lp_solver_options), backend(mip, "mip_solver", options.mip_solver_options)
    )
    for own in found:
        own.check_options()
    return found


class Run:
    """`training` has the result, on the scaled graph. `scalings` has the factors of each stage.

    `goal` gives what the options do not say. With `duals`, the cuts keep what the whole model's duals are made of.
    """

    def __init__(self, graph: Graph, options: Options, clock: Clock, goal: Goal, duals: bool = False) -> None:
        self._options, self._clock, self._observe, self._saved = options, clock, goal.observe, clock.elapsed
        with clock.charge("set-up"):
            scaled, self.scalings = scaled_graph(graph.with_state_bounds())
            engine = Engine(scaled, _solvers(options), clock, keep_origins=duals)
            units = [state_units(graph, self.scalings, f) for f in range(len(graph.futures))]
            self._checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint, graph, units)
            history = self._checkpoint.restore(engine.pools) if self._checkpoint else []
        patient = options.iteration_limit is not None or clock.remaining < math.inf
        limits = {name: getattr(options, name) for name in ("rel_gap", "abs_gap", "iteration_limit")}
        self.training = Training(engine, replace(goal, patient=patient, observe=self._iteration, **limits), history)

    def train(self) -> None:
        training, engine, client = self.training, self.training.engine, self._options.client
        with single_threaded_blas(), self._clock.charge("stages"), ExitStack() as cleanup:
            threads = self._threads()
            if engine.graph.is_tree:
                engine.executor = cleanup.enter_context(closing(Executor(threads)))
            elif training.sample and not engine.keep_origins and (client is not None or threads > 1):
                paths = ParallelPaths(engine, training.rng, threads, client)
                training.sample = cleanup.enter_context(closing(paths)).iterate
            try:
                training.run()
            finally:
                if training.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
                    self._save()

    def _threads(self) -> int:
        sizes = [stage.program.rows + stage.program.columns for stage in self.training.engine.graph.stages]
        return self._options.threads or (cores() if sum(sizes) >= _THREADS_FROM * len(sizes) else 1)

    def _iteration(self, record: dict[str, Any]) -> None:
        self._observe(record)
        if self._options.callback is not None and self._options.callback(dict(record)) is True:
            self._clock.interrupted = True
        if self._clock.elapsed - self._saved >= _SAVE_EVERY:
            self._save()

    def _save(self) -> None:
        if self._checkpoint:
            self._checkpoint.save(self.training.engine.pools, self.training.history)
        self._saved = self._clock.elapsed
