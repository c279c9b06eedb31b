"""Split a core into a master and scenarios, given the outcomes of its random elements."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_benders.errors import ModelError
from pyomo_benders.formats.cards import INFINITE
from pyomo_benders.formats.mps import MpsFile, row_sides
from pyomo_benders.formats.smps.distribution import Element, Kind, Outcomes
from pyomo_benders.formats.smps.periods import Periods
from pyomo_benders.problem.program import Array, Program, row_of_entries
from pyomo_benders.problem.scenarios import UNCHANGED, Changes, Scenarios
from pyomo_benders.problem.two_stage import Slices


def split(core: MpsFile, periods: Periods, elements: list[Element], outcomes: Outcomes) -> tuple[Program, Scenarios]:
    """The first period, and for each outcome one scenario that holds all later periods."""
    random = _Random(elements, outcomes)
    program, sign = core.table.program, core.table.sign
    late_rows, late_columns = periods.of_row > 0, periods.of_column > 0

    # What the first stage pays does not depend on the outcome, so only its mean counts.
    columns, values = random.of(Kind.COST, random.columns)
    early, mean_cost = ~late_columns[columns], program.cost.copy()
    mean_cost[columns[early]] = sign * random.mean(values[:, early])
    cost = _Vector(mean_cost, columns[~early], sign * values[:, ~early])
    _, constants = random.of(Kind.OBJECTIVE_RHS, random.rows)
    offset = -sign * float(random.mean(constants)[0]) if constants.size else program.offset

    row_lower, row_upper = _sides(core, random)
    lower = _Vector(program.lower, *random.of(Kind.LOWER, random.columns))
    upper = _Vector(program.upper, *random.of(Kind.UPPER, random.columns))
    entries = _Entries(program.matrix, random)

    def part(rows: Array, columns: Array, matrix: sparse.csr_array, offset: float = 0.0) -> Program:
        sides = row_lower.base[rows], row_upper.base[rows]
        bounds = lower.base[columns], upper.base[columns]
        return Program(cost.base[columns], matrix, *sides, *bounds, program.integer[columns], offset)

    first, _ = entries.block(~late_rows, ~late_columns)
    recourse, matrix_entries = entries.block(late_rows, late_columns)
    technology, technology_entries = entries.block(late_rows, ~late_columns)
    return part(~late_rows, ~late_columns, first, offset), Scenarios(
        part(late_rows, late_columns, recourse),
        technology,
        outcomes.probability,
        row_lower=row_lower.changes(late_rows),
        row_upper=row_upper.changes(late_rows),
        cost=cost.changes(late_columns),
        lower=lower.changes(late_columns),
        upper=upper.changes(late_columns),
        matrix_entries=matrix_entries,
        technology_entries=technology_entries,
        labels=outcomes.labels,
    )


def period_program(
    core: MpsFile, periods: Periods, t: int, columns: Array, elements: list[Element], values: Array
) -> tuple[Program, dict[str, Changes]]:
    """The rows of period t on the given columns, and what each row of the elements' values changes.

    Columns of earlier periods are free and cost nothing. The first period has the objective's constant.
    """
    random = _Random(elements, Outcomes(np.arange(len(elements)), values, np.ones(len(values)), np.zeros((0, 0))))
    program, sign = core.table.program, core.table.sign
    rows, own, used = periods.of_row == t, periods.of_column == t, np.isin(np.arange(program.columns), columns)
    places, costs = random.of(Kind.COST, random.columns)
    vectors = {
        "cost": _Vector(program.cost * own, places, sign * costs),
        "lower": _Vector(np.where(own, program.lower, -np.inf), *random.of(Kind.LOWER, random.columns)),
        "upper": _Vector(np.where(own, program.upper, np.inf), *random.of(Kind.UPPER, random.columns)),
    }
    arrays = {name: vector.base[columns] for name, vector in vectors.items()}
    changes = {name: vector.changes(used) for name, vector in vectors.items()}
    for name, vector in zip(("row_lower", "row_upper"), _sides(core, random), strict=True):
        arrays[name], changes[name] = vector.base[rows], vector.changes(rows)
    matrix, changes["entries"] = _Entries(program.matrix, random).block(rows, used)
    constants = random.of(Kind.OBJECTIVE_RHS, random.rows)[1]
    offset = 0.0 if t else -sign * float(constants[0, 0]) if constants.size else program.offset
    # The core may mix the columns of its periods.
    place = np.argsort(columns)
    matrix = sparse.csr_array((matrix.data, place[matrix.indices], matrix.indptr), shape=matrix.shape)
    order = np.lexsort((matrix.indices, row_of_entries(matrix)))
    matrix.sort_indices()
    for name, new in {"entries": np.argsort(order), **dict.fromkeys(vectors, place)}.items():
        changes[name] = Changes(new[changes[name].positions], changes[name].values)
    own_program = Program(matrix=matrix, integer=program.integer[columns], offset=offset, **arrays)
    return own_program, {name: change for name, change in changes.items() if change}


def join(paths: Scenarios, periods: Periods, nodes: Array) -> tuple[Slices, Array, Array]:
    """One subproblem for each second-stage node, in which scenarios that share a node share its variables.

    Also gives, for its rows and for its columns, their numbers in `paths`.
    """
    nodes = np.column_stack([nodes, np.arange(len(paths))])
    first_path = np.empty_like(nodes)
    for period, numbers in enumerate(nodes.T):
        _, first, node = np.unique(numbers, return_index=True, return_inverse=True)
        first_path[:, period] = first[node]
    heads = np.unique(first_path[:, 0])

    def shared(of_item: Array) -> tuple[Array, Array, Array]:
        """Each item's first copy; those copies in order of subproblem; where each subproblem starts."""
        size = len(of_item)
        copy = (first_path[:, of_item - 1] * size + np.arange(size)).ravel()
        kept = np.unique(copy)
        head = first_path[kept // max(size, 1), 0]
        order = np.argsort(head, kind="stable")
        return copy, kept[order], np.searchsorted(head[order], np.append(heads, len(paths)))

    _, rows, row_start = shared(periods.of_row[periods.of_row > 0])
    copy, columns, column_start = shared(periods.of_column[periods.of_column > 0])
    renumbered = np.empty(len(copy), int)
    renumbered[columns] = np.arange(len(columns))
    whole, technology = paths.arrays(0, len(paths))
    kept = whole.matrix[rows]
    matrix = sparse.csr_array((kept.data, renumbered[copy[kept.indices]], kept.indptr), shape=(len(rows), len(columns)))
    matrix.sort_indices()
    program = Program(
        np.bincount(renumbered[copy], whole.cost, len(columns)),
        matrix,
        whole.row_lower[rows],
        whole.row_upper[rows],
        whole.lower[columns],
        whole.upper[columns],
        whole.integer[columns],
    )
    names = [paths.name(head) for head in heads.tolist()]
    return Slices(program, technology[rows], row_start, column_start, names.__getitem__), rows, columns


class _Random:
    def __init__(self, elements: list[Element], outcomes: Outcomes) -> None:
        self.kinds, self.rows, self.columns = np.array(elements, np.int64).reshape(-1, 3).T
        self.outcomes = outcomes

    def of(self, kind: Kind, positions: Array) -> tuple[Array, Array]:
        """The positions of the elements of one kind, and their values in each outcome."""
        chosen = self.kinds == kind
        values = self.outcomes.values[:, chosen]
        if kind in (Kind.ENTRY, Kind.COST) and not (np.abs(values) < INFINITE).all():
            raise ModelError(f"a random coefficient is {INFINITE:g} or more in size; check the stoch file")
        return positions[chosen], values

    def mean(self, values: Array) -> Array:
        return np.average(values, axis=0, weights=self.outcomes.probability) if values.size else values[0]


class _Vector:
    """A vector as it is in the first outcome, and its values wherever another outcome differs."""

    def __init__(self, core: Array, positions: Array, values: Array) -> None:
        self.base = core.copy()
        self.base[positions] = values[0]
        varies = (values != values[0]).any(axis=0)
        self.positions, self.values = positions[varies], values[:, varies]

    def changes(self, selected: Array) -> Changes:
        """The changes of `base[selected]`."""
        inside = selected[self.positions]
        if not inside.any():
            return UNCHANGED
        positions = (np.cumsum(selected) - 1)[self.positions[inside]]
        return Changes(positions, np.ascontiguousarray(self.values[:, inside]))


def _sides(core: MpsFile, random: _Random) -> tuple[_Vector, _Vector]:
    rhs, ranges = random.of(Kind.RHS, random.rows), random.of(Kind.RANGE, random.rows)
    rows = np.union1d(rhs[0], ranges[0])

    def in_each_outcome(vector: Array, positions: Array, values: Array) -> Array:
        if not len(positions):
            return vector[None, rows]
        return Changes(np.searchsorted(rows, positions), values).applied(vector[rows], 0, len(values))

    lower, upper = row_sides(core.senses[rows], in_each_outcome(core.rhs, *rhs), in_each_outcome(core.ranges, *ranges))
    if (lower == np.inf).any() or (upper == -np.inf).any():
        raise ModelError("a random right-hand side is infinite in a row with two sides; check the stoch file")
    program = core.table.program
    return _Vector(program.row_lower, rows, lower), _Vector(program.row_upper, rows, upper)


class _Entries:
    """The core's matrix entries and the random ones, as one vector in row-major order."""

    def __init__(self, matrix: sparse.csr_array, random: _Random) -> None:
        width = matrix.shape[1]
        fixed_keys = row_of_entries(matrix) * width + matrix.indices
        random_keys, values = random.of(Kind.ENTRY, random.rows * width + random.columns)
        keys = np.union1d(fixed_keys, random_keys)
        data = np.zeros(len(keys))
        data[np.searchsorted(keys, fixed_keys)] = matrix.data
        self.rows, self.columns = np.divmod(keys, width)
        self.vector = _Vector(data, np.searchsorted(keys, random_keys), values)
        self.needed = self.vector.base != 0
        self.needed[self.vector.positions] = True

    def block(self, rows: Array, columns: Array) -> tuple[sparse.csr_array, Changes]:
        inside = rows[self.rows] & columns[self.columns] & self.needed
        indptr = np.append(0, np.cumsum(np.bincount(self.rows[inside], minlength=len(rows))[rows]))
        indices = (np.cumsum(columns) - 1)[self.columns[inside]]
        arrays = (self.vector.base[inside], indices.astype(np.int32), indptr.astype(np.int32))
        return sparse.csr_array(arrays, shape=(rows.sum(), columns.sum())), self.vector.changes(inside)
