"""Linear rows that hold wherever the convex terms do. The validity of the cuts rests on these formulas.

For any slope s, with f* the conjugate of f, a cone implies  a − s·c + f*(s)·b ≥ 0.  A function implies its tangent
at any point. Solvers only suggest which slopes and points to take.
"""

from __future__ import annotations

import zlib
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array, row_maxima, scale_rows
from pyomo_benders.problem.terms import EXPONENTIAL, Function, Terms, reach
from pyomo_benders.problem.two_stage import Bundle

# Beyond this slope, or its inverse, an LP solver no longer sees both sides of a tangent.
_STEEPEST = 1e10
# On a cone's boundary no tangent is exact, and each is this much closer than the last.
_GROWTH = 4.0
# A solver's slope gets a neighbour this far off on either side, which keeps the LP's solution beside the solver's.
_BRACKET = 1e-3
# A tangent is scaled to have the first for its term's own column, which narrows the LP solver's tolerance on it,
# unless that lifts another of its numbers above the second.
_OWN, _LARGEST = 8.0, 1e7
_FOR_EVER = np.iinfo(np.int64).max


def slopes_at(power: Array, ratio: Array) -> Array:
    """The derivative of f."""
    with np.errstate(all="ignore"):
        return np.where(power == EXPONENTIAL, np.exp(ratio), power * np.sign(ratio) * np.abs(ratio) ** (power - 1))


def _conjugate(power: Array, slope: Array) -> Array:
    with np.errstate(all="ignore"):
        of_power = (power - 1) * (np.abs(slope) / power) ** (power / (power - 1))
        return np.where(power == EXPONENTIAL, slope * (np.log(slope) - 1), of_power)


