"""Turn the nonlinear parts of a model's rows into convex terms. What is not convex is refused by name."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.expr import NegationExpression, ProductExpression, SumExpression, value
from pyomo.core.expr.numvalue import is_fixed
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_benders import tolerances
from pyomo_benders.errors import ModelError
from pyomo_benders.modeling.blocks import title_of
from pyomo_benders.modeling.expressions import variables_in
from pyomo_benders.plugin.convex.additions import Additions, Term
from pyomo_benders.plugin.convex.functions import NotSmooth, Smooth
from pyomo_benders.plugin.convex.quadratic import stacked
from pyomo_benders.plugin.convex.rules import Rules, Unsigned, Unverified
from pyomo_benders.plugin.convex.sums import ONE, Affine, Sum, as_sum, combined, scaled
from pyomo_benders.problem.perspective import strengthen
from pyomo_benders.problem.program import Array, Program, cost_unit
from pyomo_benders.problem.terms import Terms

OBJECTIVE = -1
# Expressions, each with its factor.
Parts = list[tuple[float, Any]]


class _Nonconvex(ModelError):
    """A term was shown not to be convex."""


@dataclass(frozen=True)
class Curved:
    """The nonlinear parts of a constraint, or in row −1 of the objective, each with its factor."""

    component: Any
    row: int
    parts: Parts

    @property
    def title(self) -> str:
        return title_of(self.component)


@dataclass(frozen=True)
class Convex:
    """The model as linear rows and terms. Its own rows and columns come first, in their order.

    `owners` has the component behind each further row, and then behind each term; `column_owners` has that
    behind each further column.
    """

    program: Program
    terms: Terms
    owners: list[Any]
    curved: list[Curved]
    # How many cones were put in perspective.
    perspectives: int
    column_owners: list[Any]


def read_convex(
    program: Program, variables: list[Any], master: Array, curved: list[Curved], maximize: bool, assume_convex: bool
) -> Convex:
    """`program` has the linear part of each row, and `master` marks the master's columns."""
    reader = _Reader(program, variables, master, curved, assume_convex)
    new, bodies, objective = reader.new, [], Affine()
    row_owners: list[Any] = []
    term_owners: list[Any] = []
    column_owners: list[Any] = []
    for own in curved:
        try:
            if own.row == OBJECTIVE:
                objective = reader.objective(own, -1.0 if maximize else 1.0)
            else:
                bodies.append(reader.constraint(own))
        except ModelError:
            raise
        except (ValueError, TypeError, ArithmeticError, RecursionError) as error:
            raise ModelError(f"{own.title} cannot be evaluated: {error}. Check its data.") from error
        row_owners += [own.component] * (len(new.rows) - len(row_owners))
        term_owners += [own.component] * (len(new.terms) - len(term_owners))
        column_owners += [own.component] * (len(new.floors) - len(column_owners))

    floors, width = np.array(new.floors), program.columns + len(new.floors) + 1
    whole = new.within_domains(program).with_columns(np.zeros(len(floors)), None, floors, np.full(len(floors), np.inf))
    rows = stacked(bodies + new.rows, None, width)
    whole = whole.with_rows(rows[:, :-1], np.full(rows.shape[0], -np.inf), -rows[:, [-1]].toarray()[:, 0])
    # Each new body takes the place of its row.
    place = np.append(np.arange(program.rows), np.arange(program.rows + len(bodies), whole.rows))
    place[[own.row for own in curved if own.row != OBJECTIVE]] = program.rows + np.arange(len(bodies))
    cost = stacked([objective], None, width).toarray()[0]
    whole = replace(whole.select(place, slice(None)), cost=whole.cost + cost[:-1], offset=program.offset + cost[-1])

    order = sorted(range(len(new.terms)), key=lambda k: new.terms[k].function is not None)
    term_owners = [term_owners[k] for k in order]
    stronger = strengthen(whole, _terms([new.terms[k] for k in order], width))
    owners = row_owners + [term_owners[k] for k in stronger.cones] + term_owners
    return Convex(stronger.program, stronger.terms, owners, curved, stronger.perspectives, column_owners)


def _terms(terms: list[Term], width: int) -> Terms:
    arguments = stacked([form for term in terms for form in term.arguments], None, width)
    cones = [term for term in terms if term.function is None]
    return Terms(
        arguments[:, :-1],
        arguments[:, [-1]].toarray()[:, 0],
        np.array([cone.power for cone in cones], float),
        np.array([cone.concave for cone in cones], bool),
        np.array([term.output for term in terms], int),
        tuple(term.function for term in terms if term.function is not None),
    )


