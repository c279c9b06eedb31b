"""Evaluate the subproblems on a Dask cluster. Points go out and cuts come back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.base import Effort, Evaluation, Feasible, Oracle, Query
from pyomo_benders.oracles.composite import Composite, with_row_multipliers
from pyomo_benders.oracles.workers import Shard, Workers, itself, worker_threads
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.two_stage import Subproblems, TwoStage
from pyomo_benders.reductions.scaling import Scaling, TwoStageScaling, repeated, two_stage_sizes

_SAMPLE = 3

# Makes the oracle of a shard from its problem, its groups and the worker's clock.
Opener = Callable[[TwoStage, Array, Clock], Oracle]


class Remote(Subproblems):
    """Subproblems that workers build, each shard from a function. This process holds only their sizes and names."""

    def __init__(self, client: Any, builders: Sequence[Callable[[], Subproblems]], clock: Clock) -> None:
        self.workers, self._builders = Workers(client, builders), builders
        try:
            rows, columns, names, integers = zip(
                *self.workers.call(_describe, [()] * len(builders), clock), strict=True
            )
        except BaseException:
            self.workers.close()
            raise
        self.edges = np.cumsum([0, *map(len, names)])
        self.row_start, self.column_start = (np.cumsum(np.concatenate([[0], *sizes])) for sizes in (rows, columns))
        self._names, self._integers = [name for own in names for name in own], any(integers)

    @property
    def has_integers(self) -> bool:
        return self._integers

    def name(self, k: int) -> str:
        return self._names[k]

    def chunks(self) -> list[tuple[int, int]]:
        return [(start, stop) for start, stop in pairwise(self.edges.tolist()) if start < stop]

    def arrays(self, start: int, stop: int) -> tuple[Program, sparse.csr_array]:
        spans = [(max(start, low) - low, min(stop, high) - low) for low, high in pairwise(self.edges.tolist())]
        found = [arrays for arrays in self.workers.call(_arrays, spans, Clock()) if arrays is not None]
        return Program.side_by_side([program for program, _ in found]), sparse.vstack(
            [t for _, t in found], format="csr"
        )

    def scale(self, master: Program) -> TwoStageScaling:
        """Scale the subproblems where they are. The master's factors are found beside the first few of them."""
        sample = TwoStage(master, self.part(0, min(len(self), _SAMPLE)))
        first = TwoStageScaling.of(sample, two_stage_sizes(sample)).master
        rows, columns = zip(*self.workers.change(_scaled, master, first), strict=True)
        return TwoStageScaling(first, Scaling(np.concatenate(rows), np.concatenate(columns)))

    def admit(self, point: Array, values: Array) -> bool:
        pieces = np.split(values, self.column_start[self.edges[1:-1]])
        return all(self.workers.call(_admit, [(point, piece) for piece in pieces], Clock()))


def _describe(shard: Shard) -> tuple[Array, Array, list[str], bool]:
    own = shard.content
    return np.diff(own.row_start), np.diff(own.column_start), [own.name(k) for k in range(len(own))], own.has_integers


def _scaled(own: Subproblems, master: Program, first: Scaling) -> tuple[Subproblems, tuple[Array, Array]]:
    problem = TwoStage(master, own)
    scaling = replace(TwoStageScaling.of(problem, two_stage_sizes(problem)), master=first)
    rows, columns = scaling.recourse.rows, scaling.recourse.columns
    return scaling.apply(problem).subproblems, (
        repeated(rows, own.row_start[-1]),
        repeated(columns, own.column_start[-1]),
    )


def _arrays(shard: Shard, start: int, stop: int) -> tuple[Program, sparse.csr_array] | None:
    return shard.content.arrays(start, stop) if start < stop else None


def _admit(shard: Shard, point: Array, values: Array) -> bool:
    return shard.content.admit(point, values)


def _answer(
    shard: Shard, setup: tuple[Program, Array, Opener] | None, work: Callable[..., Any], *arguments: Any
) -> Any:
    """On a worker: a tuple of `work(shard, oracle, *arguments)` and the work counted; None if `setup` is needed."""
    if "oracle" not in shard.kept:
        if setup is None:
            return None
        master, group, opener = setup
        shard.kept |= {"oracle": opener(TwoStage(master, shard.content), group, shard.clock), "values": {}}
    before = shard.clock.work
    return work(shard, shard.kept["oracle"], *arguments), shard.clock.work - before


