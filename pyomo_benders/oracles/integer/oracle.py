"""Subproblems with integer variables, under binary master variables: the integer L-shaped method.

The relaxation's cuts come first. At a binary point x̂ where they no longer help, the subproblems are solved with
their integers. With ℓ any valid cut and Δ(x) the number of linking variables that differ from x̂,

    θ ≥ ℓ(x) + (Q(x̂) − ℓ(x̂))·(1 − Δ(x))

is exact at x̂ and no more than ℓ elsewhere. An infeasible subproblem gives the no-good cut Δ(x) ≥ 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, Request, Verdict
from pyomo_benders.backends.big_m import solve_with_big_ms, with_whole_integers
from pyomo_benders.backends.clock import Clock, Stop
from pyomo_benders.errors import NumericalError
from pyomo_benders.oracles.base import Bounded, Evaluation, Feasible, Infeasible, Oracle, Query, Wrapper
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.program import Array, Program, cost_unit, scale_rows
from pyomo_benders.problem.two_stage import TwoStage

# Strengthening costs a second, harder MIP. It goes on while it closes this share of the integrality gap on average.
_WORTH_STRENGTHENING, _TRIALS = 0.2, 2


@dataclass(frozen=True)
class _Solved:
    """`values` is None if no point was found, and `bound` infinite if there is none. `lift` raises its LP cut."""

    values: Array | None
    bound: float = np.inf
    lift: float | None = None


class IntegerOracle(Wrapper):
    method = "integer, by the integer L-shaped method"

    def __init__(
        self,
        problem: TwoStage,
        group: Array,
        relax: Callable[[Array], Oracle],
        mip: Backend,
        clock: Clock,
        threads: int,
    ) -> None:
        """`relax` opens the subproblems' relaxation with the given groups."""
        super().__init__(relax(group), threads if mip.parallel else 1)
        self._problem, self._mip, self._clock = problem, mip, clock
        self._apart = self.inner if self.groups == len(group) else relax(np.arange(len(group)))
        self._parts: dict[int, tuple[Program, sparse.csr_array]] = {}
        self._gains: list[float] = []
        # Subproblems that were allowed a gap at some point, and closed it all the same.
        self._finished: dict[tuple[int, bytes], _Solved] = {}

    def close(self) -> None:
        super().close()
        self._apart.close()

    def exact(self, query: Query) -> Evaluation:
        point, linear = query.point, self._apart.evaluate(Query(query.point))
        if not isinstance(linear, Feasible):
            return linear
        cuts = replace(linear.cuts, multipliers=None)
        relaxed = np.split(linear.values(), self._problem.subproblems.column_start[1:-1])
        reached = cuts.at(point)
        bound, lift, values = reached.copy(), np.zeros(len(cuts)), []
        budget = self._clock.within(query.seconds)
        for start in range(0, len(cuts), 4 * self.threads):
            batch = range(start, min(start + 4 * self.threads, len(cuts)))
            strengthen = len(self._gains) < _TRIALS or float(np.mean(self._gains[-20:])) >= _WORTH_STRENGTHENING

            def solve(k: int, strengthen: bool = strengthen) -> _Solved:
                if (key := (k, point.tobytes())) in self._finished:
                    return self._finished.pop(key)
                cut = cuts.take(np.array([k]))
                share = budget.remaining * min(1.0, self.threads / (len(cuts) - k))
                clock = budget if budget is self._clock else budget.within(share)
                return self._solve(k, point, relaxed[k], cut, strengthen and not query.gap, query.gap, clock)

            for k, solved in zip(batch, self.executor.map(solve, batch), strict=True):
                if solved.values is None and solved.bound < np.inf:
                    return Bounded(cuts.summed(self.group))
                if solved.values is None:
                    constant, slope = self._agreement(point, [k])
                    return Infeasible(Cuts(np.array([FEASIBILITY_CUT]), constant, slope), [k])
                values.append(solved.values)
                bound[k] = max(bound[k], solved.bound)
                if solved.lift is not None:
                    lift[k] = min(solved.lift, bound[k] - reached[k])
                    self._gains.append(lift[k] / (bound[k] - reached[k]))
            if bound.sum() >= query.cutoff:
                break

        strengthened = replace(cuts, constant=cuts.constant + lift)
        constant, slope = self._agreement(point, range(len(cuts)))
        rest = bound - reached - lift
        exact = Cuts(cuts.group, strengthened.constant + rest * constant, cuts.slope + scale_rows(slope, rest))
        found = Cuts.join([exact, strengthened] if lift.any() else [exact]).summed(self.group)
        if len(values) < len(cuts):
            return Bounded(found)
        costs = np.array([self._part(k)[0].cost @ own for k, own in enumerate(values)])
        return Feasible(found, np.bincount(self.group, costs, self.groups), lambda: np.concatenate(values))

    def _part(self, k: int) -> tuple[Program, sparse.csr_array]:
        if k not in self._parts:
            program, technology = self._problem.subproblems.arrays(k, k + 1)
            self._parts[k] = program.with_whole_bounds(), technology
        return self._parts[k]

    def _agreement(self, point: Array, parts: range | list[int]) -> tuple[Array, sparse.csr_array]:
        """1 − Δ(x) for each of the subproblems, as constants and slopes."""
        links = [np.unique(self._part(k)[1].indices) for k in parts]
        columns = np.concatenate(links).astype(int)
        signs = np.where(point > self._problem.master.lower, 1.0, -1.0)[columns]
        slope = sparse.csr_array((signs, columns, np.cumsum([0, *map(len, links)])), shape=(len(links), self.columns))
        return 1 - slope @ point, slope

    def _solve(
        self, k: int, point: Array, relaxed: Array, cut: Cuts, strengthen: bool, gap: float, clock: Clock
    ) -> _Solved:
        program, technology = self._part(k)
        shift, unit = technology @ point, cost_unit(program.cost)
        at_point = replace(
            program, cost=program.cost / unit, row_lower=program.row_lower - shift, row_upper=program.row_upper - shift
        )
        reached, rounded = float(cut.at(point)[0]), program.snap(relaxed)
        noise = tolerances.SMALLEST_GAP * (unit + np.abs(program.cost) @ np.abs(rounded))
        if program.contradictory:
            return _Solved(None)
        if not program.integer.any() or (
            program.cost @ rounded <= reached + noise and at_point.admits(rounded, strict=True)
        ):
            return _Solved(rounded, reached)
        for tight in (False, True):
            answer = self._solved(at_point, Request(clock, tight, gap, noise / unit))
            if answer.verdict is Verdict.NO_OPTIMUM:
                return _Solved(None)
            self._clock.check()
            values = (
                None if answer.values is None else with_whole_integers(at_point, answer.values, Request(self._clock))
            )
            if answer.verdict is Verdict.UNFINISHED and clock is not self._clock:
                return _Solved(values, max(reached, answer.bound * unit))
            if values is not None and answer.verdict is Verdict.OPTIMAL:
                bound = min(answer.bound * unit, float(program.cost @ values))
                if gap and bound >= program.cost @ values - noise:
                    self._finished[k, point.tobytes()] = _Solved(values, bound)
                worth = strengthen and bound - reached > 1e3 * noise
                return _Solved(values, bound, self._lift(k, cut, unit, (bound - reached) / 10) if worth else None)
        reason = answer.detail or "its solution does not hold once rounded"
        raise NumericalError(
            f"{self._mip.name} failed twice on {self._problem.subproblems.name(k)}: {reason}. "
            "Rescale the model's large coefficients, or try another mip_solver."
        )

    def _solved(self, program: Program, request: Request) -> Answer:
        try:
            return solve_with_big_ms(self._mip, program, request)
        except Stop:
            self._clock.check()
            return Answer(Verdict.UNFINISHED)

    def _lift(self, k: int, cut: Cuts, unit: float, accuracy: float) -> float:
        """How far the cut can rise: the least of  cost·y − cut(x)  over all binary x, with y integral."""
        (program, technology), master = self._part(k), self._problem.master
        links = np.unique(technology.indices)
        slope = cut.slope.toarray()[0, links]
        free = program.with_columns(-slope, technology[:, links], master.lower[links], master.upper[links])
        free = replace(free, cost=free.cost / unit, integer=np.append(program.integer, np.ones(len(links), bool)))
        answer = self._solved(free, Request(self._clock, abs_gap=accuracy / unit))
        return max(0.0, answer.bound * unit - float(cut.constant[0]))
