"""The ways to make cuts at a point. The separation step tries them in turn."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.clock import Clock
from pyomo_benders.cuts.frame import Frame
from pyomo_benders.cuts.separation import Direct, Projections, Separation, Tools
from pyomo_benders.cuts.store import CutStore
from pyomo_benders.oracles.base import Evaluation, Infeasible, Oracle, Query
from pyomo_benders.oracles.composite import with_row_multipliers
from pyomo_benders.oracles.lp.oracle import LinearOracle
from pyomo_benders.oracles.registry import Order, linear_oracle
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.search.evaluator import GRADES, Batch, Evaluator
from pyomo_benders.search.master_problem import MasterProblem
from pyomo_benders.search.plan import Plan
from pyomo_benders.search.progress import Progress

# Below this relative gap a deep cut no longer repays its cost.
_SWITCH_GAP = 1e-3
# A blurred cut stands in for the real one only if it is violated by this share of its size.
_BLURRED_VIOLATION = 1e-3
# A point is near the bound if the master's estimate of it is within this share of the gap.
_NEAR_BOUND = 0.2


@dataclass(frozen=True)
class Trial:
    """A point at which to make cuts, with its θ.

    A cut is of use if `against`, a point and θ of the master's, violates it by the relative `tolerance`. By default
    that is the trial point itself. `cutoff`, `estimate`, `price` and `batch` are as in `Evaluator.evaluate`.
    A point is `branched` if it comes from a tree or a heuristic, so that no stabilization has moved it inwards.
    """

    point: Array
    theta: Array
    against: tuple[Array, Array] | None = None
    tolerance: float = tolerances.VIOLATION
    cutoff: float = np.inf
    estimate: float = np.inf
    price: float = 0.0
    batch: Batch | None = None
    branched: bool = False


@dataclass(frozen=True)
class Parts:
    """What the generators work with."""

    order: Order
    oracle: Oracle
    plan: Plan
    master: MasterProblem
    store: CutStore
    evaluator: Evaluator
    progress: Progress
    clock: Clock

    @cached_property
    def rows(self) -> LinearOracle:
        """The subproblems' relaxation with its rows in this process. It is built if the oracle has no such thing."""
        return linear_oracle(self.order, self.oracle)

    def from_rows(self, cuts: Cuts) -> Cuts:
        """Cuts of `rows`, as the oracle's own would be."""
        if self.rows is not self.oracle:
            cuts = with_row_multipliers(self.rows, cuts, int(self.order.problem.subproblems.row_start[-1]))
        return cuts.as_joint() if self.oracle.aggregation.by_commodity else cuts

    def violated(self, cuts: Cuts, trial: Trial, at_least: float = 0.0) -> Cuts:
        """The cuts that are of use, with a tolerance of `at_least` this."""
        point, theta = trial.against or (trial.point, trial.theta)
        return self.master.layout.violated(cuts, point, theta, max(trial.tolerance, at_least))

    def is_integral(self, point: Array) -> bool:
        return np.array_equal(point, self.master.layout.master.snap(point))

    @property
    def _has_built_rows(self) -> bool:
        return "rows" in vars(self) and self.rows is not self.oracle.relaxation

    def regroup(self, new_group: Array) -> None:
        if self._has_built_rows:
            self.rows.regroup(new_group)

    def close(self) -> None:
        if self._has_built_rows:
            self.rows.close()


class CutGenerator(ABC):
    """One way to make cuts at a point. Those that cost least or cut deepest are tried first."""

    def __init__(self, parts: Parts) -> None:
        self.parts = parts

    @abstractmethod
    def separate(self, trial: Trial) -> Cuts:
        """Valid, conditioned cuts that are of use at this trial, and are in the store; or none."""

    def changed(self) -> None:  # noqa: B027
        """Hear that the master or the subproblems have changed, which outdates what was built on them."""

    def leave_root(self) -> None:  # noqa: B027
        """Hear that the points to come are those of a tree."""

    def _none(self) -> Cuts:
        return Cuts.none(self.parts.oracle.columns)


class Classical(CutGenerator):
    """θ ≥ Q(x̂) − πᵀT·(x − x̂) from the subproblems' optimal duals π at the point x̂, or feasibility cuts."""

    def separate(self, trial: Trial) -> Cuts:
        parts = self.parts
        found = parts.evaluator.evaluate(trial.point, trial.cutoff, trial.estimate, trial.price, trial.batch)
        cuts = parts.violated(found.cuts, trial)
        if not cuts and parts.plan.integer and parts.is_integral(trial.point):  # it is about to be accepted
            cuts = parts.violated(parts.evaluator.evaluate(trial.point).cuts, trial)
        return cuts


