"""The recourse's dual, with ξ among its variables: the set that the worst case is sought over.

Each variable multiplies a row over x, y and 1, and the sum is the Lagrangian. Its part in y must vanish, and the rest
is a lower bound on the recourse cost. A bound ρ on a row's multiplier is the same as allowing the row to be violated
at the price ρ, so the best such bound equals the recourse cost only if ρ is large enough.

The products of multipliers and components of ξ are made linear in one of three ways:
- McCormick: a variable for each product.
- A row that switches a sum of non-negative terms off holds as if switched on, and the sum costs ρ when it is off.
- For rows whose sides alone are uncertain, the recourse chooses its own ξ and pays for each component that it changes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.methods.robust.affine import CONE, COST, NONNEGATIVE, Affine
from pyomo_benders.methods.robust.conic import Conic, selector, sizes_of_rows
from pyomo_benders.methods.robust.distances import Flips
from pyomo_benders.methods.robust.supports import ZeroOne
from pyomo_benders.problem.program import Array, Program, cost_unit, scale_rows


@dataclass(frozen=True)
class Dual:
    """A point z of `conic` proves the bound  (z, 1)·gain·(x, 1).  The binary variables come first.

    `multiplier` is the column of each row's multiplier, or -1. Multipliers are in multiples of `unit`.
    """

    conic: Conic
    gain: sparse.csr_array
    multiplier: Array
    unit: float

    def at(self, point: Array) -> Conic:
        """The problem whose minimum is the negative of the best bound at a first-stage point."""
        gains = self.gain @ np.append(point[: self.gain.shape[1] - 1], 1.0)
        return self.conic.changed(cost=-gains[:-1], offset=-gains[-1])


def _switches(affine: Affine) -> tuple[Array, Array]:
    """Which slopes switch a row, and the value of the component that switches it off."""
    outer = np.ones(affine.base.shape[1], bool)
    outer[affine.own] = False
    sides = affine.base[affine.row][:, outer]
    off_at_zero, off_at_one = sizes_of_rows(sides) == 0, sizes_of_rows(sides + affine.slopes[:, outer]) == 0
    alone = np.bincount(affine.row, minlength=len(affine.kind))[affine.row] == 1
    return alone & affine.packing[affine.row] & (off_at_zero | off_at_one), off_at_one


def dual_of(affine: Affine, bounds: Array, binaries: int, penalty: bool, unit: float | None = None) -> Dual:
    """`bounds` has ρ for each row, which is infinite for a certain one. Without `penalty`, all is by McCormick."""
    row, component, slopes, rows = affine.row, affine.component, affine.slopes, len(affine.kind)
    unit = unit or cost_unit(affine.base[[0]][:, affine.own].data)
    bounds = bounds / unit
    in_cost = affine.kind[row] == COST
    switch, off_at_one = _switches(affine)
    switch &= penalty
    beyond_sides = np.bincount(row, sizes_of_rows(slopes[:, :-1]), rows) > 0
    copied = penalty & ~in_cost & ~switch & ~beyond_sides[row]
    products = np.flatnonzero(~in_cost & ~switch & ~copied)
    copies = np.unique(component[copied])

    # The columns: the binaries, the multipliers, the products, and what each copied component earns.
    sign_rows, sign_columns, sign_sides = affine.sign_rows
    priced = np.setdiff1d(np.arange(1, rows), sign_rows)
    multiplier = np.full(rows, -1)
    multiplier[priced] = binaries + np.arange(len(priced))
    product = binaries + len(priced) + np.arange(len(products))
    earning = binaries + len(priced) + len(products) + np.arange(len(copies))
    width = binaries + len(priced) + len(products) + len(copies)

    def times(columns: Array, matrix: sparse.csr_array, factors: Array | float) -> sparse.csr_array:
        return selector(columns, width + 1, factors).T.tocsr() @ matrix

    on = affine.base + affine.sum_of_slopes((switch & ~off_at_one).astype(float))
    off = (affine.base + affine.sum_of_slopes((switch & off_at_one).astype(float)))[row[switch]]
    price, at_one = bounds[row[switch]], off_at_one[switch]
    constant = selector(np.full(len(copies), affine.base.shape[1] - 1), affine.base.shape[1])
    lagrangian = (
        times(np.array([width]), affine.base[[0]], 1 / unit)
        + times(component[in_cost], slopes[in_cost], 1 / unit)
        + times(multiplier[priced], on[priced], -1.0)
        + times(product, slopes[products], -1.0)
        + times(earning, constant, 1.0)
        + times(component[switch], off, np.where(at_one, -price, price))
        + times(np.full(len(price), width), off, np.where(at_one, 0.0, -price))
    )

    limited = np.where(np.bincount(row, switch | copied, rows) > 0, np.inf, bounds)
    heads = np.zeros(rows, bool)
    heads[np.flatnonzero(affine.kind == CONE)[np.cumsum([0, *affine.sizes])[:-1]]] = True
    least = np.where((affine.kind == NONNEGATIVE) | heads, 0.0, -limited)
    lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
    lower[:binaries], upper[:binaries] = 0.0, 1.0
    lower[multiplier[priced]], upper[multiplier[priced]] = least[priced], limited[priced]

    # The part in y vanishes, or has the sign that y has.
    reduced = sparse.csr_array(lagrangian[:, affine.own].T)
    sides = -reduced[:, [width]].toarray().ravel()
    row_lower, row_upper = sides.copy(), sides.copy()
    row_upper[sign_columns[sign_sides > 0]], row_lower[sign_columns[sign_sides < 0]] = np.inf, -np.inf
    program = Program(
        np.zeros(width), reduced[:, :width], row_lower, row_upper, lower, upper, np.arange(width) < binaries
    )

    own = row[products]
    program = _with_products(program, product, multiplier[own], component[products], least[own], limited[own])
    shifts = slopes[copied][:, [-1]].toarray().ravel()
    gather = selector(np.searchsorted(copies, component[copied]), len(copies)).T.tocsr()
    earned = gather @ selector(multiplier[row[copied]], width, -shifts)
    program = _with_copies(program, earning, copies, earned, gather @ (np.abs(shifts) * bounds[row[copied]]))

    cones = selector(multiplier[affine.kind == CONE], width)
    outer = np.append(np.arange(affine.first), affine.own.stop)
    return Dual(
        Conic(program, cones, np.zeros(cones.shape[0]), affine.sizes), unit * lagrangian[:, outer], multiplier, unit
    )


def _with_products(program: Program, product: Array, factor: Array, binary: Array, low: Array, high: Array) -> Program:
    """McCormick's rows for  product = factor·binary,  with the factor between low and high."""
    own, other = (selector(columns, program.columns) for columns in (product, factor))
    at_low, at_high = (selector(binary, program.columns, side) for side in (low, high))
    rows = sparse.vstack([own - at_low, at_high - own, own - other - at_high, other - own + at_low], format="csr")
    lower = np.concatenate([0 * low, 0 * low, -high, low])
    return program.with_rows(rows, lower, np.full(len(lower), np.inf))