def _traits(_: Shard, oracle: Oracle) -> tuple[Any, ...]:
    return oracle.aggregation, oracle.unit, oracle.method, oracle.passed_over


def _cuts(shard: Shard, oracle: Oracle, method: str, *arguments: Any) -> Cuts:
    return with_row_multipliers(oracle, getattr(oracle, method)(*arguments), int(shard.content.row_start[-1]))


def _evaluation(shard: Shard, oracle: Oracle, exact: bool, query: Query) -> Evaluation:
    """The recourse values stay on the worker."""
    found = oracle.exact(query) if exact else oracle.evaluate(query)
    if isinstance(found, Feasible):
        best = None if query.incumbent is None else query.incumbent.tobytes()
        shard.kept["values"] = {key: values for key, values in shard.kept["values"].items() if key == best}
        if exact or not oracle.integer:
            shard.kept["values"][query.point.tobytes()] = found.values
        found = replace(found, values=partial(np.zeros, 0))
    return replace(found, cuts=with_row_multipliers(oracle, found.cuts, int(shard.content.row_start[-1])))


def _values(shard: Shard, oracle: Oracle, query: Query) -> Array:
    """They are found again if the shard has been rebuilt since."""
    if (values := shard.kept["values"].get(query.point.tobytes())) is not None:
        return values()
    again = oracle.exact(query)
    assert isinstance(again, Feasible)
    return again.values()


class ClusterOracle(Composite):
    """One shard for each thread of the cluster, unless the subproblems are already on it."""

    def __init__(
        self, problem: TwoStage, group: Array, opener: Opener, client: Any, clock: Clock, together: int
    ) -> None:
        """Runs of `together` subproblems stay in one shard."""
        subproblems = problem.subproblems
        self._master, self._opener, self._clock, self._started = problem.master, opener, clock, False
        self.integer, self._own = subproblems.has_integers, not isinstance(subproblems, Remote)
        if isinstance(subproblems, Remote):
            edges, self._workers = subproblems.edges, subproblems.workers
        else:
            runs = len(subproblems) // together
            shards = min(runs, sum(worker_threads(client).values()))
            edges = np.arange(shards + 1) * runs // shards * together
            self._workers = Workers(
                client, [partial(itself, subproblems.part(*span)) for span in pairwise(edges.tolist())]
            )
        super().__init__(problem, group, edges)
        try:
            aggregations, units, methods, reasons = zip(*self._ask(_traits), strict=True)
        except BaseException:
            self.close()
            raise
        self.unit, self.method, self.passed_over = min(filter(None, units), default=0.0), methods[0], reasons[0]
        if aggregations[0].by_commodity:
            self.aggregation = aggregations[0]

    def describe(self) -> str:
        shards = len(self.edges) - 1
        return f"Recourse: {self.method}, in {shards} shard(s) on the cluster, with cuts in {self.groups} group(s)."

    def cuts_of_members(self, method: str) -> list[Cuts]:
        return self._ask(_cuts, method)

    def evaluate(self, query: Query) -> Evaluation:
        return self._evaluated(False, query)

    def exact(self, query: Query) -> Evaluation:
        return self._evaluated(True, query)

    def lagrangian(self, point: Array, effort: Effort) -> Cuts:
        shared = replace(effort, work=effort.work / len(self.member_groups))
        return self._gathered(self._ask(_cuts, "lagrangian", point, shared))

    def close(self) -> None:
        if self._own:
            self._workers.close()

    def _evaluated(self, exact: bool, query: Query) -> Evaluation:
        if len(self.edges) > 2:  # a shard does not know the others' costs
            query = replace(query, cutoff=np.inf, estimate=np.inf)
        in_full = replace(query, cutoff=np.inf, estimate=np.inf)
        found = self._ask(_evaluation, exact, query)
        return self.joined(found, lambda: np.concatenate(self._ask(_values, in_full, clock=Clock())))

    def _ask(self, work: Callable[..., Any], *arguments: Any, clock: Clock | None = None) -> list[Any]:
        """Do some work on every shard. The master travels again only if a shard had to be rebuilt."""
        while True:
            setups = [None if self._started else (self._master, group, self._opener) for group in self.member_groups]
            replies = self._workers.call(_answer, [(own, work, *arguments) for own in setups], clock or self._clock)
            self._started = all(reply is not None for reply in replies)
            if self._started:
                self._clock.count(sum(counted for _, counted in replies))
                return [result for result, _ in replies]
