"""Bring rows and continuous columns to sizes that suit solvers' absolute tolerances.

The factors are powers of two, so no digit changes. What is of a fair size already keeps the factor 1. Costs follow
their columns, so the objective keeps its units: each solver gets it divided by a unit of its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array, Program, has_big_m, row_of_entries, stack_rows
from pyomo_benders.problem.rows import from_rows
from pyomo_benders.problem.scenarios import Changes, Scenarios
from pyomo_benders.problem.sharing import as_scenarios
from pyomo_benders.problem.two_stage import ConvexSlices, Slices, Subproblems, TwoStage
from pyomo_benders.reductions.cones import cone_sizes
from pyomo_benders.reductions.magnitudes import magnitudes

# As powers of two: sizes below the first number are raised to the second, and those above the last are lowered to the
# third. A tolerance of 1e-6 is then a small share of any row, and one of 1e-7 on a reduced cost is worth little.
_ROW_SIZES, _COLUMN_SIZES = (-3, 3, 10, 14), (-5, 3, 7, 12)
# Scenarios that are stored once share their factors, which are found on so many of them.
_SAMPLE = 7
# From so many matrix entries on, estimating sizes takes time that a model of moderate numbers need not spend.
_LARGE = 20_000


@dataclass(frozen=True)
class Scaling:
    """Row i is multiplied by rows[i], and the model's variable j is columns[j] times the scaled one."""

    rows: Array
    columns: Array

    @staticmethod
    def of(program: Program, seen: Array | None = None) -> Scaling:
        return Scaling.to_suit(*magnitudes(program, seen=seen))

    @staticmethod
    def to_suit(row_sizes: Array, column_sizes: Array) -> Scaling:
        return Scaling(1 / _divisors(row_sizes, _ROW_SIZES), _divisors(column_sizes, _COLUMN_SIZES))

    def __bool__(self) -> bool:
        return bool((self.rows != 1).any() or (self.columns != 1).any())

    def apply(self, program: Program) -> Program:
        if not self:
            return program
        return replace(
            program,
            cost=program.cost * self.columns,
            matrix=scaled_matrix(program.matrix, self.rows, self.columns),
            row_lower=program.row_lower * self.rows,
            row_upper=program.row_upper * self.rows,
            lower=program.lower / self.columns,
            upper=program.upper / self.columns,
        )


def plainly_scaled(program: Program) -> bool:
    """Whether all coefficients, sides and bounds are of moderate size."""
    sides = (program.row_lower, program.row_upper, program.lower, program.upper)
    sizes = np.abs(np.concatenate([program.matrix.data, *sides]))
    return not ((sizes > 0) & (sizes < 2.0**-10) | (sizes > 2.0**14) & (sizes < np.inf)).any()


def _divisors(sizes: Array, band: tuple[int, int, int, int]) -> Array:
    least, raised, lowered, most = band
    return 2.0 ** np.round(np.where(sizes < least, sizes - raised, np.where(sizes > most, sizes - lowered, 0.0)))


def scaled_matrix(matrix: sparse.csr_array, rows: Array, columns: Array) -> sparse.csr_array:
    """The matrix with each entry multiplied by the factors of its row and of its column."""
    entries = matrix.data * rows[row_of_entries(matrix)] * columns[matrix.indices]
    return from_rows(entries, matrix.indices, matrix.indptr, matrix.shape[1])


def scaled_cuts(cuts: Cuts, columns: Array) -> Cuts:
    """The cuts on variables of which the present ones are these multiples."""
    return replace(cuts, slope=scaled_matrix(cuts.slope, np.ones(len(cuts)), columns), multipliers=None)


@dataclass(frozen=True)
class Sizes:
    """The `magnitudes` of an extensive form, or of one with a sample of so many scenarios as there are `periods`."""

    program: Program
    rows: Array
    columns: Array
    periods: int = 1
    # The factors of the convex terms' arguments.
    arguments: Array | None = None


def two_stage_sizes(problem: TwoStage, seen: Array | None = None) -> Sizes | None:
    """None for subproblems that this process does not hold. `seen` is as in `magnitudes`."""
    master, subproblems = problem.master, problem.subproblems
    if isinstance(subproblems, Scenarios) and len(subproblems):
        chosen = np.unique(np.linspace(0, len(subproblems) - 1, _SAMPLE).astype(int))
        programs, links = zip(*(subproblems.arrays(k, k + 1) for k in chosen), strict=True)
        sample = master.joined(Program.side_by_side(programs), stack_rows(links))
        if seen is not None:
            first, later = np.split(seen, [master.columns])
            seen = np.append(first, np.tile(np.abs(later).reshape(len(subproblems), -1).max(axis=0), len(chosen)))
        return Sizes(sample, *magnitudes(sample, seen=seen), len(chosen))
    if not isinstance(subproblems, Slices):
        return None
    outputs = master.columns + subproblems.terms.output if isinstance(subproblems, ConvexSlices) else None
    whole = problem.linear_part()
    if seen is None and whole.matrix.nnz >= _LARGE and plainly_scaled(whole):
        return Sizes(whole, np.zeros(whole.rows), np.zeros(whole.columns))
    rows, columns = magnitudes(whole, outputs, seen)
    if not isinstance(subproblems, ConvexSlices):
        return Sizes(whole, rows, columns)
    columns, arguments = cone_sizes(subproblems.terms, np.roll(columns, -master.columns))
    return Sizes(whole, rows, np.roll(columns, master.columns), arguments=arguments)


