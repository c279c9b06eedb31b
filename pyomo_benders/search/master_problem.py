"""The master problem of a search: its bounds and units as they stand, and how its solvers are asked."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends import backend
from pyomo_benders.backends.base import Answer, Request, Verdict
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.backends.foreign import Foreign
from pyomo_benders.backends.proof import proved, retried
from pyomo_benders.cuts.conditioning import conditioned
from pyomo_benders.oracles.base import Oracle
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array, cost_unit, least_terms, row_of_entries
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.search.large_lp import solve_large_lp
from pyomo_benders.search.master import Layout, Master
from pyomo_benders.search.plan import Plan
from pyomo_benders.search.settings import Observer

# A group with costs below this share of the unit gets a θ in a unit of its own.
_LIGHT = 2.0**-10


class MasterProblem:
    """min cost·x + Σθ over the master's rows and the cuts. Each `Master` is one solver's copy of it."""

    def __init__(
        self, problem: TwoStage, oracle: Oracle, plan: Plan, clock: Clock, observer: Observer, unit: float | None
    ) -> None:
        """Without a `unit` for the objective, one is found from the costs."""
        self._given, self._plan, self._clock, self._observer = problem.master, plan, clock, observer
        unit = _unit(problem, oracle) if unit is None else unit
        self.layout = Layout(problem.master, np.full(oracle.groups, -np.inf), unit, _weights(problem, oracle, unit))
        # Whether solvers are asked for their tightest tolerances.
        self.tight = False
        # The work of the last solve.
        self.last_work = 0.0
        self._solved_once = problem.is_one_large_lp and not plan.decomposed

    def bound_theta(self, cuts: Cuts) -> None:
        """Bound each θ from below by the least that its cut can be within the master's bounds."""
        slope, master = cuts.slope, self._given
        terms = least_terms(slope.data, master.lower[slope.indices], master.upper[slope.indices])
        self.layout = replace(
            self.layout, theta_lower=cuts.constant + np.bincount(row_of_entries(slope), terms, len(cuts))
        )

    def restrict(self, lower: Array, upper: Array) -> None:
        self.layout = replace(self.layout, master=replace(self.layout.master, lower=lower, upper=upper))

    def regroup(self, new_group: Array) -> None:
        theta_lower, weights = (np.bincount(new_group, own) for own in (self.layout.theta_lower, self.layout.weights))
        self.layout = replace(
            self.layout, theta_lower=theta_lower, weights=2.0 ** np.minimum(np.ceil(np.log2(weights)), 0)
        )

    def conditioned(self, cuts: Cuts, point: Array | None) -> Cuts:
        """New cuts, made fit for a solver. `point` is where they were made."""
        cuts = cuts if self._plan.recipe.keeps_multipliers else replace(cuts, multipliers=None)
        return conditioned(cuts, self._given, self.layout.theta_lower, point)

    def tidy(self, point: Array, within: float = tolerances.NOISE) -> Array:
        """A solver's point, inside its bounds, and with integers that are all but integral made so."""
        master, nearest = self.layout.master, np.round(point)
        at_integer = master.integer & (np.abs(point - nearest) <= within)
        return np.clip(np.where(at_integer, nearest, point), master.lower, master.upper) + 0.0

    def open_relaxation(self, permanent: Cuts) -> Master:
        return Master(replace(self.layout, master=self.layout.master.relaxed()), self._plan.relaxation, permanent)

    def request(self, rel_gap: float = 0.0, abs_gap: float = 0.0, start: Array | None = None) -> Request:
        return Request(self._clock, self.tight, rel_gap, abs_gap / self.layout.unit, start)

    def solve(self, master: Master, request: Request | None = None) -> Answer:
        """An LP's bound is believed only as far as its duals prove it.

        If a foreign solver finds no optimum, HiGHS is asked as well.
        """
        request, before = request or self.request(), self._clock.work
        with self._clock.charge("master"):
            if self._solved_once:  # so presolve is worth far more than a basis that is kept
                program = master.layout.program(master.cuts)
                answer = solve_large_lp(master.backend, program, request)
                return retried(program, answer, proved(program, answer), request)
            answer = master.solve(request)
            self.last_work = self._clock.work - before
            if self._plan.groups and answer.verdict is Verdict.NO_OPTIMUM and isinstance(master.backend, Foreign):
                answer = backend("highs", "mip_solver", {}).solve(master.layout.program(master.cuts), request)
            if master.layout.master.integer.any():
                return answer
            program = master.layout.program(master.cuts)
            checked = proved(program, answer)
            doubtful = answer.verdict is not Verdict.OPTIMAL or checked.bound < answer.bound
            if doubtful and master.backend.warm and self._clock.remaining:
                master.reopen()  # an old basis can mislead
                answer = master.solve(request)
                checked = proved(program, answer)
            return retried(program, answer, checked, request)

    def tighten_tolerances(self) -> None:
        """Ask more of the master's solver after a stall, or give up if that has been tried."""
        if self.tight:
            raise Stop(Status.STALLED)
        self.tight = True
        self._observer.note("No progress at the usual tolerances: going on with the tightest.")


def _unit(problem: TwoStage, oracle: Oracle) -> float:
    """The smaller of a typical master cost and a typical group's cost."""
    candidates = [oracle.unit * len(oracle.group) / oracle.groups] if oracle.unit else []
    smallest_allowed, cost = 0.0, problem.master.cost
    if cost.any():
        candidates.append(cost_unit(cost))
        smallest_allowed = max(np.abs(cost).max() / 1e9, candidates[-1] * _LIGHT**1.5)
    return cost_unit(np.array([max(min(candidates, default=1.0), smallest_allowed)]))


def _weights(problem: TwoStage, oracle: Oracle, unit: float) -> Array:
    """Each θ's unit as a share of `unit`: less than 1 for a group of tiny costs, such as a rare scenario."""
    costs = problem.subproblems.largest_costs()
    if costs is None or oracle.aggregation.by_commodity:
        return np.ones(oracle.groups)
    shares = np.bincount(oracle.group, costs, oracle.groups) / unit
    light = (shares > 0) & (shares < _LIGHT)
    return 2.0 ** np.ceil(np.log2(np.where(light, np.maximum(shares, _LIGHT**2), 1.0)))