class _Reader:
    def __init__(
        self, program: Program, variables: list[Any], master: Array, curved: list[Curved], assume_convex: bool
    ) -> None:
        self._program, self._variables, self._assume = program, variables, assume_convex
        self._columns = {id(variable): j for j, variable in enumerate(variables)}
        linear = np.setdiff1d(np.arange(program.rows), [own.row for own in curved])
        self.new = Additions(program.select(linear, slice(None)), master)

    def objective(self, own: Curved, sign: float) -> Affine:
        parts = [(sign * factor, node) for factor, node in own.parts]
        total, cost = self._sum(parts), self._program.cost
        if not cost.any() and not total.linear:  # a term's column had better be large than below the tolerances
            factors = [part.factor * _size(part.left) * _size(part.right) for part in total.products]
            cost = np.minimum([np.median(np.abs([*factors, *(atom.factor for atom in total.atoms)])) / 100], 1.0)
        rules, sizes = Rules(self.new, cost_unit(cost)), self.new.sizes()
        try:
            return rules.above(total)
        except Unverified:
            self.new.take_back(sizes)
        return self._in_groups(own, parts, rules, sign)

    def constraint(self, own: Curved) -> Affine:
        """A form that is to be at most 0."""
        lower, upper = float(self._program.row_lower[own.row]), float(self._program.row_upper[own.row])
        if math.isinf(lower) or math.isinf(upper):
            if lower == math.inf or upper == -math.inf:
                return {ONE: 1.0}
            return (
                {} if lower == -upper else self._one_side(own, *((1.0, upper) if upper < math.inf else (-1.0, lower)))
            )
        for sign, side in ((1.0, upper), (-1.0, lower)) if lower != upper else ():
            sizes, total = self.new.sizes(), self._body(own, sign, side)
            try:
                form = Rules(self.new).above(total)
                if self.new.least(form) >= lower - upper:  # the other side holds by itself
                    return form
            except Unverified:
                pass
            self.new.take_back(sizes)
        raise ModelError(
            f"{own.title} has a nonlinear term and {'is an equation' if lower == upper else 'two sides'}, which is "
            f"nonconvex: {_text(own.parts)}. Keep only the side that binds, as in cost >= x**2."
        )

    def _sum(self, parts: Parts) -> Sum:
        if not all(math.isfinite(factor) for factor, _ in parts):
            raise ValueError("a coefficient is NaN or infinite")
        return Sum.of((factor, as_sum(node, self._columns)) for factor, node in parts)

    def _linear(self, own: Curved, sign: float, side: float) -> Affine:
        matrix = self._program.matrix
        span = slice(*matrix.indptr[own.row : own.row + 2])
        return scaled(
            sign, {ONE: -side, **dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))}
        )

    def _body(self, own: Curved, sign: float, side: float) -> Sum:
        return Sum.of([(1.0, Sum(self._linear(own, sign, side))), (sign, self._sum(own.parts))])

    def _one_side(self, own: Curved, sign: float, side: float) -> Affine:
        rules, sizes, total = Rules(self.new), self.new.sizes(), self._body(own, sign, side)
        # Beside a limit of 1e-5 on a variance, the usual tolerance would be a real amount.
        size = min(max(_size(total.affine), tolerances.FEASIBILITY), 1.0)
        for read, factor in ((rules.above, 1 / size), (rules.cone_row, 1.0)):
            try:
                return read(Sum.of([(factor, total)]))
            except Unsigned:
                raise ModelError(
                    f"{own.title} has a nonlinear term that is nonconvex as it stands: {_text(own.parts)}. A cone "
                    "such as v**2 <= z*y or v**2 <= t**2 is convex only if z, y and t cannot be negative. Give them "
                    "lower bounds of 0."
                ) from None
            except Unverified:
                self.new.take_back(sizes)
        curved = self._in_groups(own, [(sign * factor, node) for factor, node in own.parts], rules, sign)
        return combined([(1.0, self._linear(own, sign, side)), (1.0, curved)])

    def _in_groups(self, own: Curved, parts: Parts, rules: Rules, sign: float) -> Affine:
        """Parts that share no variable are convex each by itself, or their sum is not."""
        parts = [piece for part in parts for piece in _summands(*part)]
        sums = [self._sum([part]) for part in parts]
        forms = [total.affine for total in sums if total.linear]
        parts = [part for part, total in zip(parts, sums, strict=True) if not total.linear]
        for together in self._groups(parts, np.ones(self._program.columns, bool)):
            forms.append(self._by_subproblem(own, together, rules, sign))
        return combined((1.0, form) for form in forms)

    def _used(self, parts: Parts) -> list[int]:
        return sorted({self._columns[id(v)] for _, node in parts for v in variables_in(node, False)})

    def _groups(self, parts: Parts, joining: Array) -> list[Parts]:
        """The parts that are connected through the columns in a mask. Those that have none are one group."""
        uses = [{j: 1.0 for j in self._used([part]) if joining[j]} or {ONE: 1.0} for part in parts]
        pattern = stacked(uses, None, self._program.columns + 1)
        group = connected_components(sparse.block_array([[None, pattern], [pattern.T, None]]), directed=False)[1]
        groups: dict[int, Parts] = {}
        for k, part in enumerate(parts):
            groups.setdefault(group[k], []).append(part)
        return list(groups.values())

    def _by_subproblem(self, own: Curved, parts: Parts, rules: Rules, sign: float) -> Affine:
        """Parts that meet only in the master stay apart if each can be convex, or they would tie their subproblems."""
        recourse, sizes = ~self.new.master, self.new.sizes()
        shares = self._groups(parts, recourse) if len(parts) > 1 else []
        if sum(recourse[self._used(share)].any() for share in shares) > 1:
            try:
                return combined([(1.0, self._as_one(own, share, rules, sign)) for share in shares])
            except _Nonconvex:
                self.new.take_back(sizes)
        return self._as_one(own, parts, rules, sign)

    def _as_one(self, own: Curved, parts: Parts, rules: Rules, sign: float) -> Affine:
        total, sizes = self._sum(parts), self.new.sizes()
        try:
            return rules.above(total)
        except Unverified:
            self.new.take_back(sizes)
        if not total.atoms:
            raise _nonconvex(own, parts, sign, "")
        return self._assumed(own, parts, self._used(parts), sign)

    def _assumed(self, own: Curved, parts: Parts, columns: list[int], sign: float) -> Affine:
        variables, size = [self._variables[j] for j in columns], min(abs(factor) for factor, _ in parts)
        expression = sum(factor / size * node for factor, node in parts)
        function = Smooth(expression, variables, self.new.lower[columns], self.new.upper[columns])
        try:
            witnesses = function.examine()
        except NotSmooth:
            raise ModelError(
                f"{own.title} has a nonlinear term with no derivative or no value within its variables' bounds: "
                f"{_text(parts, sign)}. Check the bounds, or write the term with further variables and constraints."
            ) from None
        if witnesses is not None:
            one, other = (
                ", ".join(f"{v.name}={x:.4g}" for v, x in zip(variables[:5], point, strict=False))
                for point in witnesses
            )
            raise _nonconvex(own, parts, sign, f" It bends the wrong way between ({one}) and ({other}).")
        if not self._assume:
            raise ModelError(
                f"{own.title} has a nonlinear term whose convexity cannot be verified: {_text(parts, sign)}. If it is "
                "convex within its variables' bounds (concave, if it is maximized or on the larger side), pass "
                "assume_convex=True. If it is not, the answer may be wrong."
            )
        weight = size if own.row == OBJECTIVE else 1.0
        column = self.new.column()
        self.new.terms.append(Term(({column: weight / size}, *({j: 1.0} for j in columns)), column, function=function))
        return {column: weight}


