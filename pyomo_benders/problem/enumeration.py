"""List all solutions of small integer subproblems, many of one shape at a time.

A subproblem is first split into its independent pieces. A piece's integer variables are enumerated. Each continuous one
must be a slack: it appears in one row only, rests at its cheaper bound, and moves only as far as that row asks.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array, Program, least_terms, rank_within, row_maxima, scale_rows
from pyomo_benders.problem.ranges import implied_bounds

# Beyond so many solutions of a piece, or rows times columns, a MIP solver is the better tool.
_MOST_SOLUTIONS, _LARGEST_PIECE = 20_000, 2000


class NotListed(Exception):
    """Some piece is too large, or has continuous variables other than slacks."""


@dataclass(frozen=True)
class Sides:
    """Rows as  matrix·y ≤ side − technology·x,  for a batch of pieces. The slacks are at rest.

    The column `slack` of a row, or −1 if it has none, lowers its activity by 1 if it moves by `step`. That costs
    `price`, and it can do so `room` times.
    """

    matrix: Array
    side: Array
    slack: Array
    step: Array
    price: Array
    room: Array

    def take(self, pieces: Array, rows: Array | slice = slice(None)) -> Sides:
        return Sides(*(field[pieces][:, rows] for field in vars(self).values()))


@dataclass(frozen=True)
class Listing:
    """Pieces whose integer variables have the same `solutions`, if the linking rows are left out.

    `columns` says where each piece's variables are among all recourse variables. `cost` is indexed by piece and
    solution, `need` by piece, linking row and solution, and `price`, `terms` and `scale` by piece and linking row.
    `tenders` has each piece's linking rows in turn: those of `technology`, negated and divided by `scale` for a largest
    entry of 1. `terms` is the size of what makes up a row's needs, or 0 if the row has a slack.
    """

    solutions: Array
    columns: Array
    rest: Array
    own: Sides
    linking: Sides
    technology: sparse.csr_array
    tenders: sparse.csr_array
    cost: Array
    need: Array
    price: Array
    terms: Array
    scale: Array

    @property
    def size(self) -> int:
        return self.solutions.size + self.cost.size + self.need.size

    def take(self, pieces: Array) -> Listing:
        if len(pieces) == len(self.cost):
            return self
        rows = (pieces[:, None] * self.price.shape[1] + np.arange(self.price.shape[1])).ravel()
        names = "columns", "rest", "cost", "need", "price", "terms", "scale"
        by_piece = {name: getattr(self, name)[pieces] for name in names}
        taken = replace(self, own=self.own.take(pieces), linking=self.linking.take(pieces), **by_piece)
        return replace(taken, technology=self.technology[rows], tenders=self.tenders[rows])

    def write(self, chosen: Array, point: Array, values: Array) -> None:
        """Put into `values` the chosen solution of each piece, with the slacks that it needs at the master's point."""
        integers = self.solutions[chosen]
        found, shift = self.rest + integers, (self.technology @ point).reshape(self.price.shape)
        for sides, moved in ((self.own, 0.0), (self.linking, shift)):
            excess = np.einsum("prc,pc->pr", sides.matrix, integers) + moved - sides.side
            piece, row = np.nonzero((sides.slack >= 0) & (excess > 0))
            found[piece, sides.slack[piece, row]] += (np.minimum(excess, sides.room) * sides.step)[piece, row]
        values[self.columns] = found


def list_solutions(program: Program, technology: sparse.csr_array, first: int, most: int) -> Iterator[Listing]:
    """The listings of a block-diagonal program whose columns count from `first`, with at `most` so many numbers."""
    lower, upper = implied_bounds(program if not technology.nnz else _without_linking_rows(program, technology))
    program = replace(
        program,
        lower=np.where(program.integer, lower, program.lower),
        upper=np.where(program.integer, upper, program.upper),
    ).with_whole_bounds()
    slack = ~program.integer & (program.lower < program.upper)
    if program.contradictory or (np.bincount(program.matrix.indices, minlength=program.columns)[slack] > 1).any():
        raise NotListed
    for rows, columns, matrix in _pieces_by_shape(program):
        for listing in _listed(program, technology, rows, columns, matrix, most):
            most -= listing.size
            yield replace(listing, columns=listing.columns + first)


def _without_linking_rows(program: Program, technology: sparse.csr_array) -> Program:
    return program.select(np.flatnonzero(np.diff(technology.indptr) == 0), slice(None))


def _pieces_by_shape(program: Program) -> Iterator[tuple[Array, Array, Array]]:
    """For each shape, the rows, the columns and the dense matrix of each piece."""
    entries, height = program.matrix.tocoo(), program.rows
    size = height + program.columns
    graph = sparse.csr_array((np.ones(entries.nnz, bool), (entries.row, height + entries.col)), shape=(size, size))
    count, piece = connected_components(graph, directed=False)
    orders = [np.argsort(own, kind="stable") for own in (piece[:height], piece[height:])]
    shapes = np.column_stack([np.bincount(own, minlength=count) for own in (piece[:height], piece[height:])])
    if shapes.prod(axis=1).max() > _LARGEST_PIECE:
        raise NotListed
    starts, place = np.cumsum(shapes, axis=0) - shapes, np.empty(size, int)
    place[np.append(orders[0], height + orders[1])] = np.append(
        rank_within(piece[orders[0]]), rank_within(piece[height + orders[1]])
    )
    for shape in np.unique(shapes, axis=0):
        chosen = (shapes == shape).all(axis=1)
        number, own = np.cumsum(chosen) - 1, np.flatnonzero(chosen[piece[entries.row]])
        matrix, row = np.zeros((chosen.sum(), *shape)), entries.row[own]
        np.add.at(matrix, (number[piece[row]], place[row], place[height + entries.col[own]]), entries.data[own])
        rows, columns = (order[starts[chosen, a, None] + np.arange(shape[a])] for a, order in enumerate(orders))
        yield rows, columns, matrix


