"""The second-order cones of a compiled model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders.errors import ModelError
from pyomo_benders.methods.robust.conic import Conic, selector, with_constants
from pyomo_benders.plugin.compile import Compiled
from pyomo_benders.problem.program import Array, Program, scale_rows
from pyomo_benders.problem.terms import Terms


def conic_of(compiled: Compiled) -> Conic:
    """The model's own rows and columns come first."""
    convex = compiled.convex
    if convex is None:
        return Conic.linear(compiled.program)
    program, terms = convex.program, convex.terms
    for k in np.flatnonzero(np.append(terms.power != 2, np.ones(len(terms.functions), bool)))[:1]:
        owner = convex.owners[program.rows - compiled.program.rows + k]
        raise ModelError(
            f"{owner.ctype.__name__} {owner.name} has a nonlinear term that is no second-order cone. "
            "distributionally_robust takes squares, norms and their like: linearize the others."
        )
    arguments = with_constants(terms.matrix, terms.constant)
    a, b, c = (arguments[k::3] for k in range(3))
    cones, single = [], np.ones(len(terms), bool)
    upper, row_upper = program.upper.copy(), program.row_upper.copy()
    for row, members in _balls(program, terms):
        weights = program.matrix[[row]][:, terms.output[members]].toarray()[0] / terms.output_weight[members]
        radius = np.sign(row_upper[row]) * np.sqrt(np.abs(row_upper[row]))
        head = selector(np.array([program.columns]), program.columns + 1, radius)
        cones.append(sparse.vstack([head, scale_rows(c[members], np.sqrt(weights / terms.constant[3 * members + 1]))]))
        single[members], upper[terms.output[members]], row_upper[row] = False, 0.0, np.inf
    # c² ≤ a·b  is  ‖(a − b, 2c)‖ ≤ a + b.
    rotated = sparse.vstack([(a + b)[single], (a - b)[single], 2 * c[single]], format="csr")
    in_order = np.arange(rotated.shape[0]).reshape(3, -1).T.ravel()
    whole = sparse.csr_array(sparse.vstack([*cones, rotated[in_order]], format="csr"))
    whole.eliminate_zeros()
    sizes = (*(cone.shape[0] for cone in cones), *[3] * int(single.sum()))
    return Conic(
        replace(program, upper=upper, row_upper=row_upper), whole[:, :-1], whole[:, [-1]].toarray()[:, 0], sizes
    )


def _balls(program: Program, terms: Terms) -> list[tuple[int, Array]]:
    """The rows that say  Σ squares ≤ a number,  each with its terms.

    As a norm, such a row has multipliers even when the number is 0, as it is for a line that is out of service.
    """
    matrix = program.matrix
    uses = np.bincount(np.append(matrix.indices, terms.matrix.indices), minlength=program.columns) + (program.cost != 0)
    squares = ~terms.concave & (np.diff(terms.matrix.indptr)[1::3] == 0) & (terms.constant[1::3] > 0)
    term_of = np.full(program.columns, -1)
    term_of[terms.output] = np.where(squares & (uses[terms.output] == 2), np.arange(len(terms)), -1)
    balls = []
    for row in np.flatnonzero(np.isinf(program.row_lower) & np.isfinite(program.row_upper)).tolist():
        span = slice(*matrix.indptr[row : row + 2])
        members = term_of[matrix.indices[span]]
        if len(members) and (members >= 0).all() and (matrix.data[span] > 0).all():
            balls.append((row, members))
    return balls
