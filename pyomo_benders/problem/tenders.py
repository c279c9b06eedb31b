"""Small integer subproblems as tables of all their solutions.

A subproblem sees the master only through its tenders: the activities χ = T·x of its linking rows, such as installed
capacities. With each linking row turned so that more of its tender never hurts, solution j has a cost and needs so much
of each tender, and

    Q(χ) = min_j  cost[j] + Σ_i price[i]·max(0, need[j, i] − χ[i]).

The price is infinite unless a continuous variable makes up for a shortage in that row.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.problem.enumeration import Listing, NotListed, list_solutions
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.two_stage import TwoStage

# The boxes that cover a table's tenders multiply with each further tender.
_MOST_TENDERS = 6
# The numbers in all tables, and those that are handled at once.
_MOST_NUMBERS, _AT_ONCE = 40_000_000, 200_000


@dataclass(frozen=True)
class Table:
    """All independent pieces of subproblems that depend on the same `tenders`.

    `cost` is indexed by piece and solution, `need` by tender, piece and solution, and `price` by tender and piece.
    An entry is the number of a solution in the flattened `cost`. A piece with fewer solutions has infinite costs.
    """

    tenders: Array
    cost: Array
    need: Array
    price: Array
    # For each tender, the error in its needs: one that exceeds the tender by no more than that is met.
    room: Array
    listings: list[Listing]

    @cached_property
    def hard(self) -> Array:
        """For each tender, whether no piece may fall short of it."""
        return np.isinf(self.price.min(axis=1))

    def pieces_of(self, entries: Array) -> Array:
        return entries // self.cost.shape[1]

    def needs_of(self, entries: Array) -> Array:
        """One row for each entry."""
        return self.need.reshape(len(self.tenders), self.cost.size)[:, entries].T

    def costs_of(self, entries: Array, levels: Array) -> Array:
        """What each entry costs at its own row of tenders."""
        shortage = self.needs_of(entries) - levels
        prices = np.where(shortage > 0, self.price[:, self.pieces_of(entries)].T, 0.0)
        return self.cost.ravel()[entries] + (prices * np.maximum(shortage, 0.0)).sum(axis=1)

    def best(self, pieces: Array, levels: Array) -> tuple[Array, Array]:
        """The best entry of each of the pieces at its own row of tenders, and its cost: infinite if none fits."""
        width = self.cost.shape[1]
        entries, costs, step = np.empty(len(pieces), int), np.empty(len(pieces)), max(1, _AT_ONCE // width)
        for start in range(0, len(pieces), step):
            span = slice(start, start + step)
            own = pieces[span]
            total, short = self.cost[own], np.zeros((len(own), width), bool)
            for i, need in enumerate(self.need):
                if self.hard[i]:
                    short |= need[own] > levels[span, i, None]
                else:
                    shortage = need[own] - levels[span, i, None]
                    total += np.where(shortage > 0, self.price[i, own, None], 0.0) * np.maximum(shortage, 0.0)
            np.putmask(total, short, np.inf)
            chosen = total.argmin(axis=1)
            entries[span], costs[span] = own * width + chosen, total[np.arange(len(own)), chosen]
        return entries, costs

    def best_of_all(self, level: Array) -> tuple[Array, Array]:
        """As `best`, for every piece at the same tenders."""
        return self.best(np.arange(len(self.cost)), np.broadcast_to(level, (len(self.cost), len(level))))


@dataclass(frozen=True)
class Tables:
    """All subproblems of a model. The tenders are `matrix`·x, and `columns` counts the recourse variables."""

    matrix: sparse.csr_array
    tables: list[Table]
    columns: int

    def values(self, point: Array, entries: list[Array]) -> Array:
        """The recourse values of one entry for each piece of each table."""
        values = np.zeros(self.columns)
        for table, own in zip(self.tables, entries, strict=True):
            ends = np.cumsum([len(listing.cost) for listing in table.listings])
            for listing, chosen in zip(table.listings, np.split(own % table.cost.shape[1], ends[:-1]), strict=True):
                listing.write(chosen, point, values)
        return values


def tabulate(problem: TwoStage) -> Tables | None:
    """None if some subproblem has too many solutions or tenders, or continuous variables other than slacks."""
    try:
        listings = list(_listings(problem))
        matrix, numbers = _distinct(sparse.vstack([listing.tenders for listing in listings], format="csr"))
        alike = defaultdict(list)
        ends = np.cumsum([listing.tenders.shape[0] for listing in listings])
        for listing, own in zip(listings, np.split(numbers, ends[:-1]), strict=True):
            patterns, pattern = np.unique(own.reshape(len(listing.cost), -1), axis=0, return_inverse=True)
            for k, tenders in enumerate(patterns):
                alike[tuple(np.unique(tenders))].append((listing.take(np.flatnonzero(pattern.ravel() == k)), tenders))
        if max(map(len, alike)) > _MOST_TENDERS:
            return None
        continuous = abs(matrix) @ (1.0 * ~problem.master.integer) > 0
        tables = [_table(np.array(tenders, int), members, continuous) for tenders, members in alike.items()]
    except NotListed:
        return None
    return Tables(matrix, tables, int(problem.subproblems.column_start[-1]))


def _listings(problem: TwoStage) -> Iterator[Listing]:
    subproblems, most = problem.subproblems, _MOST_NUMBERS
    first = subproblems.bundle(0, 1)  # it shows cheaply whether the others are worth trying
    list(list_solutions(first.program, first.technology, 0, most // len(subproblems)))
    for start, stop in subproblems.chunks():
        bundle = subproblems.bundle(start, stop)
        for listing in list_solutions(bundle.program, bundle.technology, int(subproblems.column_start[start]), most):
            most -= listing.size
            yield listing


def _distinct(rows: sparse.csr_array) -> tuple[sparse.csr_array, Array]:
    """The rows that differ by more than rounding error, and the number of each row among those."""
    rows, numbers, seen = rows.sorted_indices(), [], {}  # type: ignore[var-annotated]
    rounded = np.round(np.log2(np.abs(rows.data)) / tolerances.NOISE) * 2 + (rows.data > 0)
    for start, stop in zip(rows.indptr[:-1].tolist(), rows.indptr[1:].tolist(), strict=True):
        numbers.append(seen.setdefault((rows.indices[start:stop].tobytes(), rounded[start:stop].tobytes()), len(seen)))
    return rows[np.unique(np.array(numbers, int), return_index=True)[1]], np.array(numbers, int)


def _table(tenders: Array, members: list[tuple[Listing, Array]], continuous: Array) -> Table:
    """Each member comes with the tender of each of its linking rows. The mask of all tenders says which have a
    `continuous` variable.
    """
    count, width = sum(len(own.cost) for own, _ in members), max(own.cost.shape[1] for own, _ in members)
    if count * width * (1 + len(tenders)) > _MOST_NUMBERS:
        raise NotListed
    cost, need = np.full((count, width), np.inf), np.zeros((len(tenders), count, width))
    price, start = np.full((len(tenders), count), np.inf), 0
    terms, scale = np.zeros((2, len(tenders)))
    for listing, of_row in members:
        pieces, solutions = slice(start, start + len(listing.cost)), slice(listing.cost.shape[1])
        cost[pieces, solutions], start = listing.cost, pieces.stop
        for i, tender in enumerate(tenders):
            rows = np.flatnonzero(of_row == tender)
            if len(rows) > 1 and np.isfinite(listing.price[:, rows]).any():
                raise NotListed
            need[i, pieces, solutions], price[i, pieces] = listing.need[:, rows].max(axis=1), listing.price[:, rows[0]]
            terms[i] = max(terms[i], listing.terms[:, rows].max())
            scale[i] = max(scale[i], listing.scale[:, rows].max())
    # Data often have only eight digits, and three loads of 0.33333334 are to fit into a capacity of 1. But rows of
    # integers alone are held exactly, and leeway would falsify the cost of a piece that pays for a shortage.
    leeway = np.minimum(tolerances.SOLVER_DIGITS * terms, tolerances.NEAR_FEASIBLE * tolerances.FEASIBILITY / scale)
    room = tolerances.NOISE * terms + leeway * (continuous[tenders] & np.isinf(price).all(axis=1))
    return Table(tenders, cost, need, price, room, [listing for listing, _ in members])