@dataclass(frozen=True)
class TwoStageScaling:
    """The factors of the master, and those of all subproblems or, if they repeat, of one period of them."""

    master: Scaling
    recourse: Scaling
    arguments: Array | None = None

    def __bool__(self) -> bool:
        return bool(self.master or self.recourse or (self.arguments is not None and (self.arguments != 1).any()))

    @staticmethod
    def of(problem: TwoStage, sizes: Sizes | None) -> TwoStageScaling:
        master = problem.master
        if sizes is None:
            return TwoStageScaling(Scaling(np.ones(master.rows), np.ones(master.columns)), Scaling(*np.ones((2, 1))))

        def repeating(periods: int) -> Scaling:
            own = (sizes.rows[master.rows :], sizes.columns[master.columns :])
            return Scaling.to_suit(
                *(np.median(a.reshape(periods, len(a) // periods), axis=0) if periods > 1 else a for a in own)
            )

        recourse = repeating(sizes.periods)
        # Scenarios that could share their duals must stay alike.
        if recourse and isinstance(problem.subproblems, Slices) and (alike := as_scenarios(problem.subproblems)):
            recourse = repeating(len(alike))
        first = Scaling.to_suit(sizes.rows[: master.rows], sizes.columns[: master.columns])
        return TwoStageScaling(_without_needless_big_m(first, master), recourse, sizes.arguments)

    def apply(self, problem: TwoStage) -> TwoStage:
        if not self:
            return problem
        return TwoStage(self.master.apply(problem.master), self._subproblems(problem.subproblems))

    def _subproblems(self, subproblems: Subproblems) -> Subproblems:
        if isinstance(subproblems, Scenarios):
            return self._scenarios(subproblems)
        if not isinstance(subproblems, Slices):  # their workers have scaled them
            return subproblems
        program, linked = subproblems.program, self.master.columns
        own = Scaling(repeated(self.recourse.rows, program.rows), repeated(self.recourse.columns, program.columns))
        scaled = subproblems.with_arrays(own.apply(program), scaled_matrix(subproblems.technology, own.rows, linked))
        if isinstance(scaled, ConvexSlices):
            terms = scaled.terms
            factors = np.ones(len(terms.constant)) if self.arguments is None else self.arguments
            matrix = scaled_matrix(terms.matrix, factors, np.append(own.columns, linked))
            scaled.terms = replace(terms, matrix=matrix, constant=terms.constant * factors)
        return scaled

    def _scenarios(self, scenarios: Scenarios) -> Scenarios:
        rows, columns, linked = self.recourse.rows, self.recourse.columns, self.master.columns
        matrix, technology = scenarios.base.matrix, scenarios.technology
        factors = {
            "row_lower": rows,
            "row_upper": rows,
            "cost": columns,
            "lower": 1 / columns,
            "upper": 1 / columns,
            "matrix_entries": rows[row_of_entries(matrix)] * columns[matrix.indices],
            "technology_entries": rows[row_of_entries(technology)] * linked[technology.indices],
        }
        changes: dict[str, Any] = {
            name: Changes(own.positions, own.values * factor[own.positions])
            for name, factor in factors.items()
            if (own := getattr(scenarios, name)) and (factor[own.positions] != 1).any()
        }
        base = self.recourse.apply(scenarios.base)
        return replace(scenarios, base=base, technology=scaled_matrix(technology, rows, linked), **changes)

    def values(self, scaled: Array) -> Array:
        """The model's own values, from those of the scaled extensive form."""
        return scaled * _whole(self.master.columns, self.recourse.columns, len(scaled)) if self else scaled

    def duals(self, scaled: Array) -> Array:
        return scaled * _whole(self.master.rows, self.recourse.rows, len(scaled)) if self else scaled


def _without_needless_big_m(scaling: Scaling, master: Program) -> Scaling:
    """Raise small variables only to the least fair size, if raising them further would give the master a big-M.

    An integer master with a big-M is solved twice in each round, which is far slower than a single tree.
    """
    if not (master.integer.any() and (scaling.columns < 1).any() and has_big_m(scaling.apply(master))):
        return scaling
    least, raised = _COLUMN_SIZES[:2]
    columns = np.maximum(scaling.columns, np.minimum(scaling.columns * 2.0 ** (raised - least), 1.0))
    gentler = Scaling(scaling.rows, columns)
    return scaling if has_big_m(gentler.apply(master)) else gentler


def repeated(period: Array, length: int) -> Array:
    """The period, repeated until it has this length."""
    return np.tile(period, length // max(len(period), 1))


def _whole(master: Array, period: Array, length: int) -> Array:
    return np.append(master, repeated(period, length - len(master)))
