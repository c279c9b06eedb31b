"""Solve any stage at any state. This deals with the stages that have no optimum, and turns solutions into cuts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Backend, Request, Verdict
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.errors import NumericalError
from pyomo_benders.executor import Executor
from pyomo_benders.multistage.bunching import Bunching
from pyomo_benders.multistage.graph import Graph, Stage
from pyomo_benders.multistage.integer import IntegerStage
from pyomo_benders.multistage.pool import Pools, empty_pools
from pyomo_benders.multistage.rays import Rays
from pyomo_benders.multistage.stage_lp import Solution, StageLP, phase_one
from pyomo_benders.problem.program import Array

# A stage that misses its rows by no more than this is solved with them widened, since no cut could move the state.
_NEARLY_FEASIBLE = tolerances.NEAR_FEASIBLE * tolerances.FEASIBILITY
# Bases are tried on other pairs of a state and an outcome if there are at least so many.
_FEWEST = 7
# With integers, cuts may approach a limit without end, so they must be violated by this share of their value.
_INTEGER_VIOLATION = 1e-7


class Impossible(Exception):
    """A stage is infeasible for every state. The argument is its label."""


class Solvers(NamedTuple):
    lp: Backend
    mip: Backend


@dataclass(frozen=True)
class Batch:
    """The fields of `Solution`, with one row for each pair of a state and an outcome. An infeasible pair costs inf."""

    values: Array
    cost: Array
    bound: Array
    value: Array
    slope: Array
    duals: Array

    @staticmethod
    def unsolved(stage: Stage, count: int) -> Batch:
        values = np.zeros((count, stage.program.columns + len(stage.exits)))
        cost, bound, value = np.full((3, count), np.inf)
        return Batch(values, cost, bound, value, np.zeros((count, stage.incoming)), np.empty(count, object))

    def put(self, row: int, solution: Solution) -> None:
        self.values[row], self.cost[row], self.bound[row], self.value[row], self.slope[row], self.duals[row] = solution

    def copy_rows(self, rows: Array, other: Batch, other_rows: Array) -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)[other_rows]


class Engine:
    """The stages' LPs and the futures' cuts. With `keep_origins`, each cut remembers the duals that it was made of.

    Given the `pools` of another engine, this one only applies their policy, and adds no feasibility cuts.
    """

    def __init__(
        self,
        graph: Graph,
        solvers: Solvers,
        clock: Clock,
        pools: Sequence[Pools] | None = None,
        keep_origins: bool = False,
    ) -> None:
        self.graph, self.solvers, self.request, self.keep_origins = graph, solvers, Request(clock), keep_origins
        self.pools, self._learns = empty_pools(graph) if pools is None else pools, pools is None
        # Solves that a team did for this engine, and the threads on which a sweep solves the nodes of a stage.
        self.delegated, self.executor = 0, Executor(1)
        self._integers, self.prepared = dict[tuple[int, bool], IntegerStage](), False
        self._violation = _INTEGER_VIOLATION if graph.integer else tolerances.VIOLATION
        self._lps, self._phase_ones = dict[int, StageLP](), dict[int, StageLP]()
        self._bunchings, self._possible = dict[int, Bunching](), set[tuple[int, int]]()

    @property
    def solves(self) -> int:
        return self.delegated + sum(lp.solves for lp in self._lps.values())

    @property
    def cuts(self) -> tuple[int, int]:
        """The numbers of optimality cuts and of feasibility cuts."""
        return sum(len(own.optimality) for own in self.pools), sum(len(own.feasibility) for own in self.pools)

    def lp(self, s: int) -> StageLP:
        if s not in self._lps:
            self._lps[s] = StageLP(self.graph.stages[s], self.pools, self.solvers.lp)
        return self._lps[s]

    def phase_one(self, s: int) -> StageLP:
        if s not in self._phase_ones:
            self._phase_ones[s] = phase_one(self.graph.stages[s], self.pools, self.solvers.lp)
        return self._phase_ones[s]

    def integer(self, s: int) -> IntegerStage:
        if (key := (s, self.request.tight)) not in self._integers:
            self._integers[key] = IntegerStage(self.lp(s), self.solvers.mip, self.request)
        return self._integers[key]

    def prepare(self) -> None:
        """Give each cost-to-go a lower bound, from the last stage backwards."""
        for stage in self.graph.stages:
            for low, high in (("lower", "upper"), ("row_lower", "row_upper")):
                lower, upper = stage.numbers(low), stage.numbers(high)
                for k in np.flatnonzero(((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any(axis=1)):
                    raise Impossible(stage.labels[int(k)])
        for f in range(len(self.pools) - 1, 0, -1):
            if self.pools[f].optimality.lower_bound == -np.inf and not len(self.pools[f].optimality):
                Rays(self).bound_below(f)
        self.prepared = True

    def solve(self, f: int, s: int, state: Array, outcome: int, relaxed: bool = False) -> Solution | None:
        """Stage s of future f. None if it is infeasible at the state, which the future's cuts then exclude."""
        self.request.clock.check()
        lp = self.lp(s)
        solution = lp.solve(state, outcome, self.request) or self._without_optimum(f, s, state, outcome)
        if solution is None or relaxed or not lp.stage.integer:
            return solution
        if (whole := self.integer(s).solve(state, outcome, solution)) is None and self._learns:
            self._exclude(f, s, outcome, self.integer(s).exclusion(state, outcome, solution), state)
        return whole

    def solve_many(self, f: int, s: int, states: Array, outcomes: Array, batch: Batch, rows: Array) -> None:
        """Fill these rows of the batch. Each has its state and its outcome in the same row of those arrays."""
        lp, feasibility = self.lp(s), self.pools[f].feasibility
        # One outcome's solutions are near each other, so the warm solver needs few pivots between them.
        rows, waiting = rows[np.argsort(outcomes[rows], kind="stable")], np.ones(len(rows), bool)
        bunching = None
        if len(rows) >= _FEWEST and Bunching.suits(lp):
            bunching = self._bunchings[s] = self._bunchings.get(s) or Bunching(lp)
            bunching.begin(states[rows], outcomes[rows])
        for i, row in enumerate(rows.tolist()):
            if not waiting[i]:
                continue
            waiting[i], state, outcome = False, states[row], int(outcomes[row])
            if self._learns and len(feasibility) and feasibility.at(state) > _NEARLY_FEASIBLE:
                continue
            self.request.clock.check()
            warm = lp.solve(state, outcome, self.request) if bunching else None
            if solution := warm or self.solve(f, s, state, outcome):
                batch.put(row, solution)
            if bunching and warm and (settled := bunching.settle(warm, i, waiting)):
                pairs, values, cost, bound, slope = settled
                waiting[pairs], done = False, rows[pairs]
                batch.values[done], batch.cost[done], batch.slope[done] = values, cost, slope
                batch.bound[done], batch.value[done], batch.duals[done] = bound, bound, batch.duals[row : row + 1]

    def cut(self, f: int, state: Array, values: Array, slopes: Array, duals: Array) -> bool:
        """Combine a bound for each of the future's outcomes into one cut, and add it if it is violated at the state."""
        weights = self.graph.risk.weights(self.graph.futures[f].probability, values)
        pool, value = self.pools[f].optimality, float(weights @ values)
        if not self.exceeds(f, value, pool.at(state)):
            return False
        pool.add(value, weights @ slopes, state, (weights, duals.copy()) if self.keep_origins else None)
        return True

    def exceeds(self, f: int, value: Any, level: Any) -> Any:
        """Whether a cost-to-go's value is above the cuts' level by more than noise."""
        return value - level > self._violation * (np.abs(value) + self.pools[f].optimality.unit)

    def exclude(self, f: int, s: int, outcome: int, miss: Solution, state: Array) -> None:
        """Add the feasibility cut of a phase-one solution."""
        origin = None
        if self.keep_origins:
            weights = np.array([own == (s, outcome) for own in self.graph.outcomes(f)], float)
            duals = np.empty(len(weights), object)
            # The links of phase one are the feasibility links of the stage's LP.
            duals[weights.argmax()] = miss.duals._replace(
                held=miss.duals.held + [len(self.graph.stages[s].exits), 0, 0]
            )
            origin = weights, duals
        self.pools[f].feasibility.add(miss.value, miss.slope, state, origin)

    def _without_optimum(self, f: int, s: int, state: Array, outcome: int) -> Solution | None:
        lp, clock = self.lp(s), self.request.clock
        while True:
            clock.check()
            elastic = self.phase_one(s)
            miss = elastic.solve(state, outcome, self.request) or self._afresh(elastic, state, outcome, 0.0)
            if miss.value > _NEARLY_FEASIBLE:
                if self._learns:
                    self._exclude(f, s, outcome, miss, state)
                return None
            if not Rays(self).cut_off(s, outcome):
                missed = miss.cost + miss.values[elastic.stage.program.columns :].sum()
                return self._afresh(lp, state, outcome, 2 * max(missed, 0.0))
            if solution := lp.solve(state, outcome, self.request):
                return solution

    def _exclude(self, f: int, s: int, outcome: int, miss: Solution | None, state: Array) -> None:
        """`miss` is None if no cut can exclude the state."""
        stage = self.graph.stages[s]
        if (s, outcome) not in self._possible:
            self._possible.add((s, outcome))
            own = stage.outcome(outcome).costless()
            own = own if stage.integer else own.relaxed()
            own = replace(own, row_lower=own.row_lower - _NEARLY_FEASIBLE, row_upper=own.row_upper + _NEARLY_FEASIBLE)
            if self.solvers[stage.integer].solve(own, self.request).verdict is Verdict.NO_OPTIMUM:
                raise Impossible(stage.labels[outcome])
        if f == 0:
            raise Stop(Status.INFEASIBLE)
        if miss is not None:
            self.exclude(f, s, outcome, miss, state)

    def _afresh(self, lp: StageLP, state: Array, outcome: int, room: float) -> Solution:
        """Solve a feasible and bounded LP on which the warm solver failed, with its rows widened by the room."""
        program = lp.program(outcome, state).relaxed()
        for width, tight in ((room, True), (room + tolerances.TIGHTEST, False), (2 * _NEARLY_FEASIBLE, False)):
            wider = replace(program, row_lower=program.row_lower - width, row_upper=program.row_upper + width)
            answer = self.solvers.lp.solve(wider, replace(self.request, tight=tight))
            self.request.clock.check()
            if answer.verdict is Verdict.OPTIMAL and (solution := lp.certified(answer, state)):
                return solution
        raise NumericalError(
            f"{self.solvers.lp.name} fails on the LP of {lp.stage.labels[outcome]}. Rescale that stage's largest and "
            "smallest numbers, or try another lp_solver."
        )
