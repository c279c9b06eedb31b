"""A problem of many stages: linear programs, and the cost-to-go functions that lead from one to the next.

A scenario tree has one cost-to-go for each node. If the outcomes are independent between stages, all nodes of a stage
have the same one, and with a Markov chain there is one for each outcome. So the graph can be far smaller than its tree.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_benders.problem.program import Array, Program, row_of_entries
from pyomo_benders.problem.rows import from_rows
from pyomo_benders.problem.scenarios import Changes

SIDES = ("row_lower", "row_upper", "lower", "upper")
# What an outcome can change. The entries are laid out as `matrix.data`.
FIELDS = (*SIDES, "cost", "entries")


class Exit(NamedTuple):
    """The stage pays `weight` times the cost-to-go numbered `future`, at the state in these columns."""

    future: int
    columns: Array
    weight: float = 1.0


@dataclass(frozen=True)
class Stage:
    """One program for each outcome, all of one shape. The first `incoming` columns are fixed at the incoming state.

    `program` is that of the first outcome, without its constant: those are in `offsets`. The bounds and integrality of
    the incoming columns are those that every state meets. `labels` name the outcomes in messages.
    """

    program: Program
    incoming: int
    changes: Mapping[str, Changes]
    offsets: Array
    labels: Sequence[str]
    exits: Sequence[Exit] = ()

    def __len__(self) -> int:
        return len(self.offsets)

    @staticmethod
    def varying(
        program: Program, incoming: int, changes: Mapping[str, Changes], offsets: Array, labels: Sequence[str]
    ) -> Stage:
        """`changes` may list numbers that are the same in all outcomes, and `program` may be that of none."""
        first = _changed(replace(program, offset=0.0), changes, 0)
        varies = {name: (own.values != own.values[0]).any(axis=0) for name, own in changes.items()}
        kept = {name: Changes(changes[name].positions[v], changes[name].values[:, v]) for name, v in varies.items()}
        return Stage(first, incoming, {name: own for name, own in kept.items() if own.values.size}, offsets, labels)

    @staticmethod
    def of(programs: Sequence[Program], incoming: int, labels: Sequence[str]) -> Stage:
        """From programs with the same numbers of rows and columns, and the same integer columns."""
        first, offsets = programs[0], np.array([program.offset for program in programs], float)
        if len(programs) == 1:
            return Stage(replace(first, offset=0.0), incoming, {}, offsets, labels)
        keys = [row_of_entries(program.matrix) * first.columns + program.matrix.indices for program in programs]
        pattern = np.unique(np.concatenate(keys))
        numbers = {name: np.array([getattr(program, name) for program in programs]) for name in FIELDS[:-1]}
        numbers["entries"] = np.zeros((len(programs), len(pattern)))
        for entries, own, program in zip(numbers["entries"], keys, programs, strict=True):
            entries[np.searchsorted(pattern, own)] = program.matrix.data
        rows, columns = np.divmod(pattern, max(first.columns, 1))
        matrix = from_rows(numbers["entries"][0], columns, np.searchsorted(rows, range(first.rows + 1)), first.columns)
        changes = {name: Changes(np.arange(values.shape[1]), values) for name, values in numbers.items()}
        return Stage.varying(replace(first, matrix=matrix), incoming, changes, offsets, labels)

    def outcome(self, k: int) -> Program:
        return replace(_changed(self.program, self.changes, k), offset=float(self.offsets[k]))

    def only(self, outcomes: Sequence[int]) -> Stage:
        """The stage with some of its outcomes."""
        chosen = list(outcomes)
        changes = {name: Changes(own.positions, own.values[chosen]) for name, own in self.changes.items()}
        labels = [self.labels[k] for k in chosen]
        return replace(
            self.varying(self.program, self.incoming, changes, self.offsets[chosen], labels), exits=self.exits
        )

    def numbers(self, name: str, outcomes: Array | slice = slice(None)) -> Array:
        """One of the FIELDS, with a row for each of the outcomes."""
        numbers = np.tile(_field(self.program, name), (len(self.offsets[outcomes]), 1))
        if name in self.changes:
            numbers[:, self.changes[name].positions] = self.changes[name].values[outcomes]
        return numbers

    @cached_property
    def integer(self) -> bool:
        """Whether any of the stage's own variables is."""
        return bool(self.program.integer[self.incoming :].any())

    @cached_property
    def shares_duals(self) -> bool:
        """Whether a dual solution of one outcome is dual feasible in all."""
        entries = self.changes.get("entries")
        if "cost" in self.changes or (
            entries and self.program.matrix.indices[entries.positions].max() >= self.incoming
        ):
            return False
        return all(np.isfinite(own.values).all() for own in self.changes.values())


def _field(program: Program, name: str) -> Array:
    return program.matrix.data if name == "entries" else getattr(program, name)


def _changed(program: Program, changes: Mapping[str, Changes], k: int) -> Program:
    arrays: dict[str, Any] = {name: _field(program, name).astype(float) for name in changes}
    for name, own in changes.items():
        arrays[name][own.positions] = own.values[k]
    if "entries" in arrays:
        matrix = program.matrix
        arrays["matrix"] = from_rows(arrays.pop("entries"), matrix.indices, matrix.indptr, program.columns)
    return replace(program, **arrays)


