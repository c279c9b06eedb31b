"""Scale power cones,  a ≥ |c|^p / b^(p − 1),  whose squares make a change of units twice as harmful."""

from __future__ import annotations

import numpy as np

from pyomo_benders.problem.program import Array, row_maxima
from pyomo_benders.problem.terms import EXPONENTIAL, Terms

# Only a cone with an argument below this power of two is scaled. A large one may be large terms that cancel.
_LEAST = -20
# An output below this power of two is scaled, since the absolute tolerance on it would show in the rows that use it.
_LEAST_OUTPUT = -8
# The output of one cone may be an argument of another, up to about this depth.
_NESTING = 4


def cone_sizes(terms: Terms, columns: Array) -> tuple[Array, Array]:
    """The columns' `magnitudes`, with those of the outputs filled in, and a factor for each argument."""
    columns, factors, count = columns.copy(), np.ones(len(terms.constant)), terms.cones
    if not count:
        return columns, factors
    power, output = np.where(terms.power == EXPONENTIAL, np.nan, terms.power), terms.output[:count]
    weight, matrix = np.log2(np.abs(terms.output_weight[:count])), terms.matrix
    for _ in range(_NESTING):
        largest = np.maximum(
            row_maxima(matrix, np.abs(matrix.data) * 2.0 ** columns[matrix.indices]), np.abs(terms.constant)
        )
        a, b, c = np.round(np.log2(terms.triples(np.where(largest > 0, largest, 1.0))))
        c = np.where(terms.concave, np.round((a + (power - 1) * b) / power), c)
        a = power * c - (power - 1) * b
        sizes = np.array([a, b, c])
        far = (sizes < _LEAST).any(axis=0) & ~np.isnan(power)
        own = np.where(terms.concave, c, a) - weight
        columns[output] = np.where(far | (own < _LEAST_OUTPUT), own, 0.0)
    factors[: 3 * count] = 2.0 ** np.where(far, -sizes, 0.0).T.ravel()
    return columns, factors
