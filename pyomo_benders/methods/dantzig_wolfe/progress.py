"""The bounds, history, log and outcome of one solve."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.errors import counted
from pyomo_benders.methods.dantzig_wolfe.options import Choices
from pyomo_benders.problem.gap import GapRule
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.reporting.log import Log, percent
from pyomo_benders.reporting.sketch import Sketch
from pyomo_benders.search.settings import Observer, Outcome, Record, relative_gap

_HEADER = (
    f"{'iteration':>9}  {'phase':<6} {'lower bound':>16} {'upper bound':>16} {'master':>16} {'violation':>9} "
    f"{'columns':>8} {'seconds':>8}"
)
# With integers, columns are generated for this share of the time limit, and the rest goes to combining them.
_GENERATING_SHARE = 0.8


@dataclass(frozen=True)
class ColumnOutcome(Outcome):
    """`relaxation` is the cost of the master's last mixture of columns, in the model's sense.

    `violation` is the relative violation of the linking rows: by the solution, or without one by that mixture.
    """

    relaxation: float | None = None
    violation: float | None = None
    columns: int = 0
    admm_steps: int = 0
    sketch: Sketch | None = None

    def statistics(self) -> dict[str, Any]:
        reached = self.relaxation if self.objective is None else self.objective
        names = ("subproblems", "iterations", "columns", "admm_steps", "relaxation", "violation", "history")
        gap = None if reached is None else relative_gap(reached, self.bound)
        return {"gap": gap} | {name: getattr(self, name) for name in names}


class Progress:
    """All values are of the minimized objective without its constant.

    `lower` is the best Lagrangian bound, `upper` the cost of the best solution, and `mixture` that of the master.
    `step` is a number of which every solution's cost is a multiple, or 0. `doubt` is what it might cost to
    remove the solution's violation of the linking rows.
    """

    def __init__(self, settings: Choices, clock: Clock, observer: Observer, integer: bool, offset: float = 0.0) -> None:
        self.settings, self.clock, self.observer, self.integer, self.offset = settings, clock, observer, integer, offset
        exact = settings.master == "central" and not integer
        self.rule = GapRule.of(settings.rel_gap, settings.abs_gap, not exact, offset)
        self.step = self.doubt = 0.0
        self.lower, self.upper, self.mixture = -math.inf, math.inf, math.inf
        self.violation = self.accepted_violation = math.inf
        self.values: Array | None = None
        self.columns = self.admm_steps = 0
        self.history: list[Record] = []
        self.iteration_limit = settings.iteration_limit
        self.reserve = 0.0
        if integer and math.isfinite(clock.remaining):
            self.reserve = (1 - _GENERATING_SHARE) * clock.remaining
        self._asked_to_stop = False

    @property
    def bound(self) -> float:
        """The Lagrangian bound, lifted to the next cost that a solution can have."""
        if not self.step or not math.isfinite(self.lower):
            return self.lower
        noise = tolerances.DUALITY_GAP * (self.step + abs(self.lower) + self.rule.terms)
        return max(self.lower, self.step * math.ceil((self.lower - noise) / self.step))

    @property
    def closed(self) -> bool:
        return math.isfinite(self.upper) and self.upper + self.doubt - self.bound <= self.rule.allowance(self.upper)

    def offer(self, program: Program, values: Array, linking_rows: Array) -> None:
        """Take the values as the solution, if they are better and meet every row of the model as it was given."""
        cost = float(program.cost @ values)
        if cost < self.upper and program.admits(values):
            usage = program.matrix[linking_rows] @ values
            excess = usage - np.clip(usage, program.row_lower[linking_rows], program.row_upper[linking_rows])
            self.upper, self.values = cost, values
            self.accepted_violation = float((np.abs(excess) / np.maximum(1.0, np.abs(usage))).max(initial=0.0))

    def check_limits(self) -> None:
        """Called before an iteration begins."""
        self.clock.check()
        if self._asked_to_stop:
            raise Stop(Status.INTERRUPTED)
        if self.clock.remaining < self.reserve:
            raise Stop(Status.TIME_LIMIT)
        if self.iteration_limit is not None and len(self.history) >= self.iteration_limit:
            raise Stop(Status.ITERATION_LIMIT)

    def end_iteration(self, phase: str) -> None:
        record = {"iteration": len(self.history) + 1, "phase": phase} | self._snapshot()
        self.history.append(record)
        self.observer.iteration(record)
        if self.settings.callback is not None and self.settings.callback(dict(record)) is True:
            self._asked_to_stop = True

    def _in_model_terms(self, value: float) -> float:
        return float((value + self.offset) * (-1 if self.settings.maximize else 1)) + 0.0

    def _snapshot(self) -> Record:
        bound, objective = self._in_model_terms(min(self.bound, self.upper)), self._in_model_terms(self.upper)
        return {
            "lower_bound": min(bound, objective),
            "upper_bound": max(bound, objective),
            "gap": relative_gap(objective, bound) if math.isfinite(objective) else math.inf,
            "master": self._in_model_terms(self.mixture),
            "violation": self.violation,
            "columns": self.columns,
            "seconds": self.clock.elapsed,
        }

    def with_integers(self, status: Status) -> Status:
        """The status of a model with integers, from that of its master and the search for whole values."""
        if status not in (Status.OPTIMAL, Status.UNBOUNDED) or self.closed:
            return status
        if status is Status.UNBOUNDED and math.isfinite(self.upper):
            return status
        if not self.clock.remaining:
            return Status.INTERRUPTED if self.clock.interrupted else Status.TIME_LIMIT
        lack = "No solution from them meets the bound" if math.isfinite(self.upper) else "They gave no solution"
        self.observer.note(f"No more columns improve the master. {lack}, and there is no branching.")
        return Status.STALLED

    def outcome(self, status: Status, subproblems: int, duals: Array | None = None) -> ColumnOutcome:
        """Only the bounds decide on "optimal", whatever status the search ended with."""
        if status is Status.UNBOUNDED:
            self.lower, self.upper, self.values, self.mixture = -math.inf, math.inf, None, math.inf
        elif status is Status.INFEASIBLE and math.isinf(self.upper):
            self.lower = self.mixture = math.inf
        elif status is Status.INFEASIBLE or self._crossed():
            self.observer.note("The bound passed a solution, so a tolerance was too wide. Rescale the model.")
            self.lower, status = -math.inf, Status.STALLED
        elif self.closed:
            status = Status.OPTIMAL
        elif status is Status.OPTIMAL:
            status = Status.STALLED
        if self.history:
            self.history[-1].update(self._snapshot())
        solved = math.isfinite(self.upper)
        violation = self.accepted_violation if solved else self.violation
        if duals is not None and self.settings.maximize:
            duals = -duals
        return ColumnOutcome(
            status=status,
            objective=self._in_model_terms(self.upper) if solved else None,
            bound=self._in_model_terms(min(self.bound, self.upper)),
            values=self.values,
            duals=duals if status is Status.OPTIMAL else None,
            subproblems=subproblems,
            history=self.history,
            relaxation=self._in_model_terms(self.mixture) if math.isfinite(self.mixture) else None,
            violation=violation if math.isfinite(violation) else None,
            columns=self.columns,
            admm_steps=self.admm_steps,
        )

    def _crossed(self) -> bool:
        """Whether the bound has passed the solution by more than the tolerances explain."""
        noise = 10 * tolerances.FEASIBILITY * (self.rule.terms + self.rule.typical_cost)
        return self.lower - self.upper - self.doubt > max(self.rule.allowance(self.upper), noise)


def cost_step(program: Program) -> float:
    """The greatest common divisor of the costs, if they are whole and only integer variables have any."""
    costs = np.abs(program.cost[program.cost != 0])
    if not len(costs) or program.cost[~program.integer].any() or (costs % 1).any() or costs.max() > 2**53:
        return 0.0
    return float(np.gcd.reduce(costs.astype(np.int64)))


class ColumnLog(Log):
    _header = _HEADER

    def _line(self, record: Record) -> str:
        return (
            "{iteration:>9}  {phase:<6} {lower_bound:>16.10g} {upper_bound:>16.10g} {master:>16.10g} "
            "{violation:>9.1e} {columns:>8} {seconds:>8.2f}".format_map(record)
        )

    def conclude(self, outcome: ColumnOutcome, clock: Clock) -> None:
        self._end_table(outcome)
        facts = [f"Status: {outcome.status.value}."]
        if outcome.objective is not None and outcome.gap is not None:
            facts.append(f"Objective {outcome.objective:.10g}, bound {outcome.bound:.10g}, gap {percent(outcome.gap)}.")
        elif math.isfinite(outcome.bound):
            facts.append(f"No solution; bound {outcome.bound:.10g}.")
        if outcome.violation:
            facts.append(f"Violation of the linking rows {outcome.violation:.1e}.")
        self.note(" ".join(facts))
        steps = f", {counted(outcome.admm_steps, 'ADMM step')}" if outcome.admm_steps else ""
        self.note(f"{counted(outcome.iterations, 'iteration')}, {counted(outcome.columns, 'column')}{steps}.")
        shares = ", ".join(f"{name} {seconds:.2f}" for name, seconds in clock.spent.items() if name != "other")
        self.note(f"Time: {clock.elapsed:.2f} s" + (f" ({shares})." if shares else "."))