class WithIntegers(CutGenerator):
    """The cuts of the subproblems solved with their integers, at integral points only.

    Hard subproblems are solved only until the point is cut off, since a better incumbent may rule it out before it
    comes up again. A point near the bound is sure to come up, and is solved in full.
    """

    def separate(self, trial: Trial) -> Cuts:
        parts, progress, cuts = self.parts, self.parts.progress, self._none()
        for grade in range(len(GRADES) if parts.is_integral(trial.point) else 0):
            found = parts.evaluator.settle(trial.point, grade)
            cuts = parts.violated(found.cuts, trial)
            near = trial.estimate - progress.lower <= _NEAR_BOUND * (progress.upper - progress.lower)
            if cuts and (progress.closed or isinstance(found, Infeasible) or not near):
                break
        return cuts


class Blurred(CutGenerator):
    """At fractional points, the cuts of the subproblems without their capacity rows, which are far easier."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self._blurred: LinearOracle | None = None
        self._tried: set[bytes] = set()

    def changed(self) -> None:
        self._blurred = None

    def separate(self, trial: Trial) -> Cuts:
        parts, key = self.parts, trial.point.tobytes()
        if key in self._tried or parts.is_integral(trial.point):
            return self._none()
        self._tried.add(key)
        self._blurred = self._blurred or parts.rows.blurred()
        with parts.clock.charge("subproblems"):
            cuts = parts.from_rows(self._blurred.evaluate(Query(trial.point)).cuts)
        cuts = parts.violated(parts.master.conditioned(cuts, trial.point), trial, _BLURRED_VIOLATION)
        parts.store.add(cuts)
        return cuts


class Deepest(CutGenerator):
    """The cut that is violated most when divided by the plan's normalization, once for each point.

    Depth is measured around a core point, the first feasible one. The search begins in the middle of the master.
    """

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self._frame: Frame | None = None
        self._separation: Separation | None = None
        self._outdated = self._in_tree = False
        self._tried: set[bytes] = set()

    def changed(self) -> None:
        self._outdated = True

    def leave_root(self) -> None:
        self._outdated = self._in_tree = True

    @property
    def active(self) -> bool:
        """Whether there is a core point, and the gap is still wide."""
        progress, evaluator = self.parts.progress, self.parts.evaluator
        upper = progress.upper if self._in_tree else min(progress.upper, evaluator.best_relaxed)
        wide = progress.lower == -np.inf or upper - progress.lower > _SWITCH_GAP * abs(progress.lower)
        return evaluator.first_feasible is not None and wide

    def separate(self, trial: Trial) -> Cuts:
        parts, key = self.parts, trial.point.tobytes()
        if self._separation is not None and not self.active:
            parts.store.add(self._conditioned(self._separation.leftovers(), None))
            self._separation = None
        if key in self._tried or not self.active:
            return self._none()
        self._tried.add(key)
        if parts.is_integral(trial.point):
            parts.evaluator.evaluate(trial.point)  # it may be an incumbent
        if not self.active:
            return self._none()
        cuts = self._conditioned(self._current().separate(trial.point, trial.theta)[0], trial.point)
        cuts = parts.violated(cuts, trial, 10 * tolerances.FEASIBILITY)
        parts.store.add(cuts)
        if parts.oracle.aggregation.by_commodity and len(cuts):  # a deep cut is on the sum of all θ
            return Cuts.join([cuts, Classical(parts).separate(trial)])
        return cuts

    def _conditioned(self, cuts: Cuts, point: Array | None) -> Cuts:
        parts = self.parts
        return parts.master.conditioned(parts.from_rows(cuts) if parts.plan.needs_rows else cuts, point)

    def _current(self) -> Separation:
        parts, plan = self.parts, self.parts.plan
        if self._separation is None or self._outdated:
            assert plan.normalization is not None and parts.evaluator.first_feasible is not None
            master = parts.master.layout.master
            self._frame = self._frame or Frame.around(master, *parts.evaluator.first_feasible, plan.normalization.p)
            frame = self._frame.within(parts.store.permanent.restricting(master))
            at_hand = plan.needs_rows or isinstance(parts.oracle.relaxation, LinearOracle)
            tools = Tools(
                plan.normalization, frame, parts.rows if at_hand else None, self._asker(), plan.lp, parts.clock
            )
            earlier, self._outdated = self._separation, False
            if plan.separation == "direct":
                self._separation = Direct(tools)
            else:
                self._separation = Projections(tools, rounds=1, local=True) if self._in_tree else Projections(tools)
            if earlier is not None:
                self._separation.inherit(earlier)
        return self._separation

    def _asker(self) -> Callable[[Query], Evaluation]:
        """Projections that have `rows` for other than lifting take all their cuts from there."""
        parts = self.parts
        oracle = parts.rows if parts.plan.needs_rows and parts.plan.separation != "direct" else None
        return lambda query: parts.evaluator.ask(query, oracle)
