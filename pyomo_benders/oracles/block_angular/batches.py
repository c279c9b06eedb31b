"""Recognize blocks of one row, and lay them out as dense arrays with a line for each block.

Such a block divides a fixed amount among its columns. With a share s for each column, it reads

    Σ s = 1,    0 ≤ s ≤ limit·x[gate],

costs size·Σ cost·s, and adds size·weight·s to a linking row for each layer of `rows` and `weights`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.oracles.block_angular.source import Piece, Source
from pyomo_benders.problem.program import Array, Program, row_maxima, row_of_entries

# A batch of this many entries stays in the cache, yet NumPy spends most of its time on it outside Python's lock.
_BATCH_ENTRIES = 500_000
# The most linking rows that one column may be in.
_MOST_LAYERS = 4


class Border:
    """What the master does to the linking rows.

    A closing row reads  sign·Σ weight·y ≤ rate·x[switch]  with x[switch] ≥ 0. The arrays have one more entry, for
    "no row". Gate `always` is a master variable that stands at 1.
    """

    def __init__(self, source: Source, master: Program) -> None:
        self.row_lower, self.row_upper, self.technology = source.row_lower, source.row_upper, source.technology
        self.rows, self.always, self.master = len(source.row_lower), master.columns, master
        self.binary = np.append(master.integer & (master.lower >= 0) & (master.upper <= 1), True)
        rows = np.flatnonzero(np.diff(self.technology.indptr) == 1)
        entry = self.technology.indptr[rows]
        switch, coefficient = self.technology.indices[entry], self.technology.data[entry]
        closing = (np.where(coefficient < 0, self.row_upper[rows], self.row_lower[rows]) == 0) & (
            master.lower[switch] >= 0
        )
        self.switch, self.sign, self.rate = np.full(self.rows + 1, self.always), *np.zeros((2, self.rows + 1))
        self.switch[rows[closing]] = switch[closing]
        self.sign[rows[closing]], self.rate[rows[closing]] = -np.sign(coefficient[closing]), abs(coefficient[closing])


@dataclass(frozen=True)
class DenseBatch:
    """Every array but `size` broadcasts to the shape of `cost`: one that repeats a line or a column holds it once.

    An entry is column first + offset of the piece, whose value is size·stretch·share, and at most `upper`.
    Offset -1 marks a slack.
    """

    cost: Array
    size: Array
    gate: Array
    limit: Array
    first: Array
    offset: Array
    stretch: Array
    upper: Array
    rows: tuple[Array, ...]
    weights: tuple[Array, ...]

    def arrays(self) -> list[Array]:
        return [*(getattr(self, field.name) for field in fields(self)[:-2]), *self.rows, *self.weights]

    @staticmethod
    def of(arrays: Sequence[Array]) -> DenseBatch:
        """The reverse of `arrays`."""
        cost, size, *others = arrays
        gate, limit, first, offset, stretch, upper, *layers = map(_squeezed, others)
        rows, weights = tuple(layers[: len(layers) // 2]), tuple(layers[len(layers) // 2 :])
        return DenseBatch(cost, size, gate, limit, first, offset, stretch, upper, rows, weights)

    def full(self, array: Array) -> Array:
        return array if array.ndim == 1 else np.broadcast_to(array, self.cost.shape)

    def sample(self, count: int) -> DenseBatch:
        """Blocks drawn in proportion to their size, and scaled up to the same size in all."""
        if count >= len(self.size):
            return self
        reach = np.cumsum(self.size)
        marks = (np.arange(count) + np.random.default_rng(len(reach)).random(count)) * (reach[-1] / count)
        blocks, times = np.unique(np.minimum(np.searchsorted(reach, marks), len(reach) - 1), return_counts=True)
        drawn = DenseBatch.of([self.full(array)[blocks] for array in self.arrays()])
        return replace(drawn, size=times * (reach[-1] / count))


def stacked(batches: Sequence[DenseBatch]) -> list[DenseBatch]:
    """The same blocks in as few batches as their widths and layers allow."""
    alike: dict[tuple[int, int], list[list[Array]]] = {}
    for batch in batches:
        alike.setdefault((batch.cost.shape[1], len(batch.rows)), []).append(list(map(batch.full, batch.arrays())))
    return [DenseBatch.of([np.concatenate(same) for same in zip(*group, strict=True)]) for group in alike.values()]


def _squeezed(array: Array) -> Array:
    if (array[-1] == array[0]).all() and (array == array[0]).all():
        array = array[:1]
    return (array[:, :1] if (array[0] == array[0, 0]).all() and (array == array[:, :1]).all() else array).copy()


class _Unfit(Exception):
    """The piece has something that a batch cannot express."""


def _require(condition: object) -> None:
    if not condition:
        raise _Unfit


def batches_of(piece: Piece, border: Border) -> list[DenseBatch] | None:
    """None unless every column starts at zero and is in exactly one block, of one row that the master leaves alone."""
    try:
        return _Reader(piece, border).batches()
    except _Unfit:
        return None


class _Reader:
    """The arrays over the columns have one more entry, for a place on a batch that no column takes."""

    def __init__(self, piece: Piece, border: Border) -> None:
        program, self._border = piece.program, border
        lengths, moved = np.diff(program.matrix.indptr), np.diff(piece.technology.indptr)
        bounding = (lengths == 1) & (moved == 1)
        _require(lengths.all() and not moved[~bounding].any() and not program.lower.any() and not program.contradictory)
        own = np.flatnonzero(~bounding)
        self._blocks = blocks = program.matrix[own] if bounding.any() else program.matrix
        self._entry = np.zeros(program.columns + 1)
        self._entry[blocks.indices] = blocks.data
        _require(blocks.nnz == program.columns and self._entry[:-1].all())
        self._entry[-1] = 1.0
        self._sign = np.sign(blocks.data[blocks.indptr[:-1]])
        if blocks.data.min(initial=1.0) < 0:
            _require((blocks.data * self._sign[row_of_entries(blocks)] > 0).all())
            np.abs(self._entry, out=self._entry)
        self._cost, self._upper = np.append(program.cost, 0.0), np.append(program.upper, np.inf)
        self._read_layers(piece.linking)
        self._read_amounts(*np.sort([self._sign * program.row_lower[own], self._sign * program.row_upper[own]], axis=0))
        self._read_gates(piece, np.flatnonzero(bounding))

    def _read_layers(self, linking: sparse.csr_array) -> None:
        border, columns = self._border, linking.tocsc()
        counts = np.diff(columns.indptr, append=columns.nnz)
        _require(counts.max() <= _MOST_LAYERS)
        _require((linking.data * np.repeat(border.sign[:-1], np.diff(linking.indptr)) >= 0).all())
        rows, weights = np.append(columns.indices, np.int32(border.rows)), np.append(columns.data, 0.0)
        entries = [
            np.where(counts > layer, columns.indptr + layer, columns.nnz) for layer in range(max(counts.max(), 1))
        ]
        self._rows, self._weights = ([array.take(entry) for entry in entries] for array in (rows, weights))

    def _read_amounts(self, lower: Array, upper: Array) -> None:
        """A row with two sides gets a slack if zero is between them. Or it rests at the lower, if more is worse."""
        self._slack = (lower <= 0) & (lower < upper)
        self._amount = np.where(self._slack, upper, lower)
        _require(np.isfinite(self._amount).all() and (self._amount >= 0).all())
        at_least = (lower > 0) & (lower < upper)
        if at_least.any():
            border, gains = self._border, self._cost < 0
            for row, weight in zip(self._rows, self._weights, strict=True):
                gains |= (weight > 0) & np.isfinite(np.append(border.row_lower, 0.0))[row]
                gains |= (weight < 0) & np.isfinite(np.append(border.row_upper, 0.0))[row]
            _require(not row_maxima(self._blocks, 1.0 * gains[self._blocks.indices])[at_least].any())

    def _read_gates(self, piece: Piece, rows: Array) -> None:
        """A row y ≤ u·x gates its column. So does the binary variable of a closing row that the column is in."""
        border, program = self._border, piece.program
        gates = np.where(border.binary[border.switch], border.switch, border.always).astype(np.int32)
        self._gate = np.minimum.reduce([gates.take(row) for row in self._rows])
        self._most = self._upper
        if not len(rows):
            return
        entry, link = program.matrix.indptr[rows], piece.technology.indptr[rows]
        column, own = program.matrix.indices[entry], program.matrix.data[entry]
        gate, reach = piece.technology.indices[link], -piece.technology.data[link] / own
        lower, upper = np.sort([program.row_lower[rows] / own, program.row_upper[rows] / own], axis=0)
        _require((reach > 0).all() and (upper == 0).all() and np.isinf(lower).all() and np.bincount(column).max() == 1)
        _require((border.master.lower[gate] >= 0).all())
        # The column's own bound must follow from its block or its gate, unless the gate is binary.
        amount = np.zeros(len(self._entry))
        amount[self._blocks.indices] = self._amount[row_of_entries(self._blocks)]
        implied = np.minimum(amount[column] / self._entry[column], reach * border.master.upper[gate])
        binary = border.binary[gate]
        _require((binary | (self._upper[column] >= implied * (1 - tolerances.LAST_DIGITS))).all())
        self._most = self._upper.copy()
        self._gate[column], self._most[column] = gate, np.where(binary, np.minimum(reach, self._upper[column]), reach)

    def batches(self) -> list[DenseBatch]:
        """Blocks of about the same width share a batch. Those with nothing to divide are left out."""
        width = np.diff(self._blocks.indptr) + self._slack
        kind = np.where(self._amount > 0, np.ceil(np.log(width) / np.log(1.3)), -1)
        found = []
        for same in (np.flatnonzero(kind == value) for value in np.unique(kind[kind >= 0])):
            count = -(-int(width[same].sum()) // _BATCH_ENTRIES)
            found += [self._batch(some, int(width[same].max())) for some in np.array_split(same, min(count, len(same)))]
        return found

    def _batch(self, blocks: Array, width: int) -> DenseBatch:
        starts, stops, place = (
            self._blocks.indptr[blocks, None],
            self._blocks.indptr[blocks + 1, None],
            np.arange(width),
        )
        real, slack = (_squeezed(mask) for mask in (place < stops - starts, place == stops - starts))
        column = np.where(real, self._blocks.indices.take(starts + place, mode="clip"), np.intp(len(self._entry) - 1))

        def spread(array: Array) -> Array:
            return _squeezed(array.take(column))

        entry, amount, gate = spread(self._entry), self._amount[blocks, None], spread(self._gate)
        weights = [spread(weight) / entry for weight in self._weights]
        # The unit of a block's size is its largest weight.
        unit = np.maximum.reduce(
            np.broadcast_arrays(*(np.abs(weight).max(axis=1, keepdims=True) for weight in weights))
        )
        unit = np.where(unit > 0, unit, 1.0)
        upper, stretch = spread(self._upper), 1 / (entry * unit)
        limit = (upper if self._most is self._upper else spread(self._most)) * entry
        limit = np.ones((1, 1)) if np.isinf(limit).all() else limit / amount
        whole = (limit > 1 - tolerances.LAST_DIGITS) & (
            self._border.binary[gate] | (limit < 1 + tolerances.LAST_DIGITS)
        )
        limit = np.where(real, np.where(whole, 1.0, limit), slack & _squeezed(self._slack[blocks, None]))
        first = np.where(real, column, len(self._entry)).min(axis=1, keepdims=True)
        offset = np.where(real, column - first, -1).astype(np.int32)
        cost, size, rows = self._cost.take(column) * stretch, (amount * unit)[:, 0], map(spread, self._rows)
        return DenseBatch.of(
            [cost, size, gate, limit, first, offset, stretch, upper, *rows, *(w / unit for w in weights)]
        )
