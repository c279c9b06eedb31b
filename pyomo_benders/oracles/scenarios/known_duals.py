"""The dual solutions found so far, and the lower bounds that they give on all scenarios' costs.

Trying every dual on every scenario would soon cost more than solving them. So each scenario tries the last few that
were optimal for itself, and those that have lately been best for most scenarios.
"""

from __future__ import annotations

from dataclasses import fields

import numpy as np

from pyomo_benders.backends.clock import Clock
from pyomo_benders.executor import Executor
from pyomo_benders.oracles.scenarios.dual_table import Duals, Family
from pyomo_benders.oracles.scenarios.ledger import Ledger
from pyomo_benders.problem.program import Array

# All scenarios try so many duals each, within a limit on the number of such pairs.
_DUALS_EACH, _PAIRS, _FEWEST_DUALS = 3, 5e6, 100
# Each scenario remembers up to so many of its own, within a limit on the numbers that those hold in all.
_MOST_OWN, _OWN_NUMBERS = 4, 2e7
_WORK_PER_PRODUCT, _WORK_PER_NUMBER = 1e-10, 3e-9


class KnownDuals:
    """The rows of `table` are known by their positions, which hold from one `tidy` to the next."""

    def __init__(self, family: Family, ledger: Ledger | None, executor: Executor, clock: Clock) -> None:
        self._family, self._ledger, self._executor, self._clock = family, ledger, executor, clock
        count = len(family.features)
        self.table = self._room = family.duals(np.zeros((0, family.program.columns + family.program.rows)))
        # For each row: a key to know it by, how much it has been used lately, and its number in the ledger.
        self._keys, self._uses, self.numbers = np.zeros(0), np.zeros(0), np.zeros(0, int)
        self._shared = int(max(_FEWEST_DUALS, min(_DUALS_EACH * count, _PAIRS / count)))
        width = 1 + sum(own.shape[1] for own in (self.table.slope, self.table.gain, self.table.multipliers))
        # For each scenario, the rows that were last optimal for it, the latest first. They begin as the first row.
        self._own = np.zeros((count, min(_MOST_OWN, int(_OWN_NUMBERS / (count * width)))), int)

    def __len__(self) -> int:
        return len(self.table)

    def add(self, duals: Duals) -> Array:
        """Add the duals that the table lacks, and return the row of each."""
        rng, known = np.random.default_rng(0), len(self)
        keys = duals.constant + sum(own @ rng.random(own.shape[1]) for own in (duals.slope, duals.gain))
        mantissa, exponent = np.frexp(keys)
        keys = np.append(self._keys, np.ldexp(mantissa.round(13), exponent))
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        origin = first[same[known:]]
        new = np.unique(origin[origin >= known])
        if len(new):
            added = duals.take(new - known)
            self._append(added)
            numbers = new if self._ledger is None else self._ledger.store(added.multipliers)
            self._keys, self.numbers = np.append(self._keys, keys[new]), np.append(self.numbers, numbers)
            self._uses = np.append(self._uses, np.zeros(len(new)))
        return np.where(origin >= known, known + np.searchsorted(new, origin), origin)

    def _append(self, duals: Duals) -> None:
        """The table is the beginning of a larger one, so that it is seldom copied."""
        start, stop = len(self), len(self) + len(duals)
        if stop > len(self._room):
            self._room = Duals.join([self.table, duals.take(np.zeros(len(duals) + stop // 2, int))])
        for field in fields(Duals):
            getattr(self._room, field.name)[start:stop] = getattr(duals, field.name)
        self.table = self._room.take(slice(stop))

    def solved(self, scenarios: Array, rows: Array) -> None:
        """Note that these rows are optimal for these scenarios."""
        if self._own.shape[1] and len(self) > _FEWEST_DUALS:  # so few are all tried on every scenario anyway
            changed = rows != self._own[scenarios, 0]
            self._own[scenarios[changed]] = np.column_stack([rows[changed], self._own[scenarios[changed], :-1]])

    def used(self, rows: Array) -> None:
        self._uses += np.bincount(rows, minlength=len(self))

    def tidy(self) -> None:
        """Call this before each evaluation. It drops the rows that no scenario tries, once they are many."""
        self._uses /= 2
        if len(self) <= 1.2 * self._shared:
            return
        kept = np.zeros(len(self), bool)
        kept[self._own], kept[self._most_used(0)] = True, True
        if kept.mean() < 0.8:
            self.table = self._room = self.table.take(kept)
            self._keys, self._uses, self.numbers = self._keys[kept], self._uses[kept], self.numbers[kept]
            self._own = (np.cumsum(kept) - 1)[self._own]

    def best(self, point: Array, first: int = 0) -> tuple[Array, Array]:
        """For each scenario, the highest bound on its cost at the point, and the row that gives it.

        With a `first` row, only that and the later ones are tried.
        """
        family, rows = self._family, self._most_used(first)
        shared, count = self.table.take(rows), len(family.features)
        self._clock.count(_WORK_PER_PRODUCT * len(rows) * (family.features.size + 10 * count))
        edges = np.linspace(0, count, self._executor.threads + 1).astype(int)
        found = self._executor.map(lambda a, b: family.best(shared, point, slice(a, b)), edges[:-1], edges[1:])
        value, which = np.concatenate([own for own, _ in found]), rows[np.concatenate([own for _, own in found])]
        if first or len(rows) == len(self):
            return value, which
        self._clock.count(_WORK_PER_NUMBER * (self.table.slope.size + self._own.shape[1] * family.features.size))
        offset, features = self.table.constant + self.table.slope @ point, family.features * family.scale(point)
        for own in self._own.T:
            bound = offset[own] + np.einsum("sf,sf->s", self.table.gain[own], features)
            value, which = np.maximum(bound, value), np.where(bound > value, own, which)
        return value, which

    def _most_used(self, first: int) -> Array:
        return first + np.sort(np.argsort(-self._uses[first:], kind="stable")[: self._shared])