class Tangents:
    """Row i reads  weights[i]·arguments ≥ side[i].  The terms are over a bundle's columns and then the master's."""

    def __init__(self, terms: Terms, bundle: Bundle) -> None:
        self._terms, self._bundle, self._own = terms, bundle, bundle.program.columns
        self._weights = sparse.csr_array((0, len(terms.constant)))
        self._side, self._key = np.zeros(0), np.zeros(0, complex)
        self._term, self._last_used = np.zeros(0, int), np.zeros(0, np.int64)
        self._clock = 0
        self._fleeting = np.zeros(0, complex)
        self._distance = np.ones(len(terms.functions))
        # Whether rows have come since `relaxation` was last called.
        self.changed = True
        # How many tangents that relaxation has, and for each of its rows, the position in the one before it, or -1.
        self._relaxed, self.origin = 0, np.zeros(0, int)
        # Functions' tangents that wait to be added: the term, the slope and the constant.
        self._touched: list[tuple[int, Array, float]] = []
        self._add_signs()
        for k, function in enumerate(terms.functions):
            self._touch(k, function.anchor)
        self._add_touched()
        self.pin()

    def _add_signs(self) -> None:
        """a ≥ 0 and b ≥ 0, where the columns' bounds do not say so."""
        terms, matrix = self._terms, self._terms.matrix
        lower = np.append(self._bundle.program.lower, np.full(matrix.shape[1] - self._own, -np.inf))
        doubtful = row_maxima(matrix, 1.0 * ((matrix.data < 0) | (lower[matrix.indices] < 0))) > 0
        rows = np.flatnonzero((doubtful | (terms.constant < 0))[: 3 * terms.cones])
        rows = rows[rows % 3 < 2]
        weights = sparse.eye_array(len(terms.constant), format="csr")[rows]
        self._add(weights, np.zeros(len(rows)), rows // 3, _STEEPEST * (2.0 + rows % 3), scaled=False)

    def pin(self) -> None:
        """Keep the rows so far for ever."""
        self._last_used[:] = _FOR_EVER

    def clear(self) -> None:
        """Drop all rows that are not pinned."""
        self._last_used[self._last_used < _FOR_EVER], self.changed = -_FOR_EVER, True

    def relaxation(self, patience: int) -> Bundle:
        """The bundle with the tangents, after dropping those that were slack at the last so many points."""
        kept = np.flatnonzero(self._last_used >= self._clock - patience)
        own, in_last = self._bundle.program.rows, self._relaxed
        self.origin, self._relaxed = np.append(np.arange(own), np.where(kept < in_last, own + kept, -1)), len(kept)
        self._weights, self._side, self._key = self._weights[kept], self._side[kept], self._key[kept]
        self._term, self._last_used, self.changed = self._term[kept], self._last_used[kept], False
        rows, bundle = sparse.csr_array(self._weights @ self._terms.matrix), self._bundle
        rows.eliminate_zeros()
        lower = self._side - self._weights @ self._terms.constant
        return replace(
            bundle,
            program=bundle.program.with_rows(rows[:, : self._own], lower, np.full(len(kept), np.inf)),
            technology=sparse.vstack([bundle.technology, rows[:, self._own :]], format="csr"),
            row_part=np.append(bundle.row_part, bundle.column_part[self._terms.output[self._term]]),
        )

    def tick(self) -> None:
        """A new point begins."""
        self._clock += 1

    def prices(self, multipliers: sparse.csr_array | None) -> Array:
        """Note which tangents the cuts use, and return what a unit of each term's own column is worth in them."""
        terms, first = self._terms, self._bundle.program.rows
        if multipliers is None:
            return np.zeros(len(terms))
        used = np.bincount(multipliers.indices, np.abs(multipliers.data), first + len(self._side))[first:]
        self._last_used[used > 0] = np.maximum(self._last_used[used > 0], self._clock)
        return np.abs((used @ self._weights)[terms.output_argument] * terms.output_weight)

    def around(self, slopes: Array, fleeting: bool = False) -> None:
        """Add the tangent of each cone whose slope is not NaN, between two neighbours.

        If they are `fleeting`, they take the place of the last ones that were.
        """
        cones, count = np.flatnonzero(~np.isnan(slopes)), len(self._key)
        if fleeting:
            self._last_used[np.isin(self._key, self._fleeting) & np.isin(self._term, cones)] = -_FOR_EVER
        slopes = np.clip(slopes[cones], -_STEEPEST, _STEEPEST)
        self._add_slopes(np.tile(cones, 3), np.concatenate([slopes, slopes * (1 - _BRACKET), slopes * (1 + _BRACKET)]))
        if fleeting:
            self._fleeting = np.append(self._key[:count][np.isin(self._key[:count], self._fleeting)], self._key[count:])

    def around_functions(self, arguments: Array) -> None:
        for k, function in enumerate(self._terms.functions):
            point = self._arguments_of(k, arguments)[1:]
            self._touch(k, point)
            for step in np.diag(_BRACKET * (np.abs(point) + _BRACKET)):
                for near in (point - step, point + step):
                    if ((function.lower <= near) & (near <= function.upper)).all():
                        self._touch(k, near)
        self._add_touched()

    def cut_off(self, arguments: Array, wanted: Array, direction: bool) -> bool:
        """Add tangents against the arguments for the terms in a mask. True if one of them is on a boundary."""
        terms = self._terms
        cones = np.flatnonzero(wanted[: terms.cones])
        (a, b, c), power = terms.triples(arguments)[:, cones], terms.power[cones]
        exponential, size = power == EXPONENTIAL, np.abs(c)
        no_b = b <= tolerances.TIGHTEST * np.minimum(size, 1.0)
        no_a = ~no_b & (a <= 0) & (terms.concave[cones] | ~exponential)
        with np.errstate(all="ignore"):
            sign = np.where(exponential, 1.0, np.sign(c))
            raising_a, lowering_c = slopes_at(power, c / b), slopes_at(power, sign * reach(power, a, b) / b)
            steeper = sign * np.maximum(_GROWTH * a / size, 1.0)
        first = np.where(no_b, steeper, raising_a)
        second = np.where(no_b, np.nan, np.where(no_a, raising_a / _GROWTH**2, lowering_c))
        with np.errstate(all="ignore"):  # close together, one of the two is enough
            second[np.abs(second / first - 1) < 0.2] = np.nan
        self._add_slopes(np.tile(cones, 2), np.append(first, second))
        edge = bool((no_b | (no_a & terms.concave[cones])).any())
        for k in np.flatnonzero(wanted[terms.cones :]).tolist():
            own = self._arguments_of(k, arguments)
            edge |= self._far_along(k, own[1:]) if direction else self._towards(k, own[0], own[1:])
        self._add_touched()
        return edge

    def _arguments_of(self, k: int, arguments: Array) -> Array:
        return arguments[slice(*self._terms.start[self._terms.cones + k :][:2])]

    def _far_along(self, k: int, direction: Array) -> bool:
        function = self._terms.functions[k]
        self._distance[k] *= 2
        self._towards(k, np.inf, function.anchor + self._distance[k] * direction / (np.abs(direction).max() or 1.0))
        return True

    def _towards(self, k: int, level: float, point: Array) -> bool:
        """Touch a function at a point. Where it has no usable tangent, go from the anchor until one cuts it off."""
        function = self._terms.functions[k]
        point = np.clip(point, function.lower, function.upper)
        if self._touch(k, point):
            return False
        inside, outside, exact = function.anchor, point, function.value(point)
        for _ in range(60):
            middle = (inside + outside) / 2
            found = _tangent(function, middle)
            if found is None:
                outside = middle
                continue
            inside = middle
            goal = exact - (exact - level) / _GROWTH if exact < np.inf else level + 1 + abs(level)
            if found[0] @ point + found[1] >= goal:
                break
        self._touch(k, inside)
        return True

    def _touch(self, k: int, point: Array) -> bool:
        function = self._terms.functions[k]
        found = _tangent(function, np.clip(point, function.lower, function.upper))
        if found is not None:
            self._touched.append((self._terms.cones + k, *found))
        return found is not None

    def _add_touched(self) -> None:
        if not self._touched:
            return
        (terms, slopes, constants), start = zip(*self._touched, strict=True), self._terms.start
        entries = np.concatenate([np.append(1.0, -slope) for slope in slopes])
        columns = np.concatenate([np.arange(start[term], start[term + 1]) for term in terms])
        ends = np.cumsum([0, *(1 + len(slope) for slope in slopes)])
        weights = sparse.csr_array((entries, columns, ends), shape=(len(terms), len(self._terms.constant)))
        names = np.array([zlib.crc32(slope.astype(np.float32).tobytes()) for slope in slopes], float)
        self._touched = []
        self._add(weights, np.array(constants), np.array(terms), names)

    def _add_slopes(self, cones: Array, slopes: Array) -> None:
        power = self._terms.power[cones]
        slopes = np.clip(slopes, np.where(power == EXPONENTIAL, 1 / _STEEPEST, -_STEEPEST), _STEEPEST)
        conjugate = _conjugate(power, slopes)
        kept = (np.abs(conjugate) <= _STEEPEST**2) & (np.abs(slopes) >= 1 / _STEEPEST)
        cones, slopes, count = cones[kept], slopes[kept], int(kept.sum())
        entries = np.column_stack([np.ones(count), conjugate[kept], -slopes]).ravel()
        row = (entries, (3 * cones[:, None] + np.arange(3)).ravel(), 3 * np.arange(count + 1))
        weights = sparse.csr_array(row, shape=(count, len(self._terms.constant)))
        self._add(weights, np.zeros(count), cones, slopes.astype(np.float32))

    def _add(self, weights: sparse.csr_array, side: Array, term: Array, name: Array, scaled: bool = True) -> None:
        """A row with the term and the name of a present one only renews that one."""
        terms, key = self._terms, term + 1j * name.astype(float)
        again = np.isin(self._key, key)
        self._last_used[again] = np.maximum(self._last_used[again], self._clock)
        new = np.unique(key, return_index=True)[1]
        new = new[~np.isin(key[new], self._key)]
        if not len(new):
            return
        weights, side, term = weights[new], side[new], term[new]
        rows = sparse.csr_array(weights @ terms.matrix)
        size = row_maxima(rows, np.abs(rows.data))
        if scaled:
            own = np.abs(np.asarray(weights[np.arange(len(new)), terms.output_argument[term]]).ravel())
            size = np.maximum(size, np.abs(side - weights @ terms.constant)) / _LARGEST
            size = np.maximum(size, own * np.abs(terms.output_weight[term]) / _OWN)
        size[size == 0] = 1.0
        self._weights = sparse.vstack([self._weights, scale_rows(weights, 1 / size)], format="csr")
        self._side, self._key = np.append(self._side, side / size), np.append(self._key, key[new])
        self._term, self._last_used = np.append(self._term, term), np.append(self._last_used, [self._clock] * len(new))
        self.changed = True


def _tangent(function: Function, point: Array) -> tuple[Array, float] | None:
    """Its slope and its constant."""
    slope = function.gradient(point)
    if not np.abs(slope).max() <= _STEEPEST:
        return None
    return slope, function.value(point) - float(slope @ point)
