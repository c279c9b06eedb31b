"""Write a quadratic form as squares that are added and squares that are taken away."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_benders.plugin.convex.sums import ONE, Affine, Product, combined, scaled
from pyomo_benders.problem.program import Array

# An eigenvalue or an entry below this share of the largest is rounding error, once the diagonal is scaled to 1.
_ROUNDING = 1e-12
# Cholesky's factor keeps a sparse matrix sparse. It is used down to pivots of this size.
_LEAST_PIVOT = 1e-4


@dataclass
class Squares:
    """Σ added² − Σ p·q over the pairs, each of which stands for one negative eigenvalue."""

    added: list[Affine] = field(default_factory=list)
    pairs: list[tuple[Affine, Affine]] = field(default_factory=list)


def as_squares(products: list[Product], affine: Affine | None = None) -> Iterator[Squares]:
    """Ways to write the products plus the affine form. The first keeps the squares that the user wrote."""
    plain = [own.left is own.right and own.factor > 0 for own in products]
    kept = [scaled(own.factor**0.5, own.left) for own, square in zip(products, plain, strict=True) if square]
    rest = [own for own, square in zip(products, plain, strict=True) if not square]
    linear = [Product(1.0, affine, {ONE: 1.0})] if affine else []
    found = diagonalized(rest + linear)
    yield Squares(kept + found.added, found.pairs)
    if kept and (rest or linear):
        yield diagonalized(products + linear)


def without_constants(products: list[Product]) -> tuple[list[Product], Affine]:
    """The products with their linear parts taken out, and the sum of those."""
    bare, linear = [], []
    for own in products:
        left, right = ({j: a for j, a in form.items() if j != ONE} for form in (own.left, own.right))
        bare.append(Product(own.factor, left, left if own.left is own.right else right))
        linear += [(own.factor * own.left.get(ONE, 0.0), own.right), (own.factor * own.right.get(ONE, 0.0), left)]
    return bare, combined(linear)


def diagonalized(products: list[Product], shared: Array | None = None) -> Squares:
    """`shared` marks the master's columns, through which no square is to tie two subproblems."""
    squares = Squares()
    if not products:
        return squares
    if len(products) == 1 and products[0].factor < 0:
        return Squares([], [(scaled(-products[0].factor, products[0].left), products[0].right)])
    columns = sorted({j for own in products for form in (own.left, own.right) for j in form})
    place = {j: k for k, j in enumerate(columns)}
    left = stacked([scaled(own.factor / 2, own.left) for own in products], place, len(columns))
    right = stacked([own.right for own in products], place, len(columns))
    half, size = sparse.csr_array(left.T @ right), sparse.csr_array(abs(left).T @ abs(right))
    matrix = half + half.T
    matrix = sparse.csr_array(matrix.multiply(abs(matrix) > 1e-3 * _ROUNDING * (size + size.T)))
    diagonal, names = matrix.diagonal(), np.array(columns)
    for own in _components(matrix):
        if len(own) == 1:
            _add_block(diagonal[own][None], names[own], squares)
            continue
        block, hub = matrix[own][:, own], np.zeros(1, bool) if shared is None else shared[names[own]]
        if hub.any() and not hub.all() and (forms := _apart(block, names[own], hub)) is not None:
            squares.added += forms
        else:
            _add_block(block.toarray(), names[own], squares)
    return squares


def stacked(forms: list[Affine], place: dict[int, int] | None, width: int) -> sparse.csr_array:
    """The forms as rows. Without `place`, the columns are their own and the constant is the last."""
    indices = [j % width if place is None else place[j] for form in forms for j in form]
    entries = [a for form in forms for a in form.values()]
    ends = np.cumsum([0, *map(len, forms)])
    return sparse.csr_array((np.array(entries, float), np.array(indices, int), ends), shape=(len(forms), width))


def _forms(vectors: Array, columns: Array, scale: Array) -> list[Affine]:
    kept = np.abs(vectors) > _ROUNDING * np.abs(vectors).max(axis=1, initial=0.0)[:, None]
    return [
        dict(zip(columns[own].tolist(), (vector * scale)[own].tolist(), strict=True))
        for vector, own in zip(vectors, kept, strict=True)
    ]


def _factors(block: Array, noise: float = _ROUNDING) -> tuple[Array, Array]:
    """Rows P and N with block = PᵀP − NᵀN."""
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(block)
        if np.diag(factor).min() >= _LEAST_PIVOT:
            return factor.T, factor[:0]
    eigenvalues, vectors = np.linalg.eigh(block)
    noise, vectors = noise * max(1.0, np.abs(eigenvalues).max()), (vectors * np.sqrt(np.abs(eigenvalues))).T
    return vectors[eigenvalues > noise], vectors[eigenvalues < -noise]


def _add_block(block: Array, columns: Array, squares: Squares) -> None:
    if not block.any():
        return
    scale = np.sqrt(np.abs(np.diag(block)))
    if not scale.all():
        scale = np.sqrt(np.abs(block).max(axis=1))
    added, taken = _factors(block / scale / scale[:, None])
    if len(added) == len(taken) == 1:  # a product of two forms, such as z·y
        p, q = _forms(np.vstack([taken + added, taken - added]), columns, scale)
        squares.pairs.append((p, q))
    else:
        squares.added += _forms(added, columns, scale)
        squares.pairs += [(form, form) for form in _forms(taken, columns, scale)]


def _apart(matrix: sparse.csr_array, columns: Array, shared: Array) -> list[Affine] | None:
    """Squares of which none has columns that meet only through `shared` ones; None unless it is semidefinite."""
    if not (matrix.diagonal() > 0).all():
        return None
    scale, hub, rest = np.sqrt(matrix.diagonal()), np.flatnonzero(shared), np.flatnonzero(~shared)
    matrix = sparse.csr_array(sparse.diags_array(1 / scale) @ matrix @ sparse.diags_array(1 / scale))
    forms, left = [], matrix[hub][:, hub].toarray()
    for group in _components(matrix[rest][:, rest]):
        own, rows = np.append(rest[group], hub), matrix[rest[group]]
        (added, taken), across = _factors(rows[:, rest[group]].toarray()), rows[:, hub].toarray()
        through = np.linalg.lstsq(added.T, across)[0]
        if len(taken) or np.abs(added.T @ through - across).max() > 1e3 * _ROUNDING:
            return None
        left -= through.T @ through
        forms += _forms(np.hstack([added, through]), columns[own], scale[own])
    added, taken = _factors(left, 1e3 * _ROUNDING)
    return None if len(taken) else forms + _forms(added, columns[hub], scale[hub])


def _components(matrix: sparse.csr_array) -> list[Array]:
    count, component = connected_components(matrix, directed=False)
    return np.split(np.argsort(component, kind="stable"), np.cumsum(np.bincount(component, minlength=count))[:-1])
