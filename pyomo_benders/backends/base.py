"""What a solver must offer the engine."""

from __future__ import annotations

import enum
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy import sparse

from pyomo_benders.backends.clock import Clock
from pyomo_benders.errors import SolverError
from pyomo_benders.problem.program import Array, Program


class Verdict(enum.Enum):
    """How one call of a solver has ended."""

    OPTIMAL = "optimal"
    # Solvers often cannot tell these two apart, or tell them wrongly. The engine settles it itself.
    NO_OPTIMUM = "infeasible or unbounded"
    UNFINISHED = "unfinished"


@dataclass(frozen=True)
class Answer:
    """`duals` satisfy  reduced cost = cost − matrixᵀ·duals.  `others` are feasible points met on the way."""

    verdict: Verdict
    values: Array | None = None
    bound: float = -np.inf
    duals: Array | None = None
    others: list[Array] = field(default_factory=list)
    detail: str = ""


@dataclass(frozen=True)
class Request:
    """How to solve. `tight` asks for the tightest tolerances; the gaps and the start are for integer programs."""

    clock: Clock
    tight: bool = False
    rel_gap: float = 0.0
    abs_gap: float = 0.0
    start: Array | None = None
    # A hint for a single tree whose LP is dear, and lacks the cuts that would tell what a branching is worth.
    little_strong_branching: bool = False
    # Another hint for a single tree: sets of integer variables on whose sums it may branch.
    sums: Sequence[Array] = ()
    # A solver may stop after so many nodes of its tree.
    nodes: int | None = None
    # A solver may disregard the integer points from this value on. Its verdict and its bound then prove nothing.
    cutoff: float = np.inf


@dataclass(frozen=True)
class Rows:
    """matrix·x ≥ lower."""

    matrix: sparse.csr_array
    lower: Array

    def __len__(self) -> int:
        return len(self.lower)


class Separator(Protocol):
    """The engine as a branch-and-cut solver sees it. Any method may raise, which ends the tree."""

    def lazy(self, values: Array) -> Rows | None:
        """Rows that cut off a point whose integers are integral; None accepts it."""

    def accepts(self, values: Array) -> bool:
        """Whether a heuristic's point may become the incumbent."""

    def fractional(self, values: Array, node: int) -> Rows | None:
        """Rows that cut off a node's LP solution, if they are worth finding. The root is node 0."""

    def news(self) -> Array | None:
        """An incumbent that the solver has not been given yet."""

    def report(self, bound: float) -> None:
        """Take note of the tree's bound."""


class LiveProgram:
    """A program that is changed and solved again and again.

    This one keeps arrays and solves them afresh. A back end that can keep a basis overrides every method.
    """

    def __init__(self, backend: Backend, program: Program) -> None:
        self.backend = backend
        self.program = program

    def set_bounds(self, lower: Array, upper: Array) -> None:
        self.program = replace(self.program, lower=lower, upper=upper)

    def set_row_bounds(self, lower: Array, upper: Array) -> None:
        self.program = replace(self.program, row_lower=lower, row_upper=upper)

    def add_rows(self, matrix: sparse.csr_array, lower: Array, upper: Array) -> None:
        self.program = self.program.with_rows(matrix, lower, upper)

    def add_columns(self, cost: Array, matrix: sparse.csc_array, lower: Array, upper: Array) -> None:
        self.program = self.program.with_columns(cost, matrix, lower, upper)

    def keep_rows(self, kept: Array) -> None:
        self.program = self.program.select(kept, slice(None))

    def keep_columns(self, kept: Array) -> None:
        self.program = self.program.select(slice(None), kept)

    def basis(self) -> Any:
        """The last solve's basis, in the solver's own form; None if there is none."""
        return None

    def restore_basis(self, basis: Any, rows: Array | None = None) -> None:
        """Start the next solve from any program's `basis`. One that does not fit is ignored.

        If the rows have changed, `rows` has each one's position in that program, or -1 for a new one.
        """

    def dual_ray(self) -> Array | None:
        """Multipliers of the rows that may prove the last solve infeasible, if the solver has them at hand."""
        return None

    def duals_for(self, cost: Array) -> Array | None:
        """The duals that the last solve's basis would have under other costs, if the solver can tell."""
        return None

    def solve(self, request: Request) -> Answer:
        return self.backend.solve(self.program, request)


class Backend(ABC):
    """One solver, with the user's options for it. Programs reach it without their offset."""

    # Whether `open` keeps the basis between solves.
    warm: ClassVar[bool] = False
    # Whether programs may be solved on several threads at once.
    parallel: ClassVar[bool] = False
    # Whether `branch_and_cut` exists.
    single_tree: ClassVar[bool] = False

    def __init__(self, name: str, role: str, options: Mapping[str, Any]) -> None:
        """`role` is the option that chose this solver: mip_solver or lp_solver."""
        self.name, self.role, self.options = name, role, dict(options)

    @abstractmethod
    def solve(self, program: Program, request: Request) -> Answer:
        """Solve once. An LP's answer has duals, if the solver gives any."""

    def check_options(self) -> None:
        """Raise now if an option is refused, although the solver might not be needed."""
        if self.options:
            one, none = np.ones(1), np.zeros(0)
            self.solve(Program(one, sparse.csr_array((0, 1)), none, none, 0 * one, one, one > 0), Request(Clock()))

    def open(self, program: Program) -> LiveProgram:
        return LiveProgram(self, program)

    def branch_and_cut(self, program: Program, separator: Separator, request: Request) -> float:
        """Search one tree, and return its final bound: +inf if it holds no feasible point."""
        raise NotImplementedError

    def bad_option(self, key: str, reason: object = "") -> ValueError:
        return ValueError(
            f"{self.role}_options: {self.name} does not accept {key}={self.options[key]!r}. "
            f"Look up the name and its values in that solver's manual. {reason}".strip()
        )

    def refusal(self, rows: int, columns: int, reason: object) -> SolverError:
        return SolverError(
            f"{self.role}={self.name!r} refused a problem of {rows} rows and {columns} columns: "
            f"{str(reason).strip()} If that is its licence's size limit, get a full licence or leave "
            f"{self.role} at 'auto'."
        )


def simplex_work(pivots: int, rows: int, columns: int, entries: int, solves: int = 1) -> float:
    """The work, as `Clock` counts it, of so many warm solves and pivots in all, on an LP of this size."""
    return solves * (1e-4 + 1.5e-7 * (rows + columns) + 1e-8 * entries) + pivots * (5e-6 + 2e-8 * rows + 1e-9 * entries)


def solve_without_columns(program: Program) -> Answer:
    """The answer for a program with no columns, which some solvers refuse."""
    if program.admits(np.zeros(0)):
        return Answer(Verdict.OPTIMAL, np.zeros(0), 0.0, np.zeros(program.rows))
    return Answer(Verdict.NO_OPTIMUM)
