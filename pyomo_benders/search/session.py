"""The parts of one search, wired together. Each part owns its state; the drivers only call them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_benders.backends.base import Rows
from pyomo_benders.cuts.conditioning import cardinality_cuts, undominated
from pyomo_benders.cuts.store import CutStore
from pyomo_benders.oracles.base import Oracle
from pyomo_benders.oracles.composite import with_row_multipliers
from pyomo_benders.oracles.registry import Order
from pyomo_benders.problem.cuts import Aggregation, Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.search.checkpoint import Saved
from pyomo_benders.search.evaluator import Evaluator
from pyomo_benders.search.generators import Parts
from pyomo_benders.search.master import Layout, Master
from pyomo_benders.search.master_problem import MasterProblem
from pyomo_benders.search.plan import Plan
from pyomo_benders.search.progress import Progress
from pyomo_benders.search.separation import Separator
from pyomo_benders.search.settings import Observer, Settings

# Up to this many implied cuts go straight into the master.
_FEW = 200


class Session:
    """The `master` proposes a point, and the `separator` has the `evaluator` ask the `oracle` about it. The cuts go
    to the `store` and into the master, and the bounds and the incumbent to `progress`.
    """

    def __init__(
        self,
        order: Order,
        oracle: Oracle,
        settings: Settings,
        plan: Plan,
        observer: Observer,
        progress: Progress,
        unit: float | None,
    ) -> None:
        """`order` has the problem for which the `oracle` was opened. `unit` is that of `MasterProblem`."""
        self.problem, self.clock, self.oracle = order.problem, order.clock, oracle
        self.settings, self.plan, self.observer, self.progress = settings, plan, observer, progress
        self.master = MasterProblem(self.problem, oracle, plan, self.clock, observer, unit)
        self.store = CutStore(oracle.columns, plan.adaptive)
        self.evaluator = Evaluator(self.problem.master, oracle, self.master, self.store, progress, self.clock)
        self.parts = Parts(order, oracle, plan, self.master, self.store, self.evaluator, progress, self.clock)
        self.separator = Separator(self.parts)
        # The master of a linear model as it was last solved, and its duals, if those are wanted.
        self.proof: tuple[Master, Array] | None = None
        # Points to evaluate first.
        self.starts = [] if settings.start is None else [settings.start]
        # The best point of an integer model's relaxation, in this solve, or else in the one before or in a sample.
        self.center: Array | None = settings.start if settings.near_start and plan.integer else None
        # The bound that a single tree has reached with its solver's own cuts, before it branches.
        self.root_node_bound = -np.inf

    @property
    def layout(self) -> Layout:
        return self.master.layout

    def duals_at_hand(self) -> Array | None:
        """The duals of all the model's rows that prove the master's last bound."""
        if self.proof is None:
            return None
        own, passed_on = self.proof[0].model_duals(self.proof[1])
        rows = int(self.problem.subproblems.row_start[-1])
        return np.append(own, self.oracle.row_multipliers(passed_on, rows).toarray())

    def gather_first_cuts(self) -> None:
        """Collect the cuts that cost no evaluation. Every θ gets one, and a bound where the master's bounds allow."""
        cuts = self.master.conditioned(self.oracle.lower_bounds(), None)
        if self.plan.wants_duals:  # a bound on θ has no multipliers to pass its dual on to
            self.store.add_permanent(cuts)
        else:
            self.master.bound_theta(cuts)
            self.store.add_permanent(cuts, as_rows=np.diff(cuts.slope.indptr) > 0)
        implied = self.master.conditioned(undominated(self.oracle.implied()), None)
        if len(implied) <= _FEW:  # more are left to the pool, which hands them over when they are violated
            implied = Cuts.join([implied, cardinality_cuts(implied, self.problem.master)])
            self.store.add_permanent(implied)
            self.progress.count(implied)
        self.store.add(implied)
        if self.settings.known_cuts is not None and not self.plan.wants_duals:
            groups = self.settings.known_groups
            source = Aggregation.of(np.arange(len(self.problem.subproblems)) if groups is None else groups)
            known = self.oracle.aggregation.adopt(self.settings.known_cuts, source)
            self.store.add(self.master.conditioned(known, None))

    def restrict(self, lower: Array, upper: Array) -> None:
        """Narrow the master's bounds, and let the subproblems drop what that closes."""
        self.master.restrict(lower, upper)
        with self.clock.charge("set-up"):
            self.store.conditional |= self.oracle.shrink(np.where(lower == upper, lower, np.nan))
        self.separator.changed()

    def add_rows(self, rows: Sequence[Rows] | None) -> None:
        """Strengthen the subproblems' relaxation by valid rows, or take those out again."""
        with self.clock.charge("set-up"):
            self.oracle.set_valid_rows(rows)
        self.evaluator.start_over()
        self.separator.changed()

    def regroup(self, new_group: Array, master: Master) -> Master:
        """Make what was group g part of group `new_group[g]`. Return a relaxation in place of `master`."""
        for part in (self.oracle, self.parts, self.evaluator, self.master, self.progress):
            part.regroup(new_group)
        self.separator.changed()
        cuts = self.store.merge(new_group, master.cuts)
        coarser = self.master.open_relaxation(self.store.permanent)
        coarser.add(cuts)
        return coarser

    def succeed(self, earlier: Session) -> None:
        """Go on from a search on the same problem before its revision."""
        cuts = self.oracle.aggregation.adopt(earlier.portable(earlier.store.pool.cuts), earlier.oracle.aggregation)
        self.store.conditional |= earlier.store.conditional
        self.restrict(earlier.layout.master.lower, earlier.layout.master.upper)
        if self.oracle.aggregation.by_commodity and not earlier.oracle.aggregation.by_commodity:
            cuts = cuts.feasibility()  # the others would keep the root from finding the pieces' own
        self.store.add(cuts.where(~self.layout.badly_scaled(cuts)))
        self.progress.spread_costs(self.oracle.groups)
        self.center = earlier.center
        if self.progress.incumbent is not None:
            self.starts = [self.progress.incumbent.point]

    def portable(self, cuts: Cuts) -> Cuts:
        """The cuts with any multipliers on the subproblems' own rows, so that they outlive the oracle."""
        return with_row_multipliers(self.oracle, cuts, int(self.problem.subproblems.row_start[-1]))

    def snapshot(self) -> Saved:
        progress, master = self.progress, self.layout.master
        point = progress.incumbent.point if progress.incumbent else next(iter(self.starts), None)
        bound = -np.inf if progress.crossed else min(progress.lower, progress.upper)
        return Saved(self.store.pool.cuts, self.oracle.aggregation, master.lower, master.upper, bound, point)
