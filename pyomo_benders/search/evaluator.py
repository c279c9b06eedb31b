"""Ask the oracle about master points: offer them as incumbents, store their cuts, and remember the answers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.clock import Clock
from pyomo_benders.cuts.store import CutStore
from pyomo_benders.oracles.base import Bounded, Evaluation, Feasible, Infeasible, Oracle, Query
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.search.master_problem import MasterProblem
from pyomo_benders.search.progress import Incumbent, Progress

# Evaluations are remembered until their cuts hold this many coefficients.
_MEMORY = 2_000_000
# Integer subproblems that may stop at a gap get this share of the time that is left.
_FIRST_SHARE = 0.5
# The nodes that each integer subproblem gets the first time that a point comes up, the second time, and the last.
GRADES = (20, 1000, None)
# Early incumbents may take this share of all work. A point's relaxation must promise this share of the gap.
_EARLY_SHARE, _EARLY_GAIN = 0.3, 0.2


@dataclass(frozen=True)
class Batch:
    """A mask of the `groups` to solve at a point, and the lower bound that is `known` for each group's cost there.

    All groups together are expected to exceed their bounds by `scale` times as much as these do.
    """

    groups: Array
    known: Array
    scale: float

    def excess(self, cuts: Cuts, point: Array) -> Array:
        """By how much each group's cut exceeds its known bound; 0 if it has none."""
        cuts = cuts.where(cuts.group >= 0)
        return np.bincount(cuts.group, np.maximum(cuts.at(point) - self.known[cuts.group], 0.0), len(self.known))


def _forgotten() -> Array:
    raise AssertionError("only the incumbent's recourse values are kept")