def _size(form: Affine) -> float:
    return max(map(abs, form.values()), default=1.0)


def _summands(factor: float, node: Any) -> Iterator[tuple[float, Any]]:
    if not factor or is_fixed(node) or node.is_variable_type():
        yield from [(factor, node)] if factor else []
    elif node.is_named_expression_type():
        yield from _summands(factor, node.expr)
    elif isinstance(node, SumExpression | NegationExpression):
        for argument in node.args:
            yield from _summands(-factor if isinstance(node, NegationExpression) else factor, argument)
    elif isinstance(node, ProductExpression) and any(fixed := [is_fixed(argument) for argument in node.args]):
        weight, rest = node.args if fixed[0] else node.args[::-1]
        yield from _summands(factor * value(weight), rest)
    else:
        yield factor, node


def _text(parts: Parts, sign: float = 1.0) -> str:
    text = str(sum(sign * factor * node if abs(factor) != 1 or len(parts) > 1 else node for factor, node in parts[:8]))
    return text if len(text) <= 120 and len(parts) <= 8 else f"{text[:120]} ..."


def _nonconvex(own: Curved, parts: Parts, sign: float, evidence: str) -> ModelError:
    return _Nonconvex(
        f"{own.title} has a nonlinear term that is nonconvex: {_text(parts, sign)}.{evidence} A term must be convex "
        "where it is minimized or on the smaller side, and concave otherwise. Linearize it, narrow its variables' "
        "bounds, or fix some of them."
    )
