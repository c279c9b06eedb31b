"""A trained policy: its bound, its decisions and its simulation."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_benders.backends.blas import single_threaded_blas
from pyomo_benders.backends.clock import Clock
from pyomo_benders.errors import ModelError
from pyomo_benders.methods.sddp.building import Builder, Built, Part
from pyomo_benders.methods.sddp.process import Process
from pyomo_benders.methods.sddp.results import Decision, Passage, Simulation
from pyomo_benders.multistage.engine import Engine
from pyomo_benders.multistage.graph import Exit
from pyomo_benders.multistage.rays import Unbounded
from pyomo_benders.multistage.run import Run
from pyomo_benders.multistage.scaling import scaled_stage, state_units
from pyomo_benders.multistage.simulation import Step, simulate, solve_pairs
from pyomo_benders.problem.program import Array
from pyomo_benders.reductions.scaling import Scaling
from pyomo_benders.reporting.policy import explain


class Policy:
    """What `sddp` returns.

    `bound` is proved: no policy costs less, or with `sense=maximize` earns more. `objective` is this policy's exact
    cost if the whole tree was evaluated, and else None. `history` has a dict for each iteration.

    `status` is "optimal" only if those two meet. It is "converged" if the tree is too large for that, the bound has
    stalled, and a simulation does not contradict it. The others are "time_limit", "iteration_limit", "interrupted",
    "stalled", "infeasible" and "unbounded". `message` says it in words.
    """

    def __init__(self, process: Process, builder: Builder, built: Built, run: Run) -> None:
        training = run.training
        self._process, self._builder, self._built, self._scalings = process, builder, built, run.scalings
        self._graph, self._pools, self._solvers = training.engine.graph, training.engine.pools, training.engine.solvers
        self._prepared = training.engine.prepared
        self._proof = training.best
        self.bound, self.history = training.bound, training.history
        self.objective = None if training.best is None else training.in_model_terms(training.upper)
        self.status = training.word
        self.message = explain(training)
        self._stages: list[dict[int, int]] = [{} for _ in process.outcomes]
        for s, part in enumerate(built.parts):
            self._stages[part.t] |= dict.fromkeys(part.outcomes, s)

    def __repr__(self) -> str:
        return f"<Policy for {len(self._stages)} stages: {self.status}, bound {self.bound:.10g}>"

    def simulate(self, paths: int | Sequence[Sequence[Any]] = 1000, seed: int = 0) -> Simulation:
        """Apply the policy along so many sampled paths, or along given paths, each a list of one outcome per stage.

        Given outcomes need not be those that the policy was trained on.
        """
        engine = self._engine()
        with single_threaded_blas():
            if isinstance(paths, int | np.integer) and paths > 0:
                count = int(paths)
                steps = simulate(engine, count, np.random.default_rng(seed), self._proof)
                passages = [self._passage(step) for step in steps]
            else:
                given = self._checked_paths(paths)
                count, passages = len(given), list(self._follow(engine, given))
        return Simulation(passages, count, len(self._stages), self._builder.states, self._process.sign, self)

    def decide(self, t: int, state: Mapping[str, Any], outcome: Any, like: int | None = None) -> Decision:
        """The decision of stage t, from the incoming `state`, which is written as the initial one or is a Decision.

        `outcome` need not be one that the policy was trained on. In a Markov chain, `like` is then the number of the
        outcome whose future it shares.
        """
        if not isinstance(t, numbers.Integral) or not 0 <= t < len(self._stages):
            raise ModelError(f"There is no stage {t!r}. The stages count from 0 to {len(self._stages) - 1}.")
        states = self._builder.states.vector(state, "The state")[None]
        passage = next(self._decided(self._engine(), t, states, [outcome], like))
        return Decision(passage, 0, self._builder.states, self._process.sign)

    def _engine(self) -> Engine:
        """Its LPs start afresh, so that a decision does not depend on those that were asked for before."""
        if self.status in ("infeasible", "unbounded"):
            raise ModelError(f"There is no policy to apply. {self.message}")
        engine = Engine(self._graph, self._solvers, Clock(), self._pools)
        try:
            if not self._prepared:  # a limit ended the training before that
                engine.prepare()
                self._prepared = True
        except Unbounded as stage:
            raise ModelError(f"There is no policy to apply: the cost of {stage.args[0]} is unbounded.") from None
        return engine

    def _checked_paths(self, paths: Any) -> list[list[Any]]:
        try:
            given = [list(path) for path in paths]
        except TypeError:
            given = []
        if not given or any(len(path) != len(self._stages) for path in given):
            raise ModelError(
                f"paths must be a number ≥ 1, or a list of paths that each list {len(self._stages)} outcomes, one for "
                "each stage."
            )
        return given

    def _follow(self, engine: Engine, paths: list[list[Any]]) -> Iterator[Passage]:
        states = np.tile(self._builder.states.initial, (len(paths), 1))
        for t in range(len(self._stages)):
            for passage in self._decided(engine, t, states.copy(), [path[t] for path in paths], None):
                states[passage.paths] = passage.values[:, passage.part.state][passage.rows]
                yield passage

    def _decided(
        self, engine: Engine, t: int, states: Array, outcomes: list[Any], like: int | None
    ) -> Iterator[Passage]:
        """The decisions of stage t for some paths, each with its row of states and its outcome."""
        if like is not None and like not in self._stages[t]:
            raise ModelError(f"like is {like!r}. It must be the number of an outcome that can happen in stage {t}.")
        known = [self._number(t, outcome, like) for outcome in outcomes]
        weights = np.full(len(outcomes), self._process.discount**t)
        for s in sorted({self._stages[t][k] for k in known if k is not None}):
            part = self._built.parts[s]
            paths = np.array([i for i, k in enumerate(known) if k in part.outcomes])
            local = np.array([part.outcomes.index(known[i]) for i in paths.tolist()])
            f = next(f for f, future in enumerate(self._graph.futures) if s in future.stages)
            scaled = states[paths] / state_units(self._graph, self._scalings, f)
            solved = solve_pairs(engine, f, s, scaled, local, self._proof)
            yield self._passage(Step(s, paths, local, weights[paths], *solved))
        if new := [i for i, k in enumerate(known) if k is None]:
            future = self._future(t, like)
            for part in self._builder.parts(t, [outcomes[i] for i in new], [f"stage {t}, a new outcome"] * len(new)):
                paths, local = np.array(new)[part.outcomes], np.arange(len(part.outcomes))
                wider, scaling = self._with_stage(part, future)
                s, scaled = len(self._graph.stages), states[paths] / scaling.columns[: part.stage.incoming]
                step = Step(s, paths, local, weights[paths], *solve_pairs(wider, 0, s, scaled, local, None))
                yield self._unscaled(step, part, scaling, future, [outcomes[i] for i in paths.tolist()])

    def _number(self, t: int, outcome: Any, like: int | None) -> int | None:
        """That of the trained outcome which is the same, if there is one."""
        trained, numbers = self._process.outcomes[t], list(self._stages[t]) if like is None else [like]
        found = next((k for k in numbers if trained[k] is outcome), None)
        return next((k for k in numbers if _equal(trained[k], outcome)), None) if found is None else found

    def _future(self, t: int, like: int | None) -> int | None:
        futures = self._built.futures[t]
        if like is None and len(set(futures.values())) > 1:
            raise ModelError(
                f"In stage {t}, an outcome is none of the Markov chain's, so what follows it is unknown. Use "
                "decide(t, state, outcome, like=k) to give it the future of outcome k."
            )
        return next(iter(futures.values()), None) if like is None else futures.get(like)

    def _with_stage(self, part: Part, future: int | None) -> tuple[Engine, Scaling]:
        """An engine whose last stage is a new one, and the units of that stage, which are those of a trained one."""
        own, trained = part.stage.program, sorted(set(self._stages[part.t].values()))
        s = next((s for s in trained if future in [way.future for way in self._graph.stages[s].exits]), trained[0])
        model, scaling = self._built.parts[s], self._scalings[s]
        width = part.stage.incoming
        factor = dict(zip(model.keys, scaling.columns[width:], strict=True))
        columns = np.append(scaling.columns[:width], [factor.get(key, 1.0) for key in part.keys])
        if own.rows != len(scaling.rows):
            scaling = Scaling.of(Scaling(np.ones(own.rows), columns).apply(own))
        scaling = Scaling(scaling.rows, columns)
        exits = [] if future is None else [Exit(future, part.state, self._process.discount)]
        stage = replace(scaled_stage(part.stage, scaling), exits=exits)
        graph = replace(self._graph, stages=[*self._graph.stages, stage])
        return Engine(graph, self._solvers, Clock(), self._pools), scaling

    def _passage(self, step: Step) -> Passage:
        part = self._built.parts[step.stage]
        outcomes = [self._process.outcomes[part.t][part.outcomes[k]] for k in step.outcomes.tolist()]
        future = next((way.future for way in part.stage.exits), None)
        return self._unscaled(step, part, self._scalings[step.stage], future, outcomes)

    def _unscaled(self, step: Step, part: Part, scaling: Scaling, future: int | None, outcomes: list[Any]) -> Passage:
        batch, columns = step.batch, scaling.columns
        for i in np.flatnonzero(batch.cost[step.rows] == np.inf):
            raise ModelError(
                f"The policy has no feasible decision in {part.stage.labels[step.outcomes[i]]}, from the state that it "
                "is in, or none that keeps the later stages feasible. If that outcome is among those of its training, "
                "train it for longer. Otherwise let the stage miss its constraints at a price."
            )
        later = 0 * batch.cost if future is None else batch.values[:, -1] * self._pools[future].optimality.unit
        values, slopes = batch.values[:, : len(columns)] * columns, batch.slope / columns[: part.stage.incoming]
        later = later * self._process.discount
        return Passage(part, step.paths, outcomes, step.weights, step.rows, values, batch.cost, later, slopes)


def _equal(first: Any, second: Any) -> bool:
    try:
        return bool(np.array_equal(first, second) if isinstance(first, np.ndarray) else first == second)
    except (ValueError, TypeError):  # it holds arrays, and is then built as a new outcome
        return False
