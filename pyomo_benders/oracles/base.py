"""The contract between the search and the subproblems, however and wherever those are solved.

The search sends a `Query` with a master point x, and an `Oracle` answers with an evaluation of one of three kinds:
`Feasible`, `Bounded` or `Infeasible`. Whatever its kind, all its cuts are valid.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_benders.backends.base import Rows
from pyomo_benders.executor import Executor
from pyomo_benders.problem.cuts import Aggregation, Cuts
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.rows import with_width


@dataclass(frozen=True)
class Query:
    """Where to evaluate the subproblems, and how exactly."""

    point: Array
    # Whether the point is a ray of the master. The costs are then the rates at which they grow along it.
    direction: bool = False
    # By how much both sides of each row are moved outwards. The cuts still hold for the rows as they are.
    widen: Array | None = None
    # The evaluation may end as soon as it has proved a total recourse cost of this much...
    cutoff: float = np.inf
    # ...or once what it may have missed is small beside the amount by which the total exceeds the master's estimate.
    estimate: float = np.inf
    # If this is not 0, linear subproblems may miss a row at this price, in units of the row's largest entry.
    price: float = 0.0
    # A mask of the groups that are wanted; by default all. The others may be skipped, and then have no cuts.
    groups: Array | None = None
    # Integer subproblems may stop at this relative gap, or with their best after so many seconds or nodes each.
    gap: float = 0.0
    seconds: float = np.inf
    nodes: int | None = None
    # The best point so far. Only its recourse values, and those of this query, can be asked for later.
    incumbent: Array | None = None


@dataclass(frozen=True)
class Effort:
    """What Lagrangian cuts may cost: about so much `work` in all, and so many `mips` for each subproblem.

    With one MIP, the classical cut is strengthened. None is solved that could not raise a cut by `least`.
    """

    work: float
    least: float
    mips: int


@dataclass(frozen=True)
class Feasible:
    """Every subproblem has a solution: `costs` has each θ's true value, and `values()` the recourse variables'.

    The optimality cuts meet those costs at the point, unless the query allowed a gap, or integer subproblems depend
    on variables that are not binary.
    """

    cuts: Cuts
    costs: Array
    values: Callable[[], Array]


@dataclass(frozen=True)
class Bounded:
    """The evaluation ended early, skipped groups or missed rows, as its query allowed. Its cuts may fall short of the
    costs, and a skipped group has none.

    `guess` is what the total cost probably is. It proves nothing. `penalty` is the part of it that is paid for
    missed rows.
    """

    cuts: Cuts
    guess: float = np.inf
    penalty: float = 0.0


@dataclass(frozen=True)
class Infeasible:
    """Some subproblem has no solution, and at least one of the feasibility cuts is violated at the point.

    `subproblems` are the numbers of some that have none. `suggestion` is a nearby point that is probably feasible.
    """

    cuts: Cuts
    subproblems: Sequence[int] = ()
    suggestion: Array | None = None


Evaluation = Feasible | Bounded | Infeasible


class NoLowerBound(Exception):
    """A subproblem is unbounded wherever it is feasible."""


class Oracle(ABC):
    """Evaluates the subproblems. A new kind needs `lower_bounds` and `evaluate`, and a line in the registry."""

    # How the subproblems are solved, and why faster ways were passed over, for the log.
    method = "linear"
    passed_over: Sequence[str] = ()
    # Whether `evaluate` solves only a relaxation, so that costs and incumbents must come from `exact`.
    integer = False
    # Whether `evaluate` makes use of a query's cutoff and estimate to end early.
    ends_early = False
    # Whether `set_valid_rows` has any effect.
    takes_rows = False
    # Whether the subproblems share their duals, which they must give up to get valid rows or lifted cuts.
    shares_duals = False
    # The size of a typical cost coefficient; 0 if there are no costs.
    unit = 0.0
    # The work that an evaluation is expected to take at a fractional point, beyond that at an integral one.
    fractional_work = 0.0

    def __init__(self, aggregation: Aggregation, columns: int, threads: int = 1) -> None:
        """`columns` is the number of the master's variables."""
        self.aggregation, self.columns, self.executor = aggregation, columns, Executor(threads)

    @property
    def group(self) -> Array:
        """The group of each subproblem."""
        return self.aggregation.group

    @property
    def groups(self) -> int:
        """The number of variables θ."""
        return self.aggregation.count

    @property
    def lots(self) -> Array:
        """For each group, the number of its lot. The groups of a lot are solved together, or else skipped together."""
        return np.zeros(self.groups, int)

    @property
    def threads(self) -> int:
        return self.executor.threads

    @property
    def relaxation(self) -> Oracle:
        """The oracle of the subproblems' continuous relaxation, with one θ for each group of whole subproblems."""
        return self

    def describe(self) -> str:
        threads = f"{self.threads} thread{'s' * (self.threads != 1)}"
        return f"Recourse: {self.method}, on {threads}, with cuts in {self.groups} group{'s' * (self.groups != 1)}."

    @abstractmethod
    def lower_bounds(self) -> Cuts:
        """One optimality cut for each θ, found without a feasible point. May raise NoLowerBound."""

    @abstractmethod
    def evaluate(self, query: Query) -> Evaluation:
        """Solve the subproblems, or their relaxation if the oracle is `integer`, at any point within the bounds."""

    def exact(self, query: Query) -> Evaluation:
        """Solve the subproblems with their integers, at a point where the master's are integral."""
        return self.evaluate(query)

    def lagrangian(self, point: Array, effort: Effort) -> Cuts:
        """Cuts of the subproblems with their integers, at any point within the bounds; else the classical ones."""
        return self.evaluate(Query(point)).cuts

    def implied(self) -> Cuts:
        """Feasibility cuts that need no solve."""
        return Cuts.none(self.columns)

    def shrink(self, fixed: Array) -> bool:
        """Take out what the master's fixed variables close for good; `fixed` is NaN for the others.

        True if that has been done, so that later cuts hold only at points that agree with `fixed`.
        """
        return False

    def set_valid_rows(self, rows: Sequence[Rows] | None) -> None:  # noqa: B027
        """Give each subproblem more rows, in place of any that it was given before.

        They are on the master's variables and then the subproblem's own, and hold wherever the integers are integral.
        """

    def bases(self) -> dict[Any, Any]:
        """Where the solvers stand, for `start_from`. Each kind of oracle uses keys of its own."""
        return {}

    def start_from(self, bases: dict[Any, Any]) -> None:  # noqa: B027
        """Take the `bases` of an oracle for similar subproblems as a start. They save pivots, and prove nothing."""

    def regroup(self, new_group: Array) -> None:
        """From now on, what was group g is part of group `new_group[g]`."""
        self.aggregation = Aggregation.of(new_group[self.group])

    def row_multipliers(self, multipliers: sparse.csr_array, rows: int) -> sparse.csr_array:
        """The weights on the subproblems' own `rows`, from any weighted sums of the multipliers of this one's cuts."""
        return with_width(multipliers, rows)

    def close(self) -> None:
        self.executor.close()


