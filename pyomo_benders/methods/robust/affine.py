"""A recourse that is affine in a zero-one ξ, read from its problems at 0 and at the unit vectors."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.clock import Clock, Stop
from pyomo_benders.errors import ModelError
from pyomo_benders.methods.robust.cones import conic_of
from pyomo_benders.methods.robust.conic import Conic, selector, sizes_of_rows, with_constants
from pyomo_benders.methods.robust.distances import trial_points
from pyomo_benders.methods.robust.stages import Recourse, Stages
from pyomo_benders.methods.robust.supports import ZeroOne, shown
from pyomo_benders.methods.robust.tracing import OPAQUE, doubt
from pyomo_benders.problem.program import Array, Program, scale_rows

COST, EQUAL, NONNEGATIVE, CONE = range(4)
# The reading is compared with the recourse at this many points, and at this many if that does not take symbols.
_TRIALS, _SAMPLES = 8, 64
# Without a proof, all points are tried: at once if there are few, and up to so many if samples leave a doubt.
_FEW, _EXHAUSTIVE = 512, 5000
_REMEDY = (
    "Let ξ enter costs, coefficients and sides only through sums of its components, or give the support as a list."
)


@dataclass(frozen=True)
class Affine:
    """Row r at ξ is base[r] + Σ ξ[component[k]]·slopes[k] over the k with row[k] = r. The columns are x, y and 1.

    Row 0 is the cost, and each other is 0, at least 0, or part of a cone, as `kind` says. The cones come last.
    The variables' bounds are among the rows. `uncertain` marks the rows after the cost that depend on ξ.
    """

    base: sparse.csr_array
    slopes: sparse.csr_array
    row: Array
    component: Array
    kind: Array
    uncertain: Array
    sizes: tuple[int, ...]
    first: int

    @property
    def own(self) -> slice:
        return slice(self.first, self.base.shape[1] - 1)

    @cached_property
    def varying_matrix(self) -> Array:
        """Which slopes change coefficients of y."""
        return sizes_of_rows(self.slopes[:, self.own]) > 0

    def sum_of_slopes(self, weights: Array, slopes: sparse.csr_array | None = None) -> sparse.csr_array:
        return selector(self.row, len(self.kind), weights).T.tocsr() @ (self.slopes if slopes is None else slopes)

    def rows_at(self, xi: Array) -> sparse.csr_array:
        return self.base + self.sum_of_slopes(xi[self.component].astype(float))

    def with_slopes(self, kept: Array) -> Affine:
        return replace(self, slopes=self.slopes[kept], row=self.row[kept], component=self.component[kept])

    def at(self, xi: Array) -> Affine:
        return replace(self, base=self.rows_at(xi)).with_slopes(np.zeros(0, int))

    def outer(self, matrix: sparse.csr_array, point: Array) -> Array:
        """The value of the terms without y in each of some rows, at a first-stage point."""
        return matrix[:, : self.first] @ point[: self.first] + matrix[:, [-1]].toarray().ravel()

    @cached_property
    def sign_rows(self) -> tuple[Array, Array, Array]:
        """The rows that only keep one y on one side of 0, with that column and that side."""
        base = self.base
        rows = np.flatnonzero((self.kind == NONNEGATIVE) & ~self.uncertain & (np.diff(base.indptr) == 1))
        columns = base.indices[base.indptr[rows]] - self.first
        own = (columns >= 0) & (columns < self.own.stop - self.first)
        return rows[own], columns[own], np.sign(base.data[base.indptr[rows[own]]])

    @cached_property
    def signs(self) -> Array:
        """For each y, 1 if it is never negative, -1 if it is never positive, and otherwise 0."""
        _, columns, sides = self.sign_rows
        signs = np.zeros(self.own.stop - self.first)
        signs[columns] = sides
        return signs

    @cached_property
    def packing(self) -> Array:
        """The rows  f(y) ≤ side  whose coefficients are certain and whose terms are never negative."""
        terms = self.base[:, self.own] @ sparse.diags_array(self.signs)
        all_negative = (terms < 0).sum(axis=1) == np.diff(self.base[:, self.own].indptr)
        certain = np.bincount(self.row, self.varying_matrix, len(self.kind)) == 0
        return (self.kind == NONNEGATIVE) & all_negative & certain

    def recourse(self, xi: Array) -> Recourse:
        rows, width = self.rows_at(xi), self.own.stop
        matrix, constants = rows[:, :width], rows[:, [-1]].toarray().ravel()
        linear, cones, free = np.isin(self.kind, (EQUAL, NONNEGATIVE)), self.kind == CONE, np.full(width, np.inf)
        sides = -constants[linear], np.where(self.kind == EQUAL, -constants, np.inf)[linear]
        program = Program(matrix[[0]].toarray()[0], matrix[linear], *sides, -free, free, free < 0, constants[0])
        return Recourse.of(Conic(program, matrix[cones], constants[cones], self.sizes), self.first)


class AffineReader:
    """`affine` has its uncertain rows scaled by `factors`, to coefficients of y of at most 1."""

    def __init__(self, stages: Stages, support: ZeroOne, clock: Clock) -> None:
        self._stages, self._clock = stages, clock
        self._origin = origin = stages.read((0,) * support.n, named=True)
        self._conic = conic = conic_of(origin)
        for j in np.flatnonzero(conic.program.integer[stages.linkable :])[:1]:
            name = stages.local_name(origin.variables[stages.linkable + j])
            raise ModelError(
                f"With ZeroOne the recourse must be continuous, and {name} is integer. Relax it, or give the support "
                "as a list or a Grid."
            )
        self._exist = conic.sides(stages.linkable)[1]
        base = self._stacked(conic, (0,) * support.n)
        slopes = []
        for j in range(support.n):
            unit = tuple(int(k == j) for k in range(support.n))
            slopes.append(self._stacked(self._read(unit), unit) - base)
        joined = sparse.csr_array(sparse.vstack(slopes, format="csr"))
        joined.eliminate_zeros()
        filled = np.flatnonzero(np.diff(joined.indptr))
        kind = np.concatenate([[COST], np.full(len(self._exist), NONNEGATIVE), np.full(len(conic.shift), CONE)])
        component, row = np.divmod(filled, len(kind))
        uncertain = (np.bincount(row, minlength=len(kind)) > 0) & (kind != COST)
        self._whole = Affine(base, joined[filled], row, component, kind, uncertain, conic.sizes, stages.linkable)
        self._prove(support)
        self.affine, self._kept, self.factors = self._tidied()

    def _read(self, point: tuple[int, ...]) -> Conic:
        self._clock.check()
        return conic_of(self._stages.read(point))

    def _stacked(self, conic: Conic, point: tuple[int, ...]) -> sparse.csr_array:
        program = conic.program
        sides, exist = conic.sides(self._stages.linkable)
        same = np.array_equal(program.integer, self._conic.program.integer) and conic.sizes == self._conic.sizes
        if not same or not np.array_equal(exist, self._exist):
            raise ModelError(
                f"The recourse is not affine in ξ: at {shown(point)} it has other variables, constraints or bounds "
                "than at 0. Keep them all and switch them by arithmetic, as in `flow <= capacity * (1 - xi[j])`, or "
                "give the support as a list."
            )
        cost = sparse.csr_array(np.append(program.cost, program.offset)[None, :])
        rows = [cost, scale_rows(sides, exist.astype(float)), with_constants(conic.cones, conic.shift)]
        stacked = sparse.csr_array(sparse.vstack(rows, format="csr"))
        stacked.eliminate_zeros()
        return stacked

    def checked(self, point: tuple[int, ...]) -> Conic:
        """The user's own problem at a point, which must be what the reading says."""
        conic, whole, xi = self._read(point), self._whole, np.array(point, float)
        error = abs(self._stacked(conic, point) - whole.rows_at(xi))
        size = abs(whole.base) + whole.sum_of_slopes(xi[whole.component], abs(whole.slopes))
        for row in sparse.coo_array(error > tolerances.TIGHTEST * size).row[:1]:
            raise ModelError(
                f"The recourse is not affine in ξ: at {shown(point)}, {self._title(row)} differs from the sum of the "
                f"single components' effects. {_REMEDY}"
            )
        return conic

    def _prove(self, support: ZeroOne) -> None:
        reason = doubt(self._stages, support.n)
        for point in trial_points(support, _TRIALS):
            self.checked(point)
        if reason is None:
            return
        if reason == OPAQUE and support.size > _FEW and self._passes_samples(support):
            logging.getLogger("pyomo_benders").warning(
                f"The recourse is taken to be affine in ξ, as it is at all points tried. That cannot be proved, since "
                f"{reason}: write ξ into the expressions instead, as in `capacity * (1 - xi[j])`."
            )
        elif support.size <= _EXHAUSTIVE:
            for point in support:
                self.checked(point)
        else:
            raise ModelError(
                f"The recourse cannot be shown to be affine in ξ, since {reason}, and {support} has too many points "
                f"to try. {_REMEDY}"
            )

    def _passes_samples(self, support: ZeroOne) -> bool:
        """Points with few ones would rarely show that two components interact, so others are tried too."""
        for point in trial_points(support, _SAMPLES):
            self.checked(point)
        try:
            for point in trial_points(ZeroOne(support.n), _SAMPLES) if support.at_most < support.n else ():
                self.checked(point)
        except Stop:
            raise
        except Exception:  # outside the support, the user's function owes nothing
            return False
        return True

    def _tidied(self) -> tuple[Affine, Array, Array]:
        """Without the sides that do not exist, and with each pair of opposite ones as an equation."""
        whole, half = self._whole, len(self._exist) // 2
        lower, upper = slice(1, 1 + half), slice(1 + half, 1 + 2 * half)
        equal = self._exist[:half] & self._exist[half:]
        for j in [None, *np.unique(whole.component)]:
            rows = whole.base if j is None else whole.sum_of_slopes((whole.component == j).astype(float))
            equal &= sizes_of_rows(rows[lower] + rows[upper]) == 0
        kind = whole.kind.copy()
        kind[lower][equal] = EQUAL
        kept = np.ones(len(kind), bool)
        kept[lower], kept[upper] = self._exist[:half], self._exist[half:] & ~equal

        sizes = sizes_of_rows(whole.base[:, whole.own])
        np.maximum.at(sizes, whole.row, sizes_of_rows(whole.slopes[:, whole.own]))
        factors = 1 / np.where((sizes > 0) & np.isin(kind, (EQUAL, NONNEGATIVE)), sizes, 1.0)
        scaled = replace(
            whole, base=scale_rows(whole.base, factors), slopes=scale_rows(whole.slopes, factors[whole.row])
        )
        scaled = scaled.with_slopes(kept[whole.row])
        row = (np.cumsum(kept) - 1)[scaled.row]
        tidied = replace(scaled, base=scaled.base[kept], row=row, kind=kind[kept], uncertain=whole.uncertain[kept])
        return tidied, np.flatnonzero(kept), factors[kept]

    def _member(self, row: int) -> object | None:
        """The constraint or variable that a row of the whole is a side of."""
        origin, program = self._origin, self._conic.program
        rows = [*origin.constraints, *(origin.convex.owners if origin.convex else ())][: program.rows]
        members = rows + origin.variables[self._stages.linkable :] + [None] * (program.columns - len(origin.variables))
        return members[(row - 1) % len(members)] if 0 < row <= len(self._exist) else None

    def _title(self, row: int) -> str:
        member = self._member(row)
        return self._stages.local_name(member) if member is not None else "a cone" if row else "the cost"

    def title(self, row: int) -> str:
        """What messages call a row of `affine`."""
        return self._title(int(self._kept[row]))