def _listed(
    program: Program, technology: sparse.csr_array, rows: Array, columns: Array, matrix: Array, most: int
) -> Iterator[Listing]:
    integer, cost = program.integer[columns], program.cost[columns]
    lower, upper = program.lower[columns], program.upper[columns]
    at_upper = (cost < 0) | ((cost == 0) & np.isinf(lower))
    rest = np.where(integer, 0.0, np.where(at_upper, upper, lower))
    if not (np.isfinite(rest).all() and np.isfinite(upper - lower)[integer].all()):
        raise NotListed
    side = np.hstack([program.row_upper[rows], -program.row_lower[rows]])
    moves = np.where(integer | (lower == upper), 0.0, np.where(at_upper, -1.0, 1.0))
    sides = _sides(np.hstack([matrix, -matrix]), side, rest, moves, np.abs(cost), upper - lower)
    rows, signs = np.hstack([rows, rows]), np.repeat([1.0, -1.0], rows.shape[1])
    linked = np.isfinite(side) & (np.diff(technology.indptr) > 0)[rows]
    unlinked = np.isfinite(side) & ~linked
    # The solutions depend only on what goes into this key.
    own_matrix, limit = sides.matrix * unlinked[:, :, None], np.where(unlinked, sides.side + sides.room, np.inf)
    lower, upper = np.where(integer, lower, 0.0), np.where(integer, upper, 0.0)
    key = np.hstack([linked, unlinked, limit, lower, upper, own_matrix.reshape(len(rows), -1)])
    alike: dict[bytes, list[int]] = {}
    for piece, own_key in enumerate(key):
        alike.setdefault(own_key.tobytes(), []).append(piece)
    for members in alike.values():
        pieces, one = np.array(members), members[0]
        solutions = _enumerated(own_matrix[one, unlinked[one]], limit[one, unlinked[one]], lower[one], upper[one])
        own, linking = sides.take(pieces, unlinked[one]), sides.take(pieces, linked[one])
        most -= len(pieces) * len(solutions) * (1 + linked[one].sum())
        if most < 0 or not len(solutions) or ((linking.room > 0) & np.isfinite(linking.room)).any():
            raise NotListed
        total = cost[pieces] @ solutions.T + (cost * rest)[pieces].sum(axis=1, keepdims=True)
        for row in np.flatnonzero((own.slack >= 0).any(axis=0)):
            excess = own.matrix[:, row] @ solutions.T - own.side[:, row, None]
            total += own.price[:, row, None] * np.maximum(excess, 0.0)
        links = technology[rows[pieces][:, linked[one]].ravel()]
        links = scale_rows(links, np.tile(signs[linked[one]], len(pieces)))
        sizes = row_maxima(links, np.abs(links.data))
        tenders, sizes = scale_rows(links, -1 / sizes), sizes.reshape(linking.side.shape)
        need = (linking.matrix @ solutions.T - linking.side[:, :, None]) / sizes[:, :, None]
        price = np.where(linking.room > 0, linking.price * sizes, np.inf)
        terms = np.abs(linking.matrix) @ np.abs(solutions).max(axis=0) + np.abs(linking.side)
        terms = np.where(linking.room > 0, 0.0, terms / sizes)
        most -= solutions.size
        yield Listing(
            solutions, columns[pieces], rest[pieces], own, linking, links, tenders, total, need, price, terms, sizes
        )


def _sides(matrix: Array, side: Array, rest: Array, moves: Array, cost: Array, width: Array) -> Sides:
    """`moves` is the direction in which each slack can leave its rest, and 0 for the other columns."""
    helps = (matrix * moves[:, None, :] < 0) & np.isfinite(side)[:, :, None]
    if (helps.sum(axis=2) > 1).any():
        raise NotListed
    slack, step, price, room = np.full(side.shape, -1), *np.zeros((3, *side.shape))
    piece, row, column = np.nonzero(helps)
    slack[piece, row], step[piece, row] = column, -1 / matrix[piece, row, column]
    price[piece, row] = cost[piece, column] * np.abs(step[piece, row])
    room[piece, row] = width[piece, column] / np.abs(step[piece, row])
    return Sides(matrix, side - np.einsum("prc,pc->pr", matrix, rest), slack, step, price, room)


def _enumerated(matrix: Array, side: Array, lower: Array, upper: Array) -> Array:
    """The whole points between the bounds with  matrix·y ≤ side,  one to a row."""
    if (upper - lower).max(initial=0.0) >= _MOST_SOLUTIONS:
        raise NotListed
    least = least_terms(matrix, lower, upper)
    noise = tolerances.TIGHTEST + tolerances.NOISE * (np.abs(matrix) @ np.maximum(-lower, upper))
    points, spare = lower[None, :], (side + noise - least.sum(axis=1))[None, :]
    for j in np.flatnonzero(lower < upper):
        choices = np.arange(lower[j], upper[j] + 1)
        if len(points) * len(choices) > 10 * _MOST_SOLUTIONS:
            raise NotListed
        left = spare[:, None, :] - (choices[:, None] * matrix[:, j] - least[:, j])
        parent, choice = np.nonzero((left >= 0).all(axis=2))
        points, spare = points[parent], left[parent, choice]
        points[:, j] = choices[choice]
    if len(points) > _MOST_SOLUTIONS:
        raise NotListed
    return points[(spare >= 0).all(axis=1)]
