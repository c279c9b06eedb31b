"""Follow several sampled paths at once, on threads or on a Dask cluster.

Each member has LPs and cuts of its own. After each path, the members' new cuts go to all the others, so the result
depends on the number of members, and not on which of them is faster.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_benders.backends.clock import Clock
from pyomo_benders.executor import LocalTeam, Team
from pyomo_benders.multistage.engine import Engine, Solvers
from pyomo_benders.multistage.graph import Graph
from pyomo_benders.multistage.pool import each_pool
from pyomo_benders.multistage.sampling import Sampler
from pyomo_benders.oracles.workers import RebuiltTeam, worker_threads
from pyomo_benders.problem.program import Array


class Report(NamedTuple):
    """A path's cost, its new cuts by pool, and its solves. `first` says that the member had followed no path before."""

    cost: float
    cuts: dict[int, Array]
    solves: int
    first: bool


class Member:
    """An engine of its own, which follows the paths of one seed."""

    def __init__(self, graph: Graph, solvers: Solvers, seed: int, clock: Clock) -> None:
        self._engine, self._first = Engine(graph, solvers, clock), True
        self._sampler = Sampler(self._engine, np.random.default_rng(seed))

    def follow(self, cuts: dict[int, Array]) -> Report:
        """Take in the others' cuts, and do one iteration."""
        engine, pools, first = self._engine, each_pool(self._engine.pools), self._first
        self._first = False
        for number, own in cuts.items():
            pools[number].extend(own)
        if first:
            engine.prepare()
        counts, solves = [len(pool) for pool in pools], engine.solves
        cost = self._sampler.iterate()
        new = {i: pool.numbers[counts[i] :].copy() for i, pool in enumerate(pools) if len(pool) > counts[i]}
        return Report(cost, new, engine.solves - solves, first)


class ParallelPaths:
    """A team with one member for each thread of the client's workers, or without a client, for each of `threads`."""

    def __init__(self, engine: Engine, rng: np.random.Generator, threads: int, client: Any = None) -> None:
        self._engine, self._pools, clock = engine, each_pool(engine.pools), engine.request.clock
        seeds = rng.integers(2**62, size=threads if client is None else sum(worker_threads(client).values()))
        makers = [partial(Member, engine.graph, engine.solvers, seed) for seed in seeds]
        names = [f"path {k}" for k in range(len(makers))]
        self._team: Team = (
            LocalTeam(names, [make(clock) for make in makers], threads, ["follow"])
            if client is None
            else RebuiltTeam(names, makers, clock, client)
        )
        # For each member and pool: the numbers of the cuts that it lacks, up to those that all members lack.
        self._lacking, self._shared = [dict[int, list[int]]() for _ in makers], [0] * len(self._pools)
        self._started = False

    def iterate(self) -> float:
        """Returns the cost of the first member's path."""
        self._announce(None)
        cuts = [{i: self._pools[i].numbers[own] for i, own in lacking.items()} for lacking in self._lacking]
        self._lacking = [{} for _ in cuts]
        reports = self._team.ask_each("follow", [(own,) for own in cuts])
        for member, report in enumerate(reports):
            if report.first and self._started:  # its worker was lost, with all its cuts
                self._lacking[member] = {i: list(range(count)) for i, count in enumerate(self._shared) if count}
            for i, own in report.cuts.items():
                self._pools[i].extend(own)
            self._announce(member)
            self._engine.delegated += report.solves
        self._started = True
        return reports[0].cost

    def _announce(self, finder: int | None) -> None:
        """Note that all members but their finder lack the newest cuts."""
        for i, pool in enumerate(self._pools):
            if len(pool) > self._shared[i]:
                for member, lacking in enumerate(self._lacking):
                    if member != finder:
                        lacking.setdefault(i, []).extend(range(self._shared[i], len(pool)))
                self._shared[i] = len(pool)

    def close(self) -> None:
        self._team.close()
