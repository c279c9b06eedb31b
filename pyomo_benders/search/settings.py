"""What a solve is asked to do, and what it reports."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo_benders.backends.clock import Status
from pyomo_benders.backends.objective_options import refuse_limits, split_absolute_gap
from pyomo_benders.oracles.external import Judge
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.search.checkpoint import Saved
from pyomo_benders.search.options import Options

# One line of the history: plain numbers and text, with the bounds in the model's own sense.
Record = dict[str, Any]


@dataclass(frozen=True)
class Display:
    """A callback that only shows progress. Unlike a user's, it never needs the chance to stop a solve."""

    show: Callable[[Record], None]

    def __call__(self, record: Record) -> None:
        self.show(record)


@dataclass(frozen=True)
class Settings(Options):
    """The user's options, and what the caller adds to them."""

    # The problem is the negative of a model that maximizes, and results are to be in the model's sense.
    maximize: bool = False
    # Whether an LP's duals are wanted.
    duals: bool = False
    # A master point to try first.
    start: Array | None = None
    # Whether `start` is known to be near the optimum.
    near_start: bool = False
    # Valid cuts to start with: feasibility cuts, and optimality cuts for the `known_groups`.
    known_cuts: Cuts | None = None
    # The group of each subproblem in those cuts. By default each is a group by itself.
    known_groups: Array | None = None
    # Whether variables may be fixed, which makes later cuts valid only with those fixings.
    fixing: bool = True
    # Subproblems that are not in the problem.
    externals: Sequence[Judge] = ()
    # Cuts of an earlier search that hold for this problem.
    resume: Saved | None = None
    # Whether the outcome is to have cuts with multipliers, for a later solve to resume from.
    remember: bool = False
    # The iterations of an earlier search that this one goes on from.
    earlier: Sequence[Record] = ()
    # Whether the problem has been scaled already.
    scaled: bool = False

    def __post_init__(self) -> None:
        refuse_limits(self.mip_solver_options, "mip_solver")
        refuse_limits(self.lp_solver_options, "lp_solver")
        options, gap = split_absolute_gap(self.mip_solver_options)
        if gap is not None:
            object.__setattr__(self, "mip_solver_options", options)
            object.__setattr__(self, "abs_gap", gap if self.abs_gap is None else self.abs_gap)


class Observer:
    """Is told what the search does. This one ignores it."""

    def note(self, text: str) -> None: ...

    def iteration(self, record: Record) -> None: ...


@dataclass(frozen=True)
class Outcome:
    """The objective, bound and duals are in the model's sense; values and duals follow the extensive form."""

    status: Status
    objective: float | None
    bound: float
    values: Array | None = None
    duals: Array | None = None
    subproblems: int = 0
    optimality_cuts: int = 0
    feasibility_cuts: int = 0
    history: list[Record] = field(default_factory=list)
    # The status in words, with its cause where that is known.
    message: str = ""
    # The cuts that the search held at its end, the group of each subproblem, and the master with the bounds
    # under which those cuts hold: variables that cannot improve on the incumbent are fixed.
    # There are no `groups` if the θ are those of commodities.
    cuts: Cuts | None = None
    groups: Array | None = None
    master: Program | None = None
    # With `remember`: the cuts that are tightest at the solution, with their multipliers on the rows.
    learnt: Saved | None = None
    # Whether the decomposition was given up, and the MIP solver finished the whole model.
    solved_whole: bool = False

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def gap(self) -> float | None:
        return None if self.objective is None else relative_gap(self.objective, self.bound)


def relative_gap(objective: float, bound: float) -> float:
    """|objective − bound| / |objective|, as it is reported. `GapRule` decides when a gap is closed."""
    if objective == bound:
        return 0.0
    if objective == 0 or abs(objective) == float("inf"):
        return float("inf")
    return abs(objective - bound) / abs(objective)