def _with_copies(program: Program, earning: Array, binary: Array, earned: sparse.csr_array, price: Array) -> Program:
    """earning ≤ price·binary  and  earning ≤ earned + price·(1 − binary)."""
    own, paid = selector(earning, program.columns), selector(binary, program.columns, price)
    rows = sparse.vstack([paid - own, earned - paid - own], format="csr")
    return program.with_rows(rows, np.append(0 * price, -price), np.full(2 * len(price), np.inf))


def binaries_of(flips: Flips) -> int:
    """The components of ξ, and if the distance needs them, one for each number of flips."""
    return len(flips.sample) + (0 if flips.steps is None else len(flips.steps))


def distance_of(flips: Flips) -> tuple[Array, float]:
    """Its coefficients on the binary variables, and its constant."""
    steps = np.zeros(0) if flips.steps is None else flips.steps
    return np.append(flips.weights * (1 - 2 * flips.sample), steps), float(flips.weights @ flips.sample)


def within(conic: Conic, support: ZeroOne, flips: Flips) -> Conic:
    """With the rows that keep ξ in the support, and that count its flips."""
    n, count = support.n, binaries_of(flips) - support.n
    rows, lower, upper = np.zeros((3, conic.program.columns)), [-np.inf, 1.0, 0.0], [support.at_most, 1.0, 0.0]
    rows[0, :n], rows[1, n : n + count] = 1.0, 1.0
    rows[2, :n], rows[2, n : n + count] = 1 - 2 * flips.sample, flips.sample.sum() - np.arange(count)
    used = np.array([support.at_most < n, count > 0, count > 0])
    return conic.with_rows(sparse.csr_array(rows[used]), np.array(lower)[used], np.array(upper)[used])


def excess_of(affine: Affine, bounds: Array, flips: Flips, price: float, level: float) -> Dual:
    """The dual of the least violation of the uncertain rows, and of  cost ≤ level + price·distance.

    Its optimum is 0 just where the true recourse cost keeps to that, whatever the bounds: they only fix a scale.
    """
    unit = cost_unit(bounds[np.isfinite(bounds)])
    rows, width = len(affine.kind), affine.base.shape[1]
    coefficients, constant = distance_of(flips)
    allowed = selector(np.full(len(coefficients), width - 1), width, price * coefficients)
    in_cost = np.flatnonzero(affine.row == 0)
    budget = allowed - selector(affine.component[in_cost], len(coefficients)).T.tocsr() @ affine.slopes[in_cost]
    filled = np.flatnonzero(sizes_of_rows(budget))
    # The cost becomes row 1, after a cost of 0.
    limit = selector(np.array([width - 1]), width, level + price * constant) - affine.base[[0]]
    others = affine.with_slopes(affine.row > 0)
    base = sparse.vstack([sparse.csr_array((1, width)), limit / unit, affine.base[1:rows]], format="csr")
    elastic = replace(
        affine,
        base=base,
        slopes=sparse.vstack([scale_rows(budget[filled], np.full(len(filled), 1 / unit)), others.slopes], format="csr"),
        row=np.append(np.ones(len(filled), int), others.row + 1),
        component=np.append(filled, others.component),
        kind=np.insert(affine.kind, 1, NONNEGATIVE),
        uncertain=np.insert(affine.uncertain, 1, True),
    )
    return dual_of(elastic, np.insert(bounds, 1, unit), len(coefficients), penalty=False, unit=unit)
