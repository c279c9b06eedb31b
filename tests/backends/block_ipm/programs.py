"""Random block-angular LPs with every kind of row and column."""

import numpy as np
from scipy import sparse

from pyomo_benders.problem.program import Program

_BOUNDS = np.array([(0, np.inf), (0, 3), (-2, 5), (-np.inf, 4), (-np.inf, np.inf), (1, 1)], float)


def _sides(rng, activity):
    below, above = rng.integers(0, 4, (2, len(activity)))
    kind = rng.integers(0, 4, len(activity))
    lower = np.select([kind == 0, kind == 1], [activity, -np.inf], activity - below)
    return lower, np.select([kind == 0, kind == 2], [activity, np.inf], activity + above)


def block_angular(seed, blocks=None, linking=None, spread=0.0, free=True):
    """It has an optimum, as it is built around a feasible point and feasible duals. Rows and columns are shuffled.

    Each row and column is scaled by up to 10 to the power `spread`.
    """
    rng = np.random.default_rng(seed)
    blocks, linking = blocks or int(rng.integers(20, 60)), rng.integers(0, 7) if linking is None else linking
    height = int(rng.integers(1, 5))
    shapes = zip(rng.integers(1, height + 1, blocks), rng.integers(2, 8, blocks), strict=True)
    own = sparse.block_diag([rng.integers(-3, 5, shape) for shape in shapes]).toarray()
    own = np.hstack([own, np.zeros((len(own), rng.integers(0, 3)))])  # columns of the linking rows alone
    columns = own.shape[1]
    matrix = np.vstack([own, rng.integers(-2, 5, (linking, columns)) * (rng.random((linking, columns)) < 0.4)])
    matrix = rng.permutation(rng.permutation(matrix), axis=1)
    lower, upper = _BOUNDS[rng.choice(6, columns, p=[0.6 - 0.05 * free, 0.15, 0.1, 0.1, 0.05 * free, 0.05])].T
    row_lower, row_upper = _sides(rng, matrix @ np.clip(rng.uniform(-1, 4, columns).round(1), lower, upper))

    def leaning(low, high):
        drawn = rng.uniform(-5, 5, len(low))
        return np.abs(drawn) * (np.isfinite(low) * 1.0 - np.isfinite(high)) + drawn * np.isfinite(high - low)

    cost = matrix.T @ leaning(row_lower, row_upper) + leaning(lower, upper)
    rows, units = (10 ** rng.uniform(-spread, spread, size) for size in matrix.shape)
    scaled = sparse.csr_array(rows[:, None] * matrix * units)
    sides = rows * row_lower, rows * row_upper, lower / units, upper / units
    return Program(cost * units, scaled, *sides, np.zeros(columns, bool))
