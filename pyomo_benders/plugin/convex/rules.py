"""Verify convexity by the rules of composition, and write each atom as cones on the way.

The rules are those of Grant, Boyd and Ye, "Disciplined convex programming".
"""

from __future__ import annotations

import math

from pyomo_benders.plugin.convex.additions import Additions, Term
from pyomo_benders.plugin.convex.quadratic import as_squares, diagonalized, without_constants
from pyomo_benders.plugin.convex.sums import ONE, Affine, Atom, Product, Sum, combined, largest, scaled
from pyomo_benders.problem.terms import EXPONENTIAL

_UNIT: Affine = {ONE: 1.0}


class Unverified(Exception):
    """No rule applies."""


class Unsigned(Unverified):
    """It would be a cone if its larger side were known not to be negative."""


class Rules:
    """Each method returns an affine form over new columns, which can equal its subject and cannot be below it.

    A new column counts in multiples of `unit`, so that it is on the scale of the row that it enters.
    """

    def __init__(self, additions: Additions, unit: float = 1.0) -> None:
        self._new, self._unit = additions, unit

    def above(self, total: Sum) -> Affine:
        parts = [total.affine, self._quadratic(total.products), *map(self._atom, total.atoms)]
        return combined((1.0, part) for part in parts)

    def cone_row(self, total: Sum) -> Affine:
        """A form that can be at most 0 just where a quadratic is, if that is a second-order cone."""
        failure = Unverified
        for squares in as_squares(total.products, total.affine) if not total.atoms else ():
            if len(squares.pairs) != 1:
                continue
            failure = Unsigned
            for sign in (1.0, -1.0):
                p, q = (scaled(sign, form) for form in squares.pairs[0])
                if self._in_one_half(p, q, any(form.keys() == {ONE} for form in squares.added)):
                    p, q = self._ordered(p, q)
                    if not squares.added:
                        self._new.rows.append(scaled(-1.0, q))
                    return combined([(1.0, self._squares_over(squares.added, q)), (-1.0, p)])
        raise failure

    def _in_one_half(self, p: Affine, q: Affine, strict: bool) -> bool:
        """Whether p·q ≥ 0, or if `strict` p·q > 0, means that neither is negative."""
        new = self._new
        if new.least(p) > 0 or new.least(q) > 0:
            return True
        signs = new.nonnegative(p), new.nonnegative(q)
        return (any(signs) if strict else all(signs)) or new.nonnegative(combined([(1.0, p), (1.0, q)]))

    def _ordered(self, p: Affine, q: Affine) -> tuple[Affine, Affine]:
        """The same product, with the side that has integer variables second, and its largest coefficient 1.

        An error in the first side is multiplied by the second. So one that can be large shares a small factor.
        """
        integer = self._new.linear.integer
        if all(j == ONE or (j < len(integer) and integer[j]) for j in p):
            p, q = q, p
        size = largest(q) or 1.0
        if -self._new.least(scaled(-1 / size, q)) > 1:
            size /= min(1.0, math.sqrt(largest(p) * size)) or 1.0
        return scaled(size, p), scaled(1 / size, q)

    def _inner(self, total: Sum, sign: float = 1.0) -> Affine:
        """A form that is at least an argument, or with sign −1 at most."""
        return scaled(sign, Rules(self._new).above(Sum.of([(sign, total)])))

    def _convex(self, factor: float, power: float, b: Affine, c: Affine) -> Affine:
        """factor·b·f(c / b)."""
        if factor < 0:
            raise Unverified
        column = self._new.column(0.0)
        self._new.terms.append(Term(({column: self._unit / factor}, b, c), column, power))
        return {column: self._unit}

    def _concave(self, factor: float, power: float, a: Affine, b: Affine) -> Affine:
        """factor times the largest c that a and b allow."""
        if factor > 0:
            raise Unverified
        column = self._new.column(-math.inf if power == EXPONENTIAL else 0.0)
        self._new.terms.append(Term((a, b, {column: self._unit / -factor}), column, power, concave=True))
        return {column: -self._unit}

    def _squares_over(self, forms: list[Affine], below: Affine, factor: float = 1.0) -> Affine:
        parts = []
        for form in forms:
            if size := largest(form):
                parts.append(self._convex(factor * size**2, 2.0, below, scaled(1 / size, form)))
        return combined((1.0, part) for part in parts)

    def _quadratic(self, products: list[Product]) -> Affine:
        plain = [own for own in products if own.left is own.right and own.factor > 0]
        rest = [own for own in products if own.left is not own.right or own.factor <= 0]
        for kept, expanded in ((plain, rest), ([], products)):
            bare, linear = without_constants(expanded)
            squares = diagonalized(bare, self._new.master)
            if not squares.pairs:
                forms = next(as_squares(kept)).added + squares.added
                return combined([(1.0, linear), (1.0, self._squares_over(forms, _UNIT))])
        raise Unverified

    def _atom(self, atom: Atom) -> Affine:
        if atom.kind == "unknown":
            raise Unverified
        factor, inner = atom.factor, atom.arguments[0]
        if atom.kind == "power":
            return self._root(factor, atom.exponent, inner) if 0 < atom.exponent < 1 else self._power(atom)
        if atom.kind == "exp":
            return self._convex(factor, EXPONENTIAL, _UNIT, self._inner(inner))
        if atom.kind == "log" and factor > 0:
            return scaled(factor, self._log_sum_exp(inner))
        if atom.kind == "log":
            return self._concave(factor, EXPONENTIAL, self._inner(inner, -1.0), _UNIT)
        if atom.kind == "entropy":  # −u·log u is u·log(1 / u)
            return self._concave(-factor, EXPONENTIAL, _UNIT, inner.affine)
        if atom.kind == "ratio":
            below = self._inner(atom.arguments[1], -1.0)
            if not self._new.nonnegative(below):
                raise Unverified
            return self._squares_over(_sum_of_squares(Sum.of([(factor, inner)])), below)
        if factor < 0 or not inner.linear:
            raise Unverified
        size = {self._new.column(0.0): self._unit}
        self._new.rows += [combined([(sign * factor, inner.affine), (-1.0, size)]) for sign in (1.0, -1.0)]
        return size

    def _power(self, atom: Atom) -> Affine:
        """For an exponent below 0 or above 1."""
        power, inner = atom.exponent, atom.arguments[0]
        if power > 1 and inner.linear and power % 2 == 0:
            return self._convex(atom.factor, power, _UNIT, inner.affine)
        base, factor = self._inner(inner, math.copysign(1.0, power)), atom.factor
        # A fractional power has no value where its base is negative.
        if not self._new.nonnegative(base) and (power % 1 == 0 or (power > 1 and not inner.linear)):
            base, factor = scaled(-1.0, base), factor * (-1 if power % 2 else 1)
            if not inner.linear or not self._new.nonnegative(base):
                raise Unverified
        if power < 0:
            return self._convex(factor, 1 - power, base, _UNIT)
        if self._new.least(base) < 0:
            self._new.rows.append(scaled(-1.0, base))
        return self._convex(factor, power, _UNIT, base)

    def _root(self, factor: float, power: float, inner: Sum) -> Affine:
        if factor > 0:
            if power < 0.5:
                raise Unverified
            if power > 0.5:
                return self._convex(factor, 2 * power, _UNIT, Rules(self._new)._root(1.0, 0.5, inner))
            norm = {self._new.column(0.0): 1.0}
            squares = Rules(self._new)._squares_over(_sum_of_squares(inner), norm)
            self._new.rows.append(combined([(1.0, squares), (-1.0, norm)]))
            return scaled(factor, norm)
        if power == 0.5 and not inner.atoms and inner.products:  # a geometric mean, perhaps
            squares_of = next(as_squares(Sum.of([(-1.0, inner)]).products, scaled(-1.0, inner.affine)))
            for p, q in squares_of.pairs if len(squares_of.pairs) == 1 and not squares_of.added else ():
                for sign in (1.0, -1.0):
                    if self._in_one_half(scaled(sign, p), scaled(sign, q), strict=False):
                        return self._concave(factor, 2.0, *self._ordered(scaled(sign, p), scaled(sign, q)))
        return self._concave(factor, 1 / power, self._inner(inner, -1.0), _UNIT)

    def _log_sum_exp(self, inner: Sum) -> Affine:
        """t ≥ log Σ exp(u)  is  Σ exp(u − t) ≤ 1."""
        if inner.products or inner.affine.keys() - {ONE} or any(atom.kind != "exp" for atom in inner.atoms):
            raise Unverified
        powers = [(atom.factor, self._inner(atom.arguments[0])) for atom in inner.atoms]
        powers += [(inner.affine[ONE], {})] if inner.affine else []
        level, rules = {self._new.column(): 1.0}, Rules(self._new)
        shares = [rules._convex(k, EXPONENTIAL, _UNIT, combined([(1.0, u), (-1.0, level)])) for k, u in powers]
        self._new.rows.append(combined([(-1.0, _UNIT), *((1.0, share) for share in shares)]))
        return level


def _sum_of_squares(total: Sum) -> list[Affine]:
    for squares in as_squares(total.products, total.affine) if not total.atoms else ():
        if not squares.pairs:
            return squares.added
    raise Unverified