class Evaluator:
    """Values here are those of the whole objective: the master's cost at the point, plus the recourse cost."""

    def __init__(
        self, given: Program, oracle: Oracle, master: MasterProblem, store: CutStore, progress: Progress, clock: Clock
    ) -> None:
        """`given` is the master as it was before any variable was fixed."""
        self._given, self._oracle, self._master = given, oracle, master
        self._store, self._progress, self._clock = store, progress, clock
        # The least value of a feasible point of the relaxation.
        self.best_relaxed = np.inf
        # The first such point, with its cuts.
        self.first_feasible: tuple[Array, Cuts] | None = None
        # The least guess at the value of a point that was not evaluated in full.
        self.best_guess = np.inf
        # Subproblems that were infeasible lately.
        self.suspects: Sequence[int] = ()
        self._seen: dict[bytes, Evaluation] = {}
        self._settled: dict[bytes, Evaluation] = {}
        self._bounded: tuple[bytes, Bounded | None] = (b"", None)
        self._grades: dict[bytes, int] = {}
        # The work of the integer subproblems at the last new point, and that of all solves for early incumbents.
        self._exact_work = self._early_work = 0.0
        self._remembered = 0
        # The evaluations so far, in which a batch counts as its share of the groups, and their work.
        self.evaluations = self.work = 0.0

    @property
    def work_each(self) -> float:
        return self.work / max(self.evaluations, 1)

    def evaluate(
        self,
        point: Array,
        cutoff: float = np.inf,
        estimate: float = np.inf,
        price: float = 0.0,
        batch: Batch | None = None,
    ) -> Evaluation:
        """The costs and the classical cuts at a point. The cuts go to the store.

        The oracle may end early once the point's value is proved to reach `cutoff`, or to be well above the master's
        `estimate`. It may let rows be missed at a `price`, and skip the groups outside a `batch`. An evaluation that
        did none of this is remembered, without its recourse values.
        """
        key = point.tobytes()
        if key in self._seen:
            return self._seen[key]
        own = self._given.cost @ point
        groups = None if batch is None else batch.groups
        query = Query(point, cutoff=cutoff - own, estimate=estimate - own, price=price, groups=groups)
        found = self._stored(self.ask(query), point)
        if isinstance(found, Bounded):
            if batch is not None and found.guess == np.inf:
                guess = batch.known.sum() + batch.scale * batch.excess(found.cuts, point)[groups].sum()
                found = replace(found, guess=float(guess), penalty=batch.scale * found.penalty)
            self._bounded = (key, found)
            refuted = self.best_guess <= self._progress.lower
            self.best_guess = min(np.inf if refuted else self.best_guess, own + found.guess)
            return found
        self._remembered += found.cuts.slope.nnz + len(found.cuts) + len(point)
        if self._remembered > _MEMORY:
            self.forget()
        self._seen[key] = found
        if self._promising(point, found):
            before = self._clock.work
            self.with_integers(point, tolerances.INTEGER_GAP)
            self._early_work += self._clock.work - before
        return found

    @property
    def affords_integers(self) -> bool:
        """Whether the integer subproblems have proved cheap enough to be solved just for an incumbent."""
        return self._exact_work > 0 and self._early_work + self._exact_work <= _EARLY_SHARE * self._clock.work

    def _promising(self, point: Array, relaxed: Evaluation) -> bool:
        """Whether an integral point is worth its integer subproblems now, although its cuts may still rule it out."""
        if not self.affords_integers:
            return False
        upper, lower = self._progress.upper, self._progress.lower
        return upper - self.value(point, relaxed) > _EARLY_GAIN * (upper - lower) and self._given.admits(point)

    def ask(self, query: Query, oracle: Oracle | None = None) -> Evaluation:
        """Solve the subproblems, and offer the point as an incumbent. The cuts are as the oracle gave them.

        Another `oracle` for the same subproblems, or for their relaxation, may stand in for the search's own.
        """
        before = self._clock.work
        with self._clock.charge("subproblems"):
            found = (oracle or self._oracle).evaluate(self._with_incumbent(query))
        self.evaluations += 1.0 if query.groups is None else float(query.groups.mean())
        self.work += self._clock.work - before
        self._note_suspects(found)
        if isinstance(found, Feasible) and query.widen is None:
            if not self._oracle.integer:
                alike = len(found.costs) == self._oracle.groups
                costs = found.costs if alike else np.full(self._oracle.groups, found.costs.sum() / self._oracle.groups)
                self._progress.offer(Incumbent(query.point, costs, found.values))
            value = self.value(query.point, found)
            if value < self.best_relaxed and not len(self._given.violated_rows(query.point)):
                self.best_relaxed = value
                self.first_feasible = self.first_feasible or (query.point, found.cuts)
        return found

    def settle(self, point: Array, grade: int | None = None) -> Evaluation:
        """As `evaluate`, but with the subproblems' integers, unless the point proves no better than the incumbent.

        Their MIPs get the nodes of at least this one of the `GRADES`. Without a grade, any earlier answer will do.
        """
        relaxed, key = self.evaluate(point), point.tobytes()
        if not self._oracle.integer or not isinstance(relaxed, Feasible):
            return relaxed
        if key not in self._settled or (grade is not None and self._grades.get(key, -1) < grade):
            if self._progress.incumbent is None and self._clock.remaining < np.inf:
                self.with_integers(point, tolerances.SMALLEST_GAP)  # so that the time limit finds a point
            self._settled[key] = self.with_integers(point, nodes=GRADES[grade or 0])
            self._grades[key] = grade or 0
        return self._settled[key]

    def with_integers(self, point: Array, gap: float = 0.0, nodes: int | None = GRADES[0]) -> Evaluation:
        """Solve the integer subproblems. With a `gap`, they get only a share of the time that is left."""
        cutoff = self._progress.upper - self._given.cost @ point
        seconds = _FIRST_SHARE * self._clock.remaining if gap else np.inf
        query = Query(point, cutoff=cutoff, gap=gap, seconds=seconds, nodes=nodes)
        before = self._clock.work
        with self._clock.charge("subproblems"):
            found = self._oracle.exact(self._with_incumbent(query))
        if isinstance(found, Feasible) and point.tobytes() not in self._settled:
            self._exact_work = self._clock.work - before
        self._note_suspects(found)
        if isinstance(found, Feasible):
            self._progress.offer(Incumbent(point, found.costs, found.values))
        found = self._stored(found, point)
        self._settled.setdefault(point.tobytes(), found)
        if isinstance(found, Infeasible) and found.suggestion is not None and self._given.admits(found.suggestion):
            self.settle(found.suggestion)
        return found

    def value(self, point: Array, evaluation: Evaluation) -> float:
        """The point's value; infinite unless the evaluation found it feasible."""
        return float(self._given.cost @ point + evaluation.costs.sum()) if isinstance(evaluation, Feasible) else np.inf

    def guess(self, point: Array) -> float:
        """The point's value, or what it probably is if its evaluation has just ended early."""
        if isinstance(found := self.latest(point), Bounded):
            return float(self._given.cost @ point + found.guess)
        return self.value(point, self.evaluate(point))

    def latest(self, point: Array) -> Evaluation | None:
        """What is known of the point without a solve."""
        key = point.tobytes()
        return self._seen.get(key, self._bounded[1] if self._bounded[0] == key else None)

    def knows(self, point: Array) -> bool:
        """Whether `evaluate` would answer without a solve."""
        return point.tobytes() in self._seen

    def forget(self) -> None:
        self._seen, self._remembered = {}, 0

    def start_over(self) -> None:
        """The relaxation has changed, and with it the value of any fractional point."""
        self.forget()
        self.best_relaxed, self.evaluations, self.work = self._progress.upper, 0.0, 0.0

    def regroup(self, new_group: Array) -> None:
        """From now on, what was group g is part of group `new_group[g]`."""
        self.forget()
        for key, found in self._settled.items():
            if isinstance(found, Feasible):
                found = replace(found, costs=np.bincount(new_group, found.costs))
            self._settled[key] = replace(found, cuts=found.cuts.summed(new_group))

    def _with_incumbent(self, query: Query) -> Query:
        incumbent = self._progress.incumbent
        return query if incumbent is None else replace(query, incumbent=incumbent.point)

    def _note_suspects(self, found: Evaluation) -> None:
        if isinstance(found, Infeasible):
            self.suspects = [*found.subproblems, *self.suspects[:20]]

    def _stored(self, found: Evaluation, point: Array) -> Evaluation:
        cuts = self._master.conditioned(found.cuts, point)
        self._store.add_evaluated(cuts)
        return Feasible(cuts, found.costs, _forgotten) if isinstance(found, Feasible) else replace(found, cuts=cuts)
