"""The fast path for scenarios that share their matrix and costs.

Known duals bound every scenario's cost from below at the price of a matrix product. Scenarios are then solved,
a growing share at a time, only until that bound is enough to cut the point off.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_benders.backends.base import Backend
from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.base import Bounded, Evaluation, Feasible, Infeasible, Oracle, Query
from pyomo_benders.oracles.composite import with_row_multipliers
from pyomo_benders.oracles.lp.bundle import BundleSolver, Reply
from pyomo_benders.oracles.lp.oracle import LinearOracle
from pyomo_benders.oracles.scenarios.dual_table import Duals, Family
from pyomo_benders.oracles.scenarios.known_duals import KnownDuals
from pyomo_benders.oracles.scenarios.ledger import Ledger
from pyomo_benders.oracles.scenarios.worker import Findings, ScenarioWorker, Work
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Aggregation, Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.rows import from_rows
from pyomo_benders.problem.scenarios import Scenarios
from pyomo_benders.problem.two_stage import Slices, TwoStage

# An evaluation looks whether it has done enough after shares of the scenarios that grow by a factor, in this range.
_FIRST_SHARE, _LAST_SHARE, _GROWTH = 1 / 32, 0.4, 3.3
# The first stage has at least so many scenarios, and is so many times the work of the rest of a round.
_SMALLEST_SAMPLE, _OUTWEIGHS = 4, 1.5
# It may stop if what it may have missed is at most so many times what it has proved beyond the master's estimate.
_INEXACTNESS = 4


class ScenarioOracle(Oracle):
    """An evaluation is `Bounded` if it ends before all scenarios are solved."""

    method = "scenarios that share their matrix, duals and bases"
    ends_early = True
    shares_duals = True

    def __init__(
        self,
        problem: TwoStage,
        scenarios: Scenarios,
        group: Array,
        backend: Backend,
        clock: Clock,
        threads: int,
        multipliers: bool = False,
    ) -> None:
        count = len(scenarios)
        super().__init__(Aggregation.of(group), problem.master.columns, min(threads, count))
        self._problem, self._backend, self._clock = problem, backend, clock
        self._family = family = Family(scenarios, multipliers)
        self._parts = len(group) // count
        self._weights = scenarios.probability * family.unit
        self.unit = float(self._weights.mean()) if scenarios.base.cost.any() else 0.0
        self._workers = [ScenarioWorker(family, backend, clock) for _ in range(self.threads)]
        self._ledger = Ledger(self._weights, scenarios.base.rows) if multipliers else None
        self._known = KnownDuals(family, self._ledger, self.executor, clock)
        self._order = np.random.default_rng(0).permutation(count)
        # The clock's work when scenarios were last solved, and the work of each of those.
        self._solved_at = self._work_each = 0.0
        self._every = np.arange(count)
        self._general: LinearOracle | None = None

    def lower_bounds(self) -> Cuts:
        cuts = self._solver(0).lower_bounds()
        return self._cuts(np.full(len(self._weights), self._known.add(self._duals_of(cuts, 1.0))[0]))

    def bases(self) -> dict[Any, Any]:
        saved = {scenario: basis for worker in self._workers for scenario, basis in worker.saved.items()}
        return {("scenarios", self._family.program.matrix.shape): saved}

    def start_from(self, bases: dict[Any, Any]) -> None:
        for worker in self._workers:
            worker.saved = dict(bases.get(("scenarios", self._family.program.matrix.shape), {}))

    def evaluate(self, query: Query) -> Evaluation:
        if query.direction:
            return self._along(query)
        family, point, count = self._family, query.point, len(self._weights)
        if not len(self._known):
            self.lower_bounds()
        self._known.tidy()
        estimate, which = self._known.best(point)
        work = Work(point, estimate, np.empty((count, family.program.columns)), np.empty(count))
        # In the first evaluation, stages let the later scenarios start from the bases of the earlier ones.
        cold = not self._work_each and self._workers[0].keeps_bases
        ends = self._stage_ends() if query.estimate < np.inf or cold else []
        self._order = np.roll(self._order, -min(ends, default=0))
        missed = np.inf
        for start, stop in pairwise([0, *ends, count]):
            proved = float(self._weights @ estimate)
            if proved >= query.cutoff or missed < _INEXACTNESS * (proved - query.estimate):
                return Bounded(self._cuts(which), proved + (missed if start else 0.0))
            known = len(self._known)
            chosen = np.sort(self._order[start:stop]) if ends else self._every
            if cold:
                work.bases = self._lent_bases(self._order[:start], chosen, which)
            before = self._clock.work
            infeasible = self._solve(work, chosen, which)
            self._solved_at = self._clock.work
            self._work_each = (self._solved_at - before) / len(chosen)
            if infeasible is not None:
                return infeasible
            if stop < count:
                # The sample shows by how much the table falls short on the rest, less what its own duals add.
                shortfall = np.mean(self._weights[chosen] * (work.costs[chosen] - estimate[chosen])) * (count - start)
                estimate[chosen] = work.costs[chosen]
                if len(self._known) > known:
                    value, better = self._known.best(point, known)
                    value[self._order[:stop]] = -np.inf  # the solved ones keep the duals that prove them
                    which = np.where(value > estimate, better, which)
                    np.maximum(value, estimate, out=estimate)
                missed = max(0.0, float(proved + shortfall - self._weights @ estimate))
        costs = np.bincount(self.group[:: self._parts], self._weights * work.costs, self.groups)
        return Feasible(self._cuts(which), costs, lambda: self._inside_bounds(work.values))

    def _stage_ends(self) -> list[int]:
        """The numbers of solved scenarios at which an evaluation looks whether it has done enough.

        The first stage outweighs all that has happened since the last solve, such as the master's LP. With fewer
        solves, there would be many more of those rounds.
        """
        count, ends = len(self._weights), list[int]()
        affordable = _OUTWEIGHS * (self._clock.work - self._solved_at) / self._work_each if self._work_each else 0.0
        size = max(_FIRST_SHARE * count, _SMALLEST_SAMPLE, min(affordable, _LAST_SHARE * count))
        while size <= _LAST_SHARE * count:
            ends.append(int(size))
            size *= _GROWTH
        return ends

    def _lent_bases(self, solved: Array, chosen: Array, which: Array) -> dict[int, Any]:
        """For the chosen scenarios, the basis of the solved one whose duals bound them best."""
        of_dual = {int(which[k]): self._workers[k % self.threads].saved.get(k) for k in solved.tolist()}
        return dict(zip(chosen.tolist(), map(of_dual.get, which[chosen].tolist()), strict=True))

    def row_multipliers(self, multipliers: sparse.csr_array, rows: int) -> sparse.csr_array:
        return super().row_multipliers(multipliers, rows) if self._ledger is None else self._ledger.on_rows(multipliers)

    def _inside_bounds(self, values: Array) -> Array:
        scenarios, count = self._family.scenarios, len(values)
        lower, upper = scenarios.base.lower, scenarios.base.upper
        lower = scenarios.lower.applied(lower, 0, count) if scenarios.lower else lower
        return np.clip(values, lower, scenarios.upper.applied(upper, 0, count) if scenarios.upper else upper).ravel()

    def _solve(self, work: Work, chosen: Array, which: Array) -> Infeasible | None:
        """Solve the chosen scenarios and point `which` at their duals; or say that some have no solution."""
        shares = [chosen[chosen % self.threads == k] for k in range(self.threads)]
        results: list[Findings] = self.executor.map(lambda own, share: own.solve(work, share), self._workers, shares)
        proofs = [proof for findings in results for proof in findings.proofs]
        infeasible = []
        for findings, share in zip(results, shares, strict=True):
            doubtful = findings.doubtful[::-1]
            if findings.infeasible:  # its worker stopped there, perhaps in error, so the rest need care too
                done = np.concatenate([doubtful, *(scenarios for _, scenarios in findings.proofs)])
                doubtful += np.setdiff1d(share, done).tolist()
            for scenario in doubtful:
                reply = self._solver(scenario).ask(Query(work.point))
                if reply.costs is None or reply.values is None:
                    infeasible.append(self._infeasible(reply, scenario, work.point))
                    break
                work.values[scenario], work.costs[scenario] = reply.values, reply.costs[0]
                proofs.append((self._duals_of(reply.cuts, 1.0), np.array([scenario])))
        if proofs:
            rows = np.split(
                self._known.add(Duals.join([duals for duals, _ in proofs])), np.cumsum([len(d) for d, _ in proofs])
            )
            for own, (_, scenarios) in zip(rows, proofs, strict=False):
                which[scenarios] = own
        if not infeasible:
            self._known.solved(chosen, which[chosen])
            return None
        return Infeasible(
            Cuts.join([own.cuts for own in infeasible]), [k for own in infeasible for k in own.subproblems]
        )

    def _infeasible(self, reply: Reply, scenario: int, point: Array) -> Infeasible:
        """One scenario's proofs of infeasibility, each applied to the scenario where it cuts deepest."""
        family, duals, found = self._family, self._duals_of(reply.cuts, 0.0), []
        failed, rows = list[int](), self._family.program.rows
        for k in range(len(duals)):
            own = duals.take(slice(k, k + 1))
            worst = family.best(own, point, slice(None))[0].argmax(0, keepdims=True)
            failed += range(worst[0] * self._parts, (worst[0] + 1) * self._parts)
            cut = family.cuts(own, np.zeros(1, int), worst, np.ones(1), np.zeros(1, int))
            cut, owner = (cut, worst[0]) if np.isfinite(cut.constant[0]) else (reply.cuts.take(np.array([k])), scenario)
            weights = (
                from_rows(
                    own.multipliers[0], owner * rows + np.arange(rows), np.array([0, rows]), len(self._weights) * rows
                )
                if self._ledger
                else None
            )
            found.append(replace(cut, multipliers=weights))
        return Infeasible(Cuts.join(found).relabelled(FEASIBILITY_CUT), failed)

    def _along(self, query: Query) -> Evaluation:
        """Along a ray the sides play no part, so one scenario speaks for all unless their technologies differ."""
        if self._family.scenarios.technology_entries:
            keep = self._ledger is not None
            self._general = self._general or LinearOracle(
                self._problem, self.group, self._backend, self._clock, 1, keep
            )
            self._general.aggregation = self.aggregation
            found, rows = self._general.evaluate(query), int(self._problem.subproblems.row_start[-1])
            return replace(found, cuts=with_row_multipliers(self._general, found.cuts, rows))
        reply = self._solver(0).ask(query)
        if reply.costs is None or reply.values is None:
            return self._infeasible(reply, 0, np.zeros(self.columns))
        cuts = self._cuts(np.full(len(self._weights), self._known.add(self._duals_of(reply.cuts, 1.0))[0]))
        costs = reply.costs[0] * np.bincount(self.group[:: self._parts], self._weights)
        return Feasible(cuts, costs, partial(np.tile, reply.values, len(self._weights)))

    def _solver(self, scenario: int) -> BundleSolver:
        """The careful, general way to solve one scenario, at the family's own costs."""
        program, technology = self._family.scenarios.arrays(scenario, scenario + 1)
        name = self._problem.subproblems.name(scenario * self._parts)
        starts = np.array([0, program.rows]), np.array([0, program.columns])
        one = Slices(replace(program, cost=self._family.program.cost), technology, *starts, lambda _: name)
        return BundleSolver(one.bundle(0, 1), self._backend, self._clock)

    def _duals_of(self, cuts: Cuts, weight: float) -> Duals:
        assert cuts.multipliers is not None
        return self._family.duals(self._family.prices(cuts.multipliers.toarray(), weight))

    def _cuts(self, which: Array) -> Cuts:
        self._known.used(which)
        group = self.group[:: self._parts]
        cuts = self._family.cuts(self._known.table, which, slice(None), self._weights, group)
        return (
            cuts
            if self._ledger is None
            else replace(cuts, multipliers=self._ledger.enter(self._known.numbers[which], group))
        )
