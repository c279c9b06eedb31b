"""Find the constraints of joined scenario models that need no row: repeated ones, and ties to unused copies."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_benders.internals import component_reference
from pyomo_benders.modeling.blocks import numbered
from pyomo_benders.modeling.marks import is_shared
from pyomo_benders.problem.program import Array, row_of_entries
from pyomo_benders.problem.rows import without_zeros


def binding_ties(ties: list[Any], variables: list[Any]) -> list[Any]:
    """Those of the equations  copy = shared variable  whose copy is among the variables, or has limits."""
    used = set(map(id, variables)) if ties else set()

    def binds(copy: Any) -> bool:
        return id(copy) in used or copy.fixed or not copy.is_continuous() or copy.bounds != (None, None)

    return [tie for tie in ties if binds(tie.expr.args[0])]


def copied_values(ties: Sequence[Any], variables: list[Any], numbers: list[float]) -> Iterator[tuple[Any, float]]:
    """The copy in each of these ties, with the value of its shared variable, if that has one."""
    values = dict(zip(map(id, variables), numbers, strict=True)) if ties else {}
    for copy, shared in (tie.expr.args for tie in ties):
        if shared.fixed or id(shared) in values:
            yield copy, values.get(id(shared), shared.value)


def repeated_rows(
    components: list[Any], matrix: sparse.csr_array, sides: Array, variables: list[Any], nonlinear: Collection[int]
) -> Array:
    """Whether each row has only shared variables, and is the same as an earlier one. Row 0 is the objective.

    Rows are compared at each solve, so those that differ only once a Param has changed are then both kept.
    """
    repeated = np.zeros(len(components), bool)
    first, component = numbered(list(map(component_reference, variables)))
    shared = np.array([is_shared(variables[j].parent_component()) for j in first.tolist()], bool)[component]
    if not shared.any():
        return repeated
    others = np.bincount(row_of_entries(matrix), ~shared[matrix.indices], len(components))
    others[[0, *nonlinear]] = 1
    others[~((sides[:, 0] < np.inf) & (sides[:, 1] > -np.inf))] = 1  # Pyomo refuses to evaluate such sides
    root = variables[int(shared.argmax())].parent_block()
    matrix = without_zeros(matrix)
    starts, seen = matrix.indptr.tolist(), set()
    for row in np.flatnonzero(others == 0).tolist():
        if components[row].parent_block() is not root:
            entries = slice(starts[row], starts[row + 1])
            terms = matrix.indices[entries].tobytes(), matrix.data[entries].tobytes()
            key = (*terms, *sides[row].tolist(), components[row].lb, components[row].ub)
            repeated[row] = key in seen
            seen.add(key)
    return repeated
