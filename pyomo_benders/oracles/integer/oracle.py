"""Subproblems with integer variables: the integer L-shaped method, and Lagrangian cuts.

The relaxation's cuts come first. Where they no longer help, `exact` solves the subproblems with their integers, as far
as the query asks, and a later query at the same point goes on from there. Its cuts rest on the solver's dual bounds.
They meet the costs if the linking variables are binary; a risk measure's levels do not count among those, since the
measure is applied to the cuts afterwards.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_benders.backends.base import Backend, Request
from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.base import Bounded, Effort, Evaluation, Feasible, Infeasible, Oracle, Query, Wrapper
from pyomo_benders.oracles.integer.lagrangian import LagrangianCuts
from pyomo_benders.oracles.integer.subproblem import Cut, Solved, Subproblem
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.excesses import without_excesses
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.ranges import implied_bounds
from pyomo_benders.problem.two_stage import TwoStage

# The subproblems that each thread solves between two looks at the cutoff.
_BATCH = 4
# A share of the time below so many seconds may be stretched this far, since most subproblems leave theirs unused.
_SHORT, _STRETCH = 1.0, 4
# What is known at so many recent points is kept.
_POINTS = 4
# Stronger cuts at integral points cost further MIPs. They start once so many points have needed MIPs, and each kind
# goes on while it gains this share of what it could, on average over its recent trials.
_PLAIN_POINTS, _WORTH, _TRIALS, _RECENT = 5, 0.2, 2, 20


@dataclass
class _Known:
    """Each subproblem's LP cut at a point, a bound on its cost there, and its best solution with that one's cost."""

    cuts: Cuts
    relaxed: list[Array]
    bounds: Array
    costs: Array
    values: dict[int, Array] = field(default_factory=dict)
    finished: set[int] = field(default_factory=set)
    # The cuts on a minimal set of binaries.
    conflicts: dict[int, Cut] = field(default_factory=dict)


class IntegerOracle(Wrapper):
    """`evaluate` solves the relaxation, and `exact` solves the subproblems as MIPs at an integral point."""

    method = "integer, with cuts from MIPs"

    def __init__(
        self,
        problem: TwoStage,
        group: Array,
        relax: Callable[[TwoStage, Array], Oracle],
        mip: Backend,
        clock: Clock,
        threads: int,
    ) -> None:
        """`relax` opens the relaxation of a problem's subproblems, with the given groups."""
        super().__init__(relax(problem, group), threads if mip.parallel else 1)
        self._excesses, self._mip, self._clock = without_excesses(problem), mip, clock
        self._problem, self._relax, self._count = self._excesses.inner, relax, len(group)
        self._parts: dict[int, LagrangianCuts] = {}
        self._known: dict[bytes, _Known] = {}
        self._gains: dict[str, deque[float]] = {kind: deque(maxlen=_RECENT) for kind in ("lifted", "shrunk")}
        self._points = self._turn = 0
        self._last: tuple[bytes | None, Evaluation] = None, Bounded(Cuts.none(self.columns))
        given, (lower, upper) = problem.master, implied_bounds(problem.master)
        # A linking variable without a bound gets the one that the master's rows imply, on which cuts then rest.
        bounded = replace(
            given,
            lower=np.where(np.isinf(given.lower), lower, given.lower),
            upper=np.where(np.isinf(given.upper), upper, given.upper),
        )
        self._master = bounded.with_whole_bounds()
        self._implied = (bounded.lower > given.lower) | (bounded.upper < given.upper)

    @cached_property
    def _apart(self) -> Oracle:
        """The relaxation with a cut for each subproblem."""
        if self.groups == self._count and not len(self._excesses):
            return self.inner
        return self._relax(self._problem, np.arange(self._count))

    def close(self) -> None:
        super().close()
        if "_apart" in vars(self):
            self._apart.close()

    def evaluate(self, query: Query) -> Evaluation:
        """Under a measure, the LPs are solved without it: they keep their structure, and new levels cost no solve."""
        if not len(self._excesses) or query.direction or query.widen is not None:
            return self.inner.evaluate(query)
        point, linear = query.point, self._linear(query.point)
        if not isinstance(linear, Feasible):
            return linear
        return self._feasible(self._for_master(linear.cuts, point, False), linear.costs, linear.values, point)

    def _linear(self, point: Array) -> Evaluation:
        """The relaxation without any measure. If it is feasible, it has one cut for each subproblem, in their order."""
        if (key := self._key(point)) != self._last[0]:
            found = self._apart.evaluate(Query(point))
            cuts = _in_order(found.cuts) if isinstance(found, Feasible) else found.cuts.feasibility()
            self._last = key, replace(found, cuts=replace(cuts, multipliers=None))
        return self._last[1]

    def _feasible(self, cuts: Cuts, costs: Array, values: Callable[[], Array], point: Array) -> Feasible:
        """From each subproblem's cost and values without any measure."""
        totals = np.bincount(self.group, self._excesses.costs(costs, point), self.groups)
        return Feasible(cuts, totals, lambda: self._excesses.values(values(), costs, point))

    def exact(self, query: Query) -> Evaluation:
        point, known = query.point, self._known_at(query.point)
        if not isinstance(known, _Known):
            return known
        start, budget = self._clock.work, self._clock.within(query.seconds)
        due = [k for k in range(self._count) if k not in known.finished]
        solved: list[int] = []
        for batch in self._batches(due, _BATCH):
            if self._excesses.costs(known.bounds, point).sum() >= query.cutoff:
                break
            share = budget.remaining * min(1.0, self.threads / (len(due) - len(solved)))
            share = max(share, min(_SHORT, _STRETCH * share))

            def solve(k: int, share: float = share) -> None:
                clock = budget if budget is self._clock else budget.within(share)
                self._solve(k, known, point, Request(clock, rel_gap=query.gap, nodes=query.nodes))

            self.executor.map(solve, batch)
            solved += batch
            if np.isinf(known.bounds).any():
                break
        if np.isinf(known.bounds).any():
            return self._infeasible(known, point)
        self._points += bool(solved)
        if self._points > _PLAIN_POINTS:
            self._strengthen(known, point, solved, (self._clock.work - start) / 2)
        cuts = self._exact_cuts(known, point)
        if len(known.values) < self._count:
            return Bounded(cuts)
        values = [known.values[k] for k in range(self._count)]
        return self._feasible(cuts, known.costs.copy(), lambda: np.concatenate(values), point)

    def lagrangian(self, point: Array, effort: Effort) -> Cuts:
        """The subproblems take turns, so those that the work does not reach come first the next time."""
        linear, end = self._linear(point), self._clock.work + effort.work
        if not isinstance(linear, Feasible):
            return linear.cuts
        cuts, found = linear.cuts, {}

        def separate(k: int) -> None:
            part = self._part(k)
            found[k] = part.separate(point[part.subproblem.links], self._own(cuts, k), effort, self._clock)

        for batch in self._batches(np.roll(np.arange(self._count), -self._turn).tolist(), 1):
            self.executor.map(separate, batch)
            self._turn = batch[-1] + 1
            if self._clock.work >= end:
                break
        return self._for_master(self._replaced(cuts, found), point)

    def _batches(self, parts: list[int], each: int) -> Iterator[list[int]]:
        size = each * self.threads
        return (parts[start : start + size] for start in range(0, len(parts), size))

    def _part(self, k: int) -> LagrangianCuts:
        if k not in self._parts:
            subproblems = self._problem.subproblems
            own = Subproblem(subproblems.name(k), *subproblems.arrays(k, k + 1), self._master, self._mip, self._clock)
            self._parts[k] = LagrangianCuts(own)
        return self._parts[k]

    def _own(self, cuts: Cuts, k: int) -> Cut:
        """Cut k, on the links of subproblem k."""
        links, span = self._part(k).subproblem.links, slice(*cuts.slope.indptr[k : k + 2])
        slope = np.bincount(cuts.slope.indices[span], cuts.slope.data[span], self.columns)
        assert np.count_nonzero(slope[links]) == np.count_nonzero(slope), "the cut would not hold without the others"
        return Cut(float(cuts.constant[k]), slope[links])

    def _known_at(self, point: Array) -> _Known | Evaluation:
        """What is known at the point, if its relaxation is feasible."""
        if (key := self._key(point)) not in self._known:
            if not isinstance(linear := self._linear(point), Feasible):
                return linear
            cuts, relaxed = linear.cuts, np.split(linear.values(), self._problem.subproblems.column_start)
            self._known[key] = _Known(cuts, relaxed[1:-1], cuts.at(point), np.full(self._count, np.inf))
        self._known[key] = known = self._known.pop(key)
        self._known = dict(list(self._known.items())[-_POINTS:])
        return known

    def _key(self, point: Array) -> bytes:
        """It leaves out what the subproblems do not depend on, such as the levels of a measure."""
        return (point * self._linked + 0.0).tobytes()

    @cached_property
    def _linked(self) -> Array:
        return self._problem.subproblems.linked(self.columns)

    def _solve(self, k: int, known: _Known, point: Array, request: Request) -> None:
        part = self._part(k)
        own, at = part.subproblem, point[part.subproblem.links]
        part.note_slope(self._own(known.cuts, k).slope)
        rounded = own.rounded(at, known.relaxed[k])
        if rounded is not None and own.meets(rounded, known.bounds[k], request.rel_gap):
            solved = Solved(known.bounds[k], rounded, own.meets(rounded, known.bounds[k], 0.0))
        else:
            solved = own.solve(at, replace(request, start=known.values.get(k)))
        known.bounds[k] = max(known.bounds[k], solved.bound)
        for values in (solved.values, rounded):
            if values is not None and (cost := float(own.program.cost @ values)) < known.costs[k]:
                known.values[k], known.costs[k] = values, cost
                part.note_solutions(at[None, :], np.array([cost]))
        if solved.finished:
            known.finished.add(k)

    def _infeasible(self, known: _Known, point: Array) -> Evaluation:
        failed = np.flatnonzero(np.isinf(known.bounds)).tolist()

        def shrink(k: int) -> None:
            own = self._part(k).subproblem
            if k not in known.conflicts and (members := own.conflict(point[own.links], np.inf)) is not None:
                known.conflicts[k] = own.agreement(point[own.links], members)

        self.executor.map(shrink, failed)
        found = {k: known.conflicts[k] for k in failed if k in known.conflicts}
        if not found:  # other variables than binary ones are to blame, and no linear cut need exist
            return Bounded(self._for_master(known.cuts, point))
        cuts = self._replaced(known.cuts, found).take(np.array(list(found)))
        return Infeasible(cuts.relabelled(FEASIBILITY_CUT), failed)

    def _strengthen(self, known: _Known, point: Array, solved: list[int], work: float) -> None:
        """Lift the LP cuts, and shrink the sets of binaries that force the costs. Each may take about so much work."""

        floors = self._floors

        def lifted(k: int) -> float:
            part, cut = self._part(k), self._own(known.cuts, k)
            at = point[part.subproblem.links]
            gap = known.bounds[k] - cut.at(at)
            return (part.separate(at, cut, Effort(work, gap / 10, mips=1), self._clock).at(at) - cut.at(at)) / gap

        def shrunk(k: int) -> float:
            own = self._part(k).subproblem
            at, cost = point[own.links], known.bounds[k] - own.noise(known.values[k])
            least, before = (
                max(self._own(floors, k).least(own), self._own(known.cuts, k).least(own)),
                own.matter(at),
            )
            if not -np.inf < least < cost or (members := own.conflict(at, cost)) is None:
                return 0.0
            agreement = own.agreement(at, members)
            known.conflicts[k] = Cut(least + (cost - least) * agreement.constant, (cost - least) * agreement.slope)
            return 1 - len(members) / max(before.sum(), 1) if before.any() else 0.0

        gaps = known.bounds - known.cuts.at(point)
        due = [
            k for k in solved if k in known.values and gaps[k] > 1e3 * self._part(k).subproblem.noise(known.values[k])
        ]
        for step in (lifted, shrunk):
            gains, end = self._gains[step.__name__], self._clock.work + work
            for batch in self._batches(due, 1):
                if self._clock.work > end or (len(gains) >= _TRIALS and np.mean(gains) < _WORTH):
                    break
                gains += self.executor.map(step, batch)

    @cached_property
    def _floors(self) -> Cuts:
        return _in_order(self._apart.lower_bounds())

    def _exact_cuts(self, known: _Known, point: Array) -> Cuts:
        """For each group the cut that meets its bound, and any others that are stronger away from the point."""
        exact, lifted = {}, {}
        for k in np.flatnonzero(known.bounds > known.cuts.at(point)).tolist():
            part, cut = self._part(k), self._own(known.cuts, k)
            at = point[part.subproblem.links]
            if (best := part.best_known(at, cut)) is not cut:
                lifted[k] = best
            exact[k] = part.subproblem.raised(best, at, known.bounds[k])
        runs = [exact, *([lifted] if lifted else []), *([exact | known.conflicts] if known.conflicts else [])]
        return Cuts.join([self._for_master(self._replaced(known.cuts, run), point) for run in runs])

    def _replaced(self, cuts: Cuts, found: dict[int, Cut]) -> Cuts:
        """One cut for each subproblem: the one that was found for it, or else the given one."""
        if not found:
            return cuts
        parts = np.array(list(found))
        links = [self._parts[k].subproblem.links for k in found]
        entries = np.concatenate([cut.slope for cut in found.values()]), np.concatenate(links)
        slope = sparse.csr_array((*entries, np.cumsum([0, *map(len, links)])), shape=(len(parts), self.columns))
        conditional = np.array([self._implied[own].any() for own in links])
        new = Cuts(parts, np.array([cut.constant for cut in found.values()]), slope, None, conditional)
        places = np.arange(len(cuts))
        places[parts] = len(cuts) + np.arange(len(parts))
        return Cuts.join([cuts, new]).take(places)

    def _for_master(self, cuts: Cuts, point: Array, both: bool = True) -> Cuts:
        """Sum one cut for each subproblem by group. Under a measure, each may give cuts for `both` sides of a level."""
        if not len(self._excesses):
            return cuts.summed(self.group)
        charged = self._excesses.amounts(cuts.at(point), point) > 0
        masks = (charged, ~charged) if both and self.groups == self._count else (charged,)
        return Cuts.join([self._excesses.cuts(cuts, mask).summed(self.group) for mask in masks])


def _in_order(cuts: Cuts) -> Cuts:
    """The first optimality cut of each subproblem, without its multipliers."""
    cuts = replace(cuts.optimality(), multipliers=None)
    return cuts.take(np.unique(cuts.group, return_index=True)[1])
