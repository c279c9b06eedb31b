"""Compile the user's stages into the graph that the engine takes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.errors import ModelError
from pyomo_benders.methods.sddp.inspection import tells_apart
from pyomo_benders.methods.sddp.process import Process, label
from pyomo_benders.methods.sddp.states import Key, States, fill
from pyomo_benders.methods.sddp.tracing import Tracer
from pyomo_benders.modeling.blocks import active_components, blocks_within, components_of
from pyomo_benders.multistage.graph import FIELDS, Exit, Future, Graph, Stage
from pyomo_benders.muting import muted
from pyomo_benders.plugin.compile import compile_model
from pyomo_benders.problem.program import Array, Program

# From so many outcomes on, it pays to build a stage with placeholders and to check that against a plain build.
_TRACED_FROM = 4


@dataclass(frozen=True)
class Part:
    """Some outcomes of stage t, by their numbers, that have the same variables and as many constraints.

    `keys` names the stage's columns after the incoming state, and `state` lists the columns of the outgoing one.
    """

    t: int
    outcomes: list[int]
    stage: Stage
    keys: list[Key]
    state: Array


class Builder:
    """`sign` turns what the function returns into a cost. `builds` counts the calls of the function."""

    def __init__(self, function: Callable[..., Any], states: States, sign: float) -> None:
        if not callable(function):
            raise TypeError("The first argument must be a function stage(block, t, before, outcome).")
        self._function, self.states, self._sign, self.builds = function, states, sign, 0

    def parts(self, t: int, outcomes: Sequence[Any], labels: Sequence[str]) -> list[Part]:
        with PauseGC():
            tracer = self._tracer(outcomes)
            first = tracer.telling if tracer else 0
            plain = self._compiled(t, outcomes[first], labels[first])
            if tracer and (traced := self._traced(t, tracer, labels, plain[0])):
                return [Part(t, list(range(len(outcomes))), traced, *plain[1:])]
            compiled = [plain if k == first else self._compiled(t, own, labels[k]) for k, own in enumerate(outcomes)]
        alike = defaultdict(list)
        for k, (program, keys, state) in enumerate(compiled):
            alike[program.rows, program.integer.tobytes(), state.tobytes(), *keys].append(k)
        width = len(self.states.keys)
        return [
            Part(
                t, own, Stage.of([compiled[k][0] for k in own], width, [labels[k] for k in own]), *compiled[own[0]][1:]
            )
            for own in alike.values()
        ]

    def _built(self, t: int, outcome: Any, where: str) -> tuple[Any, list[Any], list[Key], Array]:
        """The model, its variables with the incoming state first, the others' keys, and the new state's columns."""
        self.builds += 1
        model = pyo.ConcreteModel()
        model.before, model.stage = pyo.Block(), pyo.Block()
        incoming = self.states.declare(model.before)
        cost, outgoing = fill(self._function, model.stage, t, model.before, outcome, self.states, where)
        model.cost = pyo.Objective(expr=self._sign * cost)
        if any(own.fixed or own.bounds != (None, None) or own.is_integer() for own in incoming):
            raise ModelError(f"In {where}, a variable of `before` is fixed or given bounds. Use a constraint for that.")
        variables, keys = list(incoming), list[Key]()
        for block in blocks_within(model.stage):
            prefix = "" if block is model.stage else block.getname(True, relative_to=model.stage) + "."
            for component in components_of(block):
                if component.ctype is pyo.Var and not component.is_reference():
                    variables += component.values()
                    keys += [(prefix + component.local_name, index) for index in component]
        column = {id(variable): j for j, variable in enumerate(variables)}
        state = np.array([column.get(id(variable), -1) for variable in outgoing], int)
        if (state < 0).any() or len(set(state)) < len(state):
            raise ModelError(f"In {where}, a state variable is a reference to another. Declare it as a Var of its own.")
        return model, variables, keys, state

    def _compiled(self, t: int, outcome: Any, where: str) -> tuple[Program, list[Key], Array]:
        model, variables, keys, state = self._built(t, outcome, where)
        try:
            compiled = compile_model(model, first=variables)
        except ModelError as error:
            raise ModelError(f"In {where}: {error}") from None
        free = np.array([not variable.fixed for variable in variables])
        for stranger in compiled.variables[free.sum() :]:
            raise ModelError(
                f"In {where}, the variable {stranger.name} is used, which is not of this stage's block. Declare it on "
                "the block, and pass it between stages as a state."
            )
        if free.all():
            return compiled.program, keys, state
        # Fixed variables have become constants. They come back as columns in no row, to be states or to be reported.
        fixed = np.array([variable.value for variable in variables if variable.fixed], float)
        whole = compiled.program.with_columns(0 * fixed, None, fixed, fixed)
        integer = np.array([variable.is_integer() for variable in variables])
        integer[~free] &= fixed == np.round(fixed)
        order = np.argsort(np.argsort(~free, kind="stable"))
        program = replace(whole.select(slice(None), order), offset=whole.offset, integer=integer)
        program.matrix.sort_indices()
        return program, keys, state

    def _tracer(self, outcomes: Sequence[Any]) -> Tracer | None:
        """None if placeholders cannot stand for these outcomes, or would not pay."""
        try:
            return (
                None if len(outcomes) < _TRACED_FROM or tells_apart(self._function, outcomes[0]) else Tracer(outcomes)
            )
        except Exception:  # the user's objects may raise anything when they are looked at
            return None

    def _traced(self, t: int, tracer: Tracer, labels: Sequence[str], plain: Program) -> Stage | None:
        """None unless one build serves all outcomes, and agrees with the `plain` build of the most telling."""
        try:
            with muted("pyomo"):
                model, variables, _, _ = self._built(t, tracer.symbolic, labels[0])
                kinds = [own for own in active_components(model) if own.ctype is pyo.Constraint]
                constraints = [row for own in kinds for row in own.values() if row.active]
                pattern, changes, offsets = tracer.read(model.cost.expr, constraints, variables, plain)
        except Exception:  # a fault of the function's own is raised again by the plain builds
            return None
        stage = Stage.varying(pattern, len(self.states.keys), changes, offsets, labels)
        return stage if _same(stage.outcome(tracer.telling), plain) else None


def _same(first: Program, second: Program) -> bool:
    pairs = [(getattr(first, name), getattr(second, name)) for name in (*FIELDS[:-1], "offset")]
    if not all(np.allclose(*pair, rtol=tolerances.NOISE, atol=0.0) for pair in pairs):
        return False
    excess = sparse.csr_array(abs(first.matrix - second.matrix) - tolerances.NOISE * abs(second.matrix))
    return bool(excess.data.max(initial=0.0) <= 0)


@dataclass(frozen=True)
class Built:
    """`parts[s]` describes the graph's stage s. `futures[t][k]` follows outcome k of stage t, if that can happen."""

    graph: Graph
    parts: list[Part]
    futures: list[dict[int, int]]


