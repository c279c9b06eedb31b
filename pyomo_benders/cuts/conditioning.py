"""Make new cuts fit for a solver, without losing their validity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts, left_sides
from pyomo_benders.problem.program import (
    Array,
    Program,
    least_terms,
    rank_within,
    row_maxima,
    row_of_entries,
    scale_rows,
)
from pyomo_benders.problem.rows import from_rows

# A cut that rises to this many times a good point's objective has said all that it can.
_MATTERS = 16


def conditioned(cuts: Cuts, master: Program, theta_lower: Array, point: Array | None) -> Cuts:
    """Drop specks, shrink integer variables' coefficients, and scale feasibility cuts to show at `point`.

    `theta_lower` has a lower bound for each group's cost.
    """
    if not len(cuts):
        return cuts
    row, column, slope = row_of_entries(cuts.slope), cuts.slope.indices, cuts.slope.data.copy()
    lower, upper = master.lower[column], master.upper[column]
    least, most = least_terms(slope, lower, upper), -least_terms(-slope, lower, upper)

    # A speck is what is left of terms that cancel. Its least value moves into the constant.
    largest = row_maxima(cuts.slope, np.abs(slope))
    speck = np.abs(slope) <= tolerances.NOISE * largest[row]
    if (speck & np.isinf(least)).any():
        speck &= np.isfinite(least) | _is_rounding_error(cuts, largest, master, point)
    reach = np.maximum(np.abs(least), np.abs(most)) + np.abs(slope)
    speck |= reach < tolerances.LAST_DIGITS * np.abs(cuts.constant)[row]
    constant = cuts.constant + np.bincount(row, np.where(speck & np.isfinite(least), least, 0.0), len(cuts))
    slope[speck] = most[speck] = 0.0

    # One step of an integer variable need not do more than bring the cut down to θ's lower bound. Without this,
    # a solver's 1e-7 for 0, times a coefficient of 1e6, would pass for a real amount.
    highest = constant + np.bincount(row, most, len(cuts))
    span = (highest - left_sides(theta_lower)[cuts.group])[row]
    steep = np.flatnonzero(master.integer[column] & (np.abs(slope) > span) & (span > 0))
    eased = np.sign(slope[steep]) * span[steep]
    anchor = np.where(slope[steep] > 0, upper[steep], lower[steep])
    constant += np.bincount(row[steep], (slope[steep] - eased) * anchor, len(cuts))
    slope[steep] = eased

    matrix = from_rows(slope, column.copy(), cuts.slope.indptr.copy(), master.columns)
    matrix.eliminate_zeros()
    return _scaled(replace(cuts, constant=constant, slope=matrix), point)


def _is_rounding_error(cuts: Cuts, largest: Array, master: Program, point: Array | None) -> Array:
    """A mask of the slopes that may be dropped although their variables have no bound to make up for that.

    A cut's `largest` slope may be a big-M, beside which a real one looks tiny. So an optimality cut is judged by its
    slopes on continuous variables and by the master's costs, if those are smaller. A slope that adds a real amount at
    the `point` is always kept.
    """
    column, sizes = cuts.slope.indices, np.abs(cuts.slope.data)
    if (dearest := np.abs(master.cost).max()) > 0:
        usual = np.maximum(row_maxima(cuts.slope, sizes * ~master.integer[column]), dearest)
        largest = np.where(cuts.group == FEASIBILITY_CUT, largest, np.minimum(largest, usual))
    terms, beside = 0.0 if point is None else sizes * np.abs(point[column]), largest[row_of_entries(cuts.slope)]
    return (sizes <= tolerances.LAST_DIGITS * beside) & (terms <= tolerances.NOISE * beside)


def capped(cuts: Cuts, master: Program, theta_lower: Array, point: Array | None, reach: float) -> Cuts:
    """Weaker optimality cuts, whose slopes are not far beyond `reach`, the size of a good point's objective.

    A cut keeps its value at `point`, unless that is so high that a share of it rules the point out as well.
    """
    row, column, slope = row_of_entries(cuts.slope), cuts.slope.indices, cuts.slope.data
    lowest, most = left_sides(theta_lower)[cuts.group], _MATTERS * reach
    constant = cuts.constant
    if point is not None:  # a step away from the point need not raise the cut by more than can matter
        rises = np.where(slope > 0, master.lower[column], master.upper[column]) == point[column]
        eased = np.where(master.integer[column] & rises, np.clip(slope, -most, most), slope)
        kept = np.bincount(row, slope * point[column] * (eased != slope), len(cuts))
        constant, slope = constant + kept - np.bincount(row, eased * point[column] * (eased != slope), len(cuts)), eased
    matrix = from_rows(slope, column, cuts.slope.indptr, master.columns)
    cuts = conditioned(Cuts(cuts.group, constant, matrix), master, theta_lower, None)
    # Any mean of a cut and θ's lower bound is valid.
    bounded = np.isfinite(lowest)
    lowest = np.where(bounded, lowest, 0.0)
    height = row_maxima(cuts.slope, np.abs(cuts.slope.data)) if point is None else cuts.at(point) - lowest
    limit = most + _MATTERS * np.abs(lowest)
    share = np.where(bounded, limit / np.maximum(height, limit), 1.0)
    return Cuts(cuts.group, share * cuts.constant + (1 - share) * lowest, scale_rows(cuts.slope, share))


def _scaled(cuts: Cuts, point: Array | None) -> Cuts:
    feasibility = cuts.group == FEASIBILITY_CUT
    if not feasibility.any():
        return cuts
    size = row_maxima(cuts.slope, np.abs(cuts.slope.data))
    size = np.where(size > 0, size, np.where(cuts.constant != 0, np.abs(cuts.constant), 1.0))
    if point is not None:
        visible = cuts.at(point) / tolerances.VISIBLE_VIOLATION
        size = np.where(visible > 0, np.clip(visible, size / tolerances.LARGEST_COEFFICIENT, size), size)
    # The smallest coefficient is kept above what solvers read as zero, as far as the largest allows.
    sizes = np.abs(cuts.slope.data)
    readable = (
        0.5 / tolerances.READ_AS_ZERO / np.maximum(row_maxima(cuts.slope, 1 / sizes), np.finfo(float).tiny ** 0.5)
    )
    size = np.minimum(size, np.maximum(readable, row_maxima(cuts.slope, sizes) / tolerances.LARGEST_COEFFICIENT))
    factors = np.where(feasibility, 1 / size, 1.0)
    multipliers = None if cuts.multipliers is None else scale_rows(cuts.multipliers, factors)
    return replace(
        cuts, constant=cuts.constant * factors, slope=scale_rows(cuts.slope, factors), multipliers=multipliers
    )


def undominated(cuts: Cuts) -> Cuts:
    """Of each set of feasibility cuts whose slopes are multiples of one another, only the strongest."""
    size = np.maximum(row_maxima(cuts.slope, np.abs(cuts.slope.data)), np.finfo(float).tiny ** 0.5)
    direction = np.round(cuts.slope @ np.random.default_rng(0).random(cuts.slope.shape[1]) / size, 10)
    order = np.lexsort((-cuts.constant / size, direction))
    return cuts.take(np.sort(order[rank_within(direction[order]) == 0]))


def cardinality_cuts(cuts: Cuts, master: Program) -> Cuts:
    """For each feasibility cut that asks for enough weight from binary variables, how many that takes at least."""
    binary = master.integer & (master.lower == 0) & (master.upper == 1)
    found = [Cuts.none(master.columns)]
    for k in np.flatnonzero(cuts.group == FEASIBILITY_CUT):
        row = cuts.slope[[k]]
        if row.nnz and binary[row.indices].all() and (row.data < 0).all():
            reach = np.cumsum(np.sort(-row.data)[::-1])
            needed = 1 + np.searchsorted(reach, cuts.constant[k] * (1 - tolerances.FEASIBILITY))
            if needed > 1:
                found.append(Cuts(np.array([FEASIBILITY_CUT]), np.array([float(needed)]), row.sign()))
    return Cuts.join(found)
