"""Call the function of an external subproblem, check its reply, and turn that into cuts on the master's columns.

With binary variables, let Δ(x) be how many of them differ from the point x̂. An infeasible point gets the no-good cut
Δ(x) ≥ 1. A cost Q, for a cost variable θ with the lower bound L, gets the integer L-shaped cut

    θ ≥ L + (Q − L)·(1 − Δ(x)).

If the subproblem is declared monotone, Δ counts only a minimal set of the point's ones that gives the same reply.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.errors import DecompositionError, ModelError
from pyomo_benders.modeling.external import External, Reply
from pyomo_benders.oracles.external import Objection
from pyomo_benders.oracles.integer.conflicts import minimal
from pyomo_benders.plugin.linear_terms import LinearTerms, Nonlinear
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.program import Array, Program, row_maxima

_RELATIONS = (InequalityExpression, RangedExpression, EqualityExpression)


class Caller:
    """The `Judge` of one external subproblem. It calls the function once for each tuple of values."""

    def __init__(self, external: External, master: Program, variables: list[Any]) -> None:
        """`variables` are those of the master's columns."""
        self._external, self._master, self._name = external, master, external.name
        self._place = {id(variable): j for j, variable in enumerate(variables)}
        self._columns = np.array([self._column(v) for v in external.variables if not v.fixed], int)
        ranges = (master.upper - master.lower)[self._columns]
        self._binary = bool((master.integer[self._columns] & (ranges <= 1)).all())
        self._cost = None if external.cost is None else self._column(external.cost)
        if self._cost is not None and master.lower[self._cost] == -math.inf:
            raise ModelError(f"The cost of {self._name} has no lower bound. Give {external.cost.name} one, such as 0.")
        if external.monotone and not self._binary:
            raise ModelError(f"monotone=True needs binary variables, and {self._name} has others. Leave it out.")
        self._replies: dict[tuple[Any, ...], Reply] = {}
        self._cuts: dict[tuple[Any, ...], Cuts] = {}

    def _column(self, variable: Any) -> int:
        if id(variable) not in self._place:
            why = "is fixed" if variable.fixed else "is not a variable of the master"
            raise DecompositionError(
                f"{variable.name}, which {self._name} uses, {why}. Use free variables that are outside the "
                "subproblems, and in a constraint, the objective or the list of an external subproblem."
            )
        return self._place[id(variable)]

    def __call__(self, point: Array) -> Objection | None:
        reply = self._reply(point)
        cuts = self._own_cuts(point, reply)
        raised = None
        if reply.feasible:
            if self._cost is None or point[self._cost] >= reply.cost - tolerances.VIOLATION * abs(reply.cost):
                return None
            raised = point.copy()
            raised[self._cost] = (
                math.ceil(reply.cost - tolerances.TIGHTEST) if self._master.integer[self._cost] else reply.cost
            )
            if self._master.integer[self._cost] and raised[self._cost] == point[self._cost]:
                return None
        if self._binary:
            cuts = Cuts.join([cuts, self._logic_cut(point, reply, self._to_blame(point, reply, cuts))])
        elif not (cuts.at(point) > 0).any() and (raised is None or _far(raised, point)):
            raise self._fault(point, _NO_CUT if not len(cuts) else _TOO_WEAK)
        return Objection(cuts, raised)

    def _values(self, point: Array) -> tuple[Any, ...]:
        values = (v.value if v.fixed else float(point[self._place[id(v)]]) for v in self._external.variables)
        return tuple(round(x) if v.is_integer() else x for v, x in zip(self._external.variables, values, strict=True))

    def _fault(self, point: Array, what: str) -> ModelError:
        return ModelError(f"At the values {str(list(self._values(point))):.200}, {self._name} {what}")

    def _reply(self, point: Array) -> Reply:
        if (values := self._values(point)) not in self._replies:
            reply = self._external.function(list(values))
            self._check_cost(point, reply)
            self._replies[values] = reply
        return self._replies[values]

    def _own_cuts(self, point: Array, reply: Reply) -> Cuts:
        if (values := self._values(point)) not in self._cuts:
            given = reply.cuts if isinstance(reply.cuts, Iterable) else [reply.cuts]
            cuts = Cuts.join([Cuts.none(len(point)), *(self._read(point, cut) for cut in given)])
            self._check_cuts(point, reply, cuts)
            self._cuts[values] = cuts
        return self._cuts[values]

    def _to_blame(self, point: Array, reply: Reply, cuts: Cuts) -> Array:
        """The columns whose values alone force the reply. One that brings its own cuts costs no further calls."""
        if not self._external.monotone:
            return self._columns
        ones = np.unique(self._columns[(point > self._master.lower)[self._columns]])

        def suffices(kept: Array) -> bool:
            fewer = point.copy()
            fewer[ones], fewer[kept] = self._master.lower[ones], point[kept]
            other = self._reply(fewer)
            if not reply.feasible:
                return not other.feasible
            if not other.feasible or other.cost > reply.cost + tolerances.DUALITY_GAP * max(1.0, abs(reply.cost)):
                more = str(list(self._values(point)))
                raise self._fault(fewer, f"gave a worse reply than at {more:.200}. Leave out monotone=True.")
            return other.cost >= reply.cost

        return ones if len(cuts) else minimal(ones, suffices)

    def _check_cost(self, point: Array, reply: Any) -> None:
        if not isinstance(reply, Reply):
            raise self._fault(point, f"returned {reply!r:.80}. It must return a benders.Reply.")
        if not reply.feasible:
            return
        if not isinstance(reply.cost, numbers.Real) or not math.isfinite(reply.cost):
            raise self._fault(point, f"gave the cost {reply.cost!r:.80}. Give a finite number, or feasible=False.")
        if self._cost is None:
            if reply.cost:
                raise self._fault(point, f"gave the cost {reply.cost}, but has no cost variable. Pass one as cost=.")
        elif reply.cost < (least := self._master.lower[self._cost]) - tolerances.VIOLATION * max(1.0, abs(least)):
            raise self._fault(
                point, f"gave the cost {reply.cost}, below its variable's bound of {least:g}. Lower that."
            )

    def _check_cuts(self, point: Array, reply: Reply, cuts: Cuts) -> None:
        if not len(cuts) or (reply.feasible and self._cost is None):
            return
        if reply.feasible and self._cost is not None:
            true = point.copy()
            true[self._cost] = reply.cost
            others = ~np.isin(cuts.slope.indices, [*self._columns, self._cost])
            if (_violated(cuts, true) & (row_maxima(cuts.slope, 1.0 * others) == 0)).any():
                raise self._fault(
                    point, f"gave a cut that asks for more than its own cost of {reply.cost}. Correct it."
                )
            if point[self._cost] >= reply.cost or not _far(true, point):
                return
        if not (cuts.at(point) > 0).any():
            raise self._fault(point, _TOO_WEAK)

    def _read(self, point: Array, cut: Any) -> Cuts:
        """Each of its inequalities as  0 ≥ left − right."""
        if cut is True:  # as Python makes of an inequality without variables
            return Cuts.none(len(point))
        if cut is False:
            return _cut(1.0, np.zeros(len(point)))
        if not isinstance(cut, _RELATIONS):
            raise self._fault(point, f"gave the cut {str(cut):.80}, which is no inequality. Write it with <= or >=.")
        pairs = list(zip(cut.args, cut.args[1:], strict=False))
        found = []
        for left, right in pairs + [pairs[0][::-1]] * isinstance(cut, EqualityExpression):
            terms, slope = LinearTerms(), np.zeros(len(point))
            try:
                constant = terms.add(left, 1.0) + terms.add(right, -1.0)
            except Nonlinear as term:
                raise self._fault(
                    point, f"gave a cut that is nonlinear in {str(term.args[0]):.80}. Linearize it."
                ) from None
            for variable, coefficient in zip(terms.variables, terms.coefficients, strict=True):
                if variable.fixed:
                    constant += coefficient * variable.value
                else:
                    slope[self._column(variable)] += coefficient
            if not (np.isfinite(slope).all() and constant < math.inf):
                raise self._fault(point, f"gave the cut {str(cut):.80}, which has NaN or infinity. Check its data.")
            if constant > -math.inf:
                found.append(_cut(constant, slope))
        return Cuts.join([Cuts.none(len(point)), *found])

    def _logic_cut(self, point: Array, reply: Reply, columns: Array) -> Cuts:
        slope = np.zeros(len(point))
        slope[columns] = np.where(point > self._master.lower, 1.0, -1.0)[columns]
        constant = 1 - float(slope @ point)
        if not reply.feasible or self._cost is None:
            return _cut(constant, slope)
        least = self._master.lower[self._cost]
        slope *= reply.cost - least
        slope[self._cost] = -1.0
        return _cut(least + (reply.cost - least) * constant, slope)


_NO_CUT = "gave no cut. Its variables are not all binary, so it must give one that the point violates."
_TOO_WEAK = (
    "gave no cut that cuts the point off. One must be violated there, while the cost variable is below the cost."
)


def _cut(constant: float, slope: Array) -> Cuts:
    return Cuts(np.array([FEASIBILITY_CUT]), np.array([float(constant)]), sparse.csr_array(slope[None, :]))


def _violated(cuts: Cuts, point: Array) -> Array:
    return cuts.at(point) > tolerances.DUALITY_GAP * (np.abs(cuts.constant) + abs(cuts.slope) @ np.abs(point))


def _far(raised: Array, point: Array) -> bool:
    """Whether the cost variable is short by more than a solver's tolerance explains."""
    return bool((raised - point > 10 * tolerances.FEASIBILITY * np.maximum(1.0, np.abs(raised))).any())
