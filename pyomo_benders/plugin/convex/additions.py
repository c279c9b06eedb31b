"""The columns, rows and terms that stand for a model's nonlinear parts."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_benders import tolerances
from pyomo_benders.plugin.convex.sums import ONE, Affine, scaled
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.ranges import implied_bounds
from pyomo_benders.problem.terms import Function


@dataclass(frozen=True)
class Term:
    """A cone or a function, as in `Terms`."""

    arguments: tuple[Affine, ...]
    output: int
    power: float = 0.0
    concave: bool = False
    function: Function | None = None


@dataclass
class Additions:
    """`linear` has the model's linear rows, and `master` marks its master columns. Each new row reads  form ≤ 0."""

    linear: Program
    master: Array
    # For each new column, the least value of what it stands for.
    floors: list[float] = field(default_factory=list)
    rows: list[Affine] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.lower, self.upper = implied_bounds(self.linear)
        self._by_column = self.linear.matrix.tocsc()

    def column(self, floor: float = -math.inf) -> int:
        self.floors.append(floor)
        return self.linear.columns + len(self.floors) - 1

    def sizes(self) -> tuple[int, int, int]:
        return len(self.floors), len(self.rows), len(self.terms)

    def take_back(self, sizes: tuple[int, int, int]) -> None:
        del self.floors[sizes[0] :], self.rows[sizes[1] :], self.terms[sizes[2] :]

    def within_domains(self, program: Program) -> Program:
        """With a bound wherever a root, a power or a logarithm limits one variable.

        Bounds are met exactly and rows are not, and Pyomo has no real value for (v − 1)**1.5 at v = 1 − 1e-10.
        """
        lower, upper = program.lower.copy(), program.upper.copy()
        for form in [*self.rows, *(scaled(-1.0, term.arguments[0]) for term in self.terms if term.concave)]:
            columns, constant = [j for j in form if j != ONE], form.get(ONE, 0.0)
            if len(columns) == 1 and (j := columns[0]) < program.columns:
                edge = -constant / form[j] + 0.0
                if form[j] * edge + constant > 0:
                    edge = math.nextafter(edge, -form[j] * math.inf)
                if lower[j] <= edge <= upper[j]:
                    (upper if form[j] > 0 else lower)[j] = edge
        return replace(program, lower=lower, upper=upper).with_whole_bounds()

    def least(self, form: Affine) -> float:
        """A lower bound on the form, from the columns' bounds."""
        total, own = 0.0, self.linear.columns
        for j, a in form.items():
            if j == ONE:
                total += a
            elif j >= own:
                total += a * self.floors[j - own] if a > 0 else -math.inf
            else:
                total += a * float(self.lower[j] if a > 0 else self.upper[j])
        return total

    def nonnegative(self, form: Affine) -> bool:
        """Whether the bounds, or else the linear rows that hold the form's columns, keep it from falling below 0."""
        constant, columns = form.get(ONE, 0.0), [j for j in form if j != ONE]
        if self.least(form) >= -tolerances.NOISE * abs(constant):
            return True
        if len(columns) < 2 or max(columns) >= self.linear.columns:
            return False
        rows = np.unique(self._by_column[:, columns].indices)
        used = np.union1d(self.linear.matrix[rows].indices, columns)
        near, cost = self.linear.select(rows, used), np.array([form.get(j, 0.0) for j in used.tolist()])
        size = np.abs(cost).max()
        found = milp(
            cost / size,
            constraints=LinearConstraint(near.matrix, near.row_lower, near.row_upper) if len(rows) else None,
            bounds=Bounds(self.lower[used], self.upper[used]),
        )
        return bool(found.success and found.fun * size + constant >= -tolerances.NOISE * (size + abs(constant)))