def build(process: Process, builder: Builder) -> Built:
    """Outcomes that the same probabilities follow share one future. Those that cannot happen are left out."""
    parts, futures, following = list[Part](), list[Future](), list[dict[int, int]]()
    rows = [process.after(0, 0)]
    for t, outcomes in enumerate(process.outcomes):
        possible = np.flatnonzero(np.sum(rows, axis=0)).tolist()
        following.append({})
        later, first, start = dict[bytes, int](), len(futures) + len(rows), len(parts)
        for k in possible if t + 1 < len(process.outcomes) else ():
            following[t][k] = first + later.setdefault(process.after(t + 1, k).tobytes(), len(later))
        for part in builder.parts(t, [outcomes[k] for k in possible], [label(t, k) for k in possible]):
            # A future has all of a stage's outcomes or none, and they all lead to one future.
            groups = defaultdict(list)
            for j, k in enumerate(possible[i] for i in part.outcomes):
                groups[following[t].get(k), *(row[k] > 0 for row in rows)].append(j)
            for (future, *_), own in groups.items():
                stage = part.stage.only(own) if len(groups) > 1 else part.stage
                exits = [] if future is None else [Exit(future, part.state, process.discount)]
                numbers = [possible[part.outcomes[j]] for j in own]
                parts.append(replace(part, outcomes=numbers, stage=replace(stage, exits=exits)))
        for row in rows:
            stages = [s for s in range(start, len(parts)) if row[parts[s].outcomes[0]] > 0]
            futures.append(Future(stages, np.concatenate([row[parts[s].outcomes] for s in stages])))
        rows = [np.frombuffer(row) for row in later]
    return Built(Graph([part.stage for part in parts], futures, builder.states.initial, process.risk), parts, following)