class Wrapper(Oracle):
    """An oracle whose `exact` adds to what an inner one, for the relaxation, knows."""

    integer = True

    def __init__(self, inner: Oracle, threads: int = 1) -> None:
        super().__init__(inner.aggregation, inner.columns, threads)
        self.inner, self.unit, self.ends_early = inner, inner.unit, inner.ends_early

    @property
    def relaxation(self) -> Oracle:
        return self.inner.relaxation

    @property
    def lots(self) -> Array:
        return self.inner.lots

    def lower_bounds(self) -> Cuts:
        return self.inner.lower_bounds()

    def implied(self) -> Cuts:
        return self.inner.implied()

    def evaluate(self, query: Query) -> Evaluation:
        return self.inner.evaluate(query)

    def lagrangian(self, point: Array, effort: Effort) -> Cuts:
        return self.inner.lagrangian(point, effort)

    def regroup(self, new_group: Array) -> None:
        super().regroup(new_group)
        self.inner.regroup(new_group)

    def row_multipliers(self, multipliers: sparse.csr_array, rows: int) -> sparse.csr_array:
        return self.inner.row_multipliers(multipliers, rows)

    def close(self) -> None:
        super().close()
        self.inner.close()


def even_groups(subproblems: int, groups: int, together: int = 1) -> Array:
    """Consecutive groups of about equal size, which keep each run of `together` subproblems in one group."""
    runs = max(subproblems // together, 1)
    return np.arange(subproblems) // together * min(groups, runs) // runs
