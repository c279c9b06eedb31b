"""Evaluate block-angular subproblems one after another, each on all threads, and no more exactly than is of use."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.block_ipm import BlockIpm
from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.base import Bounded, Evaluation, Feasible, Infeasible, Oracle, Query
from pyomo_benders.oracles.block_angular.bundle import BlockBundleSolver, Draft
from pyomo_benders.oracles.block_angular.pieces import Pieces
from pyomo_benders.oracles.block_angular.source import Source
from pyomo_benders.oracles.block_angular.stream import Stream
from pyomo_benders.oracles.block_angular.table import FEWEST_BLOCKS, Allowance, Table
from pyomo_benders.oracles.lp.bundle import Reply
from pyomo_benders.oracles.lp.implied import capacity_cuts
from pyomo_benders.oracles.lp.oracle import bundle_starts
from pyomo_benders.problem.cuts import Aggregation, Cuts
from pyomo_benders.problem.links import tighten
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.two_stage import TwoStage

# A first solve may miss this share of the search's gap. Its cuts will do if they close this share of it at the point.
_BLUR, _PROGRESS = 0.05, 0.5
# A solve that gives costs may miss this share of the gap that the search must reach.
_SHARE_OF_GOAL = 0.25


def _cost(answer: Reply | Draft) -> float:
    if isinstance(answer, Draft):
        return answer.estimate
    return np.inf if answer.costs is None else float(answer.costs.sum())


class BlockAngularOracle(Oracle):
    """Its units are streams, each for one subproblem of one-row blocks, and solvers for bundles of the others."""

    ends_early = True

    def __init__(
        self, problem: TwoStage, group: Array, ipm: BlockIpm, clock: Clock, lifting: str, rel_gap: float
    ) -> None:
        super().__init__(Aggregation.of(group), problem.master.columns, ipm.threads)
        self._problem, self._accuracy = problem, _SHARE_OF_GOAL * rel_gap
        subproblems = problem.subproblems
        tables = subproblems.tables if isinstance(subproblems, Pieces) else list(self._tables(clock))
        streamed = np.flatnonzero([table is not None for table in tables])
        apart = isinstance(subproblems, Pieces) and subproblems.packed
        starts = np.arange(len(subproblems) + 1) if apart else bundle_starts(subproblems)
        self._starts = np.unique(np.concatenate([starts, streamed, streamed + 1]))

        def solver(start: int, stop: int) -> BlockBundleSolver:
            clock.check()
            return BlockBundleSolver(tighten(subproblems.bundle(start, stop), problem.master), ipm, clock, lifting)

        self._units: list[Stream | BlockBundleSolver | Callable[[], BlockBundleSolver]] = []
        units, self._counts = [], np.zeros(3, int)
        for start, stop in pairwise(self._starts.tolist()):
            if (table := tables[start]) is not None:
                self._units.append(stream := Stream(table, ipm, self.executor.map, clock, self._accuracy))
                units.append(stream.unit)
                self._counts[0] += 1
                continue
            made = solver(start, stop)
            units.append(made.lagrangian.unit * made.bundle.program.cost.any())
            self._counts[1 if made.structure is not None else 2] += stop - start
            resident = not isinstance(subproblems, Pieces) or subproblems.resident
            self._units.append(made if resident else partial(solver, start, stop))
            del made
        self._rest = self._wasted = 0
        self._last_point = b""
        self.unit = min(filter(None, units), default=0.0)

    def _tables(self, clock: Clock) -> Iterator[Table | None]:
        subproblems, master = self._problem.subproblems, self._problem.master
        for k, rows in enumerate(np.diff(subproblems.row_start)):
            source = Source.of(subproblems, k) if rows >= FEWEST_BLOCKS else None
            yield None if source is None else Table.read(source, master, Allowance(), map, clock)

    def describe(self) -> str:
        kinds = ("sampled and sifted", "solved whole", "in HiGHS, for want of block-angular structure")
        found = ", ".join(f"{count:,} {kind}" for count, kind in zip(self._counts, kinds, strict=True) if count)
        self.method = f"block-angular interior point ({found})"
        return super().describe()

    def _unit(self, k: int) -> Stream | BlockBundleSolver:
        unit = self._units[k]
        return unit if isinstance(unit, Stream | BlockBundleSolver) else unit()

    def lower_bounds(self) -> Cuts:
        return self.aggregation.totals([self._unit(k).lower_bounds() for k in range(len(self._units))])

    def implied(self) -> Cuts:
        found = [capacity_cuts(unit.lagrangian) for unit in self._units if isinstance(unit, BlockBundleSolver)]
        return replace(Cuts.join([Cuts.none(self.columns), *found]), multipliers=None)

    def evaluate(self, query: Query) -> Evaluation:
        if query.point.tobytes() == self._last_point:  # a rough cut did not move the master
            query = replace(query, cutoff=np.inf, estimate=np.inf)
        self._last_point = query.point.tobytes()
        gap = query.cutoff - query.estimate if max(query.cutoff, query.estimate) < np.inf else 0.0
        blur = _BLUR * gap / len(self._units) if gap > 10 * tolerances.DUALITY_GAP * abs(query.cutoff) else 0.0
        # A solver's draft is wasted if an exact solve follows, so each such in a row earns it a longer rest.
        resting, self._rest = self._rest > 0, self._rest - 1
        found = [
            self._unit(k).draft(query, 0.0 if resting and not isinstance(unit, Stream) else blur)
            for k, unit in enumerate(self._units)
        ]
        bounds = np.array([answer.cuts.at(query.point).sum() for answer in found])
        settled: dict[int, float] = {}
        while max(map(_cost, found)) < np.inf:
            drafts = [k for k, answer in enumerate(found) if isinstance(answer, Draft)]
            total = bounds.sum()
            if drafts and (
                total >= query.cutoff or (blur and not settled and total >= query.estimate + _PROGRESS * gap)
            ):
                self._wasted = 0
                return Bounded(self.aggregation.totals([answer.cuts for answer in found]), sum(map(_cost, found)))
            # A stream's answer is good for the room that it was given, which shrinks if the costs cancel.
            room = self._room(query.point, total)
            loose = [
                k
                for k, answer in enumerate(found)
                if isinstance(self._units[k], Stream) and isinstance(answer, Reply) and not query.direction
                if _cost(answer) - bounds[k] > 2 * room and settled.get(k, np.inf) > 2 * room
            ]
            if not drafts + loose:
                return self._summed([answer for answer in found if isinstance(answer, Reply)])
            if drafts and not (settled or resting):
                self._rest = self._wasted = self._wasted + 1
            k = (drafts + loose)[0]
            found[k] = self._settle(k, query, total - bounds[k])
            bounds[k] = found[k].cuts.at(query.point).sum()
            settled[k] = self._room(query.point, bounds.sum())
        infeasible = [k for k, answer in enumerate(found) if _cost(answer) == np.inf]
        failed = [part for k in infeasible for part in range(self._starts[k], self._starts[k + 1])]
        return Infeasible(Cuts.join_without_multipliers([found[k].cuts for k in infeasible]), failed)

    def _settle(self, k: int, query: Query, others: float) -> Reply | Draft:
        unit = self._unit(k)
        if isinstance(unit, BlockBundleSolver):
            return unit.ask(query)
        cutoff = query.cutoff - others
        if np.isfinite(cutoff):  # a hair more, or rounding error could leave the sum short
            cutoff += tolerances.NOISE * (abs(cutoff) + abs(others))
        return unit.settle(query, lambda bound: self._room(query.point, others + bound), cutoff)

    def _room(self, point: Array, total: float) -> float:
        """How far one stream's cost may be above its cut, if the subproblems cost `total`."""
        master = self._problem.master
        value = float(master.cost @ point + total)
        return self._accuracy * min(abs(value), abs(value + master.offset)) / max(self._counts[0], 1)

    def _summed(self, replies: list[Reply]) -> Evaluation:
        costs = np.bincount(self.group, np.concatenate([r.costs for r in replies if r.costs is not None]), self.groups)
        nonzeros = [
            values if values.ndim == 2 else np.stack([np.flatnonzero(values), values[values != 0]])
            for values in (reply.values for reply in replies if reply.values is not None)
        ]
        cuts = self.aggregation.totals([reply.cuts for reply in replies])
        return Feasible(cuts, costs, partial(self._values, nonzeros))

    def _values(self, nonzeros: list[Array]) -> Array:
        subproblems = self._problem.subproblems
        firsts = subproblems.column_start[self._starts[:-1]]
        joined = np.hstack(
            [own[:, np.argsort(own[0])] + [[first], [0]] for own, first in zip(nonzeros, firsts, strict=True)]
        )
        if isinstance(subproblems, Pieces) and subproblems.packed:
            return joined.ravel()
        values = np.zeros(subproblems.column_start[-1])
        values[joined[0].astype(int)] = joined[1]
        return values
