"""Which cuts the search takes at a point: blurred, deepest or classical."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.cuts.frame import Frame
from pyomo_benders.cuts.separation import Direct, Projections, Separation, Tools
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.recourse.linear import LinearRecourse
from pyomo_benders.recourse.oracle import Query

if TYPE_CHECKING:
    from pyomo_benders.search.state import Search

# Below this relative gap a deep cut no longer repays its cost.
_SWITCH_GAP = 1e-3
# A blurred cut stands in for the real one only if it is violated by this share of its size.
_BLURRED_VIOLATION = 1e-3


class Selection:
    """Classical cuts have the last word wherever the others fail to cut a point off, so every rule ends finitely."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._frame: Frame | None = None
        self._separation: Separation | None = None
        self._outdated = self._local = False
        self._blurred: LinearRecourse | None = None
        self._tried: set[bytes] = set()

    def reset(self) -> None:
        """Build anew what was built on the master and the subproblems as they were."""
        self._outdated, self._blurred = True, None

    def leave_root(self) -> None:
        self._outdated = self._local = True

    def note_feasible(self, point: Array, cuts: Cuts) -> None:
        """The first feasible point is the core point. The search begins in the middle of the master."""
        if self._frame is None and self._search.plan.normalization is not None:
            self._frame = Frame.around(self._search.layout.master, point, cuts)

    @property
    def deep(self) -> bool:
        search, lower = self._search, self._search.progress.lower
        upper = search.progress.upper if self._local else min(search.progress.upper, search.best_relaxed)
        return self._frame is not None and (lower == -np.inf or upper - lower > _SWITCH_GAP * abs(lower))

    def cuts(
        self,
        point: Array,
        theta: Array,
        solution: tuple[Array, Array],
        tolerance: float,
        rough: tuple[float, float] = (np.inf, np.inf),
    ) -> Cuts:
        """Cuts made at (point, theta) that the master's solution violates. `rough` is as in `Search.evaluate`."""
        search, key = self._search, point.tobytes()
        integral = np.array_equal(point, search.layout.master.snap(point))
        if self._separation is not None and not self.deep:
            search.pool.add(search.condition(self._separation.leftovers(), None))
            self._separation = None
        if key not in self._tried and (search.plan.blurring or self.deep):
            self._tried.add(key)
            if integral:
                search.evaluate(point)  # it may be an incumbent
            cuts = self._blurred_cuts(point, solution) if search.plan.blurring and not integral else None
            if not cuts and self.deep:
                cuts = search.condition(self._separator().separate(point, theta)[0], point)
                cuts = search.layout.violated(cuts, *solution, max(tolerance, 10 * tolerances.FEASIBILITY))
            if cuts:
                search.pool.add(cuts)
                return cuts
        cuts = search.layout.violated(search.evaluate(point, rough).cuts, *solution, tolerance)
        if not cuts and integral and search.plan.integer:
            cuts = search.layout.violated(search.evaluate(point).cuts, *solution, tolerance)
        if not cuts and integral and search.recourse.integer:
            cuts = search.layout.violated(search.settle(point).cuts, *solution, tolerance)
        return cuts

    def _separator(self) -> Separation:
        search, plan = self._search, self._search.plan
        if self._separation is None or self._outdated:
            assert self._frame is not None and plan.normalization is not None
            limits = search.permanent.feasibility()
            frame = self._frame.within(
                search.layout.master.with_rows(-limits.slope, limits.constant, limits.constant + np.inf)
            )
            tools = Tools(plan.normalization, frame, search.recourse.relaxation, search.ask, plan.lp, search.clock)
            earlier, self._outdated = self._separation, False
            if plan.separation == "direct":
                self._separation = Direct(tools)
            else:
                self._separation = Projections(tools, rounds=1, local=True) if self._local else Projections(tools)
            if earlier is not None:
                self._separation.inherit(earlier)
        return self._separation

    def _blurred_cuts(self, point: Array, solution: tuple[Array, Array]) -> Cuts:
        search = self._search
        relaxation = search.recourse.relaxation
        assert isinstance(relaxation, LinearRecourse)
        self._blurred = self._blurred or relaxation.blurred()
        with search.clock.charge("subproblems"):
            cuts = search.condition(self._blurred.evaluate(Query(point)).cuts, point)
        return search.layout.violated(cuts, *solution, _BLURRED_VIOLATION)
