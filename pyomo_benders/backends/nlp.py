"""Any nonlinear solver that Pyomo's SolverFactory knows. Only its solution is used, so it need not give duals."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import metadata
from itertools import pairwise
from typing import Any

import pyomo.environ as pyo

from pyomo_benders.backends.base import Request
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.foreign import Foreign, known_names, pyomo_model
from pyomo_benders.errors import SolverError, did_you_mean
from pyomo_benders.muting import muted
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.terms import EXPONENTIAL, Terms

# A logarithm's or a root's argument starts this far inside its domain.
_START = 1.0


class Nlp(Foreign):
    """A nonlinear solver of Pyomo's factory. It only proposes points, and no bound rests on it."""

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        super().__init__(name, "nlp_solver", options)
        if name == "benders":
            raise ValueError("nlp_solver='benders' would call itself. Name a nonlinear solver, such as 'ipopt'.")
        for plugin in metadata.entry_points(group="pyomo.solvers", name=name):
            plugin.load()
        if self.available():
            return
        if name not in known_names():
            hint = did_you_mean(name, known_names()) or " Name an installed solver, or leave it out."
            raise ValueError(f"nlp_solver={name!r} is not a solver that Pyomo knows.{hint}")
        raise SolverError(f"nlp_solver={name!r} is not available on this machine. Install it, or leave it out.")

    def propose(self, program: Program, terms: Terms, clock: Clock) -> Array | None:
        """The point at which the solver ends, whatever it says of it."""
        clock.check()
        model = pyomo_model(program)
        _add_terms(model, terms)
        try:
            results = self._run(model, False, Request(clock))
        except Exception as error:
            clock.check()
            raise SolverError(
                f"nlp_solver={self.name!r} failed on a subproblem: {str(error).strip()} Check that it solves "
                "nonlinear models and accepts nlp_solver_options, or leave it out."
            ) from error
        with muted("pyomo"):
            return self._load(model, results, program)


def _add_terms(model: Any, terms: Terms) -> None:
    """Each argument is a variable with bounds, which interior-point methods keep to while they search."""
    matrix, x = terms.matrix, list(model.x.values())
    model.u, model.terms = pyo.VarList(), pyo.ConstraintList()

    def argument(k: int, lower: float | None = None, upper: float | None = None, start: float = _START) -> Any:
        span = slice(*matrix.indptr[k : k + 2])
        form = float(terms.constant[k]) + sum(
            a * x[j] for a, j in zip(matrix.data[span].tolist(), matrix.indices[span], strict=True)
        )
        if span.start == span.stop:
            return form
        variable = model.u.add()
        variable.bounds, variable.value = (lower, upper), start
        model.terms.add(variable == form)
        return variable

    for k, (power, concave) in enumerate(zip(terms.power.tolist(), terms.concave.tolist(), strict=True)):
        a, b = argument(3 * k, 0.0), argument(3 * k + 1, 0.0)
        c = argument(3 * k + 2, start=0.5)
        if power == EXPONENTIAL:
            model.terms.add(c <= b * (pyo.log(a) - pyo.log(b)) if concave else b * pyo.exp(c / b) <= a)
        elif concave:
            model.terms.add(c <= a ** (1 / power) * b ** (1 - 1 / power))
        else:
            model.terms.add((c**power if power % 2 == 0 else abs(c) ** power) * b ** (1 - power) <= a)
    for function, (first, stop) in zip(terms.functions, pairwise(terms.start[terms.cones :].tolist()), strict=True):
        limits = (function.lower.tolist(), function.upper.tolist(), function.anchor.tolist())
        inputs = [argument(*own) for own in zip(range(first + 1, stop), *limits, strict=True)]
        model.terms.add(function.formula(inputs) <= argument(first))