@dataclass(frozen=True)
class Future:
    """A cost-to-go: the mean, or the risk, of the optimal costs of all outcomes of these stages at one state."""

    stages: Sequence[int]
    probability: Array


@dataclass(frozen=True)
class Risk:
    """(1 − weight)·mean + weight·CVaR, where CVaR is the mean of the worst 1 − alpha share."""

    weight: float = 0.0
    alpha: float = 0.0

    def __bool__(self) -> bool:
        return self.weight > 0 and self.alpha > 0

    def weights(self, probability: Array, costs: Array) -> Array:
        """The probabilities under which the mean of the costs, along the last axis, is their risk.

        The mean of any other costs under them is at most those costs' risk, so they also combine cuts validly.
        """
        if not self:
            return probability if costs.ndim == 1 else np.broadcast_to(probability, costs.shape)
        order = np.argsort(-costs, axis=-1, kind="stable")
        reached = np.minimum(np.cumsum(probability[order], axis=-1) / (1 - self.alpha), 1.0)
        tail = np.empty(costs.shape)
        np.put_along_axis(tail, order, np.diff(reached, axis=-1, prepend=0.0), axis=-1)
        return (1 - self.weight) * probability + self.weight * tail


@dataclass(frozen=True)
class Graph:
    """Minimize `offset` plus the first future at the `initial` state. Exits lead to futures of higher numbers."""

    stages: Sequence[Stage]
    futures: Sequence[Future]
    initial: Array
    risk: Risk = Risk()
    offset: float = 0.0

    def outcomes(self, future: int) -> Iterator[tuple[int, int]]:
        """The stage and the outcome that go with each of the future's probabilities."""
        return ((s, k) for s in self.futures[future].stages for k in range(len(self.stages[s])))

    def width(self, future: int) -> int:
        """The number of state variables."""
        return self.stages[self.futures[future].stages[0]].incoming

    @cached_property
    def nodes(self) -> int:
        """The number of nodes in the scenario tree."""
        below = [0] * len(self.futures)
        for f in reversed(range(len(self.futures))):
            stages = [self.stages[s] for s in self.futures[f].stages]
            below[f] = sum(len(stage) * (1 + sum(below[own.future] for own in stage.exits)) for stage in stages)
        return below[0]

    @cached_property
    def levels(self) -> list[list[int]]:
        """The futures by the length of the longest way to them, so that exits lead to later levels."""
        depth = [0] * len(self.futures)
        for f, future in enumerate(self.futures):
            for later, _, _ in (way for s in future.stages for way in self.stages[s].exits):
                depth[later] = max(depth[later], depth[f] + 1)
        levels: list[list[int]] = [[] for _ in range(max(depth) + 1)]
        for f, own in enumerate(depth):
            levels[own].append(f)
        return levels

    @property
    def is_tree(self) -> bool:
        """Whether no two nodes share a stage or a future."""
        return self.nodes == sum(map(len, self.stages))

    @cached_property
    def integer(self) -> bool:
        return any(stage.integer for stage in self.stages)

    def costless(self) -> Graph:
        def without(stage: Stage) -> Stage:
            changes = {name: own for name, own in stage.changes.items() if name != "cost"}
            return replace(stage, program=stage.program.costless(), changes=changes, offsets=0 * stage.offsets)

        return replace(self, stages=[without(stage) for stage in self.stages], offset=0.0)

    def with_state_bounds(self) -> Graph:
        """With the bounds and the integrality that the incoming columns inherit from the stages before."""
        stages, known = list(self.stages), dict[int, tuple[Array, Array, Array]]()
        parents: list[list[int]] = [[] for _ in stages]
        for f, future in enumerate(self.futures):
            for s in future.stages:
                parents[s].append(f)
        for s in sorted(range(len(stages)), key=lambda s: parents[s][-1]):
            stage = stages[s]
            if boxes := [known[f] for f in parents[s] if f in known]:
                names, whole = ("lower", "upper", "integer"), stage.program
                arrays: dict[str, Any] = {
                    name: np.append(box, getattr(whole, name)[stage.incoming :])
                    for name, box in zip(names, _hull(boxes), strict=True)
                }
                stage = stages[s] = replace(stage, program=replace(whole, **arrays))
            if stage.exits:
                lower, upper = stage.numbers("lower").min(axis=0), stage.numbers("upper").max(axis=0)
                for f, columns, _ in stage.exits:
                    box = lower[columns], upper[columns], stage.program.integer[columns]
                    known[f] = _hull([box, known.get(f, box)])
        return replace(self, stages=stages)


def _hull(boxes: Sequence[tuple[Array, Array, Array]]) -> tuple[Array, Array, Array]:
    lower, upper, integer = zip(*boxes, strict=True)
    return np.min(lower, axis=0), np.max(upper, axis=0), np.all(integer, axis=0)
